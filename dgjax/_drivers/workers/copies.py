"""A function's way to another process, where its random generators get streams of their own."""

import io
import pickle
import random
import types
from collections.abc import Iterator
from typing import Any

import cloudpickle
import numpy as np

from dgjax._drivers.workers.calls import Caller


class _Pickler(cloudpickle.Pickler):
    """It notes the generators that it meets, and functions, which may use those of a module."""

    def __init__(self, file: io.BytesIO) -> None:
        super().__init__(file)
        self.met: list[Any] = []

    def reducer_override(self, value: Any) -> Any:
        if isinstance(value, np.random.BitGenerator | random.Random | types.FunctionType):
            self.met.append(value)
        return super().reducer_override(value)


def pickled(caller: Caller) -> bytes:
    """By cloudpickle, so that lambdas fit any pool."""
    pickler = _Pickler(file := io.BytesIO())
    try:
        pickler.dump((caller, pickler.met))  # The list is full by the time that it is reached.
    except Exception as error:
        raise TypeError(
            f"The function or its args cannot be sent to another process: {error}. Open files "
            "and connections inside the function, or give a pool of threads as workers."
        ) from error
    return file.getvalue()


def unpickled(data: bytes, stream: int) -> Caller:
    """Copies with different numbers draw differently. Stream 0 is the original's."""
    caller, met = pickle.loads(data)
    for generator in {id(own): own for own in _generators(met)}.values() if stream else ():
        if isinstance(generator, random.Random):
            generator.seed(f"{generator.getrandbits(128)} {stream}")
        else:
            seed = np.random.SeedSequence([*generator.random_raw(4).tolist(), stream])
            generator.__setstate__(type(generator)(seed).__getstate__())
    return caller


def _generators(met: list[Any]) -> Iterator[Any]:
    functions = [value for value in met if isinstance(value, types.FunctionType)]
    named = (own.__globals__.get(name) for own in functions for name in own.__code__.co_names)
    for found in *met, *named:
        if isinstance(found, np.random.Generator):
            yield found.bit_generator
        elif isinstance(found, np.random.RandomState):
            yield found._bit_generator  # NumPy has no public way to it before 2.2.
        elif isinstance(found, np.random.BitGenerator | random.Random):
            yield found
