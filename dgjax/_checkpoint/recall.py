"""Evaluations that a run gets for free, because their outputs were known beforehand.

The run counts them like any others. So its budget grows by them, and its result leaves them out.
"""

import collections
from collections.abc import Callable, Mapping, Sequence

import numpy as np

from dgjax._checkpoint.journal import OBJECTIVE, Name, Sheet
from dgjax._run.job import Job
from dgjax._run.state import Report

_PREFIX = "recall/"
_MOST_FREE = 10  # Times the budget, so that a run ends even if it finds no new point.


class Recall:
    """It looks points up only if some variables are integers: others hardly ever meet again.

    A log has no residuals, and no single value for a stochastic function or for a batch of data.
    """

    def __init__(self, job: Job, stored: Mapping[str, np.ndarray] | None = None) -> None:
        is_fixed = not (job.stochastic or (job.variation and job.variation.data))
        self._applies = job.space.integer is not None and job.loss is None and is_fixed
        self._job, self._unconfirmed = job, job.earlier if self._applies else None
        self._outputs: dict[tuple[float, ...], np.ndarray] = {}
        self._free: dict[Name, tuple[int, ...]] = {}  # Positions in a run's count, rising.
        if stored and f"{_PREFIX}free" in stored:
            self._restore(stored)

    def __bool__(self) -> bool:
        return bool(self._outputs)

    def learn(self, points: np.ndarray, outputs: np.ndarray) -> None:
        """Each row of outputs has the value and then the constraints. Failures get another try."""
        if self._applies:
            good = np.isfinite(outputs).all(axis=1)
            keys = map(tuple, points[good].astype(self._job.space.lower.dtype).tolist())
            self._outputs.update(zip(keys, outputs[good], strict=True))

    def confirm(self, sheet: Sheet, sizes: Callable[[], Sequence[int]]) -> None:
        """Learns a warm start, if a run's first call gives what it has for its best point."""
        earlier = self._unconfirmed
        if earlier is None or 0 not in sheet.positions[:1] or not sheet.known[0].all():
            return
        assert earlier.outputs is not None
        self._unconfirmed, best = None, earlier.ranking[:1]
        found = np.hstack([table[:1] for table in sheet.outputs(sizes()) if table is not None])
        dtype = sheet.points.dtype
        if not np.array_equal(earlier.points[best].astype(dtype), sheet.points[:1]):
            return
        drift = earlier.drift(dtype)
        if np.array_equal(earlier.outputs[best].astype(dtype), found.astype(dtype)):
            self.learn(earlier.points, earlier.outputs)
        elif abs(earlier.outputs[best, 0] - found[0, 0]) <= drift and earlier.violations[best] == 0:
            # A rounded value must never be the best, or its repeat would pass for noise.
            is_worse = earlier.values > earlier.values[best] + 2 * drift
            self.learn(earlier.points[is_worse], earlier.outputs[is_worse])
            self.learn(sheet.points[:1], found)

    def fill(self, sheet: Sheet, sizes: Sequence[int]) -> None:
        most = _MOST_FREE * int(self._job.limits.max_evals)
        sheet.recalled += np.flatnonzero(~self.are_paid(sheet)).tolist()  # Before a resume.
        for row in np.flatnonzero(~sheet.known[:, OBJECTIVE]).tolist():
            outputs = self._outputs.get(tuple(sheet.points[row].tolist()))
            if outputs is not None and self.count(sheet.run) < most:
                self.excuse(sheet.run, int(sheet.positions[row]))
                sheet.recalled.append(row)
                parts = np.split(outputs[None], np.cumsum(sizes)[:-1], axis=1)
                for slot, part in reversed(list(enumerate(parts))):  # The first marks the call.
                    sheet.enter([row], slot, part)

    def excuse(self, run: Name, position: int) -> None:
        """Another thread may be saving, so nothing is changed in place."""
        if position not in (own := self._free.get(run, ())):
            self._free = self._free | {run: tuple(sorted((*own, position)))}

    def count(self, run: Name) -> int:
        return len(self._free.get(run, ()))

    def are_paid(self, sheet: Sheet) -> np.ndarray:
        free = self._free.get(sheet.run)
        return ~np.isin(sheet.positions, free) if free else np.ones(len(sheet.positions), bool)

    def discounted(self, run: Name, report: Report) -> Report:
        if not (free := self._free.get(run)):
            return report
        if (history := report.history) is not None:
            earlier = np.searchsorted(free, history.nfev).astype(np.int32)
            report = report._replace(history=history._replace(nfev=history.nfev - earlier))
        return report._replace(nfev=np.asarray(report.nfev - len(free), np.int32))

    def to_arrays(self) -> dict[str, np.ndarray]:
        outputs, free = self._outputs.copy(), self._free  # Another thread may be learning.
        if not (outputs or free):
            return {}
        arrays = {
            "points": np.array(list(outputs)),
            "outputs": np.array(list(outputs.values())),
            "free": np.array([(*run, at) for run, own in free.items() for at in own], np.int64),
        }
        return {_PREFIX + name: array for name, array in arrays.items()}

    def _restore(self, arrays: Mapping[str, np.ndarray]) -> None:
        if len(points := arrays[f"{_PREFIX}points"]):
            self.learn(points, arrays[f"{_PREFIX}outputs"])
        free: dict[Name, list[int]] = {}
        for *run, position in arrays[f"{_PREFIX}free"].tolist():
            free.setdefault(tuple(run), []).append(position)
        self._free = {run: tuple(own) for run, own in free.items()}


def most_free(arrays: Mapping[str, np.ndarray]) -> int:
    """Of any run in a checkpoint's arrays."""
    runs = collections.Counter(tuple(row[:-1]) for row in arrays.get(f"{_PREFIX}free", ()))
    return max(runs.values(), default=0)
