"""The suites on which the quality of answers is measured."""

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
    budgets: tuple[int, ...]  # In units of n + `offset` evaluations, unless there is a `unit`.
    offset: int
    measures: dict[str, Any]  # A column's name, and the indices of the targets that it counts.
    solvers: tuple[str, ...]
    unit: int | None = None
    unit_name: str | None = None
    groups: dict[str, list[str]] | None = None  # Of problems, for a table of their own.

    def evaluations(self, dim: int) -> int:
        """In one unit of a budget."""
        return self.unit or dim + self.offset


def _bbob_case(dim: int, label: str, budget: int) -> Case:
    import ioh

    function, instance = map(int, label[1:].split("/"))
    problem = ioh.get_problem(function, instance, dim)
    targets = problem.optimum.y + np.logspace(2, -8, 51)

    def evaluate(points: np.ndarray) -> np.ndarray:
        return np.atleast_1d(problem(points.tolist()))

    return Case(label, evaluate, dim, [(-5.0, 5.0)] * dim, None, targets, budget * dim)


def _rounds_case(workers: int, label: str, budget: int) -> Case:
    return dataclasses.replace(_bbob_case(10, label, 1), budget=budget * workers, workers=workers)


def _trajectory_case(label: str, budget: int) -> Case:
    """An instance is only a seed. GTOC1 is in thousands, without the constant that fcmaes adds."""
    from fcmaes import astro

    name = label.partition("/")[0]
    problem = getattr(astro, name)()
    fun, bounds = astro.astro_map[problem.fun_c], problem.bounds
    offset, unit = (2e6, 1e3) if name == "Gtoc1" else (0, 1)

    def evaluate(points: np.ndarray) -> np.ndarray:
        values = np.array([fun(x) for x in np.array(points, order="C")])
        return np.where(np.isfinite(values), (values - offset) / unit, astro.PenaltyValue)

    box = list(zip(bounds.lb.tolist(), bounds.ub.tolist(), strict=True))
    return Case(label, evaluate, len(box), box, None, np.array([-np.inf]), budget)


def _functions(first: int, last: int) -> list[str]:
    return [f"f{i}" for i in range(first, last + 1)]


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
    scalable = [f"S{i}-{n}" for n in (10, 50) for i in range(1, 11)]
    return [f"N{i}" for i in range(1, 19)] + [name for name in scalable if name != "S2-50"]  # N17.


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
_BBOB_GROUPS = {
    "Separable, f1-f5": _functions(1, 5),
    "Moderate, f6-f9": _functions(6, 9),
    "Ill-conditioned, f10-f14": _functions(10, 14),
    "Multimodal, f15-f19": _functions(15, 19),
    "Weak structure, f20-f24": _functions(20, 24),
    "f6-f24": _functions(6, 24),
}

SUITES = {
    **{
        f"bbob-{dim}": Suite(
            lambda: _functions(1, 24),
            functools.partial(_bbob_case, dim),
            (6, 7, 8, 9, 10),
            _BUDGETS,
            0,
            {"Targets reached": range(51)},
            (*_GLOBAL, "evosax-cma"),
            groups=_BBOB_GROUPS,
        )
        for dim in (5, 10, 20)
    },
    **{
        f"rounds-{workers}": Suite(
            problems=lambda: _functions(1, 24),
            build=functools.partial(_rounds_case, workers),
            instances=(6, 7, 8, 9, 10),
            budgets=budgets,
            offset=0,
            measures={"Targets reached": range(51)},
            solvers=("auto", "auto-serial", "cma-es", "pycma"),
            unit=workers,
            unit_name="rounds",
        )
        for workers, budgets in ((4, (100, 300, 1000)), (32, (30, 100, 300)), (256, (10, 30, 100)))
    },
    "trajectories": Suite(
        problems=lambda: ["Cassini1", "Gtoc1", "Messenger", "Rosetta", "Cassini2"],
        build=_trajectory_case,
        instances=tuple(range(1, 11)),
        budgets=(100_000,),
        offset=0,
        measures={},  # There are no targets: the table has each problem's median.
        solvers=("auto", "de", "jso", "arrde", "l-srtde"),
        unit=1,
    ),
    **{
        name: Suite(
            _nonsmooth_problems,
            functools.partial(_nonsmooth_case, name.endswith("rotated")),
            (0,),
            (100, 300, 1000),
            1,
            {"Solved to 1e-4": [3], "Solved to 1e-7": [6]},
            ("dg-metric", "auto", "dg", "pycma", "slsqp", "nelder-mead"),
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
