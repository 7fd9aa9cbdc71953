"""Exact ranking without a sort, which is slow for float64 on a CPU. Ties go to the earlier."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from dgjax._problem.trees import varying_like
from dgjax.methods.kernels import as_one_kernel

_MOST_STRIKES = 50
_WIDEST_TILE = 32


def ranks(values: jax.Array, count: jax.Array, tile: int) -> jax.Array:
    """The rank of each of the first `count` values, a multiple of `tile`, among those values.

    It compares tile against tile, so that the cost follows `count` and not the array's length.
    """
    tile = max(size for size in range(1, _WIDEST_TILE + 1) if tile % size == 0)
    offsets = np.arange(tile, dtype=np.int32)

    def compare_all(values: jax.Array, tiles: jax.Array) -> jax.Array:
        def compare(pair: jax.Array, totals: jax.Array) -> jax.Array:
            own, other = lax.div(pair, tiles) * tile, lax.rem(pair, tiles) * tile
            mine, theirs = (lax.dynamic_slice(values, (at,), (tile,)) for at in (own, other))
            is_earlier = (other + offsets)[None] < (own + offsets)[:, None]
            ahead = (theirs[None] < mine[:, None]) | ((theirs[None] == mine[:, None]) & is_earlier)
            total = lax.dynamic_slice(totals, (own,), (tile,)) + ahead.sum(axis=1, dtype=jnp.int32)
            return lax.dynamic_update_slice(totals, total, (own,))

        totals = varying_like(jnp.zeros(len(values), jnp.int32), values)
        return lax.fori_loop(jnp.int32(0), tiles * tiles, compare, totals)

    return as_one_kernel(compare_all, values, count // tile)


def lowest(values: jax.Array, count: int) -> jax.Array:
    """The indices of the `count` lowest values, in order, by striking out the minimum."""
    if count > _MOST_STRIKES:
        return jnp.argsort(values, stable=True)[:count].astype(jnp.int32)

    def strike(remaining: jax.Array, _: None) -> tuple[jax.Array, jax.Array]:
        index = lax.argmin(remaining, 0, jnp.int32)
        return jnp.where(lax.iota(jnp.int32, len(remaining)) == index, jnp.inf, remaining), index

    def strike_all(values: jax.Array) -> jax.Array:
        # Only a struck value may be infinite, or it could be chosen twice.
        return lax.scan(strike, jnp.minimum(values, jnp.finfo(values.dtype).max), length=count)[1]

    return as_one_kernel(strike_all, values)
