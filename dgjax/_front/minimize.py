"""One run."""

import os
from collections.abc import Callable
from typing import Any

from dgjax._front.execute import Oversight, execute
from dgjax._front.inputs import read_identity, read_job
from dgjax._front.result import Result
from dgjax.methods import Method


def minimize(
    fun: Callable[..., Any],
    x0: Any = None,
    *,
    bounds: Any = None,
    args: Any = (),
    method: str | Method = "auto",
    max_evals: int | None = None,
    target: float | None = None,
    key: Any = 0,
    constraints: Any = (),
    integrality: Any = None,
    warm_start: Any = None,
    maximize: bool = False,
    stochastic: bool = False,
    equality_tol: float | None = None,
    stall_evals: int | None = None,
    stall_tol: float | None = None,
    history: bool | int = False,
    log: bool = False,
    loss: str | None = None,
    parallel: int | None = None,
    time_limit: float | None = None,
    callback: Callable[[Result], Any] | None = None,
    progress: bool = False,
    checkpoint: str | os.PathLike[str] | None = None,
    resume: str = "checked",
) -> Result:
    """Minimises a function from its values alone.

    It is pure, and works under `jit`, `vmap`, `scan` and `shard_map`, unless it is given a `host`
    function or an option from `time_limit` on. `jax.grad` of `result.fun` with respect to `args`
    works too. As with `jit`, a plain function is read once: pass what changes through `args`.

    Args:
        fun: `fun(x, *args)`, returning a scalar, or residuals for `loss`. JAX-traceable, or wrapped
            in `dgjax.host`.
        x0: A start: a vector or any pytree. It is evaluated, so the answer is never worse.
        bounds: One `(low, high)` pair per variable (`None` for an open side), a dict of them by
            name, a `Box`, or `scipy.optimize.Bounds`. At least one of `x0` and `bounds` is needed.
        args: Further arguments of `fun`. New numbers of the same shape compile nothing.
        method: A name from `dgjax.methods.names()`, or a method object.
        max_evals: A hard cap on evaluations; by default 10,000 per variable.
        target: Stop once a feasible value is at or below it (at or above, with `maximize`).
        key: A JAX key or an integer seed.
        constraints: A function `g(x)`, scalar or vector, meaning g(x) <= 0; a SciPy constraint
            object or dict; or a list of these.
        integrality: A boolean per variable: true where it must be a whole number.
        warm_start: Further starting points: a list of them, or one with a leading axis. Or
            points with known values: `Result.evaluations`, or a DataFrame with its columns.
        maximize: Seek the highest value instead.
        stochastic: Call `fun(x, key, *args)` with a JAX key. Points that are compared share a key.
        equality_tol: How far an equality may miss; by default 1e-6, or 1e-4 in float32, and more
            where rounding at the size of its terms needs it.
        stall_evals: Stop after this many evaluations without a better point.
        stall_tol: With `stall_evals`, the least relative gain that counts. Smaller ones add up.
        history: Record the best value against evaluations, in 256 entries or this many.
        log: Keep every evaluation, as `Result.evaluations`.
        loss: What to minimise of the vector or pytree of residuals that `fun` returns: `"squares"`
            (their sum), `"abs"` (the sum of absolute values), `"max"`, `"max-abs"`, or SciPy's
            robust `"huber"`, `"soft-l1"` or `"cauchy"`.
        parallel: How many points can be evaluated at once. No round has more, and `"auto"` and
            `"cma-es"` fill each one.
        time_limit: Stop after this many seconds, compilation included.
        callback: Gets the `Result` so far, after each batch of a `host` function or about every
            100 compiled evaluations. It stops the run by returning true or raising `StopIteration`.
        progress: Show a progress bar on standard error.
        checkpoint: A file to save the run in as it goes. If it exists, the same call resumes from
            it, and a larger `max_evals` continues a finished run.
        resume: `"anyway"` resumes even if the functions no longer give the stored values.

    Returns:
        The best point evaluated, or for a noisy objective the one believed best. If an exception
            or Ctrl-C ends the run, the exception holds the result so far as `dgjax_result`.

    Examples:
        >>> import dgjax
        >>> kinked = lambda x: abs(x - 1).sum()
        >>> result = dgjax.minimize(kinked, bounds=[(-5, 5)] * 2, method="es-plus")
        >>> result.x.round(2).tolist()
        [1.0, 1.0]
    """
    job = read_job(
        fun,
        x0,
        bounds=bounds,
        args=args,
        method=method,
        max_evals=max_evals,
        target=target,
        constraints=constraints,
        integrality=integrality,
        warm_start=warm_start,
        maximize=maximize,
        stochastic=stochastic,
        equality_tol=equality_tol,
        stall_evals=stall_evals,
        stall_tol=stall_tol,
        history=history,
        log=log,
        loss=loss,
        parallel=parallel,
    )
    oversight = Oversight(time_limit, callback, bool(progress), checkpoint, resume)
    return execute(job, read_identity(key), (), oversight)
