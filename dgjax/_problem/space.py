"""The search space: box, starting points and integer variables, checked and flattened."""

import dataclasses
import functools
from typing import Any

import jax
import numpy as np
from jax.typing import DTypeLike

from dgjax._problem import checks
from dgjax._problem.arrays import Array, as_point, is_pandas, map_as_written, numpy_for
from dgjax._problem.bounds import example_of, read_corners
from dgjax._problem.frame import Frame, frames_of
from dgjax._problem.layout import Layout
from dgjax._problem.leaves import carried_leaves, is_data, is_key
from dgjax._problem.names import Names, Reader, doubt
from dgjax._problem.scale import Scale, choose_scale
from dgjax._problem.trees import is_traced, static
from dgjax._problem.warn import warn

_BY_NAME = (
    'Give bounds and integrality by name, as in bounds={"rate": (0, 2)}, or write the keys in '
    "sorted order."
)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Space:
    """Where to search, in the user's units."""

    lower: Any
    upper: Any
    starts: Any  # (k, n), x0 first; None if the user gave no point.
    integer: Any  # (n,) bool; None if all variables are continuous.
    scale: Scale | None  # None if every variable is scaled by its box alone.
    frames: tuple[Frame, ...]
    is_valid: Any  # What the checks of `read_space` find of traced input, for which none can raise.
    layout: Layout = static()
    known: Any = None  # Values of the last starts, which are not evaluated; inf marks a spare row.

    @property
    def is_rescaled(self) -> bool:
        """Whether a method's coordinates may differ from those of `plain()`."""
        return self.scale is not None

    def with_starts(self, starts: Array, known: Array | None) -> "Space":
        """They are known to be inside the box."""
        box = self.lower, self.upper
        scale = choose_scale(*box, starts, self.integer)
        frames, is_valid = frames_of(*box, starts, self.integer, scale), _is_valid(*box, starts)
        return Space(*box, starts, self.integer, scale, frames, is_valid, self.layout, known)

    def plain(self) -> "Space":
        """The same space, scaled by its box alone, as in checkpoints of format 1."""
        frames = frames_of(self.lower, self.upper, self.starts, self.integer, None)
        return dataclasses.replace(self, scale=None, frames=frames)


def read_space(
    x0: Any,
    bounds: Any,
    warm_start: Any,
    integrality: Any,
    dtype: DTypeLike | None = None,
    *,
    positional: tuple[str, ...] = (),
    like: Any = None,
) -> Space:
    """Checks the user's description of the variables.

    `dtype=None` follows JAX and x0. `positional` describes further inputs that address the
    variables by position, such as "A LinearConstraint's columns". Without a start, the variables
    have the structure of `like`.
    """
    points = ([] if x0 is None else [as_point(x0)]) + _split_points(warm_start)
    like = points[0] if points else like
    if like is None and bounds is None:
        raise ValueError("Give x0, bounds or both: without either the variables are unknown.")
    corners = read_corners(bounds, like)
    example = example_of(corners) if like is None else like
    layout, names = Layout.of(example), Names.of(example)
    if layout.size == 0:
        raise ValueError("There are no variables: x0 or bounds is empty, or holds no numbers.")
    what = "x0" if warm_start is None else "x0 or warm_start"
    starts = _read_starts(points, names, what)
    lower, upper, integer = _read_columns(corners, integrality, names, positional)
    written_in = _default_dtype(points)
    dtype = np.dtype(dtype or written_in)
    if not is_traced(lower, upper):
        checks.check_box(lower, upper, names)
        checks.check_range(np.clip(0, lower, upper), names, "The box", dtype)
    if starts is not None and not is_traced(lower, upper, starts):
        checks.check_starts(starts, (lower, upper), names, what, written_in)
        checks.check_range(starts, names, what, dtype)
    low, high = _representable(lower, upper, integer, names, dtype)
    if starts is not None:
        xp = numpy_for(low, high, starts)
        # Rounding may have moved a bound past a start that lay on it.
        inside = (lower[None] <= starts) & (starts <= upper[None]) | (xp is np)
        starts = starts.astype(dtype)
        starts = xp.where(inside, xp.clip(starts, low[None], high[None]), starts)
    scale = choose_scale(low, high, starts, integer)
    frames = frames_of(low, high, starts, integer, scale)
    return Space(low, high, starts, integer, scale, frames, _is_valid(low, high, starts), layout)


def _is_valid(lower: Array, upper: Array, starts: Array | None) -> Array:
    xp = numpy_for(lower, upper, starts)
    valid = xp.all((lower <= upper) & (lower < np.inf) & (upper > -np.inf))
    if starts is not None:
        valid &= xp.all((lower[None] <= starts) & (starts <= upper[None]) & xp.isfinite(starts))
    return valid


def read_points(points: Any, like: Any, what: str) -> np.ndarray:
    """As rows, from a list of points such as `like`, or from arrays with a leading axis."""
    return np.asarray(
        _read_starts([like, *_split_points(points, what)], Names.of(like), what, what)
    )[1:]


