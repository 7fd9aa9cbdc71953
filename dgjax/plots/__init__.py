"""Pictures of results. They need matplotlib, which is imported when the first is drawn.

Each function draws on `ax`, or on a new figure, and returns the axes.
"""

from dgjax.plots._curves import convergence, runtimes
from dgjax.plots._fits import residuals, samples
from dgjax.plots._landscape import landscape

__all__ = ["convergence", "landscape", "residuals", "runtimes", "samples"]
