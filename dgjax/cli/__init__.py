"""The command line. It owns its process, so unlike the library it sets JAX's global options."""

from dgjax.cli._main import main

__all__ = ["main"]
