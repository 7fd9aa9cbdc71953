"""A run's constraints: what counts as feasible, what methods are told, and the penalty's review."""

import jax
import jax.numpy as jnp

from dgjax._problem import penalty, tolerance
from dgjax._problem.constraints import excess_of, spread_ranges
from dgjax._problem.penalty import Penalty
from dgjax._problem.task import Task, encode
from dgjax._problem.trees import select
from dgjax._run import noise
from dgjax._run.job import Job
from dgjax._run.state import Answers, RunState
from dgjax.methods._numerics.random import key_at
from dgjax.methods.protocol import Outputs, Request

_SURVEY_STREAM = 2**31 + 1
_CLEAR_RANGE = 10  # In deviations. Noise alone gives a survey a range of about 3.


class Constraints:
    """Lives inside one trace, like the run that it serves."""

    def __init__(self, job: Job, task: Task, key: jax.Array) -> None:
        self._job, self._task = job, task
        self._key = jax.random.fold_in(key, _SURVEY_STREAM)
        self.range = spread_ranges(job.ranges, job.sizes.constraints, task.dtype)

    def penalty(self, state: RunState) -> Penalty:
        """The state's, with room for noise in the constraints.

        The search aims inside an inequality, and at the middle of an equality's wider tolerance.
        Noise rounds off the penalty's kink. With twice the weight that an exact equality needs,
        the lowest point is still within a deviation of that middle.
        """
        weights = state.search.penalty
        assert weights is not None
        if not self._task.noisy:
            return weights
        margins = noise.margins(self._task, state.noise, state.record.nfev)
        deviations = noise.of_constraints(self._task, state.noise.deviations)
        misses = jnp.where(self.range.low == self.range.high, deviations, 0)
        margins, heavier = margins + misses, jnp.where(misses > 0, 2, 1) * weights.weights
        tolerances = jnp.maximum(weights.tolerances, margins)
        weights = weights._replace(weights=heavier, tolerances=tolerances)
        room = (self.range.high - self.range.low) / 2 + self._allowance(weights)
        return weights._replace(margins=jnp.maximum(weights.margins, jnp.minimum(margins, room)))

    def excess(self, weights: Penalty, rows: jax.Array) -> jax.Array:
        """How far each value is from feasible; negative inside."""
        return excess_of(rows, self.range.low, self.range.high) - self._allowance(weights)[None]

    def violations(self, state: RunState, values: jax.Array, rows: jax.Array) -> jax.Array:
        """A point without a value ranks last, unless `keep_feasible` is why it has none."""
        counts = values < jnp.inf
        if self._job.keeps_feasible:
            counts |= self.range.forbids(rows)
        excess = self.excess(self.penalty(state), rows)
        return jnp.where(counts, jnp.max(excess, axis=1, initial=0), jnp.inf)

    def calibrated(self, weights: Penalty, answers: Answers) -> Penalty:
        """From the sample that ends a start's batch, unless that has been done."""
        values, rows = (a[-penalty.SAMPLE_SIZE :] for a in (answers.values, answers.constraints))
        excess = self.excess(weights, rows)
        return self._calibrated(weights, penalty.spread_of(values), penalty.spread_of(excess))

    def waiting(self, weights: Penalty, nfev: jax.Array) -> Penalty:
        """Unless it is calibrated, the next batch must do that, or a review calls for a sample."""
        tolerances = tolerance.default_tolerance(self._totals)
        waiting = weights._replace(tolerances=tolerances, next_review=nfev + 1)
        return select(is_calibrated(weights), weights, waiting)

    def after_stencil(self, weights: Penalty, points: jax.Array, answers: Answers) -> Penalty:
        """Its slopes calibrate the penalty, or else check the margins."""
        rows = jnp.column_stack([answers.values, answers.constraints])
        steepness = penalty.steepness_of(self._task, points, rows)
        # A constraint that is flat here must still change by this much to matter.
        distances = jnp.abs(self.excess(weights, answers.constraints[:1])[0])
        spread = jnp.maximum(steepness[1:], jnp.where(distances < jnp.inf, distances, 0))
        weights = self._aimed_inside(penalty.narrowed(weights, spread, self._task.eps))
        own = jnp.where(steepness[0] > 0, steepness[0], jnp.abs(answers.values[0]))
        return self._calibrated(weights, own, spread)

    def merits(self, state: RunState, answers: Answers) -> tuple[Penalty, jax.Array]:
        """The values that the method sees, and the penalty with its leader brought up to date."""
        stored, weights = state.search.penalty, self.penalty(state)
        assert stored is not None
        excess = self.excess(weights, answers.constraints)
        weights, merits = penalty.penalise(weights, answers.values, excess)
        if self._job.keeps_feasible:
            # Until the objective may be called somewhere, the method looks for such a place.
            kept = jnp.where(self.range.keep_feasible[None], excess + weights.margins[None], 0)
            distances = jnp.sum(weights.weights[None] * jnp.maximum(kept, 0), axis=1)
            merits = jnp.where(state.record.fun == jnp.inf, distances, merits)
        leader = {"leader_merit": weights.leader_merit, "leader_excess": weights.leader_excess}
        return stored._replace(**leader), merits

    def outputs(self, state: RunState, answers: Answers) -> Outputs:
        weights = self.penalty(state)
        reach = self._allowance(weights) - weights.margins
        return Outputs(
            objective=answers.values,
            residuals=answers.residuals,
            constraints=answers.constraints,
            low=self.range.low - reach,
            high=self.range.high + reach,
            weights=weights.weights,
        )

    def is_due(self, state: RunState) -> jax.Array:
        assert state.search.penalty is not None
        return state.record.nfev >= state.search.penalty.next_review

    def ask_survey(self, state: RunState, converged: jax.Array) -> Request:
        """Points around the best, to check the weights and tolerances. Most reviews need none."""
        assert state.search.penalty is not None
        record, task = state.record, self._task
        best, key = encode(self._job.space, task, record.x[None]), key_at(self._key, record.nfev)
        points = jnp.vstack([penalty.survey(task, key, best), tolerance.probes(task, key, best)])
        count = jnp.where(jnp.any(self._has_default_tolerance), len(points), penalty.SAMPLE_SIZE)
        is_due = converged | (record.nfev >= state.search.penalty.next_survey)
        return Request(points, jnp.where(is_due & is_calibrated(state.search.penalty), count, 0))

    def review(
        self, state: RunState, converged: jax.Array, survey: Answers
    ) -> tuple[Penalty, jax.Array]:
        """The new penalty, and whether the method's stored values are stale under it."""
        before, record, task = state.search.penalty, state.record, self._task
        assert before is not None
        assert record.violation is not None
        around, probed = jnp.split(survey.constraints, [penalty.SAMPLE_SIZE])
        excess, is_noisy = self.excess(before, around), jnp.bool_(False)
        if task.noisy:  # A spread that is mostly noise would make a weight look too heavy.
            deviations = noise.of_constraints(task, state.noise.deviations)
            is_clear = jnp.ptp(excess, axis=0) > _CLEAR_RANGE * deviations
            is_noisy = deviations > 0
            excess = jnp.where((is_clear | ~is_noisy)[None], excess, jnp.nan)
        sample = survey.values[: penalty.SAMPLE_SIZE], excess, is_noisy
        old = self._allowance(before)
        new = tolerance.refitted(task, old, self._totals, probed, before.leader_excess)
        changes = self._has_default_tolerance & (new != old)
        weights, retuned = penalty.retuned(before, jnp.where(changes, new, before.tolerances))
        weights, raised = penalty.review(weights, record.nfev, converged, record.violation > 0)
        weights, moved = penalty.surveyed(weights, record.nfev, converged, task.eps, *sample)
        return self._aimed_inside(weights), retuned | raised | moved | ~is_calibrated(before)

    def under(self, state: RunState, weights: Penalty) -> RunState:
        """The state with a new penalty. A narrower tolerance puts the best point in doubt.

        The restart that follows evaluates it again.
        """
        record, before = state.record, state.search.penalty
        assert before is not None
        assert record.violation is not None
        doubt = jnp.max(self._allowance(before) - self._allowance(weights), initial=0)
        record = record._replace(violation=record.violation + doubt)
        return state._replace(record=record).with_search(penalty=weights)

    def _calibrated(self, weights: Penalty, own: jax.Array, spread: jax.Array) -> Penalty:
        task, slack = self._task, (self.range.high - self.range.low) / 2 + self._allowance(weights)
        first = penalty.calibrate(own, spread, slack, weights.tolerances, task.eps, task.dim)
        return select(is_calibrated(weights), weights, self._aimed_inside(first))

    @property
    def _has_default_tolerance(self) -> jax.Array:
        return (self.range.low == self.range.high) & (self._job.equality_tol is None)

    @property
    def _totals(self) -> jax.Array:
        return jnp.where(self._has_default_tolerance, self.range.low, 0)

    def _aimed_inside(self, weights: Penalty) -> Penalty:
        """The outer half of a default tolerance is the margin: steps land there sooner."""
        margins = jnp.where(self._has_default_tolerance, weights.tolerances / 2, weights.margins)
        return weights._replace(margins=margins)

    def _allowance(self, weights: Penalty) -> jax.Array:
        allowed = self._job.equality_tol
        if allowed is None:
            allowed = jnp.maximum(weights.tolerances, penalty.least_tolerance(self._task.dtype))
        return jnp.where(self.range.low == self.range.high, allowed, 0)


def is_calibrated(weights: Penalty) -> jax.Array:
    return weights.window > 0
