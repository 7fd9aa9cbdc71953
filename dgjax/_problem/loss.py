"""The losses that make one value of many residuals."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp


class Robust(NamedTuple):
    """A loss rho(r**2), as in SciPy. Each field takes residuals, and NumPy or `jax.numpy`."""

    term: Callable[[Any, Any], Any]
    weight: Callable[[Any, Any], Any]  # Half of the term's slope, over r.
    bend: Callable[[Any, Any], Any]  # Half of its curvature.


def _cauchy(r: Any, xp: Any) -> Any:
    """No square is taken of a large residual, since it might overflow."""
    small, large = xp.clip(r, -1, 1), xp.maximum(xp.abs(r), 1)
    return 2 * xp.log(large) + xp.log1p((small / large) ** 2)


ROBUST = {
    "huber": Robust(
        term=lambda r, xp: xp.clip(r, -1, 1) * (2 * r - xp.clip(r, -1, 1)),
        weight=lambda r, xp: 1 / xp.maximum(xp.abs(r), 1),
        bend=lambda r, xp: (xp.abs(r) <= 1).astype(r.dtype),
    ),
    "soft-l1": Robust(
        term=lambda r, xp: 2 * r * (r / (1 + xp.hypot(1.0, r))),
        weight=lambda r, xp: 1 / xp.hypot(1.0, r),
        bend=lambda r, xp: xp.hypot(1.0, r) ** -3,
    ),
    "cauchy": Robust(
        term=_cauchy,
        weight=lambda r, xp: xp.hypot(1.0, r) ** -2,
        bend=lambda r, xp: 2 * xp.hypot(1.0, r) ** -4 - xp.hypot(1.0, r) ** -2,
    ),
}
SMOOTH = "squares", *ROBUST
LOSSES: dict[str, Callable[[Any, Any], Any]] = {
    "squares": lambda r, xp: xp.sum(r * r, axis=-1),
    "abs": lambda r, xp: xp.sum(xp.abs(r), axis=-1),
    "max": lambda r, xp: xp.max(r, axis=-1),
    "max-abs": lambda r, xp: xp.max(xp.abs(r), axis=-1),
    **{
        name: lambda r, xp, term=robust.term: xp.sum(term(r, xp), axis=-1)  # type: ignore[misc]
        for name, robust in ROBUST.items()
    },
}
CHOICES = ", ".join(f'"{name}"' for name in LOSSES)


def read_loss(loss: object, maximize: bool) -> str | None:
    if loss is None:
        return None
    if not isinstance(loss, str) or loss not in LOSSES:
        raise ValueError(
            f"loss must be one of {CHOICES}, but is {loss!r}. For any other, apply it inside fun."
        )
    if maximize:
        raise ValueError(
            "A loss is minimised, so it cannot go with maximize=True. To raise the least of "
            'several values, return their negatives with loss="max".'
        )
    return loss


def value_of(loss: str | None, returned: Any, xp: Any = jnp) -> Any:
    """The objective's value from what it returned, along the last axis. NaN stays NaN."""
    if loss is None:
        return returned[..., 0]
    # A vectorised maximum may drop NaN, and a failed residual must fail the point.
    return xp.where(xp.any(xp.isnan(returned), axis=-1), xp.nan, LOSSES[loss](returned, xp))


def pulls_of(loss: str | None, residuals: Any, xp: Any = jnp) -> Any:
    """Half of a smooth loss's slope in each residual."""
    return ROBUST[loss].weight(residuals, xp) * residuals if loss in ROBUST else residuals
