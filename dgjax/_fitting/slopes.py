"""An accurate Jacobian, and how far each of its columns can be trusted.

Autodiff serves once two more points agree with it. Otherwise each variable gets five points on a
line inside the box. They give a slope of fourth order, and their fourth difference bounds its
error, whether that comes from noise or from curvature. The spacing moves until the error is small.
"""

import functools
from typing import NamedTuple

import numpy as np

from dgjax._fitting.setup import Array, Calls, Setup, norm, repeat
from dgjax._problem.arrays import numpy_for

POINTS, CHECKS, MOST_ROUNDS = 4, 2, 6  # For each variable in a round; for autodiff.
_AUTODIFF_ROUNDINGS = 8
_NOISY_SPACING = 0.03  # Of a variable's size. Otherwise the first is the fourth root of eps.
_EASING, _ROUGHEST = 30.0, 1e-3  # Of the relative error that is accepted, with each round.
_USELESS = 0.03  # At this relative error a slope no longer shows which way the spacing should go.
_GROWTH, _LEAP = 30.0, 1e3  # The most; and where nothing has changed at all.
_AGREEMENT = 0.01  # Between autodiff and the check, as a share of the expected change.
_REACH = 1e5  # Of the check, in a variable's size. A start of 0 says little of that size.

# The four points beside x, in spacings: on both sides, or on one. The first row of weights gives
# the slope from their changes, and the others the third and the fourth difference.
_CENTRAL, _ONE_SIDED = np.array([-2, -1, 1, 2]), np.array([1, 2, 3, 4])
_CENTRAL_WEIGHTS = np.array([np.array([1, -8, 8, -1]) / 12, [-1, 3, 1, 0], [1, -4, -4, 1]])
_ONE_SIDED_WEIGHTS = np.array([np.array([48, -36, 16, -3]) / 12, [3, -3, 1, 0], [-4, 6, -4, 1]])
_FOURTH, _CENTRAL_NOISE, _ONE_SIDED_NOISE = 70**0.5, 1.0, 5.6  # What those make of noise of 1.


class Slopes(NamedTuple):
    jacobian: Array
    errors: Array  # The norm of each column's error among the residuals. Infinite if it failed.
    is_exact: Array  # Which columns are from autodiff.
    noise: Array  # About the norm of the noise in the residuals.
    spent: Array  # Evaluations.


class _Search(NamedTuple):
    """For each variable."""

    spacing: Array
    side: Array  # 0 for both.
    too_small: Array
    too_large: Array
    is_open: Array
    jacobian: Array  # The best so far, with its
    errors: Array
    share: Array  # relative error.
    noise: Array
    rounds: Array
    spent: Array


def renewed(setup: Setup, slopes: Slopes, exact: Array) -> Slopes:
    """With the columns that are from autodiff taken from this Jacobian."""
    xp = numpy_for(setup, slopes, exact)
    errors = _AUTODIFF_ROUNDINGS * setup.eps * norm(setup.residuals(exact))
    return slopes._replace(
        jacobian=xp.where(slopes.is_exact[None], exact, slopes.jacobian),
        errors=xp.where(slopes.is_exact, errors, slopes.errors),
    )


def measure(
    calls: Calls, setup: Setup, x: Array, outputs: Array, exact: Array | None, allowance: Array
) -> Slopes:
    """At `x`, which has those outputs and that Jacobian by autodiff, within so many evaluations."""
    xp = numpy_for(setup, x, outputs, allowance)
    spacing, spent = _first_spacing(setup, x), xp.zeros((), np.int32)
    is_exact = xp.zeros(len(x), bool)
    if exact is not None:
        is_finite = xp.all(
            xp.isfinite(xp.vstack([setup.residuals(exact), setup.constraints(exact)])), 0
        )
        exact = xp.where(is_finite[None], exact, 0)
        # A table's steps have no slope, and one that is too slight to check may be rounding.
        effect = norm(setup.usual(exact)) * (_REACH * setup.usual_size(x))
        is_exact = is_finite & (effect > setup.rounding(x, outputs, exact) / _AGREEMENT)
        checks = allowance >= CHECKS
        is_exact &= ~checks | _agrees(calls, setup, x, outputs, exact, spacing * is_exact, checks)
        spent += CHECKS * checks.astype(np.int32)
    unknown = xp.full_like(x, np.inf)
    search = _Search(
        spacing=spacing,
        side=xp.zeros_like(x),
        too_small=xp.zeros_like(x),
        too_large=unknown,
        is_open=setup.is_varied & ~is_exact,
        jacobian=xp.zeros((len(outputs), len(x)), x.dtype),
        errors=unknown,
        share=unknown,
        noise=unknown,
        rounds=xp.zeros((), np.int32),
        spent=spent,
    )

    def goes_on(search: _Search) -> Array:
        cost = POINTS * xp.sum(search.is_open, dtype=np.int32)
        return (cost > 0) & (search.spent + cost <= allowance) & (search.rounds < MOST_ROUNDS)

    step = functools.partial(_round, calls, setup, x, outputs)
    search = repeat(calls, goes_on, step, search, setup, x, outputs, allowance)
    jacobian, errors = search.jacobian, search.errors
    if exact is not None:  # It is the more accurate, unless the differences contradict it.
        miss = norm(setup.usual(exact - jacobian))
        is_exact |= is_finite & (search.share < _USELESS) & (miss <= 3 * errors)
    noise = xp.max(xp.where(~is_exact & (search.share < _USELESS), search.noise, 0))
    slopes = Slopes(jacobian, errors, is_exact, noise, search.spent)
    return slopes if exact is None else renewed(setup, slopes, exact)


