"""Opens a call's logbook, and turns its rows into `Evaluations`."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from dgjax._checkpoint.file import Checkpoint
from dgjax._checkpoint.logbook import PREFIX, Logbook
from dgjax._checkpoint.migrations import Contents
from dgjax._front import warm_start
from dgjax._problem.arrays import numpy_for
from dgjax._results.axes import Axes
from dgjax._results.evaluations import Evaluations
from dgjax._run.job import Job
from dgjax._run.log import check_room, constraint_names, log_size
from dgjax._run.state import Report

_SUM_ROUNDINGS = 32  # By which two sums of the same residuals may differ.

Sizes = Callable[[], Sequence[int | None]]  # Of the constraints, as far as calls have shown them.


def open_logbook(
    job: Job,
    runs: int,
    sizes: Sizes,
    file: Checkpoint | None = None,
    stored: Contents | None = None,
) -> Logbook:
    """It also checks a warm start against the functions: at once, and at the first evaluation."""
    book = Logbook(job.space.layout.size, job.space.lower.dtype, job.logs)

    def check_sizes() -> None:
        if None not in sizes():
            warm_start.check_constraints(job, names_of(job, sizes()))

    def check_first(row: np.ndarray) -> None:
        check_sizes()
        warm_start.check_best(job, float(row[job.space.layout.size]))

    check_sizes()
    if job.logs:
        check_room(job, runs * int(job.limits.max_evals), len(names_of(job, sizes())))
    if job.space.known is not None:
        book.check_first = check_first
    if stored and f"{PREFIX}rows" in stored.arrays:
        book.restore(stored.arrays)
    elif file and stored and job.logs and file.is_checked:
        mend = 'Go on without one, or pass resume="anyway" to log the evaluations from here on.'
        raise file.refusal("holds no log of its evaluations", mend)
    return book


def for_compiled_loop(job: Job, identities: Any) -> tuple[Job, tuple[str, ...]]:
    """Under a transform: the job with room for any log, and the names of its constraints."""
    names = names_of(job, job.traced(identities).sizes.constraints)
    warm_start.check_constraints(job, names)
    if not job.logs:
        return job, names
    check_room(job, size := log_size(job), len(names))
    return dataclasses.replace(job, log_size=size), names


def names_of(job: Job, sizes: Sequence[int | None]) -> tuple[str, ...]:
    return constraint_names(len(job.ranges), [size or 0 for size in sizes])


def evaluations_of(job: Job, report: Report, axes: Axes, names: tuple[str, ...]) -> Evaluations:
    xp, log, dim = numpy_for(report), report.log, job.space.layout.size
    rows = xp.asarray(log.rows)
    if job.log_size:  # From a compiled loop.
        rows, count = rows[..., : job.log_size, :], xp.asarray(log.count)[..., None, None]
        rows = xp.where(xp.arange(job.log_size)[:, None] < count, rows, np.nan)
    points, values = rows[..., :dim], rows[..., dim]
    if job.loss:  # The search summed the residuals in another order.
        x, best, error = (xp.asarray(a) for a in (report.x, report.fun, report.fun_error))
        with np.errstate(all="ignore"):
            rounding = _SUM_ROUNDINGS * np.finfo(rows.dtype).eps * abs(best[..., None])
            is_level = (abs(values - best[..., None]) <= rounding) & (error[..., None] == 0)
        is_best = xp.all(points == x[..., None, :], axis=-1) | (values < best[..., None])
        values = xp.where(is_level & is_best, best[..., None], values)
    constraints: Any = rows[..., dim + 1 : dim + 1 + len(names)]
    x = job.space.layout.unflatten(points)
    return Evaluations(x, values, constraints, log.count, names, axes)
