"""The run's one estimate of noise: how much each output varies when a point is evaluated again.

A point's outputs are its value, then any residuals, then the constraints' values. The estimate
sets the margins of noisy constraints, the spacing of a model's differences and the least error of
a result.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.typing import DTypeLike

from dgjax._problem.task import Task
from dgjax.methods._hybrids.race import MOST_HEATS
from dgjax.methods._numerics.wolfe import norm

_MEMORY = 3  # An earlier estimate weighs as much as so many new differences.
FINAL_SHARE = 64  # One evaluation in so many goes to the last estimate.
_MOST_SAMPLES, _SAMPLES_PER_HEAT = 2000, 6
_FEWEST_HEATS = 3  # With fewer, no race could be decisive.
_MARGIN = 3.5  # In standard errors of the last race.


class Noise(NamedTuple):
    """All zeros is a start. All but the deviations serve the test of a Python function."""

    deviations: jax.Array  # 0 for an output that has never varied.
    reference: jax.Array  # The outputs at the best point,
    reference_at: jax.Array  # when that was found at this count of evaluations.
    repeats: jax.Array
    ties: jax.Array  # Points that gave exactly the best value of their time.


class Replicates(NamedTuple):
    """Outputs at one point, as sums of their gaps from the first. Equal ones have that mean."""

    count: jax.Array  # type: ignore[assignment]
    origin: jax.Array
    total: jax.Array
    length: jax.Array  # The root of the sum of squares, which could itself overflow.


def no_noise(task: Task) -> Noise:
    outputs, count = jnp.zeros(num_outputs(task), task.dtype), jnp.int32(0)
    return Noise(outputs, outputs, count, count, count)


def no_replicates(outputs: int, dtype: DTypeLike) -> Replicates:
    return Replicates(jnp.int32(0), *[jnp.zeros(outputs, dtype)] * 3)


def num_outputs(task: Task) -> int:
    return 1 + task.num_residuals + task.num_constraints


def of_constraints(task: Task, outputs: jax.Array) -> jax.Array:
    return outputs[..., 1 + task.num_residuals :]


def added(sample: Replicates, outputs: jax.Array, is_own: jax.Array) -> Replicates:
    """With some rows of outputs. Those without a finite value are left out."""
    counts = is_own & jnp.isfinite(outputs[:, 0])
    origin = jnp.where(sample.count > 0, sample.origin, outputs[jnp.argmax(counts)])
    gaps = jnp.where(counts[:, None] & (outputs != origin[None]), outputs - origin[None], 0)
    return Replicates(
        count=sample.count + jnp.sum(counts, dtype=jnp.int32),
        origin=origin,
        total=sample.total + jnp.sum(gaps, axis=0),
        length=jnp.hypot(sample.length, norm(gaps.T)),
    )


def mean(sample: Replicates) -> jax.Array:
    return sample.origin + sample.total / _count(sample)


def deviations(sample: Replicates) -> jax.Array:
    count = _count(sample)
    share = (sample.total / jnp.where(sample.length > 0, sample.length, 1)) ** 2 / count
    return sample.length * jnp.sqrt(jnp.maximum(1 - share, 0) / jnp.maximum(count - 1, 1))


def measured(noise: Noise, found: jax.Array, differences: jax.Array) -> Noise:
    """With deviations `found` from so many differences.

    An output that did not vary this time keeps its estimate, since it may have few outcomes.
    """
    old, weight = noise.deviations, 1 / (1 + _MEMORY / differences.astype(found.dtype))
    pooled = jnp.where(
        old > 0, jnp.hypot(jnp.sqrt(1 - weight) * old, jnp.sqrt(weight) * found), found
    )
    return noise._replace(deviations=jnp.where((found > 0) & (found < jnp.inf), pooled, old))


def audit_sizes(samples: jax.Array, fewest: jax.Array | int) -> tuple[jax.Array, jax.Array]:
    """The heats of an audit's race, and the samples of its estimate."""
    heats = jnp.clip(samples // _SAMPLES_PER_HEAT, _FEWEST_HEATS, MOST_HEATS)
    return heats, jnp.clip(samples, fewest, _MOST_SAMPLES)


def margins(task: Task, noise: Noise, nfev: jax.Array) -> jax.Array:
    """How far inside each constraint a search aims, so that an audit can see that it is inside."""
    heats, _ = audit_sizes(nfev // FINAL_SHARE, 0)
    return _MARGIN * of_constraints(task, noise.deviations) / jnp.sqrt(heats.astype(task.dtype))


def _count(sample: Replicates) -> jax.Array:
    return jnp.maximum(sample.count, 1).astype(sample.total.dtype)
