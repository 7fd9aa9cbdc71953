"""Where a run stands: its best point, whether it goes on, and if not, why."""

import jax
import jax.numpy as jnp

from dgjax._problem import gate
from dgjax._problem.history import fill_gaps, note
from dgjax._problem.status import Status
from dgjax._problem.trees import select
from dgjax._run import gaps, progress, zoom
from dgjax._run.job import Job
from dgjax._run.outer_loop import OuterLoop
from dgjax._run.reevaluation import Reevaluation
from dgjax._run.repeats import Repeats
from dgjax._run.state import CONVERGED, Report, RunState
from dgjax.methods.protocol import DONE


class Outcome:
    """A noisy run has audits. A Python function that has yet to show noise has repeats."""

    def __init__(
        self, job: Job, loop: OuterLoop, reevaluation: Reevaluation | None, repeats: Repeats | None
    ) -> None:
        self._job, self._loop, self._reevaluation, self._repeats = job, loop, reevaluation, repeats
        self.is_valid = job.space.is_valid & (job.limits.max_evals >= 1)

    def is_live(self, state: RunState) -> jax.Array:
        """Whether there is a next step. There is none for an exact run that has seen noise."""
        is_live = (self._stop_reason(state) == Status.RUNNING) & self.is_valid
        if self._repeats:
            is_live &= ~state.verdict.is_noisy
        return is_live

    def report(self, state: RunState) -> Report:
        x, fun, error, violation = self._best(state)
        status, begun = self._stop_reason(state), state.record.nfev > 0
        is_live = (status == Status.RUNNING) & self.is_valid
        is_kept_out = self._job.keeps_feasible & (violation > 0) & (violation < jnp.inf)
        has_no_value = begun & (fun == jnp.inf) & ~is_kept_out
        for holds, reason in (
            (begun & (violation > 0), Status.INFEASIBLE),
            (has_no_value, Status.NO_FINITE_VALUE),
            (~self.is_valid, Status.INVALID_INPUT),
        ):
            status = jnp.where(holds, jnp.int32(reason), status)
        sign = -1 if self._job.maximize else 1
        history = state.record.history and fill_gaps(state.record.history)
        return Report(
            x=jnp.where(begun, x, jnp.nan),
            fun=sign * zoom.true(state, fun),
            fun_error=zoom.true(state, error),
            nfev=state.record.nfev,
            nit=self._loop.iterations(state),
            status=status,
            success=(fun < jnp.inf) & (violation == 0),
            violation=violation,
            history=history and history._replace(fun=sign * history.fun),
            gaps=self._gaps(state, has_no_value | (begun & (violation == jnp.inf))),
            live=is_live,
        )

    def noted(self, state: RunState) -> RunState:
        """With the best value so far in its history."""
        record = state.record
        if record.history is None:
            return state
        _, fun, _, violation = self._best(state)
        best = jnp.where(violation == 0, zoom.true(state, fun), jnp.inf)
        history = note(record.history, record.nfev, best)
        return state._replace(record=record._replace(history=history))

    def _gaps(self, state: RunState, has_failed: jax.Array) -> jax.Array | None:
        was_finite, job = state.tally.was_finite, self._job
        if was_finite is None:
            return None
        residuals, constraints = jnp.split(was_finite | ~has_failed, [job.sizes.objective])
        return jnp.stack(
            [gaps.listed(residuals if job.loss else residuals[:0]), gaps.listed(constraints)]
        )

    def _best(self, state: RunState) -> tuple[jax.Array, jax.Array, jax.Array, jax.Array]:
        """The point to report, with its value, the value's error and its violation."""
        record, verdict = state.record, state.verdict
        fun = jnp.where(record.nfev > 0, record.fun, jnp.inf)
        zero = jnp.zeros_like(fun)
        violation = zero if record.violation is None else record.violation
        if verdict is None:
            return record.x, fun, zero, violation
        # A single draw of a noisy value could be off by any amount.
        seen = (
            record.x,
            fun,
            jnp.where((self._reevaluation is not None) | verdict.is_noisy, jnp.inf, zero),
            violation,
        )
        audited = verdict.x, verdict.fun, verdict.error, verdict.violation
        return select((verdict.samples > 0) & (verdict.fun < jnp.inf), audited, seen)

    def _stop_reason(self, state: RunState) -> jax.Array:
        record, verdict, limits = state.record, state.verdict, self._job.limits
        best, is_spent = gate.best_feasible(record), record.nfev >= limits.max_evals
        has_ended = (state.search.turn == DONE) & ~state.search.batch.is_open
        is_checking = state.search.turn >= len(self._loop.phases)
        if self._reevaluation:
            proven = jnp.where(verdict.samples > 0, verdict.bound, jnp.inf)
            best = jnp.where(best == -jnp.inf, best, proven)
            is_checking |= self._reevaluation.is_due(state, state.search.stage == CONVERGED)
        if self._repeats:
            is_trusted = (is_spent | self._repeats.is_confirmed(state)) & ~verdict.is_noisy
            best = jnp.where(is_trusted | (best == -jnp.inf), best, jnp.inf)
            is_checking |= verdict.is_noisy
        target = zoom.seen(state, limits.target)
        has_stalled = progress.has_stalled(self._job, state.tally.progress, record)
        if self._job.settles and has_stalled is not None:
            has_ended, has_stalled = has_ended | has_stalled, None
        status = gate.stop_reason(record, best, limits._replace(target=target), has_stalled)
        status = jnp.where(has_ended & (status == Status.RUNNING), Status.CONVERGED, status)
        goes_on = is_checking & ~is_spent & (best > -jnp.inf)
        if self._reevaluation:  # Only an audit in progress outlasts a target that was met.
            goes_on &= self._reevaluation.is_busy(state) | (status != Status.TARGET)
        if self._repeats:
            goes_on &= status != Status.TARGET
        return jnp.where(goes_on, Status.RUNNING, status).astype(jnp.int32)
