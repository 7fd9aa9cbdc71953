"""The host driver: it steps runs from Python, and has the user's functions called in between."""

import dataclasses
import functools
import math
import time
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from dgjax._checkpoint.journal import OBJECTIVE, Journal, Name, Sheet
from dgjax._checkpoint.logbook import Logbook
from dgjax._checkpoint.recall import Recall
from dgjax._drivers.stepping.driver import CutShort
from dgjax._drivers.stepping.stepper import Asked, Machine, Outputs, Stepper
from dgjax._drivers.workers.functions import HostFunctions
from dgjax._problem.functions import Functions
from dgjax._problem.host import Host
from dgjax._problem.masks import FixedMask
from dgjax._run.job import Job
from dgjax._run.log import rows_of
from dgjax._run.packing import Packed
from dgjax._run.padding import Sizes
from dgjax._run.program import Program
from dgjax._run.state import Report
from dgjax.methods._forms import FirstPoints

_SECONDS_PER_ADVANCE = 0.2
_RUNS_SHARING_WORKERS = 64
_CHEAP_SECONDS = 2e-4  # Of an evaluation, beyond which our calls into XLA hardly count.


def needs_host(job: Job) -> bool:
    """Whether the objective or a constraint was wrapped in `host`."""
    assert isinstance(job.functions, Functions)
    functions = [job.functions.fun, *(c.fun for c in job.functions.constraints)]
    return any(isinstance(function, Host) for function in functions)


class _Unfinished(Exception):
    """The time has run out, or the runs cannot take what a batch gave."""


