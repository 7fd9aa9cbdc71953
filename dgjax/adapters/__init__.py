"""Other libraries' algorithms as our methods, and ours as theirs.

Each library is imported when its adapter is first used.
"""

from typing import TYPE_CHECKING, Any

from dgjax._results.extras import require
from dgjax.adapters._evosax import EvosaxStrategy
from dgjax.adapters._optax import OptaxSearch

if TYPE_CHECKING:
    from dgjax.adapters._optimistix import OptimistixSolver as OptimistixSolver

# OptimistixSolver is left out, so that `import *` needs no optional library.
__all__ = ["EvosaxStrategy", "OptaxSearch"]


def __getattr__(name: str) -> Any:
    """The solver's base class is Optimistix's, so it cannot be defined any earlier."""
    if name != "OptimistixSolver":
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    require("optimistix", "optimistix")
    from dgjax.adapters._optimistix import OptimistixSolver

    return OptimistixSolver
