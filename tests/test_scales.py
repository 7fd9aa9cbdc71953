"""Loose bounds, tiny starts and boxes of many decades."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import dgjax
from dgjax._problem.space import read_space
from dgjax._problem.task import decode, encode, make_task
from dgjax.adapters import OptaxSearch

pytestmark = pytest.mark.slow

INF = np.inf
TIMES, WEIGHTS, RATES = (
    np.logspace(-4, 4, 50),
    np.array([0.5, 0.3, 0.2]),
    np.array([200, 0.3, 1e-3]),
)
TINY = np.array([3e-11, -2e-11, 5e-9])
NEAR_WALL = 1 - 2e-5


def decay(rates):
    return jnp.exp(-TIMES[:, None] * rates[None]) @ WEIGHTS


def beside_nan(x):
    """Defined only within 2e-4 of the upper bound."""
    share = (1 - x) * 5e3
    return jnp.sum(-jnp.log(share) - 9 * jnp.log(1 - share))


def rastrigin(z):
    return jnp.sum(z**2 + 20 * jnp.sin(jnp.pi * z) ** 2)


PROBLEMS = {
    "valley": (lambda x: jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2), 1),
    "rates": (lambda x: jnp.sum((decay(x) - decay(RATES)) ** 2), RATES),
    "tiny": (lambda x: jnp.sum((x / TINY - 1) ** 2), TINY),
    "far": (lambda x: jnp.sum((x / 1e5 - 0.3) ** 2), 3e4),
    "rugged": (lambda x: rastrigin(x / 2e4 - 3), 6e4),
    "nan": (beside_nan, NEAR_WALL),
}


@functools.partial(jax.jit, static_argnames="method")
def solve(problem, x0, lower, upper, method):
    """One program for every problem. So the bounds are traced."""
    branches = [fun for fun, _ in PROBLEMS.values()]
    options = {"bounds": dgjax.Box(lower, upper), "method": method, "max_evals": 4000}
    return dgjax.minimize(lambda x: jax.lax.switch(problem, branches, x), x0, **options).x


@pytest.mark.parametrize("method", ["auto", "dg-metric"])
@pytest.mark.parametrize(
    ("name", "x0", "lower", "upper"),
    [
        ("valley", [-1.2, 1, 0.5], -1e10, 1e10),
        ("valley", 0, -1e6, 1e6),
        ("valley", [0.3, 2, 0.5], 1e-20, 1e20),
        ("valley", 1e-3, -INF, INF),
        ("valley", 1e-11, -INF, INF),
        ("valley", 1e-11, 0, 5),
        ("valley", 1e-8, 1e-8, 5),
        ("valley", [1e-9, 2, 1e-9], -10, 10),
        ("tiny", [1e-11, -1e-11, 1e-9], -INF, INF),
        ("tiny", [1e-11, 1e-11, 1e-9], -1, 1),
        ("rates", [100, 0.5, 2e-3], 1e-6, 1e8),
        ("far", 0, -1e5, 1e5),
        ("far", 1, -1e5, 1e5),
        ("nan", 1 - 1e-4, 0, 1),
    ],
)
def test_the_answer_is_found_on_any_scale(method, name, x0, lower, upper):
    vectors = (np.full(3, a, np.float32) for a in (x0, lower, upper))
    x = solve(list(PROBLEMS).index(name), *vectors, method)
    np.testing.assert_allclose(x, PROBLEMS[name][1], rtol=1e-5 if name == "nan" else 2e-3)


@pytest.mark.parametrize("x0", [0, 1])
def test_a_start_that_means_nothing_does_not_hide_the_rest_of_the_box(x0):
    vectors = (np.full(3, a, np.float32) for a in (x0, -1e5, 1e5))
    np.testing.assert_allclose(solve(list(PROBLEMS).index("rugged"), *vectors, "auto"), 6e4, 2e-3)


def test_a_constraint_is_weighed_near_the_start_and_not_decades_away():
    options = {"bounds": [(1e-6, 1e6)] * 2, "constraints": lambda x: x @ x - 1}
    result = dgjax.minimize(PROBLEMS["valley"][0], [0.2, 0.1], **options, method="dg-metric")
    np.testing.assert_allclose(result.x, [0.7864, 0.6177], atol=3e-3)  # Rosenbrock's, on the disc.


def test_known_arrays_stay_known_under_jit():
    bounds, seen = jnp.array([[0.0, 1.0]] * 3), []
    jax.jit(lambda: seen.append(read_space(None, bounds, None, None).is_rescaled))()
    assert seen == [False]


def task_of(space):
    return make_task(space, jnp.finfo(space.lower.dtype).eps, False, bool)


@jax.jit
def frame_of(space):
    task = task_of(space)
    return task.is_open, task.width, task.centre, task.unit, task.stretch


@pytest.mark.parametrize("size", [1e4, 1e10, 1e30, "largest"])
def test_every_method_sees_loose_bounds_as_open_sides(dtype, size):
    size = float(np.finfo(dtype).max) if size == "largest" else size
    spaces = (read_space([-1.2, 1], [(-end, end)] * 2, None, None) for end in (size, INF))
    jax.tree.map(np.testing.assert_array_equal, *map(frame_of, spaces))


@pytest.mark.parametrize(
    ("x0", "bounds"),
    [
        (None, [(-600, 600), (100, 1e4), (1e-3, 10), (0, 1e-9), (2, 2), (-1e4, 1e4)]),
        ([0, 1, 1e-11, 5e9], [(-600, 600), (-600, 600), (0, 1e-9), (0, 1e10)]),
        ([0, 1e-2, 1e7], None),
    ],
)
def test_ordinary_boxes_are_scaled_by_their_sides_alone(x0, bounds):
    assert not read_space(x0, bounds, None, None).is_rescaled


def test_samples_without_a_start_cover_every_decade(dtype):
    @jax.jit
    def sample(space):
        task = task_of(space)
        return decode(space, task, task.sample(jax.random.key(0), 4000).T)

    x = sample(read_space(None, [(1e-9, 1e3), (-1e3, -1e-9)], None, None))
    for row in np.log10(np.abs(x)):
        assert np.histogram(row, np.arange(-9, 4))[0].min() > 150


def test_a_stretch_is_exact_at_starts_and_bounds_and_has_the_right_slope(dtype):
    bounds = [(1e-6, 1e8), (-1e8, -1e-6), (-1, 3), (0, 7), (1e-9, 1), (-5, 5)]
    x0, other = [0.37, -0.37, 1.3e-11, 7e-13, 0.9, 0.1], [3e7, -2e-6, -1e-12, 0, 1e-9, 5]
    space, step = read_space(x0, bounds, [other], None), 1e-5

    @jax.jit
    def mapped(space):
        task = task_of(space)
        starts, walls = encode(space, task, space.starts), jnp.stack([task.lower, task.upper])
        line = walls[:1] + jnp.linspace(0, 1, 2001)[:, None] * task.width[None]
        rows = jnp.concatenate([starts, walls, starts[:1] + step, starts[:1] - step, line])
        x, slopes = jax.jvp(lambda r: decode(space, task, r.T).T, [rows], [jnp.ones_like(rows)])
        return rows, x, slopes[0], encode(space, task, x)

    rows, x, slope, again = map(np.asarray, mapped(space))
    np.testing.assert_array_equal(x[:4], [*space.starts, space.lower, space.upper])
    np.testing.assert_allclose(slope, (x[4] - x[5]) / (2 * step), rtol=0.05)
    assert np.all(np.diff(x[6:], axis=0) > 0)
    np.testing.assert_allclose(again, rows, atol=20 * np.finfo(dtype).eps)


def test_a_learning_rate_is_in_the_users_units_under_a_stretch():
    sphere, method = lambda x: jnp.sum((x - 1) ** 2), OptaxSearch(optimizer=optax.sgd(0.25))
    bounds = [(None, None), (1e-6, 1e6)]
    result = dgjax.minimize(sphere, [1e-11, 0.5], bounds=bounds, method=method, max_evals=10)
    np.testing.assert_allclose(result.x, [0.75, 0.875], rtol=1e-5)  # Two steps, each halfway.
