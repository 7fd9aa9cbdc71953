"""A fit: a search on residuals, and then its errors."""

import dataclasses
import numbers
import time
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from dgjax._drivers.stepping.host import needs_host
from dgjax._fitting.errands import Errands
from dgjax._fitting.setup import constant
from dgjax._front.execute import Oversight, attach_result, check_pure, execute, is_transformed
from dgjax._front.fit_result import build_fit
from dgjax._front.inputs import read_count, read_identity, read_job
from dgjax._front.options import split_options
from dgjax._front.refits import AXIS, counted_in, refit, refit_budget
from dgjax._front.sweep import MOST_RUNS
from dgjax._problem.functions import Functions
from dgjax._problem.loss import CHOICES
from dgjax._problem.trees import is_traced
from dgjax._results.fit import Fit
from dgjax._run.job import Job
from dgjax._run.log import check_room, log_size

_INSTANT = 1e-9  # Seconds.


def fit(
    fun: Callable[..., Any],
    x0: Any = None,
    *,
    loss: str = "squares",
    absolute_sigma: bool = False,
    nan_policy: str = "fail",
    bootstrap: int = 0,
    **options: Any,
) -> Fit:
    """Fits a model to data, and gives the parameters their standard errors.

    It is pure wherever `minimize` is, so `jax.vmap` fits many data sets at once. Without
    `max_evals` or `stall_evals` it ends once further starts have found nothing better.

    Args:
        fun: `fun(x, *args)`, returning the residuals as a vector or a pytree.
        x0: As for `minimize`.
        loss: As for `minimize`. `"abs"` has errors only with `bootstrap`, and `"max"` and
            `"max-abs"` have none.
        absolute_sigma: True if the residuals are divided by their known standard deviations.
            Otherwise their scatter sets the size of the errors, as in SciPy's `curve_fit`.
        nan_policy: With `"omit"`, residuals that are NaN or masked at the start are left out
            throughout. Any other NaN fails its point, as all do with `"fail"`.
        bootstrap: Take the errors from this many refits with random weights on the residuals.
        **options: Any keyword of `minimize`. `max_evals` covers the search and the slopes at its
            answer; each refit has as many again.

    Returns:
        A `Fit`, which prints as a report.

    Examples:
        >>> import dgjax
        >>> import numpy as np
        >>> times, readings = np.arange(5.0), np.array([1.1, 2.9, 5.2, 6.8, 9.0])
        >>> line = lambda p: p["base"] + p["slope"] * times - readings
        >>> fit = dgjax.fit(line, {"base": 0.0, "slope": 1.0}, method="dg-model")
        >>> print(f"{fit.x['slope']:.2f} +- {fit.stderr['slope']:.2f}")
        1.97 +- 0.06
    """
    began, refits = time.monotonic(), _read_refits(loss, absolute_sigma, nan_policy, bootstrap)
    options, watching = split_options(options, "fit")
    identity, oversight = read_identity(options.pop("key")), Oversight(**watching)
    job = read_job(fun, x0, **{**options, "loss": loss})
    if is_pure := is_transformed() or is_traced(job, identity):
        check_pure(job, oversight)
    job = _unmasked(job) if nan_policy == "omit" and not needs_host(job) else job
    budget = refit_budget(job, options["max_evals"])
    if job.logs:
        check_room(job, log_size(job) + refits * int(budget), 0)
    errands = Errands(job, identity, is_pure)
    if nan_policy == "omit":
        errands.find_gaps()
    settles = options["max_evals"] is None and options["stall_evals"] is None
    search = dataclasses.replace(errands.search_job(), settles=settles)
    result, samples = execute(search, identity, (), oversight), None
    try:
        result, analysis = errands.analyse(result, absolute_sigma)
        if refits and (is_pure or analysis.has_slopes):
            if oversight.time_limit is not None:
                left = max(oversight.time_limit - (time.monotonic() - began), _INSTANT)
                oversight = dataclasses.replace(oversight, time_limit=left)
            samples = refit(errands.weighted_job(), analysis, refits, identity, budget, oversight)
            result = counted_in(job, result, samples)
    except BaseException as error:
        if not is_pure:
            if (cut := getattr(error, "dgjax_result", None)) and AXIS in dict(cut.axes):
                result = counted_in(job, result, constant(cut))
            attach_result(error, result)
        raise
    return build_fit(job, x0, result, analysis, samples, absolute_sigma)


def _read_refits(loss: Any, absolute_sigma: Any, nan_policy: Any, bootstrap: Any) -> int:
    """Checks the arguments that are a fit's own."""
    if loss is None:
        raise ValueError(f"A fit needs a loss, one of {CHOICES}. For one number, use minimize.")
    if not isinstance(absolute_sigma, bool | np.bool_):
        raise TypeError(f"absolute_sigma must be True or False, but is {absolute_sigma!r}.")
    if not isinstance(nan_policy, str) or nan_policy not in ("fail", "omit"):
        raise ValueError(f'nan_policy must be "fail" or "omit", but is {nan_policy!r}.')
    if bootstrap is None or (isinstance(bootstrap, numbers.Real) and bootstrap == 0):
        return 0
    if is_traced(bootstrap) or isinstance(bootstrap, bool) or np.all(bootstrap == 1):
        raise ValueError(f"bootstrap must be a number of refits such as 200, but is {bootstrap!r}.")
    if loss in ("max", "max-abs"):
        raise ValueError(
            "A minimax fit rests on its few largest residuals, so a bootstrap would give it "
            'false errors. Drop bootstrap, or use loss="squares".'
        )
    return int(read_count(bootstrap, "bootstrap", MOST_RUNS))


def _unmasked(job: Job) -> Job:
    """With NaN for what is masked among the arguments, since JAX takes no masks."""

    def filled(leaf: Any) -> Any:
        is_masked = hasattr(leaf, "filled")
        return leaf.astype(np.result_type(leaf, np.float32)).filled(np.nan) if is_masked else leaf

    assert isinstance(job.functions, Functions)
    args = jax.tree.map(filled, job.functions.args)
    return dataclasses.replace(job, functions=dataclasses.replace(job.functions, args=args))
