"""Ask and tell: any method, stepped from outside."""

import os
import pathlib
from typing import Any

import numpy as np

from dgjax._checkpoint import journal
from dgjax._checkpoint.file import Checkpoint
from dgjax._checkpoint.fingerprint import ASK_AND_TELL
from dgjax._checkpoint.journal import OBJECTIVE, Journal, Sheet
from dgjax._checkpoint.recall import Recall
from dgjax._drivers.oversight.saving import journal_arrays, resume_journal
from dgjax._drivers.stepping.host import HostDriver
from dgjax._drivers.stepping.stepper import Stepper
from dgjax._drivers.workers.functions import HostFunctions
from dgjax._front.additions import Additions
from dgjax._front.inputs import read_identity, read_job
from dgjax._front.logs import names_of, open_logbook
from dgjax._front.result import Result, build_result
from dgjax._front.warm_start import read_added
from dgjax._problem.reading import read_told_rows, read_told_values
from dgjax._problem.trees import is_traced
from dgjax._problem.warn import warn
from dgjax._run.log import Log
from dgjax.methods import Method

_ROUNDING = 16  # In units of eps: how far another build of the same step may move a point.


class Optimizer:
    """Hands out points and takes their values, so that you evaluate them however you like.

    Args:
        method: A name or a method object.
        x0: As for `minimize`, like the other arguments that it shares. Constraints given here are
            called as Python; those that you compute yourself go to `tell` instead.
        dtype: `np.float32` or `np.float64`, for the points and the search; by default JAX's
            precision. Float64 works without JAX's x64 mode.

    Examples:
        >>> import dgjax
        >>> optimizer = dgjax.Optimizer("es-plus", bounds=[(-5, 5)] * 2, max_evals=1000)
        >>> while not optimizer.done:
        ...     points = optimizer.ask()
        ...     optimizer.tell([abs(x[0] - 1) for x in points])
        >>> round(float(optimizer.result.x[0]), 1)
        1.0
    """

    def __init__(
        self,
        method: str | Method = "auto",
        x0: Any = None,
        *,
        bounds: Any = None,
        max_evals: int | None = None,
        target: float | None = None,
        key: Any = 0,
        constraints: Any = (),
        integrality: Any = None,
        warm_start: Any = None,
        maximize: bool = False,
        equality_tol: float | None = None,
        stall_evals: int | None = None,
        history: bool | int = False,
        dtype: Any = None,
        loss: str | None = None,
        parallel: int | None = None,
        stall_tol: float | None = None,
        log: bool = False,
    ) -> None:
        if dtype is not None and np.dtype(dtype) not in (np.float32, np.float64):
            raise ValueError(f"dtype must be float32 or float64, but is {dtype!r}.")
        self._job = job = read_job(
            _told_from_outside,
            x0,
            bounds=bounds,
            method=method,
            max_evals=max_evals,
            target=target,
            constraints=constraints,
            integrality=integrality,
            warm_start=warm_start,
            maximize=maximize,
            equality_tol=equality_tol,
            stall_evals=stall_evals,
            history=history,
            loss=loss,
            parallel=parallel,
            stall_tol=stall_tol,
            log=log,
            dtype=dtype,
        )
        identity = read_identity(key)
        if is_traced(job, identity):
            raise ValueError("Optimizer keeps state, so it cannot work under jit. Use minimize.")
        self._identities, self._x0 = np.asarray(identity)[None], x0
        functions, self._added = HostFunctions(job, is_told=True), Additions(job)
        book = open_logbook(job, 1, lambda: functions.sizes[1:])
        self._driver = HostDriver(job, functions, Journal(), book, Recall(job))
        [self._run] = self._driver.open(self._identities)
        self._sheet: Sheet | None = None  # The open batch.
        self._loaded: Sheet | None = None  # Points that were asked before a load, which go first.
        self._is_asked = self._has_numbers = False
        self._taken_up: pathlib.Path | None = None  # May be replaced, whatever its method was.

    @property
    def done(self) -> bool:
        """Whether the run has ended."""
        return self._waiting() is None

    @property
    def result(self) -> Result:
        """The best point told or added so far."""
        driver, report = self._driver, self._added.reported(self._driver, self._run)
        names = names_of(self._job, driver.functions.sizes[1:])
        if driver.book.keeps:
            rows, counts = driver.book.gathered(self._identities, report.nfev[None], len(names))
            report = report._replace(log=Log(rows[0], counts[0]))
        return build_result(self._job, report, (), names)

    def ask(self) -> Any:
        """The points to evaluate next, as NumPy rows; their number varies.

        For pytree variables each leaf has a leading axis of points. Asking again before `tell`
        gives the same points.
        """
        sheet = self._waiting()
        if sheet is None:
            raise RuntimeError(f"The run has ended; check `done` first. {self.result.message}")
        self._is_asked = True
        return self._job.space.layout.unflatten(sheet.points[_untold(sheet)])

    def tell(self, values: Any, constraints: Any = None, equalities: Any = None) -> None:
        """Takes what each point of the last `ask` gave, in order. A refused call changes nothing.

        Args:
            values: A number for each point, NaN for a failure. With a `loss`, a row of residuals.
            constraints: For each point a number or a row that should be at most 0.
            equalities: For each point a number or a row that should be 0. Like `constraints`,
                they must come with every `tell` or with none.
        """
        sheet = self._loaded or self._sheet
        if not self._is_asked or sheet is None:
            raise RuntimeError("No points are waiting for values. Call ask() before each tell().")
        rows = _untold(sheet)
        self._enter(sheet, rows, values, constraints, equalities)
        self._is_asked = False
        self._hand_in(sheet)

    def add(
        self, points: Any, values: Any, constraints: Any = None, equalities: Any = None
    ) -> None:
        """Takes points that were not asked for, at any time. They do not count in `nfev`.

        If one is the best so far, the search begins again from it once no points are waiting, and
        seeds its populations from the good ones. A refused call changes nothing.

        Args:
            points: Structured like those of `ask`, or a list of single points, or a DataFrame.
            values: As for `tell`, like the other arguments.
        """
        rows, functions = read_added(points, self._job.space, self._x0), self._driver.functions
        if not len(rows):
            return
        sheet = Sheet.blank(self._run.name, 0, rows, None, len(functions.sizes))
        try:
            self._enter(sheet, np.arange(len(rows)), values, constraints, equalities)
        except ValueError as error:
            error.args = (str(error).replace("tell needs", "add needs").replace(" asked", ""),)
            raise
        self._added.enter(sheet, self._driver)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Writes the run to a file, atomically. It may be called between `ask` and `tell`.

        An earlier save of this search is replaced; any other file is refused.
        """
        driver = self._driver
        file = Checkpoint(path, self._job, self._identities, ASK_AND_TELL, is_padded=driver.may_pad)
        if file.path.exists() and file.path != self._taken_up:
            file.check_search()
        file.check_writable()
        runs = np.arange(0 if driver.is_draft else 1)
        extras = journal_arrays(driver) | {"nit": self._run.report().nit[None][runs]}
        extras |= driver.book.to_arrays() | self._added.to_arrays()
        if self._is_asked and (sheet := self._loaded or self._sheet):
            extras |= journal.to_arrays("asked", [sheet.take(_untold(sheet))])
        packed = driver.states([self._run]) or driver.program.packing.zeros(0)
        file.write(driver.program, runs, packed, extras)

    def load(self, path: str | os.PathLike[str], *, resume: str = "checked") -> None:
        """Takes up the run in a file that `save` wrote.

        Build this optimiser with the arguments of the saved one; only `max_evals`, `target` and
        the limits on stalling may differ. If points were waiting for values, `tell` takes them.

        Args:
            path: The file.
            resume: `"anyway"` also accepts another method, changed constraints and new names.
        """
        job = self._job
        file = Checkpoint(path, job, self._identities, ASK_AND_TELL, resume)
        functions, added = HostFunctions(job, is_told=True), Additions(job)
        stored = file.read()
        added.restore(stored.arrays, len(functions.sizes))
        calls, recall = resume_journal(file, stored, functions), Recall(job, stored.arrays)
        book = open_logbook(job, 1, lambda: functions.sizes[1:], file, stored)
        driver = HostDriver(added.job, functions, calls, book, recall, file.is_padded)
        states = file.states(stored, driver.program) if len(stored.arrays["runs"]) else None
        [run] = driver.open(self._identities, states)
        asked = journal.from_arrays("asked", stored.arrays, len(functions.sizes))
        self._driver, self._run, self._sheet, self._added = driver, run, None, added
        self._loaded = _as_asked_by(run, asked[0]) if asked and len(run.points) else None
        self._is_asked = self._loaded is not None
        self._taken_up = None if file.is_checked else file.path

    def _enter(self, sheet: Sheet, rows: np.ndarray, values: Any, *constraints: Any) -> None:
        count, functions = len(rows), self._driver.functions
        has_loss = self._job.loss is not None
        told = (
            read_told_rows(values, count, "values") if has_loss else read_told_values(values, count)
        )
        parts = told, *map(read_told_rows, constraints, [count] * 2, ("constraints", "equalities"))
        self._check_range(told)
        functions.fill([sheet])
        functions.enter(sheet, rows, functions.objective_slots, parts)

    def _check_range(self, told: np.ndarray) -> None:
        """Later on, a huge number may be a penalty, and a tiny one a minimum."""
        if self._has_numbers or not (sizes := np.abs(told[np.isfinite(told) & (told != 0)])).size:
            return
        self._has_numbers, known = True, np.finfo(self._job.space.lower.dtype)
        if not float(known.tiny) <= (typical := np.median(sizes)) <= float(known.max):
            warn(
                f"Values of about {typical:.0e} are outside the range of {known.dtype}, so the "
                "search cannot tell them apart. Give the Optimizer dtype=np.float64."
            )

    def _waiting(self) -> Sheet | None:
        """The points for the caller. Those that `keep_feasible` forbids are settled here."""
        while self._loaded is None:
            self._take_in_added()
            self._sheet = sheet = self._sheet or self._driver.sheet(self._run)
            if sheet is None:
                break
            self._driver.functions.guard(sheet)
            if not sheet.known[:, OBJECTIVE].all():
                return sheet
            self._driver.functions.fill([sheet])
            self._hand_in(sheet)
        return self._loaded

    def _take_in_added(self) -> None:
        """Unless points are out, or the run has yet to be told values that are known."""
        driver, sheet = self._driver, self._sheet
        if not self._added.has_news or self._is_asked:
            return
        if sheet is not None and not sheet.known[:, OBJECTIVE].any():
            driver.journal.forget(sheet)
            self._sheet = None
        if self._sheet is None:
            [self._run] = driver.resized([self._run])
            if not driver.journal.holds(self._run.name):
                self._run = self._added.taken_in(driver, self._run)

    def _hand_in(self, sheet: Sheet) -> None:
        driver = self._driver
        if sheet is self._loaded:
            driver.journal.hold(sheet)
        else:
            driver.tell(self._run, sheet)
        self._sheet = self._loaded = None
        [self._run] = driver.resized([self._run])
        driver.settle()
        driver.log(sheet)


def _told_from_outside(x: Any) -> Any:
    raise AssertionError("An Optimizer never calls an objective.")


def _untold(sheet: Sheet) -> np.ndarray:
    return (~sheet.known[:, OBJECTIVE]).nonzero()[0]


def _as_asked_by(run: Stepper, sheet: Sheet) -> Sheet:
    """Points that were rebuilt for an old file are the run's own if only rounding parts them."""
    own = run.points[: len(sheet.points)]
    tolerance = _ROUNDING * np.finfo(own.dtype).eps * np.abs(own).max(axis=0)
    is_next = sheet.positions[-1] == run.nfev + len(own) - 1 and own.shape == sheet.points.shape
    if is_next and np.all(np.abs(own - sheet.points) <= tolerance):
        sheet.points = own
    return sheet
