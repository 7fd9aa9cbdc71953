"""Differentiation through a run: the envelope theorem for `fun`, an error for everything else."""

import dataclasses
import functools
from typing import Any

import jax
from jax import lax
from jax.custom_derivatives import SymbolicZero, custom_vjp_primal_tree_values

from dgjax._drivers.stepping.kinks import KINKED, residual_slopes
from dgjax._drivers.stepping.pure import solve
from dgjax._problem.functions import Functions
from dgjax._problem.loss import value_of
from dgjax._problem.tracing import Traced
from dgjax._problem.trees import is_traced
from dgjax._run.job import Job
from dgjax._run.state import Report

_ONLY = (
    "Only result.fun can be differentiated, with respect to args or values that fun closes over."
)
_CONSTANT = {"x": "x", "violation": "violation", "history": "history", "evaluations": "log"}


def solve_differentiably(job: Job, identities: jax.Array) -> Report:
    """Runs a job, once or for each row of identities.

    d(result.fun)/d(args) is taken as the partial derivative of the objective at result.x.
    """
    traced = job.traced(identities)
    assert isinstance(job.functions, Functions)
    objective, constraints = traced.functions, None
    if job.functions.constraints:
        objective = job.trace(identities, constraints=False)
        constraints = job.trace(identities, objective=False)

    def one(identity: jax.Array) -> Report:
        report = solve(*_constant((traced.sharing_code(), identity)))
        own = dataclasses.replace(job, functions=objective).at(identity[2]).functions
        forbidden: dict[str, Any] = {
            "bounds or x0": job.space,
            "a method's settings": (job.method, job.variation and job.variation.settings),
            "a limit or a tolerance": (job.limits, job.equality_tol),
            "a constraint": (constraints, job.ranges),
            "anything in a stochastic objective": own if job.stochastic else None,
        }
        return _attach(job.loss, report, None if job.stochastic else own, forbidden)

    return (jax.vmap(one) if identities.ndim == 2 else one)(identities)


def _constant(tree: Any) -> Any:
    return jax.tree.map(lambda leaf: lax.stop_gradient(leaf) if is_traced(leaf) else leaf, tree)


@functools.partial(jax.custom_vjp, nondiff_argnums=(0,))
def _attach(loss: str | None, report: Report, objective: Any, forbidden: dict[str, Any]) -> Report:
    return report


def _forward(loss: str | None, report: Any, objective: Any, forbidden: dict[str, Any]) -> Any:
    for name, tree in forbidden.items():
        if any(leaf.perturbed for leaf in jax.tree.leaves(tree)):
            raise TypeError(
                f"dgjax cannot differentiate with respect to {name}. {_ONLY} "
                "To treat it as a constant, pass it through jax.lax.stop_gradient."
            )
    report, objective, forbidden = custom_vjp_primal_tree_values((report, objective, forbidden))
    # Attached again, so that a derivative taken further out meets the same rules.
    setting = forbidden["bounds or x0"], *forbidden["a constraint"]
    return _attach(loss, report, objective, forbidden), (report.x, objective, setting)


def _backward(loss: str | None, residuals: Any, cotangent: Report) -> Any:
    for name, field in _CONSTANT.items():
        if not all(isinstance(c, SymbolicZero) for c in jax.tree.leaves(getattr(cotangent, field))):
            raise TypeError(
                f"dgjax cannot differentiate result.{name}. {_ONLY} "
                f"To use result.{name} as a constant, pass it through jax.lax.stop_gradient."
            )
    x, objective, setting = residuals
    if isinstance(cotangent.fun, SymbolicZero):
        return None, None, None

    slopes = residual_slopes(loss, *_constant((x, objective, *setting))) if loss in KINKED else None

    def value(objective: Traced) -> jax.Array:
        returned = objective(x, None)[0].astype(x.dtype)
        return value_of(loss, returned) if slopes is None else (slopes * returned).sum()

    _, pull_back = jax.vjp(value, _first_order_only(objective))
    return None, *pull_back(cotangent.fun), None


_attach.defvjp(_forward, _backward, symbolic_zeros=True)


@jax.custom_jvp
def _first_order_only(inputs: Any) -> Any:
    return inputs


@_first_order_only.defjvp
def _refuse_second_order(primals: Any, tangents: Any) -> Any:
    raise TypeError(
        "dgjax cannot take second derivatives of result.fun: they need the derivative of result.x. "
        "Take differences of the gradient instead."
    )
