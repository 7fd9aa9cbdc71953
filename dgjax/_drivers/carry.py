"""A loop's carry with its scalars gathered into one vector per dtype.

XLA makes a kernel for each array that a loop changes. States are mostly scalars, so gathering
them saves most of the kernels, each of which costs time to compile and to call.
"""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from dgjax._problem.trees import static


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Gathered:
    scalars: dict[str, jax.Array]
    arrays: list[jax.Array]
    treedef: Any = static()
    groups: tuple[str | None, ...] = static()  # For each leaf, its vector; None for an array.

    def scatter(self) -> Any:
        """The original pytree."""
        sources = {name: iter(vector) for name, vector in self.scalars.items()}
        arrays = iter(self.arrays)
        return self.treedef.unflatten(next(sources[g] if g else arrays) for g in self.groups)


def gather(tree: Any) -> Gathered:
    leaves, treedef = jax.tree.flatten(tree)
    groups = tuple(_group(leaf) for leaf in leaves)
    members: dict[Any, list[jax.Array]] = {}
    for group, leaf in zip(groups, leaves, strict=True):
        members.setdefault(group, []).append(leaf)
    arrays = members.pop(None, [])
    return Gathered({name: _stack(m) for name, m in members.items()}, arrays, treedef, groups)


def _group(leaf: jax.Array) -> str | None:
    return leaf.dtype.name if leaf.ndim == 0 and jnp.issubdtype(leaf.dtype, jnp.number) else None


def _stack(scalars: list[jax.Array]) -> jax.Array:
    """Selects fuse with the arithmetic before them; a concatenation does not."""
    place = lax.iota(jnp.int32, len(scalars))
    return lax.select_n(place, *(lax.broadcast(scalar, place.shape) for scalar in scalars))
