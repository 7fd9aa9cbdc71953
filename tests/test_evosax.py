"""evosax's algorithms as strategies."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from evosax import algorithms

import dgjax
from dgjax.adapters import EvosaxStrategy, OptaxSearch
from dgjax.methods import Hybrid

BOUNDS = [(100, 900), (-10, 10), (-3, 2)]
BACKTRACKING = optax.scale_by_backtracking_linesearch(10)
WIDTHS = np.array([800, 20, 5])
MINIMISER = np.array([300, 4, 2])


def holed(x):
    """Its lowest point is on a bound, and it fails on two fifths of the box."""
    offsets = (x - np.array([300, 4, 2.5])) / WIDTHS
    return jnp.where(x[0] > 580, jnp.nan, jnp.sum(offsets**2))


def test_alone_within_bounds_and_budget_despite_failures():
    method = EvosaxStrategy(algorithm=algorithms.Sep_CMA_ES, population_size=16)
    result = dgjax.minimize(holed, bounds=BOUNDS, method=method, max_evals=3001)
    assert result.nfev == 3001
    np.testing.assert_allclose((result.x - MINIMISER) / WIDTHS, 0, atol=2e-3)


def test_a_hybrid_polishes_what_the_strategy_cannot():
    # In 25 generations the swarm itself stays far from the minimum.
    strategy = EvosaxStrategy(algorithm=algorithms.PSO, population_size=16)
    method = Hybrid(
        strategy=strategy, local=OptaxSearch(optimizer=optax.lbfgs(linesearch=BACKTRACKING))
    )
    result = dgjax.minimize(holed, bounds=BOUNDS, method=method, max_evals=400)
    np.testing.assert_allclose((result.x - MINIMISER) / WIDTHS, 0, atol=1e-4)


def trace(**settings):
    method = EvosaxStrategy(**settings)
    return jax.eval_shape(lambda: dgjax.minimize(holed, bounds=BOUNDS, method=method).x)


def test_several_populations_and_params():
    algorithm = functools.partial(algorithms.SV_Open_ES, num_populations=3)
    assert trace(algorithm=algorithm, params={"alpha": 0.5}).shape == (3,)


def test_bad_settings_are_named():
    with pytest.raises(TypeError, match="must be a class"):
        trace(algorithm="PSO")
    with pytest.raises(ValueError, match="inertia_coeff"):
        trace(algorithm=algorithms.PSO, params={"inertia": 0.5})
    with pytest.raises(ValueError, match="even"):
        trace(algorithm=algorithms.Open_ES, population_size=7)
