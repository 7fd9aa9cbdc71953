"""The logs of runs that Python watches. A row is filed by position, so it may be written twice."""

import threading
from collections.abc import Callable, Mapping

import numpy as np
from jax.typing import DTypeLike

from dgjax._checkpoint.journal import Name
from dgjax._run.log import Log

PREFIX = "log/"


class Logbook:
    """Unless it `keeps` a log, it only shows the first evaluation to `check_first`."""

    def __init__(self, dim: int, dtype: DTypeLike, keeps: bool) -> None:
        self.keeps, self._dim, self._dtype = keeps, dim, dtype
        self.check_first: Callable[[np.ndarray], None] | None = None
        # For each run, its rows by position. The point of one that was never written is NaN.
        self._tables: dict[Name, np.ndarray] = {}
        self._lock = threading.Lock()

    @property
    def is_open(self) -> bool:
        return self.keeps or self.check_first is not None

    def note(self, run: Name, positions: np.ndarray, rows: np.ndarray) -> None:
        """The positions rise. Rows gain columns when a call first shows its constraints."""
        with self._lock:
            check, self.check_first = self.check_first, None
            if self.keeps and len(rows):
                table = self._with_room(run, int(positions[-1]) + 1, rows.shape[1])
                with np.errstate(over="ignore"):
                    table[positions, : rows.shape[1]] = rows
        if check and len(rows) and positions[0] == 0:
            check(rows[0])

    def void(self) -> None:
        """All calls so far have proved to be failures."""
        for table in self._tables.values():
            table[:, self._dim :] = np.nan

    def gathered(self, identities: np.ndarray, nfev: np.ndarray, constraints: int) -> Log:
        """With a leading axis of runs, each with the rows that it has counted, and then NaN."""
        tables = [
            self._written(tuple(run))[:count]
            for run, count in zip(identities.tolist(), nfev.tolist(), strict=True)
        ]
        counts, width = np.array([len(t) for t in tables], np.int32), self._dim + 1 + constraints
        rows = np.full((len(tables), counts.max(), width), np.nan, self._dtype)
        for own, table in zip(rows, tables, strict=True):
            own[: len(table), : table.shape[1]] = table[:, :width]
        return Log(rows, counts)

    def to_arrays(self) -> dict[str, np.ndarray]:
        if not self.keeps:
            return {}
        with self._lock:
            runs = list(self._tables)
            places = [np.flatnonzero(~np.isnan(self._tables[run][:, 0])) for run in runs]
            width = max((table.shape[1] for table in self._tables.values()), default=0)
            rows = [self._with_room(r, 0, width)[own] for r, own in zip(runs, places, strict=True)]
        arrays = {
            "runs": np.array(runs, np.uint32).reshape(-1, 3),
            "lengths": np.array([len(own) for own in places], int),
            "positions": np.concatenate([np.arange(0, dtype=np.int32), *places], dtype=np.int32),
            "rows": np.concatenate([np.empty((0, width), self._dtype), *rows]),
        }
        return {PREFIX + name: array for name, array in arrays.items()}

    def restore(self, arrays: Mapping[str, np.ndarray]) -> None:
        """Takes up a stored log, and goes on with it, lest the next save lose it."""
        self.keeps, self.check_first, ends = True, None, np.cumsum(arrays[f"{PREFIX}lengths"])
        parts = (np.split(arrays[PREFIX + name], ends) for name in ("positions", "rows"))
        for run, positions, rows in zip(arrays[f"{PREFIX}runs"].tolist(), *parts, strict=False):
            self.note(tuple(run), positions, rows)

    def _written(self, run: Name) -> np.ndarray:
        with self._lock:
            table = self._with_room(run, 0, 1)
            return table[~np.isnan(table[:, 0])]

    def _with_room(self, run: Name, length: int, width: int) -> np.ndarray:
        old = self._tables.get(run, np.empty((0, 0), self._dtype))
        if len(old) >= length and old.shape[1] >= width:
            return old
        length = len(old) if len(old) >= length else max(length, 2 * len(old))
        self._tables[run] = new = np.full((length, max(width, old.shape[1])), np.nan, self._dtype)
        new[: len(old), : old.shape[1]] = old
        return new
