"""The metric that a local search learns by BFGS: axes along which the function looks round.

Gradients and steps are written in that frame, and differences are taken along its axes. So the
stencil flattens across a kink or a valley as the search learns it, and the variables' scales and
correlations drop out of the rounding error.
"""

from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jax.typing import ArrayLike

from dgjax._problem.trees import select
from dgjax.methods._numerics.kernels import matmul

_PRIOR = 1e-8  # Holds the scale of a variable that neither moves nor matters.


class DenseMetric(NamedTuple):
    """The inverse Hessian is A^T A."""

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
        self, step: jax.Array, change: jax.Array, gradient: jax.Array, stretch: ArrayLike
    ) -> tuple["DenseMetric", jax.Array]:
        """Stretches all axes, then fits the secant pair. Returns `gradient` in the new frame."""
        step, change, gradient = step / stretch, change * stretch, gradient * stretch
        tilt = _bfgs(step, change, pull=step, length=jnp.sqrt(jnp.sum(step * step)))
        axes = (self.axes + jnp.outer(tilt, self.to_space(step))) * stretch
        return DenseMetric(axes), gradient + tilt * jnp.sum(step * gradient)


class LimitedMetric(NamedTuple):
    """L-BFGS on a diagonal frame. Memory is O(n)."""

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
        self, step: jax.Array, change: jax.Array, gradient: jax.Array, stretch: ArrayLike
    ) -> tuple["LimitedMetric", jax.Array]:
        """As for the dense form, except that the frame is always fitted to the stored pairs.

        Each axis is scaled so that steps and changes of gradient are equally large along it, which
        is exact for a separable quadratic. Then all are scaled to the newest pair.
        """
        weight = lax.rsqrt(jnp.sum(step * change))
        steps = jnp.concatenate([weight * step[None], self.steps[:-1]])
        changes = jnp.concatenate([weight * change[None], self.changes[:-1]])
        moved, changed = jnp.sum(steps * steps, axis=0), jnp.sum(changes * changes, axis=0)
        ratios = (moved / jnp.mean(moved) + _PRIOR) / (changed / jnp.mean(changed) + _PRIOR)
        factors = jnp.clip(jnp.sqrt(jnp.sqrt(ratios)), 1 / 3, 3)
        factors *= lax.rsqrt(jnp.sum((factors * changes[0]) ** 2))
        metric = LimitedMetric(
            self.lengths * factors, steps / factors[None], changes * factors[None]
        )
        return metric, gradient * factors


Metric = TypeVar("Metric", bound=DenseMetric | LimitedMetric)


def learned(
    metric: Metric,
    step: jax.Array,
    change: jax.Array,
    gradient: jax.Array,
    stretch: ArrayLike = 1.0,
    error: ArrayLike = 0.0,
) -> tuple[Metric, jax.Array]:
    """The metric after a step that changed the gradient by so much, and `gradient` in its frame.

    Both stay as they are unless the step met a positive curvature, beyond its `error`.
    """
    fitted = metric.learn(step, change, gradient, stretch)
    is_sound = (jnp.sum(step * change) > error) & jnp.isfinite(jnp.sum(fitted[1] * fitted[1]))
    return select(is_sound, fitted, (metric, gradient))  # type: ignore[return-value]


def fitted_root(root: jax.Array, step: jax.Array, change: jax.Array) -> jax.Array:
    """The same step on the R of a Hessian R^T R, which may be singular and so have no frame."""
    image = root @ step
    length = jnp.sqrt(image @ image)
    tilt = _bfgs(step, change, pull=image @ root, length=length)
    return root - jnp.outer(image / length, jnp.sqrt(step @ change) * tilt)


def _bfgs(step: jax.Array, change: jax.Array, pull: jax.Array, length: jax.Array) -> jax.Array:
    """The t of BFGS in product form (Brodlie, Gourlay and Greenstadt): A becomes (I + t s^T) A.

    The old Hessian gives the step s this `length`, and expects the change `pull`.
    """
    curvature = jnp.sum(step * change)
    return pull / (length * jnp.sqrt(curvature)) - change / curvature
