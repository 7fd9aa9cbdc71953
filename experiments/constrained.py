"""Constrained and mixed-integer problems: `"auto"` beside SciPy's differential evolution.

    python -m experiments.constrained

A run counts as solved when a feasible point is within 1e-4 (relative) of the best known value
in 10,000 n points. SciPy skips the objective at infeasible points, so points are counted.
"""

import argparse
import contextlib
import functools
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import NonlinearConstraint, differential_evolution

import dgjax

EQUALITY_TOL = 1e-6
EVALS_PER_VARIABLE = 10_000


class Design(NamedTuple):
    """`evaluate(rows)` gives f, the inequalities (<= 0) and the equalities, a row per point."""

    evaluate: Callable[[np.ndarray], tuple[np.ndarray, ...]]
    bounds: list[tuple[float, float]]
    best_known: float
    integrality: Any = None


def _from_pymoo(name: str) -> Design:
    from pymoo.problems import get_problem

    problem = get_problem(name)

    def evaluate(rows: np.ndarray) -> tuple[np.ndarray, ...]:
        f, g, h = problem.evaluate(rows, return_values_of=["F", "G", "H"])
        return f[:, 0], g, h

    bounds = list(zip(problem.xl, problem.xu, strict=True))
    return Design(evaluate, bounds, float(problem.pareto_front().min()))


def _with_inequalities(cost: np.ndarray, *inequalities: np.ndarray) -> tuple[np.ndarray, ...]:
    nothing = np.zeros((len(cost), 0))
    return cost, np.column_stack([nothing, *inequalities]), nothing


def _pressure_vessel(rows: np.ndarray) -> tuple[np.ndarray, ...]:
    """Sandgren (1990). Plates come in sixteenths of an inch."""
    shell, head, radius, length = (rows * [0.0625, 0.0625, 1, 1]).T
    cost = 0.6224 * shell * radius * length + 1.7781 * head * radius**2
    cost += 3.1661 * shell**2 * length + 19.84 * shell**2 * radius
    volume = np.pi * radius**2 * length + 4 / 3 * np.pi * radius**3
    return _with_inequalities(
        cost, 0.0193 * radius - shell, 0.00954 * radius - head, 1_296_000 - volume
    )


def _gear_train(rows: np.ndarray) -> tuple[np.ndarray, ...]:
    """Sandgren (1990): four tooth counts whose ratio is nearest to 1 / 6.931."""
    a, b, c, d = rows.T
    return _with_inequalities((1 / 6.931 - a * b / (c * d)) ** 2)


def _process_synthesis(rows: np.ndarray) -> tuple[np.ndarray, ...]:
    """Yuan et al. (1988): three flows and four switches."""
    x1, x2, x3, y1, y2, y3, y4 = rows.T
    cost = (y1 - 1) ** 2 + (y2 - 2) ** 2 + (y3 - 1) ** 2 - np.log(y4 + 1)
    cost += (x1 - 1) ** 2 + (x2 - 2) ** 2 + (x3 - 3) ** 2
    return _with_inequalities(
        cost,
        y1 + y2 + y3 + x1 + x2 + x3 - 5,
        y3**2 + x1**2 + x2**2 + x3**2 - 5.5,
        *(y1 + x1 - 1.2, y2 + x2 - 1.8, y3 + x3 - 2.5, y4 + x1 - 1.2),
        *(y2**2 + x2**2 - 1.64, y3**2 + x3**2 - 4.25, y2**2 + x3**2 - 4.64),
    )


DESIGNS: dict[str, Callable[[], Design]] = {
    **{f"g{i:02}": functools.partial(_from_pymoo, f"g{i}") for i in (1, 4, 6, 7, 8, 9, 11, 24)},
    "pressure-vessel": lambda: Design(
        _pressure_vessel, [(1, 99)] * 2 + [(10, 200)] * 2, 6059.714335, [1, 1, 0, 0]
    ),
    "gear-train": lambda: Design(_gear_train, [(12, 60)] * 4, 2.700857e-12, [1] * 4),
    "process-synthesis": lambda: Design(
        _process_synthesis, [(0, 10)] * 3 + [(0, 1)] * 4, 4.579582, [0] * 3 + [1] * 4
    ),
}


