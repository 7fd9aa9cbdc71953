"""Checks of a box and its starts whose values are known. Each message names the variable."""

import numpy as np

from dgjax._problem.arrays import Array
from dgjax._problem.names import Names

_FEWEST_VALUES = 2**11  # In a box. With fewer, no answer has even four digits of its width.


def check_box(lower: Array, upper: Array, names: Names) -> None:
    lower, upper = np.asarray(lower), np.asarray(upper)
    for broken, cause in (
        (np.isnan(lower) | np.isnan(upper), "hold NaN. Use None or infinity for an open side"),
        (lower > upper, "have low above high. Swap them, or make them equal to pin it"),
        ((lower == np.inf) | (upper == -np.inf), "hold no finite number. Check their signs"),
    ):
        if broken.any():
            i = int(np.argmax(broken))
            raise ValueError(
                f"The bounds of variable {names.label(i)}, ({lower[i]}, {upper[i]}), {cause}."
            )


def check_starts(
    starts: Array, box: tuple[Array, Array], names: Names, what: str, dtype: np.dtype
) -> None:
    """`dtype` is that in which the starts were written: float32(0.1) is not above the bound 0.1."""
    lower, upper = box
    for _, i in np.argwhere(~np.isfinite(np.asarray(starts))).tolist():
        raise ValueError(
            f"{what} holds NaN or infinity at variable {names.label(i)}. "
            "Give a finite starting point."
        )
    with np.errstate(over="ignore"):
        low, high = lower.astype(dtype), upper.astype(dtype)
    outside = (starts < np.minimum(lower, low)) | (starts > np.maximum(upper, high))
    for row, i in np.argwhere(outside).tolist():
        raise ValueError(
            f"{what} is outside the bounds: variable {names.label(i)} is {starts[row, i]} but must "
            f"lie in [{lower[i]}, {upper[i]}]. Move it inside, or widen the bounds."
        )


def check_range(values: Array, names: Names, what: str, dtype: np.dtype) -> None:
    """`values` are flat, or rows."""
    for *_, i in np.argwhere(np.abs(values) > np.finfo(dtype).max).tolist():
        raise ValueError(
            f"{what} lies beyond the range of {dtype} at variable {names.label(i)}. "
            "Enable jax_enable_x64, or change its unit."
        )


def coarseness(
    lower: Array, upper: Array, integer: Array | None, names: Names, dtype: np.dtype
) -> str | None:
    """A warning if `dtype` has too few numbers in a variable's box."""
    nearest, info = np.abs(np.clip(0, lower, upper)), np.finfo(dtype)
    gap = np.maximum(np.spacing(nearest.astype(dtype)), info.tiny).astype(float)
    with np.errstate(over="ignore"):
        is_coarse = (upper - lower) / _FEWEST_VALUES < gap
    if integer is not None:
        is_coarse = np.where(integer, gap > 1, is_coarse)
    coarse = np.flatnonzero(is_coarse & (lower < upper))
    if not coarse.size:
        return None
    i, others = int(coarse[0]), f" (nor {coarse.size - 1} more)" if coarse.size > 1 else ""
    mend = "Subtract its offset or change its unit, so that the box lies near 1"
    if dtype == np.float32:
        mend += ', or use float64: jax.config.update("jax_enable_x64", True), with a float64 x0'
    return (
        f"{dtype} cannot resolve variable {names.label(i)}{others}: within its bounds, "
        f"({lower[i]}, {upper[i]}), the numbers are {gap[i]:.3g} apart. {mend}."
    )