def _first_spacing(setup: Setup, x: Array) -> Array:
    xp = numpy_for(setup, x)
    size = xp.maximum(abs(x), setup.eps**0.25 * setup.start_size)
    share = xp.where(setup.is_noisy, _NOISY_SPACING, setup.eps**0.25).astype(x.dtype)
    return share * xp.where(size > 0, size, setup.usual_size(x))


def _agrees(
    calls: Calls,
    setup: Setup,
    x: Array,
    outputs: Array,
    jacobian: Array,
    spacing: Array,
    wanted: Array,
) -> Array:
    """Along one line, on which no variable drowns another. `stop_gradient` would fail this."""
    xp, slopes = numpy_for(setup, x, jacobian), setup.usual(jacobian)
    rounding, sizes = setup.rounding(x, outputs, jacobian), norm(slopes)
    change = xp.min(xp.where(setup.is_varied & (spacing > 0), sizes * spacing, np.inf))
    change = xp.maximum(change, rounding / _AGREEMENT**1.5)
    move = xp.where(setup.is_varied & (spacing > 0), change / xp.where(sizes > 0, sizes, 1), 0)
    move *= 1 / (1 + xp.arange(len(x), dtype=x.dtype) / len(x))  # So that no two errors cancel.
    move = xp.minimum(move, _REACH * setup.usual_size(x))
    above, below = setup.upper - x, x - setup.lower
    move = xp.where(above >= below, 1, -1) * xp.minimum(move, xp.maximum(above, below) / 2)
    points = xp.clip(x[None] + xp.stack([move, 2 * move]), setup.lower[None], setup.upper[None])
    changes = setup.usual(calls.at_rows(points, xp.full(CHECKS, wanted)).T - outputs[:, None])
    miss = norm(2 * changes[:, 0] - changes[:, 1] / 2 - slopes @ move)
    return miss <= _AGREEMENT * xp.max(sizes * abs(move)) + 4 * rounding


