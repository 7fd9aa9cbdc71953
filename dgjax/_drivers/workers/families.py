"""A worker and the programs that its calls start end together.

On POSIX the worker leads a session of its own. That marks its programs even when their parents have
gone, and keeps a terminal's Ctrl-C from them: a call would report their death as a value.
"""

import contextlib
import os
import pathlib
import signal
import sys
import threading
import time
from collections.abc import Iterator
from typing import Any

_LOOK_SECONDS = 0.5


def lead() -> None:
    """In a worker. Signals to the parent's group then miss it, so it watches the parent."""
    if sys.platform == "win32":
        return

    def watch(parent: int) -> None:
        while os.getppid() == parent:
            time.sleep(_LOOK_SECONDS)
        _end_programs(os.getpid())

    os.setsid()
    threading.Thread(target=watch, args=(os.getppid(),), daemon=True).start()


def end(process: Any) -> None:
    """Ends a worker, if it is still alive, and its programs."""
    if sys.platform != "linux" and process.is_alive():
        from loky.backend.utils import kill_process_tree

        with contextlib.suppress(Exception):  # It needs psutil, or a tool of the system's.
            kill_process_tree(process)
    if sys.platform != "win32":
        _end_programs(process.pid)
    process.terminate()  # It may have had no session yet.
    process.join()


def _end_programs(leader: int) -> None:
    """Those in its session, and their descendants, which may have left it."""
    processes, family = list(_processes()), {leader}
    while more := {pid for pid, *ties in processes if family.intersection(ties)} - family:
        family |= more
    for pid in *(family - {leader}), -leader:
        with contextlib.suppress(OSError):
            os.kill(pid, signal.SIGKILL)


def _processes() -> Iterator[tuple[int, int, int]]:
    """Each with its parent and its session, where the system lists them as Linux does."""
    for path in pathlib.Path("/proc").glob("[0-9]*"):
        with contextlib.suppress(OSError, ValueError):
            _, parent, _, session, *_ = (path / "stat").read_bytes().rpartition(b")")[2].split()
            yield int(path.name), int(parent), int(session)
