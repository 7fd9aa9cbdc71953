"""Exact ranking without a sort, which is slow for float64 on a CPU. Ties go to the earlier."""

import jax
import jax.numpy as jnp
from jax import lax

_LARGEST_PAIRWISE = 400


def count_ahead(
    pool: jax.Array, pool_places: jax.Array, values: jax.Array, places: jax.Array
) -> jax.Array:
    """The rank in `pool` of each of `values`, which stand there at `places`."""
    lower = pool[:, None] < values[None]
    tied_and_earlier = (pool[:, None] == values[None]) & (pool_places[:, None] < places[None])
    return jnp.sum(lower | tied_and_earlier, axis=0, dtype=jnp.int32)


def lowest(values: jax.Array, count: int) -> jax.Array:
    """The indices of the `count` lowest values, in order."""
    if len(values) > _LARGEST_PAIRWISE:
        return jnp.argsort(values, stable=True)[:count].astype(jnp.int32)
    place = jnp.arange(len(values), dtype=jnp.int32)
    is_chosen = count_ahead(values, place, values, place)[None] == place[:count, None]
    return lax.optimization_barrier(
        jnp.sum(jnp.where(is_chosen, place[None], 0), axis=1, dtype=jnp.int32)
    )
