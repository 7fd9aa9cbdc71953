"""Calls through the user's map. It runs on the caller's thread, whose settings it may read."""

import collections
import contextlib
import math
import signal
import threading
import time
from collections.abc import Callable, Iterator
from typing import Any

from dgjax._drivers.workers.calls import Failure, Worklist, arrived
from dgjax._drivers.workers.errands import UNKNOWN_CALLER, Errand, Parcel, items_of

_GRACE_SECONDS = 0.1  # By then a Ctrl-C that has spoilt a call is known here too.


class Map:
    def __init__(self, parcel: Parcel, spread: Callable[..., Any]) -> None:
        self._parcel, self._spread = parcel, spread

    def make(self, worklist: Worklist) -> None:
        due, is_whole = set(range(len(worklist.calls))), False
        while due and worklist.is_open:
            tray, again = _Tray(worklist), set()
            errand = Errand(self._parcel, is_whole, tray.put, tray.is_open)
            with tray.attended(), contextlib.suppress(_TimeUp), _signals(worklist, tray.seal):
                for answer in self._spread(errand, items_of(worklist, sorted(due))):
                    index, outcome = answer.result() if hasattr(answer, "result") else answer
                    due.discard(index)
                    again |= {index} if outcome == UNKNOWN_CALLER else set()
                    tray.put((index, outcome))
                if due:
                    raise ValueError(f"The map given as workers left out {len(due)} results.")
            due, is_whole = again, True


class _TimeUp(BaseException):
    pass


class _Tray:
    """Takes outcomes from any thread. Another enters them while the map holds up the caller's."""

    def __init__(self, worklist: Worklist) -> None:
        self._worklist, self._owner = worklist, threading.current_thread()
        self._waiting: collections.deque[tuple[float, int, Any]] = collections.deque()
        self._sealed_at, self._has_failed = math.inf, False
        self._errors: list[Exception] = []

    def is_open(self) -> bool:
        is_stopped = self._sealed_at < math.inf or self._has_failed or self._errors
        return self._worklist.is_open and not is_stopped

    def put(self, answer: tuple[int, Any]) -> None:
        index, outcome = answer[0], arrived(answer[1])
        is_here = threading.current_thread() is self._owner
        if is_here and isinstance(outcome, Failure) and not isinstance(outcome.error, Exception):
            raise outcome.error  # Ctrl-C or the deadline, in a call that the map made itself.
        if isinstance(outcome, tuple):
            self._has_failed |= isinstance(outcome, Failure) and self._worklist.is_fatal(outcome)
            grace = 0 if is_here else _GRACE_SECONDS
            self._waiting.append((time.monotonic() + grace, index, outcome))

    def seal(self) -> None:
        """At Ctrl-C, which may have spoilt what has just arrived and all that follows."""
        self._sealed_at = min(self._sealed_at, time.monotonic())

    @contextlib.contextmanager
    def attended(self) -> Iterator[None]:
        ended = threading.Event()

        def attend() -> None:
            while not ended.wait(_GRACE_SECONDS):
                self._enter(time.monotonic())

        (thread := threading.Thread(target=attend, daemon=True)).start()
        try:
            yield
        finally:
            ended.set()
            thread.join()
            self._enter(math.inf)
        if self._errors:
            raise self._errors[0]

    def _enter(self, until: float) -> None:
        while self._waiting and self._waiting[0][0] <= min(until, self._sealed_at):
            try:
                self._worklist.enter(*self._waiting.popleft()[1:])
            except Exception as error:
                self._errors.append(error)


@contextlib.contextmanager
def _signals(worklist: Worklist, at_ctrl_c: Callable[[], None]) -> Iterator[None]:
    """Notes Ctrl-C before the map can wait for its threads, and ends the wait at the deadline."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return

    def interrupted(*arguments: Any) -> None:
        try:
            usual(*arguments)
        except KeyboardInterrupt:
            at_ctrl_c()
            raise

    def time_up(*_: Any) -> None:
        if worklist.seconds_left <= 0:
            raise _TimeUp

    with contextlib.ExitStack() as undo:
        usual: Any = signal.getsignal(signal.SIGINT)
        if callable(usual):
            undo.callback(signal.signal, signal.SIGINT, signal.signal(signal.SIGINT, interrupted))
        if worklist.deadline < math.inf and hasattr(signal, "SIGURG"):  # By default it is ignored.
            undo.callback(signal.signal, signal.SIGURG, signal.signal(signal.SIGURG, time_up))
            arguments = threading.get_ident(), signal.SIGURG
            seconds = min(worklist.seconds_left, threading.TIMEOUT_MAX)
            (timer := threading.Timer(seconds, signal.pthread_kill, arguments)).start()
            undo.callback(timer.cancel)
        yield
