"""Noisy and rough objectives, judged by the true value of the point that is returned."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import dgjax
from dgjax import Status
from dgjax.methods._local import roughness

BOX = [(-5.0, 5.0)] * 3
CENTRE = np.array([1.0, -2.0, 0.5], np.float32)
SEEDS = 400


def true(x):
    return np.sum((np.asarray(x) - CENTRE) ** 2, axis=-1)


def noisy(x, key, own, shared, outliers, skew):
    """Each point's own noise, the key's, rare huge outliers, and a tilt that is 0 on average."""
    mark = jnp.sum(jax.lax.bitcast_convert_type(x, jnp.uint32) * np.uint32([3, 5, 7]))
    draws = jax.random.normal(jax.random.fold_in(key, mark), (3,))
    outlier = jnp.where(draws[1] > 2, outliers * draws[2], 0)
    noise = own * draws[0] + shared * jax.random.normal(key) + outlier
    tilt = skew * (jax.random.exponential(key) - 1) * (x[0] - CENTRE[0])
    return jnp.sum((x - CENTRE) ** 2) + noise + tilt


def sweep(
    method, own=0.0, shared=0.0, outliers=0.0, skew=0.0, max_evals=1000, target=-np.inf, seeds=SEEDS
):
    """One program for each method, since all of these numbers are traced."""
    options = {"args": (own, shared, outliers, skew), "max_evals": max_evals, "target": target}
    return dgjax.sweep(noisy, bounds=BOX, seeds=seeds, method=method, stochastic=True, **options)


def assert_honest(x, fun, error, least_covered=0.86):
    """Two errors cover 93% with 12 samples. The margins are 3.5 deviations or more."""
    misses = (np.asarray(fun) - true(x)) / np.asarray(error)
    assert np.mean(np.abs(misses) < 2) > least_covered
    assert 0.5 < np.mean(np.abs(misses) < 1) < 0.8
    assert abs(np.mean(np.sign(misses))) < 3.5 / np.sqrt(len(misses))


@pytest.mark.covering(method=["auto", "cma-es", "de", "dg-metric", "dg-es-plus", "es-comma"])
@pytest.mark.parametrize("method", dgjax.methods.names())
def test_every_method_reports_the_truth(method):
    runs = sweep(method, own=0.3, shared=0.3)
    assert np.all(runs.nfev <= 1000)
    assert_honest(runs.x, runs.fun, runs.fun_error)

    # Every run sees draws below -1, where the function is never below 0.
    for own in 0.0, 0.1:
        runs = sweep(method, own=own, outliers=1000.0, target=-1.0)
        assert not np.any(runs.status == Status.TARGET)
        # An outlier's point would typically have 20. The paper's "dg" takes differences too fine
        # for noise, so there the outliers must do no more harm than the noise alone.
        most = 1.5 * np.median(true(sweep(method, own=own).x)) if own and method == "dg" else 2
        assert np.median(true(runs.x)) < most

    runs = sweep(method, own=0.01, shared=0.3, target=3.0)
    met = np.asarray(runs.status == Status.TARGET)
    assert met.mean() > 0.5 and np.mean(true(runs.x)[met] <= 3.0) > 0.98


@pytest.mark.parametrize("method", ["auto", "cma-es", "dg-metric"])
def test_noise_that_points_share_does_no_harm(method):
    """One stencil or generation under two keys would be off by 1."""
    assert np.quantile(true(sweep(method, shared=1.0).x), 0.9) < 1e-4


@pytest.mark.parametrize(("method", "fourfold_by"), [("auto", 50_000), ("cma-es", 5000)])
def test_the_search_goes_on_below_the_noise(method, fourfold_by):
    """Under noise, the gap of a general smooth function falls at best as 1 / sqrt(evaluations).

    A tenfold budget can then gain 3.2 times. `"cma-es"` gains more because after 500 evaluations it
    is still far off, where `"auto"` is seven times nearer. To ask the same of both would reward a
    slow start.
    """

    def gap(max_evals):
        seeds = SEEDS if max_evals <= 5000 else 80
        return np.median(true(sweep(method, own=1.0, max_evals=max_evals, seeds=seeds).x))

    gaps = {max_evals: gap(max_evals) for max_evals in {500, 5000, fourfold_by}}
    assert gaps[5000] < min(0.03, gaps[500] / 1.3)
    assert gaps[fourfold_by] < gaps[500] / 4


def test_the_answer_is_best_on_average_and_not_for_the_typical_key():
    """The median key's minimiser is 4 (1 - log 2) / 2 away, where the true value is 0.38."""
    assert np.median(true(sweep("cma-es", skew=4.0, max_evals=20_000, seeds=40).x)) < 0.1


