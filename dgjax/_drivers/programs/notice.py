"""One line on a terminal that explains a long wait for the compiler."""

import contextlib
import os
import sys
import threading
import time
from collections.abc import Iterator

_PATIENCE_SECONDS = 1.5  # A compilation that has taken so long usually needs some seconds more.


def is_watched() -> bool:
    """Whether standard error is a terminal or a notebook."""
    is_terminal = getattr(sys.stderr, "isatty", bool)() and os.environ.get("TERM") != "dumb"
    return is_terminal or type(sys.stderr).__module__.startswith("ipykernel")


class Notice:
    """It is said at most once, when several waits add up to a long one."""

    def __init__(self, line: str, patience: float = 1) -> None:
        self._line, self._seconds_left = line, patience * _PATIENCE_SECONDS

    @contextlib.contextmanager
    def waiting(self) -> Iterator[None]:
        began, timer = time.monotonic(), threading.Timer(self._seconds_left, self._say)
        if self._line and is_watched():
            timer.start()
        try:
            yield
        finally:
            timer.cancel()
            self._seconds_left -= time.monotonic() - began

    def join(self, thread: threading.Thread) -> None:
        """Waits without a timer, which Python does not start while it is ending."""
        thread.join(self._seconds_left)
        if thread.is_alive() and is_watched():
            self._say()
        thread.join()

    def _say(self) -> None:
        line, self._line = self._line, ""
        if line:
            from tqdm import tqdm

            tqdm.write(f"dgjax: {line}", file=sys.stderr)  # Above any progress bar.
