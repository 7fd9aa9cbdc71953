"""Cholesky and QR factors, and triangular solves.

On a CPU small ones are plain loops: a call into LAPACK would keep a run from being one kernel.
"""

import jax
import jax.numpy as jnp
from jax import lax

from dgjax._problem.trees import varying_like
from dgjax.methods._numerics.kernels import LONGEST_FUSED_SUM

_LARGEST_LOOPED = LONGEST_FUSED_SUM
_MOST_LOOPED_PRODUCTS = 8000  # Beyond that LAPACK is so much quicker that it repays the calls.


def cholesky(matrix: jax.Array) -> jax.Array:
    """The lower factor, from the lower triangle. It has NaN unless the matrix is definite."""
    places = lax.iota(jnp.int32, len(matrix))

    def eliminate(pivot: jax.Array, rows: jax.Array) -> jax.Array:
        row = _row(rows, pivot)
        row = jnp.where(places >= pivot, row, 0) / jnp.sqrt(_row(row, pivot))
        return jnp.where((places == pivot)[:, None], row[None], rows - row[:, None] * row[None])

    def by_library(matrix: jax.Array) -> jax.Array:
        return lax.linalg.cholesky(matrix, symmetrize_input=False)

    def by_loop(matrix: jax.Array) -> jax.Array:
        return lax.fori_loop(jnp.int32(0), jnp.int32(len(matrix)), eliminate, matrix.T).T

    if len(matrix) > _LARGEST_LOOPED:
        return by_library(matrix)
    return lax.platform_dependent(matrix, cpu=by_loop, default=by_library)


def triangle(*blocks: jax.Array) -> jax.Array:
    """A triangular R for which R'R is the sum of each block's B'B."""
    matrix = jnp.concatenate(blocks)
    count = matrix.shape[1]
    places = lax.iota(jnp.int32, count)

    def project(
        pivot: jax.Array, carry: tuple[jax.Array, jax.Array]
    ) -> tuple[jax.Array, jax.Array]:
        """Modified Gram-Schmidt, whose R is as good as Householder's."""
        columns, factor = carry
        column = _row(columns, pivot)
        products = jnp.sum(columns * column[None], axis=1)
        square = _row(products, pivot)
        shares = jnp.where((places >= pivot) & (square != 0), products / square, 0)
        factor = jnp.where((places == pivot)[:, None], (shares * jnp.sqrt(square))[None], factor)
        return columns - shares[:, None] * column[None], factor

    def by_loop(matrix: jax.Array) -> jax.Array:
        sizes = jnp.maximum(jnp.max(jnp.abs(matrix), axis=0), jnp.finfo(matrix.dtype).tiny)[None]
        first = (matrix / sizes).T, varying_like(jnp.zeros((count, count), matrix.dtype), matrix)
        return lax.fori_loop(jnp.int32(0), jnp.int32(count), project, first)[1] * sizes

    def by_library(matrix: jax.Array) -> jax.Array:
        return jnp.linalg.qr(matrix, mode="r")

    if count * matrix.size > _MOST_LOOPED_PRODUCTS:
        return by_library(matrix)
    return lax.platform_dependent(matrix, cpu=by_loop, default=by_library)


def solve_factored(factor: jax.Array, vector: jax.Array) -> jax.Array:
    """The x with `factor.T @ factor @ x == vector`, for an upper triangular factor."""
    return solve_lower(factor[::-1, ::-1], solve_lower(factor.T, vector)[::-1])[::-1]


def solve_lower(factor: jax.Array, vector: jax.Array) -> jax.Array:
    """The x with `factor @ x == vector`, for a lower triangular factor."""

    def by_library(factor: jax.Array, vector: jax.Array) -> jax.Array:
        return jax.scipy.linalg.solve_triangular(factor, vector, lower=True)

    def by_loop(factor: jax.Array, vector: jax.Array) -> jax.Array:
        def substitute(place: jax.Array, x: jax.Array) -> jax.Array:
            row = _row(factor, place)
            entry = (_row(vector, place) - jnp.sum(row * x)) / _row(row, place)
            return lax.dynamic_update_index_in_dim(x, entry, place, 0, allow_negative_indices=False)

        zeros = varying_like(jnp.zeros_like(vector), factor, vector)
        return lax.fori_loop(jnp.int32(0), jnp.int32(len(vector)), substitute, zeros)

    if len(vector) > _LARGEST_LOOPED:
        return by_library(factor, vector)
    return lax.platform_dependent(factor, vector, cpu=by_loop, default=by_library)


def _row(array: jax.Array, index: jax.Array) -> jax.Array:
    return lax.dynamic_index_in_dim(array, index, 0, False, allow_negative_indices=False)
