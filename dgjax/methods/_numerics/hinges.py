"""A convex quadratic plus hinges, minimised over a box by an interior-point method.

It is Mehrotra's predictor and corrector. Each hinge's slacks are eliminated, so an iteration costs
one QR factorisation with n columns, however many rows there are, and rows may be dependent or
contradict each other. Normal equations would lose the quadratic beside an active hinge in float32.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from dgjax._problem.trees import select, varying_like
from dgjax.methods._numerics.triangular import solve_factored, triangle

_MOST_ITERATIONS = 40  # It usually takes 6 to 15.
_TOLERANCE = 1e-7  # On the duality gap, as a fraction of the fall from 0.
_TO_BOUNDARY = 0.995  # The usual fraction of the longest step that keeps all slacks positive.


class Hinges(NamedTuple):
    """The sum over rows a of `weight * max(0, low - a @ z, a @ z - high)`."""

    rows: jax.Array
    low: jax.Array  # -inf for none.
    high: jax.Array
    weights: jax.Array

    def join(self, other: "Hinges") -> "Hinges":
        return Hinges(*map(jnp.concatenate, zip(self, other, strict=True)))


class QuadraticProgram(NamedTuple):
    """The least of `|root @ z|^2 / 2 + slope @ z + hinges` over a finite box that holds 0."""

    root: jax.Array
    slope: jax.Array
    hinges: Hinges
    lower: jax.Array
    upper: jax.Array


class _Iterate(NamedTuple):
    """Axis 0 of the last two is (clearance, excess), and axis 1 a row's (high, low) hinge."""

    z: jax.Array
    slacks: jax.Array  # The excess minus the clearance is how far the row is beyond its limit.
    duals: jax.Array  # Each pair sums to 1. The first is the share of the weight that is felt.


def solve(
    program: QuadraticProgram, needed: jax.Array | bool = True
) -> tuple[jax.Array, jax.Array]:
    """The minimiser, and each hinge's multiplier: its slope there, within plus or minus its weight.

    Unless `needed`, it does no iterations and the answer means nothing.
    """
    half = (program.upper - program.lower) / 2
    unit = _unit_program(program, half)
    found = _iterate(unit, needed)
    count, (clearance, _), (felt, _) = len(program.hinges.rows), found.slacks, found.duals
    # An interior point only nears a wall, so one that presses on a wall is put there.
    near = max(_TOLERANCE, float(jnp.finfo(half.dtype).eps))
    touches = (clearance < jnp.minimum(near, felt))[:, count:]
    z = jnp.clip(half * found.z, program.lower, program.upper)
    z = jnp.where(touches[0], program.upper, jnp.where(touches[1], program.lower, z))
    return z, program.hinges.weights * (felt[0] - felt[1])[:count]


def _unit_program(program: QuadraticProgram, half: jax.Array) -> QuadraticProgram:
    """The same on a box of side 2, with slopes up to 1, weights of 1, and the walls as hinges."""
    is_free, hinges = half > 0, program.hinges
    lower = jnp.where(is_free, program.lower / half, -1)
    upper = jnp.where(is_free, program.upper / half, 1)
    root, slope = program.root * half[None], program.slope * half
    rows = hinges.weights[:, None] * hinges.rows * half[None]
    low, high = (
        jnp.where(jnp.isinf(limit), limit, hinges.weights * limit)
        for limit in (hinges.low, hinges.high)
    )
    reach = 2 * jnp.sum(jnp.abs(rows), axis=1)
    can_bind = (high < reach) | (low > -reach)
    steepest = jnp.abs(slope) + 2 * jnp.sum(jnp.abs(root), axis=1) @ jnp.abs(root)
    steepest += jnp.sum(jnp.where(can_bind[:, None], jnp.abs(rows), 0), axis=0)
    scale = jnp.where(jnp.max(steepest) > 0, jnp.max(steepest), 1)
    # A limit out of reach may as well be just out of reach, and a row that cannot bind be flat.
    rows = jnp.where(can_bind[:, None], rows / scale, 0)
    far = jnp.where(can_bind, reach / scale, 0) + 1
    low, high = jnp.clip(low / scale, -far, far), jnp.clip(high / scale, -far, far)
    # A wall that is twice as steep as all the rest holds exactly.
    walls = Hinges(2 * jnp.eye(len(half), dtype=half.dtype), 2 * lower, 2 * upper, half)
    hinges = Hinges(rows, low, high, hinges.weights).join(walls)
    return QuadraticProgram(root / jnp.sqrt(scale), slope / scale, hinges, lower, upper)


