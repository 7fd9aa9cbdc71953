"""Random numbers, which are the main cost of an evolution strategy on a CPU."""

import functools
import math
import statistics
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from dgjax.methods._numerics import threefry
from dgjax.methods._numerics.kernels import take
from dgjax.methods._numerics.merging import as_one_kernel, computed_once, is_merging

_LOW_15 = 2**15 - 1
# Of Cephes's expf: log 2 in two parts, and the series of (exp(r) - 1 - r) / r^2 from its top.
_LOG_2_HIGH, _LOG_2_LOW = 0.693359375, -2.12194440e-4
_SERIES = 1.98756915e-4, 1.3981999507e-3, 8.3334519073e-3, 4.1665795894e-2, 0.16666665459, 0.5


def key_at(key: jax.Array, counter: jax.Array | int) -> jax.Array:
    """The key of step `counter`.

    Threefry is a block cipher, so any two keys give independent streams. Counting in the key
    saves the round of hashing, and the kernel to compile, that `fold_in` would add.
    """
    data = jax.random.key_data(key)
    # Seeds differ in the second word, so count in the first, by an odd stride.
    offset = jnp.array([0x9E3779B9, 0], jnp.uint32) * jnp.asarray(counter).astype(jnp.uint32)
    return jax.random.wrap_key_data(data + offset, impl="threefry2x32")


def random_words(key: jax.Array, rows: int, columns: int) -> jax.Array:
    """Random uint32, using both words of each Threefry block where a uint32 draw uses one."""
    is_wide = jax.dtypes.canonicalize_dtype(jnp.uint64) == jnp.uint64
    count = (math.ceil(rows / 2) if is_wide else rows) * columns

    def draw(key: jax.Array) -> jax.Array:
        if is_merging() and threefry.is_jax_default(key):
            high, low = threefry.blocks(key, count)
            return jnp.concatenate([low, high]) if is_wide else high ^ low
        if not is_wide:
            return jax.random.bits(key, (count,), jnp.uint32)
        blocks = jax.random.bits(key, (count,), jnp.uint64)
        return jnp.concatenate([blocks.astype(jnp.uint32), (blocks >> 32).astype(jnp.uint32)])

    return computed_once(as_one_kernel(draw, key)[: rows * columns].reshape(rows, columns))


@functools.cache
def _quantiles(log_normal_spread: float | None) -> np.ndarray:
    """Looking a quantile up is several times faster than computing it."""
    midpoints = (np.arange(_LOW_15 + 1) + 0.5) / (_LOW_15 + 1)
    normals = np.array(list(map(statistics.NormalDist().inv_cdf, midpoints.tolist())))
    table = normals if log_normal_spread is None else np.exp(log_normal_spread * normals)
    return table.astype(np.float32)


@functools.cache
def _shared_factors(dim: int) -> np.ndarray:
    """Stored runs rebuild their points from these, so their last bits must never change.

    XLA's exp rounds differently from JAX 0.12.2 on. Until then it was this, with fused products.
    """

    def fused(a: Any, b: Any, c: Any) -> Any:
        return np.float32(np.float64(np.float32(a)) * np.float32(b) + np.float32(c))

    exponents = _quantiles(None) * (1 / np.float32(math.sqrt(2 * dim)))
    doublings = np.floor(fused(exponents, 1 / math.log(2), 0.5))
    rest = fused(doublings, -_LOG_2_LOW, fused(doublings, -_LOG_2_HIGH, exponents))
    series = functools.reduce(lambda total, term: fused(total, rest, term), _SERIES)
    return np.ldexp(1 + fused(series, rest * rest, rest), doublings.astype(np.int32))


def normal_from_bits(bits: jax.Array) -> jax.Array:
    """A standard normal from the low 15 bits: one of 32,768 midpoint quantiles, out to 4.17."""
    return take(_quantiles(None), (bits & _LOW_15).astype(jnp.int32))


def log_normal_from_bits(bits: jax.Array, spread: float) -> jax.Array:
    """exp(spread * normal), from the low 15 bits."""
    return take(_quantiles(spread), (bits & _LOW_15).astype(jnp.int32))


def shared_factor_from_bits(bits: jax.Array, dim: int) -> jax.Array:
    """exp(normal / sqrt(2 dim)), from the low 15 bits. It scales all of a child's steps."""
    return take(_shared_factors(dim), (bits & _LOW_15).astype(jnp.int32))


def index_from_bits(field: jax.Array, size: int) -> jax.Array:
    """An index below `size` from 16 random bits."""
    return ((field * size) >> 16).astype(jnp.int32)


def uniform_from_words(words: jax.Array, dtype: Any) -> jax.Array:
    """Uniform numbers strictly between 0 and 1."""
    return ((words >> 9).astype(jnp.int32).astype(dtype) + 0.5) * 2.0**-23
