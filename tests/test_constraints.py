"""Constraints and integer variables, against closed forms and an exact integer solver."""

import collections

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import LinearConstraint, NonlinearConstraint, linprog, milp

import dgjax
from dgjax import Status
from dgjax._problem import penalty
from dgjax.methods import Method, ModelSearch, Phase, Request

pytestmark = pytest.mark.slow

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
    result = dgjax.sweep(tilt, np.full(2, 1.5), bounds=BOX, seeds=5, **options)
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


class Staying(Method):
    """Asks for one point for ever, as if in one long stencil."""

    def init(self, task, key, points, values):
        return jnp.int32(0)

    def phases(self, task):
        return (Phase(self.ask, lambda task, state, *answer: state, common=True),)

    def ask(self, task, state):
        return Request(0.25 / task.unit[None])


def test_reviews_of_the_penalty_leave_a_stencils_common_key_alone(x64):
    keys = collections.Counter()

    def noisy(x, key):
        keys[tuple(jax.random.key_data(key).tolist())] += np.all(x == 0.25)
        return np.sum((x - 0.25) ** 2)

    options = {"constraints": lambda x: x[0] - 5, "method": Staying(), "stochastic": True}
    dgjax.minimize(dgjax.host(noisy), bounds=BOX, max_evals=500, **options)
    # There is a review every 120 evaluations. Other keys serve only to estimate the result.
    assert max(keys.values()) > 3 * 120


def blend(box, form):
    """The cheapest mixture with four totals in the thousands, and its exact price."""
    rng = np.random.default_rng(1)
    content = rng.uniform(0, 1, (4, 12))
    totals, price = 10 * (content @ rng.uniform(0, 100, 12)), rng.uniform(0.25, 0.35, 12)
    exact = linprog(price, A_eq=content, b_eq=totals, bounds=(0, box)).fun
    limits = totals if form == "limits" else 0 * totals
    constraint = NonlinearConstraint(lambda x: content @ x - (totals - limits), limits, limits)
    options = {"bounds": [(0, box)] * 12, "constraints": constraint, "max_evals": 3000}
    runs = dgjax.sweep(lambda x: price @ x, seeds=5, **options)
    return runs, exact, np.asarray(runs.x, float) @ content.T / totals - 1


@pytest.mark.parametrize(("box", "form"), [(1000, "limits"), (1e5, "difference")])
def test_equalities_with_large_totals_are_met_in_float32(box, form):
    runs, exact, misses = blend(box, form)
    assert runs.success.all()
    np.testing.assert_allclose(runs.fun, exact, rtol=1e-4)
    assert np.abs(misses).max() < 3e-5


def test_a_wide_box_does_not_loosen_an_equality():
    circle = {"type": "eq", "fun": lambda x: jnp.sum(x**2) - 1}
    options = {"constraints": circle, "method": "cma-es", "max_evals": 20_000}
    runs = dgjax.sweep(jnp.sum, bounds=[(-1e4, 1e4)] * 2, seeds=10, **options)
    assert runs.success.all()
    assert np.abs(np.sum(np.asarray(runs.x, float) ** 2, axis=1) - 1).max() < 1.01e-4


def test_weights_that_rose_before_any_point_was_feasible_come_down():
    values, excess = jnp.sin(jnp.arange(12.0)), jnp.cos(jnp.arange(12.0))[:, None]
    no_slack, eps, yes = jnp.full(1, jnp.inf), jnp.float32(1e-7), jnp.bool_(True)
    first = penalty.calibrate(
        *map(penalty.spread_of, (values, excess)), no_slack, jnp.zeros(1), eps, dim=2
    )

    def surveyed(weights, leader_excess):
        weights = weights._replace(leader_excess=jnp.full(1, leader_excess))
        return penalty.surveyed(weights, weights.next_survey, ~yes, eps, values, excess)[0]

    for is_blind, surveys in (yes, 1), (~yes, 12):
        weights = first
        for _ in range(6):
            weights = surveyed(weights, 1.0)
            weights, _ = penalty.review(weights, weights.next_review, yes, is_blind)
        assert surveyed(weights, 1.0).weights > 0.99e6 * first.weights
        for _ in range(surveys):
            weights = surveyed(weights, 0.0)
        assert weights.weights < 50 * first.weights


@pytest.mark.parametrize(("is_noisy", "kept"), [(False, 15), (True, 3)])
def test_a_weight_that_multiplies_noise_is_cut_sooner(is_noisy, kept):
    """The multiplier is 1, and a survey allows three times that."""
    values, eps = jnp.sin(jnp.arange(12.0)), jnp.float32(1e-7)
    heavy = penalty.calibrate(jnp.ones(()), jnp.ones(1), jnp.full(1, jnp.inf), jnp.zeros(1), eps, 2)
    heavy = heavy._replace(weights=jnp.full(1, 15.0))
    sample = values, -values[:, None], is_noisy
    lighter, restarts = penalty.surveyed(heavy, heavy.next_survey, False, eps, *sample)
    assert lighter.weights[0] == pytest.approx(kept) and restarts == is_noisy


def on_sphere(fun, constraint, max_evals):
    """All calls share one compiled program."""
    options = {"bounds": [(-2, 2)] * 5, "method": ModelSearch(), "max_evals": max_evals}
    return dgjax.minimize(dgjax.host(fun), np.full(5, 1.5), constraints=constraint, **options)


def test_models_follow_curved_and_repeated_boundaries(x64):
    """There are eight constraints on five variables, and all say the same."""
    slope, units = np.arange(1.0, 6), np.logspace(-3, 4, 8)
    result = on_sphere(lambda x: slope @ x, lambda x: units * (x @ x - 1), 150)
    assert result.success
    assert result.fun == pytest.approx(-np.linalg.norm(slope), rel=1e-8)


def test_models_get_past_linearisations_that_contradict_each_other(x64):
    """At the start, the last constraint's tangent excludes the whole of the ball."""

    def limits(x):
        return np.r_[np.full(7, x @ x - 1), 0.5 - (x[0] - 1.4) ** 2]

    result = on_sphere(lambda x: -x[0], limits, 300)
    assert result.success
    assert result.fun == pytest.approx(0.5**0.5 - 1.4, rel=1e-8)


def test_models_keep_to_a_feasible_ball_and_still_reach_its_edge(x64):
    slope = np.arange(1.0, 6)

    def fun(x):
        assert x @ x <= 1
        return slope @ x

    result = on_sphere(
        fun, NonlinearConstraint(lambda x: x @ x, -np.inf, 1, keep_feasible=True), 600
    )
    assert result.fun == pytest.approx(-np.linalg.norm(slope), rel=1e-6)


def test_without_a_feasible_point_the_least_violating_one_is_returned():
    result = on_host(lambda x: x[0], lambda x: np.sum((x - 1) ** 2) + 0.5)
    assert (result.success, result.status) == (False, Status.INFEASIBLE)
    assert result.violation == pytest.approx(0.5, abs=1e-3)
    assert "No feasible point" in result.message


@pytest.mark.covering(method=["dg-metric", "es-plus"])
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
    result = dgjax.sweep(jnp.dot, args=(cost,), seeds=5, max_evals=4000, **options)
    np.testing.assert_allclose(result.fun, exact.fun, rtol=1e-6)
