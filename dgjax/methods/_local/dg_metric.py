"""Discrete gradients in a learned metric, with Algorithm 1's bundle where the metric fails."""

import math
from typing import ClassVar

import jax
import jax.numpy as jnp
from jax import lax
from jax.typing import ArrayLike

from dgjax._problem.reach import extents
from dgjax._problem.task import Task
from dgjax._problem.trees import select, static
from dgjax.methods._local import line_search, noise_table, roughness, stencil
from dgjax.methods._local.bundle import add_gradient, bundle_of
from dgjax.methods._local.dg_metric_state import (
    AFRESH,
    AHEAD,
    BASE,
    BEHIND,
    FORWARD,
    GATHER,
    LEARN,
    PROBE,
    RESTART,
    SLOPE,
    TRIAL,
    WALK,
    DGMetricState,
    finest_spacing,
    first_spacing,
    from_base,
    margin,
    stored_pairs,
)
from dgjax.methods._local.metric import DenseMetric, LimitedMetric, learned
from dgjax.methods._numerics import floats
from dgjax.methods._numerics.fold import fold, unfold
from dgjax.methods._numerics.wolfe import norm
from dgjax.methods.protocol import DONE, LocalSearch, Phase, Phases, Request, like
from dgjax.methods.settings import check_count, check_range

_LONGEST_BUNDLE = 12

# Margins over rounding.
_GAIN_ULPS = 1e3  # A restart that gains less, in the value's last place, has failed.
_SHORTEST_TRIAL = 4  # In spacings. Over less, a difference says nothing of the slope.
_CENTRAL_TRIAL = 0.02  # The same for central differences, which a wide spacing does not bias.

# Powers of eps, as fractions of a width. Tuned on the nonsmooth suite, as are those below.
_LEAST_STEP_POWER = 1.5  # A step that is worth trying.
_LEAST_MOVE_POWER = 1.25  # A last step that counts as progress.
_LEAST_RADIUS_POWER = 0.75  # A restart's radius.

_DECREASE, _FLATTENING = 0.15, 0.4  # Wolfe's c1 and c2. A gradient is dear, so they are strict.
_FIRST_FLATTENING = 0.1  # The first step sets the scale and the basin, so it is nearly exact.
_MOST_STRETCH, _STRETCH_POWER = 4, 1.2  # The frame grows a little more than a step asks.
_COARSENESS = 1e-6, 0.01, 0.5  # For the first, second and later restarts in a row.
_NOISY_COARSENESS = 0.05  # For the first descent, where any value may be an outlier.
_FIRST_SPACING = 0.1  # Of the coarseness.
_NEARBY = 1e3  # The radius of the first restart, in last steps.


