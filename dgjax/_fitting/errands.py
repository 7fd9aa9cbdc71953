"""A fit's evaluations outside its search: before it to find the gaps, and after it for errors."""

import contextlib
import dataclasses
from typing import Any

import jax
import numpy as np

from dgjax._checkpoint.evidence import spread_points
from dgjax._drivers.stepping.host import needs_host
from dgjax._fitting import slopes
from dgjax._fitting.analysis import Analysis, analysed
from dgjax._fitting.calls import HostCalls, TracedCalls
from dgjax._fitting.notes import Notes, joined
from dgjax._fitting.setup import Array, Setup, constant
from dgjax._fitting.weighting import adjusted
from dgjax._problem.arrays import numpy_for
from dgjax._problem.status import Status
from dgjax._problem.trees import is_traced
from dgjax._results.result import Result
from dgjax._run.job import Job
from dgjax._run.log import Log, log_size

_STARTS_FOR_GAPS = 12  # Without a start, a gap is a residual that is NaN at so many points,
_SHARE_FOR_GAPS = 4  # which take at most one evaluation in four.
_SPARE_SHARE = 10  # A Python function may be noisy, so its slopes get up to one evaluation in ten.
_FROM_OUTSIDE = Status.TIME_LIMIT, Status.CALLBACK


class Errands:
    """They count in `nfev`, and come out of `max_evals`."""

    def __init__(self, job: Job, identity: Any, is_transformed: bool) -> None:
        self._job, self._identity, self._is_transformed = job, identity, is_transformed
        self._kept: Array = None
        self._shared: int | None = None
        self._spent: Array = 0
        self._early: Log | None = None

    def find_gaps(self) -> None:
        """From now on, the residuals that are NaN at the start are left out."""
        space, budget = constant(self._job.space), self._job.limits.max_evals
        if not is_traced(budget) and budget < 2:
            raise ValueError('nan_policy="omit" takes an evaluation, so max_evals must be above 1.')
        points = (
            space.starts[:1] if space.starts is not None else spread_points(space, _STARTS_FOR_GAPS)
        )
        if space.integer is not None:
            points = numpy_for(space).where(space.integer[None], points.round(), points)
        points = points.astype(space.lower.dtype)
        count = numpy_for(budget).clip(budget // _SHARE_FOR_GAPS, 1, len(points))
        wanted = np.arange(len(points), dtype=np.int32) < count
        with self._calls(Notes(dataclasses.replace(self._job, logs=False))) as calls:
            rows = calls.at_rows(points, wanted)
        xp = numpy_for(rows)
        kept = xp.any(~xp.isnan(rows[:, : calls.num_residuals]) & wanted[:, None], axis=0)
        if xp is np and not kept.any():
            raise ValueError(
                'Every residual is NaN at the start, so nan_policy="omit" would leave none. '
                "Give an x0 at which the model works."
            )
        self._kept, self._spent = kept | ~xp.any(kept), count
        (notes := self._notes()).add(points, rows, calls.num_residuals, wanted)
        self._early = notes.log

    def search_job(self) -> Job:
        """Without the gaps, and with the budget that is left when the slopes have their share."""
        job, budget = self._job, self._job.limits.max_evals - self._spent
        xp, once = numpy_for(budget), slopes.POINTS * job.space.layout.size
        least = 2 + slopes.CHECKS
        most = least + once * (slopes.MOST_ROUNDS if needs_host(job) else 1)
        reserve = xp.clip(budget // _SPARE_SHARE, least + once, most)
        reserve = xp.where(2 * reserve <= budget, reserve, xp.minimum(least, budget // 2))
        limits = job.limits._replace(max_evals=xp.maximum(budget - reserve, 1).astype(np.int32))
        job = job if self._kept is None else adjusted(job, self._kept, False, self._shared)
        return dataclasses.replace(job, limits=limits)

    def weighted_job(self) -> Job:
        """Its objective takes a factor for each residual. Call it after `analyse`."""
        return adjusted(self._job, self._kept, True, self._shared)

    def analyse(self, result: Result, absolute_sigma: bool) -> tuple[Result, Analysis]:
        """The result gains all these evaluations. A Python function gets none after a stop."""
        job, found = self._job, constant(dataclasses.replace(result, evaluations=None))
        xp, x = numpy_for(found), job.space.layout.flatten(found.x)
        x = x.astype(np.float64) if xp is np else x
        left = xp.where(found.success, job.limits.max_evals - self._spent - found.nfev, 0)
        with self._calls(self._notes()) as calls, np.errstate(all="ignore"):
            if isinstance(calls, HostCalls):
                left = left * (found.status not in _FROM_OUTSIDE)
                calls.is_barred = left < 1
                calls.at(x)  # It shows the sizes.
            if self._kept is None:
                self._kept = np.ones(calls.num_residuals, bool)
            setup = self._setup(calls, x.dtype, found.fun_error > 0)
            assert job.loss
            with contextlib.nullcontext() if xp is np else jax.default_matmul_precision("highest"):
                analysis = analysed(calls, setup, x, left, job.loss, absolute_sigma)
        log, nfev = result.evaluations, found.nfev + self._spent + analysis.spent
        if log is not None:  # The first call does not count if there was no allowance for it.
            late = calls.notes.log and calls.notes.log._replace(count=analysis.spent)
            log = joined(job, (self._early, log, late), self._room)
        return dataclasses.replace(result, nfev=nfev.astype(np.int32), evaluations=log), analysis

    @property
    def _room(self) -> int | None:
        return log_size(self._job) if self._is_transformed and self._job.logs else None

    def _notes(self) -> Notes:
        return Notes(self._job, self._kept, self._room)

    @contextlib.contextmanager
    def _calls(self, notes: Notes) -> Any:
        if not needs_host(self._job):
            yield TracedCalls(self._job, notes, self._identity, self._is_transformed)
            return
        with contextlib.closing(HostCalls(self._job, notes)) as calls:
            self._shared = calls.shared
            yield calls

    def _setup(self, calls: Any, dtype: Any, is_noisy: Array) -> Setup:
        space = constant(self._job.space)
        is_varied = space.lower < space.upper
        start = np.zeros(len(is_varied)) if space.starts is None else space.starts[0]
        low, high, kept = calls.allowed
        return Setup(
            lower=space.lower.astype(dtype),
            upper=space.upper.astype(dtype),
            is_varied=is_varied if space.integer is None else is_varied & ~space.integer,
            start_size=abs(start).astype(dtype),
            allowed=type(calls.allowed)(low.astype(dtype), high.astype(dtype), kept),
            kept=self._kept,
            eps=calls.eps,
            is_noisy=is_noisy,
            is_vast=np.zeros(len(self._kept), bool),
        )
