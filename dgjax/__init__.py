"""Derivative-free optimisation in JAX: discrete gradients joined to evolution strategies."""

from dgjax import methods, problems
from dgjax._front.minimize import minimize
from dgjax._front.optimizer import Optimizer
from dgjax._front.result import Result
from dgjax._front.sweep import sweep
from dgjax._problem.bounds import Box
from dgjax._problem.host import host
from dgjax._problem.status import Status
from dgjax._version import __version__

__all__ = [
    "Box",
    "Optimizer",
    "Result",
    "Status",
    "__version__",
    "host",
    "methods",
    "minimize",
    "problems",
    "sweep",
]