class HostDriver:
    """Advances a block of runs in step, so that their single probes fill a pool together.

    A program needs the number of residuals and constraints, which only a successful call shows.
    Until then runs are drafts: a program for guessed numbers steps them, and only the journal is
    saved. Then they begin again, and find in the journal the calls that were made.
    """

    threads = width = 1

    def __init__(
        self,
        job: Job,
        functions: HostFunctions,
        journal: Journal,
        book: Logbook,
        recall: Recall,
        may_pad: bool = True,
        deadline: float = math.inf,
        block_size: int | None = None,
    ) -> None:
        self._job, self.functions, self.journal, self._deadline = job, functions, journal, deadline
        self.book, self.recall, self.may_pad = book, recall, may_pad
        is_serial = functions.objective.workers is None
        self.block_size = block_size or (1 if is_serial else _RUNS_SHARING_WORKERS)
        self._drafts: dict[Name, Stepper] = {}
        # Spares compiling the method twice, unless all of the first calls fail or are forbidden.
        is_guess_good = functions.is_sized or (functions.is_told and not job.loss)
        self._has_answers, self._is_cheap, self._masks = False, False, FixedMask()
        self._build(is_opening=not is_guess_good)

    @property
    def program(self) -> Program:
        return self._machine.program

    @property
    def sizes(self) -> Sequence[int | None]:
        """Of the functions' slots, as far as they are known to the runs."""
        return self.functions.sizes if self.is_draft else self._sizes

    def advance(self, identities: np.ndarray, packed: Packed, evals: int) -> tuple[Packed, Report]:
        """Gives each run about `evals` more evaluations, or a fraction of a second in all."""
        runs = self.open(identities, packed)
        if evals == 0:
            reports = [self.recall.discounted(run.name, run.report()) for run in runs]
            return self.states(runs), _stack(reports)
        self.settle()
        began, used, is_cut, cause = time.monotonic(), 0, False, None
        pause = began + _SECONDS_PER_ADVANCE
        try:
            while used < evals and (live := [run for run in runs if len(run.points)]):
                used += self._answer(live, evals - used, pause)
                runs = self.resized(runs)
                if time.monotonic() > pause:
                    break
        except BaseException as error:
            is_cut, cause = True, None if isinstance(error, _Unfinished) else error
        self._is_cheap = time.monotonic() - began < _CHEAP_SECONDS * used
        runs = self.resized(runs)
        if self._is_outgrown:
            reports = _stack([run.report() for run in runs])
            raise CutShort(cause, self.states(runs), reports, self._renewed)
        advanced = self.states(runs), _stack([self.report(run) for run in runs])
        if is_cut:
            raise CutShort(cause, *advanced, None)
        return advanced

    def open(self, identities: np.ndarray, packed: Packed | None = None) -> list[Stepper]:
        """Runs in these states, or at their beginning."""
        if self.is_draft or not packed:
            packed = self.program.packing.zeros(len(identities))
        runs = []
        for i, name in enumerate(map(tuple, identities.tolist())):
            state = {dtype: rows[i] for dtype, rows in packed.items()}
            free = self.recall.count(name)
            runs.append(self._drafts.get(name) or Stepper(self._machine, name, state, free))
        if self.is_draft:
            self._drafts.update((run.name, run) for run in runs)
        return runs

    def states(self, runs: Sequence[Stepper]) -> Packed:
        """Drafts have none."""
        return {} if self.is_draft else _stack([run.packed for run in runs])

    def settle(self) -> None:
        """To be called when all that the runs were told is in states that can be saved."""
        if not self.is_draft:
            self.journal.settle()

    def sheet(self, run: Stepper) -> Sheet | None:
        """For the points that a run waits for, with what the journal knows of them.

        Calls that the run will never ask for, as after a change of method, count all the same.
        """
        while len(run.points):
            strays = self.journal.begin(sheet := self._blank(run.name, run.asked))
            if strays is None:
                if self.recall and not (self.is_draft or run.needs_fresh_values):
                    self.recall.fill(sheet, self._sizes)
                return sheet
            self.functions.fill([strays])
            self.journal.count_in(strays, run.nfev)
            self.log(strays)
            run.admit(strays.points, *strays.outputs(self._sizes))
        return None

    def tell(self, run: Stepper, sheet: Sheet) -> None:
        self._has_answers = True
        if not (self._is_outdated or self._is_outgrown):
            run.tell(sheet.outputs(self._sizes))
            run.allow(self.recall.count(run.name))

    def log(self, sheet: Sheet) -> None:
        self.recall.confirm(sheet, self.functions.assumed_sizes)
        if self.book.is_open:
            objective, constraints = sheet.outputs(self.functions.assumed_sizes())
            rest = objective[:, :0] if constraints is None else constraints
            rows = rows_of(self._job, sheet.run[2], sheet.points, objective, rest)
            paid = self.recall.are_paid(sheet)
            self.book.note(sheet.run, sheet.positions[paid], rows[paid])

    def resized(self, runs: list[Stepper]) -> list[Stepper]:
        """The runs to go on with: new ones, if the drafts have served their purpose."""
        if not self._is_outdated:
            return runs
        self.journal.rewind()
        self._build(is_opening=False)
        self._drafts = {}
        return self.open(np.array([run.name for run in runs], np.uint32))

    def restarted(self, job: Job, run: Stepper) -> Stepper:
        """The run with a new search, from the starts of that job."""
        old, self._job = self.program.packing.to_named(run.packed), job
        self._build(is_opening=False)
        new = self.program.packing.to_named(packed := self.program.packing.zeros(1))
        for name, leaf in new.items():
            if "search." not in name or ".penalty." in name:
                leaf[0] = old[name]
        if run.nfev:
            new["tally.restarts"] += 1
            new["tally.earlier_iterations"][0] = run.report().nit
        return self.open(np.array([run.name], np.uint32), packed)[0]

    def report(self, run: Stepper) -> Report:
        """It counts the calls that the run has not been told, such as those of a cut batch."""
        calls = self.journal.beyond(run.name, run.nfev)
        if calls is None:
            return self.recall.discounted(run.name, run.report())
        self.log(calls)
        report = run.report_with(calls.points, *calls.outputs(self._sizes))
        report = report._replace(live=np.asarray(len(run.points) > 0))
        return self.recall.discounted(run.name, report)

    @property
    def _is_outdated(self) -> bool:
        has_opened = self._is_opening and self._has_answers
        return self.is_draft and (self.functions.is_sized or has_opened)

    @property
    def _is_outgrown(self) -> bool:
        """Whether a call has returned more values than all before it, which had ended early."""
        return not self.is_draft and self.functions.sizes != self._sizes

    def _renewed(self, nfev: np.ndarray, x: np.ndarray) -> Packed:
        self.book.void()
        self.journal.rewind()
        self._build(is_opening=False)
        packing = self.program.packing
        leaves = packing.to_named(packed := packing.zeros(len(nfev)))
        record = {"nfev": nfev, "improved_at": nfev, "x": x, "fun": np.inf, "violation": np.inf}
        for name, value in record.items():
            if f"record.{name}" in leaves:
                leaves[f"record.{name}"][...] = value
        return packed

    def _answer(self, runs: Sequence[Stepper], evals: int, pause: float) -> int:
        """Evaluates and tells a batch of each run, or more within those limits. Says how much."""
        used = max(len(run.points) for run in runs)
        pairs = [(run, sheet) for run in runs if (sheet := self.sheet(run))]
        self._fill([sheet for _, sheet in pairs])
        if len(pairs) == 1 and self._may_be_asked_by(pairs[0][0]):
            [(run, sheet)], before = pairs, pairs[0][0].nfev
            answer = functools.partial(self._outputs, run.name, before + evals, pause)
            run.tell_and_ask(sheet.outputs(self._sizes), answer)
            return run.nfev - before
        for run, sheet in pairs:
            self.tell(run, sheet)
        return used

    def _may_be_asked_by(self, run: Stepper) -> bool:
        """That is from inside XLA, where a function might not be able to use an accelerator."""
        is_plain = self.block_size == 1 and not (self.is_draft or self.journal.holds(run.name))
        return self._is_cheap and is_plain and not self.recall and jax.default_backend() == "cpu"

    def _outputs(self, run: Name, until: int, pause: float, asked: Asked) -> Outputs | None:
        if asked.nfev >= until or time.monotonic() > pause:
            return None
        self.journal.begin(sheet := self._blank(run, asked))
        self._fill([sheet])
        return sheet.outputs(self._sizes)

    def _blank(self, run: Name, asked: Asked) -> Sheet:
        return Sheet.blank(run, asked.nfev, asked.points, asked.keys, len(self._sizes))

    def _fill(self, sheets: Sequence[Sheet]) -> None:
        if not self.functions.fill(sheets, self._deadline) or self._is_outgrown:
            raise _Unfinished
        for sheet in sheets:
            self.log(sheet)
            self._masks.check(sheet.tables.get(OBJECTIVE))

    def _build(self, is_opening: bool) -> None:
        job, functions = self._job, self.functions
        variation = job.variation
        sizes = functions.assumed_sizes()
        self._is_opening = is_opening
        if is_opening:
            job, variation = dataclasses.replace(job, method=FirstPoints(of=job.method)), None
        job = dataclasses.replace(
            job,
            functions=None,
            ranges=functions.ranges if sum(sizes[1:]) else (),
            sizes=Sizes(sizes[0], tuple(sizes[1:]) if sum(sizes[1:]) else ()),
            variation=variation,
        )
        machine = Machine(job.padded() if self.may_pad else job)
        self._machine, self._sizes, self.is_draft = machine, sizes, not functions.is_sized


def _stack(trees: list[Any]) -> Any:
    return jax.tree.map(lambda *leaves: np.stack(leaves), *trees)
