"""A linear model of every output with a learned curvature, and the merit that it predicts.

A point's outputs are its terms (the residuals, or the objective if there is no loss), then its
constraints. Multipliers have an entry for each: the slope of the merit in that output.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from dgjax._problem.loss import LOSSES, SMOOTH, pulls_of
from dgjax._problem.task import Task
from dgjax.methods.protocol import Outputs


class Model(NamedTuple):
    """At `x + d` the outputs are `outputs + jacobian @ d`.

    Their curvature adds `|root @ d|^2 / 2 + tilt @ d` to the merit.
    """

    x: jax.Array
    outputs: jax.Array
    jacobian: jax.Array
    root: jax.Array
    tilt: jax.Array

    def predict(self, step: jax.Array) -> tuple[jax.Array, jax.Array]:
        """The outputs after a step, and what the curvature adds."""
        bend = jnp.sum((self.root @ step) ** 2) / 2 + self.tilt @ step
        return self.outputs + self.jacobian @ step, bend

    def about(self, x: jax.Array) -> "Model":
        """The same model, up to a constant, written about another point."""
        step = x - self.x
        return self._replace(
            x=x,
            outputs=self.outputs + self.jacobian @ step,
            tilt=self.tilt + (self.root @ step) @ self.root,
        )


class Merit(NamedTuple):
    """The limits of the constraints, and the search's own weights on straying beyond them."""

    low: jax.Array
    high: jax.Array
    weights: jax.Array

    def excess(self, outputs: jax.Array) -> jax.Array:
        constraints = outputs[len(outputs) - len(self.low) :]
        return jnp.maximum(jnp.maximum(self.low - constraints, constraints - self.high), 0)

    def penalty(self, outputs: jax.Array) -> jax.Array:
        return self.weights @ self.excess(outputs)

    def at(self, task: Task, outputs: jax.Array) -> jax.Array:
        return _objective(task, outputs) + self.penalty(outputs)


def _objective(task: Task, outputs: jax.Array) -> jax.Array:
    return LOSSES[task.loss](outputs[: num_terms(task)], jnp) if task.loss else outputs[0]


def lagrangian_fall(
    task: Task, multipliers: jax.Array, before: jax.Array, after: jax.Array
) -> jax.Array:
    """Between two rows of outputs. Unlike the merit's, it ignores a slip across a boundary."""
    count = num_terms(task)
    own = _objective(task, before) - _objective(task, after)
    return own + multipliers[count:] @ (before - after)[count:]


def num_terms(task: Task) -> int:
    return task.num_residuals if task.loss else 1


def is_free(task: Task) -> jax.Array:
    """Which variables a model moves. Whole numbers are left to a poll."""
    return jnp.ones(task.dim, bool) if task.grain is None else task.grain == 0


def rows_of(task: Task, values: jax.Array, told: Outputs) -> jax.Array:
    """A row of outputs for each point. One that has no value keeps only its constraints.

    A value without an objective means that `keep_feasible` has let no point in yet. The terms
    are then 0, so that the search seeks one.
    """
    terms = told.residuals if task.loss else told.objective[:, None]
    terms = jnp.where(jnp.isfinite(told.objective)[:, None], terms, 0)
    terms = jnp.where(jnp.isfinite(values)[:, None], terms, jnp.nan)
    return jnp.concatenate([terms, told.constraints], axis=1)


def rounding(task: Task, model: Model, multipliers: jax.Array) -> jax.Array:
    """About how far rounding in the outputs and in x moves the merit."""
    count = num_terms(task)
    sizes = jnp.abs(model.outputs) + jnp.abs(model.jacobian) @ (jnp.abs(model.x) + task.eps)
    if task.loss in SMOOTH:
        own = 2 * jnp.abs(pulls_of(task.loss, model.outputs[:count])) @ sizes[:count]
    elif task.loss == "abs":
        own = jnp.sum(sizes[:count])
    else:
        own = jnp.abs(multipliers[:count]) @ sizes[:count]
    return task.eps * (own + jnp.abs(multipliers[count:]) @ sizes[count:])


def exchange_rates(task: Task, model: Model, radius: jax.Array) -> jax.Array:
    """The objective's slope over each constraint's: a multiplier's size, in any units."""
    count, slopes = num_terms(task), model.jacobian * task.width[None]
    steepness = jnp.sum(jnp.abs(slopes), axis=1)
    terms, own = steepness[:count], jnp.max(steepness[:count])
    if task.loss in SMOOTH:
        gradient = 2 * pulls_of(task.loss, model.outputs[:count]) @ slopes[:count]
        own = jnp.sum(jnp.abs(gradient)) + radius * (terms @ terms) / task.dim
    elif task.loss == "abs":
        # Flat residuals, such as padding, do not count.
        own = jnp.sum(terms) / jnp.sqrt(jnp.maximum(jnp.sum(terms > 0, dtype=task.dtype), 1))
    own += radius * jnp.sum((model.root * task.width[None]) ** 2) / task.dim
    return jnp.where(steepness[count:] > 0, jnp.where(own > 0, own, 1) / steepness[count:], 0)