def read_bounds(bounds: Any, start: Any) -> tuple[Array, Array]:
    """The flat corners of the box around a start, unchecked."""
    return _read_columns(read_corners(bounds, start), None, Names.of(start), ())[:2]


def _split_points(warm_start: Any, what: str = "warm_start") -> list[Any]:
    if warm_start is None:
        return []
    if type(warm_start) in (list, tuple):
        return [as_point(point) for point in warm_start]
    if is_pandas(warm_start) and warm_start.ndim == 2:
        return [row for _, row in warm_start.iterrows()]
    leaves = jax.tree.leaves(warm_start)
    is_carried = carried_leaves(warm_start)
    lengths = {np.shape(leaf)[:1] for i, leaf in enumerate(leaves) if not is_carried[i]}
    if len(lengths) != 1 or lengths == {()}:
        log = " Known values go in a log, or in a DataFrame with its columns." * (
            what == "warm_start"
        )
        raise ValueError(f"{what} must be a list of points, or have a leading axis of points.{log}")
    (count,) = lengths.pop()

    def row(leaf: Any, i: int) -> Any:
        has_rows = (is_data(leaf) or is_key(leaf)) and np.shape(leaf)[:1] == (count,)
        return (leaf.iloc[i] if is_pandas(leaf) else leaf[i]) if has_rows else leaf

    return [map_as_written(functools.partial(row, i=i), warm_start) for i in range(count)]


def _read_starts(
    points: list[Any], names: Names, what: str, source: str = "warm_start"
) -> Array | None:
    for own in map(Names.of, points[1:]):
        # A start is not broadcast. Where names differ, the reader says which.
        if dict(own.leaves()) != dict(names.leaves()) and not _differ_in_names(own, names):
            raise ValueError(
                f"A point of {source} has shape {own} but the variables have shape {names}. "
                "Give a list of points like x0, or an array with one point a row."
            )
    rows = [Reader(what, None).read(point, names) for point in points]
    return numpy_for(rows).stack(rows) if rows else None


def _differ_in_names(one: Names, other: Names) -> bool:
    paths = dict(one.leaves()).keys(), dict(other.leaves()).keys()
    return bool(one.parts and other.parts) and paths[0] != paths[1]


def _read_columns(
    corners: tuple[Any, Any], integrality: Any, names: Names, positional: tuple[str, ...]
) -> tuple[Array, Array, Array | None]:
    """The lower and upper bounds and the integer variables, with one warning for all doubts."""
    is_listed = isinstance(integrality, list | tuple | set | frozenset) and len(integrality) > 0
    if is_listed and all(isinstance(name, str) for name in integrality):
        integrality = dict.fromkeys(integrality, True)
    readers = (
        Reader("The lower bound", -np.inf),
        Reader("The upper bound", np.inf),
        Reader("integrality", 0.0),
    )
    lower, upper, whole = (
        reader.read(given, names)
        for reader, given in zip(readers, (*corners, integrality), strict=True)
    )
    doubts = [sentence for reader in readers for sentence in reader.doubts]
    if np.any(np.diff(names.as_written()) < 0):
        doubts += [doubt(what, names) for what in positional]
        doubts += [_BY_NAME] if doubts else []
    if doubts:
        warn(" ".join(doubts))
    return lower, upper, whole != 0 if is_traced(whole) or whole.any() else None


def _default_dtype(points: list[Any]) -> np.dtype:
    flags = (zip(jax.tree.leaves(p), carried_leaves(p), strict=True) for p in points)
    leaves = [leaf for pairs in flags for leaf, is_carried in pairs if not is_carried]
    if leaves and all(getattr(leaf, "dtype", None) == np.float32 for leaf in leaves):
        return np.dtype(np.float32)
    return jax.dtypes.canonicalize_dtype(np.float64)


def _representable(
    lower: Array, upper: Array, integer: Array | None, names: Names, dtype: np.dtype
) -> tuple[Array, Array]:
    """The widest box inside the given one that ends on numbers the variables can take."""
    xp = numpy_for(lower, upper, integer)
    if integer is not None:
        lower = xp.where(integer, xp.ceil(lower), lower)
        upper = xp.where(integer, xp.floor(upper), upper)
    if xp is not np:
        return xp.asarray(lower, dtype), xp.asarray(upper, dtype)
    for i in np.flatnonzero(lower > upper).tolist():
        raise ValueError(
            f"Variable {names.label(i)} is an integer but its bounds hold no whole number. "
            "Widen them, or mark it continuous."
        )
    if message := checks.coarseness(lower, upper, integer, names, dtype):
        warn(message)
    with np.errstate(over="ignore"):
        low, high = np.asarray(lower, dtype), np.asarray(upper, dtype)
    inner_low = np.where((low < lower) & np.isfinite(low), np.nextafter(low, high), low)
    inner_high = np.where((high > upper) & np.isfinite(high), np.nextafter(high, low), high)
    empty = inner_low > inner_high  # Then the nearest number stands for the box.
    return np.where(empty, low, inner_low), np.where(empty, low, inner_high)
