"""Runs blocks of runs in short bursts, on a thread per core, and watches them in between."""

import collections
import concurrent.futures
import dataclasses
import functools
import math
import threading
import time
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

from dgjax._drivers.oversight.heaps import Heaps
from dgjax._drivers.oversight.interrupts import recovering_interrupts
from dgjax._drivers.stepping.driver import CutShort, Driver, Renewal
from dgjax._problem.status import Status
from dgjax._run.packing import Packed
from dgjax._run.state import Report

_BURST_SECONDS = 0.2  # Long enough to hide a call's cost, short enough for Ctrl-C.
_FIRST_BURST = 64
_LONGEST_BURST = 2**30


@dataclasses.dataclass(slots=True)
class _Block:
    """Runs that advance together."""

    runs: slice
    packed: Packed | None = None  # None before the first burst, and once no longer needed.
    live: bool = True


class Schedule:
    """Advances every run to its end, or to a stop from outside.

    Blocks normally run to their end one after another, so that memory does not grow with their
    number. With a deadline or a callback they take turns, so that a stop finds them level.
    """

    def __init__(self, driver: Driver, identities: np.ndarray, keep_states: bool = False) -> None:
        self.driver, self._identities, self._keep_states = driver, identities, keep_states
        runs, size = len(identities), driver.block_size
        self._blocks = [_Block(slice(i, min(i + size, runs))) for i in range(0, runs, size)]
        self.stop: Status | None = None
        self._burst, self._busy, self._lock = _FIRST_BURST, 0, threading.Condition()
        _, blank = driver.advance(np.zeros((1, 3), np.uint32), driver.program.packing.zeros(1), 0)
        self._treedef: Any
        fields, self._treedef = jax.tree.flatten(blank)
        self._row = np.dtype([("", field.dtype, field.shape[1:]) for field in fields])
        self._blank = self._rows(blank)
        self._table = self._blank.repeat(runs)

    def run(
        self,
        watchers: Sequence[Callable[["Schedule"], None]] = (),
        deadline: float = math.inf,
        callback: Callable[[], Any] | None = None,
        callback_evals: int = 1,
    ) -> None:
        """Calls each watcher a few times a second, and `callback` after each turn of all blocks."""

        def watch() -> None:
            raise_interrupt()
            for watcher in watchers:
                watcher(self)

        def work(waiting: collections.deque[_Block], after_burst: Callable[[], None]) -> None:
            while self.stop is None:
                if not (blocks := self._take(waiting)):
                    return
                try:
                    self._advance(blocks, callback_evals if callback else None)
                    if time.monotonic() > deadline:
                        self.stop = self.stop or Status.TIME_LIMIT
                finally:
                    with self._lock:
                        if not callback and deadline == math.inf:
                            waiting.extendleft(block for block in reversed(blocks) if block.live)
                        self._busy -= len(blocks)
                        self._lock.notify_all()
                after_burst()

        pool, heaps = concurrent.futures.ThreadPoolExecutor(self.driver.threads), Heaps()
        with recovering_interrupts() as raise_interrupt, pool:
            try:
                while self.stop is None and (live := [b for b in self._blocks if b.live]):
                    waiting, threads = collections.deque(live), min(self.driver.threads, len(live))
                    if threads == 1:
                        work(waiting, watch)
                    else:
                        share = functools.partial(work, waiting, lambda: None)
                        _wait([pool.submit(heaps.run_apart, share) for _ in range(threads)], watch)
                    if callback and callback():
                        self.stop = self.stop or Status.CALLBACK
            except BaseException:
                self.stop = Status.INTERRUPTED
                raise

    def table(self) -> np.ndarray:
        """A record for each run so far. Those stopped from outside get that as their status."""
        with self._lock:
            table = self._table.copy()
        return self._stopped(table)

    def placed(self, runs: int, share: slice) -> np.ndarray:
        """The table as a share of a larger one, whose other runs have not begun."""
        whole = self._stopped(self._blank.repeat(runs))
        whole[share] = self.table()
        return whole

    def report(self, table: np.ndarray) -> Report:
        """A view of a table, by field."""
        return self._treedef.unflatten(table[name] for name in self._row.names or ())

    def states(self) -> tuple[np.ndarray, Packed]:
        """The positions of the runs that have begun, and their states."""
        begun, parts = np.zeros(len(self._identities), bool), []
        with self._lock:
            blocks = [(block, block.packed) for block in self._blocks]
        for block, packed in blocks:
            if packed:
                begun[block.runs] = True
                size = block.runs.stop - block.runs.start  # An accelerator's states are padded.
                parts.append({dtype: np.asarray(rows)[:size] for dtype, rows in packed.items()})
        return np.flatnonzero(begun), _joined(parts or [self.driver.program.packing.zeros(0)])

    def restore(self, runs: np.ndarray, packed: Packed) -> None:
        """Takes what `states` gave, whatever the size of its blocks was."""
        size, whole = self.driver.block_size, self.driver.program.packing.zeros(len(self._table))
        for dtype, rows in packed.items():
            whole[dtype][runs] = rows
        for position in np.unique(runs // size):
            block = self._blocks[position]
            states = {dtype: rows[block.runs] for dtype, rows in whole.items()}
            _, report = self.driver.advance(self._identities[block.runs], states, 0)
            self._store([block], states, report)

    def _renew(self, renewal: Renewal) -> None:
        with self._lock:
            report = self.report(self._table)
            begun = np.flatnonzero(report.nfev)
            states = renewal(report.nfev[begun], report.x[begun])
            for block in self._blocks:
                block.packed = None
            self.restore(begun, states)

    def _stopped(self, table: np.ndarray) -> np.ndarray:
        status = self.report(table).status
        status[status == Status.RUNNING] = self.stop or Status.RUNNING
        return table

    def _rows(self, report: Report) -> np.ndarray:
        rows = np.empty(len(report.fun), self._row)
        for name, field in zip(self._row.names or (), jax.tree.leaves(report), strict=True):
            rows[name] = field
        return rows

    def _take(self, waiting: collections.deque[_Block]) -> list[_Block]:
        """As many as the driver can advance at once, but no more than one thread's share."""
        with self._lock:
            self._lock.wait_for(lambda: waiting or not self._busy)  # Others may return some.
            share = math.ceil((len(waiting) + self._busy) / self.driver.threads)
            count = min(self.driver.width, share, len(waiting))
            self._busy += count
            return [waiting.popleft() for _ in range(count)]

    def _store(self, blocks: list[_Block], packed: Packed, report: Report) -> None:
        rows, size = self._rows(report), self.driver.block_size
        for position, block in enumerate(blocks):
            own = slice(position * size, (position + 1) * size)
            live = bool(report.live[own].any())
            with self._lock:  # One assignment, so that Ctrl-C cannot part a point from its value.
                self._table[block.runs] = rows[own]
            keep = live or self._keep_states
            block.packed = {dtype: _share(a, own) for dtype, a in packed.items()} if keep else None
            block.live = live

    def _advance(self, blocks: list[_Block], evals: int | None) -> None:
        size, began = evals or self._burst, time.perf_counter()
        identities = [self._identities[block.runs] for block in blocks]
        packing = self.driver.program.packing
        states = [
            b.packed or packing.zeros(len(i)) for b, i in zip(blocks, identities, strict=True)
        ]
        joined = np.concatenate(identities), states[0] if len(blocks) == 1 else _joined(states)
        try:
            self._store(blocks, *self.driver.advance(*joined, size))
        except CutShort as cut:
            self._store(blocks, cut.packed, cut.report)
            if cut.renewal:
                self._renew(cut.renewal)
            if cut.cause is None:
                self.stop = self.stop if cut.renewal else Status.TIME_LIMIT
                return
            cause = cut.cause
        else:
            scale = _BURST_SECONDS / max(time.perf_counter() - began, 1e-6)
            if scale < 1 or any(b.live for b in blocks):  # An early end says little about speed.
                self._burst = int(min(max(size * min(scale, 8), 1), _LONGEST_BURST))
            return
        raise cause  # Outside the handler, so that the user's traceback shows only their error.


def _joined(parts: list[Packed]) -> Packed:
    return {dtype: np.concatenate([part[dtype] for part in parts]) for dtype in parts[0]}


def _share(array: Any, rows: slice) -> Any:
    """A view of one of XLA's buffers would keep all of it. An accelerator has one block a call."""
    return array[rows].copy() if isinstance(array, np.ndarray) else array


def _wait(workers: Any, watch: Callable[[], None]) -> None:
    while workers:
        done, workers = concurrent.futures.wait(workers, _BURST_SECONDS, "FIRST_EXCEPTION")
        for worker in done:
            worker.result()
        watch()
