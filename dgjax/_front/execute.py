"""Chooses how a job is run: as a pure function under JAX's transforms, or watched, in slices."""

import dataclasses
import math
import time
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.extend.core import get_opaque_trace_state

from dgjax._drivers.compiled import CompiledDriver
from dgjax._drivers.envelope import solve_differentiably
from dgjax._drivers.host import HostDriver, needs_host
from dgjax._drivers.job import Job
from dgjax._drivers.progress import Progress
from dgjax._drivers.schedule import Driver, Schedule
from dgjax._front.inputs import read_seconds
from dgjax._front.result import Axes, Result, build_result
from dgjax._problem.trees import is_traced, thaw
from dgjax.methods.registry import name_of

_COMPILED_EVALS_PER_CALLBACK = 100


@dataclasses.dataclass(frozen=True)
class Oversight:
    """The options that need Python between slices of a run, and so cannot work under `jit`."""

    time_limit: float | None = None
    callback: Callable[[Result], Any] | None = None
    progress: bool = False
    checkpoint: Any = None
    mesh: Any = None
    block_size: int | None = None


def execute(job: Job, identities: Any, axes: Axes, oversight: Oversight) -> Result:
    """Runs one run (`axes` empty, one identity) or a sweep (a row of `identities` for each run)."""
    if _is_transformed() or is_traced(job, identities):
        return _execute_traced(job, identities, axes, oversight)
    if oversight.callback is not None and not callable(oversight.callback):
        raise TypeError(f"callback must be a function of a Result, but is {oversight.callback!r}.")
    deadline = time.monotonic() + read_seconds(oversight.time_limit)
    identities, on_host = np.atleast_2d(identities), needs_host(job)
    driver = HostDriver(job, deadline) if on_host else _compiled_driver(job, identities, oversight)
    schedule = Schedule(driver, identities)

    def result_so_far() -> Result:
        report = schedule.report()
        result = build_result(job, report if axes else jax.tree.map(lambda a: a[0], report), axes)
        return result if on_host else jax.device_put(result)

    def should_stop(schedule: Schedule) -> bool:
        assert oversight.callback is not None
        try:
            return bool(oversight.callback(result_so_far()))
        except StopIteration:
            return True

    label, bar = name_of(thaw(job.method)), None
    if oversight.progress:
        bar = Progress(len(identities), int(job.limits.max_evals), job.maximize, label)
    try:
        schedule.run(
            watchers=[bar] if bar else [],
            deadline=deadline,
            callback=should_stop if oversight.callback else None,
            callback_evals=1 if on_host else _COMPILED_EVALS_PER_CALLBACK,
        )
    except BaseException as error:
        _attach_result(error, result_so_far())
        raise
    finally:
        if bar:
            bar.close(schedule)
    return result_so_far()


def _is_transformed() -> bool:
    """True under jit, vmap or grad, where `fun` may close over tracers that we cannot see."""
    current = get_opaque_trace_state()
    with jax.core.eval_context():
        return bool(current != get_opaque_trace_state())


def _execute_traced(job: Job, identities: Any, axes: Axes, oversight: Oversight) -> Result:
    fields = dataclasses.fields(oversight)
    refused = [f.name for f in fields if getattr(oversight, f.name) is not f.default]
    if needs_host(job):
        refused.insert(0, "A dgjax.host function")
    if refused:
        raise ValueError(
            f"{refused[0]} needs Python while the search runs, so it cannot work under jit, vmap, "
            "scan or grad. Drop it, or call dgjax outside them; dgjax.sweep runs many seeds."
        )
    solver = jax.vmap(solve_differentiably, (None, 0)) if axes else solve_differentiably
    return build_result(job, solver(job, jax.numpy.asarray(identities)), axes)


def _compiled_driver(job: Job, identities: np.ndarray, oversight: Oversight) -> Driver:
    devices = jax.local_devices() if oversight.mesh is None else oversight.mesh.local_devices
    devices = list(devices)[: len(identities)]
    share = math.ceil(len(identities) / len(devices))
    per_device = oversight.block_size or (1 if devices[0].platform == "cpu" else share)
    return CompiledDriver(job, devices, min(per_device, share))


def _attach_result(error: BaseException, result: Result) -> None:
    vars(error)["dgjax_result"] = result
    if np.any(result.success):
        error.add_note(f"The best so far is this exception's dgjax_result:\n{result!r}")
