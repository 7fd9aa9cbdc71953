"""The first steps of a local search with rows to spare: central differences as wide as a step.

They see through ripples that mislead a fine stencil, and show the curvature along every axis.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp

from dgjax._problem.task import Task
from dgjax._problem.trees import blank, select
from dgjax.methods._local.dg_metric import DGMetric
from dgjax.methods._local.dg_metric_state import DGMetricState, with_metric
from dgjax.methods._local.metric import DenseMetric, learned
from dgjax.methods._numerics.wolfe import norm
from dgjax.methods.protocol import (
    DONE,
    LocalSearch,
    Phase,
    Phases,
    Request,
    Scalar,
    embed,
    keep_best,
)

_STEP, _HAND_OVER, _DESCEND = range(3)
_LENGTHS = 1.0, 0.4, 2.0, 0.1  # Multiples of the step.
_LEAP = 30.0  # One more is cut off at the walls, for a minimum on a bound.

# Tuned on instances 1 to 5 of BBOB in 10 variables.
_SPACING = 0.5  # Of the step.
_WIDEST_SPACING, _LONGEST_STEP = 0.15, 0.4  # In widths.
_TRUST = 0.25  # An axis is divided by this power of its curvature: half of what would be exact.

# Halving or doubling these changes no result beyond its noise.
_MOST_BEND = 100.0  # A curvature counts as at most this many times the expected, or as little.
_GROWTH = 3.0  # Of the next step's limit, over a good step.
_MOST_STEPS = 30


class OpeningState(NamedTuple):
    """The step and the gradient are in the frame, along whose axes the curvature is about 1."""

    stage: Scalar
    key: jax.Array
    x: jax.Array
    value: jax.Array
    metric: DenseMetric
    gradient: jax.Array
    step: jax.Array
    steps: jax.Array
    descent: DGMetricState


class Opening(LocalSearch):
    """After the first step that gains nothing, the `descent` goes on with its point and metric."""

    descent: DGMetric

    def init(
        self, task: Task, key: jax.Array, points: jax.Array, values: jax.Array
    ) -> OpeningState:
        x, value = keep_best(points[0], values[0], points, values)
        begun = functools.partial(self.descent.init, task)
        return OpeningState(
            stage=jnp.int32(_STEP),
            key=key,
            x=x,
            value=value,
            metric=DenseMetric(jnp.diag(task.width)),
            gradient=jnp.zeros_like(x),
            step=jnp.zeros_like(x),
            steps=jnp.int32(0),
            descent=blank(jax.eval_shape(begun, key, points, values)),
        )

    def phases(self, task: Task) -> Phases:
        descent = embed(self.descent.phases(task), "descent", lambda _, state, *__: state)
        return Phase(_ask, _tell), Phase(None, self._hand_over), descent

    def turn(self, task: Task, state: OpeningState) -> jax.Array:
        own = self.descent.turn(task, state.descent)
        descending = jnp.where(own == DONE, DONE, _DESCEND + own)
        return jnp.where(state.stage == _DESCEND, descending, state.stage)

    def iterations(self, state: OpeningState) -> jax.Array:
        return state.steps + self.descent.iterations(state.descent)

    def _hand_over(self, task: Task, state: OpeningState) -> OpeningState:
        fresh = self.descent.init(task, state.key, state.x[None], state.value[None])
        metric = DenseMetric(_GROWTH * norm(state.step) * state.metric.axes)
        descent = select(state.steps > 0, with_metric(task, fresh, metric), fresh)
        return state._replace(stage=_DESCEND, descent=descent)


def batch_size(dim: int) -> int:
    return 2 * dim + len(_LENGTHS) + 1


def _ask(task: Task, state: OpeningState) -> Request:
    """Both sides of the step's end along each axis, and then points on its line."""
    move, axes = state.metric.to_space(state.step), state.metric.axes
    spacings = _WIDEST_SPACING / jnp.max(jnp.abs(axes) / task.width[None], axis=1)
    is_first = state.steps == 0
    spacings = jnp.minimum(spacings, jnp.where(is_first, jnp.inf, _SPACING * norm(state.step)))
    end, offsets = (state.x + move)[None], spacings[:, None] * axes
    line = state.x[None] + jnp.outer(jnp.asarray(_LENGTHS, task.dtype), move)
    points = task.reflect(jnp.concatenate([end + offsets, end - offsets, line]))
    leap = jnp.clip(state.x + _LEAP * move, task.lower, task.upper)
    count = jnp.where(is_first, 2 * task.dim, batch_size(task.dim))
    return Request(jnp.concatenate([points, leap[None]]), count, spacings)


def _tell(task: Task, state: OpeningState, request: Request, values: jax.Array) -> OpeningState:
    """Moves to the best length, and fits the frame to the curvatures and then to the secant."""
    ahead, behind, line = jnp.split(values[:-1], [task.dim, 2 * task.dim])
    is_first, spacings = state.steps == 0, request.memo
    slopes = (ahead - behind) / (2 * spacings)
    bends = (ahead + behind - 2 * jnp.where(is_first, state.value, line[0])) / spacings**2
    best = jnp.argmin(line)
    length = jnp.where(line[best] < state.value, jnp.asarray(_LENGTHS, task.dtype)[best], 0)

    # At first nothing is known, so each axis gets the scale that it shows.
    first = jnp.maximum(jnp.abs(bends), jnp.abs(slopes) / _LONGEST_STEP)
    first = jnp.maximum(first, task.eps * jnp.max(first)) ** -0.5
    scales = jnp.where(is_first, first, _rescaling(bends))
    step, change = state.step / scales, scales * (slopes - state.gradient)
    gradient = scales * state.gradient + jnp.where(is_first, 1, length) * change
    metric = DenseMetric(scales[:, None] * state.metric.axes)
    metric, gradient = learned(metric, step, change, gradient)

    curvature = jnp.sum(step * change)
    taken = jnp.where(curvature > 0, jnp.sqrt(curvature), norm(step))
    longest = jnp.where(length > 0, _GROWTH * length, 1 / _GROWTH) * taken
    share = jnp.where(is_first, 1, jnp.minimum(1, longest / norm(gradient)))
    share = jnp.minimum(share, _LONGEST_STEP / _reach(task, metric, gradient))
    x = state.x + length * state.metric.to_space(state.step)
    mirrored = jnp.where(((x < task.lower) | (x > task.upper))[None], -metric.axes, metric.axes)
    is_over = ((length == 0) & ~is_first) | (state.steps >= _MOST_STEPS)
    moved = state._replace(
        stage=jnp.where(is_over, _HAND_OVER, _STEP),
        x=task.reflect(x),
        value=jnp.minimum(state.value, line[best]),
        metric=DenseMetric(mirrored),
        gradient=gradient,
        step=-share * gradient,
        steps=state.steps + 1,
    )
    reach = _reach(task, metric, moved.step)
    is_sound = (reach > task.eps) & jnp.all(jnp.isfinite(metric.axes))
    return select(is_sound, moved, state._replace(stage=_HAND_OVER))


def _rescaling(bends: jax.Array) -> jax.Array:
    """Brings the curvatures' geometric mean to 1, and each part of the way there."""
    logs = jnp.log(jnp.clip(jnp.abs(bends), 1 / _MOST_BEND, _MOST_BEND))
    mean = jnp.mean(logs)
    return jnp.exp(-mean / 2 - jnp.where(bends > 0, _TRUST * (logs - mean), 0))


def _reach(task: Task, metric: DenseMetric, step: jax.Array) -> jax.Array:
    """In widths."""
    return jnp.max(jnp.abs(metric.to_space(step)) / task.width)
