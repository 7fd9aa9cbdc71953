"""The result of a noisy run, from evaluations that are its own.

The lowest value seen is a lucky draw. So now and then, and at the end, the run holds an audit. A
race picks among the last audit's point, the method's belief, and the point of lowest value since.
Fresh evaluations of the winner, which had no part in choosing it, then estimate its value.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from dgjax._problem import gate
from dgjax._problem.gate import Record
from dgjax._problem.task import Task, decode
from dgjax._problem.trees import blank, select
from dgjax._run import noise as noises
from dgjax._run import progress, zoom
from dgjax._run.constraints import Constraints
from dgjax._run.job import Job
from dgjax._run.noise import Replicates
from dgjax._run.state import CONVERGED, Answers, RunState
from dgjax.methods._hybrids import race as races
from dgjax.methods._hybrids.race import Race
from dgjax.methods._numerics.merging import computed_once
from dgjax.methods.protocol import Method, Phase, Request, wanted

_IDLE, _RACE, _ESTIMATE, _CONFIRM = range(4)
_CANDIDATES = 3
_ROWS = 12  # Of a batch, unless more can be evaluated at once.
_FEWEST_SAMPLES = 4, 12  # For an audit on the way, and for one that may end the run.
_INTERIM_SHARE = 250  # One evaluation in so many goes to an estimate on the way.
_FIRST_AUDIT, _SHORTEST_PAUSE = 30, 250  # Pauses triple up to that, then are a quarter of the run.
_PROOF = 3.0  # Standard errors by which an estimate must clear the target.
_DOUBT = 1.65  # The score that a lucky draw needs to beat a belief, and a belief may lack: 1 in 20.
_UNANIMOUS = 0.98  # Of the highest score that the heats allow. It is always enough.
# Standard errors by which a candidate must seem to be inside a noisy constraint. A belief aims well
# inside, whereas the lowest value is usually found where luck hid a violation.
_CAUTIONS = 2.0, 1.0, 4.0  # For the last audit's point, a belief and a lucky draw.
_OVERSHOOT = 1.5  # Of a repair, over what would be enough if the constraints were linear.


class Audit(NamedTuple):
    stage: jax.Array
    heats: jax.Array  # Wanted in the race.
    samples: jax.Array  # Wanted in an estimate,
    drawn: jax.Array  # and so far.
    is_repaired: jax.Array  # Whether a candidate has been moved toward a feasible one.
    is_trusted: jax.Array  # Whether the estimate is of a belief that ran no race.
    false_alarms: jax.Array  # Audits that a lucky draw called for in vain.
    candidates: jax.Array
    race: Race
    outputs: Replicates  # Of each candidate in the race. An estimate uses the first.
    bound: jax.Array  # From the estimate that is being confirmed.
    recent: Record  # The search's evaluations since the last audit.


class Reevaluation:
    """Its phase asks in the user's units."""

    def __init__(
        self, job: Job, task: Task, method: Method, constraints: Constraints | None
    ) -> None:
        self._job, self._task, self._method, self._constraints = job, task, method, constraints
        self._rows = max(task.parallel or 1, _ROWS)
        self._rows -= self._rows % (task.parallel or 1)
        self.phases = (Phase(self._ask, self._tell), Phase(None, self._begin))
        budget = jnp.asarray(job.limits.max_evals)
        heats, samples = noises.audit_sizes(budget // noises.FINAL_SHARE, _FEWEST_SAMPLES[1])
        race = _CANDIDATES * heats * (2 if constraints else 1)  # A repair needs another.
        self.reserve = jnp.minimum(race + samples, budget // 3)
        self.reserve = jnp.where(self.reserve < 2, 0, self.reserve)  # One sample has no error.

    def blank(self) -> Audit:
        dtype, count = self._task.dtype, jnp.int32(0)
        number = jnp.zeros((), dtype)
        sample = noises.no_replicates(noises.num_outputs(self._task), dtype)
        return Audit(
            stage=count,
            heats=count,
            samples=count,
            drawn=count,
            is_repaired=jnp.bool_(False),
            is_trusted=jnp.bool_(False),
            false_alarms=count,
            candidates=jnp.zeros((_CANDIDATES, self._task.dim), dtype),
            race=races.begin(_CANDIDATES, -(-self._rows // _CANDIDATES), dtype),
            outputs=jax.tree.map(lambda a: jnp.stack([a] * _CANDIDATES), sample),
            bound=number,
            recent=gate.no_record(self._task.lower, self._constraints is not None),
        )

    def is_busy(self, state: RunState) -> jax.Array:
        return state.search.audit.stage != _IDLE

    def is_due(self, state: RunState, has_converged: jax.Array) -> jax.Array:
        audit, verdict, nfev = state.search.audit, state.verdict, state.record.nfev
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
        stalls = progress.has_stalled(self._job, state.tally.progress, state.record)
        is_last = has_converged | (self._remaining(state) <= self.reserve)
        return is_last if stalls is None else is_last | stalls

    def _is_alarmed(self, state: RunState) -> jax.Array:
        """Whether a draw has met the target. Each false alarm doubles the wait for the next."""
        audit = state.search.audit
        wait = (_FIRST_AUDIT << jnp.minimum(audit.false_alarms, 24)) - _FIRST_AUDIT
        is_met = gate.best_feasible(audit.recent) <= self._target(state)
        return is_met & (audit.recent.nfev > wait) & (self._remaining(state) > 2 * self.reserve)

    def _belief(self, state: RunState) -> jax.Array | None:
        belief = self._method.belief(self._task, state.search.method)
        if belief is None:
            return None
        column = belief.astype(self._task.dtype)[:, None]
        return computed_once(decode(self._job.space, self._task, column)[:, 0])

    def _begin(self, task: Task, state: RunState) -> RunState:
        audit, verdict, remaining = state.search.audit, state.verdict, self._remaining(state)
        lucky = jnp.where(audit.recent.nfev > 0, audit.recent.x, state.record.x)
        incumbent = jnp.where(verdict.samples > 0, verdict.x, state.record.x)
        belief = self._belief(state)
        candidates = jnp.stack([incumbent, lucky if belief is None else belief, lucky])

        is_last = self._is_last(state, state.search.stage == CONVERGED)
        is_alarmed = self._is_alarmed(state)
        share = jnp.where(is_last, noises.FINAL_SHARE, _INTERIM_SHARE)
        fewest = jnp.where(is_last | is_alarmed, *_FEWEST_SAMPLES[::-1])
        heats, samples = noises.audit_sizes(state.record.nfev // share, fewest)
        heats = jnp.minimum(heats, (remaining - 2) // (2 * _CANDIDATES))
        has_rivals = (heats > 0) & jnp.any(candidates != incumbent[None])
        is_trusted = jnp.bool_(False)
        if belief is not None and not self._constraints:  # On the way, a race would seldom pay.
            is_trusted = ~is_last & ~is_alarmed & (verdict.samples > 0)
            candidates = jnp.where(is_trusted, belief[None], candidates)
        audit = blank(audit)._replace(
            stage=jnp.where(has_rivals & ~is_trusted, _RACE, _ESTIMATE),
            heats=heats,
            is_trusted=is_trusted,
            # The last of the budget all goes into the estimate.
            samples=jnp.where(remaining <= self.reserve, remaining, samples),
            false_alarms=audit.false_alarms + is_alarmed.astype(jnp.int32),
            candidates=candidates,
        )
        return state.with_search(audit=audit)

    def _ask(self, task: Task, state: RunState) -> Request:
        """For an estimate all candidates are the winner, and each row has its own key."""
        audit, batch = state.search.audit, -(-self._rows // _CANDIDATES)
        draws = state.record.nfev + jnp.arange(batch * _CANDIDATES, dtype=jnp.int32)
        racing = races.ask(audit.race, audit.candidates, draws[:batch], audit.heats)
        samples = jnp.minimum(audit.samples - audit.drawn, self._remaining(state))
        estimating = racing._replace(count=jnp.minimum(samples, self._rows), draw=draws)
        return select(audit.stage == _RACE, racing, estimating)

    def _tell(self, task: Task, state: RunState, request: Request, answers: Answers) -> RunState:
        audit, is_race = state.search.audit, state.search.audit.stage == _RACE
        rows, candidates = (
            jnp.arange(n, dtype=jnp.int32) for n in (len(request.points), _CANDIDATES)
        )
        is_own = jnp.where(is_race, rows % _CANDIDATES, 0)[None] == candidates[:, None]
        outputs = jnp.column_stack([answers.values, answers.residuals, answers.constraints])
        audit = audit._replace(
            drawn=audit.drawn + wanted(request),
            race=races.tell(audit.race, request, answers.values),
            outputs=jax.vmap(noises.added, (0, None, 0))(audit.outputs, outputs, is_own),
        )
        is_complete = (audit.drawn >= audit.samples) | (self._remaining(state) <= 0)
        is_complete = jnp.where(is_race, audit.race.heats >= audit.heats, is_complete)
        sample = jax.tree.map(lambda a: a[0], audit.outputs)
        noise = noises.measured(state.noise, noises.deviations(sample), sample.count - 1)
        done = state._replace(noise=noise)
        after_race = done.with_search(audit=self._decided(done, audit))
        done = select(is_race, after_race, self._concluded(done, audit, sample))
        done = done.with_search(
            audit=done.search.audit._replace(drawn=0, outputs=blank(audit.outputs))
        )
        return select(is_complete, done, state.with_search(audit=audit))

    def _violation(self, state: RunState, caution: ArrayLike, sample: Replicates) -> jax.Array:
        """Of the mean constraints, if each were so many standard errors worse."""
        violation = jnp.zeros((), self._task.dtype)
        if self._constraints:
            deviations = noises.of_constraints(self._task, state.noise.deviations)
            errors = deviations / jnp.sqrt(jnp.maximum(sample.count, 1).astype(deviations.dtype))
            violation = jnp.max(self._excess(state, sample) + caution * errors, initial=0)
        return jnp.where(sample.count > 0, violation, jnp.inf)

    def _excess(self, state: RunState, sample: Replicates) -> jax.Array:
        assert self._constraints
        means = noises.of_constraints(self._task, noises.mean(sample))
        return self._constraints.excess(self._constraints.penalty(state), means[None])[0]

    def _repaired(
        self, state: RunState, audit: Audit, doubtful: jax.Array, feasible: jax.Array
    ) -> Audit:
        """For another race, with one candidate moved toward the other until it should be inside.

        A good point often just misses a boundary, and the next best candidate may be far worse.
        """
        assert self._constraints
        excess = jax.vmap(functools.partial(self._excess, state))(audit.outputs)
        missing = _OVERSHOOT * (excess[doubtful] + self._constraints.penalty(state).margins)
        shares = missing / jnp.abs(excess[doubtful] - excess[feasible])
        share = jnp.max(jnp.where(missing > 0, shares, 0))
        point, other = audit.candidates[doubtful], audit.candidates[feasible]
        moved = point + jnp.where(share < 1, share, 1) * (other - point)
        space = self._job.space
        moved = moved if space.integer is None else jnp.where(space.integer, point, moved)
        return audit._replace(
            is_repaired=jnp.bool_(True),
            candidates=audit.candidates.at[doubtful].set(jnp.clip(moved, space.lower, space.upper)),
            race=blank(audit.race),
        )

    def _decided(self, state: RunState, audit: Audit) -> Audit:
        """Feasibility decides first, and then the scores."""
        has_belief = jax.eval_shape(self._belief, state) is not None
        last, belief, lucky = _CAUTIONS
        first = jnp.where(state.verdict.samples > 0, last, lucky)
        cautions = jnp.asarray([first, belief if has_belief else lucky, lucky], self._task.dtype)
        violations = jax.vmap(functools.partial(self._violation, state))(cautions, audit.outputs)
        most = _UNANIMOUS * jnp.sqrt(audit.heats.astype(violations.dtype))
        winner: Any = 0
        for rival, needed in (1, -_DOUBT if has_belief else 0.0), (2, _DOUBT):
            is_lower = races.score(audit.race, rival, winner) > jnp.clip(needed, -most, most)
            theirs, ours = violations[rival], violations[winner]
            winner = jnp.where(jnp.where(theirs == ours, is_lower, theirs < ours), rival, winner)
        candidates = jnp.tile(audit.candidates[winner], (_CANDIDATES, 1))
        decided = audit._replace(stage=jnp.int32(_ESTIMATE), candidates=candidates)
        if not self._constraints:
            return decided
        values = jax.vmap(noises.mean)(audit.outputs)[:, 0]
        doubtful = jnp.argmin(jnp.where(violations > 0, values, jnp.inf)[:2])  # Not the lucky draw.
        repairs = ~audit.is_repaired & (violations[winner] == 0) & (violations[doubtful] > 0)
        repairs &= (doubtful == 1) | (values[doubtful] < values[winner])
        repairs &= self._remaining(state) >= _CANDIDATES * audit.heats + _FEWEST_SAMPLES[0]
        return select(repairs, self._repaired(state, audit, doubtful, winner), decided)

    def _concluded(self, state: RunState, audit: Audit, sample: Replicates) -> RunState:
        """An estimate that meets the target may owe that to luck, so another takes its place."""
        last, count = state.verdict, sample.count.astype(self._task.dtype)
        mean = jnp.where(count > 0, noises.mean(sample)[0], jnp.inf)
        error = noises.deviations(sample)[0] / jnp.sqrt(count)
        # Equal samples of a noisy function are taken to be as uncertain as if one had differed.
        error = jnp.where(error > 0, error, 2 * state.noise.deviations[0] / count)
        error = jnp.where(count > 1, error, jnp.inf)
        violation = jnp.where(count > 0, self._violation(state, 0.0, sample), 0)
        bound = jnp.where(violation == 0, mean + _PROOF * error, jnp.inf)
        bound = jnp.where(jnp.isnan(bound), jnp.inf, bound)
        is_confirming = audit.stage == _CONFIRM
        passes = ~is_confirming & (bound <= self._target(state)) & (bound < jnp.inf)
        has_noise = jnp.any(state.noise.deviations > 0)
        doubts = passes & has_noise & (self._remaining(state) >= audit.samples)
        verdict = last._replace(
            samples=audit.drawn,
            x=audit.candidates[0],
            fun=mean,
            error=error,
            violation=violation,
            bound=jnp.where(
                is_confirming & (violation == 0), jnp.maximum(audit.bound, mean), bound
            ),
        )
        is_worse = (mean == jnp.inf) | (mean - last.fun > _PROOF * (error + last.error))
        stands = ((audit.drawn <= 1) & (last.samples > 0)) | (audit.is_trusted & is_worse)
        verdict = select(stands, last, verdict)._replace(checked_at=state.record.nfev)
        audit = audit._replace(stage=jnp.where(doubts, _CONFIRM, _IDLE), bound=bound)
        return state._replace(verdict=verdict).with_search(audit=audit)
