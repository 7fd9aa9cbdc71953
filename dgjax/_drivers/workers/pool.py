"""dgjax's own worker processes. Each holds one call, so it can die or be ended alone.

In an executor's pool one death breaks every pending call, and no single call can be ended.
"""

import collections
import contextlib
import itertools
import math
import multiprocessing.connection
import multiprocessing.util
import os
import pickle
import sys
import threading
import time
from typing import Any, NamedTuple

import cloudpickle
import jax
import numpy as np

from dgjax._drivers.workers import copies, families
from dgjax._drivers.workers.calls import Caller, Failure, Worklist, arrived
from dgjax._drivers.workers.serving import IDLE_SECONDS, QUIT, RELEASE, STALE, of_each_module, serve

_LOOK_SECONDS = 0.05  # Between looks at the clock, and for deaths that leave a pipe open.

_spares: list[tuple["_Surroundings", float, "_Worker"]] = []  # With the time of their release.
_spares_lock = threading.Lock()


class WorkerDied(RuntimeError):
    """A worker process ended in the middle of a call."""


class _Worker:
    def __init__(self) -> None:
        # loky starts fresh interpreters: a fork of a process with JAX's threads can deadlock.
        from loky.backend import get_context

        context = get_context("loky")
        self.pipe, theirs = context.Pipe()
        environment = {"JAX_ENABLE_X64": str(int(_is_x64()))}
        self.process = context.Process(target=serve, args=(theirs,), env=environment)
        self.process.start()
        theirs.close()
        # Unlike atexit, this runs before multiprocessing waits for its children.
        self.dismiss = multiprocessing.util.Finalize(self, _dismiss, (self.pipe,), exitpriority=0)
        self.is_ready = False
        self.index: int | None = None  # Of the call that it holds.
        self.began = math.inf

    def send(self, message: bytes) -> None:
        with contextlib.suppress(OSError):  # A death shows when its answer is due.
            self.pipe.send_bytes(message)

    def kill(self) -> None:
        """Also ends the programs that the function started."""
        families.end(self.process)
        self.dismiss()


class Pool:
    """Makes calls on `size` processes, each of which gets the function and its args once."""

    def __init__(self, caller: Caller, size: int, timeout: float | None) -> None:
        self._pickled, self._size, self._timeout = copies.pickled(caller), size, timeout or math.inf
        self._surroundings, self._streams = _Surroundings.now(), itertools.count()
        self._workers: list[_Worker] = []

    def make(self, worklist: Worklist) -> None:
        """After a fatal failure the calls in flight may finish, but not after the deadline."""
        waiting = collections.deque(range(len(worklist.calls)))
        try:
            while worklist.seconds_left > 0 and (self._busy() or (waiting and worklist.is_open)):
                if waiting and worklist.is_open:
                    self._hire()
                    self._hand_out(waiting, worklist)
                self._collect(worklist)
        finally:
            self._abandon(worklist)

    def close(self) -> None:
        """Leaves the workers for another search, except those that are still starting."""
        workers = [worker for worker in self._workers if worker.is_ready]
        for worker in set(self._workers) - set(workers):
            worker.kill()
        self._workers = []
        for worker in workers:
            worker.send(RELEASE)
        with _spares_lock:
            _spares.extend((self._surroundings, time.monotonic(), w) for w in workers)

    def _busy(self) -> list[_Worker]:
        return [worker for worker in self._workers if worker.index is not None]

    def _hire(self) -> None:
        missing = range(self._size - len(self._workers))
        hired = [_spare(self._surroundings) or _Worker() for _ in missing]
        for worker in hired:
            worker.is_ready = False
            worker.send(self._pickled)
            worker.send(b"%d" % next(self._streams))
            self._workers.append(worker)

    def _hand_out(self, waiting: collections.deque[int], worklist: Worklist) -> None:
        for worker in self._workers:
            if waiting and worker.is_ready and worker.index is None and worker.process.is_alive():
                worker.index, worker.began = waiting.popleft(), time.monotonic()
                worker.send(cloudpickle.dumps((os.getcwd(), worklist.calls[worker.index])))

    def _collect(self, worklist: Worklist) -> None:
        pipes = [worker.pipe for worker in self._workers]
        heard = multiprocessing.connection.wait(pipes, _LOOK_SECONDS)
        for worker in list(self._workers):
            if worker.pipe in heard:
                self._listen(worker, worklist)
            elif not worker.process.is_alive() and not worker.pipe.poll():
                self._bury(worker, worklist)
            elif time.monotonic() > worker.began + self._timeout and not worker.pipe.poll():
                error = TimeoutError(f"A call was ended after timeout={self._timeout:g} seconds.")
                self._lose(worker, worklist, error)

    def _listen(self, worker: _Worker, worklist: Worklist) -> None:
        try:
            message = arrived(worker.pipe.recv())
        except (EOFError, OSError):
            self._bury(worker, worklist)
            return
        index, worker.index, worker.began = worker.index, None, math.inf
        if index is not None:
            worklist.enter(index, message)
        elif message == STALE:
            self._workers.remove(worker)
            worker.dismiss()
        elif isinstance(message, Failure):
            message.error.add_note(f"A worker could not load the function:\n{message.trace}")
            raise message.error
        else:
            worker.is_ready = True

    def _bury(self, worker: _Worker, worklist: Worklist) -> None:
        worker.process.join(1)
        ending = f"A worker process died with exit code {worker.process.exitcode}"
        advice = 'With on_error="nan" that counts as NaN, and the search goes on.'
        self._lose(worker, worklist, WorkerDied(f"{ending} during a call. {advice}"))
        if not worker.is_ready:
            raise WorkerDied(f"{ending} while loading the function and its args.")

    def _lose(self, worker: _Worker, worklist: Worklist, error: Exception) -> None:
        self._workers.remove(worker)
        worker.kill()
        if worker.index is not None:
            worklist.enter(worker.index, Failure(error))

    def _abandon(self, worklist: Worklist) -> None:
        """Takes the answers that have arrived, and ends the other calls."""
        busy = self._busy()
        self._workers = [worker for worker in self._workers if worker not in busy]
        found: list[Any] = []
        for worker in busy:
            with contextlib.suppress(EOFError, OSError, pickle.UnpicklingError):
                if worker.pipe.poll():
                    found.append((worker.index, arrived(worker.pipe.recv())))
            worker.kill()
        for index, outcome in found:
            worklist.salvage(index, outcome)


def _is_x64() -> bool:
    return bool(jax.dtypes.canonicalize_dtype(np.float64) == np.float64)


class _Surroundings(NamedTuple):
    """What a worker takes in at its start, or when it first imports a module."""

    settings: tuple[Any, ...]
    imports: dict[str, Any]  # Each module's spec, which a reload replaces.

    @classmethod
    def now(cls) -> "_Surroundings":
        settings = os.getpid(), os.getcwd(), list(sys.path), dict(os.environ), _is_x64()
        return cls(settings, of_each_module("__spec__"))

    def are_like(self, later: "_Surroundings") -> bool:
        is_kept = all(later.imports.get(name) is spec for name, spec in self.imports.items())
        return is_kept and self.settings == later.settings


def _spare(surroundings: _Surroundings) -> _Worker | None:
    with _spares_lock:
        while _spares:
            its_own, released, worker = _spares.pop()
            is_fresh = time.monotonic() < released + IDLE_SECONDS / 2
            if its_own.are_like(surroundings) and is_fresh and worker.process.is_alive():
                return worker
            worker.dismiss()
    return None


def _dismiss(pipe: Any) -> None:
    with contextlib.suppress(OSError), pipe:
        pipe.send_bytes(QUIT)
