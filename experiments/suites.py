"""The three suites on which the quality of answers is measured."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from experiments.counter import Case

TOLERANCES = 10.0 ** -np.arange(1, 8)  # For the nonsmooth and paper suites, times 1 + |f_min|.


@dataclasses.dataclass(frozen=True)
class Suite:
    """A case's label is "problem/instance"; `build(label, budget)` makes it in a worker."""

    problems: Callable[[], list[str]]
    build: Callable[[str, int], Case]
    instances: tuple[int, ...]
    budgets: tuple[int, ...]  # In units of n + `offset` evaluations.
    offset: int
    measures: dict[str, Any]  # A column's name, and the indices of the targets that it counts.
    solvers: tuple[str, ...]


def _bbob_case(dim: int, label: str, budget: int) -> Case:
    import ioh

    function, instance = map(int, label[1:].split("/"))
    problem = ioh.get_problem(function, instance, dim)
    targets = problem.optimum.y + np.logspace(2, -8, 51)
    return Case(label, problem, dim, [(-5.0, 5.0)] * dim, None, targets, budget * dim)


@functools.cache
def _batched(fun: Any) -> Any:
    import jax

    return jax.jit(jax.vmap(fun))


def _on_rows(fun: Any, dtype: Any) -> Callable[[np.ndarray], np.ndarray]:
    """Pads a batch to one of a few sizes, so that few programs are compiled."""

    def evaluate(points: np.ndarray) -> np.ndarray:
        size = 1 if len(points) == 1 else -(-len(points) // 32) * 32
        padded = np.resize(points.astype(dtype), (size, points.shape[1]))
        return np.asarray(_batched(fun)(padded))[: len(points)]

    return evaluate


def _targets(problem: Any) -> np.ndarray:
    return problem.f_min + TOLERANCES * (1 + abs(problem.f_min))


def _nonsmooth_problems() -> list[str]:
    return [f"N{i}" for i in range(1, 19)] + [f"S{i}-{n}" for n in (10, 50) for i in range(1, 11)]


def _nonsmooth_case(rotate: bool, label: str, budget: int) -> Case:
    from dgjax import problems

    name, instance = label.split("/")
    name, _, dim = name.partition("-")
    problem = problems.get(name, int(dim) if dim else None)
    problem = problem.rotated(int(instance)) if rotate else problem
    fun, n = _on_rows(problem.fun, np.float64), problem.dim
    return Case(label, fun, n, None, problem.x0, _targets(problem), budget * (n + 1))


def _paper_problems() -> list[str]:
    from dgjax import problems

    return [problems.get(name).id for name in problems.names("paper")]


def off_centre_box(problem: Any, label: str) -> list[Any]:
    """The problem's box, moved by up to 30% of its width if its centre would solve the problem."""
    bounds = np.array(problem.bounds)
    if np.allclose(problem.x_min, bounds.mean(axis=1)):
        shares = np.random.default_rng(list(label.encode())).uniform(-0.3, 0.3, problem.dim)
        bounds += (shares * np.ptp(bounds, axis=1))[:, None]
    return list(map(tuple, bounds))


def _paper_case(dtype: Any, tolerances: int, label: str, budget: int) -> Case:
    from dgjax import problems

    problem = problems.get(label.partition("/")[0])
    fun, n, targets = _on_rows(problem.fun, dtype), problem.dim, _targets(problem)[:tolerances]
    return Case(label, fun, n, off_centre_box(problem, label), None, targets, budget * n, dtype)


_GLOBAL = ("auto", "pycma", "biteopt", "scipy-de", "dual-annealing", "slsqp", "nelder-mead")
_BUDGETS = (100, 1000, 10_000)

SUITES = {
    **{
        f"bbob-{dim}": Suite(
            lambda: [f"f{i}" for i in range(1, 25)],
            functools.partial(_bbob_case, dim),
            (6, 7, 8, 9, 10),
            _BUDGETS,
            0,
            {"Targets reached": range(51)},
            (*_GLOBAL, "evosax-cma"),
        )
        for dim in (5, 10, 20)
    },
    **{
        name: Suite(
            _nonsmooth_problems,
            functools.partial(_nonsmooth_case, name.endswith("rotated")),
            (0,),
            (100, 300, 1000),
            1,
            {"Solved to 1e-4": [3], "Solved to 1e-7": [6]},
            ("dg-metric", "dg", "pycma", "slsqp", "nelder-mead"),
        )
        for name in ("nonsmooth", "nonsmooth-rotated")
    },
    "paper": Suite(
        _paper_problems,
        functools.partial(_paper_case, np.float64, 6),
        (6, 7, 8),
        _BUDGETS,
        0,
        {"Solved to 1e-6": [5]},
        _GLOBAL,
    ),
    "paper-float32": Suite(
        _paper_problems,
        functools.partial(_paper_case, np.float32, 3),
        (6, 7, 8),
        _BUDGETS,
        0,
        {"Solved to 1e-3": [2]},
        ("auto",),
    ),
}
