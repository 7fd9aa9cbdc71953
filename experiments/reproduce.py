"""The paper's experiment: 32 problems, Algorithms 2-6, 100 seeds, 1,000,000 evaluations.

    python -m experiments.reproduce

Each finished cell is stored at once, so the same command resumes. It then prints the tables.
"""

import argparse
import functools
import json
import sys
from pathlib import Path
from typing import Any

import jax
import numpy as np

import dgjax
from experiments import reproduce_tables

ALGORITHMS = "es-plus", "es-comma", "dg-es-plus", "dg-es-comma", "dg"
AUTO_EVALS_PER_VARIABLE = 10_000
NEAR_ENOUGH = 1e-8  # Stopping this close to the minimum changes no printed digit.


@functools.cache
def _family(members: tuple[str, ...]) -> Any:
    """Problems of one dimension as one function, so that a method compiles 5 times, not 32."""
    functions = [dgjax.problems.get(name).fun for name in members]
    return lambda x, which: jax.lax.switch(which, functions, x)


def _run_cell(name: str, names: list[str], method: str, seeds: int, budget: int) -> dict[str, Any]:
    problem = dgjax.problems.get(name)
    members = tuple(other for other in names if dgjax.problems.get(other).dim == problem.dim)
    is_auto = method == "auto"
    result = dgjax.sweep(
        _family(members),
        args=(members.index(name),),
        bounds=problem.bounds,
        method=dgjax.methods.get(method, None if is_auto else "paper"),
        seeds=seeds,
        max_evals=min(budget, AUTO_EVALS_PER_VARIABLE * problem.dim) if is_auto else budget,
        target=problem.f_min + NEAR_ENOUGH,
    )
    gaps = np.asarray(result.fun) - problem.f_min
    return {
        "problem": problem.id,
        "method": method,
        "mean_nfev": round(float(np.mean(np.asarray(result.nfev)))),
        "gaps": [0 if gap <= NEAR_ENOUGH else float(f"{gap:.6g}") for gap in gaps],
    }


def _read_cells(path: Path) -> dict[tuple[str, str], dict[str, Any]]:
    lines = path.read_text().splitlines() if path.exists() else []
    cells = (json.loads(line) for line in lines if line.endswith("}") and line.count("{") == 1)
    return {(cell["problem"], cell["method"]): cell for cell in cells}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--quick", action="store_true", help="2 problems, 2 methods, 10 short runs")
    parser.add_argument("--out", type=Path, help="where results are stored")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)

    names, methods = dgjax.problems.names("paper"), (*ALGORITHMS, "auto")
    seeds, budget, folder = 100, 1_000_000, "results"
    if options.quick:
        names, methods = ["branin", "hump"], ("es-plus", "dg-es-plus")
        seeds, budget, folder = 10, 5000, ".work"
    path = options.out or Path(__file__).parent / folder / "reproduction.jsonl"
    path.parent.mkdir(parents=True, exist_ok=True)
    stored = _read_cells(path)
    for method in methods:
        for name in names:
            if (dgjax.problems.get(name).id, method) not in stored:
                print(method, name, file=sys.stderr, flush=True)
                cell = _run_cell(name, names, method, seeds, budget)
                with path.open("a") as file:
                    print(json.dumps(cell, separators=(",", ":")), file=file)
    print(reproduce_tables.render(_read_cells(path)))


if __name__ == "__main__":
    main()
