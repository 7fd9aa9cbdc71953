"""Noisy objectives, judged by the true value at the point that each solver returns.

    python -m experiments.noisy more-wild --solvers auto py-bobyqa
    python -m experiments.noisy bbob-100 --instances 2 3

Each budget is its own run. A finished run is stored at once and skipped next time, unless --fresh
is given. Only Py-BOBYQA is told that there is noise.
"""

import argparse
import collections
import functools
import json
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from experiments import noisy_problems
from experiments.noisy_problems import NoisyCase

RESULTS = Path(__file__).parent / "results" / "noisy"
_LOCAL_PEERS = "py-bobyqa", "nelder-mead", "pycma"
SUITES = {  # Their solvers and instances. For Moré and Wild an instance is a seed.
    "more-wild": (("auto", *_LOCAL_PEERS), (6,)),
    "bbob-100": (("auto", "pycma"), (6, 7, 8, 9, 10)),
    "bbob-2000": (("auto", "pycma-8"), (6, 7, 8, 9, 10)),
}

Solver = Callable[[NoisyCase, int, np.random.Generator], np.ndarray]


def _start(case: NoisyCase, rng: np.random.Generator) -> np.ndarray:
    """Where dgjax would begin: at x0, or in the middle half of the box."""
    if case.x0 is not None:
        return case.x0
    lower, upper = np.transpose(case.bounds)
    return lower + (upper - lower) * rng.uniform(0.25, 0.75, case.dim)


def _py_bobyqa(case: NoisyCase, budget: int, rng: np.random.Generator) -> np.ndarray:
    import pybobyqa

    np.random.seed(rng.integers(2**30))
    bounds = case.bounds and tuple(np.transpose(case.bounds))
    start = _start(case, rng)
    found = pybobyqa.solve(
        case.fun, start, bounds=bounds, maxfun=budget, objfun_has_noise=True, do_logging=False
    )
    return start if found.x is None else found.x


def _nelder_mead(case: NoisyCase, budget: int, rng: np.random.Generator) -> np.ndarray:
    from scipy.optimize import minimize

    options = {"maxfev": budget, "maxiter": budget, "xatol": 0, "fatol": 0, "adaptive": True}
    start = _start(case, rng)
    return minimize(case.fun, start, method="Nelder-Mead", bounds=case.bounds, options=options).x


def _pycma(factor: int, case: NoisyCase, budget: int, rng: np.random.Generator) -> np.ndarray:
    """Its mean, which is better than its lowest draw. COCO penalises points outside the box."""
    import cma

    population = factor * (4 + int(3 * np.log(case.dim)))
    options = {"verbose": -9, "seed": int(rng.integers(1, 2**30)), "popsize": population}
    if case.x0 is None:
        step = 0.2 * np.ptp(case.bounds)
    else:
        step, options["CMA_stds"] = 0.3, np.maximum(np.abs(case.x0), 1)
    strategy = cma.CMAEvolutionStrategy(_start(case, rng), step, options)
    for _ in range(budget // population):
        points = strategy.ask()
        strategy.tell(points, np.nan_to_num([case.fun(x) for x in points], nan=1e300).tolist())
        if strategy.countiter % 20 == 0 and np.max(strategy.stds) < 1e-11:
            break
    return strategy.result.xfavorite


def _dgjax(method: Any, case: NoisyCase, budget: int, rng: np.random.Generator) -> np.ndarray:
    import dgjax

    key = int(rng.integers(2**30))
    optimizer = dgjax.Optimizer(
        method, case.x0, bounds=case.bounds, max_evals=budget, key=key, dtype=np.float64
    )
    while not optimizer.done:
        optimizer.tell([case.fun(x) for x in optimizer.ask()])
    return np.asarray(optimizer.result.x)


PEERS: dict[str, Solver] = {
    "py-bobyqa": _py_bobyqa,
    "nelder-mead": _nelder_mead,
    "pycma": functools.partial(_pycma, 1),
    "pycma-8": functools.partial(_pycma, 8),  # Eight times the usual population.
}


def labels(suite: str, instance: int) -> Iterator[str]:
    """Each is "problem/noise/instance"."""
    if suite == "more-wild":
        names, kinds = noisy_problems.more_wild(), noisy_problems.KINDS
        yield from (f"{name}/{kind}/{instance}" for name in names for kind in kinds)
    else:
        yield from (f"{f}/{noisy_problems.bbob_noise(f)}/{instance}" for f in range(101, 131))


def run(suite: str, solver: Any, label: str) -> float:
    """The score of a peer or a dgjax method on one case."""
    problem, kind, instance = label.split("/")
    noise, rng = np.random.default_rng(list(label.encode())).spawn(2)
    if suite == "more-wild":
        case = noisy_problems.more_wild_case(problem, kind, noise)
        budget = 100 * (case.dim + 1)
    else:
        case = noisy_problems.bbob_case(int(problem), int(instance))
        budget = int(suite.removeprefix("bbob-")) * case.dim
    solve = PEERS.get(str(solver), functools.partial(_dgjax, solver))
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")
        return case.score(solve(case, budget, rng))


def _read(path: Path) -> dict[str, float]:
    lines = path.read_text().splitlines() if path.exists() else []
    return {run["case"]: run["score"] for run in map(json.loads, lines)}


def table(scores: dict[str, dict[str, float]]) -> str:
    """Each solver's mean score for each kind of noise, and over all."""
    lines: list[str] = []
    for solver, by_case in scores.items():
        groups = collections.defaultdict(list)
        for label, score in by_case.items():
            groups[label.split("/")[1]].append(score)
        groups["all"] = list(by_case.values())
        if not lines:
            lines = [f"| | {' | '.join(groups)} | runs |", "|---" * (len(groups) + 2) + "|"]
        means = " | ".join(f"{np.mean(group):#.3g}" for group in groups.values())
        lines.append(f"| {solver} | {means} | {len(by_case)} |")
    return "\n".join(lines)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("suite", choices=SUITES)
    parser.add_argument("--solvers", nargs="*", help="peers or dgjax methods")
    parser.add_argument("--instances", nargs="+", type=int, help="2-5 are for tuning")
    parser.add_argument("--out", type=Path, default=RESULTS)
    parser.add_argument("--fresh", action="store_true", help="run the solvers again")
    options = parser.parse_args()

    solvers, instances = SUITES[options.suite]
    folder = options.out / options.suite
    folder.mkdir(parents=True, exist_ok=True)
    for solver in solvers if options.solvers is None else options.solvers:
        path = folder / f"{solver}.jsonl"
        if options.fresh:
            path.unlink(missing_ok=True)
        stored = _read(path)
        for instance in options.instances or instances:
            for label in (new for new in labels(options.suite, instance) if new not in stored):
                score = round(run(options.suite, solver, label), 3)
                with path.open("a") as file:
                    print(json.dumps({"case": label, "score": score}), file=file)
    print(table({path.stem: _read(path) for path in sorted(folder.glob("*.jsonl"))}))


if __name__ == "__main__":
    main()
