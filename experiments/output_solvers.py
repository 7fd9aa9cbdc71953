"""dgjax and its peers on functions with several outputs. Those named "on-value" get only the loss.

Peers keep their defaults apart from tight tolerances, and restart until the budget is spent: from
a random point in a box or around the start of an open one, or else from their best point.
"""

import contextlib
import functools
import warnings
from collections.abc import Callable, Iterator

import numpy as np
from scipy import optimize

import dgjax
from dgjax.methods import DGMetric, Method
from experiments.output_suites import Meter, Problem

_AUTO = dgjax.methods.get("auto")
_PADDING = 80  # Residuals are padded with zeros to a multiple of this, to compile fewer programs.


def _starts(problem: Problem, meter: Meter, rng: np.random.Generator) -> Iterator[np.ndarray]:
    yield problem.x0.copy()
    while not meter.counter.finished:
        meter.forget()
        if problem.bounds is None:
            yield meter.counter.best_x + 1e-6 * rng.normal(size=len(problem.x0))
        elif np.isinf(problem.bounds).any():
            moves = (np.abs(problem.x0) + 1) * rng.normal(size=len(problem.x0))
            yield np.clip(problem.x0 + moves, *np.transpose(problem.bounds))
        else:
            yield rng.uniform(*np.transpose(problem.bounds))


class _Unmodelled(DGMetric):
    """`DGMetric` itself gets models, and a subclass does not."""


def _optimizer(problem: Problem, rng: np.random.Generator, **options: object) -> dgjax.Optimizer:
    options |= {"bounds": problem.bounds, "max_evals": problem.budget, "dtype": float}
    return dgjax.Optimizer(x0=problem.x0, key=int(rng.integers(2**30)), **options)


def _dgjax(method: Method, problem: Problem, meter: Meter, rng: np.random.Generator) -> None:
    optimizer = _optimizer(problem, rng, method=method, loss=problem.loss)
    while not optimizer.done:
        rows = meter.batch(optimizer.ask())
        if problem.loss:
            optimizer.tell(np.pad(rows, ((0, 0), (0, -rows.shape[1] % _PADDING))))
        else:
            g, h = np.split(rows[:, 1:], [rows.shape[1] - 1 - problem.equalities], axis=1)
            optimizer.tell(rows[:, 0], constraints=g, equalities=h)


def _auto_on_value(problem: Problem, meter: Meter, rng: np.random.Generator) -> None:
    optimizer = _optimizer(problem, rng)
    while not optimizer.done:
        optimizer.tell([problem.score(row) for row in meter.batch(optimizer.ask())])


def _constrained(method: str, **options: float) -> Callable[..., None]:
    def solve(problem: Problem, meter: Meter, rng: np.random.Generator) -> None:
        is_equality = np.arange(len(meter(problem.x0)) - 1)[::-1] < problem.equalities
        low = np.where(is_equality, 0, -np.inf)
        limits = optimize.NonlinearConstraint(lambda x: meter(x)[1:], low, 0)
        settings = {"method": method, "bounds": problem.bounds, "options": options}
        for start in _starts(problem, meter, rng):
            optimize.minimize(lambda x: meter(x)[0], start, constraints=limits, **settings)

    return solve


def _least_squares(method: str, problem: Problem, meter: Meter, rng: np.random.Generator) -> None:
    for start in _starts(problem, meter, rng):
        with contextlib.suppress(ValueError):  # It refuses slopes that are not finite.
            optimize.least_squares(meter, start, method=method, ftol=1e-15, xtol=1e-15, gtol=1e-15)


def _dfo_ls(problem: Problem, meter: Meter, rng: np.random.Generator) -> None:
    import dfols

    for start in _starts(problem, meter, rng):
        dfols.solve(meter, start, maxfun=problem.budget, rhoend=1e-12, do_logging=False)


def _cobyqa_on_value(problem: Problem, meter: Meter, rng: np.random.Generator) -> None:
    settings = {"method": "COBYQA", "options": {"final_tr_radius": 1e-10}}
    for start in _starts(problem, meter, rng):
        optimize.minimize(lambda x: problem.score(meter(x)), start, **settings)


def _bobyqa_on_value(problem: Problem, meter: Meter, rng: np.random.Generator) -> None:
    import nlopt

    for start in _starts(problem, meter, rng):
        solver = nlopt.opt(nlopt.LN_BOBYQA, len(start))
        solver.set_min_objective(lambda x, _: meter.counter.without_raising(x))
        solver.set_maxeval(problem.budget - meter.counter.nfev)
        solver.set_xtol_rel(1e-12)
        with contextlib.suppress(nlopt.RoundoffLimited):
            solver.optimize(start)


def _slsqp_epigraph(problem: Problem, meter: Meter, rng: np.random.Generator) -> None:
    """The textbook smooth form, with a variable above each |residual| or above all of them.

    Only differences in the true variables cost evaluations.
    """
    dim, count = len(problem.x0), len(meter(problem.x0))
    levels = np.eye(count) if problem.loss == "abs" else np.ones((count, 1))
    cost = np.r_[np.zeros(dim), np.ones(levels.shape[1])]

    def room(z: np.ndarray) -> np.ndarray:
        return np.r_[levels @ z[dim:] - meter(z[:dim]), levels @ z[dim:] + meter(z[:dim])]

    def slopes(z: np.ndarray) -> np.ndarray:
        jacobian = optimize.approx_fprime(z[:dim], meter)
        return np.block([[-jacobian, levels], [jacobian, levels]])

    for start in _starts(problem, meter, rng):
        optimize.minimize(
            lambda z: cost @ z,
            np.r_[start, np.max(levels * np.abs(meter(start))[:, None], axis=0)],
            jac=lambda z: cost,
            method="SLSQP",
            constraints={"type": "ineq", "fun": room, "jac": slopes},
            options={"ftol": 1e-14, "maxiter": 10**4},
        )


SOLVERS = {
    "auto": functools.partial(_dgjax, _AUTO),
    "auto-without-models": functools.partial(
        _dgjax, _AUTO.replace(local=_Unmodelled(**vars(_AUTO.local)))
    ),
    "auto-on-value": _auto_on_value,
    "slsqp": _constrained("SLSQP", ftol=1e-12, maxiter=1000),
    "cobyqa": _constrained("COBYQA", final_tr_radius=1e-10),
    "least-squares": functools.partial(_least_squares, "trf"),
    "minpack": functools.partial(_least_squares, "lm"),
    "dfo-ls": _dfo_ls,
    "cobyqa-on-value": _cobyqa_on_value,
    "bobyqa-on-value": _bobyqa_on_value,
    "slsqp-epigraph": _slsqp_epigraph,
}


def solve(name: str | Method, label: str, problem: Problem) -> list[int]:
    """The evaluations at which a solver first reached each target."""
    meter = Meter(label, problem)
    solver = SOLVERS[name] if isinstance(name, str) else functools.partial(_dgjax, name)
    with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"), meter.counter:
        solver(problem, meter, np.random.default_rng(list(label.encode())))
    return meter.counter.hits
