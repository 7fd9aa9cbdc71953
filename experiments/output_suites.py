"""Suites whose functions return more than one number: constraints, or the residuals of a fit."""

import contextlib
import dataclasses
import functools
import tempfile
from collections.abc import Callable

import numpy as np

from experiments import curve_problems, fit_problems, smooth_problems
from experiments.counter import Case, Counter
from experiments.suites import TOLERANCES, Suite


@dataclasses.dataclass(frozen=True)
class Problem:
    """`outputs(x)` are the residuals for a `loss`, or else f, then g <= 0, then h = 0."""

    outputs: Callable[[np.ndarray], np.ndarray]
    score: Callable[[np.ndarray], float]  # Of the outputs: what is compared with the targets.
    loss: str | None
    x0: np.ndarray
    bounds: list[tuple[float, float]] | None
    targets: np.ndarray
    budget: int
    equalities: int = 0


class Meter:
    """One evaluation gives all outputs. A peer that asks for f and g apart pays once."""

    def __init__(self, label: str, problem: Problem) -> None:
        self._problem, self._seen, self._last = problem, {}, np.zeros(0)
        limits = problem.bounds, problem.x0, problem.targets, problem.budget
        self.counter = Counter(Case(label, self._scores, len(problem.x0), *limits))

    def _scores(self, points: np.ndarray) -> list[float]:
        self._last = np.array([self._problem.outputs(point) for point in points])
        return [self._problem.score(outputs) for outputs in self._last]

    def batch(self, points: np.ndarray) -> np.ndarray:
        self.counter.batch(points)
        return self._last

    def __call__(self, x: np.ndarray) -> np.ndarray:
        if (name := x.tobytes()) not in self._seen:
            self._seen[name] = self.batch(x[None])[0]
        return self._seen[name].copy()

    def forget(self) -> None:
        """Before a restart, so that one which repeats itself still spends the budget."""
        self._seen.clear()


@functools.cache
def _coco():
    import cocoex

    return cocoex.Suite("bbob-constrained", "instances:1-15", "dimensions:10")


def _bbob_constrained(label: str, budget: int) -> Problem:
    function, instance = map(int, label[1:].split("/"))
    coco = _coco().get_problem_by_function_dimension_instance(function, 10, instance)
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        coco._best_parameter("print")  # COCO gives the minimiser in no other way.
        least = coco(np.loadtxt("._bbob_problem_best_parameter.txt"))
    return Problem(
        outputs=lambda x: np.append(coco(x), coco.constraint(x)),
        score=lambda outputs: max(outputs[0] - least, 0) + np.maximum(outputs[1:], 0).sum(),
        loss=None,
        x0=coco.initial_solution,
        bounds=list(zip(coco.lower_bounds, coco.upper_bounds, strict=True)),
        targets=np.logspace(2, -6, 41),
        budget=10 * budget,
    )


def _smooth(label: str, budget: int) -> Problem:
    """Solved means a violation of at most 1e-6, and a value within 1e-5 of the least."""
    name, instance = label.split("/")
    program = smooth_problems.build(name, int(instance))
    x0, least = np.array(program.x0), smooth_problems.least_value(program)
    inequalities, equalities = map(len, program.outputs(x0)[1:])

    def score(outputs: np.ndarray) -> float:
        g, h = np.split(outputs[1:], [inequalities])
        return outputs[0] if np.all(g <= 1e-6) and np.all(np.abs(h) <= 1e-6) else np.inf

    return Problem(
        outputs=lambda x: np.hstack(program.outputs(x)),
        score=score,
        loss=None,
        x0=x0,
        bounds=list(map(tuple, program.box)),
        targets=np.array([least + 1e-5 * max(abs(least), 1)]),
        budget=budget * (len(x0) + 1),
        equalities=equalities,
    )


def _kinked(label: str, budget: int) -> Problem:
    """A nonsmooth objective, with a constraint that does not bind: models cannot help."""
    import jax

    from dgjax import problems

    name, instance = label.split("/")
    jax.config.update("jax_enable_x64", True)
    problem = problems.get(name, 10).rotated(int(instance))
    fun, x0 = jax.jit(problem.fun), np.array(problem.x0, float)
    return Problem(
        outputs=lambda x: np.array([fun(x), np.sum((x - x0) ** 2) - 1e4]),
        score=lambda outputs: outputs[0] if outputs[1] <= 0 else np.inf,
        loss=None,
        x0=x0,
        bounds=None,
        targets=problem.f_min + TOLERANCES * (1 + abs(problem.f_min)),
        budget=11 * budget,
    )


