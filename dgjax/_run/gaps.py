"""Which residuals and constraints have never been finite. That usually means a gap in the data."""

import jax
import jax.numpy as jnp

from dgjax._problem.status import LISTED_GAPS


def noted(was_finite: jax.Array, rows: jax.Array, used: jax.Array) -> jax.Array:
    return was_finite | jnp.any(jnp.isfinite(rows[:, : len(was_finite)]) & used[:, None], axis=0)


def listed(was_finite: jax.Array) -> jax.Array:
    """How many there are, then the positions of the first few, then zeros."""
    ranks = jnp.cumsum(~was_finite, dtype=jnp.int32)
    count, slots = jnp.sum(~was_finite, dtype=jnp.int32), jnp.arange(LISTED_GAPS, dtype=jnp.int32)
    positions = jnp.sum(ranks[None] <= slots[:, None], axis=1, dtype=jnp.int32)
    return jnp.append(count, jnp.where(slots < count, positions, 0))
