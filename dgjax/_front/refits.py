"""A bootstrap: one sweep of local searches from a fit, each with its own weights."""

import dataclasses
import os
from typing import Any

import numpy as np

from dgjax._checkpoint.fingerprint import digest
from dgjax._fitting.analysis import Analysis
from dgjax._fitting.notes import joined
from dgjax._fitting.setup import constant
from dgjax._fitting.weighting import random_factors
from dgjax._front.execute import Oversight, execute
from dgjax._problem.arrays import numpy_for
from dgjax._problem.gate import Limits
from dgjax._problem.status import Status
from dgjax._problem.trees import freeze, is_traced
from dgjax._results.result import Result
from dgjax._run.job import Job, Variation
from dgjax.methods import get

AXIS = "refit"
_METHOD, _EVALS = "dg-model", 200  # Over n + 1, unless the fit has a budget.
_STOPS = Status.INTERRUPTED, Status.TIME_LIMIT


def refit_budget(job: Job, max_evals: Any) -> Any:
    """Of each. `max_evals` is as the user gave it."""
    default = np.int32(_EVALS * (job.space.layout.size + 1))
    return default if max_evals is None else job.limits.max_evals


def refit(
    job: Job, analysis: Analysis, count: int, identity: Any, budget: Any, oversight: Oversight
) -> Result:
    """The job's objective takes their factors. Any checkpoint is named after the fit."""
    space, dtype, cells = (
        constant(job.space),
        job.space.lower.dtype,
        np.arange(count, dtype=np.int32),
    )
    factors = random_factors(identity, count, analysis.leverages.astype(dtype), job.loss)
    factors = factors * analysis.scales.astype(dtype)[None]
    job = dataclasses.replace(
        job,
        space=space.with_starts(analysis.x.astype(dtype)[None], None),
        method=freeze(get(_METHOD)),
        method_name=_METHOD,
        limits=Limits(budget, np.asarray(-np.inf, dtype), None),
        variation=Variation({}, cells, (factors,)),
        history_size=0,
        earlier=None,
        log_factors=factors if job.logs else None,
    )
    xp, path = numpy_for(identity), oversight.checkpoint
    identities = xp.column_stack([xp.tile(identity[None, :2], (count, 1)), cells.astype(np.uint32)])
    if path is not None:
        path = f"{os.fspath(path)}.refits-{digest((job.space.starts, count))[1:9]}"
    oversight = dataclasses.replace(oversight, checkpoint=path, callback=None)
    return constant(execute(job, identities, ((AXIS, tuple(range(count))),), oversight))


def counted_in(job: Job, result: Result, refits: Result) -> Result:
    """With the refits' evaluations in its count and in any log, and with any stop of theirs."""
    log, theirs = result.evaluations, refits.evaluations
    if log is not None and theirs is not None:
        room = log.fun.size + theirs.fun.size if is_traced(log, theirs) else None
        log = joined(job, (log, theirs), room)
    xp, status = numpy_for(refits.nfev), result.status
    if xp is np:
        status = next((np.int32(s) for s in _STOPS if np.any(refits.status == s)), status)
    nfev = constant(result.nfev) + xp.sum(refits.nfev, dtype=np.int32)
    return dataclasses.replace(result, nfev=nfev, status=status, evaluations=log)
