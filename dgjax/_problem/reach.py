"""How far an open variable is searched, beyond the width that `scale` read from its start.

Every method takes its reach from here. Lengths are in a task's coordinates.
"""

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from dgjax._problem.task import Task

_NOISY_REACH = 10.0  # In widths. Noise hides that steps are too short. Tuned on Pendulum.


def after(restarts: jax.Array) -> jax.Array:
    """In widths: each new start looks farther out."""
    return jnp.sqrt(1 + restarts)


def spans(task: Task, widths: ArrayLike) -> jax.Array:
    """The sides of the box that a population covers: so many `widths` on an open variable."""
    widths = jnp.maximum(widths, _NOISY_REACH) if task.noisy else widths
    return task.width * jnp.where(task.is_open, widths, 1)


def extents(task: Task, x: jax.Array) -> jax.Array:
    """For a local search at `x`: each variable's width, or as far as the search has come."""
    return jnp.maximum(task.width, jnp.abs(x - task.centre))
