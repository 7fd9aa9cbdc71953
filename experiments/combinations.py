"""Every combination of noise, `parallel`, `loss`, a constraint and an integer, on one problem.

    python -m experiments.combinations

Each run is judged by the true value at its answer, beside the minimum that SLSQP finds for each
whole number. The command fails if any run is infeasible, too far off, or wrong about its own value.
"""

import argparse
import functools
import itertools
import sys
from typing import NamedTuple

import numpy as np
from scipy import optimize

import dgjax

BOX = [(-5.0, 5.0)] * 3
DEVIATION, ROWS = 0.01, 12
# Under noise a run keeps about 2 deviations inside the constraint, whose multiplier is near 1.
MOST_GAP = {False: 1e-6, True: 8 * DEVIATION}
MOST_ERRORS = 5  # Standard errors between a reported value and the truth.


class Features(NamedTuple):
    noise: bool
    parallel: bool
    loss: bool
    constraint: bool
    integer: bool

    def __str__(self) -> str:
        return ", ".join(itertools.compress(self._fields, self)) or "none"


class Outcome(NamedTuple):
    gap: float
    is_feasible: bool
    is_honest: bool


ALL = [Features(*flags) for flags in itertools.product([False, True], repeat=5)]


def residuals(x: np.ndarray) -> np.ndarray:
    """The first ties the whole number, x[2], to x[0], so that neither can move alone."""
    return np.array([3 * (x[0] - x[2] / 2), x[1] + 2 - np.sin(x[0]), (x[2] - 3.2) / 2, 0.3])


def value(x: np.ndarray) -> float:
    return float(np.sum(residuals(x) ** 2))


def excess(x: np.ndarray) -> float:
    return 1.3 - x[0] - x[1]


@functools.cache
def least_value(constraint: bool, integer: bool) -> float:
    limits = [{"type": "ineq", "fun": lambda x: -excess(x)}] * constraint
    boxes = [[*BOX[:2], (k, k)] for k in range(-5, 6)] if integer else [BOX]
    options = {"method": "SLSQP", "constraints": limits, "tol": 1e-13}
    return min(optimize.minimize(value, np.mean(b, 1), bounds=b, **options).fun for b in boxes)


def solve(features: Features, method: str, seed: int, max_evals: int = 1500) -> Outcome:
    rng, deviation = np.random.default_rng(seed), DEVIATION * features.noise

    def simulate(x: np.ndarray) -> object:
        objective = residuals(x) if features.loss else value(x)
        objective = objective + deviation * rng.normal(size=np.shape(objective))
        limited = objective, excess(x) + deviation * rng.normal()
        return limited if features.constraint else objective

    result = dgjax.minimize(
        dgjax.host(simulate, constraints=features.constraint),
        bounds=BOX,
        method=method,
        loss="squares" if features.loss else None,
        integrality=[False, False, True] if features.integer else None,
        parallel=ROWS if features.parallel else None,
        max_evals=max_evals,
        key=seed,
    )
    x = np.asarray(result.x)
    mean = value(x) + features.loss * len(residuals(x)) * deviation**2
    is_close = abs(result.fun - mean) <= MOST_ERRORS * result.fun_error + 1e-12
    return Outcome(
        gap=value(x) - least_value(features.constraint, features.integer),
        is_feasible=bool(result.success and (not features.constraint or excess(x) <= 0)),
        is_honest=bool(is_close and (result.fun_error > 0) == features.noise),
    )


def is_right(features: Features, outcome: Outcome) -> bool:
    return outcome.is_feasible and outcome.is_honest and outcome.gap < MOST_GAP[features.noise]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--method", default="auto", choices=dgjax.methods.names())
    parser.add_argument("--seeds", type=int, default=20)
    parser.add_argument("--having", nargs="+", default=[], choices=Features._fields)
    options, failures = parser.parse_args(), 0
    print(
        "| Features | Right | Feasible | Honest | Median gap | Largest gap |\n" + "|---" * 6 + "|"
    )
    for features in (f for f in ALL if all(getattr(f, name) for name in options.having)):
        outcomes = [solve(features, options.method, seed) for seed in range(options.seeds)]
        gaps, feasible, honest = np.transpose(outcomes)
        right = sum(is_right(features, outcome) for outcome in outcomes)
        failures += options.seeds - right
        counts = f"{right} of {options.seeds} | {feasible.sum():.0f} | {honest.sum():.0f}"
        print(f"| {features} | {counts} | {np.median(gaps):.1e} | {gaps.max():.1e} |", flush=True)
    sys.exit(failures > 0)


if __name__ == "__main__":
    main()
