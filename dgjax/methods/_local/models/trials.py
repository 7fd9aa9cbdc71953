"""What a model search makes of a trial: a step, a correction, or a retreat."""

import jax
import jax.numpy as jnp

from dgjax._problem.task import Task
from dgjax._problem.trees import select
from dgjax.methods._local.models import secants, stencils
from dgjax.methods._local.models.model import lagrangian_fall, num_terms
from dgjax.methods._local.models.state import HAND_OVER, MEASURE, PLAN, RETREAT, ModelState, Point
from dgjax.methods._local.models.subproblem import length
from dgjax.methods.protocol import DONE

# The share of its promise that a step keeps, as in any trust-region method.
_ENOUGH, _POOR, _GOOD = 0.01, 0.25, 0.5
_SHRINKAGE, _GROWTH = 0.5, 2.0
_EXACT, _EXACT_GROWTH = 0.01, 10.0  # A linear problem may be solved many widths away.

# Tuned on instances 2 and 3 of bbob-constrained, and on the problems of Moré and Wild.
_CORRECTED_RETREATS = 2  # After this many, the model and not the curvature is at fault.
_OVERSHOOT = 1.2  # Of a correction, where only feasible points have a value.
_SLIP = 0.3  # Of what a step could change a constraint by: a violation that is easily mended.
_LENIENT = 0.1  # The least share of its promise that the Lagrangian must keep.
_WANDERINGS = 5  # Stencils without a lower merit, after which only the merit counts.
_WIDER_RADIUS = 1e3  # In the spacings that failed.
_LAG = 10.0  # The most radius kept over a short step. In float32 a wide one blurs the next step.

# Halving or doubling these changes no result beyond its noise.
_MOST_CORRECTIONS = 6
_CLOSING = 0.5  # A further correction needs the last to have cut the shortfall to this share.


def judge(task: Task, state: ModelState, point: Point) -> ModelState:
    """The model is bent through every trial, so the next one corrects a miss to second order."""
    trial, merit = state.trial, state.merit
    now, found = merit.at(task, state.best.outputs), merit.at(task, point.outputs)
    ratio = (now - found) / trial.fall
    if task.num_constraints:
        ratio = jnp.fmax(ratio, _lenient_ratio(task, state, point))
    is_taken = (ratio > _ENOUGH) & jnp.isfinite(point.value) & ~trial.is_last

    outputs, is_telling = _completed(task, state, point)
    shortfall, earlier = (
        merit.at(task, each) - now + trial.fall for each in (outputs, state.working.outputs)
    )
    is_closing = ~jnp.isfinite(point.value) | (shortfall < _CLOSING * earlier)
    corrects = (state.misses == 0) | (is_closing & (state.misses < _MOST_CORRECTIONS))
    corrects &= is_telling & (state.retreats < _CORRECTED_RETREATS) & ~trial.is_last

    size = length(task, trial.step)
    is_first_step = is_taken & (state.steps == 0)
    working = secants.through(
        task, state.working, point.x, outputs, trial.multipliers, state.is_fresh
    )
    return state._replace(
        turn=jnp.where(is_taken | corrects, PLAN, jnp.where(state.steps > 0, MEASURE, RETREAT)),
        best=select(is_taken, point, state.best),
        working=working,
        multipliers=jnp.where(is_first_step, trial.multipliers, state.multipliers),
        radius=jnp.where(is_taken, _next_radius(state, ratio, size), state.radius),
        reach=jnp.where(state.steps > 0, size, state.reach),
        steps=state.steps + is_taken.astype(jnp.int32),
        misses=jnp.where(is_taken, 0, state.misses + 1),
    )


def _lenient_ratio(task: Task, state: ModelState, point: Point) -> jax.Array:
    """The Lagrangian's share of its promise, if the trial is near enough to feasible to go by it.

    Along a curved boundary the merit would refuse all but tiny steps: the Maratos effect.
    """
    trial, slopes = state.trial, state.measured.jacobian[num_terms(task) :]
    ratio = lagrangian_fall(task, trial.multipliers, state.best.outputs, point.outputs)
    ratio /= trial.lagrangian_fall
    is_near = jnp.all(
        state.merit.excess(point.outputs) <= _SLIP * (jnp.abs(slopes) @ jnp.abs(trial.step))
    )
    counts = is_near & (trial.lagrangian_fall > 0) & (state.wanderings < _WANDERINGS)
    counts &= state.is_fresh
    return jnp.where(counts & (ratio > _LENIENT), ratio, -jnp.inf)


def _completed(task: Task, state: ModelState, point: Point) -> tuple[jax.Array, jax.Array]:
    """The outputs for the model to pass through, and whether they explain a miss.

    An infeasible point may have no value. Its constraints still show the way back, and are
    overstated a little so that the correction lands inside.
    """
    if not task.num_constraints:
        return point.outputs, jnp.isfinite(point.value)
    count, working = num_terms(task), state.working
    step = point.x - working.x
    expected = working.outputs + working.jacobian @ step
    is_out = state.merit.excess(point.outputs) > 0
    errors = (point.outputs - expected)[count:] * jnp.where(is_out, _OVERSHOOT, 1)
    errors = jnp.concatenate([jnp.zeros(count, task.dtype), errors])
    has_value = jnp.isfinite(point.value)
    is_telling = has_value | (jnp.any(is_out) & jnp.all(jnp.isfinite(errors)))
    return jnp.where(has_value, point.outputs, expected + errors), is_telling


def _next_radius(state: ModelState, ratio: jax.Array, size: jax.Array) -> jax.Array:
    """Only a step of the measured model can shrink it."""
    growth = jnp.where(jnp.abs(ratio - 1) < _EXACT, _EXACT_GROWTH, _GROWTH)
    radius = jnp.where(ratio > _GOOD, jnp.maximum(state.radius, growth * size), state.radius)
    trailing = jnp.minimum(radius, jnp.maximum(_LAG * size, radius / _LAG))
    return jnp.where(state.is_fresh, jnp.where(ratio < _POOR, _SHRINKAGE * size, trailing), radius)


def retreat(task: Task, state: ModelState, first_radius: float) -> ModelState:
    """No step from the last stencil has worked: step shorter, then measure wider, then give up.

    A coarse start ends at once.
    """
    spacing = length(task, stencils.spacings(task, state, state.best.x))
    is_spent = ~(state.reach >= spacing) | state.trial.is_last | state.is_stationary
    widens = is_spent & ~state.is_stationary & (state.level < stencils.WIDEST)
    # Kinks and noise can make a model look stationary, and both show in failed steps.
    is_certain = state.is_stationary & (state.strikes == 0) & (state.level < stencils.FOR_NOISE)
    ending = jnp.where(is_certain & (not task.noisy), DONE, HAND_OVER)
    shrinkage = _SHRINKAGE ** (state.retreats + 1).astype(task.dtype)
    wider = jnp.minimum(first_radius, _WIDER_RADIUS * spacing)
    retreated = state._replace(
        turn=jnp.where(is_spent, jnp.where(widens, MEASURE, ending), PLAN),
        radius=jnp.where(widens, wider, shrinkage * state.reach),
        level=state.level + widens.astype(jnp.int32),
        updates=jnp.where(widens & (state.level + 1 >= stencils.FOR_NOISE), 0, state.updates),
        retreats=state.retreats + 1,
    )
    refined = state._replace(turn=MEASURE, span=0, updates=0)
    return select(state.span > 0, refined, retreated)._replace(working=state.measured, misses=0)
