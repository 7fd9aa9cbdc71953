"""Saves runs as they go, and resumes them once their functions prove to be the same."""

import contextlib
import math
import threading
import time
import warnings
from collections.abc import Iterator

import numpy as np

from dgjax._checkpoint import journal
from dgjax._checkpoint.evidence import agree, probe, reproduces
from dgjax._checkpoint.file import Checkpoint
from dgjax._checkpoint.journal import Journal, Sheet
from dgjax._checkpoint.logbook import Logbook
from dgjax._checkpoint.migrations import STATE, UNKNOWN_SIZE, Contents
from dgjax._drivers.oversight.schedule import Schedule
from dgjax._drivers.stepping.host import HostDriver
from dgjax._drivers.workers.functions import HostFunctions
from dgjax._run.job import Job

_OTHER_VALUES = "the objective or a constraint now gives other values"
_OTHER_CONSTRAINTS = "is of a search with other constraints"
# The least seconds between saves, and the least work between them as a multiple of a save's time.
_COMPILED_PACE, _HOST_PACE = (2.0, 40), (0.2, 10)


def checked_probes(file: Checkpoint, stored: Contents | None, job: Job) -> np.ndarray:
    """The values that identify traceable functions, which must be those of any stored file."""
    probes = probe(job)
    if stored and not agree(old := stored.arrays["probes"], probes):
        if file.is_checked and old.shape != probes.shape:
            raise file.other_sizes("the functions", old.shape[1], probes.shape[1])
        file.check(_OTHER_VALUES)
    return probes


def resume_journal(file: Checkpoint, stored: Contents, functions: HostFunctions) -> Journal:
    """Makes the calls that show the functions to be the file's, and learns their sizes from it."""
    arrays, slots = stored.arrays, len(functions.sizes)
    sizes = arrays["sizes"].tolist() if "sizes" in arrays else [UNKNOWN_SIZE] * slots
    if len(sizes) != slots:
        raise file.refusal(_OTHER_CONSTRAINTS)
    functions.learned.adopt([None if size == UNKNOWN_SIZE else size for size in sizes], file)
    witnesses: dict[int, Sheet] = {}

    def call(i: int) -> np.ndarray:
        keys = arrays["witness/keys"][[i]] if "witness/keys" in arrays else None
        run = tuple(arrays["witness/runs"][i].tolist())
        witnesses[i] = Sheet.blank(run, 1, arrays["witness/points"][[i]], keys, slots)
        functions.fill([witnesses[i]])
        return functions.evidence(witnesses[i])[0]

    def shows_noise(i: int) -> bool:
        """Then a run from before there were tests for noise makes its first at once."""
        return not agree(arrays["witness/rows"][[i]], functions.evidence(witnesses[i]))

    if file.is_checked and "witness/rows" in arrays:
        is_same = reproduces(arrays["witness/rows"], call, stored.has_shown_noise)
        if functions.learned.misfit and not is_same:
            raise functions.learned.misfit
        file.check(None if is_same else _OTHER_VALUES)
        if stored.header["version"] == 1 and any(map(shows_noise, witnesses)):
            arrays[f"{STATE}verdict.checked_at"] = np.zeros_like(arrays[f"{STATE}record.nfev"])
    if len(arrays["runs"]) and not functions.is_sized:
        raise file.refusal(_OTHER_CONSTRAINTS)
    return Journal(journal.from_arrays("journal", arrays, slots), list(witnesses.values()))


def journal_arrays(driver: HostDriver) -> dict[str, np.ndarray]:
    """All that a checkpoint keeps of Python functions."""
    functions, witnesses = driver.functions, driver.journal.witnesses()
    arrays = journal.to_arrays("journal", driver.journal.calls()) | driver.recall.to_arrays()
    arrays["sizes"] = np.array([UNKNOWN_SIZE if size is None else size for size in driver.sizes])
    if witnesses and (rows := functions.evidence(whole := Sheet.join(witnesses))).size:
        arrays["witness/runs"] = np.array([sheet.run for sheet in witnesses], np.uint32)
        arrays |= {"witness/points": whole.points, "witness/rows": rows}
        arrays |= {} if whole.keys is None else {"witness/keys": whole.keys}
    return arrays


class Saver:
    """Watches a schedule. Python functions have no `probes`."""

    def __init__(
        self, file: Checkpoint, schedule: Schedule, probes: np.ndarray | None, book: Logbook
    ) -> None:
        self._file, self._schedule, self._probes, self._book = file, schedule, probes, book
        self._pace = _HOST_PACE if probes is None else _COMPILED_PACE
        self._due, self._has_news = time.monotonic() + self._pace[0], False
        self._lock = threading.Lock()

    def __call__(self, schedule: Schedule | None = None) -> None:
        """Notes that there is more to save, and saves it if it is time."""
        self._has_news = True
        if time.monotonic() > self._due:
            self._save()

    @contextlib.contextmanager
    def watching(self) -> Iterator[None]:
        """Saves at the end, and the values of Python calls also while a later call takes long."""
        ended, driver = threading.Event(), self._schedule.driver
        if isinstance(driver, HostDriver):
            driver.functions.after_call = self
            threading.Thread(target=self._catch_up, args=(ended,), daemon=True).start()
        try:
            yield
        finally:
            ended.set()
            self._save(is_last=True)

    def _catch_up(self, ended: threading.Event) -> None:
        while not ended.wait(_HOST_PACE[0] / 2):
            if self._has_news and time.monotonic() > self._due:
                self._save()

    def _save(self, is_last: bool = False) -> None:
        """A full disk is only a warning: it must not cost the results in memory too."""
        with self._lock:
            began = time.monotonic()
            if began < self._due and not is_last:  # The other thread has just saved.
                return
            self._has_news = False
            try:
                self._write()
            except OSError as error:
                reason = error.strerror or str(error).rstrip(".")
                message = f"Could not save the checkpoint {self._file.path}: {reason}."
                warnings.warn(message, RuntimeWarning, stacklevel=1)
            finally:
                (least, work), ended = self._pace, time.monotonic()
                self._due = math.inf if is_last else ended + max(least, work * (ended - began))

    def _write(self) -> None:
        schedule, driver = self._schedule, self._schedule.driver
        program = driver.program
        # The journal first: it lets go of a call only after the states have it.
        extras = journal_arrays(driver) if isinstance(driver, HostDriver) else {}
        extras |= {} if self._probes is None else {"probes": self._probes}
        runs, packed = schedule.states()
        extras |= self._book.to_arrays()  # After the states, so that it has all they have counted.
        extras["nit"] = schedule.report(schedule.table()).nit[runs]
        if driver.program is program:
            self._file.write(program, runs, packed, extras)
        else:  # The other thread has just learned the functions' sizes.
            self._write()
