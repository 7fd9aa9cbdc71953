"""What `DGMetric` remembers, and the spacing of differences that follows from it."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from dgjax._problem.task import Task
from dgjax.methods._local import line_search, roughness
from dgjax.methods._local.bundle import Bundle
from dgjax.methods._local.line_search import Line
from dgjax.methods._local.metric import DenseMetric, LimitedMetric
from dgjax.methods._local.roughness import Roughness
from dgjax.methods.protocol import Scalar

PROBE, WALK, LEARN, RESTART, GATHER = range(5)  # The phase that measures noise comes last.
BASE, TRIAL, SLOPE = range(3)
FORWARD, AHEAD, BEHIND = range(3)
AFRESH = -1  # In place of a count of failures: the restart is to be like the first start.
_LARGEST_DENSE = 200  # Variables. Beyond, the metric's arithmetic outweighs a cheap objective.
_MEMORY = 30
_FIRST_ULPS, _LATER_ULPS = 64, 16  # The least that a difference moves x, in its last place.
_MARGIN_POWER = 0.4  # Of eps: the fold's margin. A wide one would bend a straight kink.
_SPACING = 0.7  # Of the root of the rounding error. Tuned on the nonsmooth suite.
_NOISE_WEIGHT = 6.0  # Makes the spacing 1.7 roots of the deviation, which has the least error.
_CENTRAL_SPACING = 2.5  # Over that. Tuned on the problems of Moré and Wild.


class DGMetricState(NamedTuple):
    """Steps and gradients are in the metric's frame; gradients and slopes in `value_unit`s."""

    turn: Scalar
    probing: Scalar  # What the next probe is for.
    descents: jax.Array
    x: jax.Array  # Unfolded.
    start: jax.Array  # Before it was moved clear of the bounds.
    value: jax.Array
    value_unit: Scalar  # 0 until the first gradient after a start.
    metric: DenseMetric | LimitedMetric
    gradient: jax.Array
    step: jax.Array
    move: jax.Array  # The step in space.
    step_length: Scalar
    slope: jax.Array
    line: Line
    trial_value: jax.Array
    probe_value: jax.Array
    walk_values: jax.Array
    walked: Scalar
    finest: Scalar  # The shortest difference that rounding leaves useful.
    coarseness: jax.Array  # Above that, differences are this fraction of the step.
    bundle: Bundle | None
    last_move: jax.Array
    restart_value: jax.Array
    failures: jax.Array  # Restarts in a row that gained nothing.
    noise: Roughness
    side: Scalar  # FORWARD, or which half of a central difference is next.
    half: jax.Array  # The gradient from its first half.
    widening: Scalar  # Of the next table that measures the noise.


def stored_pairs(task: Task, memory: int | None) -> int:
    """For the setting `memory`: the secant pairs of a limited metric, or 0 for a dense one."""
    usual = 0 if task.dim <= _LARGEST_DENSE else _MEMORY
    return usual if memory is None else memory


def with_metric(task: Task, state: DGMetricState, metric: DenseMetric) -> DGMetricState:
    """For a descent that is about to begin, where the function's shape is known."""
    state = state._replace(metric=metric)
    finest = jnp.maximum(jnp.sqrt(task.eps), resolution(task, state))
    return from_base(task, state._replace(finest=finest))


def from_base(task: Task, state: DGMetricState) -> DGMetricState:
    """Has the next gradient taken at x, as after a step of length 0."""
    step = (jnp.arange(task.dim) == 0).astype(task.dtype)
    return state._replace(
        turn=PROBE,
        probing=BASE,
        step=step,
        move=state.metric.to_space(step),
        step_length=1,
        line=line_search.begin(0, task.dtype),
    )


def finest_spacing(task: Task, state: DGMetricState, granule: ArrayLike) -> jax.Array:
    """The curvature is 1, so a difference is best at the root of the error. It must also move x."""
    rounding = jnp.maximum(task.eps * jnp.abs(state.value), granule)
    error = jnp.maximum(rounding, _NOISE_WEIGHT * roughness.expected(state.noise, state.value))
    spacing = _SPACING * jnp.sqrt(error / state.value_unit)
    spacing *= jnp.where(state.side == FORWARD, 1, _CENTRAL_SPACING)
    return jnp.maximum(spacing, resolution(task, state)) + task.eps**2


def resolution(task: Task, state: DGMetricState) -> jax.Array:
    return _LATER_ULPS * task.eps * jnp.max(jnp.abs(state.x) / state.metric.extents())


def margin(task: Task) -> float:
    return float(jnp.finfo(task.dtype).eps) ** _MARGIN_POWER


def first_spacing(task: Task, state: DGMetricState, radius: ArrayLike) -> jax.Array:
    """Before the curvature is known: as if the value changed by its own size over `radius`."""
    noise = _NOISE_WEIGHT * roughness.expected(state.noise, state.value)
    relative = jnp.where(noise > 0, noise / (jnp.abs(state.value) + noise), 0)
    least = _FIRST_ULPS * task.eps * jnp.max(jnp.abs(state.x) / task.width)
    return jnp.maximum(jnp.sqrt(task.eps + _SPACING**2 * relative), least / jnp.abs(radius))
