"""What a run remembers: first what is the user's, then what its search has learned."""

from typing import Any, NamedTuple

import jax

from dgjax._problem.gate import Record
from dgjax._problem.history import History
from dgjax._problem.penalty import Penalty
from dgjax._run.noise import Noise
from dgjax._run.progress import Progress
from dgjax.methods.protocol import Request

START, SEARCH, REVIEW, CONVERGED = range(4)


class Tally(NamedTuple):
    batches: jax.Array
    restarts: jax.Array
    earlier_iterations: jax.Array  # Of the method before its last restart.
    value_precision: jax.Array  # What values from Python have shown of their precision.
    was_finite: jax.Array | None = None  # Each residual and constraint, at any point so far.
    zoom: jax.Array | None = None  # Of squared residuals.
    progress: Progress | None = None


class Verdict(NamedTuple):
    """What repeated evaluations have shown."""

    is_noisy: jax.Array
    checked_at: jax.Array  # The count of evaluations at the last repeat or audit.
    first_value: jax.Array  # The first that was finite, as a measure of the values' size.
    samples: jax.Array  # Behind the estimate below; 0 while there is none.
    x: jax.Array
    fun: jax.Array
    error: jax.Array
    violation: jax.Array
    bound: jax.Array  # A value that the truth is below, beyond reasonable doubt.


class Batch(NamedTuple):
    """The points that a phase waits for, padded to the widest phase. Zeros mean that none does."""

    is_open: jax.Array
    count: jax.Array  # type: ignore[assignment]
    answered: jax.Array
    columns: jax.Array  # In the user's units.
    keys: jax.Array | None  # As key data.
    values: jax.Array  # Lower is better, and +inf is no value.
    outputs: jax.Array | None  # The rows that the functions gave, if there is more than a value.
    requests: tuple[Request | None, ...]  # The last of each phase, its points as columns.


class Answers(NamedTuple):
    """What a batch gave, a row for each point."""

    values: jax.Array
    residuals: jax.Array
    constraints: jax.Array
    gradients: jax.Array


class SearchState(NamedTuple):
    """All zeros is a search that will begin: afresh, or from the best point if there is one."""

    stage: jax.Array
    turn: jax.Array  # The position of the phase that is next, or whose batch is open.
    common_draw: jax.Array  # Numbers the key that the points of common phases share.
    batch: Batch
    penalty: Penalty | None
    audit: Any  # On a noisy task.
    method: Any


class RunState(NamedTuple):
    """All zeros is a run that has not begun."""

    record: Record
    tally: Tally
    verdict: Verdict  # None for an exact, traceable objective,
    noise: Noise  # as is this.
    search: SearchState
    noisy_search: SearchState | None = None  # Takes over when a Python function shows noise.

    def with_search(self, **changes: Any) -> "RunState":
        return self._replace(search=self.search._replace(**changes))

    def with_batch(self, **changes: Any) -> "RunState":
        return self.with_search(batch=self.search.batch._replace(**changes))


class Question(NamedTuple):
    """The columns of a batch from `first` up to `last` are wanted now."""

    columns: jax.Array
    keys: jax.Array | None
    first: jax.Array
    last: jax.Array
    wants_gradients: jax.Array


class Report(NamedTuple):
    """A `Result` before `x` gets the user's structure."""

    x: Any
    fun: Any
    fun_error: Any
    nfev: Any
    nit: Any
    status: Any
    success: Any
    violation: Any
    history: History | None
    gaps: Any  # As `Result` has them.
    live: Any  # Whether the run can go on. `status` may already warn that nothing good was found.
    log: Any = None  # From a compiled loop that keeps one.
