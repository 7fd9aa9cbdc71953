"""The user's objective and constraints as they were given, and checks on what they return."""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np

from dgjax._problem.constraints import Constraint
from dgjax._problem.loss import CHOICES

COMPLEX_MEND = "Return their real and imaginary parts, or their absolute values."


@dataclasses.dataclass(frozen=True, eq=False)
class Functions:
    """Not a pytree, so that a Python function gets the very objects that were passed."""

    fun: Callable[..., Any]
    args: tuple[Any, ...]
    constraints: tuple[Constraint, ...]


def check_scalar(value: Any) -> Any:
    """Refuses anything but one real number. Returns it, out of its list if it came in one."""
    while type(value) in (list, tuple) and len(value) == 1:
        [value] = value
    dtype = getattr(value, "dtype", None)
    is_real = dtype is not None and getattr(dtype, "kind", "O") not in "cOSU"
    if (is_real and value.size == 1) or (dtype is None and isinstance(value, int | float)):
        return value
    found = type(value).__name__ if dtype is None else f"{dtype} of shape {np.shape(value)}"
    mend = "Reduce it to a real number."
    if value is None:
        found, mend = "nothing", "Is a return statement missing?"
    elif is_real or isinstance(value, list | tuple | dict):
        mend = f"If these are residuals, give loss= one of {CHOICES}. Else reduce them to a number."
    raise ValueError(f"The objective must return one real scalar, but returned {found}. {mend}")
