"""Imports the optional libraries."""

import importlib
from typing import Any


def require(module: str, extra: str) -> Any:
    """The module, or an `ImportError` that says how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        library = module.partition(".")[0]
        raise ImportError(
            f"This needs {library} ({error}). Install it with `pip install {library}`, "
            f'or install dgjax with its "{extra}" extra.'
        ) from None
