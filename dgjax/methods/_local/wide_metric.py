"""The form of `"dg-metric"` for a caller who waits for rounds: one batch for each step."""

from typing import ClassVar

import jax
import jax.numpy as jnp

from dgjax._problem.least import index_of_least
from dgjax._problem.task import Task
from dgjax._problem.trees import select
from dgjax.methods._local import line_search, stencil
from dgjax.methods._local.dg_metric import DGMetric
from dgjax.methods._local.dg_metric_state import (
    BASE,
    FORWARD,
    GATHER,
    LEARN,
    SLOPE,
    TRIAL,
    WALK,
    DGMetricState,
    from_base,
    margin,
)
from dgjax.methods._local.line_search import Line
from dgjax.methods._numerics.fold import fold
from dgjax.methods.protocol import Phases, Request

LENGTHS = 1.0, 0.4, 2.0, 0.15, 4.5, 0.04, 0.0  # Of the trial. The last is the line's start.
_FLATTENING = 0.7  # Wolfe's c2. It is lax, since another trial costs a whole round.
_MOST_TRIALS = 6  # Batches on one line. Each can shorten the step a hundredfold.
_MISFIT = 0.025  # Of a parabola's rise above its tangent. Half or twice as much does as well.


class WideMetric(DGMetric):
    """Sends a trial, the discrete gradient at its end and some other lengths in one batch.

    If the trial was good, the next follows at once. If the line is close to a parabola, the search
    moves to its vertex, and interpolates the gradient there. Only otherwise is the batch repeated,
    at the best of the lengths. All else is as in `DGMetric`.
    """

    state_revision: ClassVar[int] = 3

    def phases(self, task: Task) -> Phases:
        """The walk needs no phase of its own."""
        return tuple(phase for turn, phase in enumerate(super().phases(task)) if turn != WALK)

    def turn(self, task: Task, state: DGMetricState) -> jax.Array:
        return jnp.where(state.turn > WALK, state.turn - 1, state.turn)

    def _ask_probe(self, task: Task, state: DGMetricState) -> Request:
        """The trial, the probe just beyond it, the walk from there, and the other lengths."""
        line = state.x[None] + jnp.outer(_lengths(state), state.move)
        probe = self._probe_point(state._replace(probing=SLOPE))[None]
        moved = stencil.walked(task.dim, stencil.pivot_of(state.step), 0, task.dim - 1)
        walk = probe + state.metric.to_space(jnp.where(moved, self._spacing(state), 0))
        points = fold(task, jnp.concatenate([line[:1], probe, walk, line[1:]]), margin(task))
        return Request(points, jnp.where(state.probing == TRIAL, len(points), task.dim + 1))

    def _tell_probe(
        self, task: Task, state: DGMetricState, request: Request, values: jax.Array
    ) -> DGMetricState:
        # At a vertex no stencil was walked. Its value comes only now, and its gradient may mislead.
        was_vertex = (state.walked == 0) & (state.probing == TRIAL)
        known = jnp.where(was_vertex & (values[-1] < jnp.inf), values[-1], state.value)
        state = state._replace(value=known, walked=task.dim)
        line, value, walk = state.line, values[0], values[2 : task.dim + 1]
        walk = jnp.pad(walk, (0, len(state.walk_values) - len(walk)))
        measured = state._replace(trial_value=value, probe_value=values[1], walk_values=walk)
        at_base = self._at_base(measured, value)
        at_base = at_base._replace(turn=jnp.where(at_base.probing == SLOPE, LEARN, at_base.turn))

        along = jnp.append(value, values[task.dim + 1 :])
        rises = (along - known) / jnp.where(state.value_unit > 0, state.value_unit, 1)
        tried = line._replace(length=_lengths(state))
        decreases = line_search.decreases_enough(tried, rises, state.slope)
        slope_here = self._slope_at_probe(measured, values[1])
        is_flatter = line_search.is_long_enough(line, slope_here, state.slope, _FLATTENING)
        is_good = decreases[0] & (is_flatter | (line.trials >= _MOST_TRIALS))

        best = index_of_least(rises)
        curved = (slope_here - state.slope) * tried.length**2 / (2 * line.length)
        fits = jnp.abs(state.slope * tried.length + curved - rises) < _MISFIT * curved
        is_parabola = fits[0] & fits[best] & decreases[best] & (state.side == FORWARD)
        is_parabola &= state.probing == TRIAL
        share = jnp.minimum(state.slope / (state.slope - slope_here), max(LENGTHS) ** 2)
        measured_or_guessed = select(
            is_parabola, self._interpolated(task, measured, share, along[best]), measured
        )

        shortest = self._shortest(state)
        retried = _retried(tried, rises, decreases, decreases[0] & ~is_flatter, shortest)
        is_lost = line_search.is_exhausted(line, shortest) & ~jnp.any(decreases)
        is_lost |= line.trials >= 2 * _MOST_TRIALS
        # The probe and its walk are then the discrete gradient that Algorithm 1 gathers.
        lost = measured._replace(
            turn=jnp.where(self._can_gather(state, value), GATHER, self._measure(task)),
            line=line._replace(length=line.length + self._spacing(state) / state.step_length),
        )
        failed = select(is_lost, lost, state._replace(line=retried))
        after = select(
            is_parabola | is_good | (state.probing == SLOPE),
            measured_or_guessed._replace(turn=LEARN, probing=SLOPE),
            select(was_vertex & ~jnp.any(decreases), from_base(task, state), failed),
        )
        return select(state.probing == BASE, at_base, after)

    def _interpolated(
        self, task: Task, state: DGMetricState, share: jax.Array, value: jax.Array
    ) -> DGMetricState:
        """As if the stencil had stood at that share of the trial, with `value` at its centre."""
        line = state.line._replace(length=share * state.line.length)
        moved = stencil.walked(task.dim, stencil.pivot_of(state.step), 0, len(state.walk_values))
        slopes = jnp.append(0, jnp.sum(jnp.where(moved, state.gradient[None], 0), axis=1))
        at_start = (slopes + state.slope / state.step_length) * state.value_unit
        at_trial = jnp.append(state.probe_value, state.walk_values) - state.trial_value
        slopes = (1 - share) * at_start + share * at_trial / self._spacing(state)
        values = value + slopes * self._spacing(state._replace(line=line))
        return state._replace(
            line=line, trial_value=value, probe_value=values[0], walk_values=values[1:], walked=0
        )


def _lengths(state: DGMetricState) -> jax.Array:
    return state.line.length * jnp.asarray(LENGTHS, state.x.dtype)


def _retried(
    tried: Line, rises: jax.Array, decreases: jax.Array, is_short: jax.Array, shortest: jax.Array
) -> Line:
    """The best of the lengths within Wolfe's bracket, or else the bracket's middle."""
    lengths, limit = tried.length, jnp.where(tried.too_long > 0, tried.too_long, jnp.inf)
    too_short = jnp.where(is_short, lengths[0], tried.too_short)
    is_inside = (too_short < lengths) & (lengths < limit)
    too_long = jnp.min(jnp.where(is_inside & ~decreases, lengths, limit))
    best = lengths[index_of_least(jnp.where(is_inside & decreases, rises, jnp.inf))]
    guess = jnp.where(too_short > 0, (too_short + too_long) / 2, too_long * LENGTHS[1])
    length = jnp.where(jnp.any(is_inside & decreases), best, jnp.maximum(guess, shortest))
    return Line(
        length=jnp.where(length < jnp.inf, length, lengths[0]),
        too_short=too_short,
        too_long=jnp.where(too_long < jnp.inf, too_long, 0),
        trials=tried.trials + 1,
    )
