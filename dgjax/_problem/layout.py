"""The user's view of a point (any pytree) against the methods' view (a flat vector)."""

import dataclasses
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from dgjax._problem.trees import is_traced


def _is_list_of_numbers(node: Any) -> bool:
    return type(node) in (list, tuple) and all(
        _is_list_of_numbers(item) or (jax.tree_util.all_leaves([item]) and np.ndim(item) == 0)
        for item in node
    )


def as_point(tree: Any) -> Any:
    """Reads a plain list of numbers as an array, as SciPy does. Other pytrees stay as they are."""
    if not _is_list_of_numbers(tree):
        return tree
    try:
        return jnp.asarray(tree) if is_traced(tree) else np.asarray(tree)
    except (TypeError, ValueError):  # Ragged, so a pytree.
        return tree


@dataclasses.dataclass(frozen=True)
class Layout:
    """The structure of a point: its pytree and the shape of each leaf."""

    treedef: Any
    shapes: tuple[tuple[int, ...], ...]

    @classmethod
    def of(cls, point: Any) -> "Layout":
        leaves, treedef = jax.tree.flatten(point)
        return cls(treedef, tuple(np.shape(leaf) for leaf in leaves))

    @property
    def size(self) -> int:
        return sum(math.prod(shape) for shape in self.shapes)

    def unflatten(self, flat: Any) -> Any:
        """Turns the last axis into the user's structure, keeping any leading axes."""
        if self.shapes == (flat.shape[-1:],):  # One vector: the usual case, met at every host call.
            return self.treedef.unflatten([flat])
        leaves, start = [], 0
        for shape in self.shapes:
            stop = start + math.prod(shape)
            leaves.append(flat[..., start:stop].reshape(flat.shape[:-1] + shape))
            start = stop
        return self.treedef.unflatten(leaves)

    def flatten(self, tree: Any, name: str) -> Any:
        """One number per variable from a point, or from a prefix of its structure, broadcast."""
        tree = as_point(tree)
        xp = jnp if is_traced(tree) else np
        if jax.tree_util.all_leaves([tree]) and np.shape(tree) == (self.size,):
            return _numbers(xp, tree, name)
        pieces: list[Any] = []

        def spread(value: Any, indices: Any) -> None:
            numbers = _numbers(xp, value, name)
            pieces.extend(
                xp.broadcast_to(numbers, self.shapes[i]).ravel() for i in jax.tree.leaves(indices)
            )

        indices = self.treedef.unflatten(range(len(self.shapes)))
        try:
            jax.tree.map(spread, tree, indices)
            return xp.concatenate(pieces)
        except ValueError:
            raise ValueError(
                f"{name} has shape {Layout.of(tree)} but the variables have shape {self}. "
                "Give one value for all of them, or one for each."
            ) from None

    def __str__(self) -> str:
        return str(self.treedef.unflatten(self.shapes))


def _numbers(xp: Any, value: Any, name: str) -> Any:
    array = xp.asarray(value)
    if array.dtype.kind in "OSUcMm":
        raise TypeError(f"{name} must hold real numbers, but has {value!r}.")
    return array.astype(float)
