"""One run that Python steps: a call of the solver takes a batch's values and gives the next."""

import functools
import types
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from dgjax._drivers.programs.block import IDLE, Rows, Wish, wishes
from dgjax._drivers.programs.compiler import is_debugging
from dgjax._drivers.programs.dispatch import without_handover
from dgjax._drivers.programs.exchange import Exchange, can_exchange
from dgjax._drivers.programs.solver import Inputs
from dgjax._problem.history import MOST_EVALS
from dgjax._run.job import Job
from dgjax._run.packing import Packed, Packing
from dgjax._run.padding import padded_outputs
from dgjax._run.state import START, Report

_SEARCHES = ("search.", "noisy_search.")
_MANY_STEPS = 500  # So many repay compiling the quicker way to call.
_steps = types.SimpleNamespace(made=0)  # In this process.

Outputs = tuple[np.ndarray, np.ndarray | None]  # Of the objective and the constraints, by point.


class Asked(NamedTuple):
    """The points that a run waits for, as rows."""

    wish: Wish
    nfev: int
    points: np.ndarray
    keys: np.ndarray | None


class Form:
    """The solver of one of a state's two searches: the exact one, or the one for noise."""

    def __init__(self, job: Job, noisy: bool) -> None:
        self._job, self.inputs, self.search = job, Inputs(job, 1, noisy=noisy), _SEARCHES[noisy]
        self.solver = self.inputs.solver
        self.block, places = self.solver.block, self.solver.block.state.places
        self._columns = self.block.locate("search.batch.columns")
        self._keys = "search.batch.keys" in places and self.block.locate("search.batch.keys")
        self._nfev = self.block.locate("record.nfev").start
        self.is_noisy = self.block.locate("verdict.is_noisy")

    def asked(self, words: np.ndarray) -> Asked:
        """Copied from the first array of the rows."""
        wish, row, block = Wish._make(wishes(words).tolist()[0]), words[0], self.block
        wanted, width = slice(wish.first, wish.last), block.widths.answer[0]
        points = row[self._columns].view(block.dtype).reshape(-1, width).T[wanted].copy()
        keys = row[self._keys].reshape(-1, 2)[wanted].astype(np.uint32) if self._keys else None
        return Asked(wish, row.item(self._nfev), points, keys)

    def write(self, answers: np.ndarray, wish: Wish, outputs: Outputs) -> None:
        job, (table, constraints) = self._job, outputs
        if answers.shape[2] > 1:
            rest = table[:, :0] if constraints is None else constraints
            table = padded_outputs(table, rest, job.sizes, job.loss)
        if answers.dtype != table.dtype:
            with np.errstate(over="ignore"):
                table = table.astype(answers.dtype)
        answers[0, wish.first : wish.last] = table

    def places_in(self, whole: Packing) -> Packed:
        """Where each number of its states lies in a state with both searches."""
        own = self.block.state
        indices = {dtype: np.empty(size, int) for dtype, size in own.sizes.items()}
        for name, place in own.places.items():
            outer = whole.places[
                name.replace(_SEARCHES[0], self.search, 1) if _is_search(name) else name
            ]
            indices[place.dtype][place.span] = np.arange(outer.span.start, outer.span.stop)
        return indices


class Machine:
    """A job without its functions, ready for stepping in its own precision, whatever JAX's is."""

    def __init__(self, job: Job) -> None:
        self.job = job
        self._is_partitionable = jax.config.values["jax_threefry_partitionable"]
        self._forms: dict[bool, tuple[Form, Packed]] = {}
        exact = self._form(False)
        self.program = program = exact.solver.program
        self.packing = program.recall_packing(
            lambda: exact.solver.builds.kept("both searches", lambda: program.packing, repr)
        )
        self._forms[False] = exact, exact.places_in(self.packing)

    def form(self, noisy: bool) -> tuple[Form, Packed]:
        """With its `places_in` the whole state."""
        if noisy not in self._forms:
            form = self._form(noisy)
            self._forms[noisy] = form, form.places_in(self.packing)
        return self._forms[noisy]

    def _form(self, noisy: bool) -> Form:
        is_x64 = bool(self.job.space.lower.dtype == np.float64)
        with jax.enable_x64(is_x64), jax.threefry_partitionable(self._is_partitionable):
            return Form(self.job, noisy)


class _Moment(NamedTuple):
    """It is replaced whole, so that Ctrl-C cannot part a state from its points."""

    rows: Rows
    whole: Packed  # An earlier state, whose idle search is still as it was.
    is_noisy: bool
    asked: Asked


