"""Chooses how a job is run: as a pure function under JAX's transforms, or watched, in bursts."""

import contextlib
import dataclasses
import math
import os
import time
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.extend.core import get_opaque_trace_state

from dgjax._checkpoint.file import Checkpoint, read_resume
from dgjax._checkpoint.fingerprint import HOST, TRACEABLE, describe, digest, settings_of
from dgjax._checkpoint.journal import Journal
from dgjax._checkpoint.logbook import Logbook
from dgjax._checkpoint.recall import Recall
from dgjax._drivers.oversight.processes import Team, spans_processes
from dgjax._drivers.oversight.progress import Progress
from dgjax._drivers.oversight.saving import Saver, checked_probes, resume_journal
from dgjax._drivers.oversight.schedule import Schedule
from dgjax._drivers.stepping.accelerator import AcceleratorDriver
from dgjax._drivers.stepping.driver import Driver
from dgjax._drivers.stepping.envelope import solve_differentiably
from dgjax._drivers.stepping.host import HostDriver, needs_host
from dgjax._drivers.stepping.traced import TracedDriver
from dgjax._drivers.workers.functions import HostFunctions
from dgjax._front.inputs import read_seconds
from dgjax._front.logs import Sizes, for_compiled_loop, names_of, open_logbook
from dgjax._front.result import Axes, Result, build_result
from dgjax._problem.status import Status
from dgjax._problem.trees import is_traced, thaw
from dgjax._run.job import Job
from dgjax.methods.registry import name_of

_COMPILED_EVALS_PER_CALLBACK = 100


@dataclasses.dataclass(frozen=True)
class Oversight:
    """The options that need Python between bursts of a run, and so cannot work under `jit`."""

    time_limit: float | None = None
    callback: Callable[[Result], Any] | None = None
    progress: bool = False
    checkpoint: Any = None
    resume: str = "checked"
    mesh: Any = None
    block_size: int | None = None


class _Plan(NamedTuple):
    axes: Axes
    runs: int
    deadline: float
    team: Team | None

    @property
    def share(self) -> slice:
        """The runs of this process."""
        return self.team.share if self.team else slice(None)


class _Work(NamedTuple):
    schedule: Schedule
    saver: Saver | None
    book: Logbook
    sizes: Sizes


def execute(job: Job, identities: Any, axes: Axes, oversight: Oversight) -> Result:
    """Runs one run (`axes` empty, one identity) or a sweep (a row of `identities` for each run)."""
    if is_transformed() or is_traced(job, identities):
        return _execute_traced(job, identities, axes, oversight)
    if oversight.callback is not None and not callable(oversight.callback):
        raise TypeError(f"callback must be a function of a Result, but is {oversight.callback!r}.")
    read_resume(oversight.resume)
    deadline = time.monotonic() + read_seconds(oversight.time_limit)
    identities, is_shared = np.atleast_2d(identities), axes and spans_processes(oversight.mesh)
    if is_shared and oversight.callback is not None:
        raise ValueError(
            "callback gets all runs at once, so it cannot work in a sweep across processes. "
            "Drop it, or keep the sweep to one process with a mesh of jax.local_devices()."
        )
    if is_shared and job.logs:
        raise ValueError(
            "A log stays in the process that made it, so log=True cannot work in a sweep across "
            "processes. Drop it, or give each process a sweep of its own seeds."
        )
    with contextlib.ExitStack() as context:
        team = None
        if is_shared:
            call = describe(job, identities, _kind(job)) | settings_of(thaw(job.method))
            call["limits"] = digest(job.limits)
            team = context.enter_context(Team(len(identities), call))
        plan = _Plan(axes, len(identities), deadline, team)
        work = context.enter_context(_scheduled(job, identities, plan, oversight))
        return _execute_watched(job, identities, work, plan, oversight)


def _execute_watched(
    job: Job, identities: np.ndarray, work: _Work, plan: _Plan, oversight: Oversight
) -> Result:
    (axes, runs, deadline, team), (schedule, saver, book, sizes) = plan, work
    on_host = isinstance(schedule.driver, HostDriver)

    def result_of(table: np.ndarray, with_log: bool = True) -> Result:
        report, names = schedule.report(table), names_of(job, sizes())
        log = (
            book.gathered(identities, report.nfev, len(names)) if with_log and book.keeps else None
        )
        report, log = jax.tree.map(lambda a: a if axes else a[0], (report, log))
        report = jax.tree.map(lambda a: a.copy(), report)
        report = report if on_host else jax.device_put(report)
        return build_result(job, report._replace(log=log), axes, names)

    def should_stop() -> bool:
        assert oversight.callback is not None
        try:
            return bool(oversight.callback(result_of(schedule.table(), with_log=False)))
        except StopIteration:
            return True

    try:
        with contextlib.ExitStack() as ending:
            watchers: list[Callable[[Schedule], None]] = [team.check] if team else []
            if oversight.progress:
                own, label = len(range(runs)[plan.share]), name_of(thaw(job.method))
                bar = Progress(own, int(job.limits.max_evals), job.maximize, label)
                watchers.append(bar)
                ending.callback(bar.close, schedule)
            if saver:
                watchers.append(saver)
                ending.enter_context(saver.watching())
            schedule.run(
                watchers,
                deadline,
                callback=should_stop if oversight.callback else None,
                callback_evals=1 if on_host else _COMPILED_EVALS_PER_CALLBACK,
            )
        return result_of(team.gather(schedule.table()) if team else schedule.table())
    except BaseException as error:
        schedule.stop = Status.INTERRUPTED
        attach_result(error, result_of(schedule.placed(runs, plan.share)))
        raise


