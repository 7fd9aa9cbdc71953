"""What CMA-ES remembers from run to run, and how it tells that a run is spent."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from dgjax._problem.task import Task
from dgjax.methods._numerics.floats import is_flat
from dgjax.methods._strategies import cma_noise, cma_search
from dgjax.methods._strategies.cma_noise import Uncertainty
from dgjax.methods._strategies.cma_search import Generation, Search
from dgjax.methods.protocol import Scalar

# Tuned on instances 1 to 5 of BBOB.
_PATIENCE = 30  # Idle generations, and as many again for each variable per child.
_FROZEN_ULPS = 4  # A deviation that no longer moves the mean.
_YOUTH, _HOPELESS = 10, 0.01  # Older runs must move their values by this share of their lag.
_NEWS = 1e-3  # Of a generation's spread: the least gain of the elite that counts.
_IDLE_SHRINKAGE = 0.01  # Of the spread without a gain: squared, then once more for each large run.

# Tuned on Pendulum and on functions like those of bbob-noisy.
_NARROW = 1e-3  # A deviation, in widths, at which equal values mean that a run has converged.
_STEADY = 4  # A spread this many times the change from key to key can show stagnation.


class CMAState(NamedTuple):
    turn: Scalar
    key: jax.Array
    generations: jax.Array
    search: Search
    doublings: jax.Array
    sampled: Scalar
    normals: jax.Array
    values: jax.Array
    large_runs: jax.Array
    small_credit: jax.Array  # Evaluations that runs with small steps may still use.
    is_small: jax.Array
    elite: jax.Array
    elite_value: jax.Array
    marked_value: jax.Array  # The elite's, after the last generation.
    marked_spread: jax.Array
    watch: Uncertainty | None  # On a noisy task.


def marked(state: CMAState, search: Search, generation: Generation) -> CMAState:
    """Notes the spread of the values when a run begins, and whenever the elite gains."""
    spread = jnp.where(generation.median < jnp.inf, generation.median - generation.lowest, 0)
    is_news = (search.age == 1) | (state.marked_value - state.elite_value > _NEWS * spread)
    spread = jnp.where(is_news & jnp.isfinite(spread), spread, state.marked_spread)
    return state._replace(marked_value=state.elite_value, marked_spread=spread)


def is_spent(task: Task, state: CMAState, search: Search, generation: Generation) -> jax.Array:
    """Whether to restart. No test depends on the objective's scale."""
    spread, eps, watch = generation.median - generation.lowest, task.eps, state.watch
    flat = is_flat(spread, generation.lowest, eps)
    flat &= search.idle >= cma_noise.FLAT_GENERATIONS
    stagnant = search.idle > _PATIENCE + _PATIENCE * task.dim // state.sampled
    if watch is not None:
        # Where values change with the key as much as with the point, a record is only luck.
        stagnant &= cma_noise.is_reliable(watch) & (_STEADY * watch.jitter < spread)
        stagnant |= cma_noise.is_settled(watch)
        # Many children of a wide search may share one value, as policies that saturate do.
        is_narrow = jnp.all(cma_search.deviations(search) < _NARROW)
        flat = (flat & is_narrow) | cma_noise.is_flat(watch)
        spread = jnp.where(cma_noise.is_reliable(watch), spread + watch.jitter, jnp.inf)
    movement = jnp.maximum(spread, jnp.abs(generation.median - state.search.lowest_median))
    hopeless = (search.age > _YOUTH) & (movement < _HOPELESS * (search.lowest - state.elite_value))
    resolution = eps * jnp.maximum(_FROZEN_ULPS * jnp.abs(search.mean), jnp.sqrt(eps))
    frozen = jnp.all(cma_search.deviations(search) < resolution)
    # A run that contracts this much without a gain is mostly closing in on the elite. Not always,
    # so each large run may contract further.
    idle_shrinkage = _IDLE_SHRINKAGE ** (2 + state.large_runs.astype(task.dtype))
    redundant = (spread > 0) & (spread < idle_shrinkage * state.marked_spread)
    return flat | redundant | hopeless | frozen | stagnant
