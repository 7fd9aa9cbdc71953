"""Measures the noise in a function from a table of differences along a short line.

Third differences of equally spaced values cancel the smooth part, and leave the noise. It may be
random, or fixed: rounded output, a solver's tolerance, a simulation with one seed.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp

POINTS = 8  # They give five third differences, of which one kink spoils at most three.
SIGNAL = 20.0  # What a difference aims at, in deviations. Half or twice as much does as well.
_THIRD_DIFFERENCE = math.sqrt(40 / math.pi)  # Its mean size, for normal noise of deviation 1.
_MOST_OVER_LOW = 6  # A mean this far above the second lowest is due to a kink or an outlier.
_STRAIGHT = 1e-4  # Of the least step: less bending than rounding to any grain would give.
_FIRST_POWER = 0.75  # Between added and multiplied noise, until two measurements tell.
_TYPICAL_BEND = 1.3  # The geometric mean of a second difference, for a deviation of 1.

# Halving or doubling these changes no result beyond its noise.
_TRACKING_RATE = 0.3  # The weight of each new second difference.
MOST_SURPRISE = 30.0  # The most by which one counts as above or below the estimate.


class Roughness(NamedTuple):
    """A deviation that was measured at one value, and falls as a power of the value."""

    size: jax.Array  # 0 if none has been found.
    value: jax.Array
    power: jax.Array


def unmeasured(dtype: jnp.dtype) -> Roughness:
    zero = jnp.zeros((), dtype)
    return Roughness(size=zero, value=zero + jnp.inf, power=zero + _FIRST_POWER)


def expected(noise: Roughness, value: jax.Array) -> jax.Array:
    """The deviation where the function has this value."""
    return noise.size * jnp.minimum(jnp.abs(value) / noise.value, 1) ** noise.power


def remeasured(noise: Roughness, size: jax.Array, value: jax.Array) -> Roughness:
    value = jnp.maximum(jnp.abs(value), size) + jnp.finfo(size.dtype).tiny
    power = jnp.clip(jnp.log(size / noise.size) / jnp.log(value / noise.value), 0, 1)
    has_fallen = (noise.size > 0) & (value < noise.value / 2)
    return Roughness(size=size, value=value, power=jnp.where(has_fallen, power, noise.power))


def tracked(size: jax.Array, values: jax.Array, unit: jax.Array) -> jax.Array:
    """A deviation, in that unit, after the values at a point and just to either side of it.

    A geometric mean follows noise that falls by decades, and forgives an outlier.
    """
    bend = jnp.abs(values[1] + values[2] - 2 * values[0]) / unit
    ratio = jnp.clip(bend / _TYPICAL_BEND / size, 1 / MOST_SURPRISE, MOST_SURPRISE)
    return size * jnp.where(ratio > 0, ratio, 1) ** _TRACKING_RATE


def is_too_short(values: jax.Array) -> jax.Array:
    """Whether most neighbours are equal, so that the table shows nothing."""
    return jnp.sum(values[1:] == values[:-1], dtype=jnp.int32) > POINTS // 2


def deviation(values: jax.Array, is_rounded: jax.Array) -> jax.Array:
    """Of the noise in a table, or 0 if a value failed."""
    sizes = jnp.abs(values[3:] - values[:-3] - 3 * (values[2:-1] - values[1:-2]))
    mean = jnp.mean(sizes) / _THIRD_DIFFERENCE
    others = jnp.where(jnp.eye(len(sizes), dtype=bool), jnp.inf, sizes[None])
    second_lowest = jnp.max(jnp.min(others, axis=1))
    robust = jnp.minimum(mean, _MOST_OVER_LOW * second_lowest / _THIRD_DIFFERENCE)
    # Rounded values may lie on a line by chance. Then the least step between them shows the grain.
    steps = jnp.abs(values[1:] - values[:-1])
    grain = jnp.min(jnp.where(steps > 0, steps, jnp.max(steps)))
    rounded = jnp.where(mean > _STRAIGHT * grain, mean, grain / math.sqrt(12))
    return jnp.where(jnp.isfinite(mean), jnp.where(is_rounded, rounded, robust), 0)
