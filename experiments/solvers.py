"""dgjax and its peers behind one interface. Each runs until the counter stops it.

Peers keep their defaults apart from tight tolerances, and restart until the budget is spent: from
a random point in the middle 80% of a box, or from their best point without one. With "-central"
after its name, a peer's first start is like that of `"auto"`: the best of ten in the middle half.
"""

import functools
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from experiments.counter import Case, Counter

Solver = Callable[[Case, Counter, np.random.Generator], None]
_CENTRAL_SEEDS = 10


def _start(case: Case, counter: Counter, rng: np.random.Generator) -> np.ndarray:
    if case.bounds is not None:
        if counter.nfev == _CENTRAL_SEEDS and counter.best_x is not None:
            return counter.best_x
        lower, upper = np.transpose(case.bounds)
        return lower + (upper - lower) * rng.uniform(0.1, 0.9, case.dim)
    if counter.best_x is None:
        return case.x0
    return counter.best_x + 1e-6 * rng.normal(size=case.dim)


def _seed(rng: np.random.Generator) -> int:
    return int(rng.integers(1, 2**30))


def _from_the_centre(solver: Solver) -> Solver:
    def solve(case: Case, counter: Counter, rng: np.random.Generator) -> None:
        lower, upper = np.transpose(case.bounds)
        counter.batch(lower + (upper - lower) * rng.uniform(0.25, 0.75, (_CENTRAL_SEEDS, case.dim)))
        solver(case, counter, rng)

    return solve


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
        start = counter.best_x if counter.nfev == _CENTRAL_SEEDS else None
        dual_annealing(counter, case.bounds, rng=rng, x0=start)


def _pycma(case: Case, counter: Counter, rng: np.random.Generator) -> None:
    import cma

    options: dict[str, Any] = {"verbose": -9, "verb_log": 0, "tolfun": 1e-12, "tolx": 1e-12}
    sigma = 1.0
    if case.bounds is not None:
        lower, upper = np.transpose(case.bounds)
        options["bounds"], sigma = [lower, upper], 0.2 * float(np.max(upper - lower))
    if case.workers > 1:
        usual = 4 + int(3 * np.log(case.dim))
        options["popsize"] = case.workers * -(-usual // case.workers)
    while True:
        cma.fmin2(
            None,
            lambda: _start(case, counter, rng),
            sigma,
            options | {"seed": _seed(rng)},
            parallel_objective=lambda points: list(counter.batch(np.array(points))),
            restarts=9,
            bipop=case.workers == 1,  # Its small runs would leave workers idle.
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


def _minionpy(algorithm: str) -> Solver:
    """These plan one run for the whole budget."""

    def solve(case: Case, counter: Counter, rng: np.random.Generator) -> None:
        import minionpy

        def evaluate(points: list[list[float]]) -> list[float]:
            if counter.finished:
                return [counter.best] * len(points)
            return counter.batch(np.array(points)).tolist()

        minionpy.Minimizer(
            evaluate,
            case.bounds,
            algo=algorithm,
            maxevals=case.budget,
            callback=lambda _: counter.finished,
            seed=_seed(rng),
            options={"x_tol": 0.0, "f_tol": -1.0},
        ).optimize()

    return solve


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
    "jso": _minionpy("jSO"),
    "arrde": _minionpy("ARRDE"),
    "l-srtde": _minionpy("LSRTDE"),
}
PEERS |= {
    f"{name}-central": _from_the_centre(PEERS[name])
    for name in ("pycma", "slsqp", "dual-annealing")
}


def _dgjax(
    method: Any, compiled: bool, case: Case, counter: Counter, rng: np.random.Generator
) -> None:
    """With "-serial" after its name, a method is not told how many workers there are."""
    import dgjax
    from experiments import bridge
    from experiments.ablations import ABLATIONS

    is_told = case.workers > 1
    if isinstance(method, str):
        is_told &= not method.endswith("-serial")
        method = ABLATIONS.get(method, method.removesuffix("-serial"))
    if compiled and case.workers == 1 and case.dtype == np.float64:
        return bridge.solve(method, case, counter, _seed(rng))
    optimizer = dgjax.Optimizer(
        method,
        case.x0,
        bounds=case.bounds,
        max_evals=case.budget,
        key=_seed(rng),
        dtype=case.dtype,
        parallel=case.workers if is_told else None,
    )
    while not optimizer.done:
        optimizer.tell(counter.batch(optimizer.ask()))


def solve(name: Any, case: Case, compiled: bool = False) -> Counter:
    """Runs a peer, an ablation or a dgjax method, which may be an object, on one case."""
    counter = Counter(case)
    solver = PEERS.get(str(name), functools.partial(_dgjax, name, compiled))
    with warnings.catch_warnings(), np.errstate(all="ignore"), counter:
        warnings.simplefilter("ignore")
        solver(case, counter, np.random.default_rng(list(case.label.encode())))
    return counter
