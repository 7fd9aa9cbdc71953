"""What must hold for every named method, in both precisions."""

import re

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import dgjax
from dgjax import Box, Status

METHODS = list(dgjax.methods.names())
pytestmark = pytest.mark.parametrize("method", METHODS)

# Each method is compiled in one precision, and asked and told in the other.
PRECISIONS = ["float32", "float64"] * len(METHODS)
in_one_precision = pytest.mark.covering(method=METHODS, dtype=PRECISIONS[: len(METHODS)])
in_the_other = pytest.mark.covering(method=METHODS, dtype=PRECISIONS[1 : 1 + len(METHODS)])
WHOLES = ["auto", "dg-es-plus", "dg-model"]  # The other methods are parts of these.

# None of these is a float32, and the last variable is pinned.
LOWER, UPPER = np.array([0.1, -0.7, -1.3, 0.3]), np.array([0.7, 2.1, 1.1, 0.3])
INSIDE = np.array([0.33, 1.5, -0.2, 0.3])
START = np.array([0.6, -0.5, 0.9, 0.3])
TRAP = -1e6


def bowl(x, centre, units, scale, broken_above, failure, lower, upper):
    """One function for all tests, so that each method compiles once. Leaving the box is fatal."""
    y = x / units
    value = scale * jnp.sum(jnp.abs(y - centre) + (y - centre) ** 2)
    value = jnp.where(y[1] > broken_above, failure, value)
    return jnp.where(jnp.all((lower <= x) & (x <= upper)), value, TRAP)


def tight_box(dtype, units):
    """The numbers of `dtype` that are inside the float64 box, found independently."""
    lower, upper = (LOWER * units).astype(dtype), (UPPER * units).astype(dtype)
    free = LOWER < UPPER
    lower = np.where(free & (lower < LOWER * units), np.nextafter(lower, upper), lower)
    return lower, np.where(free & (upper > UPPER * units), np.nextafter(upper, lower), upper)


def arguments(dtype, centre=INSIDE, units=(1, 1, 1, 1), scale=1, broken_above=9, failure=np.nan):
    values = centre, units, scale, broken_above, failure, *tight_box(dtype, np.array(units))
    return tuple(np.asarray(value, dtype) for value in values)


def run(method, dtype, max_evals=6000, seeds=4, start=START, **problem):
    units = np.array(problem.get("units", 1))
    return dgjax.sweep(
        bowl,
        start * units,
        bounds=Box(LOWER * units, UPPER * units),
        args=arguments(dtype, **problem),
        method=method,
        max_evals=max_evals,
        seeds=seeds,
    )


def accuracy(dtype):
    return 1e-5 if dtype == np.float64 else 2e-3


@in_one_precision
def test_a_minimum_on_the_bounds_is_found_without_leaving_them(method, dtype):
    centre = np.array([-1.0, 3.0, 0.5, 0.3])
    result = run(method, dtype, centre=centre)
    assert result.x.dtype == result.fun.dtype == dtype
    assert np.all(result.fun > 0)
    x = np.asarray(result.x, np.float64)
    assert np.all((LOWER[:3] <= x[:, :3]) & (x[:, :3] <= UPPER[:3]))
    assert np.all(result.x[:, 3] == dtype.type(0.3))
    np.testing.assert_allclose(
        x, np.tile(np.clip(centre, LOWER, UPPER), (4, 1)), atol=accuracy(dtype)
    )


@in_one_precision
@pytest.mark.parametrize("max_evals", [1, 2, 7, 103, 517])
def test_the_budget_is_a_hard_cap_and_fun_belongs_to_x(method, dtype, max_evals):
    result = run(method, dtype, max_evals)
    converged = np.asarray(result.status) == Status.CONVERGED
    assert np.all(np.where(converged, result.nfev < max_evals, result.nfev == max_evals))
    assert np.all(result.success)
    values = np.sum((gaps := np.abs(np.asarray(result.x) - INSIDE.astype(dtype))) + gaps**2, axis=1)
    np.testing.assert_allclose(result.fun, values, rtol=20 * np.finfo(dtype).eps)
    assert np.all(result.fun <= run(method, dtype, 1).fun)


@in_one_precision
def test_a_perfect_start_is_returned(method, dtype):
    result = run(method, dtype, 300, start=INSIDE)
    assert np.all(result.fun == 0)
    assert np.all(result.x == INSIDE.astype(dtype)[None])


@in_one_precision
@pytest.mark.parametrize("failure", [np.nan, np.inf])
def test_failures_rank_last_even_at_the_start(method, dtype, failure):
    centre, start = np.array([0.33, 0.2, -0.2, 0.3]), np.array([0.6, 1.8, 0.9, 0.3])
    result = run(method, dtype, centre=centre, start=start, broken_above=0.5, failure=failure)
    assert np.all(result.success)
    assert np.median(result.fun) < accuracy(dtype)


@in_one_precision
def test_a_run_without_a_finite_value_says_so(method, dtype):
    result = run(method, dtype, 400, broken_above=-9)
    assert np.all(result.status == Status.NO_FINITE_VALUE)
    assert np.all(result.nfev == 400)
    assert not np.any(result.success)
    assert np.all(np.isfinite(result.x))
    assert "No finite value" in result.message[0]


@in_one_precision
@pytest.mark.parametrize(
    "change", [{}, {"scale": 1e-20}, {"scale": 1e25}, {"units": (1e-9, 3e11, 7.0, 1e-3)}], ids=str
)
def test_the_scales_of_values_and_variables_do_not_matter(method, dtype, change):
    result = run(method, dtype, **change)
    assert np.all(result.fun >= 0)
    assert np.median(result.fun) / change.get("scale", 1) < accuracy(dtype)


