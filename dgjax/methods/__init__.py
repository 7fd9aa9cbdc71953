"""The methods, the parts from which they are assembled, and the protocol for writing more."""

from dgjax._problem.task import Task
from dgjax._problem.trees import static
from dgjax.methods.cma import CMAES
from dgjax.methods.dg import DiscreteGradient
from dgjax.methods.dg_metric import DGMetric
from dgjax.methods.es import EvolutionStrategy
from dgjax.methods.hybrid import Hybrid
from dgjax.methods.portfolio import Portfolio
from dgjax.methods.protocol import DONE, LocalSearch, Method, Phase, Request, Strategy, keep_best
from dgjax.methods.registry import get, names
from dgjax.methods.scan import CoordinateScan
from dgjax.methods.stencil import discrete_gradient
from dgjax.methods.wolfe import nearest_point

__all__ = [
    "CMAES",
    "DONE",
    "CoordinateScan",
    "DGMetric",
    "DiscreteGradient",
    "EvolutionStrategy",
    "Hybrid",
    "LocalSearch",
    "Method",
    "Phase",
    "Portfolio",
    "Request",
    "Strategy",
    "Task",
    "discrete_gradient",
    "get",
    "keep_best",
    "names",
    "nearest_point",
    "static",
]
