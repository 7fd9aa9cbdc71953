"""Settings of the whole process: precision, the compilation cache and standard output."""

import contextlib
import os
import sys
import warnings
from typing import TextIO

import jax

from dgjax._drivers.programs.cache import private_folder, trim

_CACHE_BYTES = 500 * 2**20


def configure_jax(float32: bool, use_cache: bool) -> None:
    """Call it before the user's file is imported, so that its constants get the precision."""
    jax.config.update("jax_enable_x64", not float32)
    # Without its cache a run is only slower, which is not worth JAX's warning for each program.
    warnings.filterwarnings("ignore", "Error (reading|writing) persistent compilation cache")
    if not use_cache or os.environ.get("DGJAX_CACHE_DIR") in ("", "0"):
        jax.config.update("jax_enable_compilation_cache", False)
        os.environ["DGJAX_CACHE_DIR"] = "0"
    elif "JAX_COMPILATION_CACHE_DIR" not in os.environ and (folder := private_folder("compiled")):
        jax.config.update("jax_compilation_cache_dir", str(folder))
        with contextlib.suppress(OSError):
            # JAX's own limit locks the folder and needs a second file for each entry, which a
            # killed process can leave unwritten.
            trim(folder, _CACHE_BYTES)


def reserve_stdout() -> TextIO:
    """The real standard output. From now on, whatever else prints goes to standard error.

    The descriptor itself is moved, to catch C libraries, child processes and exit handlers.
    """
    sys.stdout.flush()
    reserved = os.fdopen(os.dup(1), "w")
    os.dup2(2, 1)
    return reserved
