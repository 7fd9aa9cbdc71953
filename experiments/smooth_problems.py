"""Smooth constrained problems in 2 to 10 variables, each with a start, as a textbook sets them.

The small ones follow Schittkowski's "More test examples for nonlinear programming codes" (1987)
and the usual engineering designs. The others have random data. `least_value` does not use dgjax.
"""

import warnings
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy import exp, log, sqrt
from scipy import optimize

_INF = np.inf


class Program(NamedTuple):
    """`outputs(x)` gives f, the inequalities (<= 0) and the equalities."""

    outputs: Callable[[np.ndarray], tuple[Any, Any, Any]]
    x0: Sequence[float]
    lower: Any = -_INF
    upper: Any = _INF

    @property
    def box(self) -> np.ndarray:
        return np.column_stack(np.broadcast_arrays(self.lower, self.upper, self.x0)[:2]) * 1.0


def _of(outputs: Callable[..., Any], *rest: Any) -> Callable[[np.random.Generator], Program]:
    return lambda rng: Program(lambda x: outputs(*x), *rest)


def _valley(x: float, y: float) -> float:
    return 100 * (y - x**2) ** 2 + (1 - x) ** 2


def _bowl(x: float, y: float) -> float:
    return 2 * (x**2 - x * y + y**2) - 4 * x - 6 * y


def _three_bars(a: float, b: float) -> Any:
    below = sqrt(2) * a**2 + 2 * a * b
    stresses = [(sqrt(2) * a + b) / below, b / below, 1 / (sqrt(2) * b + a)]
    return 100 * (sqrt(8) * a + b), 2 * np.array(stresses) - 2, []


def _spring(wire: float, coil: float, turns: float) -> Any:
    shear = (4 * coil**2 - wire * coil) / (12566 * (coil * wire**3 - wire**4))
    limits = [
        1 - coil**3 * turns / (71785 * wire**4),
        shear + 1 / (5108 * wire**2) - 1,
        1 - 140.45 * wire / (coil**2 * turns),
        (wire + coil) / 1.5 - 1,
    ]
    return 100 * (turns + 2) * coil * wire**2, limits, []


def _vessel(shell: float, head: float, radius: float, length: float) -> Any:
    cost = 0.6224 * shell * radius * length + 1.7781 * head * radius**2
    cost += 3.1661 * shell**2 * length + 19.84 * shell**2 * radius
    volume = np.pi * radius**2 * (length + 4 / 3 * radius)
    return cost, [0.0193 * radius - shell, 0.00954 * radius - head, 1 - volume / 1_296_000], []


def _weld(weld: float, length: float, height: float, width: float) -> Any:
    arm = length**2 / 4 + (weld + height) ** 2 / 4
    direct = 6000 / (sqrt(2) * weld * length)
    twist = 6000 * (14 + length / 2) * sqrt(arm) / (sqrt(8) * weld * length * (arm - length**2 / 6))
    shear = sqrt(direct**2 + direct * twist * length / sqrt(arm) + twist**2)
    buckling = 64746 * (1 - 0.0282346 * height) * height * width**3
    limits = [shear - 13600, 504000 / (width * height**2) - 30000, weld - width, 6000 - buckling]
    return 1.10471 * weld**2 * length + 0.04811 * height * width * (14 + length), limits, []


def _reactors(a: float, b: float, c: float, d: float, first: float, second: float) -> Any:
    balances = [
        a - 1 + 0.0976 * a * first,
        b - a + 0.0966 * b * second,
        c + a - 1 + 0.0392 * c * first,
        d - c + b - a + 0.0353 * d * second,
    ]
    return -d, [sqrt(first) + sqrt(second) - 4], balances


def _definite(rng: np.random.Generator, dim: int, spread: float) -> np.ndarray:
    turn = np.linalg.qr(rng.normal(size=(dim, dim)))[0]
    return turn * np.geomspace(1, spread, dim) @ turn.T


def _linear(rng: np.random.Generator) -> Program:
    uses, prices = rng.uniform(0, 3, (5, 6)), rng.uniform(1, 9, 6)
    return Program(lambda x: (-prices @ x, uses @ x - 20, []), np.zeros(6), 0)


def _quadratic(dim: int, equalities: int, spread: float, rng: np.random.Generator) -> Program:
    bend, aim = _definite(rng, dim, spread), rng.normal(0, 3, dim)
    rows, split = rng.normal(size=(dim + 1, dim)), dim + 1 - equalities
    levels = rows @ rng.normal(size=dim) + (np.arange(dim + 1) < split)
    return Program(
        lambda x: ((x - aim) @ bend @ (x - aim), *np.split(rows @ x - levels, [split])),
        np.full(dim, 2.0),
    )


