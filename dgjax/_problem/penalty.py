"""The exact penalty f + sum of w_k max(0, g_k), and the rule that finds its weights."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike, DTypeLike

from dgjax._problem.task import Task

SAMPLE_SIZE = 12  # Points that measure the spreads: near the best, or at first across the box.
_FIRST_WEIGHT = 2.0  # In units of the spread of f over the spread of g_k.
_LOCAL_FACTOR = 3.0  # A safety factor on what a survey measures.
_WEIGHT_GROWTH = 10.0
_FORGETTING = 3.0  # Of past rises, each time the count of evaluations has doubled.
_MARGIN_POWER = 0.75  # Of eps, in spreads: clear of rounding, and too little to cost accuracy.
_SURVEY_RADIUS = 0.01  # In widths.
_TRAVEL = 5.0  # A leader is on the move if its merit fell by this many times its penalty.
_NEARING = 0.5  # The most of its penalty that a leader keeps in a window, if it nears the boundary.
_WINDOW_PER_VARIABLE = 60  # Evaluations between reviews: some tens of steps or generations.
_WINDOW_GROWTH, _LONGEST_WINDOW = 1.25, 2**19


class Penalty(NamedTuple):
    """The weights, and the leader: the point of lowest penalised value under them."""

    weights: jax.Array
    growth: jax.Array  # The factor by which each was raised while a feasible point was known.
    blind_rises: jax.Array  # How often each was raised before that. They prove nothing.
    tolerances: jax.Array  # How far each value may miss, if it belongs to an equality.
    margins: jax.Array  # Moves each kink just inside, so that the limit point is feasible.
    leader_merit: jax.Array
    leader_excess: jax.Array  # max(0, g_k) at the leader.
    reviewed_excess: jax.Array  # Its weighted sum at the last review.
    reviewed_merit: jax.Array
    next_review: jax.Array
    next_survey: jax.Array
    window: jax.Array


def no_penalty(constraints: int, dtype: DTypeLike) -> Penalty:
    """The state before the first stencil or sample."""
    row, number, count = jnp.zeros(constraints, dtype), jnp.zeros((), dtype), jnp.int32(0)
    return Penalty(
        weights=row,
        growth=row,
        blind_rises=row,
        tolerances=row,
        margins=row,
        leader_merit=number,
        leader_excess=row,
        reviewed_excess=number,
        reviewed_merit=number,
        next_review=count,
        next_survey=count,
        window=count,
    )


def least_tolerance(dtype: DTypeLike) -> float:
    """The default for an equality whose terms are of ordinary size."""
    return 1e-6 if dtype == jnp.float64 else 1e-4


def _gaps(samples: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The distances between successive samples, and which of them tell of a scale."""
    gaps = jnp.abs(jnp.diff(samples, axis=0))
    return gaps, jnp.isfinite(gaps) & (gaps > 0)


def spread_of(samples: jax.Array) -> jax.Array:
    """The geometric mean of the gaps, which outliers barely move."""
    gaps, usable = _gaps(samples)
    count = jnp.maximum(jnp.sum(usable, axis=0, dtype=samples.dtype), 1)
    return jnp.exp(jnp.sum(jnp.log(jnp.where(usable, gaps, 1)), axis=0) / count)


def steepness_of(task: Task, points: jax.Array, samples: jax.Array) -> jax.Array:
    """A spread across the box, as the slopes between a stencil's points foretell it."""
    distances = jnp.linalg.norm((points[1:] - points[:1]) / task.width[None], axis=1)
    slopes = jnp.abs(samples[1:] - samples[:1]) / distances[:, None]
    return jnp.max(jnp.where(jnp.isfinite(slopes), slopes, 0), axis=0)


