"""dgjax and its peers behind one interface. Each runs until the counter stops it.

Peers keep their defaults apart from tight tolerances, and restart until the budget is spent: from
a random point in a box, or from their best point without one.
"""

import functools
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from experiments.counter import Case, Counter

Solver = Callable[[Case, Counter, np.random.Generator], None]


def _start(case: Case, counter: Counter, rng: np.random.Generator) -> np.ndarray:
    if case.bounds is not None:
        lower, upper = np.transpose(case.bounds)
        return lower + (upper - lower) * rng.uniform(0.1, 0.9, case.dim)
    if counter.best_x is None:
        return case.x0
    return counter.best_x + 1e-6 * rng.normal(size=case.dim)


def _seed(rng: np.random.Generator) -> int:
    return int(rng.integers(1, 2**30))


def _scipy_local(method: str, **options: Any) -> Solver:
    def solve(case: Case, counter: Counter, rng: np.random.Generator) -> None:
        from scipy.optimize import minimize

        while True:
            start = _start(case, counter, rng)
            minimize(counter, start, method=method, bounds=case.bounds, options=options)

    return solve


def _differential_evolution(case: Case, counter: Counter, rng: np.random.Generator) -> None:
    from scipy.optimize import differential_evolution

    while True:
        differential_evolution(counter, case.bounds, tol=1e-12, maxiter=10**6, rng=rng)


def _dual_annealing(case: Case, counter: Counter, rng: np.random.Generator) -> None:
    from scipy.optimize import dual_annealing

    while True:
        dual_annealing(counter, case.bounds, rng=rng)


def _pycma(case: Case, counter: Counter, rng: np.random.Generator) -> None:
    import cma

    options: dict[str, Any] = {"verbose": -9, "verb_log": 0, "tolfun": 1e-12, "tolx": 1e-12}
    sigma = 1.0
    if case.bounds is not None:
        lower, upper = np.transpose(case.bounds)
        options["bounds"], sigma = [lower, upper], 0.2 * float(np.max(upper - lower))
    while True:
        cma.fmin2(
            None,
            lambda: _start(case, counter, rng),
            sigma,
            options | {"seed": _seed(rng)},
            parallel_objective=lambda points: list(counter.batch(np.array(points))),
            restarts=9,
            bipop=True,
        )


def _biteopt(case: Case, counter: Counter, rng: np.random.Generator) -> None:
    from fcmaes import bitecpp
    from scipy.optimize import Bounds

    while not counter.finished:
        bitecpp.minimize(
            counter.without_raising,
            Bounds(*np.transpose(case.bounds)),
            max_evaluations=case.budget - counter.nfev,
            stop_fitness=case.final_target,
            rg=rng,
        )


@functools.cache
def _evosax_cma(dim: int) -> Any:
    import jax
    from evosax.algorithms import CMA_ES

    strategy = CMA_ES(population_size=4 + int(3 * np.log(dim)), solution=np.zeros(dim))
    return strategy.default_params, *map(jax.jit, (strategy.init, strategy.ask, strategy.tell))


def _evosax(case: Case, counter: Counter, rng: np.random.Generator) -> None:
    """evosax has no bounds, so points are clipped and the distance is penalised."""
    params, init, ask, tell = _evosax_cma(case.dim)
    lower, upper = np.transpose(case.bounds)
    params = params.replace(std_init=0.2 * float(np.max(upper - lower)))
    while True:
        key = rng.integers(2**32, size=2, dtype=np.uint32)
        state = init(key, _start(case, counter, rng), params)
        for _ in range(100 + 150 * (case.dim + 3) ** 2 // 3):
            key = rng.integers(2**32, size=2, dtype=np.uint32)
            asked, state = ask(key, state, params)
            points = np.asarray(asked)
            inside = np.clip(np.nan_to_num(points), lower, upper)
            values = counter.batch(inside) + 100 * np.sum((points - inside) ** 2, axis=1)
            if not np.ptp(values) > 1e-12:
                break
            state, _ = tell(key, asked, values, state, params)


def _nomad(case: Case, counter: Counter, rng: np.random.Generator) -> None:
    import PyNomad

    def evaluate(point: Any) -> int:
        x = np.array([point.get_coord(i) for i in range(point.size())])
        point.setBBO(str(counter.without_raising(x)).encode())
        return 1

    settings = [
        "BB_OUTPUT_TYPE OBJ",
        "DISPLAY_DEGREE 0",
        f"MAX_BB_EVAL {case.budget}",
        f"SEED {_seed(rng) % 1000}",
    ]
    PyNomad.optimize(evaluate, list(case.x0), [], [], settings)


PEERS: dict[str, Solver] = {
    "pycma": _pycma,
    "biteopt": _biteopt,
    "scipy-de": _differential_evolution,
    "dual-annealing": _dual_annealing,
    "slsqp": _scipy_local("SLSQP", ftol=1e-14, maxiter=10**4),
    "nelder-mead": _scipy_local(
        "Nelder-Mead", adaptive=True, xatol=1e-11, fatol=1e-11, maxiter=10**7, maxfev=10**7
    ),
    "evosax-cma": _evosax,
    "nomad": _nomad,
}


def _dgjax(name: str, case: Case, counter: Counter, rng: np.random.Generator) -> None:
    import dgjax
    from experiments.ablations import ABLATIONS

    optimizer = dgjax.Optimizer(
        ABLATIONS.get(name, name),
        case.x0,
        bounds=case.bounds,
        max_evals=case.budget,
        key=_seed(rng),
        dtype=case.dtype,
    )
    while not optimizer.done:
        optimizer.tell(counter.batch(optimizer.ask()))


def solve(name: str, case: Case) -> Counter:
    """Runs a peer, a dgjax method or an ablation on one case."""
    counter = Counter(case)
    solver = PEERS.get(name, functools.partial(_dgjax, name))
    with warnings.catch_warnings(), np.errstate(all="ignore"), counter:
        warnings.simplefilter("ignore")
        solver(case, counter, np.random.default_rng(list(case.label.encode())))
    return counter