def _beyond(hinges: Hinges, z: jax.Array) -> jax.Array:
    along = hinges.rows @ z
    return jnp.stack([along - hinges.high, hinges.low - along])


def _centred(unit: QuadraticProgram) -> _Iterate:
    """The middle of the box, with every product of a slack and its dual the same."""
    z = (unit.lower + unit.upper) / 2
    product, beyond = len(z) / len(unit.hinges.rows), _beyond(unit.hinges, z) / 2
    larger = jnp.hypot(product, beyond) + jnp.abs(beyond)
    sides = jnp.stack([beyond < 0, beyond >= 0])
    slacks = product + jnp.where(sides, larger[None, ...], (product**2 / larger)[None, ...])
    return _Iterate(z=z, slacks=slacks, duals=product / slacks)


def _fall(unit: QuadraticProgram, z: jax.Array) -> jax.Array:
    before, after = (jnp.maximum(_beyond(unit.hinges, at), 0) for at in (0 * z, z))
    return jnp.sum(before - after) - unit.slope @ z - jnp.sum((unit.root @ z) ** 2) / 2


def _iterate(unit: QuadraticProgram, needed: jax.Array | bool) -> _Iterate:
    eps = float(jnp.finfo(unit.slope.dtype).eps)

    def advance(carry: tuple[_Iterate, jax.Array]) -> tuple[_Iterate, jax.Array]:
        now, left = carry
        after = _step(unit, now)
        gap = jnp.sum(after.slacks * after.duals)
        is_sound = jnp.isfinite(gap + jnp.sum(after.z))
        is_open = gap > jnp.maximum(max(_TOLERANCE, eps) * _fall(unit, after.z), eps**1.25)
        return select(is_sound, after, now), jnp.where(is_sound & is_open, left - 1, 0)

    first = _centred(unit), jnp.where(needed, jnp.int32(_MOST_ITERATIONS), 0)
    first = varying_like(first, unit, jnp.asarray(needed))
    return lax.while_loop(lambda carry: carry[1] > 0, advance, first)[0]


def _step(unit: QuadraticProgram, now: _Iterate) -> _Iterate:
    rows, (z, slacks, duals) = unit.hinges.rows, now
    stiffness = 1 / jnp.sum(slacks / duals, axis=0)
    factor = triangle(jnp.sqrt(jnp.sum(stiffness, axis=0))[:, None] * rows, unit.root)
    gradient = unit.slope + (unit.root @ z) @ unit.root

    def newton(products: jax.Array) -> _Iterate:
        """The change that would make each slack times its dual equal to `products`."""
        wish = products / duals - slacks
        pushed = duals[0] + stiffness * (wish[0] - wish[1])
        dz = -solve_factored(factor, gradient + (pushed[0] - pushed[1]) @ rows)
        along = rows @ dz
        felt = stiffness * (jnp.stack([along, -along]) + wish[0] - wish[1])
        change = jnp.stack([felt, -felt])
        return _Iterate(z=dz, slacks=wish - slacks / duals * change, duals=change)

    def moved(change: _Iterate, fraction: float) -> _Iterate:
        fastest = jnp.max(-jnp.minimum(change.slacks / slacks, change.duals / duals))
        length = fraction / jnp.maximum(fastest, fraction)
        return jax.tree.map(lambda old, new: old + length * new, now, change)

    predictor = newton(jnp.zeros_like(slacks))
    hoped, mean = moved(predictor, 1.0), jnp.mean(slacks * duals)
    aim = mean * (jnp.mean(hoped.slacks * hoped.duals) / mean) ** 3
    return moved(newton(aim - predictor.slacks * predictor.duals), _TO_BOUNDARY)
