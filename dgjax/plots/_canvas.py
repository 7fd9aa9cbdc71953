"""What all plots share."""

from typing import Any

from dgjax._results.extras import require


def axes_for(ax: Any) -> Any:
    """The user's axes, or those of a new figure."""
    if ax is not None:
        return ax
    return require("matplotlib.pyplot", "plot").subplots(layout="constrained")[1]


def literal(text: Any) -> str:
    """Text that matplotlib will not read as a formula, or hide from a legend."""
    escaped = str(text).replace("$", r"\$")
    return f" {escaped}" if escaped.startswith("_") else escaped
