"""Tables, data profiles and runtime distributions from stored runs."""

from pathlib import Path
from typing import Any

import numpy as np

from experiments.suites import Suite

Runs = dict[str, dict[str, Any]]  # By solver, then by case.


def _costs(suite: Suite, runs: list[dict[str, Any]], targets: Any) -> np.ndarray:
    """Evaluations per variable to reach each target of each run; infinite if it never did."""
    return np.array(
        [
            run["hits"][i] / (run["dim"] + suite.offset) if i < len(run["hits"]) else np.inf
            for run in runs
            for i in targets
        ]
    )


def _row(suite: Suite, name: str, runs: list[dict[str, Any]]) -> str:
    budgets = [b for b in suite.budgets if all(run["budget"] >= b for run in runs)]
    cells = []
    for targets in suite.measures.values():
        reached = [_costs(suite, runs, targets) <= budget for budget in budgets]
        counted = len(suite.instances) == 1
        cells.append(" / ".join(f"{r.sum()}" if counted else f"{r.mean():.3f}" for r in reached))
    return f"| {name} | {len(runs)} | {' | '.join(cells)} |"


def table(suite: Suite, runs: Runs) -> str:
    """Solvers are grouped by the cases that they ran, each group under the suite's first solver."""
    lead = suite.solvers[0]
    lines = [
        f"| Solver | Runs | {' | '.join(suite.measures)} |",
        "|---" * (2 + len(suite.measures)) + "|",
    ]
    for cases in sorted({frozenset(own) for own in runs.values()}, key=len, reverse=True):
        if cases <= runs.get(lead, {}).keys():
            lines.append(_row(suite, f"**{lead}**", [runs[lead][case] for case in cases]))
        lines += [
            _row(suite, name, list(own.values()))
            for name, own in runs.items()
            if name != lead and own.keys() == cases
        ]
    return "\n".join(lines)


def draw(suite: Suite, runs: Runs, title: str, path: Path) -> None:
    """The share of targets reached against evaluations, on the cases that all solvers ran."""
    from matplotlib.figure import Figure

    shown = [name for name in suite.solvers if runs.get(name)]
    cases = set.intersection(*(set(runs[name]) for name in shown)) if len(shown) > 1 else set()
    if not cases:
        return
    figure = Figure(figsize=(2.5 + 4 * len(suite.measures), 3.8), layout="constrained")
    panels = figure.subplots(1, len(suite.measures), squeeze=False)[0]
    for axes, (measure, targets) in zip(panels, suite.measures.items(), strict=True):
        for name in shown:
            own = [runs[name][case] for case in cases]
            budgets = np.geomspace(1, min(run["budget"] for run in own), 200)
            shares = np.mean(_costs(suite, own, targets)[:, None] <= budgets, axis=0)
            style = {"color": "black", "linewidth": 2.2} if name == suite.solvers[0] else {}
            axes.semilogx(budgets, shares, label=name, **style)
        unit = "(n + 1)" if suite.offset else "n"
        axes.set(xlabel=f"evaluations / {unit}", ylabel=measure, ylim=(0, 1.02))
        axes.grid(alpha=0.3)
    figure.suptitle(f"{title}, {len(cases)} runs each")
    panels[0].legend(loc="upper left", frameon=False)
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=90)
