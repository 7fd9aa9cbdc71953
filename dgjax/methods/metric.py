"""The metric that a local search learns, as a frame: axes along which the function looks round.

Gradients and steps are written in the frame, and differences are taken along its axes. So the
stencil flattens across a kink or a valley as the search learns it, and the variables' scales and
correlations drop out of the rounding error.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from dgjax.methods.kernels import matmul


class DenseMetric(NamedTuple):
    """BFGS in product form (Brodlie, Gourlay and Greenstadt): the inverse Hessian is A^T A."""

    axes: jax.Array  # A, one axis a row.

    @classmethod
    def round(cls, lengths: jax.Array, memory: int) -> "DenseMetric":
        return cls(jnp.diag(lengths))

    def to_space(self, steps: jax.Array) -> jax.Array:
        return matmul(steps, self.axes)

    def extents(self) -> jax.Array:
        """How far a step of length 1 can move each variable."""
        return jnp.sqrt(jnp.sum(self.axes * self.axes, axis=0))

    def newton_step(self, gradient: jax.Array) -> jax.Array:
        return -gradient

    def learn(
        self, step: jax.Array, change: jax.Array, gradient: jax.Array, stretch: jax.Array
    ) -> tuple["DenseMetric", jax.Array]:
        """Stretches all axes, then fits the secant pair. Returns `gradient` in the new frame."""
        step, change, gradient = step / stretch, change * stretch, gradient * stretch
        curvature, length = jnp.sum(step * change), jnp.sqrt(jnp.sum(step * step))
        tilt = step / (length * jnp.sqrt(curvature)) - change / curvature
        axes = stretch * (self.axes + jnp.outer(tilt, self.to_space(step)))
        return DenseMetric(axes), gradient + tilt * jnp.sum(step * gradient)


class LimitedMetric(NamedTuple):
    """L-BFGS on a diagonal frame, updated as in Gilbert and Lemarechal (1989). Memory is O(n)."""

    lengths: jax.Array
    steps: jax.Array  # Newest first; unused rows are zero.
    changes: jax.Array

    @classmethod
    def round(cls, lengths: jax.Array, memory: int) -> "LimitedMetric":
        pairs = jnp.zeros((memory, len(lengths)), lengths.dtype)
        return cls(lengths, pairs, pairs)

    def to_space(self, steps: jax.Array) -> jax.Array:
        return steps * jnp.broadcast_to(self.lengths, steps.shape)

    def extents(self) -> jax.Array:
        return jnp.abs(self.lengths)

    def newton_step(self, gradient: jax.Array) -> jax.Array:
        curvatures = jnp.sum(self.steps * self.changes, axis=1)
        pairs = self.steps, self.changes, jnp.where(curvatures > 0, 1 / curvatures, 0)

        def remove(vector: jax.Array, pair: tuple[jax.Array, ...]) -> tuple[jax.Array, jax.Array]:
            step, change, weight = pair
            share = weight * jnp.sum(step * vector)
            return vector - share * change, share

        def restore(vector: jax.Array, pair: tuple[jax.Array, ...]) -> tuple[jax.Array, None]:
            step, change, weight, share = pair
            return vector + (share - weight * jnp.sum(change * vector)) * step, None

        vector, shares = lax.scan(remove, -gradient, pairs)
        return lax.scan(restore, vector, (*pairs, shares), reverse=True)[0]

    def learn(
        self, step: jax.Array, change: jax.Array, gradient: jax.Array, stretch: jax.Array
    ) -> tuple["LimitedMetric", jax.Array]:
        """As for the dense form, except that the diagonal is always scaled to the newest pair."""
        others = jnp.sum(change * change) * (1 - step * step / jnp.sum(step * step))
        factors = jnp.sqrt(jnp.sum(step * change) / (others + change * change))
        factors = jnp.clip(factors, 1e-6, 1e6)
        steps = jnp.concatenate([step[None], self.steps[:-1]]) / factors[None]
        changes = jnp.concatenate([change[None], self.changes[:-1]]) * factors[None]
        return LimitedMetric(self.lengths * factors, steps, changes), gradient * factors
