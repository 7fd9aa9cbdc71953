"""JAX's own random bits, in a form that a CPU computes in half the time.

JAX's form hides from LLVM that no shift exceeds a word, so each shift gets a branch.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

# Threefry-2x32-20, of Salmon, Moraes, Dror and Shaw (2011).
_ROTATIONS = np.array([(13, 17), (15, 29), (26, 16), (6, 24)], np.uint32)  # Even and odd passes.
_PARITY, _PASSES = np.uint32(0x1BD11BDA), 5

_Block = tuple[jax.Array, jax.Array]


def is_jax_default(key: jax.Array) -> bool:
    """Whether `jax.random.bits` would encrypt the counters 0, 1, 2, ... with this key."""
    is_partitionable = jax.config.values["jax_threefry_partitionable"]
    return is_partitionable and jax.random.key_impl(key) == "threefry2x32"


def blocks(key: jax.Array, count: int) -> _Block:
    """The high and the low words of the first `count` blocks."""
    first, second = jnp.unstack(jax.random.key_data(key))
    schedule = jnp.stack([first, second, first ^ second ^ _PARITY])

    def mix(done: jax.Array, block: _Block) -> _Block:
        (high, low), done = block, done.astype(jnp.uint32)
        for even, odd in _ROTATIONS:
            turn = lax.select(done & 1 == 0, even, odd)
            high += low
            low = ((low << turn) | (low >> (32 - turn))) ^ high
        one, other = (
            lax.dynamic_index_in_dim(schedule, lax.rem(done + i, np.uint32(3)), keepdims=False)
            for i in (1, 2)
        )
        return high + one, low + (other + done + 1)

    counters = lax.full((count,), first), lax.iota(jnp.uint32, count) + second
    return lax.fori_loop(0, _PASSES, mix, counters)
