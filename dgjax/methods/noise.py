"""Random numbers, which are the main cost of an evolution strategy on a CPU."""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax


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
    if jax.dtypes.canonicalize_dtype(jnp.uint64) == jnp.uint64:
        blocks = jax.random.bits(key, (math.ceil(rows / 2), columns), jnp.uint64)
        words = jnp.concatenate([blocks.astype(jnp.uint32), (blocks >> 32).astype(jnp.uint32)])
    else:
        words = jax.random.bits(key, (rows, columns), jnp.uint32)
    # Without the barrier XLA repeats the hashing inside every kernel that reads the words.
    return lax.optimization_barrier(words[:rows])


def normal_from_bits(field: jax.Array, bits: int) -> jax.Array:
    """A float32 normal from `bits` random bits: the midpoint quantiles, out to 4.3 at 16 bits."""
    uniform = (field.astype(jnp.int32).astype(jnp.float32) + 0.5) * 2.0 ** (1 - bits) - 1
    return math.sqrt(2) * lax.erf_inv(uniform)


def index_from_bits(field: jax.Array, size: int) -> jax.Array:
    """An index below `size` from 16 random bits."""
    return ((field * size) >> 16).astype(jnp.int32)


def uniform_from_words(words: jax.Array, dtype: Any) -> jax.Array:
    """Uniform numbers strictly between 0 and 1."""
    return ((words >> 9).astype(jnp.int32).astype(dtype) + 0.5) * 2.0**-23
