"""Each example at a small budget, against an answer found without dgjax."""

import itertools

import jax
import matplotlib.pyplot as plt
import numpy as np
import pytest
from scipy import optimize

import dgjax
from examples import controller, minimax_filter, own_local_search, spring_design

pytestmark = pytest.mark.slow


def solved(example, **budget):
    result = example.solve(**budget)
    figure = example.draw(result)
    assert figure.axes[0].has_data()
    plt.close(figure)
    return result


def test_clustering_matches_the_best_of_many_k_medians():
    pytest.importorskip("sklearn")
    from examples import l1_clustering

    flowers, costs = l1_clustering.IRIS.data, []
    for rows in itertools.combinations(range(0, 150, 15), 3):
        centres = flowers[list(rows)]
        for _ in range(15):
            distances = np.abs(flowers[:, None] - centres).sum(axis=2)
            nearest = distances.argmin(axis=1)
            centres = np.array([np.median(flowers[nearest == k], axis=0) for k in set(nearest)])
        costs.append(distances.min(axis=1).sum())
    assert solved(l1_clustering, max_evals=20_000).fun == pytest.approx(min(costs), rel=1e-3)


def test_the_filter_matches_remez():
    result = solved(minimax_filter, max_evals=100)
    np.testing.assert_allclose(result.x, minimax_filter.remez(), atol=2e-4)


def test_the_spring_matches_slsqp():
    theirs = optimize.minimize(
        spring_design.weight,
        [0.06, 0.5, 10],
        bounds=spring_design.BOUNDS,
        constraints={"type": "ineq", "fun": lambda x: -spring_design.limits(x)},
        tol=1e-12,
    )
    result = solved(spring_design, max_evals=10_000)
    assert spring_design.limits(result.x).max() <= 0
    assert result.fun == pytest.approx(theirs.fun, rel=1e-5)


def test_the_controller_matches_differential_evolution():
    upper, structure = jax.tree.flatten(controller.BOUNDS.upper)
    cost = jax.jit(lambda x: controller.cost(structure.unflatten(x)))
    bounds = [(0, high) for high in upper]
    theirs = optimize.differential_evolution(cost, bounds, seed=0, tol=1e-3, polish=False)
    assert solved(controller, max_evals=5000).fun == pytest.approx(theirs.fun, rel=1e-2)


def test_compass_needs_aligned_axes_and_dg_metric_does_not():
    comparison = solved(own_local_search, seeds=5, max_evals=4000)
    for pair, runs in comparison.results.items():
        miss = np.median(np.abs(runs.x - own_local_search.MINIMISER).max(axis=1))
        assert (miss < 1e-3) == (pair != ("rotated", "compass")), pair


def test_the_policy_beats_no_torque_and_its_cost_is_reported_truly():
    pytest.importorskip("gymnax")
    from examples import policy_search

    budget, start = {"max_evals": 5000, "method": "cma-es"}, policy_search.START
    result = solved(policy_search, **budget)
    assert abs(result.fun - policy_search.true_cost(result.x)) < 4 * result.fun_error
    # About one run in five is still poor at this budget, and rounding decides which.
    runs = dgjax.sweep(policy_search.cost, start, stochastic=True, history=True, seeds=9, **budget)
    truths = jax.vmap(policy_search.true_cost)(runs.x)
    assert np.median(truths) < 0.5 * policy_search.true_cost(start)
