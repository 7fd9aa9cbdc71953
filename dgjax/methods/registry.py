"""The methods that have names."""

import dataclasses
import difflib
from typing import Any

import jax

from dgjax.methods._hybrids.hybrid import Hybrid
from dgjax.methods._hybrids.portfolio import Portfolio
from dgjax.methods._local.dg import DiscreteGradient
from dgjax.methods._local.dg_metric import DGMetric
from dgjax.methods._local.models.search import ModelSearch
from dgjax.methods._strategies.cma import CMAES
from dgjax.methods._strategies.de import DifferentialEvolution
from dgjax.methods._strategies.es import EvolutionStrategy
from dgjax.methods._strategies.scan import CoordinateScan
from dgjax.methods.protocol import Method

_PLUS, _COMMA = EvolutionStrategy(selection="plus"), EvolutionStrategy(selection="comma")

_NAMED: dict[str, tuple[Method, str]] = {
    "auto": (
        Portfolio(
            local=DGMetric(patience=0, bundle_size=0),
            strategies=(CoordinateScan(), CMAES(step_size=0.12, small_runs=0.0)),
            shares=(0.3, 1.25),
            hop=0.0,
            reserve=DifferentialEvolution(first_run=1900.0, growth=1.5, max_population=160),
        ),
        "Global. The default: dg-metric, a coordinate scan, cma-es and de share the budget.",
    ),
    "dg-metric": (DGMetric(), "Local. Discrete gradients with a learned metric."),
    "dg-model": (
        ModelSearch(),
        "Local. Models of each residual and constraint, in a trust region.",
    ),
    "cma-es": (CMAES(), "Global. Active CMA-ES with restarts and growing populations."),
    "de": (DifferentialEvolution(), "Global. Success-history adaptive differential evolution."),
    "dg": (DiscreteGradient(), "Local. The discrete gradient method (the paper's Algorithm 2)."),
    "es-plus": (_PLUS, "Global. The self-adaptive (10+100) evolution strategy (Algorithm 3)."),
    "es-comma": (_COMMA, "Global. The self-adaptive (10,100) evolution strategy (Algorithm 4)."),
    "dg-es-plus": (
        Hybrid(strategy=_PLUS, local=DiscreteGradient()),
        "Global. es-plus with dg from its best parent (Algorithm 5).",
    ),
    "dg-es-comma": (
        Hybrid(strategy=_COMMA, local=DiscreteGradient()),
        "Global. es-comma with dg from its best parent (Algorithm 6).",
    ),
}
_PAPER_ES = {"step_size": 3.0, "step_unit": "absolute", "mutation_order": "printed"}


def names() -> dict[str, str]:
    """Each method's name, with a line on what it is.

    Examples:
        >>> import dgjax
        >>> dgjax.methods.names()["dg-metric"]
        'Local. Discrete gradients with a learned metric.'
    """
    return {name: summary for name, (_, summary) in _NAMED.items()}


def get(method: str | Method, preset: str | None = None) -> Method:
    """The method object behind a name, to read or `replace` its settings.

    Args:
        method: A name. A method object is returned as it is.
        preset: `"paper"` for the settings of Abbass, Bagirov and Zhang (2003): step sizes that
            start at 3, the printed order of mutation, and 50 evaluations for each local search.

    Examples:
        >>> import dgjax
        >>> dgjax.methods.get("cma-es").replace(population=64).population
        64
        >>> dgjax.methods.get("dg-es-plus", preset="paper").local_evals
        50
    """
    if not isinstance(method, str | Method):
        raise TypeError(f"method must be a name or an instance of a Method, but is {method!r}.")
    if isinstance(method, str):
        if method not in _NAMED:
            close = difflib.get_close_matches(method.lower(), _NAMED, 1)
            guess = f" Did you mean {close[0]!r}?" if close else ""
            raise ValueError(f"Unknown method {method!r}.{guess} Choose from {', '.join(_NAMED)}.")
        method = _NAMED[method][0]
    if preset not in (None, "paper"):
        raise ValueError(f'Unknown preset {preset!r}. The only one is "paper".')
    return method if preset is None else _as_in_paper(method)


def _as_in_paper(method: Any) -> Method:
    if isinstance(method, Hybrid):
        return method.replace(strategy=_as_in_paper(method.strategy), local_evals=50)
    if isinstance(method, EvolutionStrategy):
        return method.replace(**_PAPER_ES)
    if isinstance(method, DiscreteGradient):  # The paper states no settings for it.
        return method
    raise ValueError(f'The preset "paper" is for the paper\'s methods, not {name_of(method)!r}.')


def name_of(method: Method) -> str:
    """The name of the method with the same parts and selection, or else its class's."""
    matches = (name for name, (named, _) in _NAMED.items() if _outline(named) == _outline(method))
    return next(matches, type(method).__name__)


def _outline(method: Method) -> Any:
    fields = [getattr(method, field.name) for field in dataclasses.fields(method)]
    settings = jax.tree.leaves(fields, is_leaf=lambda node: isinstance(node, Method))
    parts = [_outline(setting) for setting in settings if isinstance(setting, Method)]
    return type(method), getattr(method, "selection", None), parts
