"""A log's rows: the point, its value and its constraints. They are no part of a run's state."""

import contextlib
import math
import os
import pathlib
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from dgjax._problem.arrays import numpy_for
from dgjax._problem.loss import value_of
from dgjax._problem.trees import is_traced
from dgjax._run.job import Job
from dgjax._run.state import Question

_COPIES = 3  # A log grows by doubling, and is then gathered into the result.
_CONTAINER_LIMITS = "/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes"


class Log(NamedTuple):
    """What a compiled loop carries beside the state. Rows beyond the count are junk."""

    rows: Any
    count: Any  # type: ignore[assignment]


def rows_of(job: Job, cells: Any, points: Any, objective: Any, constraints: Any) -> Any:
    """Each array has a row for each point. `cells` are the sweep's cells of their runs."""
    xp, factors = numpy_for(points, objective, constraints), job.log_factors
    with np.errstate(all="ignore"):
        if factors is not None:
            objective = objective[:, : factors.shape[1]] / xp.atleast_2d(factors[cells])
        values = value_of(job.loss, objective, xp)
    return xp.concatenate([points, values[:, None], constraints], axis=1)


def no_log(job: Job, width: int) -> Log | None:
    """With room for a last batch of that width."""
    columns = len(job.space.lower) + 1 + sum(job.sizes.constraints)
    shape = job.log_size + width, columns
    return Log(jnp.zeros(shape, job.space.lower.dtype), jnp.int32(0)) if job.log_size else None


def appended(job: Job, log: Log, question: Question, outputs: jax.Array) -> Log:
    """With the points that were wanted. `outputs` has a row for every column of the batch."""
    columns, _, first, last, _ = question
    objective, constraints = jnp.split(outputs[:, : job.sizes.total], [job.sizes.objective], 1)
    rows = rows_of(job, 0, columns.T, objective, constraints).astype(log.rows.dtype)
    wanted = lax.dynamic_slice_in_dim(jnp.concatenate([rows, rows]), first, len(rows))
    rows = lax.dynamic_update_slice_in_dim(log.rows, wanted, log.count, 0)
    return Log(rows, log.count + last - first)


def constraint_names(given: int, sizes: Sequence[int]) -> tuple[str, ...]:
    """For so many `given` constraints, and then any g and h that come with the objective."""
    stems = *(f"constraint{i}" for i in range(given)), "g", "h"
    pairs = zip(stems, sizes, strict=False)
    return tuple(f"{stem}[{k}]" for stem, size in pairs for k in range(size))


def log_size(job: Job) -> int:
    """The most rows that one run can log."""
    if is_traced(job.limits.max_evals):
        raise TypeError(
            "With log=True, max_evals fixes the size of arrays, so it cannot be traced."
        )
    return int(job.limits.max_evals)


def check_room(job: Job, evals: int, constraints: int) -> None:
    """Refuses a log that could outgrow this machine's memory."""
    columns = job.space.lower.shape[-1] + 1 + constraints
    size = evals * columns * job.space.lower.dtype.itemsize
    if _COPIES * size > (memory := _memory()):
        raise ValueError(
            f"The log could take {size / 1e9:,.1f} GB, for {evals:,} evaluations of "
            f"{columns:,} numbers, and {_COPIES} times that while it is gathered. This machine has "
            f"{memory / 1e9:,.1f} GB. Lower max_evals or the number of runs, or keep no log."
        )


def _memory() -> float:
    limits = [math.inf]
    with contextlib.suppress(AttributeError, ValueError, OSError):  # Windows does not say.
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    for path in _CONTAINER_LIMITS:
        with contextlib.suppress(OSError, ValueError):
            limits.append(int(pathlib.Path(path).read_text()))
    return min(limits)
