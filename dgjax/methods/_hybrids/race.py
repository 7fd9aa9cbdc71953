"""The one comparison of noisy points: all are evaluated afresh, again and again, on equal terms.

In a heat every point is evaluated once, under one key if the objective takes keys.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.typing import ArrayLike, DTypeLike

from dgjax._problem.task import Task
from dgjax.methods._numerics.floats import is_clearly_below
from dgjax.methods.protocol import Request, Scalar, wanted

MOST_HEATS = 32
_CLIP = 2.0  # In median gaps: about 1.35 deviations of a normal, Huber's usual choice.
# With normal noise and two equal points, each of these has a chance of about 1 in 100.
SIGNIFICANT = 2.3  # A score.
_EVIDENT = 16.0, 1.0  # The least gap over the gaps' range, in two heats and in more.


class Race(NamedTuple):
    heats: Scalar
    values: jax.Array  # A row for each point, and a column for each heat.

    @property
    def is_run(self) -> jax.Array:
        return jnp.arange(self.values.shape[1], dtype=jnp.int32) < self.heats


def begin(points: int, batch: int, dtype: DTypeLike) -> Race:
    """For `batch` heats at a time."""
    return Race(jnp.int32(0), jnp.zeros((points, batch * math.ceil(MOST_HEATS / batch)), dtype))


def ask(race: Race, points: jax.Array, draws: jax.Array, heats: ArrayLike) -> Request:
    """A heat for each of the `draws`, but only up to so many `heats` in all."""
    count = len(points) * jnp.minimum(heats - race.heats, len(draws))
    return Request(jnp.tile(points, (len(draws), 1)), count, draw=jnp.repeat(draws, len(points)))


def tell(race: Race, request: Request, values: jax.Array) -> Race:
    size = len(race.values)
    return Race(
        heats=race.heats + lax.div(wanted(request), jnp.int32(size)),
        values=lax.dynamic_update_slice_in_dim(
            race.values, values.reshape(-1, size).T, race.heats, 1, allow_negative_indices=False
        ),
    )


def score(race: Race, first: ArrayLike, second: ArrayLike) -> jax.Array:
    """Positive if the point in row `first` is lower, and about standard normal if neither is.

    Gaps are clipped, so an outlier or an infinite value counts for little more than any other.
    After k heats the score lies within the root of k.
    """
    gaps = _gaps(race, first, second)
    scaled = jnp.where(jnp.isinf(gaps), gaps, gaps / median(jnp.abs(gaps), gaps != 0))
    clipped = jnp.clip(scaled, -_CLIP, _CLIP)
    return jnp.sum(clipped) / jnp.sqrt(jnp.maximum(jnp.sum(clipped * clipped), 1))


def is_evident(task: Task, race: Race) -> tuple[jax.Array, jax.Array]:
    """Whether the heats agree so well that the first of two points has won, or has lost."""
    largest = jnp.finfo(task.dtype).max / 4
    gaps = jnp.clip(_gaps(race, 0, 1), -largest, largest)
    gaps = jnp.where(race.is_run, gaps, gaps[0])
    least, most, (ours, theirs) = jnp.min(gaps), jnp.max(gaps), race.values[:, 0]
    wins = least > jnp.where(race.heats == 2, *_EVIDENT) * (most - least)
    wins &= is_clearly_below(task, ours, theirs)
    is_exact = most - least <= 4 * task.eps * jnp.abs(theirs)
    return wins, (-most > 2 * (most - least)) | (is_exact & ~wins)


def median(values: jax.Array, counts: jax.Array) -> jax.Array:
    """The lower median of the values that count, without a sort. Infinite if none does."""
    not_above = jnp.sum(counts[None] & (values[None] <= values[:, None]), axis=1, dtype=jnp.int32)
    is_upper_half = counts & (2 * not_above >= jnp.sum(counts, dtype=jnp.int32))
    return jnp.min(jnp.where(is_upper_half, values, jnp.inf))


def _gaps(race: Race, first: ArrayLike, second: ArrayLike) -> jax.Array:
    ours, theirs = race.values[first], race.values[second]
    return jnp.where(race.is_run & (ours != theirs), theirs - ours, 0)
