"""The lengths by which a model search measures its steps in open variables.

A task gives such a variable a width of at least 1, which suits a search of many basins. But a step
of that length throws a small rate onto a plateau. So a fit's parameters move by factors instead.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from dgjax._problem.task import Task
from dgjax.methods._local.models.model import is_free, num_terms
from dgjax.methods._local.models.state import ModelState
from dgjax.methods._local.models.stencils import FOR_NOISE
from dgjax.methods._numerics.wolfe import norm

# Tuned on the smooth constrained problems and the fits from far starts.
_SIZES = 3.3  # In a width, so that the default radius lets a variable double or vanish.
# A width changes the residuals by at least eps to this power, so that rounding spares a difference.
_DENT_POWER = 1 / 8


def first(task: Task) -> jax.Array:
    return task.width * jnp.where(task.is_open, _SIZES, 1)


def fitted(task: Task, state: ModelState, jacobian: jax.Array) -> jax.Array:
    """Each variable's size at the best point, or its start's where the residuals' slopes allow.

    Near zero those slopes alone give a length, as in MINPACK.
    """
    if not task.loss:
        return state.width
    count, size = num_terms(task), _size(task, state.best.x)
    steepness = norm(jacobian[:count].T)
    usual = norm(steepness * size) / task.dim**0.5  # What doubling a variable does.
    telling = jnp.maximum(norm(state.best.outputs[:count]), usual) / steepness
    # A level that starts at 0 may be as large as any other parameter.
    largest = jnp.max(jnp.abs(task.to_user(task.centre))) / task.unit
    guess = jnp.where(task.centre == 0, jnp.maximum(task.width, largest), _size(task, task.centre))
    size = jnp.maximum(size, jnp.fmin(telling, guess))
    size = jnp.maximum(size, jnp.fmin(task.eps**_DENT_POWER * telling, task.width))
    return jnp.where(task.is_open & is_free(task) & (size > 0), _SIZES * size, state.width)


def applied(task: Task, state: ModelState) -> Task:
    """Slopes that noise has swamped are too steep, and would shrink the differences further."""
    width = jnp.where(state.level < FOR_NOISE, state.width, task.width)
    return dataclasses.replace(task, width=width)


def using(step: Callable[..., Any]) -> Callable[..., Any]:
    """A phase's `ask` or `tell`, which then sees these widths as the task's."""
    return lambda task, state, *answer: step(applied(task, state), state, *answer)


def _size(task: Task, x: jax.Array) -> jax.Array:
    """The move that would double each variable in the user's units."""
    if task.stretch is None:
        return jnp.abs(x)
    user, slope = jax.jvp(task.to_user, (x,), (jnp.ones_like(x),))
    return jnp.abs(user / slope)