@contextlib.contextmanager
def _scheduled(
    job: Job, identities: np.ndarray, plan: _Plan, oversight: Oversight
) -> Iterator[_Work]:
    """The runs, resumed from any checkpoint. Every check on it comes before the compiling."""
    file = _checkpoint(job, identities, oversight, plan.team)
    stored = file.read() if file and file.path.exists() else None
    if file:
        file.check_writable()
    identities, probes, may_pad = identities[plan.share], None, file is None or file.is_padded
    with contextlib.ExitStack() as context:
        if needs_host(job):
            functions = context.enter_context(contextlib.closing(HostFunctions(job)))
            journal = resume_journal(file, stored, functions) if file and stored else Journal()
            sizes: Sizes = lambda: functions.sizes[1:]  # noqa: E731
            book = open_logbook(job, len(identities), sizes, file, stored)
            recall = Recall(job, stored.arrays if stored else None)
            driver: Driver = HostDriver(
                job, functions, journal, book, recall, may_pad, plan.deadline, oversight.block_size
            )
        else:
            context.enter_context(jax.set_mesh(None))  # The driver has a mesh of its own.
            probes = checked_probes(file, stored, job) if file else None
            runs, is_sweep = max(len(identities), 1), bool(plan.axes)
            traced = job.traced().sharing_code()
            sizes = lambda: traced.sizes.constraints  # noqa: E731
            book = open_logbook(job, runs, sizes, file, stored)
            padded = traced.padded() if may_pad else traced
            driver = _traced_driver(padded, runs, is_sweep, oversight, book)
        schedule = Schedule(driver, identities, keep_states=file is not None)
        if file and stored:
            schedule.restore(stored.arrays["runs"], file.states(stored, driver.program))
        del stored
        yield _Work(schedule, Saver(file, schedule, probes, book) if file else None, book, sizes)


def _kind(job: Job) -> str:
    return HOST if needs_host(job) else TRACEABLE


def _checkpoint(
    job: Job, identities: np.ndarray, oversight: Oversight, team: Team | None
) -> Checkpoint | None:
    """Each process keeps its own share. The first uses the path itself, so none is overlooked."""
    path = oversight.checkpoint
    if path is None:
        return None
    if team and team.rank:
        path = f"{os.fspath(path)}.process{team.rank}"
    process = f"{team.rank} of {team.size}" if team else "0 of 1"
    return Checkpoint(path, job, identities, _kind(job), oversight.resume, process)


def is_transformed() -> bool:
    """True under jit, vmap or grad, where `fun` may close over tracers that we cannot see."""
    current = get_opaque_trace_state()
    with jax.core.eval_context():
        return bool(current != get_opaque_trace_state())


def check_pure(job: Job, oversight: Oversight) -> None:
    """Refuses what cannot work under a transform."""
    fields = dataclasses.fields(oversight)
    refused = [f.name for f in fields if getattr(oversight, f.name) != f.default]
    if needs_host(job):
        refused.insert(0, "A dgjax.host function")
    if refused:
        raise ValueError(
            f"{refused[0]} needs Python while the search runs, so it cannot work under jit, vmap, "
            "scan or grad. Drop it, or call dgjax outside them; dgjax.sweep runs many seeds."
        )


def _execute_traced(job: Job, identities: Any, axes: Axes, oversight: Oversight) -> Result:
    check_pure(job, oversight)
    identities = jax.numpy.asarray(identities)
    names: tuple[str, ...] = ()
    if job.logs or job.earlier:
        job, names = for_compiled_loop(job, identities)
    return build_result(job, solve_differentiably(job, identities), axes, names)


def _traced_driver(
    job: Job, runs: int, is_sweep: bool, oversight: Oversight, book: Logbook
) -> Driver:
    devices = list(jax.device_put(0).devices())  # The default device.
    if oversight.mesh is not None:
        devices = oversight.mesh.local_devices[:runs]
    elif is_sweep:
        devices = jax.local_devices(backend=devices[0].platform)[:runs]
    share = math.ceil(runs / len(devices))
    if _is_accelerator(devices[0]):
        return AcceleratorDriver(job, devices, min(oversight.block_size or share, share), book)
    may_be_stopped = oversight.time_limit is not None or oversight.callback is not None
    return TracedDriver(job, runs, min(oversight.block_size or 1, share), may_be_stopped, book)


def _is_accelerator(device: Any) -> bool:
    return bool(device.platform != "cpu")


def attach_result(error: BaseException, result: Result) -> None:
    vars(error)["dgjax_result"] = result
    if np.any(result.success):
        error.add_note(f"The best so far is this exception's dgjax_result:\n{result!r}")
