"""`--out`, `--plot`, `--log` and `--warm-start`."""

import argparse
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

from dgjax import plots
from dgjax._files import check_writable, deliver, replacing
from dgjax._results.comparison import Comparison
from dgjax._results.evaluations import VALUE
from dgjax._results.extras import require
from dgjax._results.fit import Fit
from dgjax._results.result import Result

_SUFFIXES = {"out": (".csv", ".json", ".npz"), "plot": (".png", ".pdf", ".svg"), "log": (".csv",)}


def check_files(options: argparse.Namespace) -> None:
    """Fails now rather than after the work, and fixes the paths in case the user's code moves."""
    for name, suffixes in _SUFFIXES.items():
        if (path := getattr(options, name)) is not None:
            if Path(path).suffix.lower() not in suffixes:
                raise ValueError(f"--{name} must end in one of {', '.join(suffixes)}: {path!r}.")
            check_writable(path)
    if options.plot is not None:
        require("matplotlib.figure", "plot")
    given = [
        name
        for name in (*_SUFFIXES, "checkpoint", "warm_start")
        if getattr(options, name) is not None
    ]
    paths = {name: os.path.abspath(getattr(options, name)) for name in given}
    if len(set(map(os.path.realpath, paths.values()))) < len(paths):
        flags = ", ".join(f"--{name.replace('_', '-')}" for name in paths)
        raise ValueError(f"These each need a path of their own: {flags}.")
    vars(options).update(paths)


def write_runs(path: str, runs: Result | Comparison, json: Callable[[], str]) -> None:
    suffix = Path(path).suffix.lower()
    if suffix == ".npz":
        runs.save(path)
    else:
        deliver(json() if suffix == ".json" else runs.to_csv(), path)


def read_log_file(path: str) -> Any:
    """As a DataFrame. With commas and points, as `--log` writes it."""
    table = require("pandas", "pandas").read_csv(path)
    if VALUE not in table:
        raise ValueError(f"{path} has no column {VALUE!r}, so it is no log. It has {list(table)}.")
    if not logged_dim(table):
        raise ValueError(
            f"{path} has the columns {list(table)}. The function takes a vector, so name those "
            "of its variables x[0], x[1] and so on."
        )
    return table.set_axis(table.index + 2)  # Rows as a spreadsheet numbers them.


def logged_dim(table: Any) -> int:
    return sum(str(name).strip().startswith("x[") for name in table)


def write_log(path: str | None, runs: Result | Comparison) -> None:
    if path is not None and isinstance(runs, Result) and runs.evaluations is not None:
        runs.evaluations.to_csv(path)


def write_fit_plot(path: str, fit: Fit) -> None:
    """The residuals, and any refits."""
    columns = 1 if fit.samples is None else 2
    figure = require("matplotlib.figure", "plot").Figure((5.5 * columns, 3.8), layout="constrained")
    plots.residuals(fit, ax=figure.add_subplot(1, columns, 1))
    if fit.samples is not None:
        plots.samples(fit, ax=figure.add_subplot(1, columns, 2))
    _save(figure, path)


def write_plot(path: str, comparison: Comparison) -> None:
    """A row for each problem: convergence, and runtimes where there is a target."""
    problems = comparison.problems
    aimed = [problem for problem in problems if comparison.targets[problem] is not None]
    rows, columns = len(problems), 2 if aimed else 1
    size = (5.5 * columns, 3.8 * rows)
    figure = require("matplotlib.figure", "plot").Figure(size, layout="constrained")
    for row, problem in enumerate(problems):
        ax = figure.add_subplot(rows, columns, row * columns + 1)
        plots.convergence(comparison, problem=problem, ax=ax)
        if problem in aimed:
            ax = figure.add_subplot(rows, columns, row * columns + 2)
            plots.runtimes(comparison, problem=problem, ax=ax)
    _save(figure, path)


def _save(figure: Any, path: str) -> None:
    with replacing(path) as file:
        figure.savefig(file, format=Path(path).suffix[1:].lower(), dpi=120)
