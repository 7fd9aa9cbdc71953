"""The phase in which `DGMetric` asks whether noise is why it is stuck."""

import math

import jax
import jax.numpy as jnp

from dgjax._problem.task import Task
from dgjax._problem.trees import select
from dgjax.methods._local import roughness
from dgjax.methods._local.dg_metric_state import (
    AFRESH,
    AHEAD,
    BASE,
    FORWARD,
    RESTART,
    DGMetricState,
    finest_spacing,
    from_base,
    margin,
    resolution,
)
from dgjax.methods._numerics.fold import fold
from dgjax.methods.protocol import Request

# Tuned on the problems of Moré and Wild with up to 6 variables.
_ABOVE_ROUNDING = 100.0  # Less noise than this many rounding errors is none.
_SPOILT = 0.01  # First differences with this relative error have taught the metric nothing.

# Halving or doubling these changes no result beyond its noise.
_SPACING = 20.0  # Of the first table, in spacings that suit rounding alone.
_WIDENING = 50.0  # Of a table whose values are equal.
_MISJUDGED = 3.0  # Noise this far from what was assumed explains a failure.


def ask(task: Task, state: DGMetricState) -> Request:
    """The table leaves out x, which may be a lucky draw or lie on a kink."""
    step = _step(task, state)
    places = jnp.arange(1, 1 + roughness.POINTS, dtype=task.dtype)
    reach = roughness.POINTS * jnp.max(jnp.abs(step) / task.width)
    points = fold(task, state.x[None] + jnp.outer(places, step), margin(task))
    return Request(points, memo=(reach > 0) & (reach * _WIDENING < 1))


def tell(task: Task, state: DGMetricState, request: Request, values: jax.Array) -> DGMetricState:
    """Goes on if the noise is not what the differences were made for, or with central ones."""
    widens = roughness.is_too_short(values) & request.memo
    widened = state._replace(widening=_WIDENING * state.widening)

    size = roughness.deviation(values, is_rounded=state.widening > 1)
    rounding = task.eps * jnp.abs(state.value) + state.value_unit * resolution(task, state) ** 2
    size = jnp.where(size > _ABOVE_ROUNDING * rounding, size, 0)
    assumed = roughness.expected(state.noise, state.value)
    was_misjudged = (size > _MISJUDGED * assumed) | (_MISJUDGED * size < assumed)
    # One measurement may differ from the next by chance, so it takes progress to go on again.
    has_moved = jnp.abs(state.noise.value - jnp.abs(state.value)) > size
    goes_on = (was_misjudged | ((state.side != FORWARD) & (size > 0))) & has_moved
    centres = ~goes_on & (size > 0) & (state.side == FORWARD) & (state.value_unit > 0)
    centres &= not task.noisy  # There, `Averaging` goes on with central differences of its own.
    is_spoilt = (state.noise.size == 0) & (size > _SPOILT * jnp.sqrt(task.eps) * state.value_unit)
    is_spoilt = goes_on & (is_spoilt | (state.value_unit == 0))
    if task.noisy:  # The first table comes before the first gradient.
        is_spoilt |= (state.line.length == 0) & (state.probing == BASE)

    state = state._replace(
        noise=roughness.remeasured(state.noise, size, state.value),
        side=jnp.where(centres, AHEAD, jnp.where(size > 0, state.side, FORWARD)),
        widening=jnp.where(size > 0, state.widening, 1),
    )
    resumed = from_base(task, state._replace(finest=finest_spacing(task, state, 0)))
    ended = state._replace(turn=RESTART, failures=jnp.where(is_spoilt, AFRESH, state.failures))
    return select(widens, widened, select((goes_on | centres) & ~is_spoilt, resumed, ended))


def _step(task: Task, state: DGMetricState) -> jax.Array:
    """From one point of the table to the next, in space."""
    rounding = jnp.sqrt(task.eps * jnp.abs(state.value) / state.value_unit)
    rounding = jnp.where(jnp.isfinite(rounding), rounding, jnp.sqrt(task.eps))
    spacing = jnp.maximum(rounding, resolution(task, state)) + task.eps**2
    diagonal = jnp.full(task.dim, _SPACING / math.sqrt(task.dim), task.dtype)
    return state.widening * spacing * state.metric.to_space(diagonal)
