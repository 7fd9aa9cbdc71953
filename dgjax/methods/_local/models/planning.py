"""The next trial of a model search: its step, its weights, and whether it is worth trying."""

import jax
import jax.numpy as jnp

from dgjax._problem.task import Task
from dgjax._problem.trees import select
from dgjax.methods._local.models import subproblem
from dgjax.methods._local.models.model import (
    Merit,
    Model,
    exchange_rates,
    is_free,
    lagrangian_fall,
    num_terms,
    rounding,
)
from dgjax.methods._local.models.state import (
    HAND_OVER,
    MEASURE,
    PLAN,
    RETREAT,
    TRY,
    ModelState,
    Trial,
)

LEAST_BOOST = 10.0  # Also the factor by which the boost rises and falls.
_BOOST_POWER = -0.4  # Of eps. With more, the subproblem would lose sight of the objective.
_NEARLY = 0.9  # Of a radius or a weight: as good as reached.
_SAFETY = 1.5  # The merit is exact if each weight is above its multiplier.
_FLAT, _STATIONARY = 4.0, 1e3  # Falls, in rounding errors.

# Tuned on instances 2 and 3 of bbob-constrained, and on the problems of Moré and Wild.
_WORTH = 3.0  # A reused model must promise this many times the last stencil's gain per point,
_WORTHY_SHARE = 0.3  # or this share of a loss.
_COARSE_STEP = 0.1  # Of the span. A shorter step is finer than a coarse model can see.

# Halving or doubling these changes no result beyond its noise.
_LEAST_WEIGHT = 0.1  # Of the exchange rate.
_WORTHY_CORRECTION = 0.1  # Of what the step that it corrects had promised.


def plan(task: Task, state: ModelState) -> ModelState:
    """Solves the subproblem with weights firm enough to hold every constraint that can be held."""
    model, is_fresh = state.working.about(state.best.x), state.is_fresh
    radius = jnp.where(state.misses > 0, state.reach, state.radius)
    rates = exchange_rates(task, state.measured, state.radius)
    firm = state.merit._replace(weights=state.boost * rates)
    step, multipliers = subproblem.best_step(task, model, firm, radius, state.turn == PLAN)
    length, felt = subproblem.length(task, step), jnp.abs(multipliers[num_terms(task) :])

    weights = jnp.where(is_fresh, _weights(state.merit, firm, felt, rates), state.merit.weights)
    merit = state.merit._replace(weights=weights)
    now = merit.at(task, state.best.outputs)
    outputs, bend = state.working.predict(state.best.x - state.working.x + step)
    fall = now - merit.at(task, outputs) - bend
    error = rounding(task, state.measured, multipliers)
    is_flat = ~(fall > _FLAT * error)

    # A constraint that gives way where the radius is not to blame calls for firmer weights.
    before, after = firm.penalty(model.outputs), firm.penalty(outputs)
    gives, is_inside = (
        jnp.any(felt > _NEARLY * firm.weights) & (after > 0),
        length < _NEARLY * radius,
    )
    is_too_light = is_fresh & gives & (is_inside | (after >= before))
    is_too_light &= state.boost < task.eps**_BOOST_POWER
    is_too_firm = is_fresh & jnp.all(felt * LEAST_BOOST**2 <= firm.weights)

    is_first = is_fresh & (state.retreats == 0)
    is_stationary = (fall <= _STATIONARY * error) & is_inside & ~gives & ~_is_blind(task, model)
    tries = jnp.where(
        is_fresh, length >= _COARSE_STEP * state.span, _is_worthwhile(task, state, fall, is_flat)
    )
    turn = jnp.where(tries, TRY, jnp.where(state.steps > 0, MEASURE, RETREAT))
    planned = state._replace(
        turn=jnp.where(is_fresh & ~jnp.isfinite(fall), HAND_OVER, turn),
        merit=merit,
        boost=jnp.maximum(state.boost / jnp.where(is_too_firm, LEAST_BOOST, 1), LEAST_BOOST),
        trial=Trial(
            step=step,
            multipliers=multipliers,
            fall=fall,
            lagrangian_fall=lagrangian_fall(task, multipliers, state.best.outputs, outputs) - bend,
            is_last=is_fresh & is_flat,
        ),
        reach=jnp.where(is_fresh, length, state.reach),
        first_fall=jnp.where(is_first, fall, state.first_fall),
        is_stationary=jnp.where(is_first, is_stationary, state.is_stationary),
    )
    return select(is_too_light, state._replace(boost=LEAST_BOOST * state.boost), planned)


def _weights(merit: Merit, firm: Merit, felt: jax.Array, rates: jax.Array) -> jax.Array:
    """Powell's rule: a weight rises to its multiplier at once, and comes down by halves."""
    needed = jnp.maximum(_SAFETY * felt, _LEAST_WEIGHT * rates)
    return jnp.minimum(jnp.maximum(needed, (needed + merit.weights) / 2), firm.weights)


def _is_blind(task: Task, model: Model) -> jax.Array:
    """Whether the differences show a plateau, as outputs with few digits make them."""
    has_effect = (model.jacobian != 0) & is_free(task)[None]
    has_few = 2 * jnp.sum(jnp.any(has_effect, axis=0)) < jnp.sum(is_free(task))
    return has_few | ~jnp.any(has_effect[: num_terms(task)])


def _is_worthwhile(task: Task, state: ModelState, fall: jax.Array, is_flat: jax.Array) -> jax.Array:
    """Whether to spend one point on a model that trials have updated, or n on a new one."""
    free, now = jnp.sum(is_free(task), dtype=jnp.int32), state.merit.at(task, state.best.outputs)
    gained = state.merit.at(task, state.measured.outputs) - now
    goes_on = fall * (free + 1).astype(task.dtype) > _WORTH * gained
    if task.loss:
        goes_on |= fall > _WORTHY_SHARE * jnp.abs(now)
    goes_on &= ~is_flat & (state.steps <= 2 * free)
    return jnp.where(state.steps == 0, fall > _WORTHY_CORRECTION * state.first_fall, goes_on)
