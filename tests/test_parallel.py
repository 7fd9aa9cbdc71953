"""`parallel=W`: full rounds, never more than W, and fewer of them."""

import concurrent.futures

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, stats

import dgjax
from dgjax.methods._local.wide_metric import WideMetric

pytestmark = pytest.mark.slow

N, ROWS = 5, 16
BOX = [(-5.0, 5.0)] * N
CENTRE = np.array([1.2, -3.1, 0.4, 2.6, -0.9])
AXES = stats.ortho_group.rvs(N, random_state=1) * np.logspace(0, 2, N)


def valley(x):
    return np.sum(((x - CENTRE) @ AXES) ** 2, axis=-1)


def rounds_of(fun, **options):
    """The result, and the size of each round."""
    sizes = []

    def counted(points):
        sizes.append(len(points))
        return fun(points)

    return dgjax.minimize(dgjax.host(counted, vectorized=True), bounds=BOX, **options), sizes


@pytest.mark.parametrize(("method", "rows"), [("auto", ROWS), ("cma-es", 3)])
def test_rounds_are_full_and_never_wider(method, rows):
    result, sizes = rounds_of(valley, method=method, parallel=rows, max_evals=4000)
    assert max(sizes) == rows
    assert np.mean(sizes) > 0.9 * rows
    assert sum(sizes) == result.nfev == 4000
    np.testing.assert_allclose(result.x, CENTRE, atol=1e-4)


def test_auto_needs_few_rounds_on_a_valley_and_among_many_minima():
    def rastrigin(x):
        return np.sum((x - CENTRE) ** 2 + 10 - 10 * np.cos(2 * np.pi * (x - CENTRE)), axis=-1)

    for fun, most in ((valley, 50), (rastrigin, 200)):
        runs = [rounds_of(fun, parallel=ROWS, target=1e-8, key=seed) for seed in range(21)]
        assert all(result.fun <= 1e-8 for result, _ in runs)
        assert np.median([len(sizes) for _, sizes in runs]) <= most


def test_the_answer_depends_neither_on_workers_nor_on_pauses(tmp_path):
    def solve(workers=None, **options):
        fun = dgjax.host(valley, workers=workers)
        return dgjax.minimize(fun, bounds=BOX, parallel=ROWS, **options)

    alone = solve(max_evals=300)
    with concurrent.futures.ThreadPoolExecutor(3) as pool:
        solve(pool, max_evals=107, checkpoint=tmp_path / "run.npz")  # In the middle of a round.
        resumed = solve(pool, max_evals=300, checkpoint=tmp_path / "run.npz")
    np.testing.assert_array_equal(resumed.x, alone.x)


def test_a_local_search_takes_one_round_for_each_step():
    result, sizes = rounds_of(valley, method=WideMetric(radius=0.3), parallel=N + 7, target=1e-10)
    assert result.fun <= 1e-10
    assert len(sizes) <= 4 * N + 10  # BFGS needs a few times N steps.


def test_thousands_of_rows_with_a_constraint_a_loss_and_an_integer():
    matrix, wanted = (
        np.float32([[2, 1, 0], [1, 3, 1], [0, 1, 2], [1, 1, 1]]),
        np.float32([3, 9, 7, 5]),
    )

    def best_with(whole):
        return optimize.minimize(
            lambda y: np.sum((matrix @ [*y, whole] - wanted) ** 2),
            [0.0, 0.0],
            constraints={"type": "ineq", "fun": lambda y: 1.5 - y[0] - y[1]},
        ).fun

    with jax.numpy_rank_promotion("raise"):
        result = dgjax.minimize(
            lambda x: jnp.dot(matrix, x) - wanted,
            bounds=BOX[:3],
            loss="squares",
            constraints=lambda x: x[0] + x[1] - 1.5,
            integrality=[False, False, True],
            parallel=2048,
            max_evals=20 * 2048,
        )
    assert result.success
    assert result.nit <= 25
    np.testing.assert_allclose(result.fun, min(map(best_with, range(-5, 6))), rtol=1e-3)


def test_another_method_only_has_its_batches_cut():
    _, sizes = rounds_of(valley, method="es-plus", max_evals=300, parallel=ROWS)
    assert max(sizes) == ROWS
    assert str([ROWS] * 6 + [4])[1:-1] in str(sizes)  # A generation of 100.
