"""`--out` and `--plot`."""

import argparse
import os
from collections.abc import Callable
from pathlib import Path

from dgjax import plots
from dgjax._files import check_writable, deliver, replacing
from dgjax._results.comparison import Comparison
from dgjax._results.extras import require
from dgjax._results.result import Result

_SUFFIXES = {"out": (".csv", ".json", ".npz"), "plot": (".png", ".pdf", ".svg")}


def check_files(options: argparse.Namespace) -> None:
    """Fails now rather than after the work, and fixes the paths in case the user's code moves."""
    for name, suffixes in _SUFFIXES.items():
        if (path := getattr(options, name)) is not None:
            if Path(path).suffix.lower() not in suffixes:
                raise ValueError(f"--{name} must end in one of {', '.join(suffixes)}: {path!r}.")
            check_writable(path)
    if options.plot is not None:
        require("matplotlib.figure", "plot")
    given = [name for name in ("out", "plot", "checkpoint") if getattr(options, name) is not None]
    paths = {name: os.path.abspath(getattr(options, name)) for name in given}
    if len(set(map(os.path.realpath, paths.values()))) < len(paths):
        raise ValueError("--out, --plot and --checkpoint each need a path of their own.")
    vars(options).update(paths)


def write_runs(path: str, runs: Result | Comparison, json: Callable[[], str]) -> None:
    suffix = Path(path).suffix.lower()
    if suffix == ".npz":
        runs.save(path)
    else:
        deliver(json() if suffix == ".json" else runs.to_csv(), path)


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
    with replacing(path) as file:
        figure.savefig(file, format=Path(path).suffix[1:].lower(), dpi=120)