def _ellipsoids(dim: int, rng: np.random.Generator) -> Program:
    shapes = np.array([_definite(rng, dim, 10) for _ in range(4)])
    shifts, aim = rng.normal(size=(3, dim)), rng.normal(0, 4, dim)
    return Program(
        lambda x: ((x - aim) @ shapes[3] @ (x - aim), shapes[:3] @ x @ x + shifts @ x - 10, []),
        np.zeros(dim),
    )


def _entropy(rng: np.random.Generator) -> Program:
    faces, mean = np.arange(1, 7), rng.uniform(4, 5)
    return Program(lambda p: (p @ log(p), [], [p.sum() - 1, faces @ p - mean]), [0.1] * 6, 1e-6, 1)


def _portfolio(rng: np.random.Generator) -> Program:
    risk, gains = _definite(rng, 8, 50), rng.uniform(1, 12, 8)
    wanted = np.quantile(gains, 0.7)
    return Program(lambda w: (w @ risk @ w, [wanted - gains @ w], [w.sum() - 1]), [0.125] * 8, 0, 1)


def _chain(rng: np.random.Generator) -> Program:
    end = [rng.uniform(3.5, 4.5), rng.uniform(-1, 1)]

    def outputs(x: np.ndarray) -> Any:
        links = np.diff(np.vstack([[0, 0], x.reshape(-1, 2), end]), axis=0)
        return x[1::2].sum(), [], np.sum(links**2, axis=1) - 1

    return Program(outputs, [0.8, -0.5, 1.6, -1, 2.4, -1, 3.2, -0.5])


def _enclosing_ball(rng: np.random.Generator) -> Program:
    points = rng.normal(0, 3, (8, 3))
    return Program(lambda x: (x[3], np.sum((points - x[:3]) ** 2, 1) - x[3], []), [5, 5, 5, 1])


def _posynomial(rng: np.random.Generator) -> Program:
    costs, powers = rng.uniform(1, 20, 5), rng.uniform(0, 1.5, (3, 5))
    return Program(
        lambda x: (costs @ x + 5 * x[0] * x[1], np.prod((3 / x) ** powers, axis=1) - 1, []),
        np.full(5, 8.0),
        0.1,
        50,
    )


def _utility(rng: np.random.Generator) -> Program:
    shares, prices = rng.dirichlet([4] * 4), rng.uniform(1, 10, 4)
    return Program(lambda x: (-np.prod(x**shares), [prices @ x - 500], []), [10] * 4, 1e-3)


def _dispatch(rng: np.random.Generator) -> Program:
    rates, bends = rng.uniform(7, 11, 6), rng.uniform(5e-3, 1e-2, 6)
    losses = 1e-5 * _definite(rng, 6, 8)
    return Program(
        lambda p: (rates @ p + bends @ p**2, [], [p.sum() - p @ losses @ p - 1200]),
        np.full(6, 100.0),
        50,
        [500, 200, 300, 150, 200, 120],
    )


def _eigenvector(rng: np.random.Generator) -> Program:
    matrix = _definite(rng, 5, 20)
    return Program(lambda x: (x @ matrix @ x, [], [x @ x - 1]), np.ones(5))


def _steering(rng: np.random.Generator) -> Program:
    """Ten pushes bring a pendulum to rest."""
    angle = rng.uniform(0.8, 1.5)

    def outputs(pushes: np.ndarray) -> Any:
        place, speed, cost = angle, 0.0, 0.0
        for push in pushes:
            speed += 0.4 * (push - np.sin(place))
            place += 0.4 * speed
            cost += place**2 + push**2
        return cost, [], [place, speed]

    return Program(outputs, np.zeros(10), -0.7, 0.7)


def _powers(rng: np.random.Generator) -> Program:
    levels = rng.uniform(1, 3, 2)

    def outputs(x: np.ndarray) -> Any:
        cost = (x[0] - 2) ** 2 + np.sum(np.diff(x) ** [2, 4, 2, 4])
        return cost, [], [x[0] * x[2] + x[3] ** 3, np.sin(x[1]) + x[4] ** 2] - levels

    return Program(outputs, [3, 1, 2, 2, 3])


