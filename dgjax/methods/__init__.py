"""The methods, the parts from which they are assembled, and the protocol for writing more."""

from dgjax._problem.task import Task
from dgjax._problem.trees import static
from dgjax.methods import _aliases, integers  # noqa: F401
from dgjax.methods._hybrids.hybrid import Hybrid
from dgjax.methods._hybrids.portfolio import Portfolio
from dgjax.methods._local.dg import DiscreteGradient
from dgjax.methods._local.dg_metric import DGMetric
from dgjax.methods._local.models.search import ModelSearch
from dgjax.methods._local.stencil import discrete_gradient
from dgjax.methods._numerics.wolfe import nearest_point
from dgjax.methods._strategies.cma import CMAES
from dgjax.methods._strategies.de import DifferentialEvolution
from dgjax.methods._strategies.es import EvolutionStrategy
from dgjax.methods._strategies.scan import CoordinateScan
from dgjax.methods.protocol import (
    DONE,
    LocalSearch,
    Method,
    Outputs,
    Phase,
    Request,
    Strategy,
    keep_best,
)
from dgjax.methods.registry import get, names

_aliases.install(__name__)

__all__ = [
    "CMAES",
    "DONE",
    "CoordinateScan",
    "DGMetric",
    "DifferentialEvolution",
    "DiscreteGradient",
    "EvolutionStrategy",
    "Hybrid",
    "LocalSearch",
    "Method",
    "ModelSearch",
    "Outputs",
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
