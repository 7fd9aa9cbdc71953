"""Where a portfolio's local searches start, and when one is given up."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp

from dgjax._problem import reach
from dgjax._problem.task import Task
from dgjax.methods._numerics.floats import is_clearly_below
from dgjax.methods._numerics.random import random_words, uniform_from_words
from dgjax.methods.protocol import Request

_FIRST_SEEDS, _LATER_SEEDS = 10, 5
_HOP_SCATTER = 4  # The longest radius over the shortest.
_HOP_GROWTH, _HOP_SHRINKAGE = 3, 0.6
_SHORTEST_HOP, _LONGEST_HOP = 1e-4, 0.25
_SLOWEST_PACE = 0.2  # A search must close this much of its gap to the best value in each slice.
_TRIALS = 3  # Evaluations in a step, beside the stencil.
_STEPS = 2.5, 4.0  # In a slice, and in one on the best point.
# A model search strays outside curved boundaries, and the penalty hides its progress until the end.
_CONSTRAINED_STEPS = 5.0, 60.0
_BACK = 0.25  # Of its leap: a search this near the best point is on its way there.

# Tuned on the fits from far starts.
_FACTOR = 4.0  # A fit's first seeds are within this factor of its start.
_CYCLE = 3  # One batch in so many is spread as for any other problem.


class Descent(NamedTuple):
    """The current local search. Distances are in widths."""

    point: jax.Array  # Its best.
    value: jax.Array  # inf once it is over.
    earlier_value: jax.Array  # At the start of its slice.
    leap: jax.Array  # How far from the best point it started.
    seedings: jax.Array  # Batches of seeds so far.
    hop: jax.Array  # The usual radius of a hop; 0 for none.


def no_descent(point: jax.Array, hop: float) -> Descent:
    zero = jnp.zeros((), point.dtype)
    return Descent(point, zero + jnp.inf, zero + jnp.inf, zero, jnp.int32(0), zero + hop)


def seeds(task: Task, descent: Descent, key: jax.Array, best: jax.Array) -> Request:
    """Candidates for the next start: across the box, or every other time around the best point."""
    draws = uniform_from_words(random_words(key, _FIRST_SEEDS + 1, task.dim), task.dtype)
    offsets, count = 2 * draws[1:] - 1, descent.seedings.astype(task.dtype)
    # The first start is from the middle half of the box, which is nearer to most of it.
    spread = task.place(jnp.where(count == 0, offsets / 2, offsets), reach.after(count))
    if task.loss and task.has_start:
        near, has_sizes = _by_factors(task, _FACTOR ** (reach.after(count) * offsets))
        is_near = has_sizes & (descent.seedings % _CYCLE < _CYCLE - 1)
        spread = jnp.where(is_near & task.is_open[None], near, spread)
    radius = descent.hop * _HOP_SCATTER ** (0.5 - draws[0, 0])
    hops = task.reflect(best[None] + radius * task.width[None] * offsets)
    points = jnp.where(_hops_next(descent), hops, spread)
    return Request(points, jnp.where(count == 0, _FIRST_SEEDS, _LATER_SEEDS))


def slice_length(task: Task, polishes: jax.Array) -> jax.Array:
    """Evaluations for a few steps of a local search, and a few more for one on the best point."""
    steps = _CONSTRAINED_STEPS if task.num_constraints else _STEPS
    return (jnp.where(polishes, steps[1], steps[0]) * (task.dim + _TRIALS)).astype(jnp.int32)


def begun(
    task: Task, descent: Descent, point: jax.Array, value: jax.Array, best: jax.Array
) -> Descent:
    leap = _distance(task, point, best)
    return descent._replace(point=point, value=value, earlier_value=value, leap=leap)


def reviewed(
    task: Task, descent: Descent, converged: jax.Array, best: jax.Array, best_value: jax.Array
) -> Descent:
    """After a slice, ends a search that cannot catch up, or is on its way back to the best point.

    A hop that came back lengthens the next, and one that ended higher shortens it. So hops settle
    at the distance between neighbouring minima.
    """
    fall, gap = descent.earlier_value - descent.value, descent.value - best_value
    away = _distance(task, descent.point, best)
    returns = away < _BACK * descent.leap
    ends = converged | ((gap > 0) & (returns | (fall < _SLOWEST_PACE * gap)))
    was_hop = (descent.hop > 0) & ~_hops_next(descent) & (descent.leap > 0)
    is_level = ~is_clearly_below(task, best_value, descent.value)
    hop = descent.hop * jnp.where(returns | is_level, _HOP_GROWTH, _HOP_SHRINKAGE)
    hop = jnp.clip(hop, _SHORTEST_HOP, _LONGEST_HOP)
    value = jnp.where(ends, jnp.inf, descent.value)
    return descent._replace(
        value=value,
        earlier_value=value,
        hop=jnp.where(was_hop & ends & (away > 0), hop, descent.hop),
    )


def is_back(task: Task, descent: Descent, best: jax.Array) -> jax.Array:
    """Also for descents with a leading axis."""
    away = jnp.vectorize(functools.partial(_distance, task), signature="(n),(n)->()")
    return away(descent.point, best) < _BACK * descent.leap


def _by_factors(task: Task, factors: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Multiples of the start, and whether any differ from it.

    A fit's start mostly has the right signs and sizes. A width away, its terms blow up or vanish.
    """
    points = jax.vmap(task.from_user)(task.to_user(task.centre)[None] * factors)
    return task.reflect(points), jnp.any(task.is_open & (task.centre != 0))


def _hops_next(descent: Descent) -> jax.Array:
    return (descent.hop > 0) & (descent.seedings & 1 == 1)


def _distance(task: Task, point: jax.Array, other: jax.Array) -> jax.Array:
    return jnp.sqrt(jnp.sum(((point - other) / task.width) ** 2))
