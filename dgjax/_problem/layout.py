"""The user's view of a point (any pytree) against the methods' view (a flat vector)."""

import dataclasses
import functools
import math
from typing import Any

import jax
import numpy as np

from dgjax._problem.arrays import Array, numpy_for
from dgjax._problem.leaves import carried_leaves
from dgjax._problem.trees import Frozen


@dataclasses.dataclass(frozen=True)
class Layout:
    """The structure of a point.

    Attributes:
        treedef: Its pytree.
        shapes: Of the leaves that are variables.
        carried: The other leaves, each with its position among all leaves.
    """

    treedef: Any
    shapes: tuple[tuple[int, ...], ...]
    carried: tuple[tuple[int, Frozen], ...] = ()

    @classmethod
    def of(cls, point: Any) -> "Layout":
        leaves, treedef = jax.tree.flatten(point)
        is_carried = carried_leaves(point)
        shapes = tuple(np.shape(leaf) for i, leaf in enumerate(leaves) if not is_carried[i])
        carried = tuple((i, Frozen(leaf)) for i, leaf in enumerate(leaves) if is_carried[i])
        return cls(treedef, shapes, carried)

    @property
    def size(self) -> int:
        return sum(math.prod(shape) for shape in self.shapes)

    @functools.cached_property
    def _is_vector(self) -> bool:
        return jax.tree_util.treedef_is_leaf(self.treedef) and self.shapes == ((self.size,),)

    def flatten(self, point: Any, rank: int = 0) -> Array:
        """Undoes `unflatten`, for a point with so many leading axes."""
        carried = dict(self.carried)
        leaves = [leaf for i, leaf in enumerate(jax.tree.leaves(point)) if i not in carried]
        xp = numpy_for(leaves)
        rows = (xp.asarray(a).reshape(*a.shape[:rank], math.prod(a.shape[rank:])) for a in leaves)
        return xp.concatenate(list(rows), axis=-1)

    def unflatten(self, flat: Array) -> Any:
        """Turns the last axis into the user's structure. Every array gets the leading axes."""
        if self._is_vector:  # Met at every host call.
            return flat
        leaves, start, batch = [], 0, flat.shape[:-1]
        for shape in self.shapes:
            stop = start + math.prod(shape)
            leaves.append(flat[..., start:stop].reshape(batch + shape))
            start = stop
        for position, leaf in self.carried:
            leaves.insert(position, _repeated(leaf.value, batch))
        return self.treedef.unflatten(leaves)


def _repeated(leaf: Any, batch: tuple[int, ...]) -> Any:
    if not batch or not isinstance(leaf, jax.Array | np.ndarray | np.generic):
        return leaf
    xp = jax.numpy if isinstance(leaf, jax.Array) else np
    return xp.broadcast_to(leaf, batch + leaf.shape)
