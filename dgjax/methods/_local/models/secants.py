"""What a model learns from a step: its curvature by BFGS, and its slopes by Broyden's update."""

import jax
import jax.numpy as jnp

from dgjax._problem.loss import SMOOTH, pulls_of
from dgjax._problem.task import Task
from dgjax.methods._local.metric import fitted_root
from dgjax.methods._local.models.model import Model, num_terms
from dgjax.methods._numerics.triangular import triangle

_DAMPING = 0.2  # Powell's: the least share of its curvature that a direction keeps in one update.

# Tuned on instances 2 and 3 of bbob-constrained.
_LEAST_SIZING = 0.3  # Of the whole curvature, in one update.

# Tuned on the problems of Moré and Wild. At 1, those with large residuals take up to half longer.
_NEW_CURVATURE = 10.0  # This many times what was expected.

# Halving or doubling these changes no result beyond its noise.
_LEAST_FIRST_SIZING = 1e-3
_LEAST_FIT, _MOST_FIT = 0.1, 100.0  # Of the curvature along one trial.
_LEAST_LOSS_SIZING = 0.01  # Lets Gauss-Newton take over again as the residuals vanish.

# Tuned on the nonsmooth suite, so that smooth problems seldom meet all three.
_JUMP = 0.1  # Of the outputs' slopes, in their sum.
_UNEVEN = 0.15  # The trapezoid rule's error: 0 on a parabola, and up to 1/2 across a kink.
_SHORT = 0.1  # In widths.


def first_root(task: Task, jacobian: jax.Array, radius: jax.Array) -> jax.Array:
    """No curvature beside a loss, so that a linear fit is exact; else a step of the radius."""
    curvature = 0 if task.loss else jnp.linalg.norm(jacobian[0] * task.width) / radius
    return jnp.diag(jnp.sqrt(jnp.asarray(curvature, task.dtype)) / task.width)


def learned_root(
    task: Task, old: Model, new: Model, multipliers: jax.Array, is_first: jax.Array
) -> jax.Array:
    """Damped BFGS on the Lagrangian, between two measured Jacobians."""
    if task.loss in SMOOTH:  # Later steps may have cut the residuals, and so their curvature.
        pulls, rest = jnp.split(multipliers, [num_terms(task)])
        now = 2 * pulls_of(task.loss, new.outputs[: len(pulls)])
        multipliers = jnp.append(pulls * jnp.fmin(1, jnp.sqrt((now @ now) / (pulls @ pulls))), rest)
    step, change = new.x - old.x, multipliers @ (new.jacobian - old.jacobian)
    curvature = step @ change
    root = _sized(task, old.root, new.jacobian, step, curvature, is_first)
    image = root @ step
    expected, pull = image @ image, image @ root
    share = jnp.where(
        curvature < _DAMPING * expected, (1 - _DAMPING) * expected / (expected - curvature), 1
    )
    fitted = fitted_root(root, step, share * change + (1 - share) * pull)
    return jnp.where(jnp.isfinite(jnp.sum(fitted)), fitted, old.root)


def _sized(
    task: Task,
    root: jax.Array,
    jacobian: jax.Array,
    step: jax.Array,
    curvature: jax.Array,
    is_first: jax.Array,
) -> jax.Array:
    """BFGS is slow to lower a curvature that is too high, so all directions are lowered first."""
    ratio = curvature / jnp.sum((root @ step) ** 2)
    if task.loss is None:
        first = jnp.maximum(ratio, _LEAST_FIRST_SIZING)
        sized = root * jnp.sqrt(jnp.where(is_first, first, jnp.clip(ratio, _LEAST_SIZING, 1)))
        # A flat objective gave no first curvature.
        even = jnp.sqrt(curvature / jnp.sum((step / task.width) ** 2)) / task.width
        return jnp.where(ratio == jnp.inf, jnp.diag(even), sized)
    # A curvature that is new is spread as the residuals' slopes are, which suits any units.
    slopes = jacobian[: num_terms(task)]
    spread = jnp.where(ratio > _NEW_CURVATURE, curvature / jnp.sum((slopes @ step) ** 2), 0)
    kept = jnp.clip(jnp.nan_to_num(ratio), _LEAST_LOSS_SIZING, 1)
    return triangle(jnp.sqrt(kept) * root, jnp.sqrt(spread) * slopes)


def has_kink(task: Task, old: Model, new: Model, multipliers: jax.Array) -> jax.Array:
    """Whether the slopes jumped within a short step, and not evenly along it as on a curve."""
    step, change = new.x - old.x, multipliers @ (new.jacobian - old.jacobian)
    steepness = jnp.abs(multipliers) @ jnp.linalg.norm(old.jacobian * task.width[None], axis=1)
    jumps = jnp.linalg.norm(change * task.width) > _JUMP * steepness
    rise = multipliers @ (new.outputs - old.outputs - old.jacobian @ step)
    is_uneven = jnp.abs(rise - change @ step / 2) > _UNEVEN * jnp.abs(change @ step)
    return jumps & is_uneven & (jnp.max(jnp.abs(step) / task.width) < _SHORT)


def through(
    task: Task,
    model: Model,
    x: jax.Array,
    outputs: jax.Array,
    multipliers: jax.Array,
    is_fresh: jax.Array,
) -> Model:
    """The model about `x`, bent so that it gives the outputs found there and at its old point.

    Only if it `is_fresh` is the error all curvature, as in a line search's parabola.
    """
    step = x - model.x
    error = outputs - model.outputs - model.jacobian @ step
    across = step / task.width**2
    across /= across @ step
    image = model.root @ step
    fit = jnp.clip(2 * (multipliers @ error) / (image @ image), _LEAST_FIT, _MOST_FIT)
    bent = fitted_root(model.root, step, fit * (image @ model.root))
    root = jnp.where(is_fresh & jnp.isfinite(jnp.sum(bent)), bent, model.root)
    tilt = model.tilt
    if task.loss is None:
        # The Lagrangian's slope follows the curvature, whatever Broyden's update makes of it.
        tilt += (root @ step) @ root - (multipliers @ error) * across
    jacobian = model.jacobian + jnp.outer(error, across)
    return Model(x=x, outputs=outputs, jacobian=jacobian, root=root, tilt=tilt)
