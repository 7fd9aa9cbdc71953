"""Checks on methods' settings, so that a mistake is named when the method is built."""

import numbers
from typing import Any

import numpy as np

from dgjax._problem.trees import is_traced


def _refuse(method: Any, name: str, requirement: str) -> ValueError:
    found = getattr(method, name)
    return ValueError(f"{type(method).__name__}: {name} must be {requirement}, but is {found!r}.")


def check_choice(method: Any, name: str, *choices: str) -> None:
    if getattr(method, name) not in choices:
        raise _refuse(method, name, " or ".join(map(repr, choices)))


def check_count(method: Any, name: str, least: int = 1) -> None:
    """A whole number that fixes a shape, or `None` for the default."""
    value = getattr(method, name)
    if value is not None and not (isinstance(value, numbers.Integral) and int(value) >= least):
        raise _refuse(method, name, f"a whole number of at least {least}")


def check_range(
    method: Any, name: str, low: float, high: float = np.inf, *, closed: bool = False
) -> None:
    """A number between `low` and `high`, or `None` for the default. A tracer passes."""
    value = getattr(method, name)
    if value is None or is_traced(value):
        return
    is_number = np.ndim(value) == 0 and np.asarray(value).dtype.kind in "iuf"
    if not is_number or not (low <= value < high if closed else low < value < high):
        raise _refuse(method, name, f"a number in {'[' if closed else '('}{low}, {high})")


def check_kind(method: Any, name: str, kind: type) -> None:
    if not isinstance(getattr(method, name), kind):
        raise _refuse(method, name, f"an instance of dgjax.methods.{kind.__name__}")
