"""One run that Python steps: a call of the solver takes a batch's values and gives the next."""

import functools
from typing import Any, NamedTuple

import jax
import numpy as np

from dgjax._drivers.programs.block import IDLE, Rows, Wish, wishes
from dgjax._drivers.programs.dispatch import without_handover
from dgjax._drivers.programs.solver import Inputs
from dgjax._problem.history import MOST_EVALS
from dgjax._run.job import Job
from dgjax._run.packing import Packed, Packing
from dgjax._run.padding import padded_outputs
from dgjax._run.state import START, Report

_SEARCHES = ("search.", "noisy_search.")
_MANY_STEPS = 500  # So many repay compiling the quicker way to call.


class Form:
    """The solver of one of a state's two searches: the exact one, or the one for noise."""

    def __init__(self, job: Job, noisy: bool) -> None:
        self.inputs, self.search = Inputs(job, 1, noisy=noisy), _SEARCHES[noisy]
        self.solver = self.inputs.solver
        self.block, places = self.solver.block, self.solver.block.state.places
        self.columns = self.block.locate("search.batch.columns")
        self.keys = "search.batch.keys" in places and self.block.locate("search.batch.keys")
        self.is_noisy = self.block.locate("verdict.is_noisy")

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
        self.job, self.steps = job, 0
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
    nfev: int
    wish: Wish
    points: np.ndarray
    keys: np.ndarray | None


class Stepper:
    """One run. `points` and `keys` are the rows that it waits for: none once it has ended."""

    def __init__(self, machine: Machine, name: tuple[int, ...], packed: Packed) -> None:
        self._machine, self.name = machine, name
        self._now = self._asking(packed)

    @property
    def points(self) -> np.ndarray:
        return self._now.points

    @property
    def keys(self) -> np.ndarray | None:
        return self._now.keys

    @property
    def nfev(self) -> int:
        return self._now.nfev

    @property
    def packed(self) -> Packed:
        return self._whole(*self._now[:3])

    def tell(self, objective: np.ndarray, constraints: np.ndarray | None) -> None:
        """Takes a row of what the functions gave for each of the points."""
        rows, whole, noisy, nfev, wish, *_ = self._now
        rows = self._step(rows, noisy, wish, objective, constraints)
        self._now = self._settled(rows, whole, noisy, nfev + len(objective))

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
        return form.inputs.write(form.solver.idle_rows(), np.array([self.name], np.uint32), states)

    def _whole(self, rows: Rows, earlier: Packed, noisy: bool) -> Packed:
        """Undoes `_rows`, in a new copy."""
        form, places = self._machine.form(noisy)
        whole = {dtype: np.array(vector) for dtype, vector in earlier.items()}
        for dtype, [vector] in form.block.states(rows, 1).items():
            whole[dtype][places[dtype]] = vector
        return whole

    def _asking(self, whole: Packed) -> _Moment:
        view = self._machine.packing.view
        noisy, nfev = bool(view(whole, "verdict.is_noisy")), int(view(whole, "record.nfev"))
        solver, rows = self._machine.form(noisy)[0].solver, self._rows(whole, noisy)
        return self._settled(solver.open(rows, rows, 1, MOST_EVALS), whole, noisy, nfev)

    def _settled(self, rows: Rows, whole: Packed, noisy: bool, nfev: int) -> _Moment:
        """Steps on until the run wants values, or has ended."""
        form, _ = self._machine.form(noisy)
        while True:
            words = np.asarray(rows[0])
            wish = Wish._make(wishes(words).tolist()[0])
            if wish.part == IDLE or wish.first < wish.last:
                break
            rows = self._step(rows, noisy, wish)
        if wish.part == IDLE and not noisy and words[0, form.is_noisy].any():
            return self._asking(self._whole(rows, whole, noisy))
        wanted, width = slice(wish.first, wish.last), form.block.widths.answer[0]
        points = words[0, form.columns].view(form.block.dtype).reshape(-1, width).T[wanted].copy()
        keys = words[0, form.keys].reshape(-1, 2)[wanted].astype(np.uint32) if form.keys else None
        return _Moment(rows, whole, noisy, nfev, wish, points, keys)

    def _step(
        self,
        rows: Rows,
        noisy: bool,
        wish: Wish,
        objective: np.ndarray | None = None,
        constraints: np.ndarray | None = None,
    ) -> Rows:
        job, (form, _) = self._machine.job, self._machine.form(noisy)
        solver = form.solver
        answers = np.zeros((1, *solver.block.widths.answer))
        if objective is not None:
            if job.sizes.total > 1:
                rest = objective[:, :0] if constraints is None else constraints
                objective = padded_outputs(objective, rest, job.sizes, job.loss)
            answers[0, wish.first : wish.last] = objective
        if solver.block.dtype != answers.dtype:
            with np.errstate(over="ignore"):
                answers = answers.astype(solver.block.dtype)
        part = form.inputs.part(wish.part)
        self._machine.steps += 1
        with solver.in_precision():
            if self._machine.steps < _MANY_STEPS:
                return part(rows, answers)
            return without_handover(functools.partial(part, rows, answers), is_frequent=True)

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
            after = self._whole(self._step(rows, noisy, wish, *outputs), trial, noisy)
            for name in packing.places:
                if not _is_search(name):
                    packing.view(packed, name)[...] = packing.view(after, name)
        return packed


def _is_search(name: str) -> bool:
    return name.startswith(_SEARCHES)
