"""What a pool of the user's is given to run, in this process or in another."""

import dataclasses
import functools
import itertools
import os
import uuid
from collections.abc import Callable, Iterable
from typing import Any

from dgjax._drivers.workers import copies
from dgjax._drivers.workers.calls import Call, Caller, Worklist, portable

SKIPPED, UNKNOWN_CALLER = "skipped", "unknown caller"
_SMALL_BYTES = 2**16  # Up to this, sending a function with each call beats asking who has it.
_CALLERS_PER_WORKER = 4  # An objective and a few constraints.

Item = tuple[int, int, Call]

_serials = itertools.count()
_received: dict[str, Caller] = {}  # In the user's worker processes.


def items_of(worklist: Worklist, indices: Iterable[int]) -> list[Item]:
    """Dask merges tasks with equal arguments; a serial number keeps every call real."""
    return [(index, next(_serials), worklist.calls[index]) for index in indices]


class Parcel:
    """A caller, pickled once, and only if it ever leaves this process."""

    def __init__(self, caller: Caller) -> None:
        self.caller, self.name = caller, uuid.uuid4().hex

    @functools.cached_property
    def pickled(self) -> bytes:
        return copies.pickled(self.caller)


@dataclasses.dataclass(frozen=True, eq=False)
class Errand:
    """It returns an item's index and outcome. In this process it reports them itself, at once."""

    parcel: Parcel
    is_whole: bool  # Whether a large caller travels with it.
    report: Callable[[tuple[int, Any]], None]
    may_begin: Callable[[], bool]
    origin: int = dataclasses.field(default_factory=os.getpid)

    def __call__(self, item: Item) -> tuple[int, Any]:
        index, _, call = item
        if self.origin == os.getpid():
            self.report((index, self.parcel.caller(call) if self.may_begin() else SKIPPED))
            return index, SKIPPED
        try:
            pickled = self.parcel.pickled
        except TypeError:  # A fork can do without.
            return index, portable(self.parcel.caller(call))
        return _call_remotely(self.parcel.name, pickled, item)

    def __reduce__(self) -> Any:
        pickled = self.parcel.pickled
        travels = self.is_whole or len(pickled) <= _SMALL_BYTES
        return functools.partial, (_call_remotely, self.parcel.name, pickled if travels else None)


def _call_remotely(name: str, pickled: bytes | None, item: Item) -> tuple[int, Any]:
    index, serial, call = item
    caller = _received.get(name)
    if caller is None:
        if pickled is None:
            return index, UNKNOWN_CALLER
        caller = _received[name] = copies.unpickled(pickled, stream=1 + serial)
        for old in list(_received)[:-_CALLERS_PER_WORKER]:
            _received.pop(old, None)
    return index, portable(caller(call))
