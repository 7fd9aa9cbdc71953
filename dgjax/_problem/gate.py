"""The one gate for values: it counts them, ranks NaN last, keeps the best and decides the stop."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from dgjax._problem.history import History
from dgjax._problem.least import index_of_least
from dgjax._problem.status import Status
from dgjax._problem.trees import row_of


class Limits(NamedTuple):
    """When to stop. The target has the sign of a minimisation."""

    max_evals: Any
    target: Any
    stall_evals: Any  # None for no limit.
    stall_tol: Any = None  # None if any gain counts.


class Record(NamedTuple):
    """What has been evaluated. All zeros is a valid start: the best counts once nfev > 0."""

    nfev: jax.Array
    improved_at: jax.Array
    x: jax.Array
    fun: jax.Array
    violation: jax.Array | None  # None without constraints.
    history: History | None


def no_record(like: jax.Array, has_constraints: bool, history_size: int = 0) -> Record:
    """For points like the given one."""
    count, number = jnp.int32(0), jnp.zeros((), like.dtype)
    slots = History(jnp.zeros(history_size, jnp.int32), jnp.zeros(history_size, like.dtype))
    return Record(
        nfev=count,
        improved_at=count,
        x=jnp.zeros_like(like),
        fun=number,
        violation=number if has_constraints else None,
        history=slots if history_size else None,
    )


def rank_last(values: jax.Array, used: jax.Array) -> jax.Array:
    """NaN and the values of padding become +inf, the only mark of "no value" that methods see."""
    return jnp.where(used & ~jnp.isnan(values), values, jnp.inf)


def admit(
    record: Record,
    columns: jax.Array,
    values: jax.Array,
    violations: jax.Array | None,
    cost: jax.Array,
) -> Record:
    """Enters points, with +inf for the values and violations that do not count.

    Less violation beats a lower value. The history is left to the caller.
    """
    if violations is None or record.violation is None:
        best, violation = index_of_least(values), None
        better = row_of(values, best) < record.fun
    else:
        least = jnp.min(violations)
        best = index_of_least(jnp.where(violations == least, values, jnp.inf))
        better = (least < record.violation) | (
            (least == record.violation) & (row_of(values, best) < record.fun)
        )
        violation = jnp.where(better | (record.nfev == 0), least, record.violation)
    better |= record.nfev == 0
    nfev = record.nfev + cost
    return Record(
        nfev=nfev,
        improved_at=jnp.where(better, nfev, record.improved_at),
        x=jnp.where(better, row_of(columns, best, 1), record.x),
        fun=jnp.where(better, row_of(values, best), record.fun),
        violation=violation,
        history=record.history,
    )


def best_feasible(record: Record) -> jax.Array:
    """The best value at a feasible point, +inf if there is none."""
    counts = record.nfev > 0
    if record.violation is not None:
        counts &= record.violation == 0
    return jnp.where(counts, record.fun, jnp.inf)


def stop_reason(
    record: Record, best: jax.Array, limits: Limits, has_stalled: jax.Array | None = None
) -> jax.Array:
    """`Status.RUNNING`, or the limit that was met, given the best value that can be trusted."""
    reasons = [  # Later lines take precedence.
        (record.nfev >= limits.max_evals, Status.BUDGET),
        ((best <= limits.target) & (best < jnp.inf), Status.TARGET),
        (best == -jnp.inf, Status.UNBOUNDED),
    ]
    if has_stalled is not None:
        reasons.insert(0, (has_stalled, Status.STALLED))
    status = jnp.int32(Status.RUNNING)
    for met, reason in reasons:
        status = jnp.where(met, jnp.int32(reason), status)
    return status
