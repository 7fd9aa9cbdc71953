"""Derivative-free optimisation in JAX: discrete gradients joined to evolution strategies."""

from dgjax import adapters, methods, plots, problems
from dgjax._front.compare import compare
from dgjax._front.fit import fit
from dgjax._front.minimize import minimize
from dgjax._front.optimizer import Optimizer
from dgjax._front.sweep import sweep
from dgjax._problem.bounds import Box
from dgjax._problem.host import host
from dgjax._problem.status import Status
from dgjax._results.comparison import Comparison
from dgjax._results.evaluations import Evaluations
from dgjax._results.fit import Fit
from dgjax._results.load import load
from dgjax._results.result import Result
from dgjax._results.table import Table
from dgjax._run.source import remember as _remember_source
from dgjax._version import __version__
from dgjax.adapters._gradient import value_and_discrete_grad
from dgjax.adapters._scipy import scipy_method

__all__ = [
    "Box",
    "Comparison",
    "Evaluations",
    "Fit",
    "Optimizer",
    "Result",
    "Status",
    "Table",
    "__version__",
    "adapters",
    "compare",
    "fit",
    "host",
    "load",
    "methods",
    "minimize",
    "plots",
    "problems",
    "scipy_method",
    "sweep",
    "value_and_discrete_grad",
]

_remember_source()