@functools.cache
def _more_wild() -> dict[str, dict]:
    """optimagic adds a problem of its own, with 100 variables."""
    from optimagic.benchmarking.more_wild import MORE_WILD_PROBLEMS

    return {name: p for name, p in MORE_WILD_PROBLEMS.items() if len(p["start_x"]) <= 12}


def _least_squares(label: str, budget: int) -> Problem:
    problem = _more_wild()[label.partition("/")[0]]
    x0, least = np.array(problem["start_x"], float), problem["solution_criterion"]
    gap = np.sum(problem["fun"](x0) ** 2) - least
    return Problem(
        outputs=problem["fun"],
        score=lambda residuals: residuals @ residuals,
        loss="squares",
        x0=x0,
        bounds=None,
        targets=least + gap * np.array([1e-3, 1e-6]),
        budget=budget * (len(x0) + 1),
    )


def _curve(label: str, budget: int) -> Problem:
    name, instance = label.split("/")
    fit = curve_problems.build(name, int(instance))
    return Problem(
        outputs=fit.residuals,
        score=lambda residuals: residuals @ residuals,
        loss="squares",
        x0=fit.x0,
        bounds=None,
        targets=np.array([(1 + 1e-6) * fit.least]),
        budget=budget * (len(fit.x0) + 1),
    )


def _robust_fit(loss: str, label: str, budget: int) -> Problem:
    name, instance = label.split("/")
    fit = fit_problems.FITS[name](np.random.default_rng(int(instance)))
    return Problem(
        outputs=fit.residuals,
        score=functools.partial(fit_problems.value, loss),
        loss=loss,
        x0=fit.x0,
        bounds=None,
        targets=np.array([(1 + 1e-6) * fit_problems.least_value(fit, loss)]),
        budget=budget * (len(fit.x0) + 1),
    )


_SOLVED = {"Solved to 1e-3": [0], "Solved to 1e-6": [1]}

SUITES = {
    "bbob-constrained": Suite(
        problems=lambda: [f"f{i}" for i in range(2, 55, 2)],
        build=_bbob_constrained,
        instances=(6, 7, 8),
        budgets=(30, 100, 300, 1000),
        offset=0,
        measures={"Targets reached": range(41)},
        solvers=("auto", "slsqp", "cobyqa"),
    ),
    "smooth-constrained": Suite(
        problems=lambda: list(smooth_problems.PROGRAMS),
        build=_smooth,
        instances=(6, 7, 8),
        budgets=(5, 10, 25, 100),
        offset=1,
        measures={"Solved": [0]},
        solvers=("auto", "slsqp", "cobyqa"),
    ),
    "far-fits": Suite(
        problems=lambda: list(curve_problems.CURVES),
        build=_curve,
        instances=tuple(range(6, 16)),
        budgets=(5, 10, 25, 100),
        offset=1,
        measures={"Solved to 1e-6": [0]},
        solvers=("auto", "least-squares", "minpack"),
    ),
    "kinked-constrained": Suite(
        problems=lambda: [f"S{i}" for i in range(1, 11)],
        build=_kinked,
        instances=(6,),
        budgets=(30, 100, 300),
        offset=1,
        measures={"Targets reached": range(len(TOLERANCES))},
        solvers=("auto", "auto-without-models"),
    ),
    **{
        name: Suite(
            problems=lambda: list(_more_wild()),
            build=_least_squares,
            instances=(0,),
            budgets=(10, 25, 50, 100),
            offset=1,
            measures=_SOLVED,
            solvers=solvers,
        )
        for name, solvers in (
            ("more-wild-squares", ("auto", "dfo-ls", "least-squares")),
            ("more-wild", ("auto-on-value", "cobyqa-on-value", "bobyqa-on-value")),
        )
    },
    **{
        f"fits-{loss}": Suite(
            problems=lambda: list(fit_problems.FITS),
            build=functools.partial(_robust_fit, loss),
            instances=(6, 7, 8, 9, 10),
            budgets=(5, 10, 25, 100),
            offset=1,
            measures={"Solved to 1e-6": [0]},
            solvers=("auto", "slsqp-epigraph"),
        )
        for loss in ("abs", "max-abs")
    },
}
