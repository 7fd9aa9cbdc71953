"""The 32 problems of Abbass, Bagirov and Zhang (2003), who give names but no formulas."""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from dgjax.problems.problem import Entry, indices

pi = math.pi
HARTMAN_DEPTHS = np.array([1, 1.2, 3, 3.2])


def shubert(x: Array) -> Array:
    j = jnp.arange(1, 6, dtype=x.dtype)[None]
    return jnp.prod(jnp.sum(j * jnp.cos((j + 1) * x[:, None] + j), axis=1))


def shubert_penalized(x: Array) -> Array:
    return shubert(x) + 0.5 * ((x[0] + 1.42513) ** 2 + (x[1] + 0.80032) ** 2)


def griewank(x: Array) -> Array:
    return 1 + jnp.sum(x**2) / 4000 - jnp.prod(jnp.cos(x / jnp.sqrt(indices(x))))


def ackley(x: Array) -> Array:
    funnel = 20 * jnp.exp(-0.2 * jnp.sqrt(jnp.mean(x**2)))
    return 20 + math.e - funnel - jnp.exp(jnp.mean(jnp.cos(2 * pi * x)))


def bohachevsky1(x: Array) -> Array:
    a, b = x
    return a**2 + 2 * b**2 - 0.3 * jnp.cos(3 * pi * a) - 0.4 * jnp.cos(4 * pi * b) + 0.7


def bohachevsky2(x: Array) -> Array:
    a, b = x
    return a**2 + 2 * b**2 - 0.3 * jnp.cos(3 * pi * a) * jnp.cos(4 * pi * b) + 0.3


def bohachevsky3(x: Array) -> Array:
    a, b = x
    return a**2 + 2 * b**2 - 0.3 * jnp.cos(3 * pi * a + 4 * pi * b) + 0.3


def branin(x: Array) -> Array:
    a, b = x
    valley = b - 5.1 * a**2 / (4 * pi**2) + 5 * a / pi - 6
    return valley**2 + 10 * (1 - 1 / (8 * pi)) * jnp.cos(a) + 10


def easom(x: Array) -> Array:
    return -jnp.prod(jnp.cos(x)) * jnp.exp(-jnp.sum((x - pi) ** 2))


def goldstein_price(x: Array) -> Array:
    a, b = x
    first = 19 - 14 * a + 3 * a**2 - 14 * b + 6 * a * b + 3 * b**2
    second = 18 - 32 * a + 12 * a**2 + 48 * b - 36 * a * b + 27 * b**2
    return (1 + (a + b + 1) ** 2 * first) * (30 + (2 * a - 3 * b) ** 2 * second)


def _hartman(x: Array, widths: Any, centres: Any) -> Array:
    distances = jnp.asarray(widths, x.dtype) * (x[None] - jnp.asarray(centres, x.dtype)) ** 2
    return -jnp.sum(jnp.asarray(HARTMAN_DEPTHS, x.dtype) * jnp.exp(-distances.sum(axis=1)))


def hartman3(x: Array) -> Array:
    centres = [
        [0.3689, 0.1170, 0.2673],
        [0.4699, 0.4387, 0.7470],
        [0.1091, 0.8732, 0.5547],
        [0.03815, 0.5743, 0.8828],
    ]
    return _hartman(x, [[3, 10, 30], [0.1, 10, 35], [3, 10, 30], [0.1, 10, 35]], centres)


HARTMAN6 = np.array(
    [
        [
            [10, 3, 17, 3.5, 1.7, 8],
            [0.05, 10, 17, 0.1, 8, 14],
            [3, 3.5, 1.7, 10, 17, 8],
            [17, 8, 0.05, 10, 0.1, 14],
        ],
        [
            [0.1312, 0.1696, 0.5569, 0.0124, 0.8283, 0.5886],
            [0.2329, 0.4135, 0.8307, 0.3736, 0.1004, 0.9991],
            [0.2348, 0.1451, 0.3522, 0.2883, 0.3047, 0.6650],
            [0.4047, 0.8828, 0.8732, 0.5743, 0.1091, 0.0381],
        ],
    ]
)  # Widths, then centres.