def calibrate(
    own: jax.Array,
    spread: jax.Array,
    slack: jax.Array,
    tolerances: jax.Array,
    eps: jax.Array,
    dim: int,
) -> Penalty:
    """First weights from f's `own` spread and each g_k's, so that their units do not matter.

    `slack` is how deep inside each constraint a point can lie: finite for an equality.
    """
    own, spread = (jnp.where((each > 0) & (each < jnp.inf), each, 1) for each in (own, spread))
    infinity = jnp.full((), jnp.inf, own.dtype)
    window = jnp.int32(_WINDOW_PER_VARIABLE * dim)
    return Penalty(
        weights=_FIRST_WEIGHT * own / spread,
        growth=jnp.ones_like(spread),
        blind_rises=jnp.zeros_like(spread),
        tolerances=tolerances,
        margins=jnp.minimum(eps**_MARGIN_POWER * spread, slack / 2),
        leader_merit=infinity,
        leader_excess=jnp.zeros_like(spread),
        reviewed_excess=infinity,
        reviewed_merit=infinity,
        next_review=window,
        next_survey=window,
        window=window,
    )


def narrowed(penalty: Penalty, spread: jax.Array, eps: jax.Array) -> Penalty:
    """Without margins that are far too wide here. Stored values can then only be too high."""
    margins = eps**_MARGIN_POWER * spread
    is_wide = (penalty.margins > _WEIGHT_GROWTH**2 * margins) & (margins > 0)
    return penalty._replace(margins=jnp.where(is_wide, margins, penalty.margins))


def penalise(
    penalty: Penalty, values: jax.Array, constraints: jax.Array
) -> tuple[Penalty, jax.Array]:
    """The values that the method sees, and the penalty with its leader brought up to date."""
    excess = jnp.maximum(constraints + penalty.margins[None], 0)
    merits = values + jnp.sum(penalty.weights[None] * excess, axis=1)
    merits = jnp.where(jnp.isfinite(merits), merits, jnp.inf)
    best = jnp.argmin(merits)
    leads = merits[best] < penalty.leader_merit
    penalty = penalty._replace(
        leader_merit=jnp.where(leads, merits[best], penalty.leader_merit),
        leader_excess=jnp.where(leads, jnp.maximum(constraints[best], 0), penalty.leader_excess),
    )
    return penalty, merits


def review(
    penalty: Penalty, nfev: jax.Array, converged: jax.Array, is_blind: jax.Array
) -> tuple[Penalty, jax.Array]:
    """Raises the weights of violated constraints if the leader has stopped nearing the boundary.

    Returns whether it did: the method's stored values are then stale, and it must start again.
    The window lengthens each time, so a slow method or an empty feasible set costs few restarts.
    `is_blind` says that no point has been feasible yet.
    """
    excess = jnp.sum(penalty.weights * penalty.leader_excess)
    # A search that runs along a boundary strays across it, however heavy the weight.
    travels = penalty.reviewed_merit - penalty.leader_merit > _TRAVEL * excess
    stays_out = (excess > _NEARING * penalty.reviewed_excess) & ~travels
    too_low = (excess > 0) & (converged | stays_out)
    ceiling = jnp.finfo(excess.dtype).max / _WEIGHT_GROWTH**2
    grows = too_low & (penalty.leader_excess > 0) & (penalty.weights < ceiling)
    longer = jnp.minimum(penalty.window.astype(jnp.float32) * _WINDOW_GROWTH, _LONGEST_WINDOW)
    window = jnp.where(too_low, longer.astype(jnp.int32), penalty.window)
    penalty = penalty._replace(
        weights=jnp.where(grows, _WEIGHT_GROWTH * penalty.weights, penalty.weights),
        growth=jnp.where(grows & ~is_blind, _WEIGHT_GROWTH * penalty.growth, penalty.growth),
        blind_rises=penalty.blind_rises + (grows & is_blind).astype(excess.dtype),
        leader_merit=jnp.where(too_low, jnp.inf, penalty.leader_merit),
        reviewed_excess=jnp.where(too_low | (excess == 0), jnp.inf, excess),
        reviewed_merit=penalty.leader_merit,
        next_review=nfev + window,
        window=window,
    )
    return penalty, too_low


