"""Words an exception for someone at a terminal."""

import os
import re
import sysconfig
import traceback
from pathlib import Path

import jax

from dgjax.cli._usercode import loaded_files

FAILED, BAD_INPUT = 1, 2
_MISTAKES = (ValueError, TypeError, OSError, ImportError, SyntaxError)
_FRAME = re.compile(r'^  File "(.*)", line \d+.*\n(?:    .*\n)*', re.MULTILINE)
_FLAGS = re.compile(
    r"(?<![\w/.'-])(max_evals|stall_evals|stall_tol|time_limit|warm_start|absolute_sigma)\b(?![./])"
)
_KEYWORDS = re.compile(
    r'\b(resume|on_error|loss|timeout|parallel|bootstrap|nan_policy)=(?:"([\w-]+)"| )?'
)
_BAD_ENCODING = re.compile(r"source code.*null bytes|unicode error.*utf-8")
_ENCODING_HINT = "Is a Python file saved as UTF-16, or in another encoding? Save it as UTF-8."
_MEMORY = "The search does not fit in memory. Use fewer variables or seeds."
_HOST_HINT = "On the command line, add --host."
_LIBRARY_NOTES = ("The best so far", "--------------------\nFor simplicity, JAX")


def explain(error: BaseException) -> tuple[str, int] | None:
    """The message and the exit code; `None` for a fault of dgjax, which keeps its traceback."""
    notes = [n for n in getattr(error, "__notes__", ()) if not n.startswith(_LIBRARY_NOTES)]
    error.__notes__ = []
    if isinstance(error, SyntaxError | ValueError) and _BAD_ENCODING.search(str(error)):
        notes.append(_ENCODING_HINT)
    lines = [*traceback.format_tb(error.__traceback__), *traceback.format_exception_only(error)]
    # A worker's traceback arrives as a note, so frames are filtered as text.
    trace = _FRAME.sub(_own_frame, "".join([*lines, *(f"{note}\n" for note in notes)]))
    if _FRAME.search(trace):
        text, code = f"dgjax: error in your code:\n{trace.rstrip()}", FAILED
    elif isinstance(error, MemoryError) or str(error).startswith("RESOURCE_EXHAUSTED"):
        text, code = f"dgjax: error: {_MEMORY}", BAD_INPUT
    elif isinstance(error, _MISTAKES) and not isinstance(error, TimeoutError):
        cause = str(error) or type(error).__name__
        text, code = as_flags("\n".join([f"dgjax: error: {cause}", *notes])), BAD_INPUT
    elif hasattr(error, "dgjax_result"):  # A function written in C, a timeout or a dead worker.
        text, code = as_flags(f"dgjax: error: {trace.rstrip()}"), FAILED
    else:
        return None
    return f"{text}\n{_HOST_HINT}" if "dgjax.host(" in text else text, code


def as_flags(message: str) -> str:
    """Spells the library's keywords as options."""
    message = _FLAGS.sub(lambda match: _flag(match[1]), message)
    return _KEYWORDS.sub(lambda match: f"{_flag(match[1])} {match[2] or ''}", message)


def plain_warning(
    message: Warning | str, category: type, filename: str, lineno: int, line: str | None = None
) -> str:
    """For `warnings.formatwarning`. A place in the command's own code would mean nothing."""
    place = f" ({filename}, line {lineno})" if filename in loaded_files else ""
    return f"dgjax: warning: {as_flags(str(message))}{place}\n"


def _flag(keyword: str) -> str:
    return "--" + keyword.replace("_", "-")


def _own_frame(frame: re.Match[str]) -> str:
    folders = [sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib")]
    folders += [str(Path(__file__).parents[1]), str(Path(jax.__file__).parent)]
    is_library = frame[1].startswith(("<", *(folder + os.sep for folder in folders)))
    return frame[0] if frame[1] in loaded_files or not is_library else ""
