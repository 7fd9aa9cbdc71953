"""The slopes of all outputs, by differences that stay in the box and step round failures."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from dgjax._problem.task import Task
from dgjax.methods._local.models.model import is_free, num_terms
from dgjax.methods._local.models.state import HAND_OVER, LEARN, MEASURE, ModelState
from dgjax.methods._local.roughness import SIGNAL
from dgjax.methods._numerics.wolfe import norm

# Level 0 is forward differences. The others are central, each wider than the last.
FOR_NOISE, WIDEST = 2, 3
_POWERS = 0.5, 0.4, 0.27, 0.15  # Of eps: each level's spacing, as a fraction of the scale.
_LEAST_FRACTIONS = 0.0, 0.0, 1e-3, 0.03  # For values with about 6 and about 3 good digits.
_LEAST_SCALE = 0.05  # In widths: the length on which a variable near 0 is taken to matter.
_WIDEST = 0.25  # Of the scale, under noise.


class Stencil(NamedTuple):
    points: jax.Array  # A row for each wanted variable, moved alone; then the centre, repeated.
    wanted: jax.Array
    moves: jax.Array  # Of each variable, in the first pass and in the second.

    @property
    def size(self) -> jax.Array:
        return jnp.sum(self.wanted, dtype=jnp.int32)


def spacings(task: Task, state: ModelState, x: jax.Array) -> jax.Array:
    """How far a difference moves each variable."""
    power, least = jnp.asarray([_POWERS, _LEAST_FRACTIONS], task.dtype)[:, state.level]
    size, room = jnp.abs(x), task.upper - task.lower
    scale = jnp.minimum(jnp.maximum(size, _LEAST_SCALE * task.width), room)
    spacing = jnp.maximum(jnp.maximum(task.eps**power, least) * scale, state.span * task.width)
    if task.deviations is not None and not task.stochastic:  # A shared key cancels most noise.
        spacing = jnp.maximum(spacing, jnp.minimum(_clear_of_noise(task, state), _WIDEST * scale))
    # Far from 0 in a narrow box, rounding in x itself calls for more.
    return jnp.minimum(jnp.maximum(spacing, jnp.sqrt(task.eps * size) * jnp.sqrt(scale)), room / 4)


def _clear_of_noise(task: Task, state: ModelState) -> jax.Array:
    """The moves that change the noisy outputs by `SIGNAL` deviations, going by the last slopes."""
    assert task.deviations is not None
    count, slopes = num_terms(task), state.measured.jacobian
    deviations = task.deviations[len(task.deviations) - len(slopes) :]
    # The terms count as one output, since each residual's own estimate is rough.
    sizes = jnp.vstack([norm(slopes[:count].T), jnp.abs(slopes[count:])])
    noise = jnp.append(norm(deviations[:count]), deviations[count:])[:, None]
    clearest = jnp.max(jnp.where(noise > 0, sizes / noise, 0), axis=0)
    return jnp.where(jnp.any(noise > 0), SIGNAL / clearest, 0)


def around(task: Task, state: ModelState, x: jax.Array) -> Stencil:
    """The second pass is for central differences, or else for the forward ones that failed."""
    spacing, is_second = spacings(task, state, x), state.is_second_pass

    def fits(move: jax.Array) -> jax.Array:
        return (task.lower <= x + move) & (x + move <= task.upper)

    first = jnp.where(fits(state.sides * spacing), state.sides, -state.sides) * spacing
    second = jnp.where(fits(-first), -first, 2 * first)
    wanted = is_free(task)
    wanted &= ~is_second | _is_central(state) | _has_failed(task, state.working.jacobian)
    rows = jnp.arange(task.dim, dtype=jnp.int32)[:, None]
    is_moved = (rows == _row_of(wanted)[None]) & wanted[None]
    points = jnp.where(is_moved, (x + jnp.where(is_second, second, first))[None], x[None])
    return Stencil(points=points, wanted=wanted, moves=jnp.stack([first, second]))


def measured(task: Task, state: ModelState, stencil: Stencil, rows: jax.Array) -> ModelState:
    """With the outputs at a stencil around the best point. The slopes wait in `working`."""
    (x, outputs, value), is_second = state.best, state.is_second_pass
    order, earlier = _row_of(stencil.wanted), state.working.jacobian
    moves = jnp.diagonal(stencil.points[order]) - x
    found = (rows[order].T - outputs[:, None]) / moves[None]
    found = jnp.where(stencil.wanted[None], found, jnp.nan)
    repeats = ~is_second & (_is_central(state) | jnp.any(_has_failed(task, found)))
    slopes = jnp.where(is_second, _combined(earlier, found, stencil.moves), found)
    return state._replace(
        turn=jnp.where(jnp.isfinite(value), jnp.where(repeats, MEASURE, LEARN), HAND_OVER),
        working=state.working._replace(jacobian=slopes),
        sides=jnp.where(is_second & _has_failed(task, earlier), -state.sides, state.sides),
        is_second_pass=repeats,
    )


def _combined(first: jax.Array, second: jax.Array, moves: jax.Array) -> jax.Array:
    """The slopes of the parabolas through both moves, or whichever quotient did not fail."""
    share = (moves[1] / (moves[1] - moves[0]))[None]
    both = share * first + (1 - share) * second
    return jnp.where(jnp.isfinite(both), both, jnp.where(jnp.isfinite(first), first, second))


def _is_central(state: ModelState) -> jax.Array:
    return (state.level > 0) | (state.span > 0)


def _has_failed(task: Task, jacobian: jax.Array) -> jax.Array:
    return is_free(task) & ~jnp.all(jnp.isfinite(jacobian), axis=0)


def _row_of(wanted: jax.Array) -> jax.Array:
    return jnp.maximum(jnp.cumsum(wanted, dtype=jnp.int32) - 1, 0)
