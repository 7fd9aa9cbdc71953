"""Reads a log, or a DataFrame with its columns, as points whose values are known."""

import difflib
import re
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from dgjax._problem.arrays import as_point, is_pandas
from dgjax._problem.bounds import Box
from dgjax._problem.constraints import RETURNED, spread_ranges
from dgjax._problem.earlier import Earlier, violations_of
from dgjax._problem.layout import Layout
from dgjax._problem.names import Names, listed
from dgjax._problem.space import Space, read_points
from dgjax._problem.trees import is_traced
from dgjax._problem.warn import warn
from dgjax._results.evaluations import VALUE, Evaluations, table_of
from dgjax._results.structure import columns_of
from dgjax._run.job import Job
from dgjax._run.log import constraint_names

_VARIABLE, _CONSTRAINT = re.compile(r"x[.\[]"), re.compile(r"(constraint\d+|g|h)\[(\d+)\]")
_LABELS = "seed", "run"  # Of a sweep's runs.
_ROUNDINGS = 4  # By which a trip through text may move a point on a bound.


def is_log(warm_start: Any, x0: Any, bounds: Any) -> bool:
    """A DataFrame with only the variables' columns holds points without values."""
    if not (is_pandas(warm_start) and warm_start.ndim == 2):
        return isinstance(warm_start, Evaluations)
    named = x0 if x0 is not None else bounds
    known = set(named.keys()) if hasattr(named, "keys") else set()
    if VALUE in map(_header, warm_start) and VALUE not in known:
        return True
    if (
        x0 is None
        and known & set(warm_start)
        and (others := [c for c in warm_start if c not in known])
    ):
        warn(
            f"warm_start has no column {VALUE!r}, so {listed(list(map(repr, others)))} will be "
            f"searched as variables without bounds. If one holds the values, name it {VALUE!r}."
        )
    is_logged = [bool(_VARIABLE.match(str(name))) and name not in known for name in warm_start]
    if all(is_logged) and not known and is_logged:
        warn(f"warm_start has no column {VALUE!r}, so its points will all be evaluated.")
        return False
    return any(is_logged)


def example_in(log: Any, bounds: Any) -> Any:
    """The structure of the variables for a call without `x0`; `None` if the bounds give it."""
    if isinstance(log, Evaluations):
        rank = np.ndim(log.fun)
        return jax.tree.map(
            lambda a: np.zeros(a.shape[rank:], a.dtype) if _is_real(a) else _first(a, rank), log.x
        )
    if bounds is not None and not (isinstance(bounds, Box) and all(map(np.isscalar, bounds))):
        return None
    names = [n for n in map(_header, log) if not (n in (VALUE, *_LABELS) or _is_unnamed(n))]
    names = [name for name in names if not _CONSTRAINT.fullmatch(name)]
    if count := sum(name.startswith("x[") for name in names):
        return np.zeros(count)
    return dict.fromkeys((name.removeprefix("x.") for name in names), 0.0)


def read_log(log: Any, job: Job, example: Any) -> Earlier:
    """`example` is a point as the user wrote it, for its labels."""
    space = job.space
    if isinstance(log, Evaluations):
        table: dict[str, Any] = table_of(log, with_labels=False)
        rows = np.arange(len(log))
    else:
        if repeated := log.columns[log.columns.duplicated()].tolist():
            raise ValueError(f"warm_start has more than one column {repeated[0]!r}. Drop one.")
        kept = (name for name in log if not (_is_unnamed(name) and log[name].isna().all()))
        table, rows = {_header(name): log[name] for name in kept}, np.asarray(log.index)
    variables, carried = _variable_columns(space.layout, example, table)
    others = [name for name in table if name not in (*variables, *carried, VALUE, *_LABELS)]
    ranges, sizes = [*job.ranges, *RETURNED], []
    for i, (low, high, _) in enumerate(ranges):
        stem = f"constraint{i}" if i < len(job.ranges) else "gh"[i - len(job.ranges)]
        matches = filter(None, map(_CONSTRAINT.fullmatch, others))
        least = max(len(low), len(high)) if i < len(job.ranges) else 0
        sizes.append(max([least, *(int(m[2]) + 1 for m in matches if m[1] == stem)]))
    names = constraint_names(len(job.ranges), sizes)
    _check_columns(
        [*variables, VALUE, *names], [*(n for n in (*variables, VALUE) if n in table), *others]
    )
    numbers = np.column_stack([_numbers(n, table[n], rows) for n in (*variables, VALUE, *names)])
    points, values, constraints = np.split(numbers, [len(variables), len(variables) + 1], axis=1)
    has_value = np.isfinite(values[:, 0])
    points = _checked(points[has_value], space, "warm_start", variables, rows[has_value])
    allowed = spread_ranges(ranges, sizes, np.float64)
    violations = violations_of(constraints, allowed, job.equality_tol, space.lower.dtype)
    sign = -1 if job.maximize else 1
    outputs = numbers[has_value, len(variables) :]
    return Earlier(points, sign * outputs[:, 0], violations[has_value], names, outputs)


