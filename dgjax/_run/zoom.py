"""Keeps squared residuals within the range of their dtype.

Float32 holds residuals of 1e-25 or 1e25, but not their squares. While the best point's are that
small or large, the search sees all residuals times a power of two, which changes no digit.
`Tally.zoom` is 1 while they are magnified, -1 while they are reduced, and else 0.
"""

import jax
import jax.numpy as jnp

from dgjax._problem import gate
from dgjax._problem.trees import blank, select
from dgjax._run.state import RunState

# Shares of the dtype's largest exponent. In float32, residuals within 2**±48 stay as they are.
_EDGE, _SHIFT = 3 / 8, 5 / 8
_RETURN = 2 / 8  # Nearer to 1, so that residuals at the edge do not change the zoom back and forth.


def residuals_seen(state: RunState, residuals: jax.Array) -> jax.Array:
    assert state.tally.zoom is not None
    return residuals * _factor(state.tally.zoom, residuals)


def seen(state: RunState, value: jax.Array) -> jax.Array:
    """A value of the user's, as the search sees it."""
    return value if state.tally.zoom is None else _squared_times(state.tally.zoom, value)


def true(state: RunState, value: jax.Array) -> jax.Array:
    """Undoes `seen`. The result may round to 0 or to infinity."""
    return value if state.tally.zoom is None else _squared_times(-state.tally.zoom, value)


def adjusted(
    state: RunState,
    columns: jax.Array,
    sizes: jax.Array,
    violations: jax.Array | None,
) -> RunState:
    """With the zoom that suits the best of its record and of new points.

    `sizes` are their largest residuals. After a change the search must begin again.
    """
    record, old = state.record, state.tally.zoom
    assert old is not None
    own = record._replace(fun=jnp.sqrt(record.fun) * _factor(-old, sizes))
    size = gate.admit(own, columns, sizes, violations, jnp.int32(0)).fun
    bits = jnp.finfo(size.dtype).maxexp
    edge = jnp.where(old == 0, 2.0 ** (_EDGE * bits), 2.0 ** (_RETURN * bits))
    zoom = (size < 1 / edge).astype(jnp.int32) - (size > edge).astype(jnp.int32)
    zoom = jnp.where((size > 0) & (size < jnp.inf), zoom, old)

    def converted(value: jax.Array) -> jax.Array:
        return jnp.where(zoom == old, value, _squared_times(zoom, _squared_times(-old, value)))

    state = state._replace(
        record=record._replace(fun=converted(record.fun)), tally=state.tally._replace(zoom=zoom)
    )
    search = state.search
    stale = state.verdict, state.noise, search.audit
    verdict, noise, audit = select(zoom == old, stale, blank(stale))
    if verdict and state.verdict:
        verdict = verdict._replace(is_noisy=state.verdict.is_noisy)
    penalty = search.penalty and search.penalty._replace(  # It is then calibrated again.
        window=jnp.where(zoom == old, search.penalty.window, 0)
    )
    return state._replace(verdict=verdict, noise=noise).with_search(audit=audit, penalty=penalty)


def _squared_times(zoom: jax.Array, value: jax.Array) -> jax.Array:
    once = _factor(zoom, value)
    return value * once * once  # The factor's own square is out of range.


def _factor(zoom: jax.Array, like: jax.Array) -> jax.Array:
    shift = 2.0 ** (_SHIFT * jnp.finfo(like.dtype).maxexp)
    return jnp.where(zoom == 0, 1, jnp.where(zoom > 0, shift, 1 / shift)).astype(like.dtype)
