"""The step to a model's least merit, within the box and a trust region. Every kink is exact."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from dgjax._problem.loss import ROBUST, SMOOTH, pulls_of
from dgjax._problem.task import Task
from dgjax._problem.trees import select, varying_like
from dgjax.methods._local.models.model import Merit, Model, is_free, num_terms
from dgjax.methods._numerics import hinges
from dgjax.methods._numerics.hinges import Hinges, QuadraticProgram
from dgjax.methods._numerics.triangular import solve_factored, solve_lower, triangle

_SECULAR_STEPS, _LONGEST = 8, 1.001  # Newton's method on the damping, which need not be exact.
_MOST_PASSES, _SETTLED = 30, 1e-3  # Under a robust loss; a pass's change, as a share of the fall.
_LEAST_BEND = 1e-3  # Of a residual's weight, since such a loss may be straight or concave.


def length(task: Task, step: jax.Array) -> jax.Array:
    """The least radius of a trust region that holds a step."""
    return jnp.linalg.norm(step / task.width, 2 if _is_round(task) else jnp.inf)


def _is_round(task: Task) -> bool:
    """A box would send a poorly determined least-squares step to one of its corners."""
    return task.loss in SMOOTH and not task.num_constraints


def best_step(
    task: Task, model: Model, merit: Merit, radius: jax.Array, needed: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """The step and its multipliers. Unless `needed` it is quick, and they mean nothing."""
    count, reach = num_terms(task), jnp.where(is_free(task), radius * task.width, 0)
    terms, slopes, constraints = (
        model.outputs[:count],
        model.jacobian[:count],
        model.outputs[count:],
    )
    program = QuadraticProgram(
        root=model.root,
        slope=model.tilt,
        hinges=Hinges(
            rows=model.jacobian[count:],
            low=merit.low - constraints,
            high=merit.high - constraints,
            weights=merit.weights,
        ),
        lower=jnp.clip(task.lower - model.x, -reach, 0),
        upper=jnp.clip(task.upper - model.x, 0, reach),
    )
    if task.loss is None:
        step, found = hinges.solve(program._replace(slope=program.slope + slopes[0]), needed)
        return step, jnp.append(jnp.ones_like(terms), found)
    if task.loss in SMOOTH:
        solve = functools.partial(_squares_step, task, program, radius, needed)
        if task.loss in ROBUST:
            step, found = _robust_step(task, model, merit, solve, needed)
        else:
            step, found = solve(terms, slopes)
        return step, jnp.append(2 * pulls_of(task.loss, terms + slopes @ step), found)
    if task.loss == "abs":
        kinks = Hinges(rows=slopes, low=-terms, high=-terms, weights=jnp.ones_like(terms))
        return hinges.solve(program._replace(hinges=kinks.join(program.hinges)), needed)
    if task.loss == "max":
        return _max_step(program, terms, slopes, needed)
    both = jnp.append(terms, -terms), jnp.vstack([slopes, -slopes])
    step, found = _max_step(program, *both, needed)
    return step, jnp.append(found[:count] - found[count : 2 * count], found[2 * count :])


def _max_step(
    program: QuadraticProgram, terms: jax.Array, slopes: jax.Array, needed: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """One more variable, the change in the largest term, lies above every term's line."""
    below = jnp.max(terms) - terms
    reach = jnp.abs(slopes) @ (program.upper - program.lower)
    # The variable needs room to rise too, if a constraint calls for that.
    down, up = jnp.min(below + reach), jnp.max(reach - below)
    # The lines' multipliers sum to 1, so any weight above that holds them exactly.
    lines = Hinges(slopes, jnp.full_like(terms, -jnp.inf), below, jnp.full_like(terms, 2))
    both = lines.join(program.hinges)
    level = jnp.append(-jnp.ones_like(terms), jnp.zeros_like(program.hinges.low))
    lifted = QuadraticProgram(
        root=jnp.pad(program.root, ((0, 0), (0, 1))),
        slope=jnp.append(program.slope, jnp.ones((), terms.dtype)),
        hinges=both._replace(rows=jnp.column_stack([both.rows, level])),
        lower=jnp.append(program.lower, -2 * down),
        upper=jnp.append(program.upper, 2 * up),
    )
    step, multipliers = hinges.solve(lifted, needed)
    return step[:-1], multipliers


class _Passes(NamedTuple):
    moves: jax.Array  # Of the residuals, by the last step.
    duals: jax.Array  # The pulls that its quadratic expected there.
    value: jax.Array
    best: tuple[jax.Array, jax.Array]  # A step and its multipliers.
    least: jax.Array
    left: jax.Array


