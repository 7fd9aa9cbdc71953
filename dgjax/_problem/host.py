"""Marks a function as one that dgjax calls from Python instead of tracing it."""

import dataclasses
import math
import numbers
from collections.abc import Callable
from typing import Any


@dataclasses.dataclass(frozen=True)
class Host:
    """A Python callable that dgjax calls with NumPy arrays instead of tracing it."""

    fun: Callable[..., Any]
    vectorized: bool = False
    workers: Any = None
    on_error: str = "raise"
    timeout: float | None = None
    constraints: bool = False

    def __call__(self, *args: Any) -> Any:
        return self.fun(*args)


def host(
    fun: Callable[..., Any],
    vectorized: bool = False,
    workers: Any = None,
    *,
    on_error: str = "raise",
    timeout: float | None = None,
    constraints: bool = False,
) -> Host:
    """Wraps a Python function, so that dgjax calls it instead of tracing it.

    It gets its own float64 NumPy copy of each point, whatever JAX's precision, and is called for
    exactly the `nfev` points that count. Constraints beside it are called as Python too.

    Args:
        fun: `fun(x, *args)`, returning one number, or residuals if the search has a `loss`.
        vectorized: If true, `fun` takes points as rows and returns one result for each.
        workers: Spreads each batch over a pool: a number of processes (-1 for one per core that
            this process may use), an executor with `submit` (a Dask client, an MPI pool), an
            object with `map`, or a function like `map`. Give the search `parallel` too.
        on_error: `"raise"` ends the run with the function's own exception, which then holds the
            best result so far as `dgjax_result`. `"nan"` counts the call as NaN and warns. The
            death of a worker, a timeout and too few residuals are errors of that one call.
        timeout: Seconds after which a call is ended, with a `TimeoutError`. Calls are then made
            in other processes, even without `workers`.
        constraints: If true, `fun` returns `(value, g)` or `(value, g, h)`, and the search keeps
            to `g <= 0` and `h == 0`. Each is a number, a vector or `None`.

    Returns:
        An objective for `minimize` and `sweep`, or a constraint.

    Examples:
        >>> import dgjax
        >>> fun = dgjax.host(lambda x: abs(x[0] - 1))
        >>> result = dgjax.minimize(fun, bounds=[(-5, 5)] * 2, method="es-plus", max_evals=1000)
        >>> round(float(result.x[0]), 1)
        1.0
    """
    if not callable(fun):
        raise TypeError(f"dgjax.host needs a function, but got {fun!r}.")
    if on_error not in ("raise", "nan"):
        raise ValueError(f'on_error must be "raise" or "nan", but is {on_error!r}.')
    if not isinstance(constraints, bool):
        raise TypeError(
            f"host's constraints must be True or False, but is {constraints!r}. It says whether "
            "the function returns them; give constraint functions to minimize."
        )
    workers = _read_workers(workers)
    if isinstance(fun, Host):
        constraints = constraints or fun.constraints
        fun = fun.fun
    return Host(
        fun=fun,
        vectorized=bool(vectorized),
        workers=workers,
        on_error=on_error,
        timeout=_read_timeout(timeout, workers),
        constraints=constraints,
    )


def granted_cores() -> int:
    """Those that the scheduler or the container allows, which may be fewer than the machine's."""
    import loky

    return int(loky.cpu_count())


def _read_workers(workers: Any) -> Any:
    if isinstance(workers, numbers.Integral):
        count = granted_cores() if workers == -1 else int(workers)
        if count < 1:
            raise ValueError(f"workers must be at least 1, or -1 for all cores, but is {count}.")
        return None if count == 1 else count
    if not (workers is None or callable(workers) or {"submit", "map"} & set(dir(workers))):
        raise TypeError(f"workers must be a number, an executor or a map, but is {workers!r}.")
    return workers


def _read_timeout(timeout: Any, workers: Any) -> float | None:
    if timeout is None:
        return None
    if isinstance(timeout, bool) or not isinstance(timeout, numbers.Real) or not float(timeout) > 0:
        raise ValueError(f"timeout must be a positive number of seconds, but is {timeout!r}.")
    if timeout == math.inf:
        return None
    if not isinstance(workers, int | None):
        raise ValueError(
            "timeout needs processes that dgjax can end, and a call on your own pool cannot be. "
            "Give workers as a number, or limit the time inside the function."
        )
    return float(timeout)