def _mixture(rng: np.random.Generator) -> Program:
    """Chemical equilibrium: the least free energy for given amounts of three elements."""
    atoms = np.hstack([np.eye(3), rng.multinomial(3, [1 / 3] * 3, 5).T])
    energies = rng.uniform(-2, 0, 8) - atoms.sum(axis=0)
    return Program(
        lambda x: (x @ (energies + log(x / x.sum())), [], atoms @ x - [2, 1, 3]), [0.3] * 8, 1e-6
    )


def _softened(rng: np.random.Generator) -> Program:
    rows, slope = rng.normal(size=(12, 10)), rng.normal(size=10)
    return Program(
        lambda x: (slope @ x + x @ x / 10, [exp(rows @ x).sum() - 20, x @ x - 9], []),
        np.zeros(10),
        -100,
        100,
    )


PROGRAMS: dict[str, Callable[[np.random.Generator], Program]] = {
    "valley-in-disc": _of(lambda x, y: (_valley(x, y), [x**2 + y**2 - 1], []), [0, 0]),
    "valley-on-parabola": _of(
        lambda x, y: (_valley(x, y), [], [x * (x - 4) - 2 * y + 12]), [3, 1.5]
    ),
    "valley-in-wedge": _of(
        lambda x, y: (_valley(x, y), [-x / 3 - y - 0.1, x / 3 - y - 0.1], []), [-1.2, 1]
    ),
    "arc": _of(lambda x, y: (-y, [2 * y - x - 1], [x**2 + y**2 - 1]), [10, 10], [0, -_INF]),
    "above-parabola": _of(lambda x, y: (y, [x**2 - y], []), [9, 100], [-_INF, 0]),
    "below-cubic": _of(lambda x, y: (-x, [y - (1 - x) ** 3 - 0.125], []), [1.3, 0.2], 0),
    "double-exponential": _of(lambda x, y: (-x, [exp(exp(x)) - y], []), [0.1, 3.3], 0, [3, 10]),
    "polygon": _of(
        lambda x, y: (2 * x**2 + y**2 - 48 * x - 40 * y, [x + 3 * y - 18, x + y - 8], []),
        *([0.1, 0.1], 0, 6),
    ),
    "rectangle-in-disc": _of(lambda x, y: (-x * y, [x**2 + y**2 - 1], []), [0.8, 0.05], 0),
    "lens": _of(lambda x, y: ((x - 2) ** 2 + (y - 1) ** 2, [x**2 - y, y**2 - x], []), [0.5, 0.5]),
    "two-cubics": _of(
        lambda x, y: (y, [2 * x**2 - x**3 - y, 2 * (1 - x) ** 2 - (1 - x) ** 3 - y], []), [0, 0]
    ),
    "flat-corner": _of(
        lambda x, y: ((y - x) ** 4 + x - 1, [x**2 + y**2 - 1], []), [1, 1.5], 0.2, 2
    ),
    "maratos": _of(lambda x, y: (2 * (x**2 + y**2 - 1) - x, [], [x**2 + y**2 - 1]), [0.5, 0.9]),
    "ellipse": _of(
        lambda x, y: ((x - 20) ** 2 + (y + 20) ** 2, [], [x**2 / 100 + y**2 / 36 - 1]), [1, 1]
    ),
    "pentagon": _of(
        lambda x, y: ((x - 1) ** 2 + (y - 2.5) ** 2, [2 * y - x - 2, x + 2 * y - 6], []), [2, 0], 0
    ),
    "bowl-in-polygon": _of(lambda x, y: (_bowl(x, y), [x + y - 2, x + 5 * y - 5], []), [0, 0], 0),
    "bowl-in-parabola": _of(
        lambda x, y: (_bowl(x, y), [2 * x**2 - y, x + 5 * y - 5], []), [0, 0.75], 0
    ),
    "quartic": _of(lambda x, y: ((x - 2) ** 4 + (x - 2 * y) ** 2, [], [x**2 - y]), [2, 1]),
    "circle": _of(lambda x, y: (x + y, [], [x**2 + y**2 - 2]), [0.5, -2]),
    "can": _of(lambda r, h: (2 * np.pi * r * (r + h), [], [np.pi * r**2 * h - 330]), [1, 1], 0.1),
    "three-bars": _of(_three_bars, [0.9, 0.9], 0.01, 1),
    "cap": _of(lambda x, y, z: (-y, [2 * y - x - 1], [x**2 + y**2 + z**2 - 1]), [-0.1, -1, 0.1]),
    "long-valley": _of(
        lambda x, y, z: ((y - x**2) ** 2 + (x - 1) ** 2 / 100, [], [x + z**2 + 1]), [-2, 3, 1]
    ),
    "logarithm": _of(
        lambda x, y, z: (log(z) - y, [], [y**2 + z**2 - 4, z - 1 - x**2]),
        *([1, 1, 1], [-_INF, -_INF, 1]),
    ),
    "hyperbola": _of(
        lambda x, y, z: (9 * x**2 + y**2 + 9 * z**2, [1 - x * y], []),
        *([1, 1, 1], [-_INF, 1, -_INF], [_INF, _INF, 1]),
    ),
    "barge": _of(
        lambda x, y, z: (0.2 / (x * y * z) + 4 / x + 3 / z, [2 * x * z + x * y - 10], []),
        *([1, 1, 1], 1e-3),
    ),
    "box-in-ellipsoid": _of(
        lambda x, y, z: (-x * y * z, [x**2 + 2 * y**2 + 4 * z**2 - 48], []), [1, 1, 1], 0
    ),
    "flywheel": _of(
        lambda x, y, z: (
            -0.0201e-7 * x**4 * y * z**2,
            [x**2 * y - 675, 1e-7 * x**2 * z**2 - 0.419],
            [],
        ),
        *([22.3, 0.5, 125], 0, [36, 5, 125]),
    ),
    "spring": _of(_spring, [0.1, 0.8, 8], [0.05, 0.25, 2], [2, 1.3, 15]),
    "slacks": _of(
        lambda x, y, u, v: (-x, [x**3 - y, y - x**2], [y - x**3 - u**2, x**2 - y - v**2]), [10] * 4
    ),
    "vessel": _of(_vessel, [2, 2, 80, 100], [0.1, 0.1, 10, 10], [6, 6, 200, 200]),
    "weld": _of(_weld, [1, 5, 5, 1], 0.125, [5, 10, 10, 5]),
    "cantilever": _of(
        lambda *x: (0.0624 * sum(x), [np.sum([61, 37, 19, 7, 1] / np.power(x, 3)) - 1], []),
        *([5] * 5, 0.1, 100),
    ),
    "reactors": _of(_reactors, [0.5, 0.5, 0.2, 0.2, 3, 3], 1e-5, [1] * 4 + [16] * 2),
    "linear": _linear,
    "quadratic-3": lambda rng: _quadratic(3, 0, 30, rng),
    "round-3": lambda rng: _quadratic(3, 1, 2, rng),
    "round-4": lambda rng: _quadratic(4, 0, 3, rng),
    "round-5": lambda rng: _quadratic(5, 3, 3, rng),
    "quadratic-5": lambda rng: _quadratic(5, 2, 30, rng),
    "quadratic-10": lambda rng: _quadratic(10, 3, 30, rng),
    "ellipsoids-4": lambda rng: _ellipsoids(4, rng),
    "ellipsoids-8": lambda rng: _ellipsoids(8, rng),
    "entropy": _entropy,
    "portfolio": _portfolio,
    "chain": _chain,
    "enclosing-ball": _enclosing_ball,
    "posynomial": _posynomial,
    "utility": _utility,
    "dispatch": _dispatch,
    "eigenvector": _eigenvector,
    "steering": _steering,
    "powers": _powers,
    "mixture": _mixture,
    "softened": _softened,
}


