"""Words an exception for someone at a terminal."""

import os
import re
import sysconfig
import traceback
from pathlib import Path

import jax

from dgjax.cli._usercode import loaded_files

FAILED, BAD_INPUT = 1, 2
_MISTAKES = (ValueError, TypeError, OSError, ImportError, MemoryError)
_FRAME = re.compile(r'^  File "(.*)", line \d+.*\n(?:    .*\n)*', re.MULTILINE)
_FLAGS = re.compile(r"(?<![\w/.'-])(max_evals|stall_evals|time_limit)\b(?![./])")
_HOST_HINT = "On the command line, add --host."
_LIBRARY_NOTES = ("The best so far", "--------------------\nFor simplicity, JAX")


def explain(error: BaseException) -> tuple[str, int] | None:
    """The message and the exit code; `None` for a fault of dgjax, which keeps its traceback."""
    notes = [n for n in getattr(error, "__notes__", ()) if not n.startswith(_LIBRARY_NOTES)]
    error.__notes__ = []
    lines = [*traceback.format_tb(error.__traceback__), *traceback.format_exception_only(error)]
    # A worker's traceback arrives as a note, so frames are filtered as text.
    trace = _FRAME.sub(_own_frame, "".join([*lines, *(f"{note}\n" for note in notes)]))
    if _FRAME.search(trace):
        text, code = f"dgjax: error in your code:\n{trace.rstrip()}", FAILED
    elif isinstance(error, _MISTAKES):
        text, code = as_flags("\n".join([f"dgjax: error: {error}", *notes])), BAD_INPUT
    elif hasattr(error, "dgjax_result"):  # A function written in C, or a worker that died.
        text, code = f"dgjax: error: {trace.rstrip()}", FAILED
    else:
        return None
    return f"{text}\n{_HOST_HINT}" if "dgjax.host(" in text else text, code


def as_flags(message: str) -> str:
    """Spells the library's keywords as options."""
    return _FLAGS.sub(lambda match: "--" + match[1].replace("_", "-"), message)


def _own_frame(frame: re.Match[str]) -> str:
    folders = [sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib")]
    folders += [str(Path(__file__).parents[1]), str(Path(jax.__file__).parent)]
    is_library = frame[1].startswith(("<", *(folder + os.sep for folder in folders)))
    return frame[0] if frame[1] in loaded_files or not is_library else ""