def retuned(penalty: Penalty, tolerances: jax.Array) -> tuple[Penalty, jax.Array]:
    """With other tolerances, if they differ. What the leader missed by then means nothing."""
    changes = tolerances != penalty.tolerances
    is_stale = jnp.any(changes)
    penalty = penalty._replace(
        tolerances=tolerances,
        margins=jnp.where(changes, tolerances / 2, penalty.margins),
        leader_merit=jnp.where(is_stale, jnp.inf, penalty.leader_merit),
        leader_excess=jnp.where(changes, 0, penalty.leader_excess),
    )
    return penalty, is_stale


def survey(task: Task, key: jax.Array, best: jax.Array) -> jax.Array:
    """The points whose values `surveyed` needs."""
    offsets = jax.random.uniform(key, (SAMPLE_SIZE, task.dim), task.dtype, -1, 1)
    return task.reflect(best + _SURVEY_RADIUS * task.width[None] * offsets)


def surveyed(
    penalty: Penalty,
    nfev: jax.Array,
    converged: jax.Array,
    eps: jax.Array,
    values: jax.Array,
    constraints: jax.Array,
    is_noisy: ArrayLike = False,
) -> tuple[Penalty, jax.Array]:
    """Mends the weights and margins that a survey around the best point shows to be far off.

    A heavy weight makes a curved boundary a gorge that methods can only creep along, and a wide
    margin costs accuracy. Returns whether the method must start again: after a new margin, only
    if it could not otherwise move. A weight also multiplies the noise of a constraint that
    `is_noisy`, so there twice what is needed is already too much.

    Earlier rises are a floor. Once the leader is feasible the blind ones leave it, and the rest
    fade as the run doubles in length, so cuts and rises alternate a few times at most.
    """
    spread = spread_of(constraints)
    is_inside, is_timed = jnp.all(penalty.leader_excess == 0), nfev >= penalty.next_survey
    blind_rises = jnp.where(is_inside, 0, penalty.blind_rises)
    growth = jnp.maximum(penalty.growth / jnp.where(is_inside & is_timed, _FORGETTING, 1), 1)
    weights = _LOCAL_FACTOR * growth * _WEIGHT_GROWTH**blind_rises * spread_of(values) / spread
    margins = _LOCAL_FACTOR * eps**_MARGIN_POWER * spread
    is_near = jnp.any(jnp.isfinite(constraints) & (constraints > -penalty.margins[None]), axis=0)
    is_measured = is_near & jnp.any(_gaps(values)[1]) & jnp.any(_gaps(constraints)[1], axis=0)
    is_heavy = is_measured & (penalty.weights > jnp.where(is_noisy, 2, _WEIGHT_GROWTH) * weights)
    # A constraint that is steep far away made its first weight many decades too light.
    is_light = is_measured & (penalty.leader_excess > 0)
    is_light &= _WEIGHT_GROWTH**2 * penalty.weights < weights
    is_wide = is_measured & (penalty.margins > _WEIGHT_GROWTH * margins)
    restarts = jnp.any(is_heavy | is_light | (is_wide & converged))
    twice_as_late = 2 * jnp.minimum(nfev, 2**30 - 1)
    penalty = penalty._replace(
        weights=jnp.where(is_heavy | is_light, weights, penalty.weights),
        growth=growth,
        blind_rises=blind_rises,
        margins=jnp.where(is_wide, margins, penalty.margins),
        leader_merit=jnp.where(restarts, jnp.inf, penalty.leader_merit),
        reviewed_excess=jnp.where(restarts, jnp.inf, penalty.reviewed_excess),
        next_survey=jnp.where(is_timed, twice_as_late, penalty.next_survey),
    )
    return penalty, restarts
