"""Exact ranking, mostly without a sort: that is slow on a CPU. Ties go to the earlier."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from dgjax._problem.least import index_of_least
from dgjax._problem.trees import varying_like
from dgjax.methods._numerics.merging import as_one_kernel

_MOST_STRIKES = 50
_WIDEST_TILE = 32
_MOST_TILES = 128  # The passes grow with the square of their number.


def ranks(values: jax.Array, count: jax.Array, tile: int) -> jax.Array:
    """The rank of each of the first `count` values, a multiple of `tile`, among those values.

    A CPU compares tile against tile, so that the cost follows `count` and not the array's length.
    An accelerator sorts, as it would wait for its host at each pass, and ranks the others last.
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

    def by_sorting(values: jax.Array, count: jax.Array) -> jax.Array:
        counted = jnp.where(lax.iota(jnp.int32, len(values)) < count, values, jnp.inf)
        order = jnp.argsort(jnp.argsort(counted, stable=True))
        return varying_like(order.astype(jnp.int32), counted)

    def by_tiles(values: jax.Array, count: jax.Array) -> jax.Array:
        return as_one_kernel(compare_all, values, count // tile)

    if len(values) > _MOST_TILES * tile:
        return by_sorting(values, count)
    return lax.platform_dependent(values, count, cpu=by_tiles, default=by_sorting)


def lowest(values: jax.Array, count: int) -> jax.Array:
    """The indices of the `count` lowest values, in order, by striking out the minimum.

    The values form a square table with each row's minimum kept, so a strike reads only one row.
    """
    if count > _MOST_STRIKES:
        return jnp.argsort(values, stable=True)[:count].astype(jnp.int32)
    width = math.isqrt(len(values) - 1) + 1

    def strike(carry: tuple[jax.Array, jax.Array], _: None) -> tuple[Any, jax.Array]:
        table, minima = carry
        row = index_of_least(minima)
        entries = lax.dynamic_index_in_dim(table, row, 0, False, allow_negative_indices=False)
        column = index_of_least(entries)
        entries = jnp.where(lax.iota(jnp.int32, width) == column, jnp.inf, entries)
        is_row = lax.iota(jnp.int32, len(minima)) == row
        table = jnp.where(is_row[:, None], entries[None], table)
        return (table, jnp.where(is_row, entries.min(), minima)), row * width + column

    def strike_all(values: jax.Array) -> jax.Array:
        # Only a struck value may be infinite, or it could be chosen twice.
        largest = jnp.finfo(values.dtype).max
        finite = jnp.where(values < largest, values, largest)
        padded = jnp.pad(finite, (0, -len(values) % width), constant_values=jnp.inf)
        table = padded.reshape(-1, width)
        return lax.scan(strike, (table, table.min(axis=1)), length=count)[1]

    return as_one_kernel(strike_all, values)
