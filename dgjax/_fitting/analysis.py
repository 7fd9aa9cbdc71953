"""From a search's answer to a fit's: its last digits, and the linear errors there."""

from typing import Any, NamedTuple

import numpy as np

from dgjax._fitting import slopes as slopes_
from dgjax._fitting.linear import Linear, analyse
from dgjax._fitting.setup import Array, Calls, Setup, norm, repeat
from dgjax._fitting.slopes import Slopes
from dgjax._problem.arrays import numpy_for
from dgjax._problem.loss import ROBUST, SMOOTH, value_of

_MOST_STEPS, _MOST_CHORD_STEPS = 8, 2  # With fresh slopes from autodiff, and with the same ones.
_NEAR = 1e-3  # Of a variable or of its error: over so short a step the slopes stay as they are.
_TOUCHING = 100, 0.01  # A limit is this near in rounding errors, or in a variable's own errors.
_LEAST_BEND = 0.1  # Of a robust loss's weight, so that Newton's matrix stays definite.
_NORMAL = np.linspace(-8, 8, 3201)


class Analysis(NamedTuple):
    x: Array
    value: Array
    has_moved: Array
    residuals: Array  # As they were returned, flat,
    skeleton: Any  # and their structure.
    kept: Array
    leverages: Array  # The share of its own error that each residual hides, under a smooth loss.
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


class _Point(NamedTuple):
    x: Array
    outputs: Array
    jacobian: Array
    step: Array  # Newton's from here, and
    length: Array  # the norm of its change in the residuals.


def analysed(
    calls: Calls, setup: Setup, x: Array, allowance: Array, loss: str, absolute_sigma: bool
) -> Analysis:
    """Within so many evaluations. With none, there are no slopes."""
    xp = numpy_for(setup, x, allowance)
    outputs, exact = calls.at(x)
    was_cut, first = allowance <= 1 + slopes_.CHECKS + slopes_.POINTS * len(x), allowance > 0
    has_value = first & xp.all(xp.isfinite(setup.residuals(outputs)))
    allowance = xp.where(has_value, allowance - 1, 0)
    slopes = slopes_.measure(calls, setup, x, outputs, exact, allowance)
    has_slopes = has_value & xp.all(~setup.is_varied | (slopes.errors < np.inf))
    point = _Point(x, outputs, slopes.jacobian, xp.zeros_like(x), xp.zeros((), x.dtype))
    is_active = _touched(setup, point)[2]
    count, steps = xp.sum(setup.kept, dtype=np.int32), xp.zeros((), np.int32)
    if loss in SMOOTH:
        may_move = has_slopes & ~xp.any(is_active) & ~setup.is_noisy
        most = xp.where(xp.all(slopes.is_exact | ~setup.is_varied), _MOST_STEPS, _MOST_CHORD_STEPS)
        most = xp.where(may_move, xp.minimum(most, allowance - slopes.spent), 0).astype(np.int32)
        point, steps = _polished(calls, setup, loss, slopes, point, is_active, most)
    linear = _linear(setup, slopes, point, 1, ~setup.is_varied, is_active)
    residuals, dof = setup.residuals(point.outputs), count - linear.rank
    deviation = _deviation(setup, loss, absolute_sigma, residuals, dof)
    floor = 3 * xp.maximum(slopes.noise, 10 * setup.rounding(*point[:3]))
    shares = slopes.errors / norm(setup.residuals(point.jacobian))
    is_rough = setup.is_varied & ~linear.is_undetermined & ~slopes.is_exact & (shares < np.inf)
    at_lower, at_upper, _ = _touched(setup, point)
    return Analysis(
        x=point.x,
        value=value_of(loss, residuals, xp),
        residuals=point.outputs[: len(setup.kept)],
        skeleton=calls.skeleton(),
        kept=setup.kept,
        leverages=norm((setup.residuals(point.jacobian) @ linear.root).T) ** 2 * (loss in SMOOTH),
        was_cut=was_cut,
        has_moved=xp.any(point.x != x),
        deviation=deviation,
        linear=linear,
        dof=dof,
        at_lower=at_lower,
        at_upper=at_upper,
        is_active=is_active,
        has_slopes=has_slopes,
        roughness=xp.max(xp.where(is_rough, shares, 0)),
        offset=xp.where(point.length > floor, point.length / deviation, 0),
        spent=first.astype(np.int32) + slopes.spent + steps,
    )