def build(name: str, instance: int) -> Program:
    """Instance 0 has the usual start, and the others one near it."""
    rng = np.random.default_rng([instance, *name.encode()])
    program = PROGRAMS[name](rng)
    x0 = np.array(program.x0, float)
    if instance:
        x0 = np.clip(x0 * rng.uniform(0.7, 1.3, len(x0)), *program.box.T)
    return program._replace(x0=x0)


def least_value(program: Program) -> float:
    """The best that SLSQP finds, from the start and from twenty points around it."""
    rng, x0, values = np.random.default_rng(0), np.array(program.x0), []
    limits = [
        {"type": kind, "fun": lambda x, part=part: -np.array(program.outputs(x)[part], float)}
        for part, kind in ((1, "ineq"), (2, "eq"))
        if len(program.outputs(x0)[part])
    ]
    settings = {"bounds": program.box, "constraints": limits, "options": {"ftol": 1e-12}}
    for spread in [0] + [0.3] * 20:
        start = np.clip(x0 + spread * (np.abs(x0) + 0.1) * rng.normal(size=len(x0)), *program.box.T)
        with warnings.catch_warnings(action="ignore"):
            found = optimize.minimize(lambda x: program.outputs(x)[0], start, **settings)
            value, inequalities, equalities = program.outputs(found.x)
        if np.max([0, *inequalities, *np.abs(equalities)]) < 1e-7:
            values.append(value)
    return float(np.nanmin(values))
