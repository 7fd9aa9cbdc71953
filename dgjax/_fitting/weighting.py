"""The user's function with some residuals left out, or with random weights on them."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from dgjax._fitting.setup import Array
from dgjax._problem import reading
from dgjax._problem.arrays import numpy_for
from dgjax._problem.functions import Functions
from dgjax._problem.host import Host
from dgjax._problem.loss import ROBUST, SMOOTH
from dgjax._run.job import Job

_STREAM = 2**31 + 4  # Apart from those of a run.
# The first is for "abs", whose refits jump from kink to kink and scatter too widely. It is tuned.
_POWERS = np.linspace(0.9, 3, 43)


@dataclasses.dataclass(frozen=True, eq=False)
class _Adjusted:
    """If it `is_weighted`, its last argument has the factors, and a smooth loss is now squares."""

    fun: Callable[..., Any]
    kept: Array
    loss: str
    is_weighted: bool
    host: Host | None  # How Python calls it, without the function and the workers.
    is_constraint: bool  # Too.

    def __call__(self, x: Any, *args: Any) -> Any:
        returned = self.fun(x, *args[: len(args) - self.is_weighted])
        factors = args[-1] if self.is_weighted else None
        if (host := self.host) is None:
            with jax.numpy_dtype_promotion("standard"):
                flat = jnp.concatenate([jnp.ravel(leaf) for leaf in jax.tree.leaves(returned)])
                return self._adjusted(flat.astype(jnp.result_type(flat, float)), factors, jnp)
        rest: Any = (returned,) * self.is_constraint
        has_rest = host.constraints and isinstance(returned, tuple | list)
        if has_rest or (self.is_constraint and _is_pair(returned)):
            returned, *rest = returned
        rows = len(jax.tree.leaves(x)[0]) if host.vectorized else None
        [table] = (
            reading.read_forgiving(reading.read_vector, returned, rows)
            if rows and host.on_error == "nan"
            else reading.read_vector(returned, rows)
        )
        if table.shape[1] == len(self.kept):  # Any other has failed.
            with np.errstate(all="ignore"):
                table = self._adjusted(table.astype(float), factors, np)
        table = table if host.vectorized else table[0]
        return (table, *rest) if rest and not (self.is_constraint and self.is_weighted) else table

    def _adjusted(self, residuals: Any, factors: Any, xp: Any) -> Any:
        filling = residuals[..., xp.argmax(self.kept), None] if self.loss == "max" else 0
        residuals = xp.where(self.kept, residuals, filling)
        if factors is None:
            return residuals
        return factors.astype(residuals.dtype) * _as_squares(self.loss, residuals, xp)


@dataclasses.dataclass(frozen=True, eq=False)
class _Second:
    """The constraint of a function that returns it beside the residuals."""

    fun: Callable[..., Any]

    def __call__(self, *args: Any) -> Any:
        return returned[1] if _is_pair(returned := self.fun(*args)) else returned


def adjusted(job: Job, kept: Array, is_weighted: bool, shared: int | None = None) -> Job:
    """`shared` is the position of a Python constraint that is the objective's own function."""
    functions, loss = job.functions, job.loss
    assert isinstance(functions, Functions) and loss
    constraints, fun = list(functions.constraints), functions.fun
    if any(isinstance(f, Host) for f in (fun, *(c.fun for c in constraints))):
        host = fun if isinstance(fun, Host) else Host(fun)
        manner = dataclasses.replace(host, fun=len, workers=None)
        if is_weighted and shared is not None:  # Only the objective gets the weights.
            second = dataclasses.replace(host, fun=_Second(host.fun))
            constraints[shared] = dataclasses.replace(constraints[shared], fun=second)
        fun = _Adjusted(host.fun, kept, loss, is_weighted, manner, shared is not None)
        fun = dataclasses.replace(host, fun=fun)
        if shared is not None and not is_weighted:
            constraints[shared] = dataclasses.replace(constraints[shared], fun=fun)
    else:
        fun = _Adjusted(fun, kept, loss, is_weighted, None, False)
    loss = "squares" if is_weighted and loss in SMOOTH else loss
    functions = Functions(fun, functions.args, tuple(constraints))
    return dataclasses.replace(job, functions=functions, loss=loss)


def random_factors(identity: Array, refits: int, leverages: Array, loss: str | None) -> Array:
    """On the residuals, with a row for each refit. Their terms get exponential weights of mean 1.

    A leverage spreads a weight further. A reading that pulls the fit toward itself leaves a
    residual that is smaller than its error.
    """
    key = jax.random.fold_in(jax.random.wrap_key_data(identity[:2], impl="threefry2x32"), _STREAM)
    xp, shape = numpy_for(identity, leverages), (refits, len(leverages))
    draws = xp.asarray(jax.random.exponential(key, shape, jnp.float32), leverages.dtype)
    powers = 1 / xp.maximum(1 - leverages, 1 / _POWERS[-1])[None]
    powers = powers if loss in SMOOTH else xp.full_like(powers, _POWERS[0])
    means = xp.interp(powers, _POWERS, np.array([math.gamma(1 + p) for p in _POWERS]))
    weights = xp.maximum(draws, np.finfo(np.float32).eps) ** powers / means
    return (xp.sqrt(weights) if loss in SMOOTH else weights).astype(leverages.dtype)


def _as_squares(loss: str, residuals: Array, xp: Any) -> Array:
    """Under a robust loss, smooth functions of the residuals whose squares are its terms."""
    if loss not in ROBUST:
        return residuals
    is_small = xp.abs(residuals) < xp.finfo(residuals.dtype).eps  # Its square might underflow.
    root = xp.sqrt(ROBUST[loss].term(xp.where(is_small, 1, residuals), xp))
    return xp.where(is_small, residuals, xp.sign(residuals) * root)


def _is_pair(returned: Any) -> bool:
    return isinstance(returned, tuple) and len(returned) == 2
