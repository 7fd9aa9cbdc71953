"""The names of the variables, and the reading of values that are given by name or by position."""

import dataclasses
import difflib
import math
from collections.abc import Hashable, Iterator, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from dgjax._problem.arrays import Array, as_point, is_pandas, numpy_for
from dgjax._problem.leaves import carried_leaves
from dgjax._problem.reading import real_array

_MOST_LISTED = 12


@dataclasses.dataclass(frozen=True)
class Names:
    """A point or a part of one, without its values.

    Attributes:
        path: Such as `layers[0].weight`; empty for the whole point.
        shape: Of a leaf; `None` for a branch.
        parts: A branch's parts by key, in the order of the flat vector; `None` for one that holds
            no variable. A labelled pandas Series is a leaf that has parts too.
        written: The keys of `parts` in the order that the user wrote them.
        axes: The labels of a pandas leaf.
    """

    path: str
    shape: tuple[int, ...] | None = None
    parts: dict[Hashable, "Names | None"] = dataclasses.field(default_factory=dict)
    written: tuple[Hashable, ...] = ()
    axes: tuple[Any, ...] = ()

    @classmethod
    def of(cls, point: Any) -> "Names":
        return _names(point, "", iter(carried_leaves(point))) or cls("")

    @property
    def size(self) -> int:
        return sum(math.prod(shape) for _, shape in self.leaves())

    def label(self, index: int) -> str:
        """What to call the variable at this position of the flat vector."""
        for part in filter(None, self.parts.values()):
            if index < part.size:
                return part.label(index)
            index -= part.size
        place = ", ".join(map(str, np.unravel_index(index, self.shape or ())))
        return f"{self.path}[{place}]" if self.path and place else self.path or str(index)

    def as_written(self) -> np.ndarray:
        """The positions of the flat vector, in the order that the user wrote them."""
        if self.shape is not None:
            return np.arange(self.size)
        positions, start = {}, 0
        for key, part in self.parts.items():
            positions[key] = start + (part.as_written() if part else np.arange(0))
            start += len(positions[key])
        return np.concatenate([np.arange(0), *(positions[key] for key in self.written)])

    def __str__(self) -> str:
        if not self.parts or self.shape is not None:
            return str(self.shape)
        return listed([f"{path} {shape}" for path, shape in self.leaves()])

    def leaves(self) -> Iterator[tuple[str, tuple[int, ...]]]:
        """The path and the shape of each array of variables."""
        if self.shape is not None:
            yield self.path, self.shape
        else:
            for part in filter(None, self.parts.values()):
                yield from part.leaves()


def _names(node: Any, path: str, carried: Iterator[bool]) -> Names | None:
    if not jax.tree_util.all_leaves([node]):
        parts = {key: _names(part, _joined(path, key), carried) for key, part in _parts(node)}
        written = tuple(node if isinstance(node, dict) and parts.keys() == node.keys() else parts)
        return Names(path, None, parts, written) if any(parts.values()) else None
    if next(carried):
        return None
    labels = _labels(node)
    parts = {label: Names(_joined(path, label), ()) for label in labels}
    return Names(path, np.shape(node), parts, labels, tuple(node.axes) if is_pandas(node) else ())


def _parts(node: Any) -> list[tuple[Hashable, Any]]:
    """A branch's children, under their keys, attributes' names or positions."""
    children = jax.tree.leaves_with_path(node, is_leaf=lambda child: child is not node)
    return [(_key(entry), child) for (entry,), child in children]


def _key(entry: Any) -> Hashable:
    fields = [field for field in ("key", "name", "idx") if hasattr(entry, field)]
    return getattr(entry, fields[0]) if fields else str(entry)


def _joined(path: str, key: Hashable) -> str:
    if isinstance(key, str) and key.isidentifier():
        return f"{path}.{key}" if path else key
    return f"{path}[{key!r}]"


def _labels(node: Any) -> tuple[Hashable, ...]:
    """Those of a pandas Series, unless they only count its entries or do not tell them apart."""
    if not is_pandas(node) or node.ndim != 1 or not node.index.is_unique:
        return ()
    labels = tuple(node.index.tolist())
    return () if labels == tuple(range(len(labels))) else labels


def listed(items: list[str], between: str = ", ") -> str:
    return between.join(items[:_MOST_LISTED] + ["..."] * (len(items) > _MOST_LISTED))


