"""Wolfe's (1976) algorithm for the shortest vector in a convex hull."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from dgjax._problem.trees import row_of, varying_like
from dgjax.methods._numerics.kernels import matmul

_MAJOR, _MINOR, _OPTIMAL = range(3)


class NearestPoint(NamedTuple):
    """The answer of `nearest_point`.

    Attributes:
        point: The shortest vector in the hull.
        weights: Its convex weights, one per row.
    """

    point: jax.Array
    weights: jax.Array


class _Cycle(NamedTuple):
    shares: jax.Array  # The weights times the rows' lengths, up to a common factor.
    corral: jax.Array  # Wolfe's set S.
    entering: jax.Array  # The row that joined S last, -1 after a minor cycle.
    solves: jax.Array
    stage: jax.Array  # The kind of cycle that comes next.


def norm(vectors: jax.Array) -> jax.Array:
    """Euclidean length along the last axis, without overflow or underflow in the squares."""
    largest = jnp.max(jnp.abs(vectors), axis=-1, keepdims=True)
    scaled = vectors / jnp.where(largest > 0, largest, 1)
    return largest[..., 0] * jnp.sqrt(jnp.sum(scaled * scaled, axis=-1))


def nearest_point(points: Any, mask: Any = None, weights: Any = None) -> NearestPoint:
    """Finds the shortest vector in the convex hull of the rows of `points`.

    Rows are scaled to unit length and each affine step is solved by QR, so duplicate, collinear
    and zero rows are safe, and so are rows whose lengths differ by many orders of magnitude.

    Args:
        points: An (m, n) array. Rows that are not finite are left out.
        mask: Which rows take part; all by default. With none, the answer is zero.
        weights: A warm start: the weights of an earlier call, before more rows were unmasked.

    Returns:
        The vector and its weights.

    Examples:
        >>> from dgjax.methods import nearest_point
        >>> nearest = nearest_point([[2.0, 1.0], [2.0, -3.0]])
        >>> [round(float(weight), 3) for weight in nearest.weights]
        [0.75, 0.25]
    """
    points = jnp.asarray(points)
    if points.ndim != 2 or points.size == 0:
        raise ValueError(f"points must be an (m, n) array, but has shape {points.shape}.")
    points = points.astype(jnp.result_type(points, float))
    index = jnp.arange(len(points), dtype=jnp.int32)
    lengths = norm(points)
    usable = jnp.isfinite(lengths) & (True if mask is None else jnp.asarray(mask, bool))
    points, lengths = jnp.where(usable[:, None], points, 0), jnp.where(usable, lengths, jnp.inf)
    least = jnp.min(lengths)
    trivial = (least == 0) | (least == jnp.inf)
    # With unit rows q, the constraint sum(weights) = 1 becomes sum(shares * levels) = 1.
    units = points / jnp.where(trivial, 1, lengths)[:, None]
    levels = jnp.where(trivial, 1, least / lengths)

    shares = (index == _first(lengths == least)).astype(points.dtype)
    if weights is not None:
        warm = jnp.where(usable & (weights > 0) & (levels > 0), weights / levels, 0)
        shares = jnp.where(jnp.any(warm > 0) & ~trivial, warm / jnp.sum(warm * levels), shares)

    def major_cycle(search: _Cycle) -> _Cycle:
        """Step 1: the row with the lowest <X, p> - |X|^2 joins the corral."""
        x = matmul(search.shares, units)
        gaps = jnp.where(usable, matmul(x, units.T) - jnp.sum(x * x) * levels, jnp.inf)
        rounding = 4 * jnp.finfo(x.dtype).eps * jnp.sum(search.shares)
        lowest = jnp.min(jnp.where(search.corral, jnp.inf, gaps))
        # XLA may compute the gaps again for this, and round them differently.
        row = _first(~search.corral & (gaps <= lowest + rounding / 2))
        unsettled = (search.solves == 0) & (jnp.min(gaps) < -rounding)  # A poor warm start.
        joins = lowest < -rounding
        search = search._replace(
            corral=search.corral | (joins & (index == row)),
            entering=jnp.where(joins & (search.solves > 0), row, -1),
            stage=jnp.where(joins | unsettled, jnp.int32(_MINOR), _OPTIMAL),
        )
        return repeat(minor_cycle, _MINOR, search)

    def minor_cycle(search: _Cycle) -> _Cycle:
        """Step 3: walks toward the affine minimiser until the first weight reaches zero."""
        affine = _affine_minimiser(units, levels, search.corral)
        blocked = search.corral & (affine <= 0)
        fall = jnp.maximum(search.shares - affine, jnp.finfo(affine.dtype).tiny)
        reach = jnp.where(blocked, search.shares / fall, 1)
        corral = search.corral & ~(blocked & (reach == jnp.min(reach)))
        moved = search.shares + jnp.min(reach) * (affine - search.shares)
        # In exact arithmetic the entering row always gets weight: rounding has taken over.
        failed = jnp.any((blocked & (index == search.entering)) | ~jnp.isfinite(affine))
        stage = jnp.where(jnp.any(blocked), jnp.int32(_MINOR), _MAJOR)
        return _Cycle(
            shares=jnp.where(failed, search.shares, jnp.where(corral, jnp.maximum(moved, 0), 0)),
            corral=corral,
            entering=lax.full_like(search.entering, -1),
            solves=search.solves + 1,
            stage=jnp.where(failed | (search.solves + 1 >= 20 * len(points)), _OPTIMAL, stage),
        )

    def repeat(cycle: Callable[[_Cycle], _Cycle], stage: int, search: _Cycle) -> _Cycle:
        return lax.while_loop(lambda s: s.stage == stage, cycle, varying_like(search, search))

    stage = jnp.where(trivial, jnp.int32(_OPTIMAL), _MAJOR)
    search = _Cycle(shares, shares > 0, jnp.int32(-1), jnp.int32(0), stage)
    search = repeat(major_cycle, _MAJOR, search)
    weights = search.shares * levels
    weights = jnp.where(usable, weights / jnp.sum(weights), 0)
    return NearestPoint(matmul(weights, points), weights)


def _affine_minimiser(units: jax.Array, levels: jax.Array, corral: jax.Array) -> jax.Array:
    """Step 2 as least squares: [Q; levels] u = [0; 1], with u held at 0 outside the corral.

    Modified Gram-Schmidt on the right side too is as stable as Householder's QR. It visits only
    the corral, and needs no LAPACK call. Each row carries the combination that made it.
    """
    m, n = units.shape
    index = jnp.arange(m, dtype=jnp.int32)
    right_side = (jnp.arange(n + 1) == n).astype(units.dtype)
    vectors = jnp.concatenate([jnp.column_stack([units, levels]), right_side[None]])
    rows = jnp.concatenate([vectors, jnp.eye(m + 1, m, dtype=units.dtype)], axis=1)

    def project_out(carry: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        rows, waiting = carry
        pivot = _first(waiting)
        row = lax.dynamic_index_in_dim(rows, pivot, allow_negative_indices=False)
        overlaps = jnp.sum(rows[:, : n + 1] * row[:, : n + 1], axis=1, keepdims=True)
        return rows - overlaps / row_of(overlaps, pivot) * row, waiting & (index != pivot)

    rows, _ = lax.while_loop(lambda carry: jnp.any(carry[1]), project_out, (rows, corral))
    solution = rows[m, n + 1 :]
    return solution / jnp.sum(solution * levels)


def _first(mask: jax.Array) -> jax.Array:
    """For an `argmax`, XLA would allocate 14 buffers in every call of the program, and here 3."""
    return jnp.min(jnp.where(mask, jnp.arange(len(mask), dtype=jnp.int32), len(mask) - 1))
