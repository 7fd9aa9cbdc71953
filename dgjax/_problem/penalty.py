"""The exact penalty f + sum of w_k max(0, g_k), and the rule that finds its weights."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

_FIRST_WEIGHT = 2.0  # In units of the spread of f over the spread of g_k.
_WEIGHT_GROWTH = 10.0
_WINDOW_PER_VARIABLE = 60
_WINDOW_GROWTH = 1.25


class Penalty(NamedTuple):
    """The weights, and the leader: the point of lowest penalised value under them."""

    weights: jax.Array
    margins: jax.Array  # Moves each kink just inside, so that the limit point is feasible.
    leader_merit: jax.Array
    leader_excess: jax.Array  # max(0, g_k) at the leader.
    reviewed_excess: jax.Array  # Its weighted sum at the last review.
    next_review: jax.Array
    window: jax.Array


def _spread(samples: jax.Array) -> jax.Array:
    """The geometric mean distance between successive samples, which outliers barely move."""
    gaps = jnp.abs(jnp.diff(samples, axis=0))
    usable = jnp.isfinite(gaps) & (gaps > 0)
    count = jnp.maximum(jnp.sum(usable, axis=0, dtype=samples.dtype), 1)
    return jnp.exp(jnp.sum(jnp.log(jnp.where(usable, gaps, 1)), axis=0) / count)


def calibrate(
    values: jax.Array, constraints: jax.Array, slack: jax.Array, eps: jax.Array, dim: int
) -> Penalty:
    """First weights from a random sample, so that the units of f and g_k do not matter.

    `slack` is how deep inside each constraint a point can lie: finite for an equality.
    """
    spread = _spread(constraints)
    infinity = jnp.full((), jnp.inf, values.dtype)
    window = jnp.int32(_WINDOW_PER_VARIABLE * dim)
    return Penalty(
        weights=_FIRST_WEIGHT * _spread(values) / spread,
        margins=jnp.minimum(eps**0.75 * spread, slack / 2),
        leader_merit=infinity,
        leader_excess=jnp.zeros_like(spread),
        reviewed_excess=infinity,
        next_review=window,
        window=window,
    )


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


def review(penalty: Penalty, nfev: jax.Array, converged: jax.Array) -> tuple[Penalty, jax.Array]:
    """Raises the weights of violated constraints if the leader has stopped nearing the boundary.

    Returns whether it did: the method's stored values are then stale, and it must start again.
    The window lengthens each time, so a slow method or an empty feasible set costs few restarts.
    """
    excess = jnp.sum(penalty.weights * penalty.leader_excess)
    too_low = (excess > 0) & (converged | (excess > 0.5 * penalty.reviewed_excess))
    ceiling = jnp.finfo(excess.dtype).max / _WEIGHT_GROWTH**2
    grows = too_low & (penalty.leader_excess > 0) & (penalty.weights < ceiling)
    longer = jnp.minimum(penalty.window.astype(jnp.float32) * _WINDOW_GROWTH, 2**19)
    window = jnp.where(too_low, longer.astype(jnp.int32), penalty.window)
    penalty = penalty._replace(
        weights=jnp.where(grows, _WEIGHT_GROWTH * penalty.weights, penalty.weights),
        leader_merit=jnp.where(too_low, jnp.inf, penalty.leader_merit),
        reviewed_excess=jnp.where(too_low | (excess == 0), jnp.inf, excess),
        next_review=nfev + window,
        window=window,
    )
    return penalty, too_low
