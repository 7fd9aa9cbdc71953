"""What holds of a function under `jax.jit` holds of an objective."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import dgjax

SEARCH = {"bounds": [(-5, 5)] * 2, "method": "es-plus", "max_evals": 2000}
SHORT = SEARCH | {"max_evals": 3}


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def forward_rule(scale, a):
    return a


@functools.partial(jax.custom_vjp, nondiff_argnums=(0,))
def backward_rule(scale, a):
    return a


forward_rule.defjvp(lambda scale, primals, tangents: (primals[0], scale * tangents[0]))
backward_rule.defvjp(lambda scale, a: (a, None), lambda scale, _, cotangent: (scale * cotangent,))


@pytest.fixture
def compiled():
    names = []

    def listen(event, duration, **details):
        names.extend([details.get("fun_name")] * event.endswith("backend_compile_duration"))

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield names
    jax.monitoring.unregister_event_duration_listener(listen)


@pytest.mark.parametrize("rule", [forward_rule, backward_rule])
def test_each_function_keeps_its_own_derivative_rule(rule):
    def slope(scale):
        def fun(x, a):
            return jnp.sum(x**2) + jax.jit(lambda a: rule(scale, a))(a)

        return float(jax.grad(lambda a: dgjax.minimize(fun, args=a, **SHORT).fun)(2.0))

    assert [slope(1.0), slope(-3.0)] == [1.0, -3.0]


def test_a_method_that_takes_gradients_gets_the_functions_own_rule():
    method = dgjax.adapters.OptaxSearch(optimizer=optax.sgd(0.001))

    def lowest(scale):
        def fun(x):
            return jnp.sum(forward_rule(scale, x) ** 2)

        return dgjax.minimize(fun, jnp.ones(2), method=method, max_evals=100).fun

    assert lowest(1.0) < 2 == lowest(-1.0)


def test_a_rule_does_not_make_a_copy_of_a_function_compile(compiled):
    for _ in range(2):
        compiled.clear()
        dgjax.minimize(lambda x: jnp.sum(jax.nn.relu(x)), **SHORT)
    assert compiled == []


def test_a_trace_ends_with_a_change_of_settings_and_with_clear_caches():
    shifts = [0.0]

    def fun(x):
        return jnp.sum((x - jax.random.normal(jax.random.key(0), (2,))) ** 2) + shifts[-1]

    for is_partitionable in True, False:
        with jax.threefry_partitionable(is_partitionable):
            centre = jax.random.normal(jax.random.key(0), (2,))
            np.testing.assert_allclose(dgjax.minimize(fun, **SEARCH).x, centre, atol=0.02)
    dgjax.minimize(fun, **SEARCH)
    shifts.append(7.0)
    assert dgjax.minimize(fun, **SEARCH).fun < 1
    jax.clear_caches()
    assert dgjax.minimize(fun, **SEARCH).fun == pytest.approx(7, abs=0.01)


def test_the_objective_may_name_the_axis_of_a_vmap():
    def solve(centre):
        def fun(x):
            return jnp.sum((x - jax.lax.axis_index("runs") - jax.lax.pmean(centre, "runs")) ** 2)

        return dgjax.minimize(fun, **SEARCH).x[0]

    for centres in jnp.array([0.0, 1.0, 2.0]), jnp.array([-1.0, -3.0]):
        found = jax.jit(jax.vmap(solve, axis_name="runs"))(centres)
        np.testing.assert_allclose(found, np.arange(len(centres)) + centres.mean(), atol=0.05)


@pytest.mark.parametrize("shape", [(0, 3), (3, 0)])
def test_a_batch_of_no_runs_gives_no_results(shape):
    def solve(seed):
        return dgjax.minimize(lambda x: jnp.sum(x**2), key=seed, **SHORT).x

    assert jax.vmap(jax.vmap(solve))(jnp.zeros(shape, int)).shape == (*shape, 2)


def test_a_start_carries_its_key_as_data(compiled):
    def fun(point):
        return jnp.sum((point["w"] - jax.random.normal(point["key"], (2,))) ** 2)

    def search(key):
        start = {"w": jnp.zeros(2), "key": key}
        return dgjax.minimize(fun, start, method="es-plus", max_evals=3000).x["w"]

    keys = jax.random.split(jax.random.key(0))
    centres = jax.vmap(lambda key: jax.random.normal(key, (2,)))(keys)
    for key, centre in zip(keys, np.asarray(centres), strict=True):
        compiled.clear()
        np.testing.assert_allclose(search(key), centre, atol=0.02)
    assert compiled == []
    np.testing.assert_allclose(jax.vmap(search)(keys), centres, atol=0.02)


@pytest.mark.parametrize("debugging", [jax.disable_jit, jax.debug_nans, jax.debug_infs])
def test_a_search_runs_while_jax_is_debugging(debugging):
    with debugging(True):
        for fun in jnp.sum, dgjax.host(sum):
            assert dgjax.minimize(fun, **SEARCH).fun == pytest.approx(-10, abs=0.01)
