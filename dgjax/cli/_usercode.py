"""Finds the function behind `file.py:function` or `module:function`."""

import functools
import importlib
import importlib.machinery
import importlib.util
import os
import sys
from pathlib import Path
from types import ModuleType
from typing import Any

import cloudpickle

loaded_files: set[str] = set()  # The user's own, even if they lie among the installed libraries.


def find(reference: str) -> Any:
    """Imports the file or module, and returns the object that it names."""
    source, _, name = reference.rpartition(":")
    if not source or not name:
        raise ValueError(f"{reference!r} names no function. Write file.py:function.")
    _search_first(os.getcwd())
    is_file = source.endswith(".py") or not all(map(str.isidentifier, source.split(".")))
    module = _import_file(source) if is_file else _import_module(source)
    try:
        return functools.reduce(getattr, name.split("."), module)
    except AttributeError:
        own = [
            key
            for key, value in vars(module).items()
            if callable(value) and getattr(value, "__module__", None) == module.__name__
        ]
        listed = f" It defines {', '.join(own[:20])}." if own else ""
        raise ValueError(f"{source} has nothing called {name!r}.{listed}") from None


def _search_first(folder: str) -> None:
    if folder not in sys.path:
        sys.path.insert(0, folder)


def _import_module(name: str) -> ModuleType:
    try:
        module = importlib.import_module(name)
    except ModuleNotFoundError as error:
        if not f"{name}.".startswith(f"{error.name}."):
            raise
        raise ValueError(
            f"There is no module {name!r} in the current folder or among the installed ones. "
            "For a file elsewhere, write path/to/file.py:function."
        ) from None
    loaded_files.add(getattr(module, "__file__", None) or "")
    return module


def _import_file(source: str) -> ModuleType:
    path = Path(source).expanduser().resolve()
    if not path.is_file():
        raise FileNotFoundError(f"There is no file {source}. Give its path from this folder.")
    loaded_files.add(str(path))
    _search_first(str(path.parent))
    if _is_importable(path):  # Then its siblings and worker processes import the same module.
        return importlib.import_module(path.stem)
    name = f"_dgjax_file_{path.as_posix().encode(errors='replace').hex()}"
    if name not in sys.modules:
        loader = importlib.machinery.SourceFileLoader(name, str(path))
        spec = importlib.util.spec_from_file_location(name, path, loader=loader)
        assert spec is not None
        sys.modules[name] = module = importlib.util.module_from_spec(spec)
        loader.exec_module(module)
        cloudpickle.register_pickle_by_value(module)
    return sys.modules[name]


def _is_importable(path: Path) -> bool:
    """False for a name that has dots, or that another module has taken."""
    try:
        spec = None if "." in path.stem else importlib.util.find_spec(path.stem)
    except ValueError:
        return False
    return spec is not None and spec.origin is not None and Path(spec.origin).resolve() == path
