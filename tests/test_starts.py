"""The first evaluations from a given start, with constraints and in fits without bounds."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize

import dgjax

pytestmark = pytest.mark.usefixtures("x64")

HOURS = np.linspace(0, 8, 30)


def calls_of(simulate, x0, bounds, max_evals, **options):
    points = []

    def recorded(x):
        points.append(x.copy())
        return simulate(x)

    fun = dgjax.host(recorded, constraints=True)
    result = dgjax.minimize(fun, x0, bounds=bounds, max_evals=max_evals, **options)
    return result, np.array(points)


def blend(x):
    return -x @ [3, 5], [2 * x[0] + x[1] - 8, x[0] + 3 * x[1] - 9]


@pytest.mark.parametrize("x0", [[1.0, 1.0], [5.0, 5.0]], ids=["feasible", "infeasible"])
def test_the_first_step_follows_the_start_and_one_stencil(x0):
    result, points = calls_of(blend, x0, [(0, 6)] * 2, 12)
    distances = np.linalg.norm(points - x0, axis=1)
    assert distances[0] == 0 and np.all((distances[1:3] > 0) & (distances[1:3] < 1e-6))
    assert distances[3] > 1 and result.violation == 0
    exact = optimize.linprog([-3, -5], [[2, 1], [1, 3]], [8, 9])
    np.testing.assert_allclose(result.x, exact.x, rtol=1e-6)


def test_a_start_without_a_value_still_gets_its_weights():
    def simulate(x):
        value, limits = blend(x)
        return (np.nan if x[0] > 5 else value), limits

    result, _ = calls_of(simulate, [5.5, 0.5], [(0, 6)] * 2, 100)
    np.testing.assert_allclose(result.x, [3, 2], rtol=1e-6)


def under_exponentials(x):
    """Its minimum is at log(3) and log(6)."""
    with np.errstate(over="ignore"):
        return -x @ [1, 2], [np.exp(x).sum() - 9, -1.0]


@pytest.mark.parametrize(("side", "calls"), [(10, 50), (100, 60), (600, 70), (1e4, 80)])
def test_a_wide_box_does_not_spoil_a_steep_constraint(side, calls):
    result, _ = calls_of(under_exponentials, [0.5, 0.5], [(0, side)] * 2, calls)
    assert result.violation == 0 and result.fun < -np.log(3 * 36) + 1e-4


@pytest.mark.parametrize(("start", "calls"), [(0.0, 40), (30.0, 150)])
def test_the_margin_suits_the_boundary_whatever_the_slopes_at_the_start(start, calls):
    """The slopes are equal too, so two points of a stencil alone would show none."""

    def simulate(x):
        return -x.sum(), [np.exp(x).sum() - 12, -1.0]

    result, _ = calls_of(simulate, [start] * 2, [(0, 100)] * 2, calls)
    assert result.violation == 0 and result.fun < -np.log(36) + 1e-6


@pytest.mark.parametrize("method", ["auto", "cma-es"])
def test_a_steep_constraint_is_met_without_a_start(method):
    result, _ = calls_of(under_exponentials, None, [(0, 100)] * 2, 3000, method=method)
    assert result.violation == 0 and result.fun < -np.log(3 * 36) + 1e-3


def fitted(model, readings, x0, max_evals, **options):
    def residuals(p):
        with np.errstate(all="ignore"):
            return model(p) - readings

    options |= {"loss": "squares", "max_evals": max_evals}
    return dgjax.minimize(dgjax.host(residuals), np.array(x0, float), **options)


def cooling(p):
    return p[0] * np.exp(-p[1] * HOURS) + p[2]


@pytest.mark.parametrize("unit", [1e-18, 1e-6, 1.0, 1e12])
def test_a_level_that_starts_at_zero_takes_the_size_of_the_data(unit):
    truth = np.array([60 * unit, 0.4, 20 * unit])
    result = fitted(cooling, cooling(truth), [25 * unit, 1, 0], 80)
    np.testing.assert_allclose(result.x, truth, rtol=1e-6)


@pytest.mark.parametrize(("level", "calls"), [(0.0, 100), (1e-3, 100), (1e-12, 500)])
def test_a_small_start_may_mean_zero(level, calls):
    """A tiny one is trusted at first, and has to wait for the second scale."""
    truth = np.array([60, 0.4, -20])
    result = fitted(cooling, cooling(truth), [25, 1, level], calls)
    np.testing.assert_allclose(result.x, truth, rtol=1e-6)


def test_a_level_that_ends_at_zero_is_resolved_in_float32():
    hours = jnp.asarray(HOURS, jnp.float32)

    def residuals(p):
        return p[0] * jnp.exp(-p[1] * hours) + p[2] - 60 * jnp.exp(-0.4 * hours)

    x0 = np.array([25, 1, 0], np.float32)
    result = dgjax.minimize(residuals, x0, loss="squares", method="dg-model", max_evals=80)
    np.testing.assert_allclose(result.x, [60, 0.4, 0], atol=2e-4)


def test_a_small_rate_is_not_thrown_onto_a_plateau():
    """A step of 1 in the rate would leave no slope in it."""

    def charging(p):
        return p[0] * (1 - np.exp(-p[1] * 200 * HOURS)) + p[2]

    truth = np.array([300, 6e-4, 10])
    result = fitted(charging, charging(truth), [900, 1e-4, 3], 60)
    np.testing.assert_allclose(result.x, truth, rtol=1e-6)


@pytest.mark.xfail(reason="By rounding, it may still stop far from a minimum.", strict=False)
def test_curvature_from_vast_residuals_does_not_end_a_descent():
    """The first steps cut the sum of squares by twenty decades."""

    def power(p):
        return p[0] * (1 + 4 * HOURS) ** p[1] + p[2]

    truth = np.array([0.03, 2.6, 5])
    result = fitted(power, power(truth), [0.3, 9, 5], 1000, method="dg-model")
    np.testing.assert_allclose(result.x, truth, rtol=1e-5)


def test_a_start_on_a_plateau_is_left_by_factors():
    """At the start the model is 0 to the last digit, and so it is a width away."""

    def activated(p):
        return p[0] * np.exp(-p[1] / (300 + 10 * HOURS)) + p[2]

    truth = np.array([4e9, 7500, 0.1])
    found = [fitted(activated, activated(truth), [9e9, 3e4, 0.3], 600, key=k).x for k in range(5)]
    np.testing.assert_allclose(np.median(found, axis=0), truth, rtol=1e-4)


@pytest.mark.parametrize("constraints", [(), lambda p: p[0] - 2], ids=["free", "constrained"])
def test_nothing_is_promoted_silently_from_a_start(constraints):
    x0, options = np.array([1, 1e-9, 0], np.float32), {"loss": "squares", "max_evals": 50}
    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        result = jax.eval_shape(
            lambda: dgjax.minimize(lambda p: p - 1, x0, constraints=constraints, **options)
        )
    assert result.x.dtype == np.float32
