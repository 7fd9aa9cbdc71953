"""Constraints and integer variables, against closed forms and an exact integer solver."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import LinearConstraint, NonlinearConstraint, milp

import dgjax
from dgjax import Status

BOX = [(-2, 2), (-2, 2)]


def tilt(x, scale):
    return scale * (x[0] + x[1])


def squared_radius(x, scale):
    return jnp.where(jnp.all(jnp.abs(x) <= 2), scale * jnp.sum(x**2), jnp.nan)


@pytest.mark.parametrize("kind", ["ineq", "eq"])
@pytest.mark.parametrize(("f_scale", "g_scale"), [(1.0, 1.0), (1e9, 1.0), (1e-9, 1e3)])
def test_a_linear_function_on_a_disc_or_circle_in_any_units(kind, f_scale, g_scale, x64):
    constraint = {"type": kind, "fun": inside_unit_circle, "args": (g_scale,)}
    options = {"args": (f_scale,), "constraints": constraint, "max_evals": 3000}
    result = dgjax.sweep(tilt, bounds=BOX, seeds=5, **options)
    assert np.all(result.success & (result.violation == 0))
    np.testing.assert_allclose(result.fun / f_scale, -np.sqrt(2), rtol=1e-5)
    radii = np.sum(np.asarray(result.x) ** 2, axis=1)
    assert np.all(radii <= 1 + (1e-6 / g_scale if kind == "eq" else 0) + 1e-15)


def inside_unit_circle(x, scale):
    return scale - squared_radius(x, scale)


def on_host(objective, constraints, method="dg-metric"):
    return dgjax.minimize(
        dgjax.host(objective), bounds=BOX, constraints=constraints, method=method, max_evals=3000
    )


def test_scipys_objects_and_plain_functions_mix_and_stay_in_the_box():
    seen = []

    def product(x):
        seen.append(x.copy())
        return x[0] * x[1]

    constraints = [
        NonlinearConstraint(product, 1, np.inf),
        LinearConstraint([[1, -1]], -5, 5),
        lambda x: -x,
    ]
    result = on_host(lambda x: x[0] + 4 * x[1], constraints)
    assert result.fun == pytest.approx(4, rel=1e-6)  # At (2, 1/2), on a bound.
    assert result.x[0] * result.x[1] >= 1
    assert np.abs(seen).max() <= 2


def test_the_weight_grows_until_the_penalty_is_exact():
    """The cubic is flat at its boundary, so its multiplier is far above the first guess."""
    result = on_host(lambda x: x[1] ** 2 - x[0], lambda x: x[0] ** 3 - 1e-6)
    assert result.success
    assert result.fun == pytest.approx(-0.01, rel=1e-4)


def test_the_weight_falls_where_the_box_overstates_it(x64):
    """The objective is a billion times steeper at the walls than on the circle."""

    def walled(x):
        return x[0] + x[1] + jnp.maximum(jnp.sum(x**2) - 4, 0) ** 4

    options = {"constraints": lambda x: jnp.sum(x**2) - 1, "method": "dg-metric", "max_evals": 2000}
    result = dgjax.sweep(walled, bounds=[(-20, 20)] * 2, seeds=20, **options)
    np.testing.assert_allclose(result.fun, -np.sqrt(2), rtol=1e-6)


def test_a_wide_box_does_not_keep_float32_from_the_boundary():
    options = {"constraints": lambda x: jnp.sum(x**2) - 1, "max_evals": 5000}
    result = dgjax.sweep(jnp.sum, bounds=[(-100, 100)] * 2, seeds=10, **options)
    np.testing.assert_allclose(np.median(result.fun), -np.sqrt(2), rtol=1e-4)


def test_a_search_that_runs_off_without_bounds_is_brought_back(x64):
    """At first the penalty is too light to stop the objective falling for ever."""
    options = {"constraints": lambda x: jnp.log1p(jnp.sum(x**2)) - 8, "max_evals": 20_000}
    result = dgjax.sweep(
        lambda x: -(jnp.log1p(jnp.sum(x**2)) ** 2), jnp.ones(2), seeds=10, **options
    )
    np.testing.assert_allclose(result.fun, -64, rtol=1e-6)


def test_reviews_of_the_penalty_leave_a_stencils_common_key_alone(x64):
    keys = set()

    def noisy(x, key):
        keys.add(tuple(jax.random.key_data(key).tolist()))
        return np.sum(np.abs(x - 3) ** 1.5)

    options = {"constraints": lambda x: x[0] - 5, "method": "dg-metric", "stochastic": True}
    result = dgjax.minimize(dgjax.host(noisy), bounds=BOX, max_evals=1000, **options)
    assert result.status == Status.CONVERGED  # Which is always reviewed.
    assert len(keys) == 1 + 12 + 1  # The start, the first sample, and the whole local search.


def test_without_a_feasible_point_the_least_violating_one_is_returned():
    result = on_host(lambda x: x[0], lambda x: np.sum((x - 1) ** 2) + 0.5)
    assert (result.success, result.status) == (False, Status.INFEASIBLE)
    assert result.violation == pytest.approx(0.5, abs=1e-3)
    assert "No feasible point" in result.message


@pytest.mark.parametrize("method", ["dg-metric", "es-plus", "cma-es"])
def test_integers_are_whole_and_the_search_does_not_stall(method):
    centre, points = np.array([37.3, -12.6, 0.123, 80.0]), []

    def fun(x):
        points.append(x.copy())
        return np.sum((x - centre) ** 2, axis=1)

    bounds = [(-50, 50), (None, None), (-1, 1), (-3.5, 7.5)]
    options = {"bounds": bounds, "integrality": [1, 1, 0, 1], "method": method, "max_evals": 5000}
    result = dgjax.minimize(dgjax.host(fun, vectorized=True), np.zeros(4), **options)
    whole = np.concatenate(points)[:, [0, 1, 3]]
    assert np.all(whole == np.round(whole))
    assert whole[:, 2].min() >= -3
    np.testing.assert_allclose(result.x, [37, -13, 0.123, 7], atol=1e-2)


def test_auto_matches_an_exact_mixed_integer_solver(x64):
    cost = -np.array([5.0, 4.0, 3.0, 1.5])
    limits = LinearConstraint([[2, 3, 1, 1], [4, 1, 2, 0.5], [3, 4, 2, 1]], ub=[15.5, 21.3, 27.9])
    integrality = [True, True, True, False]
    exact = milp(cost, constraints=limits, integrality=integrality, bounds=(0, 10))
    options = {"constraints": limits, "integrality": integrality, "bounds": [(0, 10)] * 4}
    result = dgjax.sweep(jnp.dot, args=(cost,), seeds=5, **options)
    np.testing.assert_allclose(result.fun, exact.fun, rtol=1e-6)
