"""Reads constraints in each form that users write them, as low <= g(x) <= high."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from dgjax._problem.trees import freeze, is_traced, thaw


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Constraint:
    """low <= fun(x, *args) <= high, elementwise. `fun` and `args` are frozen for `jit`."""

    fun: Any
    args: Any
    low: Any
    high: Any


def _ravel(x: Any) -> Any:
    leaves = jax.tree.leaves(x)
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
        read.append(Constraint(freeze(fun, trace_numbers=False), freeze(args), low, high))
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


def call_constraint(constraint: Constraint, x: Any) -> jax.Array:
    """The values of a traceable constraint at one point, as a vector."""
    return jnp.ravel(jnp.asarray(thaw(constraint.fun)(x, *thaw(constraint.args))))


def as_inequalities(
    limits: tuple[tuple[Any, Any], ...], outputs: tuple[jax.Array, ...], tolerance: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """Rows of raw outputs to rows of G with G <= 0 feasible, and how far below 0 each can go."""
    inequalities, slacks = [], []
    for (low, high), values in zip(limits, outputs, strict=True):
        size = values.shape[1]
        if {len(low), len(high)} - {1, size}:
            raise ValueError(
                f"A constraint returns {size} values but has {max(len(low), len(high))} limits. "
                "Give one lb and ub for all of them, or one for each."
            )
        low, high = (jnp.broadcast_to(jnp.asarray(s, values.dtype), (size,)) for s in (low, high))
        allowance = jnp.where(low == high, tolerance, 0)
        below = jnp.where(jnp.isinf(low)[None], -jnp.inf, low[None] - values)
        above = jnp.where(jnp.isinf(high)[None], -jnp.inf, values - high[None])
        excess = jnp.maximum(below, above) - allowance[None]
        inequalities.append(jnp.where(jnp.isnan(values), jnp.inf, excess))
        slacks.append((high - low) / 2 + allowance)
    return jnp.concatenate(inequalities, axis=1), jnp.concatenate(slacks)