def _touched(setup: Setup, point: _Point) -> tuple[Array, Array, Array]:
    """Which variables are at their lower and upper bounds, and which constraints are active."""
    xp, (roundings, share) = numpy_for(setup, point), _TOUCHING
    sizes = norm(setup.residuals(point.jacobian)) * len(setup.kept) ** 0.5
    errors = xp.where(sizes > 0, norm(setup.residuals(point.outputs)) / sizes, 0)
    near = xp.minimum(share * errors, _NEAR * setup.usual_size(point.x))
    values, slopes = setup.constraints(point.outputs), abs(setup.constraints(point.jacobian))
    low, high, _ = setup.allowed
    slack = slopes @ (near + roundings * setup.eps**0.8 * abs(point.x))
    near += 4 * setup.eps * abs(point.x)
    return (
        point.x - setup.lower <= near,
        setup.upper - point.x <= near,
        (low == high) | (values - low <= slack) | (high - values <= slack),
    )


def _linear(
    setup: Setup, slopes: Slopes, point: _Point, weights: Any, is_held: Array, is_active: Array
) -> Linear:
    """A variable that changes the residuals by less than their rounding has no effect at all."""
    xp, jacobian = numpy_for(setup, slopes, point), setup.residuals(point.jacobian)
    errors = xp.where(
        slopes.is_exact, slopes_.autodiff_errors(setup, point.jacobian), slopes.errors
    )
    errors = xp.maximum(errors, setup.rounding(*point[:3]) / (4 * setup.usual_size(point.x)))
    binding = xp.where(is_active[:, None], setup.constraints(point.jacobian), 0)
    return analyse(weights * jacobian, errors, is_held, binding, setup.eps)


def _polished(
    calls: Calls,
    setup: Setup,
    loss: str,
    slopes: Slopes,
    point: _Point,
    is_active: Array,
    most: Array,
) -> tuple[_Point, Array]:
    """Gauss-Newton steps. Values alone leave the last half of a minimiser's digits open."""
    xp, robust = numpy_for(setup, slopes, point, most), ROBUST.get(loss)

    def gradient(point: _Point) -> tuple[Array, Array]:
        """Half of it, over the size that comes second."""
        residuals = setup.residuals(point.outputs)
        pulls = residuals if robust is None else robust.weight(residuals, xp) * residuals
        size = xp.where(xp.any(pulls != 0), xp.max(abs(pulls)), 1)
        return (pulls / size) @ setup.residuals(point.jacobian), size

    weights: Any = 1
    if robust is not None:
        residuals = setup.residuals(point.outputs)[:, None]
        least = _LEAST_BEND * robust.weight(residuals, xp)
        weights = xp.sqrt(xp.maximum(robust.bend(residuals, xp), least))
    at_lower, at_upper, _ = _touched(setup, point)
    is_held = ~setup.is_varied | xp.where(gradient(point)[0] > 0, at_lower, at_upper)
    root = _linear(setup, slopes, point, weights, is_held, is_active).root

    def with_step(point: _Point) -> _Point:
        slope, size = gradient(point)
        return point._replace(step=-root @ (slope @ root) * size, length=norm(slope @ root) * size)

    def goes_on(state: tuple[_Point, Array, Array]) -> Array:
        point, steps, has_gained = state
        deviation = norm(setup.residuals(point.outputs)) / len(setup.kept) ** 0.5
        is_near = (point.length <= 10 * _NEAR * deviation) | xp.all(
            abs(point.step) <= _NEAR * abs(point.x)
        )
        is_worthy = point.length > xp.maximum(setup.rounding(*point[:3]), slopes.noise) / 2
        return has_gained & (steps < most) & is_worthy & (is_near | (most > _MOST_CHORD_STEPS))

    def take_step(state: tuple[_Point, Array, Array]) -> tuple[_Point, Array, Array]:
        old, steps, _ = state
        x = xp.clip(old.x + old.step, setup.lower, setup.upper)
        x = x.astype(calls.dtype).astype(old.x.dtype)
        outputs, exact = calls.at(x)
        jacobian = (
            old.jacobian if exact is None else xp.where(slopes.is_exact[None], exact, old.jacobian)
        )
        new = with_step(old._replace(x=x, outputs=outputs, jacobian=jacobian))
        before, after = (setup.residuals(each.outputs) for each in (old, new))
        unit = 1 if robust else xp.where(xp.any(before != 0), xp.max(abs(before)), 1)
        slack = setup.rounding(*old[:3]) / unit * (norm(before) / unit)
        is_lower = value_of(loss, after / unit, xp) <= value_of(loss, before / unit, xp) + slack
        values, (low, high, _) = setup.constraints(outputs), setup.allowed
        gains = is_lower & (new.length < old.length) & xp.all((low <= values) & (values <= high))
        return (
            _Point(*(xp.where(gains, *pair) for pair in zip(new, old, strict=True))),
            steps + 1,
            gains,
        )

    first = with_step(point), xp.zeros((), np.int32), xp.ones((), bool)
    return repeat(goes_on, take_step, first, setup, slopes, most)[:2]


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
