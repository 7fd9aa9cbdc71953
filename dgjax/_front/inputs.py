"""Checks the arguments that `minimize`, `sweep` and `Optimizer` share, and builds the job."""

import dataclasses
import numbers
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from dgjax._front.warm_start import example_in, is_log, read_log
from dgjax._problem.constraints import read_constraints
from dgjax._problem.earlier import seeded
from dgjax._problem.functions import Functions
from dgjax._problem.gate import Limits
from dgjax._problem.history import MOST_EVALS
from dgjax._problem.host import Host
from dgjax._problem.loss import read_loss
from dgjax._problem.space import read_space
from dgjax._problem.trees import freeze, is_traced
from dgjax._run.job import Job
from dgjax.methods import Method, get

_EVALS_PER_VARIABLE = 10_000
_HISTORY_SIZE = 256
_MOST_PARALLEL = 65_536


def read_job(
    fun: Any,
    x0: Any,
    *,
    bounds: Any,
    method: str | Method,
    max_evals: Any,
    args: Any = (),
    target: Any = None,
    constraints: Any = (),
    integrality: Any = None,
    warm_start: Any = None,
    maximize: bool = False,
    stochastic: bool = False,
    equality_tol: Any = None,
    stall_evals: Any = None,
    stall_tol: Any = None,
    log: bool = False,
    history: bool | int = False,
    loss: str | None = None,
    parallel: int | None = None,
    dtype: Any = None,
) -> Job:
    """Raises for bad input. What is traced cannot be checked here, and gets a status instead."""
    if not callable(fun):
        raise TypeError(f"fun must be a function of x, but is {fun!r}.")
    for name, flag in (("maximize", maximize), ("stochastic", stochastic), ("log", log)):
        if not isinstance(flag, bool | np.bool_):
            raise TypeError(f"{name} must be True or False, but is {flag!r}.")
    method_name, method = method if isinstance(method, str) else None, get(method)
    listed = read_constraints(constraints)
    if dtype is None and any(isinstance(f, Host) for f in (fun, *(c.fun for c in listed))):
        dtype = np.float64
    positional = ("A LinearConstraint's columns",) * any(c.is_linear for c in listed)
    table, warm_start = (warm_start, None) if is_log(warm_start, x0, bounds) else (None, warm_start)
    like = example_in(table, bounds) if x0 is None and table is not None else x0
    space = read_space(x0, bounds, warm_start, integrality, dtype, positional=positional, like=like)
    dtype, sign = space.lower.dtype, -1 if maximize else 1
    default_evals = min(_EVALS_PER_VARIABLE * space.layout.size, MOST_EVALS)
    limits = Limits(
        max_evals=read_count(default_evals if max_evals is None else max_evals, "max_evals"),
        target=_read_target(target, sign, dtype),
        stall_evals=None if stall_evals is None else read_count(stall_evals, "stall_evals"),
        stall_tol=_read_tolerance(stall_tol, "stall_tol", dtype),
    )
    if stall_tol is not None and stall_evals is None:
        raise ValueError("stall_tol says what counts as a gain, so give stall_evals too.")
    job = Job(
        space=space,
        functions=Functions(fun, args if type(args) is tuple else (args,), listed),
        ranges=tuple(constraint.range for constraint in listed),
        equality_tol=_read_tolerance(equality_tol, "equality_tol", dtype),
        method=freeze(jax.tree.map(_weaken, method)),
        limits=limits,
        variation=None,
        method_name=method_name,
        maximize=bool(maximize),
        stochastic=bool(stochastic),
        history_size=_read_history(history),
        loss=read_loss(loss, bool(maximize)),
        parallel=_read_parallel(parallel),
        keeps_feasible=any(constraint.keep_feasible for constraint in listed),
        logs=bool(log),
    )
    if table is None:
        return job
    earlier = read_log(table, job, like)
    return dataclasses.replace(job, space=seeded(space, earlier), earlier=earlier)


def _read_tolerance(tolerance: Any, name: str, dtype: Any) -> Any:
    if tolerance is None:
        return None
    if is_traced(tolerance):
        return jnp.asarray(tolerance, dtype)
    if not _read_number(tolerance, name) >= 0:
        raise ValueError(f"{name} must be at least 0, but is {tolerance}.")
    return np.asarray(tolerance, dtype)


