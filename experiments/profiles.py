"""Tables, data profiles and runtime distributions from stored runs."""

from pathlib import Path
from typing import Any

import numpy as np

from experiments.suites import Suite

Runs = dict[str, dict[str, Any]]  # By solver, then by case.


def _costs(suite: Suite, runs: list[dict[str, Any]], targets: Any) -> np.ndarray:
    """Units of budget to reach each target of each run; infinite if it never did."""
    return np.array(
        [
            run["hits"][i] / suite.evaluations(run["dim"]) if i < len(run["hits"]) else np.inf
            for run in runs
            for i in targets
        ]
    )


def _spent(suite: Suite, runs: list[dict[str, Any]]) -> list[int]:
    """The budgets that all these runs had."""
    return [b for b in suite.budgets if all(run["budget"] >= b for run in runs)]


def _row(suite: Suite, name: str, runs: list[dict[str, Any]]) -> str:
    budgets, cells = _spent(suite, runs), []
    for targets in suite.measures.values():
        reached = [_costs(suite, runs, targets) <= budget for budget in budgets]
        counted = len(suite.instances) == 1
        cells.append(" / ".join(f"{r.sum()}" if counted else f"{r.mean():.3f}" for r in reached))
    if suite.unit_name == "rounds":
        idle, spent = (sum(run[field] for run in runs) for field in ("idle", "nfev"))
        cells.append(f"{1 - idle / spent:.0%}")
    return _line(name, len(runs), *cells)


def _line(*cells: object) -> str:
    return f"| {' | '.join(map(str, cells))} |"


def _heading(*columns: str) -> list[str]:
    return [_line(*columns), "|---" * len(columns) + "|"]


def _of_problems(runs: dict[str, Any], problems: list[str]) -> list[dict[str, Any]]:
    return [run for case, run in runs.items() if case.partition("/")[0] in problems]


def _rounded(value: float) -> str:
    return f"{value:,.0f}" if abs(value) >= 100 else f"{value:.2f}"


def against(suite: Suite, runs: Runs, peers: list[str]) -> str:
    """On the cases that all of the `peers` solve, to the last target."""
    last = max(map(max, suite.measures.values()))
    cases = [c for c in runs[peers[0]] if all(len(runs[p][c]["hits"]) > last for p in peers)]
    costs = {
        name: _costs(suite, [own[case] for case in cases], [last])
        for name, own in runs.items()
        if all(case in own for case in cases)
    }
    within = suite.budgets[-1]
    lines = _heading("Solver", f"Solved of {len(cases)}", f"Median evaluations over {peers[0]}'s")
    for name, own in costs.items():
        lines.append(_line(name, np.sum(own <= within), f"{np.median(own / costs[peers[0]]):.2f}"))
    return "\n".join(lines)


def medians(suite: Suite, runs: Runs) -> str:
    """The median of the best values, and in brackets their quartiles, for each problem."""
    lines = _heading("Solver", "Seeds", *suite.problems())
    for name in sorted(runs, key=lambda name: (name != suite.solvers[0], name)):
        bests = [[r["best"] for r in _of_problems(runs[name], [p])] for p in suite.problems()]
        cells = (
            "{} ({} to {})".format(*map(_rounded, np.percentile(own, [50, 25, 75]))) if own else ""
            for own in bests
        )
        lines.append(_line(name, min(len(own) for own in bests if own), *cells))
    return "\n".join(lines)


def by_group(suite: Suite, runs: Runs) -> str:
    """Each of the suite's usual solvers on each group of problems, on all the cases that it ran."""
    assert suite.groups
    (targets,), lines = suite.measures.values(), _heading("Solver", "Runs", *suite.groups)
    for name in filter(runs.get, suite.solvers):
        budgets = _spent(suite, list(runs[name].values()))
        costs = (_costs(suite, _of_problems(runs[name], g), targets) for g in suite.groups.values())
        cells = (" / ".join(f"{np.mean(c <= b):.2f}" for b in budgets if len(c)) for c in costs)
        lines.append(_line(name, len(runs[name]), *cells))
    return "\n".join(lines)


def table(suite: Suite, runs: Runs) -> str:
    """Solvers are grouped by the cases that they ran, each group under the suite's first solver."""
    lead = suite.solvers[0]
    busy = ["Workers busy"] if suite.unit_name == "rounds" else []
    lines = _heading("Solver", "Runs", *suite.measures, *busy)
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
    if not cases or not suite.measures:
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
        unit = suite.unit_name or f"evaluations / {'(n + 1)' if suite.offset else 'n'}"
        axes.set(xlabel=unit, ylabel=measure, ylim=(0, 1.02))
        axes.grid(alpha=0.3)
    figure.suptitle(f"{title}, {len(cases)} runs each")
    panels[0].legend(loc="upper left", frameon=False)
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=90)
