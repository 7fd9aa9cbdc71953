"""Reads constraints in each form that users write them, as low <= g(x) <= high."""

import dataclasses
import warnings
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike

from dgjax._problem.arrays import numpy_for
from dgjax._problem.trees import is_traced


class Range(NamedTuple):
    """What a constraint's values must lie between. Each field has one entry, or one per value."""

    low: Any
    high: Any
    keep_feasible: Any  # Where a value is outside, the objective is not called.

    def forbids(self, rows: Any) -> Any:
        """For each row of values, in NumPy or JAX, whether the objective must not be called."""
        is_inside = (self.low[None] <= rows) & (rows <= self.high[None])
        return (self.keep_feasible[None] & ~is_inside).any(axis=1)


# Of the g and the h that come with the objective's value.
RETURNED = tuple(Range(np.array([low]), np.zeros(1), np.zeros(1, bool)) for low in (-np.inf, 0.0))


@dataclasses.dataclass(frozen=True, eq=False)
class Constraint:
    """fun(x, *args) must lie in a range, elementwise."""

    fun: Callable[..., Any]
    args: tuple[Any, ...]
    range: Range

    @property
    def keep_feasible(self) -> bool:
        return bool(self.range.keep_feasible.any())

    @property
    def is_linear(self) -> bool:
        """Whether it addresses the variables by position."""
        return self.fun in (_linear, _ravel)


def _is_real(leaf: Any) -> bool:
    return hasattr(leaf, "dtype") and jnp.issubdtype(leaf.dtype, jnp.floating)


def _ravel(x: Any) -> Any:
    """The variables in order, without the leaves that are only carried along."""
    leaves = [leaf for leaf in jax.tree.leaves(x) if _is_real(leaf)]
    return (jnp if is_traced(x) else np).concatenate([leaf.ravel() for leaf in leaves])


def _linear(x: Any, matrix: Any) -> Any:
    flat = _ravel(x)
    if matrix.shape[1] != len(flat):
        raise ValueError(
            f"A LinearConstraint has {matrix.shape[1]} columns but there are {len(flat)} "
            "variables. Give it one column per variable."
        )
    return (matrix.astype(flat.dtype) * flat[None]).sum(axis=1)


def read_constraints(constraints: Any) -> tuple[Constraint, ...]:
    """Accepts callables (g <= 0), SciPy's objects and dicts, or a list of these."""
    if constraints is None:
        return ()
    listed = constraints if type(constraints) in (list, tuple) else [constraints]
    read = []
    for constraint in listed:
        fun, args, low, high = _read_one(constraint)
        low, high = np.asarray(low, float).ravel(), np.asarray(high, float).ravel()
        if not callable(fun):
            raise TypeError(f"A constraint's function must be callable, but is {fun!r}.")
        if not np.all(low <= high):
            raise ValueError(
                f"A constraint has lb {low} and ub {high}. Give numbers with lb <= ub."
            )
        # As in SciPy, an equality cannot be kept: no step would ever be allowed.
        kept = np.ravel(getattr(constraint, "keep_feasible", False)).astype(bool) & (low < high)
        read.append(Constraint(fun, args, Range(low, high, kept)))
    return tuple(read)


def _read_one(constraint: Any) -> tuple[Any, tuple[Any, ...], Any, Any]:
    if isinstance(constraint, dict):
        kind = str(constraint.get("type")).lower()
        if kind not in ("eq", "ineq") or "fun" not in constraint:
            raise ValueError(
                'A constraint dict needs "fun" and a "type" of "eq" (fun(x) = 0) or "ineq" '
                f"(fun(x) >= 0), but got {constraint!r}."
            )
        args = tuple(constraint.get("args", ()))
        return constraint["fun"], args, 0, 0 if kind == "eq" else np.inf
    if hasattr(constraint, "lb") and hasattr(constraint, "ub"):
        if hasattr(constraint, "fun"):
            return constraint.fun, (), constraint.lb, constraint.ub
        if not hasattr(constraint, "A"):
            return _ravel, (), constraint.lb, constraint.ub
        matrix = constraint.A.toarray() if hasattr(constraint.A, "toarray") else constraint.A
        return _linear, (np.array(matrix, float, ndmin=2),), constraint.lb, constraint.ub
    if callable(constraint):
        return constraint, (), -np.inf, 0
    raise TypeError(
        "A constraint must be a function g with g(x) <= 0, a SciPy constraint object or dict, "
        f"or a list of these, but got {constraint!r}."
    )


def warn_of_booleans() -> None:
    warnings.warn(
        "A constraint returned booleans. They are read as numbers, so in g(x) <= 0 True counts as "
        "violated and False as satisfied. Return by how much it is violated instead: for "
        "x[0] >= 1, write 1 - x[0].",
        UserWarning,
        stacklevel=2,
    )


def spread_ranges(ranges: Sequence[Range], sizes: Sequence[int], dtype: DTypeLike) -> Range:
    """One range for all of the constraints, with an entry for each of their values."""
    for (low, high, kept), size in zip(ranges, sizes, strict=True):
        if {len(low), len(high), len(kept)} - {1, size}:
            raise ValueError(
                f"A constraint returns {size} values but has {max(map(len, (low, high, kept)))} "
                "limits. Give one lb and ub for all of them, or one for each."
            )
    xp = numpy_for(ranges)
    low, high, kept = (
        xp.concatenate(
            [xp.broadcast_to(part, size) for part, size in zip(parts, sizes, strict=True)]
        )
        for parts in zip(*ranges, strict=True)
    )
    with np.errstate(over="ignore"):
        return Range(low.astype(dtype), high.astype(dtype), kept)


def excess_of(values: jax.Array, low: jax.Array, high: jax.Array) -> jax.Array:
    """How far each row's values lie outside their limits: negative inside, +inf for NaN."""
    below = jnp.where(jnp.isinf(low)[None], -jnp.inf, low[None] - values)
    above = jnp.where(jnp.isinf(high)[None], -jnp.inf, values - high[None])
    return jnp.where(jnp.isnan(values), jnp.inf, jnp.maximum(below, above))
