"""The commands and their options."""

import argparse
from collections.abc import Sequence
from typing import Any, NoReturn

from dgjax._front.cases import NEAR
from dgjax._version import __version__

_PROBLEM = "a name or id from `dgjax problems`, file.py:function, or module:function"
_EXAMPLES = """examples:
  dgjax run rastrigin --method dg-es-plus --seeds 100 --max-evals 1e6
  dgjax run model.py:loss --bounds -5 5 --dim 10
  dgjax compare rastrigin ackley --methods es-plus cma-es --plot curves.png"""


class _Parser(argparse.ArgumentParser):
    def __init__(self, **settings: Any) -> None:
        super().__init__(allow_abbrev=False, **settings)

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"dgjax: error: {message}. See `{self.prog} --help`.\n")


def parse(argv: Sequence[str]) -> argparse.Namespace:
    """Exits with a message if the options cannot be read."""
    parser = _Parser(
        prog="dgjax",
        description="Derivative-free optimisation in JAX.",
        epilog=_EXAMPLES,
        formatter_class=argparse.RawDescriptionHelpFormatter,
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
    compare = command("compare", "Run several methods on several problems, and test the gaps.")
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
    for sub, seeds in ((run, 1), (compare, 20)):
        _add_problem(sub.add_argument_group("the problem").add_argument)
        _add_search(sub.add_argument_group("the search").add_argument, seeds)
        _add_calling(sub.add_argument_group("functions that are not JAX code").add_argument)
        _add_output(sub.add_argument_group("output").add_argument)
    command("problems", "List the built-in problems.")
    command("methods", "List the methods.")
    if not argv:
        parser.exit(2, parser.format_help())
    return parser.parse_args([_shielded(word) for word in argv])


def _add_problem(add: Any) -> None:
    many = {"nargs": "+", "action": "extend", "type": _number}
    seeded = {"nargs": "?", "const": 0, "type": _natural, "metavar": "SEED"}
    add("--dim", type=_count, metavar="N", help="the number of variables")
    add("--bounds", **many, metavar="LOW HIGH", help="one pair for all variables, or one for each")
    add("--x0", **many, metavar="X", help="a start: one number for all variables, or one for each")
    add("--shift", **seeded, help="move a built-in problem's minimiser")
    add("--rotate", **seeded, help="rotate a built-in problem")
    add("--maximize", action="store_true", help="seek the highest value")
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


def _add_search(add: Any, seeds: int) -> None:
    add("--preset", help='"paper" for the settings of the paper')
    add(
        "--seeds",
        type=_seeds,
        default=seeds,
        metavar="N",
        help=f"run seeds 0 to N - 1, or a list with commas such as 3,7 or 3, (default: {seeds})",
    )
    add("--max-evals", type=_count, metavar="N", help="for each run (default: 10,000 a variable)")
    add("--target", type=_number, metavar="VALUE", help="stop a run when it reaches this value")
    add(
        "--tolerance",
        type=_number,
        default=NEAR,
        metavar="T",
        help="near the known minimum means within T (1 + |f_min|) (default: %(default)s)",
    )
    add("--stop-at-minimum", action="store_true", help="stop a run near the known minimum")
    add("--time-limit", type=_number, metavar="SECONDS", help="for all the seeds of one method")
    add("--stall-evals", type=_count, metavar="N", help="stop after N evaluations without a gain")
    add("--float32", action="store_true", help="compute in float32 instead of float64")


def _add_calling(add: Any) -> None:
    add("--host", action="store_true", help="call the function with NumPy arrays, as Python")
    add("--vectorized", action="store_true", help="it takes points as rows; implies --host")
    add("--workers", type=_whole, metavar="N", help="processes, -1 for all cores; implies --host")


def _add_output(add: Any) -> None:
    add("--out", metavar="PATH", help="write the runs as .csv, .json, or .npz for dgjax.load")
    add("--plot", metavar="PATH", help="draw convergence and runtimes, as .png, .pdf or .svg")
    add("--checkpoint", metavar="PATH", help="save here as it runs, and resume from here")
    add("--quiet", action="store_true", help="show no progress bar")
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
