"""The commands and their options."""

import argparse
import functools
import shutil
from collections.abc import Sequence
from typing import Any, NoReturn

from dgjax._front.cases import NEAR
from dgjax._problem.loss import LOSSES
from dgjax._results.text import WIDTH
from dgjax._version import __version__

_PROBLEM = "a name or id from `dgjax problems`, file.py:function, or module:function"
_EXAMPLES = """examples:
  dgjax run rastrigin --shift --seeds 20
  dgjax run model.py:cost --bounds -5 5 --dim 10
  dgjax fit model.py:residuals --x0 1 0.5 2
  dgjax run simulator.py:cost --bounds 0 1 --dim 6 --workers 8 --parallel 8
  dgjax compare rastrigin ackley --methods es-plus cma-es --plot curves.png"""
_NOT_FOR_FITS = {
    "shift": None,
    "rotate": None,
    "maximize": False,
    "stop_at_minimum": False,
    "tolerance": NEAR,
}


class _Parser(argparse.ArgumentParser):
    def __init__(self, **settings: Any) -> None:
        width = min(shutil.get_terminal_size().columns - 2, WIDTH)
        formatter = functools.partial(argparse.RawDescriptionHelpFormatter, width=width)
        super().__init__(allow_abbrev=False, formatter_class=formatter, **settings)

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"dgjax: error: {message}. See `{self.prog} --help`.\n")


def parse(argv: Sequence[str]) -> argparse.Namespace:
    """Exits with a message if the options cannot be read."""
    parser = _Parser(
        prog="dgjax",
        description="Finds the minimum of a function from its values alone, without derivatives.",
        epilog=_EXAMPLES,
    )
    parser.add_argument("--version", action="version", version=f"dgjax {__version__}")
    commands = parser.add_subparsers(dest="command", required=True)

    def command(name: str, summary: str) -> argparse.ArgumentParser:
        sub = commands.add_parser(name, help=summary, description=summary)
        sub.add_argument("--json", action="store_true", help="print strict JSON and nothing else")
        return sub

    run = command("run", "Minimise one problem, with one seed or many.")
    run.add_argument("problem", metavar="PROBLEM", help=_PROBLEM)
    run.add_argument("--method", default="auto", help="see `dgjax methods` (default: auto)")
    fit = command("fit", "Fit a model to data, and report its parameters with their errors.")
    fit.add_argument("problem", metavar="RESIDUALS", help="file.py:function, or module:function")
    fit.add_argument("--method", default="auto", help="see `dgjax methods` (default: auto)")
    fit.set_defaults(**_NOT_FOR_FITS)
    compare = command("compare", "Run several methods on each problem, and test which is better.")
    compare.add_argument("problems", metavar="PROBLEM", nargs="+", help=_PROBLEM)
    compare.add_argument(
        "--methods",
        "--method",
        metavar="METHOD",
        nargs="+",
        action="extend",
        required=True,
        help="see `dgjax methods`",
    )
    compare.set_defaults(log=None, warm_start=None)
    for sub, seeds in ((run, 1), (fit, None), (compare, 20)):
        add_problem = sub.add_argument_group("the problem").add_argument
        add_search = sub.add_argument_group("the search").add_argument
        _add_problem(add_problem)
        _add_search(add_search, "until the fit has settled" if sub is fit else "10,000 a variable")
        if seeds:
            _add_runs(add_problem, add_search, seeds)
        else:
            _add_fit(add_problem, add_search)
        calling = sub.add_argument_group("functions that are not JAX code", "Each implies --host.")
        _add_calling(calling.add_argument)
        add_output = sub.add_argument_group("output").add_argument
        _add_output(add_output, "the residuals" if sub is fit else "convergence and runtimes")
        if sub is not compare:
            add_search("--warm-start", metavar="FILE.csv", help="begin from the points of a log")
            add_output("--log", metavar="FILE.csv", help="write every evaluation")
    command("problems", "List the built-in problems.")
    command("methods", "List the methods.")
    if not argv:
        parser.exit(2, parser.format_help())
    return parser.parse_args([_shielded(word) for word in argv])


def _add_problem(add: Any) -> None:
    many = {"nargs": "+", "action": "extend", "type": _number}
    add("--dim", type=_count, metavar="N", help="the number of variables")
    add("--bounds", **many, metavar="LOW HIGH", help="one pair for all variables, or one for each")
    add("--x0", **many, metavar="X", help="a start: one number for all variables, or one for each")
    add("--stochastic", action="store_true", help="the function is f(x, key), with a JAX key")
    add(
        "--constraint",
        action="append",
        metavar="FILE.py:G",
        help="require g(x) <= 0; may be repeated",
    )
    add(
        "--integer",
        nargs="*",
        action="extend",
        type=_natural,
        metavar="I",
        help="the variables, counted from 0, that are whole numbers; alone, all of them",
    )


