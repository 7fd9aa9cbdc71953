"""Calls on the user's executor or map. Outcomes carry their index, so their order means nothing."""

import concurrent.futures
import dataclasses
import functools
import queue
import threading
from collections.abc import Callable
from typing import Any

from dgjax._drivers.workers.calls import Caller, Failure, Worklist, arrived
from dgjax._drivers.workers.errands import UNKNOWN_CALLER, Errand, Parcel, items_of
from dgjax._drivers.workers.maps import Map

_LOOK_SECONDS = 0.1  # A wait without an end cannot be interrupted on every system.


def users_pool(caller: Caller, pool: Any) -> "_Executor | Map":
    owner = getattr(pool, "__self__", None) if getattr(pool, "__name__", "") == "map" else None
    if hasattr(owner, "submit") or hasattr(owner, "imap_unordered"):
        pool = owner  # Its own map would hold back every outcome until the last.
    if hasattr(pool, "submit"):
        return _Executor(Parcel(caller), pool)
    return Map(Parcel(caller), getattr(pool, "imap_unordered", None) or getattr(pool, "map", pool))


class _Executor:
    def __init__(self, parcel: Parcel, pool: Any) -> None:
        self._parcel, self._pool = parcel, pool

    def make(self, worklist: Worklist) -> None:
        inbox: queue.SimpleQueue[Any] = queue.SimpleQueue()
        due: dict[int, Any] = dict.fromkeys(range(len(worklist.calls)))  # With their futures.
        errand = Errand(self._parcel, False, inbox.put, lambda: worklist.is_open and bool(due))
        try:
            if worklist.is_open:
                self._send(errand, list(due), worklist, due)
            while due and worklist.seconds_left > 0:
                try:
                    index, outcome = inbox.get(timeout=_LOOK_SECONDS)
                except queue.Empty:
                    continue
                self._take(index, outcome, errand, worklist, due)
        finally:
            futures, left = list(due.values()), set(due)
            due.clear()
            for future in filter(None, futures):
                future.cancel()
            while not inbox.empty():
                index, outcome = inbox.get()
                if index in left and isinstance(outcome, tuple):
                    worklist.salvage(index, outcome)

    def _take(
        self, index: int, outcome: Any, errand: Errand, worklist: Worklist, due: dict[int, Any]
    ) -> None:
        if isinstance(outcome, BaseException) and not worklist.fatal:
            raise outcome  # The pool's own, and not from a call that was cancelled below.
        if index not in due:
            return
        if outcome == UNKNOWN_CALLER and worklist.is_open:
            self._send(dataclasses.replace(errand, is_whole=True), [index], worklist, due)
            return
        del due[index]
        if isinstance(outcome, tuple | bytes):
            worklist.enter(index, arrived(outcome))
        if index in worklist.fatal:
            # Other futures, such as Dask's, would drop calls in flight too.
            for future in due.values():
                if isinstance(future, concurrent.futures.Future):
                    future.cancel()

    def _send(
        self, errand: Errand, indices: list[int], worklist: Worklist, due: dict[int, Any]
    ) -> None:
        for item in items_of(worklist, indices):
            due[item[0]] = future = self._pool.submit(errand, item)
            deliver = functools.partial(_deliver, errand.report, item[0])
            if hasattr(future, "add_done_callback"):
                future.add_done_callback(deliver)
            else:  # On a thread that neither a time limit nor the interpreter's exit waits for.
                threading.Thread(target=deliver, args=(future,), daemon=True).start()


def _deliver(report: Callable[[Any], None], index: int, future: Any) -> None:
    try:
        report(future.result())
    except BaseException as error:
        # Dask replaces a worker that died. Any other fault of a pool would meet every call.
        is_one_death = type(error).__name__ == "KilledWorker"
        report((index, Failure(error) if is_one_death else error))
