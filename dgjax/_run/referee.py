"""The result of a noisy run, from evaluations that are its own.

The lowest value seen is a lucky draw. So now and then, and at the end, the run is audited. A duel
picks among the last audit's point, the method's belief, and the point of lowest value since. Fresh
evaluations of the winner, which had no part in choosing it, then estimate its value.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from dgjax._problem import gate
from dgjax._problem.gate import Record
from dgjax._problem.task import Task, decode
from dgjax._problem.trees import blank, select
from dgjax._run import zoom
from dgjax._run.job import Job
from dgjax._run.review import Constraints
from dgjax._run.state import CONVERGED, Answers, RunState, Verdict
from dgjax.methods._numerics.duel import advantage
from dgjax.methods._numerics.wolfe import norm
from dgjax.methods.protocol import Method, Phase, Request, wanted

_IDLE, _DUEL, _ESTIMATE, _CONFIRM = range(4)
_CANDIDATES = 3
_ROWS = 12  # Of a batch, unless more can be evaluated at once.
_FEWEST_PAIRS, _MOST_PAIRS = 3, 40  # With fewer, no duel could be decisive.
_FEWEST_SAMPLES = 4, 12  # For an audit on the way, and for one that may end the run.
_MOST_SAMPLES = 2000
_FINAL_SHARE, _INTERIM_SHARE = 64, 250  # One evaluation in so many goes to such an estimate.
_FIRST_AUDIT, _SHORTEST_PAUSE = 30, 250  # Pauses triple up to that, then are a quarter of the run.
_PROOF = 3.0  # Standard errors by which an estimate must clear the target.
_FAVOUR, _DOUBT = -1.6, 1.7  # The scores needed by a belief, and by a lucky draw that rivals one.
_UNANIMOUS = 0.98  # Of the highest score that the pairs allow. It is always enough.


class Sums(NamedTuple):
    """Of finite values less the first, so that equal values have exactly that mean."""

    count: jax.Array  # type: ignore[assignment]
    origin: jax.Array
    total: jax.Array
    length: jax.Array
    excess: jax.Array


class Audit(NamedTuple):
    stage: jax.Array
    drawn: jax.Array  # Pairs or samples so far in this stage.
    pairs: jax.Array  # Wanted in the duel.
    samples: jax.Array  # Wanted in an estimate.
    is_trusted: jax.Array  # Whether the estimate is of a belief that fought no duel.
    false_alarms: jax.Array  # Audits that a lucky draw called for in vain.
    candidates: jax.Array
    values: jax.Array  # (candidates, pairs)
    violations: jax.Array  # Summed for each candidate.
    sums: Sums
    bound: jax.Array  # From the estimate that is being confirmed.
    recent: Record  # The search's evaluations since the last audit.


class Referee:
    """Its phase asks in the user's units."""

    def __init__(
        self, job: Job, task: Task, method: Method, constraints: Constraints | None
    ) -> None:
        self._job, self._task, self._method, self._constraints = job, task, method, constraints
        self._rows = max(task.parallel or 1, _ROWS)
        self._rows -= self._rows % (task.parallel or 1)
        self.phases = (Phase(self._ask, self._tell), Phase(None, self._begin))
        budget = jnp.asarray(job.limits.max_evals)
        pairs, samples = self._sizes(budget // _FINAL_SHARE, _FEWEST_SAMPLES[1])
        self.reserve = jnp.minimum(_CANDIDATES * pairs + samples, budget // 3)
        self.reserve = jnp.where(self.reserve < 2, 0, self.reserve)  # One sample has no error.

    def blank(self) -> Audit:
        dtype, count = self._task.dtype, jnp.int32(0)
        number = jnp.zeros((), dtype)
        return Audit(
            stage=count,
            drawn=count,
            pairs=count,
            samples=count,
            is_trusted=jnp.bool_(False),
            false_alarms=count,
            candidates=jnp.zeros((_CANDIDATES, self._task.dim), dtype),
            values=jnp.zeros((_CANDIDATES, _MOST_PAIRS), dtype),
            violations=jnp.zeros(_CANDIDATES, dtype),
            sums=Sums(count=count, origin=number, total=number, length=number, excess=number),
            bound=number,
            recent=gate.no_record(self._task.lower, self._constraints is not None),
        )

    def is_busy(self, state: RunState) -> jax.Array:
        return state.search.audit.stage != _IDLE

    def is_due(self, state: RunState, has_converged: jax.Array) -> jax.Array:
        audit, verdict, nfev = state.search.audit, _verdict(state), state.record.nfev
        since = nfev - verdict.checked_at
        pause = jnp.maximum(jnp.minimum(2 * verdict.checked_at, _SHORTEST_PAUSE), nfev // 5)
        is_time = since >= jnp.maximum(pause, _FIRST_AUDIT) * self._thrift
        is_time &= self._remaining(state) > 3 * self.reserve
        is_wanted = self._is_last(state, has_converged) | is_time | self._is_alarmed(state)
        has_news = (audit.recent.nfev > 0) | (verdict.samples == 0)
        has_news |= (self._remaining(state) <= self.reserve) & (self._remaining(state) > 0)
        return is_wanted & has_news & (nfev > 0) & (state.record.fun < jnp.inf)

    def observe(
        self,
        audit: Audit,
        columns: jax.Array,
        values: jax.Array,
        violations: jax.Array | None,
        cost: jax.Array,
    ) -> Audit:
        recent = gate.admit(audit.recent, columns, values, violations, cost)
        return audit._replace(recent=select(audit.stage == _IDLE, recent, audit.recent))

    @property
    def _thrift(self) -> int:
        """An audit takes two rounds however few its points are, so wide rounds get fewer."""
        return max(self._rows // _ROWS, 1)

    def _target(self, state: RunState) -> jax.Array:
        return zoom.seen(state, self._job.limits.target)

    def _remaining(self, state: RunState) -> jax.Array:
        return self._job.limits.max_evals - state.record.nfev

    def _is_last(self, state: RunState, has_converged: jax.Array) -> jax.Array:
        record, stall_evals = state.record, self._job.limits.stall_evals
        stalls = stall_evals is not None and record.nfev - record.improved_at >= stall_evals
        return has_converged | stalls | (self._remaining(state) <= self.reserve)

    def _is_alarmed(self, state: RunState) -> jax.Array:
        """Whether a draw has met the target. Each false alarm doubles the wait for the next."""
        audit = state.search.audit
        wait = (_FIRST_AUDIT << jnp.minimum(audit.false_alarms, 24)) - _FIRST_AUDIT
        is_met = gate.best_feasible(audit.recent) <= self._target(state)
        return is_met & (audit.recent.nfev > wait) & (self._remaining(state) > 2 * self.reserve)

    def _sizes(self, samples: jax.Array, fewest: jax.Array | int) -> tuple[jax.Array, jax.Array]:
        pairs = jnp.clip(samples // (2 * _CANDIDATES), _FEWEST_PAIRS, _MOST_PAIRS)
        return pairs, jnp.clip(samples, fewest, _MOST_SAMPLES)

    def _belief(self, state: RunState) -> jax.Array | None:
        belief = self._method.belief(self._task, state.search.method)
        if belief is None:
            return None
        return decode(self._job.space, self._task, belief.astype(self._task.dtype)[:, None])[:, 0]

    def _begin(self, task: Task, state: RunState) -> RunState:
        audit, verdict, remaining = state.search.audit, _verdict(state), self._remaining(state)
        lucky = jnp.where(audit.recent.nfev > 0, audit.recent.x, state.record.x)
        incumbent = jnp.where(verdict.samples > 0, verdict.x, state.record.x)
        belief = self._belief(state)
        candidates = jnp.stack([incumbent, lucky if belief is None else belief, lucky])

        is_last = self._is_last(state, state.search.stage == CONVERGED)
        is_alarmed = self._is_alarmed(state)
        share = jnp.where(is_last, _FINAL_SHARE, _INTERIM_SHARE)
        fewest = jnp.where(is_last | is_alarmed, *_FEWEST_SAMPLES[::-1])
        pairs, samples = self._sizes(state.record.nfev // share, fewest)
        pairs = jnp.minimum(pairs, (remaining - 2) // (2 * _CANDIDATES))
        duels = (pairs > 0) & jnp.any(candidates != incumbent[None])
        is_trusted = jnp.bool_(False)
        if belief is not None and not self._constraints:  # On the way, a duel would seldom pay.
            is_trusted = ~is_last & ~is_alarmed & (verdict.samples > 0)
            candidates = jnp.where(is_trusted, belief[None], candidates)
        audit = blank(audit)._replace(
            stage=jnp.where(duels & ~is_trusted, _DUEL, _ESTIMATE),
            pairs=pairs,
            is_trusted=is_trusted,
            # The last of the budget all goes into the estimate.
            samples=jnp.where(remaining <= self.reserve, remaining, samples),
            false_alarms=audit.false_alarms + is_alarmed.astype(jnp.int32),
            candidates=candidates,
        )
        return state.with_search(audit=audit)

    def _ask(self, task: Task, state: RunState) -> Request:
        """In a duel the candidates take turns, and each turn of all three shares a key."""
        audit, rows = state.search.audit, jnp.arange(self._rows, dtype=jnp.int32)
        is_duel = audit.stage == _DUEL
        pairs = jnp.minimum(audit.pairs - audit.drawn, self._rows // _CANDIDATES)
        samples = jnp.minimum(audit.samples - audit.drawn, self._remaining(state))
        return Request(
            points=audit.candidates[jnp.where(is_duel, rows % _CANDIDATES, 0)],
            count=jnp.where(is_duel, _CANDIDATES * pairs, jnp.minimum(samples, self._rows)),
            draw=state.record.nfev + jnp.where(is_duel, rows // _CANDIDATES, rows),
        )

    def _tell(self, task: Task, state: RunState, request: Request, answers: Answers) -> RunState:
        audit, excess = state.search.audit, jnp.zeros_like(answers.values)
        if self._constraints:
            assert state.search.penalty is not None
            excess = jnp.max(self._constraints.excess(state.search.penalty, answers.constraints), 1)
        excess = jnp.where(answers.values < jnp.inf, excess, 0)
        dueled = self._duel(state, wanted(request) // _CANDIDATES, answers.values, excess)
        sums = _added(audit.sums, answers.values, excess)
        sampled = audit._replace(drawn=audit.drawn + request.count, sums=sums)
        is_complete = (sampled.drawn >= audit.samples) | (self._remaining(state) <= 0)
        state_after = select(
            is_complete, self._conclude(state, sampled), state.with_search(audit=sampled)
        )
        return select(audit.stage == _DUEL, state.with_search(audit=dueled), state_after)

    def _duel(
        self, state: RunState, pairs: jax.Array, values: jax.Array, excess: jax.Array
    ) -> Audit:
        audit, slots = state.search.audit, jnp.arange(_MOST_PAIRS, dtype=jnp.int32)
        is_new = ((slots >= audit.drawn) & (slots < audit.drawn + pairs))[None]
        turns = jnp.clip(slots - audit.drawn, 0, len(values) // _CANDIDATES - 1)
        rows = _CANDIDATES * turns[None] + jnp.arange(_CANDIDATES, dtype=jnp.int32)[:, None]
        audit = audit._replace(
            drawn=audit.drawn + pairs,
            values=jnp.where(is_new, values[rows], audit.values),
            violations=audit.violations + jnp.sum(jnp.where(is_new, excess[rows], 0), axis=1),
        )
        has_belief = self._belief(state) is not None
        winner = _challenged(audit, 0, 1, _FAVOUR if has_belief else 0.0)
        winner = _challenged(audit, winner, 2, _DOUBT)
        decided = audit._replace(
            stage=jnp.int32(_ESTIMATE),
            drawn=jnp.int32(0),
            candidates=jnp.tile(audit.candidates[winner], (_CANDIDATES, 1)),
        )
        return select(audit.drawn >= audit.pairs, decided, audit)

    def _conclude(self, state: RunState, audit: Audit) -> RunState:
        """An estimate that meets the target may owe that to luck, so another takes its place."""
        mean, error, violation = _estimate(audit.sums)
        bound = jnp.where(violation == 0, mean + _PROOF * error, jnp.inf)
        bound = jnp.where(jnp.isnan(bound), jnp.inf, bound)
        is_confirming = audit.stage == _CONFIRM
        passes = ~is_confirming & (bound <= self._target(state)) & (bound < jnp.inf)
        doubts = passes & (error > 0) & (self._remaining(state) >= audit.samples)
        verdict = _verdict(state)._replace(
            checked_at=state.record.nfev,
            samples=audit.drawn,
            x=audit.candidates[0],
            fun=mean,
            error=error,
            violation=violation,
            bound=jnp.where(is_confirming, jnp.maximum(audit.bound, mean), bound),
        )
        last = _verdict(state)
        is_worse = (mean == jnp.inf) | (mean - last.fun > _PROOF * (error + last.error))
        stands = ((audit.drawn <= 1) & (last.samples > 0)) | (audit.is_trusted & is_worse)
        verdict = select(stands, last._replace(checked_at=state.record.nfev), verdict)
        audit = audit._replace(
            stage=jnp.where(doubts, _CONFIRM, _IDLE),
            drawn=jnp.int32(0),
            sums=blank(audit.sums),
            bound=bound,
        )
        return state._replace(verdict=verdict).with_search(audit=audit)


def _challenged(audit: Audit, holder: jax.Array | int, rival: int, needed: float) -> jax.Array:
    """Feasibility decides first, and then a score of more than `needed`."""
    used = jnp.arange(_MOST_PAIRS, dtype=jnp.int32) < audit.pairs
    most = _UNANIMOUS * jnp.sqrt(audit.pairs.astype(audit.values.dtype))
    score = advantage(audit.values[rival], audit.values[holder], used)
    has_value = jnp.any(used[None] & (audit.values < jnp.inf), axis=1)
    violations = jnp.where(has_value, jnp.maximum(audit.violations, 0), jnp.inf)
    theirs, ours = violations[rival], violations[holder]
    return jnp.where(
        jnp.where(theirs == ours, score > jnp.clip(needed, -most, most), theirs < ours),
        rival,
        holder,
    )


def _added(sums: Sums, values: jax.Array, excess: jax.Array) -> Sums:
    is_finite = jnp.isfinite(values)
    origin = jnp.where(sums.count > 0, sums.origin, values[jnp.argmax(is_finite)])
    gaps = jnp.where(is_finite, values - origin, 0)
    return Sums(
        count=sums.count + jnp.sum(is_finite, dtype=jnp.int32),
        origin=origin,
        total=sums.total + jnp.sum(gaps),
        # As a length, since the squares themselves could leave the range of float32.
        length=jnp.hypot(sums.length, norm(gaps)),
        excess=sums.excess + jnp.sum(excess),
    )


def _estimate(sums: Sums) -> tuple[jax.Array, jax.Array, jax.Array]:
    """The mean, its standard error, and the violation of the mean constraints."""
    count = jnp.maximum(sums.count, 1).astype(sums.total.dtype)
    shift = sums.total / count
    share = count * (shift / jnp.where(sums.length > 0, sums.length, 1)) ** 2
    error = sums.length * jnp.sqrt(jnp.maximum(1 - share, 0) / (count * (count - 1)))
    mean = jnp.where(sums.count > 0, sums.origin + shift, jnp.inf)
    return mean, jnp.where(sums.count > 1, error, jnp.inf), jnp.maximum(sums.excess / count, 0)


def _verdict(state: RunState) -> Verdict:
    assert state.verdict is not None
    return state.verdict
