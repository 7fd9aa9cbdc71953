"""Turns a driver's report into a `Result`."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from dgjax._front.logs import evaluations_of
from dgjax._problem.trees import is_traced, thaw
from dgjax._problem.warn import warn
from dgjax._results.axes import Axes
from dgjax._results.result import Result
from dgjax._run.job import Job
from dgjax._run.state import Report
from dgjax.methods.registry import name_of

_OVERFLOW = (
    "The sum of squares is too large for {}, so result.fun is infinite, though result.x is the "
    "best fit found. Divide the residuals by their typical size, or use float64."
)


def build_result(job: Job, report: Report, axes: Axes = (), names: tuple[str, ...] = ()) -> Result:
    """Gives `x` the user's structure, and a sweep's flat runs their axes.

    `names` are those of the constraints in the report's log.
    """
    if job.loss == "squares" and not is_traced(report) and _has_overflowed(report):
        warn(_OVERFLOW.format(report.fun.dtype))
    if axes:
        shape = tuple(len(labels) for _, labels in axes)
        report = jax.tree.map(lambda field: field.reshape(shape + field.shape[1:]), report)
    return Result(
        x=job.space.layout.unflatten(report.x),
        fun=report.fun,
        fun_error=report.fun_error,
        nfev=report.nfev,
        nit=report.nit,
        status=report.status,
        success=report.success,
        violation=report.violation,
        history=report.history,
        target=_target_of(job, np.shape(report.fun)),
        method=name_of(thaw(job.method)),
        maximize=job.maximize,
        axes=axes,
        _gaps=report.gaps,
        evaluations=report.log and evaluations_of(job, report, axes, names),
    )


def _has_overflowed(report: Report) -> bool:
    success, live, fun = map(np.asarray, (report.success, report.live, report.fun))
    return bool(np.any(success & ~live & (fun == np.inf)))


def _target_of(job: Job, shape: tuple[int, ...]) -> Any:
    """One copy for each run, so that every leaf of a result has the same leading axes."""
    target = -job.limits.target if job.maximize else job.limits.target
    if is_traced(target):
        return jnp.broadcast_to(target, shape)
    return None if job.limits.target == -np.inf else np.full(shape, target)
