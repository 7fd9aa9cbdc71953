"""Evaluations to the minimum after a start from 50 n earlier ones, over those of a cold start.

    python -m experiments.warm_starts

The earlier points are a uniform sample of the box, or the log of a search with another seed.
"""

import argparse
from typing import Any

import jax
import numpy as np

import dgjax

_PROBLEMS = {
    "smooth": (("zakharov", 10), ("schwefel_1_2", 10), ("neumaier2", None)),
    "multimodal": (("rastrigin", 10), ("ackley", 10), ("hartman6", None), ("shekel10", None)),
}
_EARLIER, _NEAR, _OTHER_SEEDS = 50, 1e-4, 1000


def _row(name: str, dim: int | None, method: str, seeds: int) -> dict[str, Any]:
    problem = dgjax.problems.get(name, dim).shifted(1)
    count, (low, high) = _EARLIER * problem.dim, np.transpose(problem.bounds)
    search: dict[str, Any] = {"bounds": problem.bounds, "method": method}
    target = problem.f_min + _NEAR * (1 + abs(problem.f_min))

    def sample(seed: int) -> dgjax.Evaluations:
        points = np.random.default_rng(seed).uniform(low, high, (count, problem.dim))
        return dgjax.Evaluations(points, jax.vmap(problem.fun)(points), points[:, :0], count)

    def log(seed: int) -> dgjax.Evaluations | None:
        key = _OTHER_SEEDS + seed
        return dgjax.minimize(problem.fun, key=key, max_evals=count, log=True, **search).evaluations

    def cost(earlier: Any) -> float:
        """The median, with a miss as infinite."""
        runs = [
            dgjax.minimize(problem.fun, key=seed, target=target, warm_start=earlier(seed), **search)
            for seed in range(seeds)
        ]
        return float(np.median([run.nfev if run.fun <= target else np.inf for run in runs]))

    cold = cost(lambda _: None)
    starts = (sample, log) if cold < np.inf else ()
    ratios = {f"from a {each.__name__}": round(cost(each) / cold, 2) for each in starts}
    return {"problem": name, "n": problem.dim, "method": method, "cold": cold, **ratios}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--methods", nargs="+", default=["auto", "de"])
    parser.add_argument("--seeds", type=int, default=41)
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    rows = [
        {"kind": kind} | _row(name, dim, method, options.seeds)
        for method in options.methods
        for kind, problems in _PROBLEMS.items()
        for name, dim in problems
    ]
    print(dgjax.Table(rows))


if __name__ == "__main__":
    main()
