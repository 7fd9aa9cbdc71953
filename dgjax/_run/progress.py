"""When a run has stalled: by `stall_evals` and `stall_tol`, or for a fit, by its further starts.

A run that asks for neither a tolerance nor a fit's rule has no `Progress`, and compiles none of it.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from dgjax._problem.gate import Record
from dgjax._problem.task import Task
from dgjax._run.job import Job
from dgjax.methods._hybrids import descents
from dgjax.methods._hybrids.multistart import MultistartState

_TOLERANCE_POWER = 0.6  # Of eps: the least relative gain that counts.
_LEVEL = 1e-3  # Values within this share of each other are of one minimum, or of its twin.
_MOVE = 1e-3  # In widths. A gain without such a move is the luck of rounding.
_SURE, _UNTESTED = -2, 2  # The least doubt, and that of a method without further starts.
_ROWS_PER_VARIABLE = 4  # Wider rounds get more patience, so that it lasts some rounds.

# Tuned on the models of experiments/curves.py.
_RIVAL = 10.0  # Another minimum is one, if it is above the best by less than this many times that.
_PAUSE, _SURPRISE = 8, 2  # A clear gain after so many (n + 1) evaluations adds this much doubt.
# Evaluations without a gain, over n + 1, as the doubt rises from -2. A start that ends at a rival
# raises the doubt by 1, and one that comes back to the best point lowers it by 1.
_PATIENCE = 8, 20, 60, 200, 500, 1000


class Starts(NamedTuple):
    """A portfolio's descents as they were last seen, one for each of its local searches."""

    numbers: jax.Array
    values: jax.Array
    are_back: jax.Array
    have_gained: jax.Array  # Then the best point may be their own.
    doubt: jax.Array
    moved_at: jax.Array  # The count at the last clear gain,
    moved_to: jax.Array  # and its point, in the method's coordinates.


class Progress(NamedTuple):
    """The record at its last gain that counted. All zeros stands for the record as it is."""

    at: jax.Array
    fun: jax.Array
    violation: jax.Array
    starts: Starts | None  # For a fit.


def no_progress(job: Job, task: Task, method_state: Any) -> Progress | None:
    if job.limits.stall_tol is None and not job.settles:
        return None
    count, number, starts = jnp.int32(0), jnp.zeros((), task.dtype), None
    if job.settles and (search := _multistart(method_state)):
        no = jnp.zeros(search.starts.shape, bool)
        starts = Starts(
            no.astype(jnp.int32), no.astype(task.dtype), no, no, count, count, 0 * task.width
        )
    return Progress(count, number, number, starts)


def noted(job: Job, task: Task, progress: Progress, record: Record, method_state: Any) -> Progress:
    """After a batch has passed the gate. Small gains add up until they count."""
    violation = jnp.zeros_like(record.fun) if record.violation is None else record.violation
    is_inside = (violation == 0) & (progress.violation == 0)
    new, old = (
        jnp.where(is_inside, *pair)
        for pair in ((record.fun, violation), (progress.fun, progress.violation))
    )

    def changes_by(share: Any) -> jax.Array:
        is_slight = (jnp.abs(new - old) <= share * jnp.abs(old)) & (old < jnp.inf)
        return (progress.at == 0) | ((new != old) & ~is_slight) | (~is_inside & (violation == 0))

    gains = changes_by(task.eps**_TOLERANCE_POWER if job.settles else job.limits.stall_tol)
    starts = progress.starts
    if starts is not None:
        starts = _judged(job, task, starts, method_state, record, gains & changes_by(_LEVEL))
    return Progress(
        at=jnp.where(gains, record.improved_at, progress.at),
        fun=jnp.where(gains, record.fun, progress.fun),
        violation=jnp.where(gains, violation, progress.violation),
        starts=starts,
    )


def has_stalled(job: Job, progress: Progress | None, record: Record) -> jax.Array | None:
    """`None` if the job never does."""
    since = record.improved_at
    if progress is not None:
        since = jnp.where(progress.at > 0, progress.at, since)
    if not job.settles:
        stall_evals = job.limits.stall_evals
        return None if stall_evals is None else record.nfev - since >= stall_evals
    assert progress is not None
    doubt = _UNTESTED if progress.starts is None else progress.starts.doubt
    is_found = (record.fun < jnp.inf) & (progress.violation == 0)
    place = jnp.where(is_found, jnp.clip(doubt - _SURE, 0, len(_PATIENCE) - 1), len(_PATIENCE) - 1)
    return record.nfev - since >= _unit(job) * jnp.asarray(_PATIENCE, jnp.int32)[place]


def _unit(job: Job) -> int:
    return max(len(job.space.lower) + 1, (job.parallel or 1) // _ROWS_PER_VARIABLE)


def _judged(
    job: Job, task: Task, seen: Starts, method_state: Any, record: Record, is_clear: jax.Array
) -> Starts:
    search, best, point = _multistart(method_state), record.fun, task.from_user(record.x)
    assert search
    has_gained = is_clear & jnp.any(jnp.abs(point - seen.moved_to) > _MOVE * task.width)
    is_late = record.nfev - seen.moved_at > _PAUSE * _unit(job)
    descent, is_same = search.descent, search.starts == seen.numbers
    has_ended = (seen.values < jnp.inf) & (~is_same | (descent.value == jnp.inf))
    counts, gap = has_ended & ~seen.have_gained & (seen.numbers > 0), seen.values - best
    returns = seen.are_back | (gap <= _LEVEL * jnp.abs(best))
    votes = jnp.where(returns, -1, (gap < _RIVAL * jnp.abs(best)).astype(jnp.int32))
    doubt = seen.doubt + jnp.sum(jnp.where(counts, votes, 0), dtype=jnp.int32)
    return Starts(
        numbers=search.starts,
        values=descent.value,
        are_back=descents.is_back(task, descent, search.best),
        have_gained=(is_same & seen.have_gained) | is_clear | (descent.leap == 0),
        doubt=jnp.where(
            has_gained, jnp.maximum(doubt, 0) + _SURPRISE * is_late.astype(jnp.int32), doubt
        ),
        moved_at=jnp.where(has_gained, record.nfev, seen.moved_at),
        moved_to=jnp.where(has_gained, point, seen.moved_to),
    )


def _multistart(method_state: Any) -> MultistartState | None:
    """In rounds, each of its arrays has a leading axis of searches."""
    nodes = jax.tree.leaves(method_state, is_leaf=lambda node: isinstance(node, MultistartState))
    return next((node for node in nodes if isinstance(node, MultistartState)), None)
