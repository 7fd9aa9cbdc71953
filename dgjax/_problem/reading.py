"""The one reading of what Python code gives: values, residuals and constraints, returned or told.

Whatever is missing becomes NaN, which fails its point.
"""

import contextlib
import decimal
import math
import numbers
import reprlib
import sys
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from dgjax._problem.functions import COMPLEX_MEND, check_scalar
from dgjax._problem.loss import CHOICES

Parts = tuple[np.ndarray, ...]
"""What a call returned, as tables with a row for each of its points."""

Reader = Callable[[Any, int | None], Parts]
"""Reads a returned object. The number is that of the points, if the function is vectorized."""

# A NaN with a mark in its spare bits, so that its cause survives copies and the way from a worker.
_MASKED_BITS = np.uint64(0x7FF8_0000_0000_0001)
_MASKED = _MASKED_BITS.view(np.float64)
_PLAIN = {float, int, np.float64, np.float32}


class NotReal(TypeError, ValueError):
    """Something is not real numbers. Released programs catch this as either kind."""


def real_array(value: Any) -> np.ndarray:
    """In float64, though booleans stay booleans."""
    if isinstance(value, list | tuple) and not _PLAIN.issuperset(map(type, value)):
        items = [real_array(item) for item in value]
        if len({item.shape for item in items}) > 1:
            raise ValueError(
                f"dgjax got rows of different lengths: {reprlib.repr(value)}. Fill a failed one "
                'with NaN, or with host(..., on_error="nan") let a short one count as failed.'
            )
        return np.array(items)
    array = np.asarray(value)
    if array.dtype == object and value is not None:
        array = np.array([_number(item) for item in array.flat]).reshape(array.shape)
    if array.dtype.kind == "c":
        raise NotReal(f"dgjax needs real numbers, but got complex ones. {COMPLEX_MEND}")
    if array.dtype.kind in "OSTUMm":
        mend = "Is a return statement missing?" if value is None else "Use NaN for a failure."
        raise NotReal(f"dgjax needs real numbers, but got {reprlib.repr(value)}. {mend}")
    array = array if array.dtype == bool else array.astype(np.float64)
    is_masked = hasattr(value, "filled") and np.any(value.mask)
    return np.where(value.mask, _MASKED, array) if is_masked else array


def was_masked(table: np.ndarray) -> np.ndarray:
    return table.view(np.uint64) == _MASKED_BITS


def read_scalar(value: Any, rows: int | None) -> Parts:
    if rows is None:
        if not isinstance(value, float):
            with contextlib.suppress(ValueError):  # The check has the better words.
                value = real_array(value)
            value = check_scalar(value).item()
        return (np.array(value, np.float64, ndmin=2),)
    values = real_array(value)
    if values.size != rows:
        raise _not_by_rows(value, values, rows)
    return (values.astype(np.float64).reshape(rows, 1),)


def read_vector(value: Any, rows: int | None) -> Parts:
    """Residuals or constraint values: an array or a pytree."""
    is_array = isinstance(value, np.ndarray) or (rows is not None and isinstance(value, list))
    leaves = [value] if is_array or value is None else jax.tree.leaves(value)
    tables = [_table(leaf, rows) for leaf in leaves]
    return (np.concatenate(tables or [np.empty((rows or 1, 0))], axis=1),)


def read_with_constraints(read: Reader, value: Any, rows: int | None) -> Parts:
    """The objective, the inequalities and the equalities."""
    if rows is None and _is_failure(value):
        value = value, None
    if not isinstance(value, tuple | list) or len(value) not in (2, 3):
        raise ValueError(
            "With constraints=True the function must return (value, g) or (value, g, h), for "
            f"g <= 0 and h = 0, but it returned {value!r}."
        )
    objective, *constraints = (*value, None)[:3]
    tables = (read_vector(() if part is None else part, rows)[0] for part in constraints)
    return *read(objective, rows), *tables


