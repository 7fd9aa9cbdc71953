"""`dgjax run` and `dgjax compare`."""

import argparse
import contextlib
import sys
import time
from collections.abc import Callable
from typing import Any, TextIO

import numpy as np

from dgjax import methods
from dgjax._front.compare import compare
from dgjax._front.sweep import sweep
from dgjax._results.comparison import Comparison
from dgjax._results.result import Result
from dgjax.cli import _reports
from dgjax.cli._errors import FAILED
from dgjax.cli._files import check_files, write_log, write_plot, write_runs
from dgjax.cli._problem import read_problem
from dgjax.cli._process import configure_jax, reserve_stdout


def run(options: argparse.Namespace) -> int:
    stdout = prepare(options)
    method = methods.get(options.method, options.preset)
    case = read_problem(options.problem, options)
    case.check(method)
    began = time.perf_counter()

    def show(runs: Result) -> int:
        seconds, name = time.perf_counter() - began, case.name
        alone = Comparison({(name, options.method): runs}, {name: case.target}, {name: case.f_min})
        json, text = _reports.run_json, _reports.run_text
        return _present(
            runs,
            alone,
            lambda: json(case, runs, seconds),
            lambda: text(case, runs, seconds),
            options,
            stdout,
        )

    return show_even_if_stopped(
        lambda: sweep(**case.keywords, method=method, **_swept(options)), show
    )


def compare_methods(options: argparse.Namespace) -> int:
    stdout = prepare(options)
    labelled = {name: methods.get(name, options.preset) for name in options.methods}
    cases = [read_problem(word, options) for word in dict.fromkeys(options.problems)]
    problems = [case.keywords | {"name": case.name, "f_min": case.f_min} for case in cases]

    def show(runs: Comparison) -> int:
        text = _reports.comparison_text
        return _present(runs, runs, runs.to_json, lambda: text(runs), options, stdout)

    return show_even_if_stopped(
        lambda: compare(labelled, problems, tolerance=options.tolerance, **_swept(options)), show
    )


def prepare(options: argparse.Namespace) -> TextIO:
    if options.resume != "checked" and options.checkpoint is None:
        raise ValueError("--resume needs the file to resume from: give --checkpoint PATH.")
    check_files(options)
    configure_jax(options.float32, use_cache=not options.no_cache)
    return reserve_stdout() if options.json else sys.stdout


def _swept(options: argparse.Namespace) -> dict[str, Any]:
    return {"seeds": options.seeds} | watching(options)


def watching(options: argparse.Namespace) -> dict[str, Any]:
    return {
        "time_limit": options.time_limit,
        "checkpoint": options.checkpoint,
        "resume": options.resume,
        "progress": not options.quiet,
    }


def show_even_if_stopped(work: Callable[[], Any], show: Callable[[Any], int]) -> int:
    try:
        runs = work()
    except BaseException as error:
        partial = getattr(error, "dgjax_result", None)
        sweeps = partial.results.values() if isinstance(partial, Comparison) else [partial]
        # A search that saw no finite value must not replace an earlier --out.
        if any(runs is not None and np.isfinite(runs.fun).any() for runs in sweeps):
            with contextlib.suppress(BrokenPipeError):  # Ctrl-C ends the pipe's reader too.
                show(partial)
        raise
    return show(runs)


def _present(
    runs: Result | Comparison,
    comparison: Comparison,
    json: Callable[[], str],
    text: Callable[[], str],
    options: argparse.Namespace,
    stdout: TextIO,
) -> int:
    """Saves first, in case nobody reads; prints even if saving fails. Returns the exit code."""
    try:
        write_log(options.log, runs)
        if options.out is not None:
            write_runs(options.out, runs, json)
        if options.plot is not None:
            write_plot(options.plot, comparison)
    finally:
        print(json() if options.json else text(), end="", file=stdout, flush=True)
    found = any(np.any(result.success) for result in comparison.results.values())
    return 0 if found else FAILED
