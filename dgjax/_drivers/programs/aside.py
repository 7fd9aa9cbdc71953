"""Compiling that no search waits for. A process that ends must wait, or XLA may crash."""

import atexit
import contextlib
import functools
import threading
from collections.abc import Callable
from concurrent.futures import CancelledError, Future
from typing import Any

from dgjax._drivers.programs.notice import Notice

_THREAD = "dgjax-aside"


def compile_aside(
    lower: Callable[[], Any], settings: contextlib.AbstractContextManager[None]
) -> Future[Any]:
    """What `lower` gives, compiled, unless the main thread ends first."""
    build = Future[Any]()

    def work() -> None:
        try:
            with settings:
                lowered = lower()
                if not threading.main_thread().is_alive():
                    raise CancelledError
                build.set_result(lowered.compile())
        except Exception as error:
            build.set_exception(error)

    if threading.main_thread().is_alive():
        _register_exit()
        # Python would join any other kind of thread before the wait could be explained.
        threading.Thread(target=work, name=_THREAD, daemon=True).start()
    return build


@functools.cache
def _register_exit() -> None:
    atexit.register(_finish)


def _finish() -> None:
    notice = Notice("waiting for the compiler, which cannot be stopped, before the process ends.")
    for thread in threading.enumerate():
        if thread.name == _THREAD:
            notice.join(thread)
