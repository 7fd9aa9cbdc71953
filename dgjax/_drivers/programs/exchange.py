"""Lets a stored executable ask Python for its next answers, in place of returning after each step.

A call into XLA sets up every buffer of the program, which takes ten times as long as a call out
of it. JAX's own callbacks cannot be stored, so this is a handler of XLA's foreign function
interface, which a program knows only by name. The structures are those of `xla/ffi/api/c_api.h`.
"""

import ctypes
import functools
import threading
from collections.abc import Callable
from ctypes import POINTER, c_int, c_int64, c_size_t, c_void_p
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from dgjax._drivers.programs.block import Rows
from dgjax._drivers.programs.cache import processor
from dgjax._drivers.programs.dispatch import without_handover

_TARGET = "dgjax_exchange"
_METADATA, _VERSION = 1, (0, 1)
_FLAG = jax.ShapeDtypeStruct((), bool)
_thread = threading.local()


def _structure(**fields: Any) -> Any:
    return type("Structure", (ctypes.Structure,), {"_fields_": list(fields.items())})


_HEAD = {"struct_size": c_size_t, "extension": c_void_p}
_Version = _structure(**_HEAD, major=c_int, minor=c_int)
_Metadata = _structure(struct_size=c_size_t, version=_Version)
_Extension = _structure(struct_size=c_size_t, kind=c_int, next=c_void_p, own=POINTER(_Metadata))
_Buffer = _structure(**_HEAD, dtype=c_int, data=c_void_p)
_Buffers = _structure(**_HEAD, size=c_int64, kinds=c_void_p, each=POINTER(POINTER(_Buffer)))
_Frame = _structure(**_HEAD, api=c_void_p, call=c_void_p, stage=c_int, args=_Buffers)


def repeated(
    step: Callable[[Rows, jax.Array], Rows], rows: Rows, answers: jax.Array, asks: jax.Array
) -> Rows:
    """For tracing: one step, and if it `asks`, as in an `Exchange`, another after each reply."""
    if not can_exchange():
        return step(rows, answers)
    types = jax.ShapeDtypeStruct(answers.shape, answers.dtype), _FLAG
    ask = jax.ffi.ffi_call(_TARGET, types, input_output_aliases={1: 0, 2: 1})

    def play(carry: tuple[Rows, jax.Array, jax.Array]) -> tuple[Rows, jax.Array, jax.Array]:
        rows = step(*carry[:2])
        answers, goes_on = lax.cond(asks, ask, lambda _, *same: same, rows[0], carry[1], np.False_)
        return rows, answers, goes_on

    return lax.while_loop(lambda carry: carry[2], play, (rows, answers, jnp.bool_(True)))[0]


class Exchange:
    """One call of a `repeated` step, with its replies. Where XLA changes threads, it gets none.

    A reply runs on the caller's thread and with the caller's arithmetic. It reads `words`, the
    rows' first array, and says whether it has written `answers` for another step. Both are XLA's
    own memory, so it must keep no view of them, even in a frame that a traceback may hold.

    Attributes:
        error: What a reply has raised.
    """

    words: np.ndarray
    answers: np.ndarray

    def __init__(self, reply: Callable[["Exchange"], bool]) -> None:
        self._reply, self._callers = reply, _Arithmetic()
        self._xlas: _Arithmetic | None = None
        self.error: BaseException | None = None

    def call(self, executable: Any, rows: Rows, answers: jax.Array) -> Rows:
        self._types = rows[0], answers, _FLAG

        def work() -> Rows:
            try:
                _thread.exchange = self
                return executable(rows, answers, np.True_)
            finally:
                _thread.exchange = None
                self.words = self.answers = self._goes_on = np.empty(0)

        return without_handover(work, is_frequent=True)

    def attend(self, frame: int) -> None:
        try:
            if self._xlas is None:  # The buffers keep their places during one call.
                self._xlas, buffers = _Arithmetic(), _Frame.from_address(frame).args.each
                views = (_view(buffers[i][0].data, like) for i, like in enumerate(self._types))
                self.words, self.answers, self._goes_on = views
            self._callers.restore()
            goes_on = self._reply(self)
            self._xlas.restore()
            self._goes_on[()] = goes_on
        except BaseException as error:
            self.error = error


class _Arithmetic:
    """This thread's floating-point settings. Under XLA's, tiny numbers are flushed to zero."""

    def __init__(self) -> None:
        _c_library().fegetenv(settings := ctypes.create_string_buffer(256))
        self.restore = functools.partial(_c_library().fesetenv, settings)


@functools.cache
def can_exchange() -> bool:
    """Registers the handler, which must precede the loading of any program that names it."""
    try:
        _Arithmetic()
        if is_cpu := processor().platform == "cpu":
            jax.ffi.register_ffi_target(_TARGET, jax.ffi.pycapsule(_HANDLER), platform="cpu")
    except Exception:  # There is no such C library, or XLA has dropped this version.
        return False
    return is_cpu


@functools.cache
def _c_library() -> Any:
    return ctypes.PyDLL(None)


def _attend(frame: int) -> None:
    if exchange := getattr(_thread, "exchange", None):
        _thread.exchange = None  # A reply may run other searches.
        exchange.attend(frame)
        _thread.exchange = exchange
    elif address := _Frame.from_address(frame).extension:
        _declare_version(_Extension.from_address(address))


def _declare_version(extension: Any) -> None:
    if extension.kind == _METADATA:
        version = extension.own[0].version
        version.major, version.minor = _VERSION


def _view(address: int, like: Any) -> np.ndarray:
    memory = (ctypes.c_char * (like.size * like.dtype.itemsize)).from_address(address)
    return np.ndarray(like.shape, like.dtype, memory)


# Ctrl-C can arrive outside any `try`, and ctypes then returns junk, which XLA would follow as a
# pointer to an error. So the outer handler runs no Python, and always returns null.
_HANDLER = ctypes.CFUNCTYPE(c_void_p, c_void_p)(ctypes.PYFUNCTYPE(None, c_void_p)(_attend))
