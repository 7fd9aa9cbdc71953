"""How CMA-ES copes with noise: what it measures, how far its population grows, what it believes.

Now and then one batch is evaluated again under another key. The correlation of the two rankings
is the share of a ranking that is signal, and the population grows as that falls. Noise that
leaves the ranks alone, as when it cancels under a shared key, changes nothing.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from dgjax._problem.task import Task
from dgjax._problem.trees import select
from dgjax.methods._numerics import floats
from dgjax.methods._strategies.cma_rates import Rates
from dgjax.methods._strategies.cma_search import Generation

# Tuned on functions like those of bbob-noisy, in 5 variables, and on Pendulum.
_MEMORY = 0.1  # The least weight of a new correlation, and of a new mean in their average.
_GROWTH = 1.5  # The population is the first over the reliability to this power.
_LEAST_GENERATIONS = 24  # A population is at most this part of the evaluations so far.
_KEYED_DOUBLINGS = 1, 2  # Of the population, full or diagonal, before keys double instead.
# Below these reliabilities learning slows, only a larger population helps, and the steps grow.
_RELIABLE, _DROWNED, _FAINT = 0.9, 0.5, 0.3
_WIDENING = 0.8  # The rate of that growth.
_DIAGONAL_POWER = 3.0  # A diagonal's quick rates fall as this power of the reliability.
_GAPS = 10, 5  # Batches between repeats, while rankings are reliable and while they are not.
_LIGHT = 0.01  # Noise below this share of a run's first spread leaves time to look elsewhere.
_PATIENCE = 2  # The wait there, over the evaluations that it took to come down.
_CLEAR = 2.0  # A fall of the median by this many spreads is real.
FLAT_GENERATIONS = 3  # In a row, whose values differ only by rounding: a run is then spent.

# Halving or doubling these changes no result beyond its noise.
_REPEATS = 30  # Later, repeats are this part of the run apart.
_MOST_KEY_DOUBLINGS = 8
_TWINS, _OWN_SHARE = 7, 0.1  # Repeats with a twin, and the part of the jitter that it must show.
TWIN_OFFSET = 1e-4  # In deviations.


class Uncertainty(NamedTuple):
    draw: jax.Array  # Of this generation. A repeat takes the next, and further keys the rest.
    effort: jax.Array  # Doublings of a generation's cost.
    keys: jax.Array  # Under which each child is evaluated.
    own_noise: jax.Array  # Votes that nearby points differ even under one key, less those against.
    averaged: jax.Array  # Evaluations under the further ones so far.
    evals: jax.Array
    repeated_at: jax.Array
    repeats: jax.Array  # In this run.
    reliability: jax.Array
    jitter: jax.Array  # How much a value changes with the key.
    average: jax.Array  # Of the recent means, unfolded.
    began_at: jax.Array  # This run, in evaluations.
    first_spread: jax.Array
    fell_at: jax.Array  # When its median last fell clearly,
    fell_to: jax.Array  # and to what.
    is_best: jax.Array  # Whether this run is as good as any before.
    kept: jax.Array  # Where the best of those ended, unfolded.
    kept_value: jax.Array
    kept_evals: jax.Array
    ties: jax.Array  # Repeats in a row whose points all had one value.


def begin(draw: jax.Array, mean: jax.Array) -> Uncertainty:
    count, number = jnp.int32(0), jnp.zeros((), mean.dtype)
    return Uncertainty(
        draw=draw,
        effort=count,
        keys=count + 1,
        own_noise=count,
        averaged=count,
        evals=count,
        repeated_at=count,
        repeats=count,
        reliability=number + 1,
        jitter=number,
        average=mean,
        began_at=count,
        first_spread=number,
        fell_at=count,
        fell_to=number + jnp.inf,
        is_best=jnp.bool_(True),
        kept=mean,
        kept_value=number + jnp.inf,
        kept_evals=count,
        ties=count,
    )


def restarted(watch: Uncertainty, mean: jax.Array) -> Uncertainty:
    return begin(watch.draw, mean)._replace(
        evals=watch.evals,
        repeated_at=watch.evals,
        began_at=watch.evals,
        is_best=jnp.bool_(False),
        kept=watch.kept,
        kept_value=watch.kept_value,
        kept_evals=watch.kept_evals,
    )


def is_reliable(watch: Uncertainty) -> jax.Array:
    return watch.reliability >= _RELIABLE


def is_repeat_due(watch: Uncertainty, sampled: jax.Array, batch: int) -> jax.Array:
    gap = batch * jnp.where(is_reliable(watch), *_GAPS)
    gap = jnp.maximum(gap, (watch.evals - watch.began_at) // _REPEATS)
    return (watch.repeats == 0) | (watch.evals + sampled - watch.repeated_at >= gap)


def compared(
    watch: Uncertainty, first: jax.Array, second: jax.Array, sampled: jax.Array, eps: jax.Array
) -> Uncertainty:
    """Takes in one batch under two keys."""
    both = jnp.stack([first, second])
    highest, lowest = jnp.max(both, axis=1), jnp.min(both, axis=1)
    is_tied = jnp.all(floats.is_flat(highest - lowest, lowest, eps) | (lowest == jnp.inf))
    one, other = _centred_ranks(first), _centred_ranks(second)
    scale = jnp.maximum(jnp.sum(one * one), jnp.sum(other * other))
    correlation = jnp.where(scale > 0, jnp.sum(one * other) / scale, 1)
    changes = jnp.nan_to_num(jnp.abs(first - second), posinf=0)
    distances = jnp.abs(_centred_ranks(changes))
    median = jnp.max(jnp.where(distances == jnp.min(distances), changes, 0))
    weight = jnp.maximum(1 / (2 + watch.repeats.astype(scale.dtype)), _MEMORY)
    return watch._replace(
        ties=jnp.where(is_tied, watch.ties + 1, 0),
        repeats=watch.repeats + 1,
        evals=watch.evals + len(first),
        repeated_at=watch.evals + len(first) + sampled,
        reliability=watch.reliability + weight * (correlation - watch.reliability),
        jitter=jnp.where(watch.jitter > 0, (watch.jitter + median) / 2, median),
    )


def wants_twin(watch: Uncertainty) -> jax.Array:
    return watch.repeats < _TWINS


def twinned(watch: Uncertainty, value: jax.Array, twin: jax.Array) -> Uncertainty:
    """Takes in the values of two points that are all but the same, under one key."""
    vote = jnp.where(jnp.abs(value - twin) > _OWN_SHARE * watch.jitter, 1, -1)
    return watch._replace(own_noise=watch.own_noise + jnp.where(jnp.isfinite(twin), vote, 0))


def _centred_ranks(values: jax.Array) -> jax.Array:
    is_above = (values[:, None] > values[None]).astype(values.dtype)
    return jnp.sum(is_above - is_above.T, axis=1)


def planned(
    task: Task, watch: Uncertainty, sizes: list[int], diagonal: bool
) -> tuple[Uncertainty, jax.Array]:
    """Sets the next generation's keys, and gives the doublings of its population.

    Ranks under one key follow the typical key. Only means over several lead to the best mean.
    """
    needed = -_GROWTH * jnp.log2(jnp.maximum(watch.reliability, task.eps))
    affordable = jnp.log2(watch.evals.astype(needed.dtype) / (_LEAST_GENERATIONS * sizes[0]))
    wanted = jnp.round(jnp.minimum(needed, affordable)).astype(jnp.int32)
    effort = jnp.clip(wanted, jnp.maximum(watch.effort - 1, 0), watch.effort + 1)
    # Where each point has noise of its own, more children average it as well as more keys would.
    is_keyed = (watch.own_noise <= 0) & task.stochastic
    most = jnp.where(is_keyed, min(len(sizes) - 1, _KEYED_DOUBLINGS[diagonal]), len(sizes) - 1)
    most_keys = jnp.where(is_keyed, _MOST_KEY_DOUBLINGS, 0)
    effort = jnp.minimum(effort, most + most_keys)
    doublings = jnp.minimum(effort, most)
    return watch._replace(effort=effort, keys=1 << (effort - doublings)), doublings


def _averaged_reliability(watch: Uncertainty) -> jax.Array:
    """That of a mean over the keys, by the formula of Spearman and Brown."""
    keys, single = watch.keys.astype(watch.reliability.dtype), watch.reliability
    return jnp.where(single > 0, keys * single / (1 + (keys - 1) * jnp.abs(single)), single)


def slowed(watch: Uncertainty, rates: Rates, diagonal: bool) -> Rates:
    """More children do not average the key that they share, but more generations do."""
    reliability = _averaged_reliability(watch)
    rates = rates._replace(mean_rate=jnp.clip(reliability / _RELIABLE, _FAINT, 1))
    if not diagonal:
        return rates
    pace = jnp.maximum(reliability, _DROWNED) ** _DIAGONAL_POWER
    return rates._replace(rank_one=pace * rates.rank_one, rank_mu=pace * rates.rank_mu)


def widening(watch: Uncertainty) -> jax.Array:
    """The factor on the step size. Ranks that say nothing would let it dwindle by chance."""
    return jnp.exp(_WIDENING * jnp.maximum(_FAINT - _averaged_reliability(watch), 0))


def followed(
    watch: Uncertainty, mean: jax.Array, generation: Generation, sampled: jax.Array
) -> Uncertainty:
    """Takes in a generation, whose `lowest` is its lower quartile, and the mean that it led to."""
    evals, spread = watch.evals + sampled + watch.averaged, generation.median - generation.lowest
    weight = jnp.clip(watch.reliability / _DROWNED, _MEMORY, 1)
    # A run takes over if it is clearly lower, or if it is level and has averaged for longer.
    doubt = jnp.where(evals - watch.began_at > watch.kept_evals, -1, 2 * _CLEAR)
    watch = watch._replace(
        draw=watch.draw + watch.keys + 1,
        averaged=jnp.int32(0),
        evals=evals,
        average=watch.average + weight * (mean - watch.average),
        first_spread=jnp.where(
            (watch.first_spread == 0) & jnp.isfinite(spread), spread, watch.first_spread
        ),
        is_best=watch.is_best | (generation.median + doubt * watch.jitter < watch.kept_value),
    )
    fell = watch._replace(fell_at=evals, fell_to=generation.median)
    watch = select(generation.median + _CLEAR * spread < watch.fell_to, fell, watch)
    keeping = watch._replace(
        kept=watch.average, kept_value=generation.median, kept_evals=evals - watch.began_at
    )
    return select(watch.is_best, keeping, watch)


def is_flat(watch: Uncertainty) -> jax.Array:
    return watch.ties >= FLAT_GENERATIONS


def is_settled(watch: Uncertainty) -> jax.Array:
    """Whether a run has come down to light noise, and then gone long without a gain."""
    is_long = watch.evals - watch.fell_at > _PATIENCE * (watch.fell_at - watch.began_at)
    return is_long & (watch.reliability < _DROWNED) & (watch.jitter < _LIGHT * watch.first_spread)