def hartman6(x: Array) -> Array:
    return _hartman(x, *HARTMAN6)


def hump(x: Array) -> Array:
    a, b = x
    return 1.0316285 + 4 * a**2 - 2.1 * a**4 + a**6 / 3 + a * b - 4 * b**2 + 4 * b**4


def levy2(x: Array) -> Array:
    ripples = 10 * jnp.sin(pi * x) ** 2
    chain = jnp.sum((x[:-1] - 1) ** 2 * (1 + ripples[1:]))
    return pi / len(x) * (ripples[0] + chain + (x[-1] - 1) ** 2)


def levy1(x: Array) -> Array:
    return levy2(1 + (x - 1) / 4)


def michalewicz(x: Array) -> Array:
    return -jnp.sum(jnp.sin(x) * jnp.sin(indices(x) * x**2 / pi) ** 20)


def neumaier2(x: Array) -> Array:
    residuals = [b - jnp.sum(x**k) for k, b in enumerate((8, 18, 44, 114), 1)]
    return jnp.sum(jnp.stack(residuals) ** 2)


def rastrigin(x: Array) -> Array:
    return 10 * len(x) + jnp.sum(x**2 - 10 * jnp.cos(2 * pi * x))


def schaffer1(x: Array) -> Array:
    q = jnp.sum(x**2)
    return 0.5 + (jnp.sin(jnp.sqrt(q)) ** 2 - 0.5) / (1 + 0.001 * q) ** 2


def schaffer2(x: Array) -> Array:
    q = jnp.sum(x**2)
    return q**0.25 * (1 + jnp.sin(50 * q**0.1) ** 2)


SHEKEL_WELLS = np.array(  # Four coordinates, then the inverse depth.
    [
        [4, 4, 4, 4, 0.1],
        [1, 1, 1, 1, 0.2],
        [8, 8, 8, 8, 0.2],
        [6, 6, 6, 6, 0.4],
        [3, 7, 3, 7, 0.4],
        [2, 9, 2, 9, 0.6],
        [5, 5, 3, 3, 0.3],
        [8, 1, 8, 1, 0.7],
        [6, 2, 6, 2, 0.5],
        [7, 3.6, 7, 3.6, 0.5],
    ]
)


def _shekel(x: Array, count: int) -> Array:
    wells = jnp.asarray(SHEKEL_WELLS[:count], x.dtype)
    return -jnp.sum(1 / (wells[:, 4] + jnp.sum((x[None] - wells[:, :4]) ** 2, axis=1)))


def shekel5(x: Array) -> Array:
    return _shekel(x, 5)


def shekel7(x: Array) -> Array:
    return _shekel(x, 7)


def shekel10(x: Array) -> Array:
    return _shekel(x, 10)


def step_floor(x: Array) -> Array:
    return 6 * len(x) + jnp.sum(jnp.floor(x))


def zakharov(x: Array) -> Array:
    t = 0.5 * jnp.sum(indices(x) * x)
    return jnp.sum(x**2) + t**2 + t**4


def schwefel_2_22(x: Array) -> Array:
    return jnp.sum(jnp.abs(x)) + jnp.prod(jnp.abs(x))


def schwefel_1_2(x: Array) -> Array:
    return jnp.sum(jnp.cumsum(x) ** 2)


def step_squared(x: Array) -> Array:
    return jnp.sum(jnp.floor(x + 0.5) ** 2)


def quartic(x: Array) -> Array:
    return jnp.sum(indices(x) * x**4)


def schwefel_2_26(x: Array) -> Array:
    return -jnp.sum(x * jnp.sin(jnp.sqrt(jnp.abs(x))))


def penalized2(x: Array) -> Array:
    ripples = jnp.sin(3 * pi * x) ** 2
    chain = jnp.sum((x[:-1] - 1) ** 2 * (1 + ripples[1:]))
    last = (x[-1] - 1) ** 2 * (1 + jnp.sin(2 * pi * x[-1]) ** 2)
    return 0.1 * (ripples[0] + chain + last) + 100 * jnp.sum(jnp.maximum(jnp.abs(x) - 5, 0) ** 4)


