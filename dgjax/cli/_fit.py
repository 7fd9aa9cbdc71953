"""`dgjax fit`."""

import argparse

from dgjax._front.fit import fit
from dgjax._results.fit import Fit
from dgjax._results.result import Result
from dgjax.cli._errors import FAILED, as_flags
from dgjax.cli._files import write_fit_plot, write_log, write_runs
from dgjax.cli._problem import read_problem
from dgjax.cli._search import prepare, show_even_if_stopped, watching
from dgjax.cli._usercode import is_reference


def fit_model(options: argparse.Namespace) -> int:
    if not is_reference(options.problem):
        raise ValueError(
            f"Name a function that returns residuals, as file.py:function, not {options.problem!r}."
        )
    stdout = prepare(options)
    keywords = read_problem(options.problem, options).keywords | watching(options)
    own = {name: getattr(options, name) for name in ("absolute_sigma", "nan_policy", "bootstrap")}

    def show(result: Result) -> int:
        """An interrupted fit is a plain result, without errors."""
        try:
            write_log(options.log, result)
            if options.out is not None:
                write_runs(options.out, result, result.to_json)
            if options.plot is not None and isinstance(result, Fit) and result.success:
                write_fit_plot(options.plot, result)
        finally:
            text = result.to_json() if options.json else f"{as_flags(repr(result))}\n"
            print(text, end="", file=stdout, flush=True)
        return 0 if result.success else FAILED

    return show_even_if_stopped(
        lambda: fit(**keywords, **own, method=options.method, key=options.seed), show
    )
