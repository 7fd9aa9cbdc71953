"""The default and its local search against exact answers."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import linprog

import dgjax
from dgjax import Box
from dgjax.methods import DGMetric

pytestmark = pytest.mark.slow

DIM = 6


def residual_norm(w, features, targets, worst_case):
    residuals = jnp.abs(features @ w - targets)
    return jnp.where(worst_case, residuals.max(), residuals.sum())


def linear_program(features, targets, worst_case, bounds):
    slack = np.ones((len(targets), 1)) if worst_case else np.eye(len(targets))
    cost = np.r_[np.zeros(features.shape[1]), np.ones(slack.shape[1])]
    matrix = np.block([[features, -slack], [-features, -slack]])
    return linprog(
        cost, matrix, np.r_[targets, -targets], bounds=bounds + [(0, None)] * len(slack.T)
    ).fun


@pytest.mark.parametrize("method", ["dg-metric", "auto"])
@pytest.mark.parametrize("worst_case", [False, True])
@pytest.mark.parametrize("lowest", [None, 0])
def test_fits_in_raw_units_match_a_linear_program(method, worst_case, lowest, x64):
    """Tumour radius, texture, perimeter, area and smoothness: correlated, from 0.1 to 1,000."""
    data = pytest.importorskip("sklearn.datasets").load_breast_cancer().data[:150]
    features, targets = np.c_[data[:, :5], np.ones(150)], data[:, 23]
    bounds = [(lowest, None)] * DIM
    args = features, targets, np.array(worst_case)
    result = dgjax.minimize(
        residual_norm, np.zeros(DIM), bounds=bounds, args=args, method=method, max_evals=10_000
    )
    assert result.fun == pytest.approx(
        linear_program(features, targets, worst_case, bounds), rel=1e-6
    )


def landscape(x, key, which, centre):
    y = x - centre
    rastrigin = dgjax.problems.get("rastrigin").fun(y)
    rough = jnp.sum(y**2) * (1 + 0.01 * jnp.sin(1e9 * jnp.sum(x)))
    rough += 0 if key is None else 1e-4 * jax.random.normal(key)
    return jnp.stack([rastrigin, jnp.sum(jnp.floor(jnp.abs(y) * 3)), rough])[which]


def exact_landscape(x, *args):
    return landscape(x, None, *args)


@pytest.mark.parametrize("which", range(3), ids=["multimodal", "plateaus", "rough"])
@pytest.mark.parametrize("box", [Box(-5, 5), Box(None, None)], ids=["box", "open"])
@pytest.mark.parametrize("fun", [exact_landscape, landscape], ids=["exact", "stochastic"])
def test_auto_finds_the_global_minimum(which, box, fun, x64):
    centre = np.array([1.3, -2.2, 3.1, 0.4, -4.0, 2.7]) * (1 if box.lower else 3)
    options = {
        "bounds": box,
        "args": (which, centre),
        "stochastic": fun is landscape,
        "max_evals": 20_000,
    }
    result = dgjax.sweep(fun, np.zeros(DIM), seeds=5, **options)
    assert np.abs(result.x - centre).max() < (1e-4, 1 / 3, 0.05)[which]


def test_the_limited_memory_form_solves_a_badly_scaled_problem_in_300_variables(x64):
    scales = 10 ** np.linspace(0, 3, 300)

    def chain(x):
        y = scales * x - 1
        return jnp.sum(y**2) + jnp.sum(jnp.diff(y) ** 2)

    assert dgjax.minimize(chain, np.zeros(300), method=DGMetric(), max_evals=90_000).fun < 1e-8


def test_dg_solves_a_minimax_problem(x64):
    problem = dgjax.problems.get("shor")
    result = dgjax.minimize(problem.fun, problem.x0, method="dg")
    assert result.fun == pytest.approx(22.6001620957709, rel=1e-5)
    assert result.status == dgjax.Status.CONVERGED


def test_dg_metric_passes_the_chained_crescents_local_minimum(x64):
    problem = dgjax.problems.get("S10", 20)

    def turned(x, rotation):
        return problem.fun(rotation @ x)

    for seed in range(6):
        rotation, _ = np.linalg.qr(np.random.default_rng(seed).normal(size=(20, 20)))
        start = rotation.T @ problem.x0
        assert dgjax.minimize(turned, start, args=(rotation,), method="dg-metric").fun < 1e-4
