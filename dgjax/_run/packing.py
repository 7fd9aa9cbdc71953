"""A state as one vector per dtype. A call into XLA costs time per array, and states hold many."""

import dataclasses
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from dgjax._problem.arrays import numpy_for
from dgjax.methods._numerics.carry import group_of

Packed = dict[str, Any]


@dataclasses.dataclass(frozen=True)
class Place:
    """Where a leaf's numbers lie in the vector of their dtype."""

    dtype: str
    start: int
    shape: tuple[int, ...]
    group: str | None = None  # As in `Gathered`.
    is_key: bool = False
    is_weak: bool = False

    @classmethod
    def of(cls, leaf: Any) -> "Place":
        is_key = jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key)
        plain = jax.eval_shape(jax.random.key_data, leaf) if is_key else leaf
        is_weak = getattr(leaf, "weak_type", False)
        return cls(plain.dtype.name, 0, plain.shape, group_of(leaf), is_key, is_weak)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def span(self) -> slice:
        return slice(self.start, self.start + self.size)

    def after(self, count: int) -> "Place":
        return dataclasses.replace(self, start=self.start + count)

    def numbers_of(self, leaf: Any) -> Any:
        return jax.random.key_data(leaf) if self.is_key else leaf

    def leaf_of(self, numbers: jax.Array) -> jax.Array:
        if self.is_key:
            return jax.random.wrap_key_data(numbers, impl="threefry2x32")
        if self.is_weak and not self.shape:  # A Python number takes the precision of the run.
            return lax.full_like(jnp.asarray(np.zeros((), self.dtype).item()), numbers)
        return numbers


class Packing:
    """Built from a state's `jax.eval_shape`. On the host, vectors have a leading axis of runs."""

    def __init__(self, shapes: Any) -> None:
        self.treedef: Any
        named, self.treedef = jax.tree.flatten_with_path(shapes)
        self.sizes: dict[str, int] = {}
        self.places: dict[str, Place] = {}
        for position, (path, leaf) in enumerate(named):
            name = jax.tree_util.keystr(path, simple=True, separator=".")
            self.places[name + f"#{position}" * (name in self.places)] = Place.of(leaf)
        # Scalars come first, so that they can be read as one vector.
        for name, place in sorted(self.places.items(), key=lambda item: not item[1].group):
            self.places[name] = place = place.after(self.sizes.get(place.dtype, 0))
            self.sizes[place.dtype] = place.span.stop

    def zeros(self, runs: int) -> Packed:
        """Runs that have not begun."""
        return {dtype: np.zeros((runs, size), dtype) for dtype, size in self.sizes.items()}

    def view(self, packed: Packed, name: str) -> Any:
        """One leaf, keeping any leading axes."""
        place = self.places[name]
        vectors = packed[place.dtype]
        return vectors[..., place.span].reshape(vectors.shape[:-1] + place.shape)

    def to_named(self, packed: Packed) -> dict[str, Any]:
        """Each leaf under its path."""
        return {name: self.view(packed, name) for name in self.places}

    def from_named(self, named: dict[str, np.ndarray]) -> Packed:
        """Undoes `to_named` for leaves with a leading axis of runs, or says which does not fit."""
        if odd := sorted(named.keys() ^ self.places.keys()):
            raise ValueError(f"{odd[0]} is {'unknown' if odd[0] in named else 'missing'}")
        packed = self.zeros(len(next(iter(named.values()))))
        for name, place in self.to_named(packed).items():
            leaf = named[name]
            if (leaf.dtype, leaf.shape) != (place.dtype, place.shape):
                found, wanted = (f"{array.dtype}{array.shape[1:]}" for array in (leaf, place))
                raise ValueError(f"{name} is {found}, not {wanted}")
            place[...] = leaf
        return packed

    def pack(self, state: Any) -> Packed:
        xp, groups = numpy_for(state), {dtype: [] for dtype in self.sizes}  # type: ignore[var-annotated]
        pairs = zip(self.places.values(), jax.tree.leaves(state), strict=True)
        for place, leaf in sorted(pairs, key=lambda pair: pair[0].start):
            groups[place.dtype].append(xp.ravel(xp.asarray(place.numbers_of(leaf), place.dtype)))
        return {dtype: xp.concatenate(leaves) for dtype, leaves in groups.items()}

    def unpack(self, packed: Packed) -> Any:
        places = self.places.items()
        return self.treedef.unflatten(p.leaf_of(self.view(packed, name)) for name, p in places)
