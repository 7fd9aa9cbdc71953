"""Constraints and fits: runs solvers live on a suite, then prints a table.

    python -m experiments.outputs bbob-constrained --solvers auto slsqp --instances 6 7

Each finished run is stored at once and skipped next time, unless --fresh is given.
"""

import argparse
import json
from pathlib import Path

from experiments import profiles
from experiments.output_solvers import SOLVERS, solve
from experiments.output_suites import SUITES
from experiments.quality import RESULTS, read_runs


def _fill(options: argparse.Namespace, solver: str) -> None:
    suite, path = SUITES[options.suite], options.out / options.suite / f"{solver}.jsonl"
    path.parent.mkdir(parents=True, exist_ok=True)
    if options.fresh:
        path.unlink(missing_ok=True)
    stored, budget = read_runs(path), options.budget or suite.budgets[-1]
    for name in options.problems or suite.problems():
        for instance in options.instances or suite.instances:
            if stored.get(label := f"{name}/{instance}", {"budget": 0})["budget"] < budget:
                problem = suite.build(label, budget)
                run = {"case": label, "dim": len(problem.x0), "budget": budget}
                run["hits"] = solve(solver, label, problem)
                with path.open("a") as file:
                    print(json.dumps(run, separators=(",", ":")), file=file)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("suite", choices=SUITES)
    parser.add_argument("--solvers", nargs="*", choices=SOLVERS)
    parser.add_argument("--instances", nargs="+", type=int, help="0-5 served for tuning")
    parser.add_argument("--problems", nargs="+")
    parser.add_argument("--budget", type=int, help="evaluations per variable")
    parser.add_argument("--out", type=Path, default=RESULTS)
    parser.add_argument("--against", nargs="+", choices=SOLVERS, help="compare case by case")
    parser.add_argument("--fresh", action="store_true", help="run the solvers again")
    options = parser.parse_args()

    suite = SUITES[options.suite]
    for solver in suite.solvers if options.solvers is None else options.solvers:
        _fill(options, solver)
    runs = {p.stem: read_runs(p) for p in sorted((options.out / options.suite).glob("*.jsonl"))}
    print(profiles.table(suite, runs))
    if options.against:
        print(f"\n{profiles.against(suite, runs, options.against)}")


if __name__ == "__main__":
    main()
