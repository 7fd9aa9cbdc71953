"""Finds the least of some values, in a form that costs a CPU's program little at each call."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

_Entry = tuple[jax.Array, jax.Array]  # A value and its index.


@jax.jit
def index_of_least(values: jax.Array) -> jax.Array:
    """`argmin` of a vector without NaN. Ties go to the earlier.

    At every call XLA allocates a buffer for each operation inside a reduction. A CPU reduces in
    order, so it needs none of those by which `argmin` breaks ties.
    """
    return lax.platform_dependent(
        lax.stop_gradient(values), cpu=_in_order, default=lambda v: lax.argmin(v, 0, jnp.int32)
    )


def _in_order(values: jax.Array) -> jax.Array:
    def lesser(earlier: _Entry, later: _Entry) -> _Entry:
        falls = lax.lt(later[0], earlier[0])
        return lax.select(falls, later[0], earlier[0]), lax.select(falls, later[1], earlier[1])

    is_whole = jnp.issubdtype(values.dtype, jnp.integer)
    first = np.array(jnp.iinfo(values.dtype).max if is_whole else np.inf, values.dtype), np.int32(0)
    return lax.reduce((values, lax.iota(jnp.int32, len(values))), first, lesser, (0,))[1]
