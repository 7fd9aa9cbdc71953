"""Runs short programs on the thread that calls them.

XLA hands a program to a thread of its own, and waking that takes longer than a step of a search.
It does not do so inside a callback. No result depends on this.
"""

import functools
import threading
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import numpy as np

from dgjax._drivers.programs.cache import processor

T = TypeVar("T")

_ATTEMPTS = 5  # One fails while XLA has work in hand, which another thread may have given it.
_thread = threading.local()


def without_handover(work: Callable[[], T], is_frequent: bool = False) -> T:
    """Does `work` inside a callback if it can, and else directly.

    It is for calls of compiled programs alone: the processor flushes tiny numbers to zero there.
    Frequent work gets a quicker call, which JAX compiles again under other settings.
    """
    if not jax.sharding.get_abstract_mesh().empty:  # A call under a mesh would span its devices.
        return work()
    outcome: list[Any] = []
    _thread.task = work, outcome
    try:
        call = _jitted() if is_frequent else _compiled()
        for _ in range(1 if is_frequent else _ATTEMPTS):
            if call and not outcome:
                call().block_until_ready()
    except Exception as error:
        if "KeyboardInterrupt" in str(error):  # It arrived in JAX's own part of the callback.
            raise KeyboardInterrupt from None
        raise
    finally:
        _thread.task = None
    if not outcome:
        return work()
    if isinstance(outcome[0], BaseException):
        raise outcome.pop()
    return outcome[0]


def _attend(*_: Any) -> None:
    """XLA calls it from another thread if it has work in hand. There is then no task."""
    if task := getattr(_thread, "task", None):
        work, outcome = task
        try:
            outcome.append(work())
        except BaseException as error:
            outcome.append(error)


@functools.cache
def _jitted() -> Any:
    def call() -> jax.Array:
        from jax.experimental.buffer_callback import buffer_callback

        return buffer_callback(_attend, jax.ShapeDtypeStruct((), np.int32))()

    jitted = jax.jit(call, out_shardings=jax.device_put(0, processor()).sharding)
    try:
        jitted.lower()
    except (ImportError, TypeError):  # The experimental module has moved or changed.
        return None
    return jitted


@functools.cache
def _compiled() -> Any:
    return _jitted() and _jitted().lower().compile()