class DGMetric(LocalSearch):
    """Discrete gradients with a learned metric: `"dg-metric"`.

    It is BFGS with a weak Wolfe line search, which converges on kinks as well as in valleys. The
    probe that tests the slope is the first point of the next discrete gradient. When no step
    descends, it gathers gradients from beyond the kink, and Wolfe's solver finds the way on. When
    that fails too it measures the noise, and goes on with differences that suit it, in the end
    central ones. Failing that it restarts: first nearby, then with wide stencils, for plateaus.
    On a noisy task it measures at once, and ends with averaged steps, which go below the noise.
    With `parallel`, a step takes one round. With a loss or constraints a `ModelSearch` goes first,
    with the same `radius`. This search, with all its settings, takes over if the models fail.

    Attributes:
        radius: The length of the first step, as a fraction of each variable's width.
        patience: It stops once this many restarts in a row have gained nothing.
        memory: Secant pairs kept by the limited-memory form, or 0 for a dense metric. By default
            dense up to 200 variables, and 30 pairs beyond.
        bundle_size: Gradients gathered at a kink, or 0 for none; by default n + 2, at most 12.

    Examples:
        >>> from dgjax.methods import DGMetric
        >>> DGMetric(radius=0.05).replace(patience=0)
        DGMetric(radius=0.05, patience=0, memory=None, bundle_size=None)
    """

    state_revision: ClassVar[int] = 2

    radius: float = 0.3
    patience: int = 3
    memory: int | None = static(None)
    bundle_size: int | None = static(None)

    def __post_init__(self) -> None:
        check_range(self, "radius", 0)
        check_range(self, "patience", 0, closed=True)
        check_count(self, "memory", 0)
        check_count(self, "bundle_size", 0)

    def _round_metric(self, task: Task, radius: ArrayLike) -> DenseMetric | LimitedMetric:
        memory = stored_pairs(task, self.memory)
        lengths = jnp.asarray(radius * task.width, task.dtype)
        return (LimitedMetric if memory else DenseMetric).round(lengths, memory)

    def _capacity(self, task: Task) -> int:
        size = min(task.dim + 2, _LONGEST_BUNDLE) if self.bundle_size is None else self.bundle_size
        return size and max(size, 2)

    def init(
        self, task: Task, key: jax.Array, points: jax.Array, values: jax.Array
    ) -> DGMetricState:
        best, capacity = jnp.argmin(values), self._capacity(task)
        count, number, vector = jnp.int32(0), jnp.zeros((), task.dtype), jnp.zeros_like(task.width)
        state = DGMetricState(
            turn=count,
            probing=count,
            descents=count,
            x=unfold(task, points[best], margin(task), clearance=1.0),
            start=unfold(task, points[best], margin(task)),
            value=values[best],
            value_unit=number,
            metric=self._round_metric(task, 1.0),
            gradient=vector,
            step=vector,
            move=vector,
            step_length=number,
            slope=number,
            line=line_search.begin(0, task.dtype),
            trial_value=number,
            probe_value=number,
            walk_values=jnp.zeros(math.prod(stencil.batch_shape(task.dim)), task.dtype),
            walked=count,
            finest=number,
            coarseness=number,
            bundle=bundle_of(vector, capacity) if capacity else None,
            last_move=number,
            restart_value=number,
            failures=count,
            noise=roughness.unmeasured(task.dtype),
            side=count,
            half=vector,
            widening=number + 1,
        )
        begun = self._afresh(task, state, self.radius, _first_coarseness(task))
        return like(state, begun._replace(turn=self._measure(task)) if task.noisy else begun)

    def _afresh(
        self, task: Task, state: DGMetricState, radius: ArrayLike, coarseness: ArrayLike
    ) -> DGMetricState:
        """Forgets the metric, and with it the scale on which a spacing could be fitted."""
        state = state._replace(
            value_unit=0,
            side=FORWARD,
            metric=self._round_metric(task, radius),
            finest=jnp.maximum(first_spacing(task, state, radius), _FIRST_SPACING * coarseness),
            coarseness=jnp.asarray(coarseness, task.dtype),
            restart_value=state.value,
        )
        return from_base(task, state)

    def phases(self, task: Task) -> Phases:
        return (
            Phase(self._ask_probe, self._tell_probe, common=True),
            Phase(self._ask_walk, self._tell_walk, common=True),
            Phase(None, self._learn),
            Phase(None, self._restart, rare=True),
            *([Phase(None, self._gather)] if self._capacity(task) else []),
            Phase(noise_table.ask, noise_table.tell, common=True, rare=True),
        )

    def _measure(self, task: Task) -> int:
        """The turn of the last phase."""
        return GATHER + bool(self._capacity(task))

    def turn(self, task: Task, state: DGMetricState) -> jax.Array:
        return state.turn

    def iterations(self, state: DGMetricState) -> jax.Array:
        return state.descents

    def belief(self, task: Task, state: DGMetricState) -> jax.Array:
        return fold(task, state.x, margin(task))

    def is_stuck(self, state: DGMetricState) -> jax.Array:
        """Whether it is about to forget its metric, and restart or stop."""
        return (state.turn == RESTART) & (state.failures != AFRESH) & jnp.isfinite(state.value)

    def _spacing(self, state: DGMetricState) -> jax.Array:
        spacing = state.coarseness * state.line.length * state.step_length
        return jnp.where(state.side == BEHIND, -1, 1) * jnp.maximum(state.finest, spacing)

    def _shortest(self, state: DGMetricState) -> jax.Array:
        """Algorithm 1's lambda: the shortest trial, as a multiple of the step."""
        return _shortest_trial(state) * state.finest / state.step_length

    def _probe_point(self, state: DGMetricState) -> jax.Array:
        beyond = jnp.where(state.probing == SLOPE, self._spacing(state) / state.step_length, 0)
        return state.x + (state.line.length + beyond) * state.move

    def _ask_probe(self, task: Task, state: DGMetricState) -> Request:
        return Request(fold(task, self._probe_point(state), margin(task))[None])

    def _tell_probe(
        self, task: Task, state: DGMetricState, request: Request, values: jax.Array
    ) -> DGMetricState:
        value, line, slope = values[0], state.line, state.slope
        unit = jnp.where(state.value_unit > 0, state.value_unit, 1)
        walking = state._replace(turn=WALK, probe_value=value, walked=0)

        rise = (value - state.value) / unit
        shortened = line_search.shorten(line, rise, slope, self._shortest(state))
        no_descent = line_search.is_exhausted(line, self._shortest(state))
        stuck_turn = jnp.where(self._can_gather(state, value), WALK, self._measure(task))
        at_trial = select(
            line_search.decreases_enough(line, rise, slope, _DECREASE),
            state._replace(trial_value=value, probing=SLOPE),
            select(no_descent, walking._replace(turn=stuck_turn), state._replace(line=shortened)),
        )

        slope_here = self._slope_at_probe(state, value)
        flattening = jnp.where(state.descents == 0, _FIRST_FLATTENING, _FLATTENING)
        at_slope = select(
            (line.length == 0)
            | (state.side == BEHIND)
            | line_search.is_long_enough(line, slope_here, slope, flattening),
            walking,
            state._replace(line=line_search.lengthen(line, slope_here, slope), probing=TRIAL),
        )
        on_line = select(state.probing == TRIAL, at_trial, at_slope)
        return select(state.probing == BASE, self._at_base(state, value), on_line)

    def _at_base(self, state: DGMetricState, value: jax.Array) -> DGMetricState:
        """The function may fail where the start was moved to. Then it is taken as it was given."""
        was_moved = (state.descents == 0) & jnp.any(state.x != state.start)
        failed = select(was_moved, state._replace(x=state.start), state._replace(turn=RESTART))
        known = state._replace(value=value, trial_value=value, probing=SLOPE)
        return select(jnp.isfinite(value), known, failed)

    def _slope_at_probe(self, state: DGMetricState, value: jax.Array) -> jax.Array:
        unit = jnp.where(state.value_unit > 0, state.value_unit, 1)
        return (value - state.trial_value) / unit * state.step_length / self._spacing(state)

    def _can_gather(self, state: DGMetricState, value: jax.Array) -> jax.Array | bool:
        return state.bundle is not None and jnp.isfinite(value) & (state.noise.size == 0)

    def _ask_walk(self, task: Task, state: DGMetricState) -> Request:
        _, width = stencil.batch_shape(task.dim)
        moved = stencil.walked(task.dim, stencil.pivot_of(state.step), state.walked, width)
        offsets = state.metric.to_space(jnp.where(moved, self._spacing(state), 0))
        points = fold(task, self._probe_point(state)[None] + offsets, margin(task))
        return Request(points, jnp.minimum(width, task.dim - 1 - state.walked))

    def _tell_walk(
        self, task: Task, state: DGMetricState, request: Request, values: jax.Array
    ) -> DGMetricState:
        walked = state.walked + len(values)
        after = jnp.where(state.probing == SLOPE, LEARN, GATHER)
        return state._replace(
            turn=jnp.where(walked >= task.dim - 1, after, WALK),
            walk_values=lax.dynamic_update_slice(state.walk_values, values, (state.walked,)),
            walked=walked,
        )

    def _learn(self, task: Task, state: DGMetricState) -> DGMetricState:
        """Takes the step, and updates the metric with the gradient at its end."""
        spacing, is_first = self._spacing(state), state.value_unit == 0
        offset = spacing / state.step_length * state.step
        raw = stencil.assemble(
            state.trial_value, state.probe_value, state.walk_values, spacing, offset
        )
        halfway = state._replace(turn=PROBE, side=BEHIND, half=raw)
        is_halfway, is_whole = state.side == AHEAD, state.side == BEHIND
        raw = jnp.where(is_whole, (raw + state.half) / 2, raw)
        # In this unit the first step has length 1, and the objective's scale drops out.
        unit = jnp.where(is_first, norm(raw), state.value_unit)
        gradient = raw / jnp.where(unit > 0, unit, 1)

        step, change = state.line.length * state.step, gradient - state.gradient
        # BFGS is quick to shorten an axis but slow to lengthen one. So after the first step the
        # frame is scaled to the curvature met, and later it may only grow (as in Al-Baali, 1998).
        fit = jnp.sqrt(jnp.sum(step * step) / jnp.sum(step * change))
        growth = jnp.clip(fit, 1, _MOST_STRETCH) ** _STRETCH_POWER
        stretch = jnp.where(state.value == state.restart_value, fit, growth)
        metric, gradient = learned(state.metric, step, change, gradient, stretch)

        move, has_moved = state.line.length * state.move, state.line.length > 0
        state = state._replace(
            descents=state.descents + has_moved.astype(jnp.int32),
            x=state.x + move,
            value=state.trial_value,
            value_unit=unit,
            side=jnp.where(is_whole, AHEAD, state.side),
            restart_value=jnp.where(is_first, state.trial_value, state.restart_value),
            metric=metric,
            bundle=state.bundle and bundle_of(gradient, len(state.bundle.weights)),
            last_move=jnp.where(has_moved, jnp.max(jnp.abs(move) / task.width), state.last_move),
        )
        granule = stencil.granule(jnp.append(state.walk_values, state.probe_value))
        state = state._replace(finest=finest_spacing(task, state, granule))
        aimed = self._aim(task, state, gradient, metric.newton_step(gradient))
        return select(is_halfway, halfway, aimed)

    def _aim(
        self, task: Task, state: DGMetricState, gradient: jax.Array, step: jax.Array
    ) -> DGMetricState:
        """Begins a line search, unless the step is lost in rounding."""
        move, length = state.metric.to_space(step), jnp.sqrt(jnp.sum(step * step))
        reach = jnp.max(jnp.abs(move) / task.width)
        farthest = jnp.max(extents(task, state.x) / task.width)
        is_worthwhile = length > jnp.minimum(_shortest_trial(state), 1) * state.finest
        is_worthwhile &= reach > task.eps**_LEAST_STEP_POWER
        is_worthwhile &= reach + farthest < floats.farthest(task)
        worthwhile = state._replace(
            turn=PROBE,
            probing=TRIAL,
            gradient=gradient,
            step=step,
            move=move,
            step_length=length,
            slope=jnp.sum(gradient * step),
            line=line_search.begin(jnp.minimum(1, farthest / reach), task.dtype),
        )
        return select(is_worthwhile, worthwhile, state._replace(turn=self._measure(task)))

    def _gather(self, task: Task, state: DGMetricState) -> DGMetricState:
        """Steps 5, 2 and 3 of Algorithm 1, in the frame. The failed trial was its step 4."""
        assert state.bundle is not None
        offset = state.line.length * state.step
        raw = stencil.assemble(
            state.value, state.probe_value, state.walk_values, self._spacing(state), offset
        )
        bundle, shortest = add_gradient(state.bundle, raw / state.value_unit)
        state = self._aim(task, state._replace(bundle=bundle), shortest, -shortest)
        exhausted = bundle.added > len(bundle.weights)
        return state._replace(
            turn=jnp.where(exhausted, self._measure(task), state.turn),
            line=line_search.begin(self._shortest(state), task.dtype),
        )

    def _restart(self, task: Task, state: DGMetricState) -> DGMetricState:
        gained = state.restart_value - state.value > _GAIN_ULPS * task.eps * jnp.abs(state.value)
        moved = state.last_move > task.eps**_LEAST_MOVE_POWER
        failures = jnp.where(gained & moved & (state.failures != AFRESH), 1, state.failures + 1)
        nearby = jnp.clip(_NEARBY * state.last_move, task.eps**_LEAST_RADIUS_POWER, self.radius)
        # Odd restarts take their differences backward, in case the function fails just ahead.
        radius = jnp.where(failures == 1, nearby, self.radius) * jnp.where(failures % 2, -1, 1)
        coarseness = jnp.asarray([_first_coarseness(task), *_COARSENESS], task.dtype)
        coarseness = coarseness[jnp.minimum(failures, len(_COARSENESS))]
        state = self._afresh(task, state._replace(failures=failures), radius, coarseness)
        return state._replace(turn=jnp.where(failures > self.patience, DONE, PROBE))


def _shortest_trial(state: DGMetricState) -> jax.Array:
    return jnp.where(state.side == FORWARD, _SHORTEST_TRIAL, _CENTRAL_TRIAL).astype(state.x.dtype)


def _first_coarseness(task: Task) -> float:
    """Noise that strikes seldom escapes the table, and would swamp the finest differences."""
    return _NOISY_COARSENESS if task.noisy and not task.stochastic else _COARSENESS[0]
