"""Keeps busy threads from sharing one of glibc's heaps.

A process has eight for each core, and XLA's threads use them up. Later threads share, and two that
call XLA in a loop then wait for each other at every buffer, which can treble a sweep's time.
"""

import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

_HEAP_BYTES = 2**26  # Each is aligned to that.
_UNCACHED_BYTES = 2048  # Smaller objects may reuse memory that another thread has freed.


class Heaps:
    """For threads that work side by side. With another allocator it costs at most a thread."""

    def __init__(self) -> None:
        self._owners: dict[int, int] = {}

    def run_apart(self, work: Callable[[], None]) -> None:
        """Here, or if this thread's heap is taken, on a new thread, which gets the next one."""
        heap, thread = id(bytes(_UNCACHED_BYTES)) // _HEAP_BYTES, threading.get_ident()
        if self._owners.setdefault(heap, thread) == thread:
            return work()
        with ThreadPoolExecutor(1) as other:
            return other.submit(work).result()
