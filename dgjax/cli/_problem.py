"""Turns a problem's name and the options into what `read_case` takes."""

import argparse
import dataclasses
from typing import Any

import jax
import numpy as np

from dgjax import problems
from dgjax._front.cases import Case, read_case
from dgjax._problem.bounds import Box
from dgjax._problem.host import Host, host
from dgjax.cli._files import logged_dim, read_log_file
from dgjax.cli._usercode import find, find_apart, is_reference, spans_folders

_HOST_SETTINGS = ("vectorized", "workers", "timeout", "on_error")


def read_problem(word: str, options: argparse.Namespace) -> Case:
    """The named problem with every option that `sweep` takes, except its seeds and method."""
    problem: Any
    references = options.constraint or []
    words = getattr(options, "problems", [word])
    load = find_apart if spans_folders([*filter(is_reference, words), *references]) else find
    log = options.warm_start and read_log_file(options.warm_start)
    if is_reference(word):
        if options.shift is not None or options.rotate is not None:
            raise ValueError("--shift and --rotate are for the built-in problems.")
        if options.bounds is None and options.x0 is None and log is None:
            raise ValueError(f"Say where to search {word}: --bounds LOW HIGH --dim N, or --x0.")
        logged = 0 if log is None else logged_dim(log)
        if not (dim := options.dim or _implied_dim(options) or logged):
            raise ValueError(f"Say how many variables {word} has, with --dim N.")
        if logged and dim != logged:
            raise ValueError(
                f"The search has {dim} variables, but {options.warm_start} has {logged}."
            )
        variables = _variables(options, dim)  # Checked before the user's file runs.
        if not callable(fun := load(word)):
            raise TypeError(f"{word} is not a function. Name one that takes the vector x.")
        problem = {"fun": _called(fun, options), "name": word}
    else:
        problem = _built_in(word, options)
        variables = _variables(options, problem.dim)
    keywords = variables | {
        "constraints": [load(reference) for reference in references],
        "loss": options.loss,
        "parallel": options.parallel,
        "stochastic": options.stochastic,
        "maximize": options.maximize,
        "max_evals": options.max_evals,
        "target": options.target,
        "stall_evals": options.stall_evals,
        "stall_tol": options.stall_tol,
        "history": True,
        "log": options.log is not None,
        "warm_start": log,
    }
    return read_case(problem, keywords, None, options.tolerance, options.stop_at_minimum)


def _built_in(word: str, options: argparse.Namespace) -> problems.Problem:
    for name in ("vectorized", "loss", "stochastic"):
        if getattr(options, name):
            raise ValueError(
                f"--{name} is for your own function. A built-in one takes one point, and nothing "
                "else, and returns one number."
            )
    problem = problems.get(word, options.dim or _implied_dim(options))
    if options.rotate is not None:
        problem = problem.rotated(options.rotate)
    if options.shift is not None:
        problem = problem.shifted(options.shift)
    if _host_settings(options) or options.host:
        problem = dataclasses.replace(problem, fun=_called(jax.jit(problem.fun), options))
    return problem


def _called(fun: Any, options: argparse.Namespace) -> Any:
    """Wrapped in `host` if the options ask for it. What a wrapped one set itself stays."""
    given = _host_settings(options)
    if not (given or options.host):
        return fun
    own = vars(fun) if isinstance(fun, Host) else {"fun": fun}
    return host(**own | given)


def _host_settings(options: argparse.Namespace) -> dict[str, Any]:
    settings = {name: getattr(options, name) for name in _HOST_SETTINGS}
    return {name: value for name, value in settings.items() if value is not None}


def _implied_dim(options: argparse.Namespace) -> int | None:
    """A lone number or pair stands for every variable, and so implies nothing."""
    dim = max(len(options.x0 or ()), len(options.bounds or ()) // 2)
    return dim if dim > 1 else None


def _variables(options: argparse.Namespace, dim: int) -> dict[str, Any]:
    variables: dict[str, Any] = {}
    if options.bounds is not None:
        variables["bounds"] = Box(*_spread(options.bounds, dim, 2, "--bounds", "LOW HIGH pair").T)
    if options.x0 is not None:
        variables["x0"] = _spread(options.x0, dim, 1, "--x0", "number").ravel()
    if options.integer is not None:
        if max(options.integer, default=0) >= dim:
            raise ValueError(f"--integer counts variables from 0, so the last is {dim - 1}.")
        variables["integrality"] = np.isin(range(dim), options.integer or range(dim))
    return variables


def _spread(numbers: list[float], dim: int, width: int, flag: str, item: str) -> np.ndarray:
    if len(numbers) not in (width, width * dim):
        raise ValueError(
            f"{flag} takes one {item} for all variables or one for each of the {dim}, "
            f"but got {' '.join(f'{number:g}' for number in numbers)}."
        )
    return np.resize(numbers, (dim, width))