def _read_parallel(parallel: Any) -> int | None:
    if parallel is None:
        return None
    if is_traced(parallel):
        raise TypeError("parallel fixes the size of arrays, so it cannot be traced. Give a number.")
    return int(read_count(parallel, "parallel", _MOST_PARALLEL))


def _weaken(setting: Any) -> Any:
    """A NumPy scalar as a Python number, which takes the precision of the run."""
    return setting.item() if isinstance(setting, np.generic) else setting


def _read_number(value: Any, name: str) -> float:
    if isinstance(value, bool) or np.ndim(value) != 0 or np.asarray(value).dtype.kind not in "iuf":
        raise TypeError(f"{name} must be one number, but is {value!r}.")
    return float(value)


def read_count(value: Any, name: str, most: int = MOST_EVALS) -> Any:
    """A whole number of at least 1. A float such as 1e6 is fine."""
    if is_traced(value):
        return jnp.minimum(value, most).astype(jnp.int32)
    number = _read_number(value, name)
    if not (1 <= number <= most and number == int(number)):
        raise ValueError(f"{name} must be a whole number from 1 to {most:,}, but is {value}.")
    return np.int32(number)


def _read_target(target: Any, sign: int, dtype: Any) -> Any:
    if is_traced(target):
        return jnp.asarray(sign * target, dtype)
    exact = -np.inf if target is None else sign * _read_number(target, "target")
    if np.isnan(exact):
        raise ValueError("target is NaN. Give a number, or None for no target.")
    with np.errstate(over="ignore"):
        rounded = np.asarray(exact, dtype)
    # Rounded down, so that a value that meets it meets the user's number too.
    return np.nextafter(rounded, dtype.type(-np.inf)) if float(rounded) > exact else rounded


def _read_history(history: Any) -> int:
    if history is None or isinstance(history, bool):
        return _HISTORY_SIZE if history else 0
    if not isinstance(history, numbers.Integral) or int(history) < 0:
        raise ValueError(f"history must be True, False or a number of entries, but is {history!r}.")
    return int(history)


def read_seconds(time_limit: Any) -> float:
    seconds = np.inf if time_limit is None else _read_number(time_limit, "time_limit")
    if not seconds > 0:
        raise ValueError(f"time_limit must be a positive number of seconds, but is {time_limit}.")
    return seconds


def seed_words(seed: Any) -> np.ndarray:
    """The two words of `jax.random.key(seed)` in x64 mode, so that a seed means one thing."""
    if isinstance(seed, bool) or not isinstance(seed, numbers.Integral) or abs(int(seed)) >= 2**64:
        raise ValueError(f"A seed must be an integer of at most 64 bits, but is {seed!r}.")
    return np.array(divmod(int(seed) % 2**64, 2**32), np.uint32)


def read_identity(key: Any) -> Any:
    """The identity of a lone run: its key's words, and cell 0."""
    dtype, shape = getattr(key, "dtype", object), getattr(key, "shape", None)
    xp: Any = jnp if is_traced(key) else np
    if isinstance(key, numbers.Integral):
        words: Any = seed_words(key)
    elif shape == () and jax.dtypes.issubdtype(dtype, jax.dtypes.prng_key):
        is_threefry = "threefry2x32" in str(jax.random.key_impl(key))
        words = jax.random.key_data(key) if is_threefry else jax.random.bits(key, (2,), jnp.uint32)
    elif shape == () and jnp.issubdtype(dtype, jnp.integer):
        # Two shifts, because one by 32 is undefined for a 32-bit seed.
        words = xp.stack([(key >> 16 >> 16).astype(np.uint32), key.astype(np.uint32)])
    elif shape == (2,) and dtype == np.uint32:
        words = key
    else:
        raise TypeError(
            f"key must be one JAX key or one integer seed, but is {key!r}. "
            "For several, use dgjax.sweep or jax.vmap."
        )
    xp = jnp if is_traced(words) else np
    return xp.concatenate([xp.asarray(words), np.zeros(1, np.uint32)])
