"""One run as a state machine. Every driver takes its `question` and gives the answer to `step`."""

import dataclasses
import functools
from collections.abc import Container
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import ArrayLike

from dgjax._problem import gate, penalty
from dgjax._problem.history import MOST_EVALS
from dgjax._problem.loss import value_of
from dgjax._problem.task import decode, make_task
from dgjax._problem.trees import blank, freeze, select, thaw
from dgjax._run import gaps, noise, progress, zoom
from dgjax._run.job import Job
from dgjax._run.keys import Keys
from dgjax._run.outcome import Outcome
from dgjax._run.outer_loop import OuterLoop
from dgjax._run.parts import parts_of
from dgjax._run.reevaluation import Reevaluation
from dgjax._run.repeats import Repeats
from dgjax._run.state import (
    CONVERGED,
    Answers,
    Batch,
    Question,
    RunState,
    SearchState,
    Tally,
    Verdict,
)
from dgjax.methods._forms import for_run
from dgjax.methods._numerics.carry import Carry
from dgjax.methods._numerics.merging import computed_once
from dgjax.methods.protocol import DONE, Phase, Request, like, wanted

C = TypeVar("C", bound=Carry[RunState])


class Run:
    """Lives inside one trace. `identity` is the run's key as two words, then its sweep cell.

    `noisy` is for a Python function that has shown noise; a stochastic one always counts as noisy.
    """

    def __init__(
        self, job: Job, identity: jax.Array, eps: jax.Array | None = None, noisy: bool = False
    ) -> None:
        self.job = job = jax.tree.map(jnp.asarray, job).at(identity[2].astype(jnp.int32))
        key = jax.random.wrap_key_data(identity[:2], impl="threefry2x32")
        eps = jnp.asarray(job.eps(), job.space.lower.dtype) if eps is None else eps
        self.task = task = dataclasses.replace(
            make_task(job.space, eps, job.stochastic, functools.cache(job.is_differentiable)),
            noisy=noisy or job.stochastic,
            loss=job.loss,
            num_residuals=job.sizes.objective if job.loss else 0,
            num_constraints=sum(job.sizes.constraints),
            parallel=job.parallel,
            has_start=job.space.starts is not None,
        )
        method = for_run(thaw(job.method), task)
        self.loop = loop = OuterLoop(job, task, method, key)
        self._reevaluation = (
            Reevaluation(job, task, method, loop.constraints) if task.noisy else None
        )
        is_unknown = job.functions is None and not task.noisy
        self._repeats = Repeats(task, job.limits) if is_unknown else None
        checker = self._reevaluation or self._repeats
        self.phases: tuple[Phase, ...] = *loop.phases, *(checker.phases if checker else ())
        self.parts = parts_of(loop.method_phases, len(self.phases))
        self._keys = Keys(key) if job.stochastic else None
        self._outcome = Outcome(job, loop, self._reevaluation, self._repeats)
        self.is_live, self.report = self._outcome.is_live, self._outcome.report
        self.has_gradients = any(phase.gradient_cost for phase in self.phases)
        self.num_outputs = job.sizes.total + (task.dim if self.has_gradients else 0)

    def blank(self) -> RunState:
        """The state before the first evaluation."""
        task, count = self.task, jnp.int32(0)
        number = jnp.zeros((), task.dtype)
        verdict = Verdict(
            is_noisy=jnp.bool_(False),
            checked_at=count,
            first_value=number,
            samples=count,
            x=jnp.zeros_like(task.lower),
            fun=number,
            error=number,
            violation=number,
            bound=number,
        )
        constraints, was_finite = task.num_constraints, jnp.zeros(self.job.sizes.total, bool)
        may_be_noisy, method = self._reevaluation or self._repeats, blank(self.loop.first_state())
        state = RunState(
            record=gate.no_record(task.lower, constraints > 0, self.job.history_size),
            tally=Tally(
                batches=count,
                restarts=count,
                earlier_iterations=count,
                value_precision=count,
                was_finite=was_finite if task.loss or constraints else None,
                zoom=count if task.loss == "squares" else None,
                progress=progress.no_progress(self.job, task, method),
            ),
            verdict=verdict if may_be_noisy else None,  # type: ignore[arg-type]
            noise=noise.no_noise(task) if may_be_noisy else None,  # type: ignore[arg-type]
            search=SearchState(
                stage=count,
                turn=count,
                common_draw=count,
                batch=None,  # type: ignore[arg-type]
                penalty=penalty.no_penalty(constraints, task.dtype) if constraints else None,
                audit=self._reevaluation and self._reevaluation.blank(),
                method=method,
            ),
        )
        return state.with_search(batch=self._blank_batch(state))

    def question(self, state: RunState, goes_on: ArrayLike) -> Question:
        """The points to evaluate before the next step. Even a run that `goes_on` may want none."""
        batch, cost = state.search.batch, self._cost_per_point(state)
        allowance = self._allowance(state)
        affordable = -(-allowance // cost) if self.has_gradients else allowance
        count = jnp.clip(
            jnp.minimum(batch.count - batch.answered, affordable), 0, self.job.parallel
        )
        last = batch.answered + jnp.where(batch.is_open & goes_on, count, 0)
        return Question(batch.columns, batch.keys, batch.answered, last, cost > 1)

    def opened(self, state: RunState) -> RunState:
        """For a driver that takes it up: a chunk may hold columns that no phase has filled yet."""
        space, columns = self.job.space, state.search.batch.columns
        return state.with_batch(
            columns=jnp.clip(columns, space.lower[:, None], space.upper[:, None])
        )

    @staticmethod
    def pause_after(state: RunState, evals: ArrayLike) -> jax.Array:
        return state.record.nfev + jnp.minimum(evals, MOST_EVALS - state.record.nfev)

    def is_due(self, state: RunState, pause: jax.Array) -> jax.Array:
        """Whether to step again, short of `pause` evaluations.

        A run comes to rest only at a batch or at its end, so all drivers leave the same state.
        """
        search = state.search
        is_between = ~search.batch.is_open & (search.turn != DONE) & self._outcome.is_valid
        return is_between | (self.is_live(state) & (state.record.nfev < pause))

    def step(
        self,
        carry: C,
        first: jax.Array,
        last: jax.Array,
        rows: jax.Array,
        among: Container[int] | None = None,
    ) -> C:
        """Takes what the functions gave for those points of the batch, and moves on.

        `rows` has one for every column of the batch.
        """

        def admit(state: RunState) -> RunState:
            return like(state, self._admit(state, first, last, rows))

        waits = _is_waiting(carry.state.search.batch)
        return self.move_on(carry.choose(jnp.where(waits, 0, DONE), [admit]), among)

    def move_on(self, carry: C, among: Container[int] | None = None) -> C:
        """Tells a complete batch's phase, steps any that evaluate nothing, and asks the next.

        Given `among`, it does so only for the phases at those positions.
        """
        own = [p if among is None or i in among else None for i, p in enumerate(self.phases)]
        asking = [phase and phase.ask for phase in own]
        tells = [ask and functools.partial(self._tell, i) for i, ask in enumerate(asking)]
        asks = [ask and functools.partial(self._ask, i) for i, ask in enumerate(asking)]
        thinks = [functools.partial(self._think, p) if p and not p.ask else None for p in own]

        def turn_to_tell(state: RunState) -> jax.Array:
            return jnp.where(_is_complete(state.search.batch), state.search.turn, DONE)

        def turn_to_go(state: RunState) -> jax.Array:
            is_held = state.search.batch.is_open | ~self._outcome.is_valid
            return jnp.where(is_held, DONE, state.search.turn)

        with jax.default_matmul_precision("highest"):
            carry = carry.choose(turn_to_tell(carry.state), tells)
            carry = carry.follow(turn_to_go, thinks, self._with_turn)
            return carry.choose(turn_to_go(carry.state), asks)

    def waits_for_rare_phase(self, state: RunState) -> jax.Array:
        batch, turn = state.search.batch, state.search.turn
        matches = (turn == position for position, phase in enumerate(self.phases) if phase.rare)
        return functools.reduce(jnp.logical_or, matches) & ~_is_waiting(batch)

    def _with_turn(self, state: RunState) -> RunState:
        turn, own = self.loop.turn(state), len(self.loop.phases)
        has_converged = state.search.stage == CONVERGED
        if self._reevaluation:
            turn = jnp.where(self._reevaluation.is_due(state, has_converged), own + 1, turn)
            turn = jnp.where(self._reevaluation.is_busy(state), own, turn)
        if self._repeats:
            turn = jnp.where(self._repeats.is_due(state, has_converged), own, turn)
        turn = jnp.where(state.search.batch.is_open, state.search.turn, turn)
        return state.with_search(turn=turn.astype(jnp.int32))

    def _allowance(self, state: RunState) -> jax.Array:
        """Evaluations that the open batch may use. A search leaves some for the last audit."""
        remaining = self.job.limits.max_evals - state.record.nfev
        if self._reevaluation is None:
            return remaining
        may_spend_all = self._reevaluation.is_busy(state) | (state.record.fun == jnp.inf)
        return remaining - jnp.where(may_spend_all, 0, self._reevaluation.reserve)

    def _cost_per_point(self, state: RunState) -> jax.Array:
        if not self.has_gradients:
            return jnp.int32(1)
        return jnp.asarray([1 + p.gradient_cost for p in self.phases], jnp.int32)[state.search.turn]

    def _admit(
        self, state: RunState, first: jax.Array, last: jax.Array, rows: jax.Array
    ) -> RunState:
        """Puts values through the gate, and keeps them for the phase that asked."""
        places, before = jnp.arange(len(rows), dtype=jnp.int32), state.tally
        used, rows = (first <= places) & (places < last), rows.astype(self.task.dtype)
        if before.was_finite is not None:
            was_finite = gaps.noted(before.was_finite, rows, used)
            state = state._replace(tally=before._replace(was_finite=was_finite))
        if before.zoom is not None:
            state, rows = self._zoomed(state, rows, used)
        batch, record = state.search.batch, state.record
        values, violations = self._judged(state, self.job.loss, rows, used)
        remaining = self.job.limits.max_evals - record.nfev
        cost = jnp.minimum((last - first) * self._cost_per_point(state), jnp.maximum(remaining, 0))
        entry = batch.columns, values, violations, cost

        state = state._replace(record=gate.admit(record, *entry)).with_batch(
            answered=batch.answered + last - first,
            values=jnp.where(used, values, batch.values),
            outputs=None if batch.outputs is None else select(used[:, None], rows, batch.outputs),
        )
        if before.progress is not None:
            found = before.progress, state.record, state.search.method
            noted = progress.noted(self.job, self.task, *found)
            state = state._replace(tally=state.tally._replace(progress=noted))
        if before.zoom is not None:
            is_stale = (state.tally.zoom != before.zoom) & (record.nfev > 0)
            state = self._interrupted(state, is_stale, restart=True)
        if self.job.keeps_feasible:  # So far the method has only sought a point it may evaluate.
            has_found = (record.fun == jnp.inf) & (state.record.fun < jnp.inf)
            state = self._interrupted(state, has_found & (state.search.turn > 0), restart=True)
        if self._repeats:
            sizes, was_noisy = self.job.sizes, state.verdict.is_noisy
            others = rows[:, sizes.objective - self.task.num_residuals : sizes.total]
            state = self._repeats.observe(state, record, jnp.column_stack([values, others]))
            state = self._interrupted(state, state.verdict.is_noisy & ~was_noisy, restart=True)
        if self._reevaluation:
            state = state.with_search(audit=self._reevaluation.observe(state.search.audit, *entry))
            is_cut = (self._allowance(state) <= 0) & (state.search.batch.answered < batch.count)
            state = self._interrupted(
                state, is_cut & (self._reevaluation.reserve > 0), restart=False
            )
        return self._outcome.noted(state)

    def _judged(
        self, state: RunState, loss: str | None, rows: jax.Array, used: jax.Array
    ) -> tuple[jax.Array, jax.Array | None]:
        """The points' values and violations, as the gate takes them."""
        sizes = self.job.sizes
        values = value_of(loss, rows[:, : sizes.objective])
        values = gate.rank_last(-values if self.job.maximize else values, used)
        if not self.loop.constraints:
            return values, None
        found = values, rows[:, sizes.objective : sizes.total]
        violations = self.loop.constraints.violations(state, *found)
        return values, jnp.where(used, violations, jnp.inf)

    def _zoomed(
        self, state: RunState, rows: jax.Array, used: jax.Array
    ) -> tuple[RunState, jax.Array]:
        judged = self._judged(state, "max-abs", rows, used)
        state = zoom.adjusted(state, state.search.batch.columns, *judged)
        residuals, constraints, gradients = jnp.split(
            rows, [self.job.sizes.objective, self.job.sizes.total], axis=1
        )
        residuals = zoom.residuals_seen(state, residuals)
        return state, jnp.hstack([residuals, constraints, zoom.seen(state, gradients)])

    def _interrupted(self, state: RunState, condition: jax.Array, restart: bool) -> RunState:
        """Gives up the open batch. Its phase is never told, and may ask again."""
        state = self.loop.restarted(state, condition) if restart else state
        return state.with_batch(is_open=state.search.batch.is_open & ~condition)

    def _request(self, phase: Phase, state: RunState) -> Request:
        """In the form in which it waits in the state."""
        assert phase.ask is not None
        request = phase.ask(self.task, state)
        if request.points.ndim != 2 or request.points.shape[1] != self.task.dim:
            raise ValueError(
                f"A method must ask for rows of {self.task.dim} numbers, "
                f"but asked for shape {request.points.shape}."
            )
        return Request(
            points=request.points.astype(self.task.dtype).T,
            count=None if request.count is None else wanted(request),
            memo=freeze(request.memo, trace_numbers=False),
            draw=None if request.draw is None else jnp.asarray(request.draw).astype(jnp.int32),
        )

    def _blank_batch(self, state: RunState) -> Batch:
        requests = tuple(
            phase.ask and blank(jax.eval_shape(functools.partial(self._request, phase), state))
            for phase in self.phases
        )
        width = max(request.points.shape[1] for request in requests if request)
        dtype, has_outputs = self.task.dtype, self.num_outputs > 1 or self.job.loss
        return Batch(
            is_open=jnp.bool_(False),
            count=jnp.int32(0),
            answered=jnp.int32(0),
            columns=jnp.zeros((self.task.dim, width), dtype),
            keys=jnp.zeros((width, 2), jnp.uint32) if self._keys else None,
            values=jnp.zeros(width, dtype),
            outputs=jnp.zeros((width, self.num_outputs), dtype) if has_outputs else None,
            requests=requests,
        )

    def _ask(self, position: int, state: RunState) -> RunState:
        phase, batch = self.phases[position], state.search.batch
        request = like(batch.requests[position], self._request(phase, state))
        request = request._replace(points=computed_once(request.points))
        is_check = position >= len(self.loop.phases)
        columns, width = request.points, request.points.shape[1]
        if phase is not self.loop.start and not is_check:
            columns = decode(self.job.space, self.task, columns)
        keys = batch.keys
        if self._keys and keys is not None:
            own = self._keys.of(phase, state, request.draw, columns, is_check)
            keys = lax.dynamic_update_slice(keys, own, (0, 0))
        count = jnp.int32(width) if request.count is None else jnp.clip(request.count, 0, width)
        is_known: ArrayLike = False
        if phase.outputs and width > 1 and not self.task.noisy:
            # A method is told only the value of its start. The outputs are still in the batch.
            is_same = jnp.all(columns[:, 0] == batch.columns[:, 0])
            is_known = is_same & (batch.answered > 0) & (count > 1)
        return state.with_batch(
            is_open=jnp.bool_(True),
            count=count,
            answered=jnp.asarray(is_known, jnp.int32),
            columns=lax.dynamic_update_slice(batch.columns, columns, (0, 0)),
            keys=keys,
            requests=(*batch.requests[:position], request, *batch.requests[position + 1 :]),
        )

    def _tell(self, position: int, state: RunState) -> RunState:
        before, phase = state, self.phases[position]
        batch, sizes = state.search.batch, self.job.sizes
        request = batch.requests[position]
        assert request is not None
        request = request._replace(points=request.points.T, memo=thaw(request.memo))
        width = len(request.points)
        none = np.zeros((width, 0), self.task.dtype)
        answers = Answers(batch.values[:width], none, none, none)  # type: ignore[arg-type]
        if batch.outputs is not None:
            ends = [self.task.num_residuals, sizes.objective, sizes.total]
            residuals, _, constraints, gradients = jnp.split(batch.outputs[:width], ends, axis=1)
            answers = Answers(answers.values, residuals, constraints, gradients)
        if request.count is not None:
            used = jnp.arange(width, dtype=jnp.int32) < batch.count
            answers = answers._replace(values=jnp.where(used, answers.values, jnp.inf))
            if self.task.num_constraints:
                constraints = jnp.where(used[:, None], answers.constraints, jnp.nan)
                answers = answers._replace(constraints=constraints)
        state = state.with_batch(is_open=False)
        if position >= len(self.loop.phases):
            return like(before, self._outcome.noted(phase.tell(self.task, state, request, answers)))
        state = state._replace(tally=state.tally._replace(batches=state.tally.batches + 1))
        if self._keys and not phase.common:
            state = state.with_search(common_draw=state.search.common_draw + 1)
        return like(before, phase.tell(self.task, state, request, answers))

    def _think(self, phase: Phase, state: RunState) -> RunState:
        return like(state, phase.tell(self.task, state))


def _is_complete(batch: Batch) -> jax.Array:
    return batch.is_open & (batch.answered >= batch.count)


def _is_waiting(batch: Batch) -> jax.Array:
    return batch.is_open & (batch.answered < batch.count)
