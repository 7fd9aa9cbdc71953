"""Runs blocks of runs in short slices, on a thread per core, and watches them in between."""

import concurrent.futures
import dataclasses
import functools
import math
import time
from collections.abc import Callable, Sequence
from typing import Any, Protocol

import jax
import numpy as np

from dgjax._drivers.host import CutShort
from dgjax._drivers.packing import Packed
from dgjax._drivers.program import Program
from dgjax._drivers.run import Report
from dgjax._problem.status import Status

_SLICE_SECONDS = 0.2  # Long enough to hide a call's cost, short enough for Ctrl-C.
_FIRST_SLICE = 64
_LONGEST_SLICE = 2**30


class Driver(Protocol):
    program: Program
    block_size: int
    threads: int

    def advance(
        self, identities: np.ndarray, packed: Packed, evals: int
    ) -> tuple[Packed, Report]: ...


@dataclasses.dataclass
class Block:
    """Runs that advance together. Other threads may read `packed` and `report` at any time."""

    identities: np.ndarray
    packed: Packed | None = None  # None before the first slice, and once no longer needed.
    report: Report | None = None

    @property
    def live(self) -> bool:
        return self.report is None or bool(self.report.live.any())


class Schedule:
    """Advances every run to its end, or to a stop from outside.

    Blocks normally run to their end one after another, so that memory does not grow with their
    number. With a deadline or a callback they take turns, so that a stop finds them level.
    """

    def __init__(self, driver: Driver, identities: np.ndarray, keep_states: bool = False) -> None:
        self.driver, size = driver, driver.block_size
        self.blocks = [Block(identities[i : i + size]) for i in range(0, len(identities), size)]
        self.stop: Status | None = None
        self._keep_states = keep_states
        self._slice = _FIRST_SLICE

    def run(
        self,
        watchers: Sequence[Callable[["Schedule"], None]] = (),
        deadline: float = math.inf,
        callback: Callable[["Schedule"], Any] | None = None,
        callback_evals: int = 1,
    ) -> None:
        """Calls each watcher a few times a second, and `callback` after each turn of all blocks."""

        def watch() -> None:
            for watcher in watchers:
                watcher(self)

        def work(block: Block, after_slice: Callable[[], None] | None = None) -> None:
            while block.live and self.stop is None:
                self._advance(block, callback_evals if callback else None)
                if time.monotonic() > deadline:
                    self.stop = self.stop or Status.TIME_LIMIT
                if after_slice:
                    after_slice()
                if callback or deadline < math.inf:
                    return

        with concurrent.futures.ThreadPoolExecutor(self.driver.threads) as pool:
            try:
                while self.stop is None and (live := [b for b in self.blocks if b.live]):
                    if self.driver.threads == 1 or len(live) == 1:
                        for block in live:
                            work(block, watch)
                    else:
                        _wait([pool.submit(work, block) for block in live], watch)
                    if callback and callback(self):
                        self.stop = self.stop or Status.CALLBACK
            except BaseException:
                self.stop = Status.INTERRUPTED
                raise

    def report(self) -> Report:
        """All runs so far. Those stopped from outside get that as their status."""
        reports = [block.report or self._unstarted(block) for block in self.blocks]
        report = jax.tree.map(lambda *parts: np.concatenate(parts), *reports)
        stopped = (report.status == Status.RUNNING) & (self.stop is not None)
        return report._replace(status=np.where(stopped, np.int32(self.stop or 0), report.status))

    def state_of(self, block: Block) -> Packed:
        return block.packed or self.driver.program.packing.zeros(len(block.identities))

    def _unstarted(self, block: Block) -> Report:
        if block.packed is not None:  # Restored from a checkpoint.
            return self.driver.advance(block.identities, block.packed, 0)[1]
        return jax.tree.map(lambda a: a.repeat(len(block.identities), 0), self._blank_report)

    @functools.cached_property
    def _blank_report(self) -> Report:
        identity = self.blocks[0].identities[:1]
        return self.driver.advance(identity, self.driver.program.packing.zeros(1), 0)[1]

    def _advance(self, block: Block, evals: int | None) -> None:
        size, began = evals or self._slice, time.perf_counter()
        try:
            packed, report = self.driver.advance(block.identities, self.state_of(block), size)
        except CutShort as cut:
            block.packed, block.report = cut.packed, cut.report
            if cut.cause is None:
                self.stop = Status.TIME_LIMIT
                return
            cause = cut.cause
        else:
            live = report.live.any()
            block.packed, block.report = packed if live or self._keep_states else None, report
            scale = _SLICE_SECONDS / max(time.perf_counter() - began, 1e-6)
            if live or scale < 1:  # A block that ended early says little about speed.
                self._slice = int(np.clip(size * min(scale, 8), 1, _LONGEST_SLICE))
            return
        raise cause  # Outside the handler, so that the user's traceback shows only their error.


def _wait(futures: list[Any], watch: Callable[[], None]) -> None:
    for future in futures:
        while not concurrent.futures.wait([future], timeout=_SLICE_SECONDS).done:
            watch()
        future.result()
        watch()