_SHUBERT = -186.730908831024, (-1.42512842832, -0.800321100472)
_HARTMAN6_MINIMISER = (
    0.2016895110,
    0.1500106918,
    0.4768739742,
    0.2753324305,
    0.3116516166,
    0.6573005341,
)
_SHEKEL5 = -10.1531996790582, (4.0000371528, 4.0001332766, 4.0000371528, 4.0001332766)
_SHEKEL7 = -10.4029405668187, (4.0005729162, 4.0006893662, 3.9994897089, 3.9996061589)
_SHEKEL10 = -10.5364098166920, (4.0007465316, 4.0005929341, 3.9996633980, 3.9995098006)
_BOX = "The box is a guess."

ENTRIES = [
    Entry("F1", shubert, 2, *_SHUBERT, box=(-10, 10), name="levy_problem3", note="Read as F27."),
    Entry("F2", griewank, None, 0, 0, box=(-600, 600), note=_BOX),
    Entry("F3", ackley, None, 0, 0, box=(-30, 30), note=_BOX),
    Entry("F4", bohachevsky1, 2, 0, 0, box=(-10, 10)),
    Entry("F5", bohachevsky2, 2, 0, 0, box=(-10, 10)),
    Entry("F6", bohachevsky3, 2, 0, 0, box=(-10, 10)),
    Entry("F7", branin, 2, 5 / (4 * pi), (pi, 2.275), box=((-5, 0), (10, 15))),
    Entry("F9", easom, 2, -1, pi, box=(-100, 100)),
    Entry("F10", goldstein_price, 2, 3, (0, -1), box=(-2, 2)),
    Entry(
        "F11", hartman3, 3, -3.86278214782076, (0.1146143386, 0.55564885, 0.8525469535), box=(0, 1)
    ),
    Entry("F12", hartman6, 6, -3.32236801141551, _HARTMAN6_MINIMISER, box=(0, 1)),
    Entry("F13", hump, 2, 1.0316285 - 1.031628453489877, (0.0898420131, -0.712656403), box=(-5, 5)),
    Entry("F15", levy1, None, 0, 1, box=(-10, 10)),
    Entry("F16", levy2, None, 0, 1, box=(-10, 10), note="The formula is a guess."),
    Entry("F17", michalewicz, 2, -1.80130341009855, (2.2029055202, pi / 2), box=(0, pi)),
    Entry("F18", neumaier2, 4, 0, (1, 2, 2, 3), box=(0, 4)),
    Entry("F20", rastrigin, None, 0, 0, box=(-5.12, 5.12)),
    Entry("F22", schaffer1, 2, 0, 0, box=(-100, 100)),
    Entry("F23", schaffer2, 2, 0, 0, box=(-100, 100)),
    Entry("F24", shekel5, 4, *_SHEKEL5, box=(0, 10)),
    Entry("F25", shekel7, 4, *_SHEKEL7, box=(0, 10)),
    Entry("F26", shekel10, 4, *_SHEKEL10, box=(0, 10)),
    Entry("F27", shubert, 2, *_SHUBERT, box=(-10, 10)),
    Entry(
        "F28",
        shubert_penalized,
        2,
        -186.730908831022,
        (-1.4251284287, -0.8003211002),
        box=(-10, 10),
    ),
    Entry(
        "F29",
        step_floor,
        None,
        0,
        -5.06,
        box=(-5.12, 5.12),
        note="The formula and box are guesses.",
    ),
    Entry("F30", zakharov, None, 0, 0, box=(-5, 10)),
    Entry("F32", schwefel_2_22, None, 0, 0, box=(-10, 10)),
    Entry("F33", schwefel_1_2, None, 0, 0, box=(-100, 100)),
    Entry("F35", step_squared, None, 0, 0, box=(-100, 100)),
    Entry("F36", quartic, None, 0, 0, box=(-1.28, 1.28), note="The usual noise is left out."),
    Entry(
        "F37",
        schwefel_2_26,
        None,
        lambda n: -418.982887272434 * n,
        420.968746359982,
        box=(-500, 500),
    ),
    Entry("F38", penalized2, None, 0, 1, box=(-50, 50)),
]
