"""The margins that every method keeps from rounding and from overflow."""

import jax
import jax.numpy as jnp

from dgjax._problem.task import Task

_FLAT_ULPS = 30
_LARGEST_POWER = 0.75


def is_flat(spread: jax.Array, value: jax.Array, eps: jax.Array) -> jax.Array:
    """Whether a spread of values near this one is only rounding."""
    return spread <= _FLAT_ULPS * eps * jnp.abs(value)


def is_clearly_below(task: Task, value: jax.Array, other: jax.Array) -> jax.Array:
    """Whether by more than rounding."""
    return other - value > task.eps**0.75 * jnp.abs(value)


def farthest(task: Task) -> float:
    """How far out a search may go."""
    return float(float(jnp.finfo(task.dtype).max) ** _LARGEST_POWER)