class Stepper:
    """One run. Once it has ended, it asks for no points."""

    def __init__(self, machine: Machine, name: tuple[int, ...], packed: Packed, free: int) -> None:
        self._machine, self.name, self._free = machine, name, free
        self._now = self._asking(packed)

    @property
    def asked(self) -> Asked:
        return self._now.asked

    @property
    def points(self) -> np.ndarray:
        return self._now.asked.points

    @property
    def nfev(self) -> int:
        return self._now.asked.nfev

    @property
    def packed(self) -> Packed:
        return self._whole(*self._now[:3])

    @property
    def needs_fresh_values(self) -> bool:
        """Under noise, or for a batch that only repeats the best point, as the test for it does."""
        view = functools.partial(self._machine.packing.view, self.packed)
        batch = view("search.batch.columns")[:, : view("search.batch.count")]
        return self._now.is_noisy or bool(np.all(batch == view("record.x")[:, None]))

    def allow(self, free: int) -> None:
        """So many evaluations beyond the job's budget. It may then want more points at once."""
        if free != self._free:
            self._free = free
            self._now = self._asking(self.packed)

    def tell(self, outputs: Outputs) -> None:
        rows, whole, noisy, asked = self._now
        self._now = self._settled(self._step(rows, noisy, asked.wish, outputs), whole, noisy)

    def tell_and_ask(self, outputs: Outputs, answer: Callable[[Asked], Outputs | None]) -> None:
        """Goes on to ask `answer` for any number of batches, but for none after it has declined."""
        rows, whole, noisy, (wish, *_) = self._now
        form, _ = self._machine.form(noisy)
        if not can_exchange() or _steps.made < _MANY_STEPS or is_debugging():
            return self.tell(outputs)

        def reply(exchange: Exchange) -> bool:
            asked = form.asked(exchange.words)
            if asked.wish.part != wish.part:
                return False
            if len(asked.points):
                if (outputs := answer(asked)) is None:
                    return False
                form.write(exchange.answers, asked.wish, outputs)
            return True

        form.write(answers := form.solver.answers(), wish, outputs)
        with form.solver.in_precision():  # Not around the call, where `answer` would see it.
            given = jax.device_put((rows, answers), form.solver.builds.device)
        rows = (exchange := Exchange(reply)).call(form.inputs.part(wish.part), *given)
        self._now = self._settled(rows, whole, noisy)
        if exchange.error:
            raise exchange.error

    def admit(self, points: np.ndarray, *outputs: Any) -> None:
        """Counts points that the run did not ask for. A search with no result begins again."""
        packed, view = self._counting(points, *outputs), self._machine.packing.view
        is_starting = view(packed, f"{_SEARCHES[self._now.is_noisy]}stage") == START
        if is_starting or view(self.packed, "record.fun") == np.inf:
            for name in filter(_is_search, self._machine.packing.places):
                view(packed, name)[...] = 0
        self._now = self._asking(packed)

    def report(self) -> Report:
        return self._report(self._now.rows)

    def report_with(self, points: np.ndarray, *outputs: Any) -> Report:
        """As if those points had been admitted."""
        return self._report(self._rows(self._counting(points, *outputs), self._now.is_noisy))

    def _report(self, rows: Rows) -> Report:
        solver = self._machine.form(self._now.is_noisy)[0].solver
        return jax.tree.map(lambda field: field[0, ...], solver.report(rows, 1))

    def _rows(self, whole: Packed, noisy: bool) -> Rows:
        form, places = self._machine.form(noisy)
        states = {dtype: whole[dtype][None, own] for dtype, own in places.items()}
        names = np.array([self.name], np.uint32)
        return form.inputs.write(form.solver.idle_rows(), names, states, self._free)

    def _whole(self, rows: Rows, earlier: Packed, noisy: bool) -> Packed:
        """Undoes `_rows`, in a new copy."""
        form, places = self._machine.form(noisy)
        whole = {dtype: np.array(vector) for dtype, vector in earlier.items()}
        for dtype, [vector] in form.block.states(rows, 1).items():
            whole[dtype][places[dtype]] = vector
        return whole

    def _asking(self, whole: Packed) -> _Moment:
        noisy = bool(self._machine.packing.view(whole, "verdict.is_noisy"))
        solver, rows = self._machine.form(noisy)[0].solver, self._rows(whole, noisy)
        return self._settled(solver.open(rows, rows, 1, MOST_EVALS), whole, noisy)

    def _settled(self, rows: Rows, whole: Packed, noisy: bool) -> _Moment:
        """Steps on until the run wants values, or has ended."""
        form, _ = self._machine.form(noisy)
        while True:
            wish, *_ = asked = form.asked(words := np.asarray(rows[0]))
            if wish.part == IDLE or wish.first < wish.last:
                break
            rows = self._step(rows, noisy, wish)
        if wish.part == IDLE and not noisy and words[0, form.is_noisy].any():
            return self._asking(self._whole(rows, whole, noisy))
        return _Moment(rows, whole, noisy, asked)

    def _step(self, rows: Rows, noisy: bool, wish: Wish, outputs: Outputs | None = None) -> Rows:
        form, _ = self._machine.form(noisy)
        answers, part = form.solver.answers(), form.inputs.part(wish.part)
        if outputs:
            form.write(answers, wish, outputs)
        step = functools.partial(part, rows, answers, np.False_)
        _steps.made += 1
        with form.solver.in_precision():
            return step() if _steps.made < _MANY_STEPS else without_handover(step, is_frequent=True)

    def _counting(
        self, points: np.ndarray, objective: np.ndarray, constraints: np.ndarray | None
    ) -> Packed:
        """The state with other points in its record, and its search as it was.

        They pass the gate as the leading part of a batch that is never completed.
        """
        noisy, packed, packing = self._now.is_noisy, self.packed, self._machine.packing
        form, _ = self._machine.form(noisy)
        width, batch = form.block.parts[0].width, f"{form.search}batch."
        for start in range(0, len(points), width):
            part = slice(start, start + width)
            trial = {dtype: vector.copy() for dtype, vector in packed.items()}
            packing.view(trial, batch + "columns")[:, : len(points[part])] = points[part].T
            for name, value in (("is_open", True), ("count", width + 1), ("answered", 0)):
                packing.view(trial, batch + name)[...] = value
            rows, wish = self._rows(trial, noisy), Wish(0, 0, len(points[part]))
            wishes(rows[0])[0] = wish
            outputs = objective[part], None if constraints is None else constraints[part]
            after = self._whole(self._step(rows, noisy, wish, outputs), trial, noisy)
            for name in packing.places:
                if not _is_search(name):
                    packing.view(packed, name)[...] = packing.view(after, name)
        return packed


def _is_search(name: str) -> bool:
    return name.startswith(_SEARCHES)
