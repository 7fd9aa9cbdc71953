"""The outer loop of a search: its start, the method's own phases, and the reviews between them."""

import dataclasses
import functools

import jax
import jax.numpy as jnp

from dgjax._problem import penalty, reach
from dgjax._problem.task import Task, decode, encode
from dgjax._problem.trees import select
from dgjax._run import zoom
from dgjax._run.constraints import Constraints, is_calibrated
from dgjax._run.job import Job
from dgjax._run.state import CONVERGED, REVIEW, SEARCH, START, Answers, RunState
from dgjax.methods._forms import is_led_by_models
from dgjax.methods._numerics.random import key_at
from dgjax.methods._phases import map_phases
from dgjax.methods.protocol import (
    DONE,
    Method,
    Outputs,
    Phase,
    Request,
    flatten_phases,
    like,
    wanted,
)

_SPARE_STREAM = 2**30  # Far from those that a method takes from its key.


class OuterLoop:
    """Its phases act on a `RunState` and are told `Answers`. The start asks in users' units."""

    def __init__(self, job: Job, task: Task, method: Method, key: jax.Array) -> None:
        if job.space.known is not None:  # The same seed would ask for its log's points again.
            bits = jax.lax.bitcast_convert_type(job.space.starts, jnp.uint32)
            key = jax.random.fold_in(key, jnp.sum(bits, dtype=jnp.uint32))
        self._job, self._task, self._method, self._key = job, task, method, key
        self.constraints = Constraints(job, task, key) if task.num_constraints else None
        self._has_stencils = bool(self.constraints) and is_led_by_models(method, task)
        # Whether the stencil at the start calibrates the penalty, in place of a sample.
        is_plain = task.has_start and self._num_starts == 1 and not job.keeps_feasible
        self._has_slopes = is_plain and self._has_stencils
        self.start = Phase(self._ask_start, self._tell_start, rare=True)
        self.method_phases = own = map_phases(self._lifted, method.phases(task))
        # Common, because a review may fall in the middle of a stencil.
        survey = self._ask_survey if self.constraints else None
        review = Phase(survey, self._review, common=True, rare=True)
        self.phases = self.start, *flatten_phases(own), review

    def turn(self, state: RunState) -> jax.Array:
        """The position of the next phase, or `DONE`."""
        stage, last = state.search.stage, len(self.phases) - 1
        own = self._own_turn(state)
        searching = jnp.where(own == DONE, last, 1 + own)
        others = jnp.where(stage == START, 0, jnp.where(stage == REVIEW, last, DONE))
        return jnp.where(stage == SEARCH, searching, others)

    def first_state(self) -> object:
        """The shapes of the method's state."""
        starts = self._job.space.starts
        points = jnp.zeros((1 if starts is None else len(starts), self._task.dim), self._task.dtype)
        init = functools.partial(self._method.init, self._task)
        return jax.eval_shape(init, self._key, points, points[:, 0])

    def iterations(self, state: RunState) -> jax.Array:
        own = self._method.iterations(state.search.method)
        if own is None:
            return state.tally.batches
        counted = jnp.where(state.search.stage == START, 0, jnp.maximum(own, 0))
        return state.tally.earlier_iterations + counted.astype(jnp.int32)

    def restarted(self, state: RunState, restarts: jax.Array) -> RunState:
        """The state with its method to begin again from the best point, if `restarts`."""
        tally = state.tally._replace(
            restarts=state.tally.restarts + 1, earlier_iterations=self.iterations(state)
        )
        return select(restarts, state._replace(tally=tally).with_search(stage=START), state)

    @property
    def _num_starts(self) -> int:
        """Those that are evaluated."""
        starts, known = self._job.space.starts, self._job.space.known
        return 1 if starts is None else len(starts) - (0 if known is None else len(known))

    def _ask_start(self, task: Task, state: RunState) -> Request:
        """The user's points or a random one, then a sample that calibrates the penalty.

        A restart begins from the best point, or from a random one while none is finite.
        """
        space, record, starts = self._job.space, state.record, self._num_starts
        extra = penalty.SAMPLE_SIZE if self.constraints else 0
        sample_key, method_key = jax.random.split(key_at(self._key, state.tally.restarts))
        widths = reach.after(state.tally.restarts.astype(task.dtype))
        points = task.sample(sample_key, starts + extra, widths)
        if extra and task.stretch is not None:  # Values many decades away would mislead a penalty.
            nearby = task.sample_nearby(sample_key, starts + extra, widths)
            points = jnp.concatenate([points[:starts], nearby[starts:]])
        rows = decode(space, task, points.T).T

        is_first, best = record.nfev == 0, record.x
        if state.verdict is not None:
            best = jnp.where(state.verdict.samples > 0, state.verdict.x, best)
        known, is_known = jnp.tile(best, (starts, 1)), ~is_first & (record.fun < jnp.inf)
        if space.starts is not None:
            given = space.starts if space.known is None else space.starts[:starts]
            if space.integer is not None:
                given = jnp.where(space.integer[None], jnp.round(given), given)
            known, is_known = jnp.where(is_first, given, known), is_known | is_first
        rows = jnp.concatenate([jnp.where(is_known, known, rows[:starts]), rows[starts:]])
        points = jnp.where(is_known, encode(space, task, known), points[:starts])

        if self._job.functions is None and task.parallel and not task.noisy:
            rows = jnp.concatenate([rows[:starts], rows[starts - 1 :]])  # A repeat shows noise.

        count = jnp.where(is_first, len(rows) - extra, 1)
        if state.search.penalty is not None:
            is_ready = is_calibrated(state.search.penalty) | (is_first & self._has_slopes)
            count = jnp.where(is_ready, count, len(rows))
        return Request(rows, count, (points, method_key))

    def _tell_start(
        self, task: Task, state: RunState, request: Request, answers: Answers
    ) -> RunState:
        if self.constraints:
            assert state.search.penalty is not None
            has_sample = wanted(request) == len(request.points)
            weights = self.constraints.waiting(state.search.penalty, state.record.nfev)
            weights = select(has_sample, self.constraints.calibrated(weights, answers), weights)
            state = state.with_search(penalty=weights)
        state, merits = self._merits(state, answers)
        points, key = request.memo
        merits = merits[: len(points)]
        if self._has_slopes:  # Without weights, any violation ranks last.
            assert state.record.violation is not None
            is_out = ~is_calibrated(weights) & (state.record.violation > 0) & (merits < jnp.inf)
            merits = jnp.where(is_out, jnp.finfo(task.dtype).max / 16, merits)
        starts = self._with_known(state, key, points, merits)
        method = self._method.init(task, key, *starts)
        state = state.with_search(stage=SEARCH, method=like(state.search.method, method))
        return self._searching(state)

    def _with_known(
        self, state: RunState, key: jax.Array, points: jax.Array, merits: jax.Array
    ) -> tuple[jax.Array, jax.Array]:
        """A stored value may be stale, so none counts as better than the first, which is fresh."""
        space, task = self._job.space, self._task
        if space.known is None:
            return points, merits
        stored = encode(space, task, space.starts[len(points) :])
        spare = task.sample(key_at(key, _SPARE_STREAM), len(stored))
        stored = jnp.where((space.known < jnp.inf)[:, None], stored, spare)
        values = jnp.maximum(zoom.seen(state, space.known), merits[0])
        return jnp.concatenate([points, stored]), jnp.concatenate([merits, values])

    def _lifted(self, phase: Phase) -> Phase:
        """A phase of the method, as one of the run."""

        def ask(task: Task, state: RunState) -> Request:
            assert phase.ask is not None
            return phase.ask(_with_noise(task, state), state.search.method)

        def think(task: Task, state: RunState, *answer: object) -> RunState:
            method = phase.tell(_with_noise(task, state), state.search.method, *answer)
            return self._searching(state.with_search(method=like(state.search.method, method)))

        def tell(task: Task, state: RunState, request: Request, answers: Answers) -> RunState:
            if self._has_stencils and phase.outputs and len(request.points) > 1:
                state = self._after_stencil(state, request, answers)
            state, merits = self._merits(state, answers)
            if phase.gradient_cost:
                return think(task, state, request, (merits, self._slopes(request, answers)))
            if phase.outputs:
                return think(task, state, request, (merits, self._outputs(state, answers)))
            return think(task, state, request, merits)

        return phase._replace(ask=ask, tell=tell) if phase.ask else phase._replace(tell=think)

    def _after_stencil(self, state: RunState, request: Request, answers: Answers) -> RunState:
        """Only a full batch has its centre, without which equal slopes would cancel."""
        old, points = state.search.penalty, request.points
        assert self.constraints and old is not None
        new = self.constraints.after_stencil(old, points, answers)
        return state.with_search(penalty=select(wanted(request) == len(points), new, old))

    def _merits(self, state: RunState, answers: Answers) -> tuple[RunState, jax.Array]:
        if self.constraints is None:
            return state, jnp.where(answers.values == -jnp.inf, jnp.inf, answers.values)
        weights, merits = self.constraints.merits(state, answers)
        return state.with_search(penalty=weights), merits

    def _outputs(self, state: RunState, answers: Answers) -> Outputs:
        if self.constraints:
            return self.constraints.outputs(state, answers)
        none = jnp.zeros(0, self._task.dtype)
        return Outputs(answers.values, answers.residuals, answers.constraints, none, none, none)

    def _slopes(self, request: Request, answers: Answers) -> jax.Array:
        """The objective's gradients in the method's coordinates, also at a bound."""
        space, columns = self._job.space, request.points.T
        smooth = functools.partial(decode, dataclasses.replace(space, integer=None), self._task)
        _, stretch = jax.jvp(smooth, (columns,), (jnp.ones_like(columns),))
        stretch = jnp.where(stretch == 0, self._task.unit[:, None], stretch).T
        sign = -1 if self._job.maximize else 1
        return jnp.where((space.lower < space.upper)[None], sign * answers.gradients * stretch, 0)

    def _searching(self, state: RunState) -> RunState:
        if self.constraints is None:
            return state
        return state.with_search(stage=jnp.where(self.constraints.is_due(state), REVIEW, SEARCH))

    def _has_converged(self, state: RunState) -> jax.Array:
        return self._own_turn(state) == DONE

    def _own_turn(self, state: RunState) -> jax.Array:
        """One that names no phase counts as `DONE`, or the run would never end."""
        turn = jnp.asarray(self._method.turn(self._task, state.search.method), jnp.int32)
        return jnp.where((turn < 0) | (turn >= len(self.phases) - 2), DONE, turn)

    def _ask_survey(self, task: Task, state: RunState) -> Request:
        assert self.constraints
        return self.constraints.ask_survey(state, self._has_converged(state))

    def _review(
        self, task: Task, state: RunState, request: object = None, survey: Answers | None = None
    ) -> RunState:
        """Restarts a method that ended without a finite value, or whose penalty has changed."""
        converged = self._has_converged(state)
        restarts = converged & (state.record.fun == jnp.inf)
        if self.constraints:
            assert survey is not None
            weights, is_stale = self.constraints.review(state, converged, survey)
            state, restarts = self.constraints.under(state, weights), restarts | is_stale
        state = state.with_search(stage=jnp.where(converged, CONVERGED, SEARCH))
        return self.restarted(state, restarts)


def _with_noise(task: Task, state: RunState) -> Task:
    return dataclasses.replace(task, deviations=state.noise.deviations) if task.noisy else task
