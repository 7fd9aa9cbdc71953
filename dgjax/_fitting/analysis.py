"""From a search's answer to a fit's: its last digits, and the linear errors there."""

from typing import Any, NamedTuple

import numpy as np

from dgjax._fitting import slopes
from dgjax._fitting.linear import Linear
from dgjax._fitting.point import Point
from dgjax._fitting.polish import polished
from dgjax._fitting.setup import Array, Calls, Setup, norm
from dgjax._problem.arrays import numpy_for
from dgjax._problem.loss import ROBUST, SMOOTH, value_of

_NORMAL = np.linspace(-8, 8, 3201)


class Analysis(NamedTuple):
    x: Array
    value: Array
    has_moved: Array
    residuals: Array  # As they were returned, flat,
    skeleton: Any  # and their structure.
    kept: Array
    leverages: Array  # The share of its own error that each residual hides.
    scales: Array  # On the residuals of a refit, so that a lost one does not hide the others.
    deviation: Array  # The covariance is its square times the inverse of J'J.
    linear: Linear
    dof: Array
    at_lower: Array
    at_upper: Array
    is_active: Array  # For each constraint value.
    has_slopes: Array
    was_cut: Array  # Whether the evaluations would be too few for differences.
    roughness: Array  # The largest relative error of a determined variable's slopes.
    offset: Array  # How far Newton's method would still go, in standard errors.
    spent: Array


def analysed(
    calls: Calls, setup: Setup, x: Array, allowance: Array, loss: str, absolute_sigma: bool
) -> Analysis:
    """Within so many evaluations. With none, there are no slopes."""
    xp = numpy_for(setup, x, allowance)
    outputs, exact = calls.at(x)
    setup = setup.with_outliers(outputs) if loss in ROBUST else setup
    was_cut, first = allowance <= 1 + slopes.CHECKS + slopes.POINTS * len(x), allowance > 0
    has_value = first & xp.all(xp.isfinite(setup.residuals(outputs)))
    allowance = xp.where(has_value, allowance - 1, 0)
    point = Point(x, outputs, slopes.measure(calls, setup, x, outputs, exact, allowance))
    has_slopes = has_value & xp.all(~setup.is_varied | (point.slopes.errors < np.inf))
    spent, promise = point.slopes.spent, xp.zeros((), x.dtype)
    if loss in SMOOTH:
        may_move = has_slopes & ~xp.any(point.touched(setup)[2]) & ~setup.is_noisy
        left = xp.where(may_move, allowance - spent, 0)
        point, promise, steps = polished(calls, setup, loss, point, left)
        spent = spent + steps
    linear, residuals = point.linear(setup, ~setup.is_varied), setup.residuals(point.outputs)
    rank = xp.where(has_slopes, linear.rank, xp.sum(setup.is_varied, dtype=np.int32))
    dof = xp.maximum(xp.sum(setup.kept, dtype=np.int32) - rank, 0)
    deviation = _deviation(setup, loss, absolute_sigma, residuals, dof)
    jacobian, errors, is_exact, noise, _ = point.slopes
    is_clear = has_slopes & (promise > 3 * xp.maximum(noise, 10 * point.rounding(setup)))
    shares = errors / norm(setup.residuals(jacobian))
    is_rough = setup.is_varied & ~linear.is_undetermined & ~is_exact & (shares < np.inf)
    at_lower, at_upper, is_active = point.touched(setup)
    return Analysis(
        x=point.x,
        value=value_of(loss, residuals, xp),
        has_moved=xp.any(point.x != x),
        residuals=point.outputs[: len(setup.kept)],
        skeleton=calls.skeleton(),
        kept=setup.kept,
        leverages=norm((setup.residuals(jacobian) @ linear.root).T) ** 2,
        scales=xp.where(setup.is_lost(point.outputs), abs(residuals) ** -0.5, 1),
        deviation=deviation,
        linear=linear,
        dof=dof,
        at_lower=at_lower,
        at_upper=at_upper,
        is_active=is_active,
        has_slopes=has_slopes,
        was_cut=was_cut,
        roughness=xp.max(xp.where(is_rough, shares, 0)),
        offset=xp.where(is_clear, promise / deviation, 0),
        spent=first.astype(np.int32) + spent,
    )


def _deviation(
    setup: Setup, loss: str, absolute_sigma: bool, residuals: Array, dof: Array
) -> Array:
    """It is infinite without a `dof`, unless the user has stated it."""
    xp, dtype = numpy_for(setup, residuals, dof), residuals.dtype
    count, spare = xp.sum(setup.kept).astype(dtype), xp.maximum(dof, 1).astype(dtype)
    if (robust := ROBUST.get(loss)) is None:
        scatter = xp.where(dof > 0, norm(residuals) / xp.sqrt(spare), np.inf)
        return xp.ones((), dtype) if absolute_sigma else scatter
    # Huber's estimate, known as H1.
    bends = xp.where(setup.kept, robust.bend(residuals, xp), 0)
    mean = xp.sum(bends) / count
    correction = 1 + (1 - spare / count) * (xp.sum(bends**2) / count / mean**2 - 1)
    pulls = norm(robust.weight(residuals, xp) * residuals) / xp.sqrt(spare)
    scatter = xp.where(mean > 0, correction * pulls / mean, np.inf)
    if not absolute_sigma:
        return xp.where(dof > 0, scatter, np.inf)
    # Outliers have no known deviation, so the stated ones are only a floor.
    density = np.exp(-(_NORMAL**2) / 2) / np.exp(-(_NORMAL**2) / 2).sum()
    pull = density @ (robust.weight(_NORMAL, np) * _NORMAL) ** 2
    return xp.maximum(scatter, float(pull**0.5 / (density @ robust.bend(_NORMAL, np))))