@in_one_precision
def test_new_numbers_compile_nothing(method, dtype):
    run(method, dtype, 10)
    compiled = []

    def listen(event, duration, **details):
        compiled.extend([event] * event.endswith("backend_compile_duration"))

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        run(method, dtype, 77, seeds=[5, 9, 11], units=(2, 3, 4, 5), scale=3)
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)
    assert compiled == []


@pytest.mark.covering(method=WHOLES, dtype=["float64", "float64", "float32"])
def test_it_lowers_for_accelerators_without_callbacks(method, dtype):
    def solve(key, upper):
        box = Box(jnp.zeros_like(upper), upper)
        return dgjax.minimize(jnp.sum, bounds=box, method=method, key=key).fun

    dim = 1 if dtype == np.float32 else 3
    shapes = jax.ShapeDtypeStruct((2,), np.int32), jax.ShapeDtypeStruct((2, dim), dtype)
    exported = jax.export.export(jax.jit(jax.vmap(solve)), platforms=["cuda", "tpu"])(*shapes)
    assert not re.search(r"custom_call @\S*callback", exported.mlir_module())


@pytest.mark.covering(method=WHOLES)
def test_it_traces_inside_shard_map(method):
    def solve(seeds):
        return dgjax.minimize(jnp.sum, bounds=[(0, 1)] * 2, method=method, key=seeds[0]).fun[None]

    mesh, spec = jax.sharding.Mesh(jax.devices()[:1], ("seeds",)), jax.P("seeds")
    sharded = jax.shard_map(solve, mesh=mesh, in_specs=spec, out_specs=spec)
    assert jax.eval_shape(sharded, np.zeros(1, np.int32)).shape == (1,)


@in_the_other
def test_every_point_asked_is_accounted_for(method, dtype):
    """By ask and tell, which shows each point. One precision has a single variable."""
    own = slice(1, 2) if dtype == np.float64 else slice(None)
    lower, upper, centre = LOWER[own], UPPER[own], INSIDE[own]
    optimizer = dgjax.Optimizer(method, bounds=Box(lower, upper), max_evals=1503)
    points, values, rng = [], [], np.random.default_rng(0)
    while not optimizer.done:
        asked = optimizer.ask()
        told = np.abs(asked - centre).sum(axis=1).astype(dtype)
        if len(points) < 60:
            told[rng.random(len(told)) < 0.1] = rng.choice([np.nan, np.inf])
        optimizer.tell(told)
        points.extend(asked)
        values.extend(told)
        state = optimizer._run._machine.packing.to_named(optimizer._run.packed)
        # A model search marks a failed point's outputs with NaN, and the slopes that it spoilt.
        spoilt = (name for name, leaf in state.items() if np.any(leaf != leaf))
        assert [
            name for name in spoilt if not re.search(r"\.(working\.|best\.outputs)", name)
        ] == []
    result, free = optimizer.result, lower < upper
    assert np.all((np.array(points) >= lower)[:, free] & (np.array(points) <= upper)[:, free])
    assert np.all(np.array(points)[:, ~free] == dtype.type(0.3))
    assert result.nfev == len(points) <= 1503
    assert result.fun == np.nanmin(values) < 0.02
    chex.assert_trees_all_equal(result.x, points[np.nanargmin(values)])


def misfit(x):
    layers, size = x["shape"]["layers"], x["shape"]["size"]
    return (layers - 3.3) ** 2 + ((size - 1) ** 2).sum(-1)


@pytest.mark.covering(method=["cma-es", "de", "dg-metric", "dg-es-comma"])
def test_constraints_and_integers_hold_on_a_pytree(method):
    """The minimum has 3 layers and both sizes at 0.5, where the value is 0.59."""
    runs = dgjax.sweep(
        misfit,
        {"shape": {"layers": np.array(1.0), "size": np.zeros(2)}},
        bounds={"shape": {"layers": (0, 6), "size": (-3, 3)}},
        integrality={"shape": {"layers": True}},
        constraints=lambda x: x["shape"]["size"].sum() - 1,
        method=method,
        max_evals=4000,
        seeds=15,
    )
    found = jax.tree.map(np.asarray, runs.x)
    assert np.all(runs.success) and np.all(found["shape"]["size"].sum(-1) <= 1 + 1e-6)
    assert np.all(found["shape"]["layers"] % 1 == 0)
    np.testing.assert_allclose(runs.fun, misfit(found), rtol=1e-5)
    assert 0.59 - 1e-5 <= np.median(runs.fun) < 0.6


@pytest.mark.covering(method=["auto", "cma-es", "dg-metric"])
def test_noise_gets_an_honest_value_on_a_pytree(method):
    def noisy(x, key):
        return misfit(x) + 0.1 * jax.random.normal(key)

    # Three variables without a start, so that test_noise.py compiles no solver of its own.
    box = {"shape": {"layers": (0, 6), "size": Box(np.full(2, -3), np.full(2, 3))}}
    runs = dgjax.sweep(noisy, bounds=box, method=method, stochastic=True, max_evals=2000, seeds=40)
    truth = misfit(jax.tree.map(np.asarray, runs.x))
    assert np.median(truth) < 0.02 and np.all((runs.fun_error > 0) & (runs.fun_error < 0.1))
    assert np.mean(np.abs(runs.fun - truth) < 3 * runs.fun_error) >= 0.85
