"""Points whose values are known, and those of them from which a search starts."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np

from dgjax._problem.arrays import numpy_for
from dgjax._problem.constraints import Range
from dgjax._problem.penalty import least_tolerance
from dgjax._problem.space import Space
from dgjax._problem.trees import is_traced

_SEEDS = 31  # Beside the best. Their number is fixed, so that one solver serves logs of any length.
_APART = 0.02  # Of the points' range. A log holds many near copies of each good point.
_DRIFT = 1e-3  # Relative. Less than that may be a spreadsheet's rounding.


@dataclasses.dataclass(frozen=True, eq=False)
class Earlier:
    """A row for each point, in the user's units."""

    points: np.ndarray
    values: np.ndarray  # Lower is better, and NaN or infinity is a failure.
    violations: np.ndarray
    constraint_names: tuple[str, ...] = ()
    outputs: np.ndarray | None = None  # Of a warm start: its values and constraints, as given.

    @property
    def ranking(self) -> np.ndarray:
        """The rows that have not failed, the best first."""
        order = np.lexsort((self.values, self.violations))
        return order[(np.isfinite(self.values) & np.isfinite(self.violations))[order]]

    def drift(self, dtype: Any) -> float:
        """By how much the best value may differ from the function's through rounding alone."""
        values = self.values[self.ranking]
        is_single = np.float32(values[0]) == values[0]
        eps = np.finfo(np.float32 if is_single else dtype).eps
        return float(_DRIFT * abs(values[0]) + eps * np.median(np.abs(values)))

    def join(self, other: "Earlier") -> "Earlier":
        own, theirs = ((each.points, each.values, each.violations) for each in (self, other))
        points, values, violations = map(np.concatenate, zip(own, theirs, strict=True))
        return Earlier(points, values, violations, self.constraint_names)


def violations_of(rows: np.ndarray, allowed: Range, equality_tol: Any, dtype: Any) -> np.ndarray:
    """The most by which each row of constraint values misses; NaN if one has failed."""
    if equality_tol is None or is_traced(equality_tol):
        equality_tol = least_tolerance(dtype)
    slack = np.where(allowed.low == allowed.high, equality_tol, 0)
    with np.errstate(invalid="ignore"):
        excess = np.fmax(allowed.low - rows, rows - allowed.high) - slack
    return np.max(excess, axis=1, initial=0)


def seeded(space: Space, earlier: Earlier) -> Space:
    """Its starts are the best point and any unknown ones of the user's, and then the seeds."""
    if not len(ranking := earlier.ranking):
        return space
    dtype = space.lower.dtype
    given = space.starts if space.known is None else space.starts[1:-_SEEDS]
    points = earlier.points[ranking].astype(dtype)
    if given is not None and not is_traced(given):
        given = given[np.array([not np.all(points == x, axis=1).any() for x in given], bool)]
    seeds = _spread_out(points[: max(np.count_nonzero(earlier.violations[ranking] == 0), 1)])
    values, rows = np.full(_SEEDS, np.inf, dtype), points[np.zeros(_SEEDS, int)]
    with np.errstate(over="ignore"):
        values[: len(seeds)], rows[: len(seeds)] = earlier.values[ranking[seeds]], points[seeds]
    starts = numpy_for(given).concatenate([points[:1], *([] if given is None else [given]), rows])
    return space.with_starts(starts, values)


def _spread_out(points: np.ndarray) -> Sequence[int]:
    """The first rows that are apart from each other, and from row 0."""
    scaled = points / np.where((ranges := np.ptp(points, axis=0)) > 0, ranges, 1)
    chosen, left = [0], np.arange(len(points))
    while len(chosen) <= _SEEDS:
        left = left[np.linalg.norm(scaled[left] - scaled[chosen[-1]], axis=1) > _APART]
        if not len(left):
            break
        chosen.append(int(left[0]))
    return chosen[1:]