class Reader:
    """Reads one number for each variable. A value for a branch serves all its variables.

    Attributes:
        doubts: A sentence for each list whose entries may have gone to the wrong variables.
    """

    def __init__(self, what: str, default: float | None) -> None:
        """`what` names the input in messages. Without a `default`, no name may be left out."""
        self._what, self._default = what, default
        self.doubts: list[str] = []

    def read(self, given: Any, names: Names) -> Array:
        """A flat vector of floats."""
        if given is None and self._default is not None:
            return np.full(names.size, self._default)
        if type(given) in (list, tuple):
            given = [self._default if item is None else item for item in given]
            is_one_each = names.path and list(names.parts) == list(range(len(given)))
            given = given if is_one_each else as_point(given)
        if is_pandas(given):
            given = self._aligned(given, names)
        if isinstance(given, Mapping):
            return self._by_name(dict(given), names)
        if given is None or jax.tree_util.all_leaves([given]):
            return self._by_position(self._numbers(given, names), names)
        parts = dict(_parts(given))
        if isinstance(given, list) and list(parts) != list(names.parts):
            raise self._misfit(f"{len(parts)} parts", names)
        return self._by_name(parts, names)

    def _by_name(self, given: dict[Hashable, Any], names: Names) -> Array:
        if not names.parts:
            raise ValueError(
                f"{self._subject(names)} is given by name ({listed(list(map(repr, given)))}), but "
                "the variables there are an array. Make x0 a dict too, or give a list."
            )
        known = [key for key in names.written if names.parts[key]]
        for key in given.keys() - names.parts.keys():
            close = difflib.get_close_matches(str(key), list(map(str, known)), 1)
            raise ValueError(
                f"{self._subject(names)} names {key!r}, which is no variable. "
                + (f"Did you mean {close[0]!r}? " if close else "")
                + f"The names are {listed(list(map(repr, known)))}."
            )
        if self._default is None and (missing := [key for key in known if key not in given]):
            raise ValueError(f"{self._subject(names)} has no value for {missing[0]!r}. Give one.")
        pieces = [self.read(given.get(key), part) for key, part in names.parts.items() if part]
        return numpy_for(pieces).concatenate(pieces)

    def _by_position(self, numbers: Array, names: Names) -> Array:
        xp = numpy_for(numbers)
        if numbers.shape == (names.size,):
            order, known = names.as_written(), numbers if isinstance(numbers, np.ndarray) else None
            entries = np.arange(len(order)) if known is None else known
            if not np.array_equal(entries[order], entries, equal_nan=True):
                self.doubts.append(doubt(self._subject(names), names, known))
            return numbers
        try:
            shapes = [shape for _, shape in names.leaves()]
            return xp.concatenate([xp.broadcast_to(numbers, shape).ravel() for shape in shapes])
        except ValueError:
            raise self._misfit(f"shape {numbers.shape}", names) from None

    def _aligned(self, given: Any, names: Names) -> Any:
        """A Series as a dict, or a DataFrame in the order of the start's, if the labels match."""
        if given.ndim == len(names.axes) == 2:
            pairs = zip(given.axes, names.axes, strict=True)
            is_same = all(own.is_unique and set(own) == set(other) for own, other in pairs)
            return given.loc[names.axes[0], names.axes[1]] if is_same else given
        labels = _labels(given)
        if any(label in names.parts for label in labels):
            return dict(given.items())
        if labels and names.shape is not None and names.parts:
            self.doubts.append(
                f"{self._subject(names)} shares no label with x0, so it is read by position. "
                "Give it the same index, or call .to_numpy() on it."
            )
        return given

    def _numbers(self, value: Any, names: Names) -> Array:
        if is_pandas(value):
            value = np.array(value.to_numpy(object, na_value=np.nan).tolist())
        if hasattr(value, "filled"):  # What lies under a mask is no value.
            value = real_array(value)
        array = numpy_for(value).asarray(value)
        if array.dtype.kind not in "biuf" and not jnp.issubdtype(array.dtype, jnp.floating):
            raise TypeError(f"{self._subject(names)} must hold real numbers, but has {value!r}.")
        return array.astype(float)

    def _subject(self, names: Names) -> str:
        return f"{self._what} at {names.path}" if names.path else self._what

    def _misfit(self, found: str, names: Names) -> ValueError:
        return ValueError(
            f"{self._subject(names)} has {found} but the variables have shape {names}. "
            "Give one value for all of them, or one for each."
        )


def doubt(what: str, names: Names, values: np.ndarray | None = None) -> str:
    """Says which variable got what from a list beside a dict whose keys are not sorted."""
    shown = range(min(names.size, _MOST_LISTED + 1))
    got = [f"entry {i}" if values is None else f"{values[i]:g}" for i in shown]
    pairs = listed([f"{names.label(i)} gets {got[i]}" for i in shown])
    return f"{what}: read in the sorted order of the dict's keys, not as written, so {pairs}."