def read_as_both(read: Reader, value: Any, rows: int | None) -> Parts:
    """Of a function that is the objective and a constraint: a pair, or one thing that is both."""
    is_pair = isinstance(value, tuple) and len(value) == 2
    objective, constraint = value if is_pair else (value, value)
    return *read(objective, rows), *read_vector(constraint, rows)


def read_forgiving(read: Reader, value: Any, rows: int | None) -> Parts:
    """In a list of a vectorized function's rows, those that are short have failed."""

    def evened(node: Any) -> Any:
        if not isinstance(node, list) or len(node) != rows:
            return node
        failed = np.full_like(max(node, key=np.size), np.nan, float, subok=False)
        return [row if np.size(row) == failed.size else failed for row in node]

    return read(tuple(map(evened, value)) if type(value) is tuple else evened(value), rows)


def read_told_values(told: Any, count: int) -> np.ndarray:
    """A number for each point, as a column."""
    array = real_array(told)
    if array.size != count or np.squeeze(array).ndim > 1:
        raise ValueError(
            f"tell needs {count} values, one for each point asked, but got shape {array.shape}. "
            "Use NaN for a point that failed. "
            f"For residuals, give the Optimizer loss= one of {CHOICES}."
        )
    return array.reshape(count, 1)


def read_told_rows(told: Any, count: int, name: str) -> np.ndarray:
    """From a list with an item for each point, or from arrays with a leading axis of points."""
    if told is None:
        return np.empty((count, 0))
    try:
        if isinstance(told, list | tuple) and len(told) == count:
            return _stacked([read_vector(item, None)[0][0] for item in told])
        is_one_row = count == 1 and any(np.shape(a)[:1] != (1,) for a in jax.tree.leaves(told))
        return read_vector(told, None if is_one_row else count)[0]
    except NotReal:
        raise
    except ValueError:
        raise ValueError(
            f"tell needs {name} as {count} rows of real numbers, one for each point asked and all "
            f"of one length, with NaN for a failure. {_columns_mend(told, count)}It got {told!r}."
        ) from None


def _stacked(rows: list[np.ndarray]) -> np.ndarray:
    """A lone NaN stands for a whole row."""
    size = max(map(len, rows))
    return np.stack([np.full(size, np.nan) if np.isnan(row).all() else row for row in rows])


def _is_missing(value: Any) -> bool:
    return value is getattr(sys.modules.get("pandas"), "NA", ...)


def _is_failure(value: Any) -> bool:
    is_number = isinstance(value, float) or getattr(value, "shape", None) == ()
    return _is_missing(value) or (is_number and not real_array(value) < math.inf)


def _number(item: Any) -> Any:
    """Of an entry in an array of objects, such as a pandas column. Others stay, to be refused."""
    if item is None or _is_missing(item):
        return math.nan
    if isinstance(item, numbers.Real | decimal.Decimal):
        return float(item)
    return real_array(item).item() if getattr(item, "shape", None) == () else item


def _table(leaf: Any, rows: int | None) -> np.ndarray:
    values = real_array(leaf)
    if rows is not None and values.shape[:1] != (rows,):
        raise _not_by_rows(leaf, values, rows)
    return values.reshape(rows or 1, values.size // (rows or 1))


def _not_by_rows(value: Any, values: np.ndarray, rows: int) -> ValueError:
    mend = _columns_mend(value, rows) or "Reduce over axis 1, or set vectorized=False."
    return ValueError(
        f"A vectorized function must return one result per row: it got {rows} rows but "
        f"returned shape {values.shape}. {mend}".rstrip()
    )


def _columns_mend(value: Any, rows: int) -> str:
    is_listed = isinstance(value, list) or np.ndim(getattr(value, "T", 0)) == 2
    if is_listed and len(value) and all(np.shape(item) == (rows,) for item in value):
        return "If each of these is a column, join them with np.column_stack. "
    return ""
