"""Features together, judged by the true value of the answer."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, special

import dgjax
from dgjax.methods import CMAES, DGMetric, Hybrid, Method, Portfolio, Strategy
from experiments import combinations
from experiments.combinations import BOX, ROWS, Features

# `python -m experiments.combinations` runs all 32. The tests further down use these solvers too.
COVERING = [
    Features(noise=False, parallel=False, loss=False, constraint=False, integer=False),
    Features(noise=True, parallel=False, loss=False, constraint=True, integer=False),
    Features(noise=True, parallel=False, loss=True, constraint=False, integer=True),
    Features(noise=True, parallel=True, loss=False, constraint=False, integer=True),
    Features(noise=False, parallel=True, loss=True, constraint=True, integer=False),
    Features(noise=False, parallel=False, loss=False, constraint=True, integer=True),
]
CENTRE = np.array([-0.7, 2.2, 1.5])
TIMES = np.linspace(0.1, 6, 30)


def bowl(x):
    return np.sum((x - CENTRE) ** 2, axis=-1)


def test_the_subset_has_every_pair_of_features_on_and_off():
    for first, second in itertools.combinations(zip(*COVERING, strict=True), 2):
        assert len(set(zip(first, second, strict=True))) == 4


@pytest.mark.parametrize("features", COVERING, ids=str)
def test_features_work_together(features):
    outcomes = [combinations.solve(features, "auto", seed) for seed in range(3)]
    assert [outcome for outcome in outcomes if not combinations.is_right(features, outcome)] == []


@pytest.mark.parametrize(("in_value", "in_constraint"), [(0, 0.2), (0.01, 0.01), (0, 1e-4)])
def test_a_noisy_constraint_holds_on_average_and_costs_a_few_deviations(in_value, in_constraint):
    """The least value is 3, and rises by 2 for each unit of margin."""

    def solve(seed):
        rng = np.random.default_rng(seed)

        def simulate(x):
            return bowl(x) + in_value * rng.normal(), 6 - x.sum() + in_constraint * rng.normal()

        fun = dgjax.host(simulate, constraints=True)
        return dgjax.minimize(fun, bounds=BOX, max_evals=1000, key=seed)

    runs = [solve(seed) for seed in range(12)]
    found = np.array([run.x for run in runs], float)
    assert all(run.success for run in runs)
    assert np.all(found.sum(axis=1) > 6)
    assert np.median(bowl(found)) < 3 + 2 * 5 * in_constraint


class _Retreat(Method):
    """It believes in a point just inside a boundary at 0, and later in one far inside."""

    def init(self, task, key, points, values):
        return jnp.int32(0)

    def belief(self, task, state):
        return jnp.where(state < 100, -0.012, -0.9) / task.unit

    def ask(self, task, state):
        return self.belief(task, state)[None]

    def tell(self, task, state, request, values):
        return state + 1


def test_a_good_answer_that_is_barely_feasible_is_mended_and_not_given_up():
    rng = np.random.default_rng(0)
    fun = dgjax.host(lambda x: (-x[0], x[0] + 0.01 * rng.normal()), constraints=True)
    options = {"bounds": [(-1, 1)], "method": _Retreat(), "max_evals": 600}
    found = [dgjax.minimize(fun, key=seed, **options).x[0] for seed in range(20)]
    assert max(found) < 0 and np.mean(np.greater(found, -0.1)) >= 0.8


def test_a_noisy_equality_holds_within_its_noise():
    rng = np.random.default_rng(0)
    fun = dgjax.host(lambda x: (bowl(x), [], [x.sum() - 6 + 0.01 * rng.normal()]), constraints=True)
    for seed in range(4):
        result = dgjax.minimize(fun, bounds=BOX, max_evals=1000, key=seed)
        assert result.success and abs(result.x.sum() - 6) < 0.04 and bowl(result.x) < 3.1


@pytest.mark.parametrize(("win", "loss"), [(-1.0, 0.0), (0.1, 0.7)])
def test_a_game_is_never_reported_as_a_certain_win(win, loss):
    def chance(x):
        return 0.6 + 0.35 * np.exp(-bowl(x) / 20)

    rng = np.random.default_rng(0)
    game = dgjax.host(lambda x: win if rng.random() < chance(x) else loss)
    for seed in range(10):
        result = dgjax.minimize(game, bounds=BOX, max_evals=1200, key=seed)
        assert result.fun_error > 0
        assert abs(result.fun - loss - (win - loss) * chance(result.x)) < 6 * result.fun_error


def test_an_exact_function_with_few_outcomes_stays_exact_and_pays_little():
    points = []
    fun = dgjax.host(lambda x: points.append(x.copy()) or float(bowl(x) > 9))
    result = dgjax.minimize(fun, bounds=BOX, max_evals=4000)
    assert (result.fun, result.fun_error) == (0, 0)
    assert 8 <= np.sum(np.all(np.array(points) == result.x, axis=1)) <= 75


def test_noise_does_not_empty_the_rounds():
    rng, sizes = np.random.default_rng(0), []

    def noisy(points):
        sizes.append(len(points))
        return bowl(points) + 0.1 * rng.normal(size=len(points))

    options = {"integrality": [False, False, True], "parallel": ROWS, "max_evals": 6000}
    result = dgjax.minimize(dgjax.host(noisy, vectorized=True), bounds=BOX, **options)
    assert max(sizes) == ROWS and np.mean(sizes) > 0.8 * ROWS
    assert bowl(result.x) < 0.25 + 0.05  # The centre is halfway between two whole numbers.
    assert abs(result.fun - bowl(result.x)) < 4 * result.fun_error


def arrivals(stages, rate, height):
    return height * special.gammainc(stages, rate * TIMES)


@pytest.mark.slow
def test_a_move_of_an_integer_carries_the_variables_that_depend_on_it():
    """Stages over rate is the mean delay, so a poll that holds the rate fails far from 17."""
    fun = dgjax.host(lambda x: arrivals(*x) - arrivals(17, 6.0, 1.5))
    options = {"bounds": [(1, 30), (0.1, 20), (0, 4)], "integrality": [True, False, False]}
    result = dgjax.minimize(fun, [2.0, 1.0, 1.0], **options, loss="squares", method="dg-model")
    np.testing.assert_allclose(result.x, [17, 6, 1.5], rtol=1e-6)
    assert result.nfev < 800


@pytest.mark.slow
def test_models_space_their_differences_for_the_noise():
    rng = np.random.default_rng(0)

    def misfit(x):
        return x[0] * np.exp(-x[1] * TIMES) + x[2] - 4 * np.exp(-0.7 * TIMES) + 1

    fun = dgjax.host(lambda x: misfit(x) + 0.01 * rng.normal(size=len(TIMES)))
    for seed in range(5):
        options = {"loss": "squares", "method": "dg-model", "max_evals": 120, "key": seed}
        assert np.sum(misfit(dgjax.minimize(fun, [1.0, 2.0, 0.0], **options).x) ** 2) < 0.01


@pytest.mark.slow
def test_scipy_method_uses_the_models():
    def misfit(x):
        return [10 * (x[1] - x[0] ** 2), 1 - x[0], x[2] - x[1]]

    def calls(fun, **options):
        options |= {"target": 1e-12}
        found = optimize.minimize(fun, [-1.2, 1, 0], method=dgjax.scipy_method, options=options)
        assert found.fun <= 1e-12
        return found.nfev

    assert 2 * calls(misfit, loss="squares") < calls(lambda x: np.sum(np.square(misfit(x))))


@pytest.mark.slow
@pytest.mark.parametrize("method", ["auto", "dg-metric"])
def test_noise_does_not_tie_a_search_to_a_small_start_in_a_wide_box(method):
    def true(x):
        return jnp.sum(jnp.log1p((x / 2e5 - CENTRE) ** 2), axis=-1)

    def noisy(x, key):
        mark = jnp.sum(jax.lax.bitcast_convert_type(x, jnp.uint32) * np.uint32([3, 5, 7]))
        return true(x) + 0.01 * jax.random.normal(jax.random.fold_in(key, mark))

    options = {"bounds": [(-1e6, 1e6)] * 3, "method": method, "max_evals": 3000}
    runs = dgjax.sweep(noisy, np.ones(3), stochastic=True, seeds=5, **options)
    assert np.all(true(runs.x) < 0.05)


@pytest.mark.slow
def test_wide_steps_keep_the_settings_and_the_noise_table_of_dg_metric():
    def solve(fun, **settings):
        fun = dgjax.host(fun, vectorized=True)
        return dgjax.minimize(fun, bounds=BOX, method=DGMetric(**settings), parallel=9)

    def valley(x):
        return bowl(x) + 100 * (x[..., 0] + x[..., 1] - 1.5) ** 2

    assert solve(valley, patience=0).nfev < solve(valley, patience=5).nfev
    rounded = solve(lambda x: [float(f"{value:.4g}") for value in valley(x)], patience=0)
    assert rounded.fun < 1e-10


class _Undecided(Strategy):
    """It has no phases of its own."""

    def for_task(self, task):
        return CMAES(population=2 * task.dim)


@pytest.mark.parametrize(
    "hybrid",
    [
        Hybrid(strategy=_Undecided(), local=DGMetric()),
        Portfolio(local=DGMetric(), strategies=(_Undecided(),), shares=(1.0,)),
    ],
    ids=["hybrid", "portfolio"],
)
def test_a_strategy_inside_a_hybrid_chooses_its_own_form(hybrid):
    def solve(key):
        return dgjax.minimize(lambda x: x @ x, bounds=BOX, method=hybrid, key=key).x

    assert jax.eval_shape(solve, jax.random.key(0)).shape == (3,)
