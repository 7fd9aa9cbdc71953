"""A smooth map from all of space onto the box, so that a search can ignore the bounds.

It is the identity except in a margin at each wall, where it is a parabola, and it mirrors beyond.
A minimum on a bound becomes an ordinary smooth minimum, and no flat region appears, as it would
with clipping.
"""

import jax
import jax.numpy as jnp

from dgjax._problem.task import Task

_MARGIN = 0.05


def _walls(task: Task, like: jax.Array) -> tuple[jax.Array, ...]:
    """The bounds, the margin, and an overshoot that lets a search land on a bound exactly."""
    margin = _MARGIN * task.width
    overshoot = float(jnp.finfo(task.dtype).eps) * margin
    return tuple(
        jnp.broadcast_to(a, like.shape) for a in (task.lower, task.upper, margin, overshoot)
    )


def mirror(task: Task, y: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The image of `y` in the box widened by its margins, and whether that image is reversed."""
    lower, upper, margin, _ = _walls(task, y)
    low, high = lower - margin, upper + margin
    period = 2 * (high - low)
    is_far = ((y < low - period / 2) | (y > high + period / 2)) & jnp.isfinite(period)
    y = jnp.where(is_far, y - period * jnp.floor((y - low) / period), y)
    image = jnp.where(y < low, 2 * low - y, jnp.where(y > high, 2 * high - y, y))
    return image, (y < low) | (y > high)


def fold(task: Task, y: jax.Array) -> jax.Array:
    """The point in the box for which `y` stands."""
    lower, upper, margin, overshoot = _walls(task, y)
    y, _ = mirror(task, y)
    near_lower = lower + jnp.maximum((y - (lower - margin)) ** 2 / (4 * margin) - overshoot, 0)
    near_upper = upper - jnp.maximum((y - (upper + margin)) ** 2 / (4 * margin) - overshoot, 0)
    return jnp.where(y < lower + margin, near_lower, jnp.where(y > upper - margin, near_upper, y))


def unfold(task: Task, x: jax.Array, clearance: jax.Array | float = 0.0) -> jax.Array:
    """Undoes `fold`. The map is flat on a bound, so a start can keep `clearance` margins off it."""
    lower, upper, margin, overshoot = _walls(task, x)

    def depth(distance: jax.Array) -> jax.Array:
        exact = 2 * jnp.sqrt(margin * (jnp.clip(distance, 0, margin) + overshoot))
        return jnp.maximum(exact, clearance * margin)

    near_lower, near_upper = lower - margin + depth(x - lower), upper + margin - depth(upper - x)
    return jnp.where(x < lower + margin, near_lower, jnp.where(x > upper - margin, near_upper, x))
