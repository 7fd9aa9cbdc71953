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
from dgjax.cli._usercode import find


def read_problem(word: str, options: argparse.Namespace) -> Case:
    """The named problem with every option that `sweep` takes, except its seeds and method."""
    problem: Any
    if ":" in word or word.endswith(".py"):
        if options.shift is not None or options.rotate is not None:
            raise ValueError("--shift and --rotate are for the built-in problems.")
        if options.bounds is None and options.x0 is None:
            raise ValueError(f"Say where to search {word}: --bounds LOW HIGH --dim N, or --x0.")
        dim = options.dim or _implied_dim(options)
        if dim is None:
            raise ValueError(f"Say how many variables {word} has, with --dim N.")
        variables = _variables(options, dim)  # Checked before the user's file runs.
        problem = {"fun": _called(find(word), options), "name": word}
    else:
        problem = _built_in(word, options)
        variables = _variables(options, problem.dim)
    keywords = variables | {
        "constraints": [find(reference) for reference in options.constraint or ()],
        "maximize": options.maximize,
        "max_evals": options.max_evals,
        "target": options.target,
        "stall_evals": options.stall_evals,
        "history": True,
    }
    return read_case(problem, keywords, None, options.tolerance, options.stop_at_minimum)


def _built_in(word: str, options: argparse.Namespace) -> problems.Problem:
    if options.vectorized:
        raise ValueError("--vectorized is for your own function; built-in ones take one point.")
    problem = problems.get(word, options.dim or _implied_dim(options))
    if options.rotate is not None:
        problem = problem.rotated(options.rotate)
    if options.shift is not None:
        problem = problem.shifted(options.shift)
    if options.host or options.workers is not None:
        problem = dataclasses.replace(problem, fun=_called(jax.jit(problem.fun), options))
    return problem


def _called(fun: Any, options: argparse.Namespace) -> Any:
    """Wrapped in `host` if the options ask for it. What a wrapped one set itself stays."""
    if not (options.host or options.vectorized or options.workers is not None):
        return fun
    own = host(fun) if not isinstance(fun, Host) else fun
    workers = own.workers if options.workers is None else options.workers
    return host(own, options.vectorized or own.vectorized, workers, on_error=own.on_error)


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