class _Finished(BaseException):
    pass


class _Judge:
    """Counts points and notes the first that solves the problem, the same way for both solvers."""

    def __init__(self, design: Design) -> None:
        self._design, self._rows, self.used, self.solved_at = design, np.zeros(0), 0, np.inf

    def see(self, rows: np.ndarray) -> tuple[np.ndarray, ...]:
        design, rows = self._design, np.atleast_2d(rows)
        if np.array_equal(rows, self._rows):
            return self._values
        budget = EVALS_PER_VARIABLE * len(design.bounds)
        if self.used >= budget or self.solved_at < np.inf:
            raise _Finished
        self._rows, self._values = rows.copy(), design.evaluate(rows)
        f, g, h = self._values
        feasible = np.all(g <= 0, axis=1) & np.all(np.abs(h) <= EQUALITY_TOL, axis=1)
        solves = feasible & (f <= design.best_known + 1e-4 * abs(design.best_known))
        if solves[: budget - self.used].any():
            self.solved_at = self.used + 1 + np.argmax(solves)
        self.used += len(rows)
        return self._values


def _limits(design: Design, slack: float) -> tuple[np.ndarray, np.ndarray]:
    _, g, h = design.evaluate(np.mean(design.bounds, axis=1)[None])
    return np.r_[[-np.inf] * g.size, [-slack] * h.size], np.r_[[0] * g.size, [slack] * h.size]


def _auto(design: Design, judge: _Judge, seed: int) -> None:
    low, high = _limits(design, 0)
    # Outside the judge, which would count the call that finds the constraints' size.
    both = dgjax.host(lambda rows: np.hstack(design.evaluate(rows)[1:]), vectorized=True)
    optimizer = dgjax.Optimizer(
        bounds=design.bounds,
        constraints=NonlinearConstraint(both, low, high) if len(low) else (),
        integrality=design.integrality,
        equality_tol=EQUALITY_TOL,
        key=seed,
        dtype=np.float64,
    )
    while not optimizer.done:
        optimizer.tell(judge.see(optimizer.ask())[0])


def _differential_evolution(design: Design, judge: _Judge, seed: int) -> None:
    """Vectorized, and restarted until the budget is spent."""
    low, high = _limits(design, EQUALITY_TOL)
    both = NonlinearConstraint(
        lambda x: np.hstack(judge.see(x.T)[1:]).T.squeeze(-1 if x.ndim == 1 else ()), low, high
    )
    source, rng = design.evaluate if len(low) else judge.see, np.random.default_rng(seed)
    while True:
        differential_evolution(
            lambda x: source(x.T)[0] if x.size else np.zeros(0),
            design.bounds,
            constraints=both if len(low) else (),
            integrality=design.integrality,
            **{"tol": 1e-9, "maxiter": 10**6, "polish": False, "rng": rng},
            **{"vectorized": True, "updating": "deferred"},
        )


def _cell(solver: Callable[..., None], design: Design, seeds: int) -> str:
    costs = []
    for seed in range(seeds):
        judge = _Judge(design)
        with contextlib.suppress(_Finished), warnings.catch_warnings(action="ignore"):
            solver(design, judge, seed)
        costs.append(judge.solved_at)
    median = np.median(costs)
    return f"{np.isfinite(costs).sum()} of {seeds} | {f'{median:,.0f}' if median < np.inf else '-'}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--problems", nargs="+", choices=DESIGNS, default=list(DESIGNS))
    parser.add_argument("--seeds", type=int, default=10)
    parser.add_argument("--peer-seeds", type=int, default=3, help="fewer, as SciPy is slow")
    options = parser.parse_args()
    print("| Problem | n | `auto` solved | Median points | SciPy solved | Median points |")
    print("|---" * 6 + "|")
    for name in options.problems:
        design = DESIGNS[name]()
        cells = (
            _cell(_auto, design, options.seeds),
            _cell(_differential_evolution, design, options.peer_seeds),
        )
        print(f"| {name} | {len(design.bounds)} | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
