"""What one of dgjax's own worker processes does."""

import contextlib
import os
import pickle
import signal
import sys
import time
import traceback
import types
from typing import Any

from dgjax._drivers.workers import copies, families
from dgjax._drivers.workers.calls import (
    Call,
    Caller,
    Failure,
    portable,
)
from dgjax._problem.reading import Parts

IDLE_SECONDS = 60.0  # How long a worker waits for another search, which then need not start it.
RELEASE, QUIT, STALE = b"release", b"quit", "stale"


def serve(pipe: Any) -> None:
    """A worker's life: for each search it gets a caller, then calls, then its release."""
    signal.signal(signal.SIGINT, lambda *_: None)  # What Ctrl-C means is the parent's decision.
    families.lead()
    began, is_new = time.time(), True
    with contextlib.suppress(EOFError, OSError):
        while pipe.poll(IDLE_SECONDS) and (message := pipe.recv_bytes()) != QUIT:
            stream = int(pipe.recv_bytes())
            if not is_new and _has_edits(began):
                pipe.send(STALE)
                return
            caller, is_new = _load(pipe, message, stream), False
            while (message := pipe.recv_bytes()) not in (RELEASE, QUIT):
                pipe.send(portable(_call_in(caller, *pickle.loads(message))))
            del caller


def _load(pipe: Any, pickled: bytes, stream: int) -> Any:
    try:
        caller = copies.unpickled(pickled, stream)
    except Exception as error:
        pipe.send(portable(Failure(error, traceback.format_exc())))
        return None
    pipe.send(None)
    return caller


def _call_in(caller: Caller, folder: str, call: Call) -> Parts | Failure:
    os.chdir(folder)
    outcome = caller(call)
    sys.stdout.flush()  # The process may be killed later.
    return outcome


def of_each_module(attribute: str) -> dict[str, Any]:
    """Without waking a module that loads lazily."""
    modules = (pair for pair in sys.modules.copy().items() if isinstance(pair[1], types.ModuleType))
    return {name: object.__getattribute__(own, "__dict__").get(attribute) for name, own in modules}


def _has_edits(since: float) -> bool:
    """Whether the file of any module in this process has changed."""
    for path in of_each_module("__file__").values():
        with contextlib.suppress(OSError, TypeError):
            if max((status := os.stat(path)).st_mtime, status.st_ctime) > since:
                return True
    return False
