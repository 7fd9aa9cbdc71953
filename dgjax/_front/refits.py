"""A bootstrap: one sweep of local searches from a fit, each with its own weights."""

import dataclasses
import os
from typing import Any

import numpy as np

from dgjax._checkpoint.fingerprint import digest
from dgjax._fitting.analysis import Analysis
from dgjax._fitting.setup import constant
from dgjax._fitting.weighting import random_weights
from dgjax._front.execute import Oversight, execute
from dgjax._problem.arrays import numpy_for
from dgjax._problem.gate import Limits
from dgjax._problem.trees import freeze
from dgjax._results.result import Result
from dgjax._run.job import Job, Variation
from dgjax.methods import get

_METHOD, _EVALS = "dg-model", 200  # Over n + 1, unless the fit has a budget.


def refit(
    job: Job, analysis: Analysis, count: int, identity: Any, budget: Any, oversight: Oversight
) -> Result:
    """The job's objective takes the weights. Any checkpoint is named after the fit."""
    space, dtype, cells = (
        constant(job.space),
        job.space.lower.dtype,
        np.arange(count, dtype=np.int32),
    )
    weights = random_weights(identity, count, analysis.leverages.astype(dtype), job.loss)
    budget = np.int32(_EVALS * (len(analysis.x) + 1)) if budget is None else budget
    job = dataclasses.replace(
        job,
        space=space.with_starts(analysis.x.astype(dtype)[None], None),
        method=freeze(get(_METHOD)),
        method_name=_METHOD,
        limits=Limits(budget, np.asarray(-np.inf, dtype), None),
        variation=Variation({}, cells, (weights,)),
        history_size=0,
        earlier=None,
        logs=False,
    )
    xp, path = numpy_for(identity), oversight.checkpoint
    identities = xp.column_stack([xp.tile(identity[None, :2], (count, 1)), cells.astype(np.uint32)])
    if path is not None:
        path = f"{os.fspath(path)}.refits-{digest((job.space.starts, count))[1:9]}"
    oversight = dataclasses.replace(oversight, checkpoint=path, callback=None)
    return constant(execute(job, identities, (("refit", tuple(range(count))),), oversight))
