"""The counterparts of the paper's Tables 2-4, and the test of its claim, as Markdown."""

import csv
from pathlib import Path
from typing import Any

import numpy as np
from scipy.stats import mannwhitneyu

import dgjax
from dgjax._results.ranks import holm

Cells = dict[tuple[str, str], dict[str, Any]]
_HEADINGS = {
    "dg": "Alg2",
    "es-plus": "Alg3",
    "es-comma": "Alg4",
    "dg-es-plus": "Alg5",
    "dg-es-comma": "Alg6",
}
_TABLES = {
    "Table 2: comma selection": ("dg-es-comma", "es-comma"),
    "Table 3: plus selection": ("dg-es-plus", "es-plus"),
    "Table 4: the local search alone, and `auto`": ("dg", "auto"),
}


def _printed() -> dict[tuple[str, str], str]:
    with (Path(__file__).parent / "printed_tables.csv").open() as file:
        rows = list(csv.DictReader(file))
    return {(r["problem"], r["heading"]): f"{r['best']} / {r['mean']} / {r['std']}" for r in rows}


def _ours(cell: dict[str, Any]) -> str:
    gaps = np.array(cell["gaps"])
    values = gaps + dgjax.problems.get(cell["problem"]).f_min
    numbers = (f"{round(v, 2) + 0.0:g}" for v in (values.min(), values.mean(), values.std(ddof=1)))
    return f"{' / '.join(numbers)} ({np.sum(gaps == 0)})"


def _markdown(header: list[str], rows: list[list[str]]) -> str:
    return "\n".join(f"| {' | '.join(row)} |" for row in (header, ["---"] * len(header), *rows))


def _table(cells: Cells, problems: list[str], methods: list[str]) -> str:
    printed, header = _printed(), ["Problem"]
    rows = [[f"{problem} {dgjax.problems.get(problem).name}"] for problem in problems]
    for method in methods:
        heading = _HEADINGS.get(method)
        header += [f"`{method}`", *([f'Printed under "{heading}"'] if heading else [])]
        for row, problem in zip(rows, problems, strict=True):
            row += [
                _ours(cells[problem, method]),
                *([printed[problem, heading]] if heading else []),
            ]
    return _markdown(header, rows)


def _verdicts(cells: Cells, problems: list[str], hybrid: str, plain: str) -> list[str]:
    """Two-sided Mann-Whitney tests on the final values, at 5% after Holm's correction."""
    samples = [[np.array(cells[p, m]["gaps"]) for m in (hybrid, plain)] for p in problems]
    tests = [mannwhitneyu(*pair) for pair in samples]
    p_values = np.nan_to_num([test.pvalue for test in tests], nan=1)
    differs = np.array(holm(list(p_values))) < 0.05
    leads = np.array(
        [t.statistic < len(a) * len(b) / 2 for t, (a, b) in zip(tests, samples, strict=True)]
    )
    means = np.round([[a.mean(), b.mean()] for a, b in samples], 2)

    def listed(chosen: np.ndarray) -> str:
        return f"{chosen.sum()}" + f" ({', '.join(np.array(problems)[chosen])})" * bool(
            chosen.any()
        )

    lower, higher = np.sum(means[:, 0] < means[:, 1]), np.sum(means[:, 0] > means[:, 1])
    by_mean = f"{lower} / {len(problems) - lower - higher} / {higher}"
    return [
        f"`{hybrid}` against `{plain}`",
        listed(differs & leads),
        str(np.sum(~differs)),
        listed(differs & ~leads),
        by_mean,
    ]


def render(cells: Cells) -> str:
    problems = list(dict.fromkeys(problem for problem, _ in cells))
    methods = {method for _, method in cells}
    pairs = [pair for pair in _TABLES.values() if set(pair) <= methods and "auto" not in pair]
    header = ["", "Hybrid better", "No difference", "Hybrid worse", "Mean lower / equal / higher"]
    parts = ["## The claim", _markdown(header, [_verdicts(cells, problems, *p) for p in pairs])]
    for title, columns in _TABLES.items():
        if present := [method for method in columns if method in methods]:
            parts += [f"## {title}", _table(cells, problems, present)]
    return "\n\n".join(parts)
