"""Differentiation through a run: the envelope theorem for `fun`, an error for everything else."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
from jax import lax
from jax.custom_derivatives import SymbolicZero, custom_vjp_primal_tree_values

from dgjax._drivers.compiled import solve
from dgjax._drivers.job import Job
from dgjax._drivers.run import Report
from dgjax._problem.constraints import call_constraint

_ONLY = (
    "Only result.fun can be differentiated, with respect to args or values that fun closes over."
)


def solve_differentiably(job: Job, identity: jax.Array) -> Report:
    """`solve`, with d(result.fun)/d(args) taken as the partial derivative of `fun` at result.x."""
    # Values that the user's functions close over become arguments, so that none escapes the rules.
    solver, hidden = jax.closure_convert(lambda *inputs: solve(*inputs), job, identity)
    report = solver(*lax.stop_gradient((job, identity, *hidden)))

    functions, layout = job.at(identity[2]).functions, job.space.layout
    assert functions is not None
    constraints = functions.constraints
    functions = dataclasses.replace(functions, constraints=())
    forbidden: dict[str, Any] = {
        "bounds or x0": job.space,
        "a method's settings": (job.method, job.variation and job.variation.settings),
        "a limit": job.limits,
        "a constraint": constraints,
    }
    if job.stochastic:
        forbidden["anything in a stochastic objective"] = functions, hidden
        return _attach(None, report, (), forbidden)
    if constraints:
        _, in_constraints = jax.closure_convert(
            lambda x: [call_constraint(c, layout.unflatten(x)) for c in constraints], report.x
        )
        forbidden["a constraint"] = constraints, in_constraints
    objective, closed_over = jax.closure_convert(
        lambda x, functions: functions.at(layout, x, None)[0].astype(x.dtype), report.x, functions
    )
    return _attach(objective, report, (functions, *closed_over), forbidden)


@functools.partial(jax.custom_vjp, nondiff_argnums=(0,))
def _attach(objective: Any, report: Report, inputs: Any, forbidden: dict[str, Any]) -> Report:
    return report


def _forward(objective: Any, report: Any, inputs: Any, forbidden: dict[str, Any]) -> Any:
    for name, tree in forbidden.items():
        if any(leaf.perturbed for leaf in jax.tree.leaves(tree)):
            raise TypeError(f"dgjax cannot differentiate with respect to {name}. {_ONLY}")
    report, inputs = custom_vjp_primal_tree_values((report, inputs))
    return report, (report.x, inputs)


def _backward(objective: Callable[..., Any], residuals: Any, cotangent: Report) -> Any:
    for name in ("x", "violation", "history"):
        if not all(isinstance(c, SymbolicZero) for c in jax.tree.leaves(getattr(cotangent, name))):
            raise TypeError(
                f"dgjax cannot differentiate result.{name}. {_ONLY} "
                f"To use result.{name} as a constant, pass it through jax.lax.stop_gradient."
            )
    x, inputs = residuals
    if isinstance(cotangent.fun, SymbolicZero):
        return None, None, None
    _, pull_back = jax.vjp(lambda inputs: objective(x, *inputs), inputs)
    return None, *pull_back(cotangent.fun), None


_attach.defvjp(_forward, _backward, symbolic_zeros=True)