def _round(calls: Calls, setup: Setup, x: Array, outputs: Array, search: _Search) -> _Search:
    xp, count = numpy_for(setup, x, outputs, search), len(x)
    spacing, side = _fitted(setup, x, search.spacing, search.side)
    offsets = xp.where(side[:, None] == 0, _CENTRAL[None], side[:, None] * _ONE_SIDED[None])
    moves = (offsets * spacing[:, None]).astype(x.dtype)[..., None] * xp.eye(count, dtype=x.dtype)[
        :, None
    ]
    points = x[None] + xp.where(search.is_open[:, None, None], moves, 0).reshape(-1, count)
    points = xp.clip(points, setup.lower[None], setup.upper[None])
    rows = calls.at_rows(points, xp.repeat(search.is_open, POINTS))
    changes = (rows.T - outputs[:, None]).reshape(-1, count, POINTS)
    telling = setup._replace(kept=setup.kept & ~setup.is_lost(outputs))
    changes = xp.concatenate([telling.residuals(changes), setup.constraints(changes)])
    has_failed = ~xp.all(xp.isfinite(changes), axis=0)
    weights = xp.where(side[:, None, None] == 0, _CENTRAL_WEIGHTS[None], _ONE_SIDED_WEIGHTS[None])
    first, third, fourth = xp.einsum("ijk,jlk->lij", changes, weights.astype(x.dtype))
    jacobian = first / (xp.where(side == 0, 1, side) * spacing)[None]
    first, third, fourth = (norm(setup.usual(each)) for each in (first, third, fourth))

    # The rounding of each column's own terms counts, and that of those that are known.
    known = xp.where((search.share < _USELESS)[None], search.jacobian, 0)
    is_clear = search.is_open & (fourth < _USELESS * first)
    rounding = setup.rounding(x, outputs, xp.where(is_clear[None], jacobian, known))
    noise, is_broken = xp.maximum(fourth / _FOURTH, rounding), xp.any(has_failed, axis=1)
    error = xp.where(side == 0, _CENTRAL_NOISE, _ONE_SIDED_NOISE).astype(x.dtype) * noise
    share = xp.where(is_broken | (first == 0), np.inf, error / first)
    is_new = search.is_open & ~is_broken & ((share < search.share) | (search.errors == np.inf))
    search = search._replace(
        jacobian=xp.where(is_new[None], jacobian, search.jacobian),
        errors=xp.where(is_new, error / spacing, search.errors),
        share=xp.where(is_new, share, search.share),
        noise=xp.where(is_new, noise, search.noise),
        rounds=search.rounds + 1,
        spent=search.spent + POINTS * xp.sum(search.is_open, dtype=np.int32),
    )

    # Differences of a smooth function fall with their order, and those of noise rise. A step far
    # across a narrow feature looks like noise, but of more than the other columns show.
    quietest = xp.min(xp.where(search.share < np.inf, search.noise, np.inf))
    loudest = xp.maximum(xp.minimum(norm(setup.usual(outputs)), 10 * quietest), rounding)
    is_long = (noise > 2 * rounding) & (fourth < 0.7 * third)
    is_long |= is_broken | ((share > _USELESS) & (noise > 3 * loudest))
    # Beside a region where the functions fail, the other side may serve.
    fails_below, fails_above = xp.any(has_failed[:, :2], axis=1), xp.any(has_failed[:, 2:], axis=1)
    turns = (side == 0) & (fails_below != fails_above)
    moved = _respaced(setup, x, search._replace(spacing=spacing), share, is_long, first == 0)
    turned = search._replace(spacing=spacing, side=xp.where(fails_below, 1, -1).astype(x.dtype))
    own = {
        name: xp.where(turns, getattr(turned, name), getattr(moved, name))
        for name in _Search._fields[:5]
    }
    return search._replace(**own)


def _fitted(setup: Setup, x: Array, spacing: Array, side: Array) -> tuple[Array, Array]:
    """A power of two, so that the points are exact, and a side on which they fit in the box."""
    xp, above, below = numpy_for(setup, x, spacing), setup.upper - x, x - setup.lower
    spacing = xp.maximum(spacing, 4 * setup.eps * abs(x))
    is_cramped = 2 * spacing > xp.minimum(above, below)
    side = xp.where((side == 0) & is_cramped, xp.where(above >= below, 1, -1), side)
    room = xp.where(side == 0, np.inf, xp.where(side > 0, above, below) / POINTS)
    _, exponent = xp.frexp(xp.where(room > 0, xp.minimum(spacing, room), spacing))
    return xp.ldexp(xp.ones_like(x), exponent - 1), side.astype(x.dtype)


def _respaced(
    setup: Setup, x: Array, search: _Search, share: Array, is_long: Array, is_flat: Array
) -> _Search:
    """With the next spacings, and without the variables that are done."""
    xp, spacing, goal = numpy_for(setup, x, search), search.spacing, setup.eps**0.5
    too_small = xp.where(is_long, search.too_small, xp.maximum(spacing, search.too_small))
    too_large = xp.where(is_long, spacing, search.too_large)
    shorter = spacing * xp.minimum((goal / xp.minimum(share, 1)) ** (1 / 3) / 2, 0.5)
    longer = spacing * xp.clip(2 * share / goal, 4, _GROWTH)
    usual = setup.usual_size(x)
    longer = xp.where(
        is_flat | (share > 1), xp.maximum(_LEAP * spacing, setup.eps**0.25 * usual), longer
    )
    ceiling = xp.minimum(usual, (setup.upper - setup.lower) / (2 * POINTS))
    wanted = xp.where(is_long, shorter, xp.minimum(longer, ceiling))
    is_between = (2 * too_small <= wanted) & (wanted <= too_large / 2)
    is_bracketed = (too_small > 0) & (too_large < np.inf)
    wanted = xp.where(is_between | ~is_bracketed, wanted, xp.sqrt(too_small) * xp.sqrt(too_large))
    enough = xp.minimum(goal * _EASING ** (search.rounds - 1).astype(x.dtype), _ROUGHEST)
    is_open = search.is_open & (search.share > enough) & (wanted >= 2 * too_small)
    is_open &= ~is_long | (spacing > 8 * setup.eps * abs(x))
    return search._replace(
        spacing=wanted, too_small=too_small, too_large=too_large, is_open=is_open
    )
