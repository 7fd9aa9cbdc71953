"""What `dgjax run` and `dgjax compare` print."""

import collections

import numpy as np

from dgjax._front.cases import Case
from dgjax._results.comparison import Comparison
from dgjax._results.result import Result, document
from dgjax._results.table import strict_json
from dgjax._results.text import fill
from dgjax.cli._errors import as_flags

_SHOWN_VARIABLES = 50


def run_json(case: Case, runs: Result, seconds: float) -> str:
    facts = {"problem": case.name, "dim": runs.x.shape[-1], "f_min": case.f_min}
    return strict_json(facts | {"seconds": seconds} | document(runs, case.target))


def run_text(case: Case, runs: Result, seconds: float) -> str:
    best, summary = runs.best(), runs.summary(case.target)
    [row], dim, evals = summary, runs.x.shape[-1], np.sum(np.asarray(runs.nfev), dtype=np.int64)
    facts = {"best value": f"{best.fun:.12g}", "at x": _vector(best.x)}
    if best.fun_error > 0:
        error = f"standard error {best.fun_error:.2g}"
        error = error if best.fun_error < np.inf else "its error could not be estimated"
        facts["best value"] = f"{best.fun:.6g} (the function is noisy: {error})"
    if best.violation > 0:
        facts["violation"] = f"{best.violation:.6g}"
    if case.f_min is not None:
        facts["known minimum"] = f"{case.f_min:.12g}"
    if case.target is not None:
        goal = f"{case.target:.10g} or {'above' if runs.maximize else 'below'}"
        name = "near it" if case.f_min is not None and runs.target is None else "at target"
        facts[name] = f"{row['reached']} of {_counted(row['runs'], 'run')} ({goal})"
    ends = collections.Counter(runs.message).most_common()
    facts["ended"] = " ".join(
        (f"{_counted(count, 'run')}: " if row["runs"] > 1 else "") + as_flags(message)
        for message, count in ends
    )
    title = (
        f"{runs.method} on {case.name}: {_counted(dim, 'variable')}, {runs.fun.dtype}, "
        f"{_counted(evals, 'evaluation')} in {seconds:.1f} s"
    )
    lines = [fill(text, f"{name:15}") for name, text in facts.items()]
    table = [str(summary)] if row["runs"] > 1 else []
    return "\n\n".join([fill(title), *table, "\n".join(lines)]) + "\n"


def comparison_text(comparison: Comparison) -> str:
    tests = comparison.tests()
    return f"{comparison}\n\n{tests}\n" if len(tests) else f"{comparison}\n"


def _vector(x: np.ndarray) -> str:
    shown = " ".join(f"{value:.8g}" for value in x[:_SHOWN_VARIABLES])
    return shown if len(x) <= _SHOWN_VARIABLES else f"{shown} ... (--json and --out have all)"


def _counted(count: int | np.integer, noun: str) -> str:
    return f"{count:,} {noun}" + ("" if count == 1 else "s")
