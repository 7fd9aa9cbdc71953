"""Losses and the search that models each residual, against exact solvers."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize

import dgjax
from dgjax.methods import CMAES, DONE, EvolutionStrategy, Hybrid, LocalSearch, ModelSearch, names
from experiments.output_suites import SUITES, Meter

pytestmark = pytest.mark.slow

TIMES = np.linspace(0, 1, 40)


class GivingUp(LocalSearch):
    def init(self, task, key, points, values):
        return ()

    def phases(self, task):
        return ()

    def turn(self, task, state):
        return DONE


UNAIDED = ModelSearch(fallback=GivingUp())


def regression(rows, dim, seed=0):
    rng = np.random.default_rng(seed)
    matrix = rng.normal(size=(rows, dim))
    return matrix, matrix @ rng.uniform(-3, 3, dim) + rng.standard_t(3, rows)


def misfit(x, matrix, data):
    return matrix @ x - data


def exact(loss, matrix, data, bounds, total=None):
    """The least loss, and its derivative in the data. `total` is the most that x may sum to."""
    rows, dim = matrix.shape
    if loss == "squares":
        fit = optimize.lsq_linear(matrix, data, np.transpose(bounds), method="bvls")
        return 2 * fit.cost, -2 * fit.fun
    levels = np.eye(rows) if loss == "abs" else np.ones((rows, 1))
    signs = [1] if loss == "max" else [1, -1]
    sums = np.r_[np.ones(dim), 0 * levels[0]]
    program = optimize.linprog(
        1 - sums,
        np.vstack([*(np.hstack([sign * matrix, -levels]) for sign in signs), sums]),
        np.hstack([*(sign * data for sign in signs), 1e9 if total is None else total]),
        bounds=[*bounds, *[(None, None)] * levels.shape[1]],
    )
    return program.fun, signs @ program.ineqlin.marginals[:-1].reshape(-1, rows)


@pytest.mark.covering(loss=["squares", "abs", "max-abs"])
@pytest.mark.parametrize(
    ("loss", "total"), [("squares", None), ("abs", None), ("max", None), ("max-abs", -3)]
)
def test_a_linear_fit_and_its_derivative_are_exact_under_vmap(loss, total, x64):
    bounds = [(-2.0, 2.0)] * 5  # Some of them bind.
    limit = () if total is None else lambda x: jnp.sum(x) - total

    def least(data, matrix):
        options = {"bounds": bounds, "constraints": limit, "method": UNAIDED, "max_evals": 60}
        return dgjax.minimize(misfit, jnp.zeros(5), args=(matrix, data), loss=loss, **options).fun

    matrices, data = map(
        np.array, zip(*(regression(30, 5, seed) for seed in range(4)), strict=True)
    )
    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(least)))(data, matrices)
    for i, problem in enumerate(zip(matrices, data, strict=True)):
        value, slope = exact(loss, *problem, bounds, total)
        assert values[i] == pytest.approx(value, rel=1e-6)
        np.testing.assert_allclose(slopes[i], slope, atol=1e-3)


def test_auto_fits_thousands_of_residuals_in_float32():
    matrix, data = regression(2000, 6)
    options = {"args": (matrix, data), "loss": "max-abs", "max_evals": 70}
    result = dgjax.minimize(misfit, np.zeros(6), **options)
    assert result.fun == pytest.approx(exact("max-abs", matrix, data, [(-99, 99)] * 6)[0], rel=1e-5)


# With a loss, "dg-metric" takes the form of "dg-model".
@pytest.mark.covering(method=["cma-es", "dg-es-plus"])
@pytest.mark.parametrize("method", sorted(names().keys() - {"auto", "dg-model"}))
def test_every_method_minimises_the_loss_of_a_pytree(method):
    matrix, data = regression(8, 2)

    def residuals(x):
        return {"first": misfit(x, matrix[0], data[0]), "rest": misfit(x, matrix[1:], data[1:])}

    options = {"bounds": [(-5, 5)] * 2, "method": method, "max_evals": 3000}
    result = dgjax.minimize(residuals, loss="squares", **options)
    assert result.fun == pytest.approx(exact("squares", matrix, data, [(-5, 5)] * 2)[0], rel=1e-3)


def test_a_hybrid_fits_whole_and_continuous_variables(x64):
    matrix, data = regression(30, 4)
    method = Hybrid(strategy=EvolutionStrategy(), local=UNAIDED)
    options = {"bounds": [(-4, 4)] * 4, "integrality": [1, 0, 1, 0], "max_evals": 2000}
    result = dgjax.minimize(misfit, args=(matrix, data), loss="squares", method=method, **options)
    least = min(
        np.linalg.lstsq(matrix[:, 1::2], data - matrix[:, ::2] @ whole)[1][0]
        for whole in itertools.product(range(-4, 5), repeat=2)
    )
    assert result.fun == pytest.approx(least, rel=1e-10)


def decay(x):
    return x[0] * np.exp(-x[1] * TIMES) + x[2]


DECAYED = decay([2, 3, 0.5]) + 0.02 * np.random.default_rng(0).normal(size=len(TIMES))
BEST_DECAY = optimize.least_squares(lambda x: decay(x) - DECAYED, np.ones(3), ftol=1e-14)


def fitted(residuals, max_evals, start=1.0):
    """All calls share one compiled program."""
    options = {"loss": "squares", "method": ModelSearch(), "max_evals": max_evals}
    return dgjax.minimize(dgjax.host(residuals), np.full(3, start), **options)


def test_a_smooth_fit_converges_in_a_few_stencils(x64):
    result = fitted(lambda x: decay(x) - DECAYED, 1000)
    assert result.status == dgjax.Status.CONVERGED
    assert result.nfev < 60
    np.testing.assert_allclose(result.x, BEST_DECAY.x, rtol=1e-6)


@pytest.mark.parametrize(("decimals", "excess"), [(6, 1e-4), (3, 0.03)])
def test_the_differences_widen_for_outputs_with_few_digits(decimals, excess, x64):
    """With three decimals, about one start in six takes longer."""
    rounded, starts = (lambda x: decay(x).round(decimals) - DECAYED), np.linspace(0.6, 1.4, 9)
    for budget, summary in (150, np.median), (400, np.max):
        found = [np.asarray(fitted(rounded, budget, start).x) for start in starts]
        losses = [np.sum((decay(x) - DECAYED) ** 2) for x in found]
        assert summary(losses) < (1 + excess) * 2 * BEST_DECAY.cost


def test_the_search_steps_round_a_region_of_failures(x64):
    def residuals(x):  # The start is on the region's edge, and a forward difference falls in.
        return decay(x) - DECAYED + (np.nan if x[2] > 1 or x[1] > 3.5 else 0)

    np.testing.assert_allclose(fitted(residuals, 150).x, BEST_DECAY.x, rtol=1e-5)


def test_kinked_residuals_are_left_to_the_fallback(x64):
    matrix, data = regression(12, 3)
    result = fitted(lambda x: np.abs(misfit(x, matrix, data)).sum() + 0 * TIMES, 1500)
    least = len(TIMES) * exact("abs", matrix, data, [(-99, 99)] * 3)[0] ** 2
    assert result.fun == pytest.approx(least, rel=1e-7)


def test_in_parallel_a_step_takes_one_round(x64):
    rounds = []

    def residuals(points):
        rounds.append(len(points))
        return np.array([decay(x) - DECAYED for x in points])

    options = {"loss": "squares", "method": UNAIDED, "parallel": 4}
    result = dgjax.minimize(dgjax.host(residuals, vectorized=True), np.ones(3), **options)
    np.testing.assert_allclose(result.x, BEST_DECAY.x, rtol=1e-6)
    assert max(rounds) == 4
    assert len(rounds) <= result.nit + 5 <= 16


def test_a_noisy_fit_ends_near_the_truth(x64):
    def residuals(x, key):
        noise = 0.01 * jax.random.normal(key, TIMES.shape)
        return x[0] * jnp.exp(-x[1] * TIMES) + x[2] - DECAYED + noise

    options = {"loss": "squares", "stochastic": True, "method": ModelSearch(), "max_evals": 400}
    result = dgjax.minimize(residuals, np.ones(3), **options)
    np.testing.assert_allclose(result.x, BEST_DECAY.x, rtol=0.05)


def test_mistakes_are_named():
    with pytest.raises(ValueError, match='"squares", "abs", "max", "max-abs"'):
        dgjax.minimize(lambda x: x - 1, np.zeros(3))
    with pytest.raises(ValueError, match="loss must be one of"):
        dgjax.minimize(lambda x: x - 1, np.zeros(3), loss="arctan")
    with pytest.raises(ValueError, match="fallback must be an instance"):
        ModelSearch(fallback=CMAES())


def test_the_benchmark_counts_a_point_once_and_knows_the_least_loss():
    problem = SUITES["fits-abs"].build("regression-5/0", 10)
    meter, start = Meter("fit", problem), problem.x0
    matrix = np.column_stack([meter(start + move) - meter(start) for move in np.eye(5)])
    assert meter.counter.nfev == 6
    least, _ = exact("abs", matrix, -meter(start), [(-99, 99)] * 5)
    assert problem.targets[0] == pytest.approx((1 + 1e-6) * least, rel=1e-8)
