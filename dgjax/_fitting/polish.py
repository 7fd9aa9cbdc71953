"""Levenberg-Marquardt steps from a search's answer, on accurate slopes.

Values alone leave the last half of a minimiser's digits open, and in float32 often more.
"""

import functools
from typing import NamedTuple

import numpy as np

from dgjax._fitting import slopes
from dgjax._fitting.point import Point
from dgjax._fitting.setup import Array, Calls, Setup, chosen, norm, repeat
from dgjax._problem.arrays import numpy_for
from dgjax._problem.loss import ROBUST, pulls_of, value_of

_MOST_STEPS, _MOST_MEASURED, _MOST_SHORT = 300, 30, 8  # In all; with new differences; short ones.
_SHORT = 1e-3  # Of each variable, or ten times that of the errors: the slopes stay as they are.
_LEAST_BEND = 0.1  # Of a robust loss's weight, so that Newton's matrix stays definite.
_HARDER, _SOFTER = 4.0, 0.2  # Factors on the damping.


class _Plan(NamedTuple):
    """Newton's step is `-root @ pull`, and changes the residuals by the norm of `pull`."""

    root: Array
    pull: Array
    sizes: Array  # The singular value behind each column of the root.
    is_short: Array


class _Descent(NamedTuple):
    point: Point
    plan: _Plan
    damping: Array  # On the scale of the singular values.
    spent: Array
    steps: Array
    short_steps: Array


def polished(
    calls: Calls, setup: Setup, loss: str, point: Point, allowance: Array
) -> tuple[Point, Array, Array]:
    """The point, the change in its residuals that a further step promises, and the evaluations."""
    xp, zero = numpy_for(setup, point, allowance), np.int32(0)
    is_exact = xp.all(point.slopes.is_exact | ~setup.is_varied)
    most = xp.where(is_exact, _MOST_STEPS, _MOST_MEASURED)

    def goes_on(descent: _Descent) -> Array:
        point, plan, damping, spent, steps, short_steps = descent
        promise = norm(plan.pull * _share(plan, damping))
        is_worthy = promise > xp.maximum(point.rounding(setup), point.slopes.noise) / 2
        remeasures = ~is_exact & ~plan.is_short
        cost = 1 + remeasures * slopes.POINTS * len(point.x)
        is_affordable = (spent + cost <= allowance) & (~remeasures | (not calls.has_autodiff))
        return is_worthy & is_affordable & (steps < most) & (short_steps < _MOST_SHORT)

    first = _Descent(
        point, _plan(setup, loss, point), xp.zeros((), point.x.dtype), zero, zero, zero
    )
    step = functools.partial(_step, calls, setup, loss, allowance)
    last = repeat(calls, goes_on, step, first, setup, allowance)
    return last.point, norm(last.plan.pull), last.spent


def _plan(setup: Setup, loss: str, point: Point) -> _Plan:
    xp, residuals = numpy_for(setup, point), setup.residuals(point.outputs)
    pulls, weights = residuals, xp.ones_like(residuals)
    if robust := ROBUST.get(loss):
        weights = robust.weight(residuals, xp)
        pulls = weights * residuals
        weights = xp.sqrt(xp.maximum(robust.bend(residuals, xp), _LEAST_BEND * weights))
    unit = xp.where(xp.any(pulls != 0), xp.max(abs(pulls)), 1)
    gradient = (pulls / unit) @ setup.residuals(point.slopes.jacobian)
    at_lower, at_upper, _ = point.touched(setup)
    is_held = ~setup.is_varied | xp.where(gradient > 0, at_lower, at_upper)
    linear = point.linear(setup, is_held, weights[:, None])
    pull = (gradient @ linear.root) * unit
    is_short = norm(pull) <= 10 * _SHORT * norm(pulls) / len(pulls) ** 0.5
    is_short |= xp.all(abs(linear.root @ pull) <= _SHORT * abs(point.x))
    return _Plan(linear.root, pull, linear.sizes, is_short)


def _share(plan: _Plan, damping: Array) -> Array:
    """Of Newton's step, along each column of its root."""
    return 1 / (1 + (damping / plan.sizes) ** 2)


def _step(calls: Calls, setup: Setup, loss: str, allowance: Array, descent: _Descent) -> _Descent:
    xp, (old, plan, damping, spent, steps, short_steps) = numpy_for(setup, descent), descent
    x = xp.clip(old.x - plan.root @ (plan.pull * _share(plan, damping)), setup.lower, setup.upper)
    x = x.astype(calls.dtype).astype(old.x.dtype)
    outputs, exact = calls.at(x)
    before, after = setup.usual(old.outputs), setup.usual(outputs)
    unit = 1 if loss in ROBUST else xp.where(xp.any(before != 0), xp.max(abs(before)), 1)
    fall = value_of(loss, before / unit, xp) - value_of(loss, after / unit, xp)
    if loss in ROBUST:  # Rounding would hide a vast residual's change, so its slope stands in.
        pulls = xp.where(setup.is_vast, pulls_of(loss, setup.residuals(old.outputs), xp), 0)
        fall -= 2 * pulls @ setup.residuals(old.slopes.jacobian) @ (x - old.x)
        fall = xp.where(xp.all(xp.isfinite(setup.residuals(outputs))), fall, np.nan)
    slack = old.rounding(setup) / unit * (norm(before) / unit)
    values, (low, high, _) = setup.constraints(outputs), setup.allowed
    is_sound = (fall >= -slack) & xp.all((low <= values) & (values <= high))

    found, spent = old.slopes, spent + 1
    if exact is not None:
        found = slopes.renewed(setup, found, exact)
    else:
        left = xp.where(is_sound & ~plan.is_short, allowance - spent, 0)
        measured = slopes.measure(calls, setup, x, outputs, None, left)
        found, spent = chosen(plan.is_short, found, measured), spent + measured.spent
    new = Point(x, outputs, found)
    is_sound &= xp.all(~setup.is_varied | (found.errors < np.inf))
    new_plan = _plan(setup, loss, chosen(is_sound, new, old))
    gains = is_sound & ((fall > slack) | (norm(new_plan.pull) < norm(plan.pull)))
    harder = xp.maximum(_HARDER * damping, xp.min(xp.where(plan.pull != 0, plan.sizes, np.inf)))
    return _Descent(
        *chosen(gains, (new, new_plan), (old, plan)),
        damping=xp.where(gains, _SOFTER * damping, harder),
        spent=spent,
        steps=steps + 1,
        short_steps=xp.where(plan.is_short & ~gains, _MOST_SHORT, short_steps + plan.is_short),
    )
