"""A fit's log, which has the evaluations before its search and after it too."""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np

from dgjax._problem.arrays import numpy_for
from dgjax._results.evaluations import Evaluations
from dgjax._run.job import Job
from dgjax._run.log import Log, rows_of

_Part = tuple[Any, Any]  # Rows, and which of them count.


class Notes:
    """The rows of some calls. `log` is `None` unless the job keeps one, and it has had a call."""

    def __init__(self, job: Job, kept: Any = None, room: int | None = None) -> None:
        """`kept` marks the residuals in the fit. Under a transform it needs `room` for its rows."""
        self._job, self._kept, self._room = job, kept, room
        self.log: Log | None = None

    def add(self, points: Any, outputs: Any, residuals: int, wanted: Any) -> None:
        """A row of `outputs` has so many residuals, and then the constraints."""
        if not (job := self._job).logs:
            return
        own, constraints = outputs[:, :residuals], outputs[:, residuals:]
        if self._kept is not None:
            filling = -np.inf if job.loss == "max" else 0
            own = numpy_for(own, self._kept).where(self._kept[None], own, filling)
        rows = rows_of(job, 0, points, own, constraints).astype(job.space.lower.dtype)
        self.log = _extended(self.log or _empty(rows, self._room), rows, wanted)


def joined(job: Job, logs: Sequence[Evaluations | Log | None], room: int | None) -> Evaluations:
    """One after another, and so the runs of any sweep among them."""
    layout, like = job.space.layout, next(log for log in logs if isinstance(log, Evaluations))
    whole, width = None, layout.size + 1 + len(like.constraint_names)
    for log in (log for log in logs if log is not None):
        rows, wanted = _part(job, log)
        whole = _extended(whole or _empty(rows[:, :width], room), rows[:, :width], wanted)
    assert whole is not None
    points, values, constraints = numpy_for(whole).split(
        whole.rows, [layout.size, layout.size + 1], axis=1
    )
    x = layout.unflatten(points)
    return Evaluations(x, values[:, 0], constraints, whole.count, like.constraint_names)


def _part(job: Job, log: Evaluations | Log) -> _Part:
    xp = numpy_for(log)
    if isinstance(log, Evaluations):
        columns = job.space.layout.flatten(log.x, log.fun.ndim), log.fun[..., None], log.constraints
        log = Log(xp.concatenate(columns, axis=-1), log.count)
    wanted = xp.arange(log.rows.shape[-2], dtype=np.int32) < xp.asarray(log.count)[..., None]
    return log.rows.reshape(-1, log.rows.shape[-1]), wanted.reshape(-1)


def _empty(like: Any, room: int | None) -> Log:
    if room is None:
        return Log(np.empty((0, like.shape[1]), like.dtype), np.int32(0))
    return Log(jnp.full((room, like.shape[1]), np.nan, like.dtype), jnp.int32(0))


def _extended(log: Log, rows: Any, wanted: Any) -> Log:
    if isinstance(log.rows, np.ndarray):
        rows = np.concatenate([log.rows, rows[wanted]])
        return Log(rows, np.int32(len(rows)))
    counts = log.count + jnp.cumsum(wanted, dtype=jnp.int32)
    places = jnp.where(wanted, counts - 1, len(log.rows))
    return Log(log.rows.at[places].set(rows, mode="drop"), counts[-1])
