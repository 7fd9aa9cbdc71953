"""Reads bounds in each form that users write them."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from dgjax._problem.layout import Layout, as_point
from dgjax._problem.trees import ARRAYS, is_traced


class Box(NamedTuple):
    """Bounds given as a lower and an upper corner.

    Each corner is a scalar, an array, or a pytree like `x0` (a scalar may stand for a whole
    branch). `None` or infinity leaves a side open, and equal ends pin a variable.

    Attributes:
        lower: The lowest value of each variable.
        upper: The highest value of each variable.
    """

    lower: Any
    upper: Any


def read_bounds(bounds: Any, layout: Layout | None) -> tuple[Any, Any, Layout]:
    """Returns flat lower and upper vectors, and the layout, which bounds fix when x0 does not."""
    if bounds is None:
        bounds = Box(None, None)
    elif hasattr(bounds, "lb") and hasattr(bounds, "ub"):
        # SciPy stores a scalar bound as an array of length 1.
        corners = (bounds.lb, bounds.ub)
        bounds = Box(*(np.squeeze(c) if layout and np.size(c) == 1 else c for c in corners))
    elif not isinstance(bounds, Box):
        bounds = _from_pairs(bounds)
        if layout and len(bounds.lower) != layout.size:
            raise ValueError(
                f"bounds has {len(bounds.lower)} pairs but x0 has {layout.size} variables (shape "
                f"{layout}). Give one (low, high) pair per variable, or dgjax.Box(low, high)."
            )
    lower, upper = _fill_open(bounds.lower, -np.inf), _fill_open(bounds.upper, np.inf)
    if layout is None:
        layout = max(Layout.of(lower), Layout.of(upper), key=lambda c: (c.size, c != Layout.of(0)))
        if layout == Layout.of(0):
            raise ValueError(
                "A Box of two scalars does not say how many variables there are. "
                "Give x0, or arrays: dgjax.Box(np.full(n, low), np.full(n, high))."
            )
    flat = layout.flatten(lower, "The lower bound"), layout.flatten(upper, "The upper bound")
    return *flat, layout


def _fill_open(corner: Any, infinity: float) -> Any:
    return as_point(
        jax.tree.map(lambda v: infinity if v is None else v, corner, is_leaf=lambda v: v is None)
    )


def _from_pairs(bounds: Any) -> Box:
    hint = (
        "Give one (low, high) pair per variable, such as [(-5, 5)] * n, or dgjax.Box(lower, upper)."
    )
    if getattr(bounds, "ndim", 0) == 2 and bounds.shape[1] == 2:
        return Box(bounds[:, 0], bounds[:, 1])
    try:
        pairs = list(bounds)
        lower, upper = [low for low, _ in pairs], [high for _, high in pairs]
        are_pairs = not isinstance(bounds, dict) and all(np.ndim(end) == 0 for end in lower + upper)
    except (TypeError, ValueError):
        are_pairs = False
    if not are_pairs:
        raise ValueError(f"bounds is not a list of (low, high) pairs. {hint}")
    if len(pairs) == 2 and _may_be_corners(bounds, pairs):
        raise ValueError(
            "bounds reads both as (lower, upper) and as two (low, high) pairs. Write "
            "dgjax.Box(lower, upper) for the first, or a list of two tuples for the second."
        )
    xp = jnp if is_traced(pairs) else np
    return Box(xp.asarray(_fill_open(lower, -np.inf)), xp.asarray(_fill_open(upper, np.inf)))


def _may_be_corners(bounds: Any, pairs: list[Any]) -> bool:
    if all(isinstance(pair, tuple) for pair in pairs):
        return False
    if isinstance(bounds, tuple) or any(isinstance(pair, ARRAYS) for pair in pairs):
        return True
    # [[-5, -5], [5, 5]] would pin both variables, which nobody means.
    return not is_traced(pairs) and all(low is not None and low == high for low, high in pairs)
