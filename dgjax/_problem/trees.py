"""Pytree helpers shared by every layer."""

import dataclasses
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

T = TypeVar("T")
ARRAYS = (jax.Array, np.ndarray, np.generic)


def static(default: Any = dataclasses.MISSING) -> Any:
    """A dataclass field that fixes shapes or code, so that changing it compiles again.

    Examples:
        >>> import jax
        >>> from dgjax.methods import Method, static
        >>> class Scatter(Method):
        ...     children: int = static(20)
        ...     radius: float = 0.1
        >>> jax.tree.leaves(Scatter())  # Only these are traced.
        [0.1]
    """
    return dataclasses.field(default=default, metadata={"static": True})


def select(condition: jax.Array, if_true: T, if_false: T) -> T:
    """`jnp.where` over two pytrees. Leaves that they share pass through untouched."""

    def choose(a: Any, b: Any) -> Any:
        if a is b:
            return a
        are_alike = isinstance(a, jax.Array) and isinstance(b, jax.Array)
        if are_alike and jnp.ndim(condition) == 0 and jax.typeof(a) == jax.typeof(b):
            return jax.lax.select(condition, a, b)  # Less to trace, lower and inline.
        return jnp.where(condition, a, b)

    return jax.tree.map(choose, if_true, if_false)


def row_of(array: jax.Array, position: jax.Array, axis: int = 0) -> jax.Array:
    """Indexing without the code that would make sense of a negative position."""
    return jax.lax.dynamic_index_in_dim(array, position, axis, False, allow_negative_indices=False)


def blank(shapes: T) -> T:
    """Zeros in place of the leaves of `jax.eval_shape`'s answer."""
    return jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), shapes)


def varying_axes(*trees: Any) -> frozenset[str]:
    """The mesh axes along which any array varies, inside `shard_map`."""
    tracers = (leaf for leaf in jax.tree.leaves(trees) if isinstance(leaf, jax.core.Tracer))
    return frozenset().union(*(jax.typeof(leaf).mat.varying for leaf in tracers))


def varying_like(carry: T, *inputs: Any) -> T:
    """Inside `shard_map`, a loop's carry must vary over the same devices at its start and end."""
    axes = varying_axes(inputs)

    def cast(leaf: Any) -> Any:
        missing = axes - jax.typeof(leaf).mat.varying
        return jax.lax.pcast(leaf, tuple(missing), to="varying") if missing else leaf

    return jax.tree.map(cast, carry) if axes else carry


def is_traced(*trees: Any) -> bool:
    """Whether any leaf is a tracer, so that its value cannot be read."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))


@jax.tree_util.register_static
class Frozen:
    """Carries a function or another non-array through `jit`, as part of the cache key."""

    def __init__(self, value: Any) -> None:
        self.value = value
        try:
            hash(value)
            self._key: Any = (type(value), value)
        except TypeError:
            self._key = id(value)

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Frozen) and self._key == other._key


def freeze(tree: T, *, trace_numbers: bool = True) -> T:
    """Makes any pytree a valid argument of `jit`: arrays are traced and the rest is static."""

    def wrap(leaf: Any) -> Any:
        if isinstance(leaf, np.ndarray | np.generic) and leaf.dtype.kind in "OSU":
            return Frozen(leaf)
        is_number = isinstance(leaf, int | float | complex) and not isinstance(leaf, bool)
        return leaf if isinstance(leaf, ARRAYS) or (trace_numbers and is_number) else Frozen(leaf)

    return jax.tree.map(wrap, tree)


def thaw(tree: T) -> T:
    """Undoes `freeze`."""
    return jax.tree.map(
        lambda leaf: leaf.value if isinstance(leaf, Frozen) else leaf,
        tree,
        is_leaf=lambda leaf: isinstance(leaf, Frozen),
    )
