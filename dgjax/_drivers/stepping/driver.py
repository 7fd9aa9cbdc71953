"""What a schedule needs of a driver."""

from collections.abc import Callable
from typing import Protocol

import numpy as np

from dgjax._run.packing import Packed
from dgjax._run.program import Program
from dgjax._run.state import Report


class Driver(Protocol):
    """Runs form fixed blocks of `block_size`, and one call may advance up to `width` blocks."""

    block_size: int
    width: int
    threads: int

    @property
    def program(self) -> Program: ...

    def advance(
        self, identities: np.ndarray, packed: Packed, evals: int
    ) -> tuple[Packed, Report]: ...


# From runs' counts of evaluations and a point of each, their states without any result.
Renewal = Callable[[np.ndarray, np.ndarray], Packed]


class CutShort(BaseException):
    """A batch was not finished. `packed` is the state before it; `report` has what it gave.

    With a `renewal`, every value that runs were told has proved to be from a failed call. With
    neither that nor a `cause`, the time ran out.
    """

    def __init__(
        self, cause: BaseException | None, packed: Packed, report: Report, renewal: Renewal | None
    ) -> None:
        self.cause, self.packed, self.report, self.renewal = cause, packed, report, renewal
