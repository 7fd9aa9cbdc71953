"""What a Jacobian says of the parameters: which of them it determines, and how well.

Each column is divided by its own error. A singular value near 1 is then one that the errors alone
could have made, in any units and however the columns were found.
"""

from typing import NamedTuple

import numpy as np

from dgjax._fitting.setup import Array, norm
from dgjax._problem.arrays import numpy_for

_CLEAR = 4.0  # A singular value, in those errors.
_PINNED = 30  # In units of eps: a variable with no more room than this is set by the constraints.


class Linear(NamedTuple):
    """The inverse of J'J, among the moves that are allowed and determined, is `root @ root.T`."""

    root: Array
    sizes: Array  # The singular value behind each of its columns.
    is_undetermined: Array
    free: Array  # Its columns span the allowed moves that change no residual.
    rank: Array


def analyse(jacobian: Array, errors: Array, is_held: Array, binding: Array, eps: float) -> Linear:
    """`binding` has the slopes of each active constraint as a row, and zeros for the others."""
    xp = numpy_for(jacobian, errors, is_held, binding)
    errors = xp.where(~is_held & (errors > 0) & (errors < np.inf), errors, 1)
    scaled = xp.where(is_held[None], 0, jacobian / errors[None])
    allowed = xp.diag((~is_held).astype(scaled.dtype))
    if len(binding):
        allowed = _tangent(xp.where(is_held[None], 0, binding / errors[None]), is_held, eps)
        scaled = scaled @ allowed
    # Forbidden moves get a stiffness of their own, lest they pass for undetermined ones.
    forbidden = xp.eye(len(errors), dtype=scaled.dtype) - allowed
    stiff = xp.maximum(xp.max(abs(scaled)), _CLEAR**2) * forbidden
    # LAPACK may never return from a matrix that is not finite.
    rows = xp.nan_to_num(xp.concatenate([scaled, stiff]), posinf=0, neginf=0)
    _, sizes, axes = xp.linalg.svd(xp.linalg.qr(rows, mode="r"))
    is_clear, axes = (sizes > _CLEAR)[None], allowed @ axes.T
    root, free = xp.where(is_clear, axes / xp.where(is_clear, sizes[None], 1), 0), axes * ~is_clear
    # The errors tilt a free move toward the determined variables, but by less than this.
    is_undetermined = norm(free.T) > _CLEAR * norm(root.T)
    return Linear(
        root=root / errors[:, None],
        sizes=xp.maximum(sizes, _CLEAR),
        is_undetermined=is_undetermined,
        free=xp.where(is_undetermined[:, None], free, 0) * (xp.min(errors) / errors)[:, None],
        rank=xp.sum(is_clear, dtype=np.int32) - xp.round(xp.trace(forbidden)).astype(np.int32),
    )


def _tangent(binding: Array, is_held: Array, eps: float) -> Array:
    """The projection onto the moves that keep the constraints and the held variables."""
    xp, sizes = numpy_for(binding, is_held), norm(binding.T)[:, None]
    rows = xp.nan_to_num(binding / xp.where(sizes > 0, sizes, 1), posinf=0, neginf=0)
    _, sizes, axes = xp.linalg.svd(xp.concatenate([rows, xp.diag(is_held.astype(rows.dtype))]))
    basis = axes * (sizes < eps**0.5)[:, None]
    basis *= ((norm(basis) > _PINNED * eps) & ~is_held)[None]
    return basis.T @ basis