def read_added(points: Any, space: Space, x0: Any) -> np.ndarray:
    """As rows. A DataFrame's columns go by their names, if they are the variables'."""
    like = space.layout.unflatten(space.lower) if x0 is None else as_point(x0)
    labels, rows = list(map(Names.of(like).label, range(space.layout.size))), None
    if is_pandas(points) and points.ndim == 2:
        table = {_header(name): points[name] for name in points}
        variables, _ = _variable_columns(space.layout, like, table)
        if set(variables) & set(table):
            _check_columns(variables, list(table), "add")
            rows = np.column_stack([_numbers(n, table[n], points.index, "add") for n in variables])
    rows = read_points(points, like, "add") if rows is None else rows
    names = [f"variable {label}" for label in labels]
    return _checked(rows, space, "add", names, np.arange(len(rows))).astype(space.lower.dtype)


def _checked(
    points: np.ndarray, space: Space, what: str, names: Sequence[str], rows: np.ndarray
) -> np.ndarray:
    """Raises unless the search could have made them."""

    def refuse(is_wrong: np.ndarray, fault: str, mend: str) -> None:
        cells = np.argwhere(is_wrong)
        shown = [f"{names[i]} = {points[r, i]:g} in row {rows[r]}" for r, i in cells[:20].tolist()]
        if shown:
            count = int(is_wrong.any(axis=1).sum())
            raise ValueError(
                f"{what} has {count} point{'s' * (count > 1)} {fault}: {listed(shown)}. {mend}"
            )

    refuse(~np.isfinite(points), "with a gap", "Fill it in, or drop the row.")
    if is_traced(space.lower, space.upper, space.integer):
        return points
    if space.integer is not None:
        is_broken = space.integer[None] & (points != points.round())
        refuse(is_broken, "with a fraction in an integer variable", "Drop those rows.")
    inside = np.clip(points, space.lower, space.upper)
    is_outside = np.abs(points - inside) > _ROUNDINGS * np.finfo(space.lower.dtype).eps * abs(
        inside
    )
    refuse(is_outside, "outside the bounds", "Drop those rows, or widen the bounds.")
    return inside


def check_constraints(job: Job, names: Sequence[str]) -> None:
    """Once the functions have shown how many values they return."""
    if job.earlier is not None:
        _check_columns(names, job.earlier.constraint_names)


def check_best(job: Job, value: float) -> None:
    """Takes what the function now gives at the best of the earlier points."""
    assert job.earlier is not None
    stored = job.earlier.values[job.earlier.ranking[0]] * (-1 if job.maximize else 1)
    if not job.stochastic and not abs(value - stored) <= job.earlier.drift(job.space.lower.dtype):
        warn(
            f"The function now gives {value:.6g} at the best point of warm_start, where "
            f"{stored:.6g} is stored. It has changed, or it is noisy. The search starts there all "
            "the same, and reports only values that it has seen itself."
        )


def _variable_columns(layout: Layout, example: Any, table: Any) -> tuple[list[str], list[str]]:
    """The column of each variable, and those of the numbers that a model only carries along.

    A named variable may also go by its bare name.
    """
    places = np.arange(layout.size, dtype=float)
    columns = columns_of(layout.unflatten(np.stack([places, places + 1])), 1)
    found = {int(a): name for name, (a, b) in columns.items() if a != b and b == b}
    labels = Names.of(layout.unflatten(places) if example is None else as_point(example))
    variables = [found[i] for i in range(layout.size)]
    if not set(variables) & set(table):
        bare = [labels.label(i) for i in range(layout.size)]
        variables = bare if set(bare) & set(table) else variables
    return variables, [name for name in columns if name not in found.values()]


def _check_columns(wanted: Sequence[str], given: Sequence[str], what: str = "warm_start") -> None:
    missing = [name for name in wanted if name not in set(given)]
    unknown = [name for name in given if name not in set(wanted)]
    faults = [f"lacks the columns {listed(list(map(repr, missing)))}"] * bool(missing)
    faults += [f"has the unknown columns {listed(list(map(repr, unknown)))}"] * bool(unknown)
    if faults:
        close = unknown and difflib.get_close_matches(unknown[0], missing, 1)
        mend = (
            f"Is {unknown[0]!r} meant for {close[0]!r}?" if close else "Add, rename or drop them."
        )
        raise ValueError(f"{what} {', and '.join(faults)}. {mend}")


def _numbers(name: str, column: Any, rows: np.ndarray, what: str = "warm_start") -> np.ndarray:
    """One cell of text makes pandas read a whole column as text. An empty cell is NaN."""
    if isinstance(column.dtype, np.dtype) and column.dtype.kind in "biuf":
        return np.asarray(column, np.float64)
    cells, faults = column.to_numpy(object, na_value=np.nan), []
    numbers = np.full(len(cells), np.nan)
    for i, cell in enumerate(cells):
        try:
            numbers[i] = float(cell.strip() or "nan" if isinstance(cell, str) else cell)
        except (TypeError, ValueError):
            faults.append(f"{cell!r} in row {rows[i]}")
    if faults:
        raise ValueError(
            f"The column {name!r} of {what} must hold numbers, but has {listed(faults)}. "
            "Leave the value of a failed evaluation empty."
        )
    return numbers


def _header(name: Any) -> str:
    return str(name).strip()


def _is_unnamed(name: Any) -> bool:
    return str(name).startswith("Unnamed: ")


def _is_real(leaf: Any) -> bool:
    return hasattr(leaf, "dtype") and jax.numpy.issubdtype(leaf.dtype, np.floating)


def _first(leaf: Any, rank: int) -> Any:
    return leaf[(0,) * rank] if hasattr(leaf, "ndim") else leaf
