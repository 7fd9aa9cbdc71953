"""The discrete gradient: a walk from a probe point, one coordinate at a time."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from dgjax._problem.least import index_of_least

_WIDEST_BATCH = 64


def pivot_of(direction: jax.Array) -> jax.Array:
    """The coordinate that the walk skips. The largest one needs no threshold alpha."""
    return index_of_least(-jnp.abs(direction))


def batch_shape(dim: int) -> tuple[int, int]:
    """How the n - 1 points of a walk are cut: (batches, points in each). Memory stays O(n)."""
    batches = max(math.ceil((dim - 1) / _WIDEST_BATCH), 1)
    return batches, max(math.ceil((dim - 1) / batches), 1)


def walked(dim: int, pivot: jax.Array, first: Any, width: int) -> jax.Array:
    """Row k says which coordinates have moved at point `first + k` of the walk."""
    coordinates = jnp.arange(dim, dtype=jnp.int32)[None]
    last = first + jnp.arange(width, dtype=jnp.int32)[:, None]
    return (coordinates <= jnp.where(last >= pivot, last + 1, last)) & (coordinates != pivot)


def difference_steps(probe: jax.Array, length: jax.Array, eps: Any) -> jax.Array:
    """Forward steps far below the probe length but above rounding, and exactly representable."""
    size = jnp.maximum(jnp.abs(probe), 1)
    steps = jnp.maximum(jnp.minimum(jnp.sqrt(eps) * size, length / 100), 16 * eps * size)
    return lax.optimization_barrier(probe + steps) - probe


def assemble(
    value: jax.Array,
    probe_value: jax.Array,
    walk_values: jax.Array,
    steps: jax.Array,
    offset: jax.Array,
) -> jax.Array:
    """The discrete gradient from f(x), f(x + offset) and the values along the walk.

    The pivot's entry makes f(x + offset) - f(x) = <gradient, offset> exact. A difference that
    is not finite counts as zero.
    """
    dim, pivot = len(offset), pivot_of(offset)
    coordinates = jnp.arange(dim, dtype=jnp.int32)
    rises = jnp.diff(walk_values[: dim - 1], prepend=probe_value[None])
    before, after = jnp.pad(rises, (0, 1)), jnp.pad(rises, (1, 0))
    slopes = jnp.where(coordinates < pivot, before, after) / steps
    slopes = jnp.where(jnp.isfinite(slopes) & (coordinates != pivot), slopes, 0)
    closing = (probe_value - value - jnp.sum(slopes * offset)) / offset[pivot]
    return jnp.where((coordinates == pivot) & jnp.isfinite(closing), closing, slopes)


def discrete_gradient(
    fun: Callable[[jax.Array], Any], x: Any, direction: Any, length: Any, steps: Any = None
) -> jax.Array:
    """Bagirov's discrete gradient of `fun` at `x` in a direction, from n + 1 values.

    For any function, `fun(x + length * direction) - fun(x)` equals
    `length * dot(gradient, direction)`. For a smooth one it tends to the gradient.

    Args:
        fun: A traceable function of a vector.
        x: The point, a vector.
        direction: A unit vector.
        length: The probe length, lambda.
        steps: The signed step of each coordinate in the walk, the paper's -z beta^j e_j. By
            default small forward steps, chosen for the precision of `x`.

    Returns:
        The discrete gradient, shaped like `x`.

    Examples:
        >>> import jax.numpy as jnp
        >>> from dgjax.methods import discrete_gradient
        >>> fun = lambda x: jnp.abs(x[0]) + 3 * x[1]
        >>> gradient = discrete_gradient(fun, [-1.0, 0.0], [1.0, 0.0], 4.0, steps=0.5)
        >>> gradient.tolist()  # The probe crosses the kink, from 1 up to 3.
        [0.5, 3.0]
    """
    x = jnp.asarray(x, jnp.result_type(jnp.asarray(x), float))
    if x.ndim != 1 or jnp.shape(jnp.asarray(direction)) != x.shape:
        raise ValueError(f"x and direction must be vectors of one length, but x is {x.shape}.")
    offset = length * jnp.asarray(direction, x.dtype)
    probe = x + offset
    if steps is None:
        steps = difference_steps(probe, jnp.asarray(length, x.dtype), jnp.finfo(x.dtype).eps)
    steps = jnp.broadcast_to(jnp.asarray(steps, x.dtype), x.shape)
    moved = walked(len(x), pivot_of(offset), 0, len(x) - 1)
    walk = jnp.where(moved, (probe + steps)[None], probe[None])
    values = jax.vmap(fun)(jnp.concatenate([x[None], probe[None], walk]))
    return assemble(values[0], values[1], values[2:], steps, offset)


def granule(values: jax.Array) -> jax.Array:
    """The lowest bit set in any value. Cancellation inside the objective shows as a coarse one."""
    size = jnp.abs(values)
    bits = lax.bitcast_convert_type(size, f"uint{jnp.finfo(values.dtype).bits}")
    granules = size - lax.bitcast_convert_type(bits & (bits - 1), values.dtype)
    finest = jnp.min(jnp.where(jnp.isfinite(size) & (size > 0), granules, jnp.inf))
    return jnp.where(finest < jnp.inf, finest, 0)
