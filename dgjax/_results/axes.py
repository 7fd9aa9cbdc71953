"""The labelled leading axes of a batch of runs."""

import itertools
from collections.abc import Iterator
from typing import Any

import numpy as np

Axes = tuple[tuple[str, tuple[Any, ...]], ...]


def complete(axes: Axes, shape: tuple[int, ...]) -> Axes:
    """Axes for all of `shape`: those that `vmap` added, or indexing changed, are numbered."""
    extra = len(shape) - len(axes)
    if extra < 0 or shape[extra:] != tuple(len(labels) for _, labels in axes):
        axes, extra = (), len(shape)
    names = [f"batch_{i}" for i in range(extra)]
    if names and not axes:
        names[-1] = "run"
    return *((name, tuple(range(n))) for name, n in zip(names, shape, strict=False)), *axes


def positions(axes: Axes) -> Iterator[tuple[tuple[int, ...], dict[str, Any]]]:
    """Each index into the axes, with its labels by name."""
    for index in itertools.product(*(range(len(labels)) for _, labels in axes)):
        yield index, {name: labels[i] for (name, labels), i in zip(axes, index, strict=True)}


def locate(axes: Axes, name: str, wanted: Any) -> tuple[int, Any]:
    """The position of an axis, and of a label or of each of a list of labels along it."""
    names = [name for name, _ in axes]
    if name not in names:
        raise ValueError(f"There is no axis {name!r}. This result's axes are {names}.")
    labels = axes[names.index(name)][1]
    listed = np.atleast_1d(np.asarray(wanted, object)).tolist()
    if not listed or any(label not in labels for label in listed):
        shown = ", ".join(map(repr, labels[:20])) + (", ..." if len(labels) > 20 else "")
        raise ValueError(f"Cannot select {name}={wanted!r}. Its labels are {shown}.")
    found = [labels.index(label) for label in listed]
    return names.index(name), found if np.ndim(wanted) else found[0]
