"""Chooses the command, and turns the way it ended into an exit code."""

import os
import sys
import warnings
from collections.abc import Sequence

from dgjax.cli import _fit, _listings, _search
from dgjax.cli._errors import explain, plain_warning
from dgjax.cli._options import parse

_COMMANDS = {
    "run": _search.run,
    "fit": _fit.fit_model,
    "compare": _search.compare_methods,
    "problems": _listings.list_problems,
    "methods": _listings.list_methods,
}
_INTERRUPTED, _BROKEN_PIPE = 130, 141  # What shells report for SIGINT and SIGPIPE.


def main(argv: Sequence[str] | None = None) -> int:
    """Runs the `dgjax` command and returns its exit code."""
    options = parse(sys.argv[1:] if argv is None else argv)
    usual, warnings.formatwarning = warnings.formatwarning, plain_warning
    try:
        code = _COMMANDS[options.command](options)
        sys.stdout.flush()
        return code
    except KeyboardInterrupt:
        print("dgjax: interrupted.", file=sys.stderr)
        return _INTERRUPTED
    except (Exception, SystemExit) as error:
        if isinstance(error, BrokenPipeError) and not hasattr(error, "dgjax_result"):
            # The reader left, as `head` does. Python would complain again when it flushes at exit.
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
            return _BROKEN_PIPE
        explanation = explain(error)
        if explanation is None:
            raise
        text, code = explanation
        print(text, file=sys.stderr)
        return code
    finally:
        warnings.formatwarning = usual
