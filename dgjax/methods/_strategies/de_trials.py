"""How differential evolution breeds a trial, and learns the rates with which it does so.

`progress` runs from 0 to 1 over a run. Rates are rows of the scale F and the crossover rate CR.
"""

import math

import jax
import jax.numpy as jnp
from jax import lax
from jax.typing import DTypeLike

from dgjax._problem.task import Task
from dgjax.methods._numerics.floats import farthest

DRAWS = 9  # Uniform numbers for a trial, besides one for each variable.
_ENTRY, _SCALE, _CROSSOVER, _BLUR, _FORCED, _SOURCE = range(6)
_PICKS = slice(6, DRAWS)
# As in jSO, apart from its first scale of 0.3.
_MEMORY, _FIRST_RATES = 5, (0.5, 0.8)
_BOLD_RATES = 0.9, 0.9  # The last entry keeps these, so that long steps never die out.
_SCATTER = 0.1  # Of the rates around an entry.
# Tuned on the four trajectory problems of the benchmarks.
_RIVALS = 14  # In the tournament for a leader.
_ARCHIVED = 0.4  # The chance that the subtracted member is from the archive.
_PULL = 1.1  # Of the leader, as a multiple of the scale.
_LEAST_CROSSOVER = 0.8  # At first. Low rates pay at once, but cannot follow a slanted valley.


def first_memory(dtype: DTypeLike) -> jax.Array:
    """The newest entry is the first."""
    return jnp.asarray([_FIRST_RATES] * (_MEMORY - 1) + [_BOLD_RATES], dtype)


def rates(memory: jax.Array, progress: jax.Array, draws: jax.Array) -> jax.Array:
    """A Cauchy scale, mirrored at 0 and capped at 1, and a bell-shaped crossover rate."""
    usual = _rows(memory, (draws[:, _ENTRY] * _MEMORY).astype(jnp.int32))
    scale = usual[:, 0] + _SCATTER * jnp.tan(math.pi * (draws[:, _SCALE] - 0.5))
    crossover = usual[:, 1] + _SCATTER * math.sqrt(6) * (draws[:, _CROSSOVER] - draws[:, _BLUR])
    least = jnp.maximum(_LEAST_CROSSOVER * (1 - progress**2), 0)
    return jnp.stack([jnp.minimum(jnp.abs(scale), 1), jnp.clip(crossover, least, 1)], axis=1)


def successes(rates: jax.Array, before: jax.Array, after: jax.Array) -> jax.Array:
    """The sums of the rates and of their squares, weighted by what each trial gained."""
    gains = jnp.where((after < before) & (before < jnp.inf), before - after, 0)
    return jnp.sum(jnp.stack([rates, rates**2]) * gains[None, :, None], axis=1)


def learned(memory: jax.Array, successes: jax.Array) -> jax.Array:
    """The oldest entry moves halfway to the Lehmer means of the rates that succeeded."""
    newest = (memory[-2] + successes[1] / successes[0]) / 2
    updated = jnp.concatenate([newest[None], memory[:-2], memory[-1:]])
    return jnp.where(jnp.all(jnp.isfinite(newest)), updated, memory)


def donors(members: jax.Array, values: jax.Array, size: jax.Array, draws: jax.Array) -> jax.Array:
    """Each trial's leader, added member and subtracted member, along the first axis.

    The leader wins a tournament among neighbouring places, so the population is never sorted.
    """
    first, added, subtracted = (draws[:, _PICKS].T * size.astype(draws.dtype)).astype(jnp.int32)
    rivals = first[:, None] + jnp.arange(_RIVALS, dtype=jnp.int32)[None]

    def wrapped(places: jax.Array) -> jax.Array:
        return jnp.where(places < size, places, places - size)

    leader = wrapped(first + lax.argmin(_rows(values, wrapped(rivals)), 1, jnp.int32))
    is_archived = (draws[:, _SOURCE] < _ARCHIVED) | (added == subtracted)
    subtracted = jnp.where(is_archived, subtracted + len(values), subtracted)
    return _rows(members, jnp.stack([leader, added, subtracted]))


def bred(
    task: Task,
    parents: jax.Array,
    donors: jax.Array,
    rates: jax.Array,
    draws: jax.Array,
    genes: jax.Array,
) -> jax.Array:
    """Current-to-pbest with binomial crossover. A move through a wall stops halfway to it."""
    leader, added, subtracted = donors
    mutants = parents + rates[:, :1] * (_PULL * (leader - parents) + added - subtracted)
    lower, upper = jnp.maximum(task.lower, -farthest(task)), jnp.minimum(task.upper, farthest(task))
    inside = jnp.clip(mutants, lower[None], upper[None])
    mutants = jnp.where(inside == mutants, mutants, (inside + parents) / 2)
    forced = (draws[:, _FORCED, None] * task.dim).astype(jnp.int32)
    crosses = (genes < rates[:, 1:]) | (jnp.arange(task.dim, dtype=jnp.int32)[None] == forced)
    return jnp.where(crosses, mutants, parents)


def _rows(array: jax.Array, places: jax.Array) -> jax.Array:
    """`array[places]` without the checks on indices."""
    return array.at[places].get(mode="promise_in_bounds", wrap_negative_indices=False)
