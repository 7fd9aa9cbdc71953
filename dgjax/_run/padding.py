"""Size classes for residuals and constraints, so that one program serves data of many lengths.

The padding changes no value: residuals of 0, or for `"max"` copies of the last, and constraints
without limits.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np

from dgjax._problem.arrays import numpy_for
from dgjax._problem.constraints import Range, spread_ranges

T = TypeVar("T", jax.Array, np.ndarray)

# Beyond the last, each class is twice the one before.
_RESIDUAL_CLASSES, _CONSTRAINT_CLASSES = (64, 256, 1024), (8, 32)


class Sizes(NamedTuple):
    """How many numbers the functions return at one point."""

    objective: int = 1  # Its value, or with a loss its residuals.
    constraints: tuple[int, ...] = ()

    @property
    def total(self) -> int:
        return self.objective + sum(self.constraints)


def size_classes(sizes: Sizes, loss: str | None) -> Sizes:
    """With all constraints as one."""
    count = sum(sizes.constraints)
    return Sizes(
        objective=_class_of(sizes.objective, _RESIDUAL_CLASSES) if loss else 1,
        constraints=(_class_of(count, _CONSTRAINT_CLASSES),) if count else (),
    )


def _class_of(count: int, classes: Sequence[int]) -> int:
    return next((size for size in classes if count <= size), 1 << (count - 1).bit_length())


def padded_range(ranges: Sequence[Range], sizes: Sequence[int], size: int, dtype: Any) -> Range:
    free = Range(np.array([-np.inf]), np.array([np.inf]), np.zeros(1, bool))
    return spread_ranges([*ranges, free], [*sizes, size - sum(sizes)], dtype)


def padded_outputs(objective: T, constraints: T, sizes: Sizes, loss: str | None) -> T:
    """Both side by side along the last axis, in those sizes."""
    xp = numpy_for(objective, constraints)

    def zeros(count: int) -> T:
        return xp.zeros((*objective.shape[:-1], count), objective.dtype)

    filling = zeros(sizes.objective - objective.shape[-1])
    if loss == "max":
        filling = xp.broadcast_to(xp.nan_to_num(objective[..., -1:]), filling.shape)
    rest = zeros(sum(sizes.constraints) - constraints.shape[-1])
    return xp.concatenate([objective, filling, constraints, rest], axis=-1)
