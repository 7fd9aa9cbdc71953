"""The user's functions, for a fit's calls outside its search."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import lax

from dgjax._checkpoint.journal import Sheet
from dgjax._drivers.programs.evaluation import guard_at, outputs_at
from dgjax._drivers.workers.functions import HostFunctions
from dgjax._fitting.notes import Notes
from dgjax._fitting.setup import Array
from dgjax._problem.arrays import as_point
from dgjax._problem.constraints import Range, spread_ranges
from dgjax._problem.functions import Functions
from dgjax._problem.reading import Parts, Reader
from dgjax._problem.trees import is_traced
from dgjax._run.job import Job
from dgjax._run.program import split_job

_KEY: Any = np.zeros(2, np.uint32)  # For a stochastic function. With one key, its slopes are clear.
_POINTS_AT_ONCE = 16
_NO_AUTODIFF = ValueError, TypeError, NotImplementedError  # Of a callback, say.


class TracedCalls:
    """Outside a transform it compiles the functions alone, and answers in NumPy's float64."""

    def __init__(self, job: Job, notes: Notes, like: Any, is_transformed: bool) -> None:
        self._job, self._is_transformed, traced = job, is_transformed, job.traced(like)
        self.sizes, self.eps, self.dtype = traced.sizes, traced.eps(), job.space.lower.dtype
        self.allowed = _spread(job.ranges, self.sizes.constraints)
        self.num_residuals, self.notes = self.sizes.objective, notes
        self._program, leaves = split_job(traced.only_functions())
        self._leaves = [lax.stop_gradient(a) if is_traced(a) else a for a in leaves]

    def at(self, x: Array) -> tuple[Array, Array | None]:
        outputs, jacobian = self._call(_with_jacobian, x)
        self.has_autodiff = jacobian is not None
        self.notes.add(x[None], outputs[None], self.num_residuals, np.ones(1, bool))
        return outputs, jacobian

    def at_rows(self, points: Array, wanted: Array) -> Array:
        if not (self._is_transformed or wanted.any()):
            return np.full((len(points), self.sizes.total), np.nan)
        rows = self._call(_at_rows, points)
        self.notes.add(points, rows, self.num_residuals, wanted)
        return rows

    def skeleton(self) -> Any:
        job, functions = self._job, self._job.functions
        assert isinstance(functions, Functions)

        def returned(flat: jax.Array) -> Any:
            key = (jax.random.wrap_key_data(_KEY, impl="threefry2x32"),) * job.stochastic
            return functions.fun(job.space.layout.unflatten(flat), *key, *functions.args)

        return jax.eval_shape(returned, job.space.lower)

    def _call(self, fun: Callable[..., Any], points: Array) -> Any:
        treedef = self._program.treedef

        def call(leaves: list[Any], points: jax.Array) -> Any:
            return fun(treedef.unflatten(leaves), points)

        if self._is_transformed:
            return call(self._leaves, points)
        jitted = self._program.once(fun, lambda: jax.jit(call))
        found = jitted(self._leaves, points.astype(self.dtype))
        return jax.tree.map(lambda array: np.asarray(array, np.float64), found)


def _with_jacobian(job: Job, x: jax.Array) -> tuple[jax.Array, jax.Array | None]:
    """Forward mode passes through a while loop, and reverse mode through a `custom_vjp`."""
    outputs = functools.partial(_allowed_outputs, job)
    for mode in jax.jacfwd, jax.jacrev:
        try:
            jacobian, found = mode(lambda x: (outputs(x),) * 2, has_aux=True)(x)
        except _NO_AUTODIFF:
            continue
        return found, jacobian
    return outputs(x), None


def _allowed_outputs(job: Job, x: jax.Array) -> jax.Array:
    """The objective is not called where `keep_feasible` forbids it."""
    outputs = functools.partial(outputs_at, job, x, _KEY if job.stochastic else None)
    if job.guard is None:
        return outputs()
    guarded = guard_at(job, x, None)
    allowed = spread_ranges(job.ranges, job.sizes.constraints, x.dtype)
    [is_out] = allowed.forbids(guarded[None, job.sizes.objective :])
    return lax.cond(is_out, lambda: guarded, outputs)


def _at_rows(job: Job, points: jax.Array) -> jax.Array:
    outputs = functools.partial(_allowed_outputs, job)
    if job.guard is None and len(points) <= _POINTS_AT_ONCE:
        return jax.vmap(outputs)(points)
    return lax.map(outputs, points)


class _Shaped(tuple[np.ndarray, ...]):
    """A call's parts, with the skeleton of its residuals. That survives the way from a worker."""

    skeleton: Any


def _read_shaped(read: Reader, is_pair: bool, value: Any, rows: int | None) -> Parts:
    parts = _Shaped(read(value, rows))
    residuals = value[0] if is_pair and isinstance(value, tuple | list) else value
    residuals = as_point(residuals) if isinstance(residuals, list) else residuals
    parts.skeleton = jax.tree.map(
        lambda a: np.zeros(np.shape(a)[rows is not None :], bool), residuals
    )
    return parts


class HostCalls(HostFunctions):
    """Python functions, with their workers, timeouts and guards. A call shows their sizes."""

    def __init__(self, job: Job, notes: Notes) -> None:
        self.notes, self._last = notes, (np.zeros(0), np.zeros(0))
        self._skeleton, self.dtype, self.eps = None, np.float64, float(np.finfo(np.float64).eps)
        self.has_autodiff = False
        self.is_barred = False  # Then it answers NaN without a call.
        super().__init__(job)

    @property
    def num_residuals(self) -> int:
        return self.assumed_sizes()[0]

    @property
    def allowed(self) -> Range:
        return _spread(self.ranges, self.assumed_sizes()[1:])

    def at(self, x: Array) -> tuple[Array, None]:
        """An error analysis begins where the last call of this was, so that one is not repeated."""
        if self.is_barred:
            return np.full(sum(self.assumed_sizes()), np.nan), None
        if not np.array_equal(self._last[0], x):
            self._last = x, self.at_rows(x[None], np.ones(1, bool))[0]
        return self._last[1], None

    def at_rows(self, points: Array, wanted: Array) -> Array:
        own = np.asarray(points)[wanted]
        keys = np.tile(_KEY, (len(own), 1)) if self._job.stochastic else None
        sheet = Sheet.blank((0, 0, 0), 0, own, keys, len(self.sizes))
        self.fill([sheet])
        tables = [table for table in sheet.outputs(self.assumed_sizes()) if table is not None]
        rows = np.full((len(points), sum(table.shape[1] for table in tables)), np.nan)
        rows[wanted] = np.concatenate(tables, axis=1)
        self.notes.add(points, rows, self.num_residuals, wanted)
        return rows

    def skeleton(self) -> Any:
        return np.zeros(self.num_residuals) if self._skeleton is None else self._skeleton

    def enter(self, sheet: Sheet, rows: Any, slots: Any, parts: Parts | None) -> None:
        super().enter(sheet, rows, slots, parts)
        if isinstance(parts, _Shaped) and parts[0].shape[1] == self.sizes[0]:
            self._skeleton = parts.skeleton

    def _reader(self, read: Reader) -> Reader:
        return functools.partial(_read_shaped, read, len(self.objective_slots) > 1)


def _spread(ranges: Any, sizes: Any) -> Range:
    none = Range(np.zeros(0), np.zeros(0), np.zeros(0, bool))
    return spread_ranges([*ranges, none], [*sizes, 0], np.float64)