def _robust_step(
    task: Task,
    model: Model,
    merit: Merit,
    solve: Callable[[jax.Array, jax.Array], tuple[jax.Array, jax.Array]],
    needed: jax.Array,
) -> tuple[jax.Array, jax.Array]:
    """Weighted least squares, by the primal-dual Newton method of Chan, Golub and Mulet (1999).

    A residual takes the loss's own curvature only as far as its pull was foreseen. Until then it
    takes its weight, whose parabola lies above the loss, so the first pass is sure to descend.
    """
    assert task.loss
    robust, count = ROBUST[task.loss], num_terms(task)
    terms, slopes = model.outputs[:count], model.jacobian[:count]
    start = merit.at(task, model.outputs)

    def passed(last: _Passes) -> _Passes:
        residuals = terms + last.moves
        weights, pulls = robust.weight(residuals, jnp), pulls_of(task.loss, residuals)
        trust = jnp.clip(jnp.nan_to_num(last.duals / pulls), 0, 1)
        bends = weights + trust * (robust.bend(residuals, jnp) - weights)
        roots = jnp.sqrt(jnp.maximum(bends, _LEAST_BEND * weights))
        found = solve(pulls / roots - roots * last.moves, roots[:, None] * slopes)
        moves, (outputs, bend) = slopes @ found[0], model.predict(found[0])
        value = merit.at(task, outputs) + bend
        is_best = (value < last.least) | (last.left == _MOST_PASSES)
        best, least = select(is_best, (found, value), (last.best, last.least))
        goes_on = needed & (jnp.abs(value - last.value) > _SETTLED * jnp.abs(start - least))
        duals = pulls + roots**2 * (moves - last.moves)
        return _Passes(moves, duals, value, best, least, jnp.where(goes_on, last.left - 1, 0))

    zeros, none = jnp.zeros_like(terms), (jnp.zeros_like(model.x), jnp.zeros_like(merit.low))
    first = _Passes(zeros, zeros, start, none, start, jnp.int32(_MOST_PASSES))
    first = varying_like(first, model, merit, needed)
    return lax.while_loop(lambda last: last.left > 0, passed, first).best


def _squares_step(
    task: Task,
    program: QuadraticProgram,
    radius: jax.Array,
    needed: jax.Array,
    terms: jax.Array,
    slopes: jax.Array,
) -> tuple[jax.Array, jax.Array]:
    """Gauss-Newton. Without constraints, the hinges' solver runs only if a bound is in the way."""
    program = program._replace(
        root=triangle(2**0.5 * slopes, program.root), slope=program.slope + 2 * terms @ slopes
    )
    if not _is_round(task):
        return hinges.solve(program, needed)
    damped, damping = _levenberg_marquardt(task, program, radius)
    fits = jnp.all((program.lower <= damped) & (damped <= program.upper))
    program = program._replace(root=jnp.vstack([program.root, jnp.diag(damping)]))
    step, multipliers = hinges.solve(program, needed & ~fits)
    return jnp.where(fits, damped, step), multipliers


def _levenberg_marquardt(
    task: Task, program: QuadraticProgram, radius: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """The quadratic's least point in a ball, and the root of the damping that leads there."""
    eps = float(jnp.finfo(task.dtype).eps)
    is_held = jnp.where(program.slope > 0, program.lower, program.upper) == 0
    width = jnp.where(is_held, 0, task.width)
    root = jnp.nan_to_num(program.root * width[None], posinf=0, neginf=0)
    top = jnp.where(jnp.any(root != 0), jnp.max(jnp.abs(root)), 1)
    root, slope = root / top, program.slope * width / top / top / radius

    def raised(carry: Any) -> Any:
        """From below, Newton's method on 1 / length rises to its root without passing it."""
        _, _, damping, left = carry
        factor = triangle(root, jnp.sqrt(damping) * jnp.eye(task.dim, dtype=task.dtype))
        step = solve_factored(factor, slope)
        size = jnp.linalg.norm(step)
        rise = (size - 1) / jnp.sum(solve_lower(factor.T, step / size) ** 2)
        return step, damping, damping + rise, jnp.where(size > _LONGEST, left - 1, 0)

    least = jnp.maximum(jnp.max(jnp.abs(slope)) - jnp.sum(root**2), eps**1.5)
    first = varying_like((slope, least, least, jnp.int32(_SECULAR_STEPS)), root, slope)
    step, damping, _, _ = lax.while_loop(lambda carry: carry[-1] > 0, raised, first)
    step /= jnp.maximum(jnp.linalg.norm(step) * (1 + 4 * eps), 1)
    return -radius * width * step, top * jnp.sqrt(damping) / task.width