def test_an_early_stop_under_jit_and_vmap_is_honest():
    def solve(key):
        options = {"method": "es-comma", "stochastic": True, "stall_evals": 300}
        return dgjax.minimize(noisy, bounds=BOX, args=(1.0, 0.0, 0.0, 0.0), key=key, **options)

    runs = jax.jit(jax.vmap(solve))(jax.random.split(jax.random.key(0), SEEDS))
    assert np.all(runs.status == Status.STALLED)
    assert_honest(runs.x, runs.fun, runs.fun_error)


def test_ask_and_tell_finds_the_noise_and_is_honest_at_any_time():
    rng, halfway, ended = np.random.default_rng(0), [], []
    for seed in range(100):
        optimizer = dgjax.Optimizer("cma-es", bounds=BOX, max_evals=300, target=-0.5, key=seed)
        told = 0
        while not optimizer.done:
            points = optimizer.ask()
            optimizer.tell(true(points) + rng.normal(size=len(points)))
            told += len(points)
            if told >= 200 and len(halfway) == seed:
                halfway.append(optimizer.result)
        ended.append(optimizer.result)
    assert all(result.status == Status.BUDGET for result in ended)
    # An estimate on the way has 4 samples, of which two errors cover 86%.
    for results, least_covered in (halfway, 0.74), (ended, 0.84):
        assert_honest(
            *zip(*((r.x, r.fun, r.fun_error) for r in results), strict=True), least_covered
        )


def valley(x):
    return 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2


def rough(x, digits, ripple, wall):
    value = valley(x) * (1 + ripple * jnp.sin(1e9 * x[0] + 3e9 * x[1]))
    grain = 10.0 ** (jnp.floor(jnp.log10(value + 1e-300)) + 1 - digits)
    return jnp.where(x[0] < wall, jnp.round(value / grain) * grain, jnp.nan)


def descend(x0, lower, *args):
    options = {"bounds": [(lower, 5.0)] * 2, "method": "dg-metric", "max_evals": 600}
    return dgjax.minimize(rough, x0, args=args, **options)


@pytest.mark.parametrize(("digits", "ripple"), [(4.0, 0.0), (6.0, 0.0), (16.0, 1e-5)])
def test_differences_fit_rounding_and_roughness(x64, digits, ripple):
    result = descend([-1.2, 1.0], -5.0, digits, ripple, np.inf)
    assert valley(result.x) < 1e-8 and result.fun_error == 0


def test_a_start_that_cannot_be_moved_off_its_bound_is_kept(x64):
    """The function fails just inside the first variable's bound, but the second can move."""
    result = descend([-1.0, 3.0], -1.0, 16.0, 0.0, -1 + 1e-11)
    assert result.fun < 4.01


def test_the_table_measures_noise_but_not_a_smooth_part_or_a_kink():
    places, rng = np.arange(8.0), np.random.default_rng(0)
    tables = 0.01 * rng.normal(size=(500, 8)) + (places - 3) ** 2
    measure = jax.vmap(roughness.deviation, (0, None))
    assert np.median(measure(tables, False)) == pytest.approx(0.01, rel=0.25)
    assert measure(np.abs(places - 3.5)[None], False) == 0
