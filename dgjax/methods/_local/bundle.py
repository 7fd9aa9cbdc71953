"""The bundle of Algorithm 1: discrete gradients at one point, and their shortest combination."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.typing import DTypeLike

from dgjax._problem.least import index_of_least
from dgjax.methods._numerics.kernels import matmul
from dgjax.methods._numerics.wolfe import nearest_point
from dgjax.methods.protocol import Scalar


class Bundle(NamedTuple):
    gradients: jax.Array
    weights: jax.Array
    added: Scalar  # Since it was last emptied; may exceed the number of rows.


def empty_bundle(capacity: int, dim: int, dtype: DTypeLike) -> Bundle:
    return Bundle(jnp.zeros((capacity, dim), dtype), jnp.zeros(capacity, dtype), jnp.int32(0))


def bundle_of(gradient: jax.Array, capacity: int) -> Bundle:
    """A bundle that holds one gradient."""
    weights = (jnp.arange(capacity) == 0).astype(gradient.dtype)
    return Bundle(jnp.outer(weights, gradient), weights, jnp.int32(1))


def add_gradient(bundle: Bundle, gradient: jax.Array) -> tuple[Bundle, jax.Array]:
    """Adds a gradient and returns the new shortest vector.

    Once the rows are full it replaces one without weight. If all have weight, the old shortest
    vector stands in for them, which keeps the guarantee that each gradient shortens it.
    """
    capacity = len(bundle.weights)
    rows = jnp.arange(capacity, dtype=jnp.int32)
    weights = jnp.where(rows < bundle.added, bundle.weights, 0)
    crowded = jnp.all(weights > 0)
    slot = jnp.where(bundle.added < capacity, bundle.added, index_of_least(weights))
    merged = crowded & (rows == (slot + 1) % capacity)
    gradients = jnp.where(
        merged[:, None], matmul(weights, bundle.gradients)[None], bundle.gradients
    )
    gradients = jnp.where((rows == slot)[:, None], gradient[None], gradients)
    weights = jnp.where(crowded, merged.astype(weights.dtype), weights)
    shortest, weights = nearest_point(gradients, rows <= bundle.added, weights)
    return Bundle(gradients, weights, bundle.added + 1), shortest
