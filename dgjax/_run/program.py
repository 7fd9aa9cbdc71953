"""The part of a job that decides what is compiled, so that jobs which share it compile once."""

import dataclasses
import functools
import weakref
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np

from dgjax._problem.context import Context, current_context
from dgjax._problem.layout import Layout
from dgjax._problem.tracing import Traced
from dgjax._run.job import Job
from dgjax._run.packing import Packing
from dgjax._run.run import Run
from dgjax._run.source import patches
from dgjax._run.state import RunState

T = TypeVar("T")
IDENTITY = jax.ShapeDtypeStruct((3,), np.uint32)
_SOLVER_PROGRAMS = 32


class Setting(NamedTuple):
    """What shapes a program besides its job."""

    is_x64: bool
    is_partitionable: bool
    patches: tuple[Hashable, ...]

    @classmethod
    def now(cls) -> "Setting":
        is_x64 = bool(jax.dtypes.canonicalize_dtype(np.float64) == np.float64)
        return cls(is_x64, jax.config.values["jax_threefry_partitionable"], patches())


class Program:
    """A job's structure. What is compiled for it is kept here, and freed with it."""

    def __init__(self, treedef: Any, types: tuple[Any, ...], setting: Setting) -> None:
        self.treedef, self.setting = treedef, setting
        self.leaf_types = [jax.ShapeDtypeStruct(s, d, weak_type=weak) for s, d, weak in types]
        self._built: dict[Hashable, Any] = {}

    @property
    def job(self) -> Job:
        """With shapes in place of its numbers."""
        return self.treedef.unflatten(self.leaf_types)

    def run(self, leaves: list[Any], identity: jax.Array, **options: Any) -> Run:
        return Run(self.treedef.unflatten(leaves), identity, **options)

    @functools.cached_property
    def shapes(self) -> RunState:
        """Of a run's state. A Python function gets room for a second search, in case of noise."""

        def blank(leaves: list[Any], identity: jax.Array) -> RunState:
            run = self.run(leaves, identity)
            if run.job.functions is not None or run.task.noisy:
                return run.blank()
            noisy = self.run(leaves, identity, noisy=True)
            return run.blank()._replace(noisy_search=noisy.blank().search)

        return jax.eval_shape(blank, self.leaf_types, IDENTITY)

    @property
    def packing(self) -> Packing:
        return self.once("packing", lambda: Packing(self.shapes))

    def recall_packing(self, find: Callable[[], Packing]) -> Packing:
        """For one who can find it without tracing a run."""
        return self.once("packing", find)

    def once(self, key: Hashable, build: Callable[[], T]) -> T:
        if key not in self._built:
            self._built[key] = build()
        return self._built[key]


_solver_programs: weakref.WeakKeyDictionary[Context, Callable[..., Program]]
_solver_programs = weakref.WeakKeyDictionary()


def split_job(job: Job, setting: Setting | None = None) -> tuple[Program, list[Any]]:
    """The program of a job whose functions are traced or left out, and its numbers."""
    space = job.space and dataclasses.replace(job.space, layout=Layout.of(job.space.lower))
    plain = dataclasses.replace(job, space=space, method_name=None, earlier=None, logs=False)
    plain = plain if job.log_size else dataclasses.replace(plain, log_factors=None)
    leaves, treedef = jax.tree.flatten(plain)
    types = tuple((t.shape, t.dtype, t.weak_type) for t in map(jax.typeof, leaves))
    key, context = (treedef, types, setting or Setting.now()), current_context()
    if isinstance(job.functions, Traced):
        programs = job.functions.code.programs.setdefault(context, {})
        return programs.setdefault(key, Program(*key)), leaves
    recent = functools.lru_cache(_SOLVER_PROGRAMS)(Program)
    return _solver_programs.setdefault(context, recent)(*key), leaves