def _add_search(add: Any, budget: str) -> None:
    add(
        "--max-evals",
        type=_count,
        metavar="N",
        help=f"the most evaluations in each run (default: {budget})",
    )
    add(
        "--parallel",
        type=_count,
        metavar="W",
        help="how many points can be evaluated at once; auto and cma-es then ask for that many",
    )
    add("--target", type=_number, metavar="VALUE", help="stop a run when it reaches this value")
    add(
        "--time-limit",
        type=_number,
        metavar="SECONDS",
        help="stop after this long, for all the seeds of one method on one problem",
    )
    add("--stall-evals", type=_count, metavar="N", help="stop after N evaluations without a gain")
    add("--stall-tol", type=_number, metavar="T", help="the least relative gain that counts there")
    add("--float32", action="store_true", help="compute in float32 instead of float64")


def _add_runs(add_problem: Any, add: Any, seeds: int) -> None:
    """What `run` and `compare` have, and `fit` has not."""
    seeded = {"nargs": "?", "const": 0, "type": _natural, "metavar": "SEED"}
    add_problem("--shift", **seeded, help="move a built-in problem's minimum to a random place")
    add_problem(
        "--rotate", **seeded, help="turn a built-in problem, so that its variables interact"
    )
    add_problem("--maximize", action="store_true", help="seek the highest value")
    add_problem(
        "--loss",
        choices=LOSSES,
        help="the function returns residuals: minimise the sum of their squares, the sum of their "
        "absolute values, the largest, the largest absolute value, or a robust sum",
    )
    add(
        "--preset",
        metavar="paper",
        help="run dg, es-* and dg-es-* with the settings that Abbass, Bagirov and Zhang published "
        "in 2003: first steps of length 3, and 50 evaluations for each local search",
    )
    add(
        "--seeds",
        type=_seeds,
        default=seeds,
        metavar="N",
        help=f"run seeds 0 to N - 1, or a list with commas such as 3,7 or 3, (default: {seeds})",
    )
    add(
        "--tolerance",
        type=_number,
        default=NEAR,
        metavar="T",
        help="a run is near a built-in problem's known minimum m if it is within T (1 + |m|) of it "
        "(default: %(default)s)",
    )
    add("--stop-at-minimum", action="store_true", help="stop a run near the known minimum")


def _add_fit(add: Any, add_search: Any) -> None:
    add("--loss", choices=LOSSES, default="squares", help="what to minimise (default: squares)")
    add("--absolute-sigma", action="store_true", help="each residual's standard deviation is 1")
    add(
        "--nan-policy",
        choices=("fail", "omit"),
        default="fail",
        help="omit: leave out the residuals that are NaN at the start",
    )
    add("--bootstrap", type=_natural, default=0, metavar="K", help="take the errors from K refits")
    add_search("--seed", type=_whole, default=0, metavar="S", help="of the search (default: 0)")


def _add_calling(add: Any) -> None:
    add("--host", action="store_true", help="call the function with NumPy arrays, as Python")
    add("--vectorized", action="store_const", const=True, help="it takes many points, as rows")
    add(
        "--workers",
        type=_whole,
        metavar="N",
        help="call it in N processes, or -1 for one a core; --parallel keeps them busy",
    )
    add("--timeout", type=_number, metavar="SECONDS", help="end a call that takes longer")
    add(
        "--on-error",
        choices=("raise", "nan"),
        help="whether an exception, a crash or a timeout ends the search (the default), or counts "
        "as a point without a value",
    )


def _add_output(add: Any, drawn: str) -> None:
    add("--out", metavar="PATH", help="write the runs as .csv, .json, or .npz for dgjax.load")
    add("--plot", metavar="PATH", help=f"draw {drawn}, as .png, .pdf or .svg")
    add("--checkpoint", metavar="PATH", help="save here as it runs, and resume from here")
    add(
        "--resume",
        choices=("checked", "anyway"),
        default="checked",
        help="anyway: resume from the checkpoint even if the function or the method has changed",
    )
    add("--quiet", action="store_true", help="show no progress")
    add("--no-cache", action="store_true", help="neither read nor store compiled programs")


def _shielded(word: str) -> str:
    """argparse reads -1e-3 and -inf as options, but not after a space, which `float` ignores."""
    try:
        float(word.partition(",")[0])
    except ValueError:
        return word
    return f" {word}" if word.startswith("-") else word


def _number(word: str) -> float:
    try:
        return float(word)
    except ValueError:
        raise argparse.ArgumentTypeError(f"{word.strip()!r} is not a number") from None


def _whole(word: str, least: float = -float("inf")) -> int:
    number = _number(word)
    if not number.is_integer():
        raise argparse.ArgumentTypeError(f"{word.strip()} is not a whole number")
    if number < least:
        raise argparse.ArgumentTypeError(f"must be at least {least}, but is {word.strip()}")
    return int(word) if word.strip(" -").isdecimal() else int(number)  # Long seeds stay exact.


def _natural(word: str) -> int:
    return _whole(word, 0)


def _count(word: str) -> int:
    return _whole(word, 1)


def _seeds(word: str) -> int | list[int]:
    return [_whole(part) for part in word.split(",") if part] if "," in word else _count(word)
