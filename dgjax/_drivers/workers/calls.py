"""One call of a Python function: what it is given, and how its outcome comes back."""

import dataclasses
import math
import pickle
import sys
import time
import traceback
import warnings
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import cloudpickle
import jax
import numpy as np

from dgjax._problem.layout import Layout
from dgjax._problem.reading import Parts, Reader


class Call(NamedTuple):
    """The points of one call, as rows: only one, unless the function is vectorized."""

    points: np.ndarray
    keys: np.ndarray | None = None
    args: tuple[Any, ...] = ()  # Its run's own, which follow those that all calls share.


class Failure(NamedTuple):
    error: BaseException
    trace: str = ""  # Pickling drops the traceback.
    is_misuse: bool = False  # A fault of the set-up, which NaN must not hide.


@dataclasses.dataclass(frozen=True)
class Caller:
    """All that a worker needs to make calls."""

    fun: Callable[..., Any]
    args: tuple[Any, ...]
    layout: Layout
    vectorized: bool
    read: Reader

    def __call__(self, call: Call) -> Parts | Failure:
        rows = slice(None) if self.vectorized else 0
        keys = None if call.keys is None else call.keys[rows]
        return self.at(call.points[rows].astype(np.float64), keys, call.args)

    def at(self, flat: np.ndarray, key_data: Any, args: tuple[Any, ...], plain: Any = ()) -> Any:
        """At one point, or at rows of them if the function is vectorized. It may change `flat`.

        A value of a `plain` type is left as it is, since reading it would take as long as the call.
        """
        x, args = self.layout.unflatten(flat), (*self.args, *args)
        if key_data is not None:
            args = jax.random.wrap_key_data(key_data, impl="threefry2x32"), *args
        returned = False
        try:
            value = self.fun(x, *args)
            if isinstance(value, plain):
                return value
            returned = True
            return self.read(value, len(flat) if self.vectorized else None)
        except BaseException as error:
            return Failure(error, traceback.format_exc(), is_misuse=returned)


@dataclasses.dataclass
class Worklist:
    """Calls to make, and the one way in for their outcomes, each under its call's index.

    `record` gets the parts of each call as it ends, and `None` for a failure that counts as NaN.
    """

    calls: Sequence[Call]
    record: Callable[[int, Parts | None], None]
    forgives: bool = False
    deadline: float = math.inf
    fatal: dict[int, Failure] = dataclasses.field(default_factory=dict)

    @property
    def seconds_left(self) -> float:
        return self.deadline - time.monotonic()

    @property
    def is_open(self) -> bool:
        """Whether further calls may begin."""
        return not self.fatal and time.monotonic() < self.deadline

    def is_fatal(self, failure: Failure) -> bool:
        return not self.forgives or not isinstance(failure.error, Exception) or failure.is_misuse

    def enter(self, index: int, outcome: Parts | Failure) -> None:
        if not isinstance(outcome, Failure):
            self.record(index, outcome)
        elif not self.is_fatal(outcome):
            self.record(index, None)
            message = f"Counted as NaN: the function raised {type(outcome.error).__name__}."
            warnings.warn(message, RuntimeWarning, stacklevel=1)
        else:
            self.fatal[index] = outcome

    def salvage(self, index: int, outcome: Parts | Failure) -> None:
        """Enters an outcome found after a stop, which may itself be the cause of a failure.

        Ctrl-C also reaches the programs that calls have started, so nothing is trusted after it.
        """
        if not isinstance(outcome, Failure) and not isinstance(sys.exception(), KeyboardInterrupt):
            self.record(index, outcome)

    def raise_fatal(self) -> None:
        for error, trace, _ in self.fatal.values():
            if trace and error.__traceback__ is None:
                error.add_note(f"In a worker:\n{trace}")
            raise error


def portable(outcome: Parts | Failure) -> Parts | bytes:
    """An outcome for the way home. Many exceptions would not survive a pool's own pickler."""
    if not isinstance(outcome, Failure):
        return outcome
    try:
        pickle.loads(pickled := cloudpickle.dumps(outcome))
    except Exception:
        return pickle.dumps(outcome._replace(error=RuntimeError(repr(outcome.error))))
    return pickled


def arrived(outcome: Any) -> Any:
    """Undoes `portable`."""
    return pickle.loads(outcome) if isinstance(outcome, bytes) else outcome
