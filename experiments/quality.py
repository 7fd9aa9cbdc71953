"""Answers per evaluation: runs solvers live on a suite, then prints a table and draws profiles.

    python -m experiments.quality bbob-10 --solvers auto pycma --instances 6 7

Each finished run is stored at once and skipped next time, unless --fresh is given.
"""

import argparse
import json
import os
from pathlib import Path
from typing import Any

from experiments import profiles
from experiments.solvers import solve
from experiments.suites import SUITES

RESULTS = Path(__file__).parent / "results"
IMAGES = Path(__file__).parents[1] / "docs" / "img"


def _run(suite: str, solver: str, label: str, budget: int) -> dict[str, Any]:
    case = SUITES[suite].build(label, budget)
    return {"case": label, "dim": case.dim, "budget": budget, "hits": solve(solver, case).hits}


def read_runs(path: Path) -> dict[str, Any]:
    """A solver's stored runs by case. A line cut off by a kill is left out."""
    lines = path.read_text().splitlines() if path.exists() else []
    runs = (json.loads(line) for line in lines if line.endswith("}") and line.count("{") == 1)
    return {run["case"]: run for run in runs}


def _fill(options: argparse.Namespace, solver: str, pool: Any) -> None:
    suite, path = SUITES[options.suite], options.out / options.suite / f"{solver}.jsonl"
    path.parent.mkdir(parents=True, exist_ok=True)
    if options.fresh:
        path.unlink(missing_ok=True)
    stored, budget = read_runs(path), options.budget or suite.budgets[-1]
    labels = [
        label
        for instance in options.instances or suite.instances
        for problem in options.problems or suite.problems()
        if stored.get(label := f"{problem}/{instance}", {"budget": 0})["budget"] < budget
    ]
    for future in [pool.submit(_run, options.suite, solver, label, budget) for label in labels]:
        line = json.dumps(future.result(), separators=(",", ":"))
        with path.open("a") as file:
            print(line, file=file)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("suite", choices=SUITES)
    parser.add_argument("--solvers", nargs="*", help="peers, dgjax methods or ablations")
    parser.add_argument("--instances", nargs="+", type=int, help="1-5 served for tuning")
    parser.add_argument("--problems", nargs="+")
    parser.add_argument("--budget", type=int, help="evaluations per variable")
    parser.add_argument("--jobs", type=int, default=os.cpu_count())
    parser.add_argument("--out", type=Path, default=RESULTS)
    parser.add_argument("--fresh", action="store_true", help="run the solvers again")
    options = parser.parse_args()

    import loky

    suite = SUITES[options.suite]
    environment = {"JAX_ENABLE_X64": "1", "OPENBLAS_NUM_THREADS": "1", "OMP_NUM_THREADS": "1"}
    pool = loky.get_reusable_executor(options.jobs, timeout=600, env=environment)
    for solver in suite.solvers if options.solvers is None else options.solvers:
        _fill(options, solver, pool)
    runs = {p.stem: read_runs(p) for p in sorted((options.out / options.suite).glob("*.jsonl"))}
    print(profiles.table(suite, runs))
    folder = IMAGES if options.out == RESULTS else options.out
    profiles.draw(suite, runs, options.suite, folder / f"{options.suite}.png")


if __name__ == "__main__":
    main()
