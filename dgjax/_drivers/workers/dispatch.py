"""Where a Python function's calls are made: here, on dgjax's processes, or on the user's pool."""

import contextlib
import functools
import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from dgjax._drivers.workers.calls import (
    Call,
    Caller,
    Worklist,
)
from dgjax._drivers.workers.users_pools import users_pool
from dgjax._problem.host import Host, granted_cores
from dgjax._problem.layout import Layout
from dgjax._problem.reading import Parts, Reader, read_forgiving, read_scalar


class Workers:
    """Makes the calls of one `host` function."""

    def __init__(self, host: Host, layout: Layout, args: tuple[Any, ...], read: Reader) -> None:
        self.forgives = host.on_error == "nan"
        if self.forgives and host.vectorized:
            read = functools.partial(read_forgiving, read)
        self._host, self.caller = host, Caller(host.fun, args, layout, host.vectorized, read)
        self.are_here = host.workers in (None, map) and host.timeout is None
        self.are_plain = self.are_here and not host.vectorized
        self._pool: Any = None
        self._call_sizes: set[int] = set()

    def split(self, rows: int, total: int, widths: Sequence[int | None] = ()) -> list[slice]:
        """The calls for `rows` points, out of `total` that are to be evaluated together.

        If all had as many points as one of the answer's `widths`, its columns would pass for rows.
        """
        workers, size = self._host.workers, 1
        if self._host.vectorized:
            count = 1 if workers is None else workers if type(workers) is int else granted_cores()
            size = max(math.ceil(total / count), 1)
        edges = {*range(0, rows, size), rows}
        if rows and len(self._call_sizes) == 1 and self._call_sizes.issubset(widths):
            edges.add(1)
        spans = list(itertools.starmap(slice, itertools.pairwise(sorted(edges))))
        self._call_sizes.update(span.stop - span.start for span in spans)
        return spans

    def worklist(
        self,
        calls: Sequence[Call],
        record: Callable[[int, Parts | None], None],
        deadline: float = math.inf,
    ) -> Worklist:
        return Worklist(calls, record, self.forgives, deadline)

    def make(self, worklist: Worklist) -> None:
        """Enters each call as it ends, until all have, one is fatal or the deadline passes."""
        if self.are_here:
            for index, call in enumerate(worklist.calls):
                if not worklist.is_open:
                    break
                worklist.enter(index, self.caller(call))
        else:
            self._pool = self._pool or self._open()
            self._pool.make(worklist)
        worklist.raise_fatal()

    def close(self) -> None:
        pool, self._pool = self._pool, None
        if hasattr(pool, "close"):
            pool.close()

    def _open(self) -> Any:
        workers = self._host.workers or 1
        if not isinstance(workers, int):
            return users_pool(self.caller, workers)
        from dgjax._drivers.workers.pool import Pool

        return Pool(self.caller, workers, self._host.timeout)


def values_at(host: Host, layout: Layout, points: np.ndarray, args: tuple[Any, ...]) -> np.ndarray:
    """A scalar function's value at each row."""
    values = np.full(len(points), np.nan)
    with contextlib.closing(Workers(host, layout, args, read_scalar)) as workers:
        spans = workers.split(len(points), len(points))

        def record(index: int, parts: Parts | None) -> None:
            values[spans[index]] = np.nan if parts is None else parts[0][:, 0]

        workers.make(workers.worklist([Call(points[span]) for span in spans], record))
    return values
