"""Ask and tell: any method, stepped from outside."""

import os
import pathlib
from typing import Any

import numpy as np

from dgjax._checkpoint import journal
from dgjax._checkpoint.file import Checkpoint
from dgjax._checkpoint.fingerprint import ASK_AND_TELL
from dgjax._checkpoint.journal import OBJECTIVE, Journal, Sheet
from dgjax._drivers.oversight.saving import journal_arrays, resume_journal
from dgjax._drivers.stepping.host import HostDriver
from dgjax._drivers.stepping.stepper import Stepper
from dgjax._drivers.workers.functions import HostFunctions
from dgjax._front.inputs import read_identity, read_job
from dgjax._front.result import Result, build_result
from dgjax._problem.reading import read_told_rows, read_told_values
from dgjax._problem.trees import is_traced
from dgjax._problem.warn import warn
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
            dtype=dtype,
        )
        identity = read_identity(key)
        if is_traced(job, identity):
            raise ValueError("Optimizer keeps state, so it cannot work under jit. Use minimize.")
        self._identities = np.asarray(identity)[None]
        self._driver = HostDriver(job, HostFunctions(job, is_told=True), Journal())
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
        """The best point told so far."""
        return build_result(self._job, self._driver.report(self._run))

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
        sheet, functions = self._loaded or self._sheet, self._driver.functions
        if not self._is_asked or sheet is None:
            raise RuntimeError("No points are waiting for values. Call ask() before each tell().")
        rows = _untold(sheet)
        parts = (
            read_told_rows(values, len(rows), "values")
            if self._job.loss
            else read_told_values(values, len(rows)),
            read_told_rows(constraints, len(rows), "constraints"),
            read_told_rows(equalities, len(rows), "equalities"),
        )
        self._check_range(parts[0])
        functions.fill([sheet])
        functions.enter(sheet, rows, functions.objective_slots, parts)
        self._is_asked = False
        self._hand_in(sheet)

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
        if self._is_asked and (sheet := self._loaded or self._sheet):
            extras |= journal.to_arrays("asked", [sheet.take(_untold(sheet))])
        packed = driver.states([self._run]) or driver.program.packing.zeros(0)
        file.write(driver.program, runs, packed, extras)

    def load(self, path: str | os.PathLike[str], *, resume: str = "checked") -> None:
        """Takes up the run in a file that `save` wrote.

        Build this optimiser with the arguments of the saved one; only `max_evals`, `target` and
        `stall_evals` may differ. If points were waiting for values, `tell` takes them.

        Args:
            path: The file.
            resume: `"anyway"` also accepts another method, changed constraints and new names.
        """
        job = self._job
        file = Checkpoint(path, job, self._identities, ASK_AND_TELL, resume)
        stored, functions = file.read(), HostFunctions(job, is_told=True)
        driver = HostDriver(job, functions, resume_journal(file, stored, functions), file.is_padded)
        [run] = driver.open(self._identities, file.states(stored, driver.program))
        asked = journal.from_arrays("asked", stored.arrays, len(functions.sizes))
        self._driver, self._run, self._sheet = driver, run, None
        self._loaded = _as_asked_by(run, asked[0]) if asked and len(run.points) else None
        self._is_asked = self._loaded is not None
        self._taken_up = None if file.is_checked else file.path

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
            self._sheet = sheet = self._sheet or self._driver.sheet(self._run)
            if sheet is None:
                break
            self._driver.functions.guard(sheet)
            if not sheet.known[:, OBJECTIVE].all():
                return sheet
            self._driver.functions.fill([sheet])
            self._hand_in(sheet)
        return self._loaded

    def _hand_in(self, sheet: Sheet) -> None:
        driver = self._driver
        if sheet is self._loaded:
            driver.journal.hold(sheet)
        else:
            driver.tell(self._run, sheet)
        self._sheet = self._loaded = None
        [self._run] = driver.resized([self._run])
        driver.settle()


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
