"""Optax both ways, against autodiff, plain Optax loops and SciPy."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.optimize

import dgjax
from dgjax.adapters import OptaxSearch

LBFGS = OptaxSearch(optimizer=optax.lbfgs())
START = np.array([-1.2, 1.0, -1.2, 1.0])
OPEN = [(None, None)] * 4
TIGHT = [(-2, 0.5), (-2, 2), (-2, 2), (0.3, 2)]


def rosenbrock(x, scale=1.0, nan_gradient=0.0):
    value = jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)
    return scale * value + 0 * jnp.sqrt(x[0] - x[0] + 1 - nan_gradient)


def reference(bounds, jac):
    options = {"ftol": 0, "gtol": 1e-9 if jac else 1e-5}
    return scipy.optimize.minimize(
        scipy.optimize.rosen, START, jac=jac, bounds=bounds, method="L-BFGS-B", options=options
    )


def test_the_estimate_has_the_shape_and_values_of_jax():
    def fun(params, count, shift, *, scale):
        return scale * jnp.sum(params["w"] ** count) + params["b"] * shift, {"shift": shift}

    args = {"w": jnp.array([[1.0, 2.0], [0.5, -1.0]]), "b": 0.5}, 3, 2.0
    ours = jax.jit(dgjax.value_and_discrete_grad(fun, (0, 2), True))(*args, scale=0.5)
    theirs = jax.value_and_grad(fun, (0, 2), True)(*args, scale=0.5)
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, atol=1e-2), ours, theirs)


def test_a_long_probe_drives_adam_down_a_staircase():
    goal, adam = jnp.array([1.0, -2.0, 0.5]), optax.adam(0.03)

    def stairs(x):
        return jnp.sum(jnp.round(20 * jnp.abs(x - goal)))

    def step(carry, _):
        x, state = carry
        _, gradient = dgjax.value_and_discrete_grad(stairs, length=0.1)(x)
        updates, state = adam.update(gradient, state)
        return (x + updates, state), None

    x = jnp.zeros(3)
    assert not jax.grad(stairs)(x).any()
    (x, _), _ = jax.lax.scan(step, (x, adam.init(x)), length=200)
    np.testing.assert_allclose(x, goal, atol=0.1)


def test_the_shortest_vector_follows_a_kink_and_vanishes_at_the_minimum():
    def valley(x):
        return 10 * jnp.abs(x[0] - x[1]) + jnp.abs(x[0] + x[1])

    estimate = dgjax.value_and_discrete_grad(valley, length=0.1, bundle_size=6)
    _, gradients = jax.jit(jax.vmap(estimate))(jnp.array([[1.0, 1.0], [0, 0], [2, 1]]))
    np.testing.assert_allclose(gradients, [[1, 1], [0, 0], [11, -9]], atol=0.05)


def test_one_variable():
    assert jax.jit(dgjax.value_and_discrete_grad(jnp.sin))(0.0)[1] == pytest.approx(1, abs=1e-3)


def test_bad_input_is_named():
    estimate = dgjax.value_and_discrete_grad
    for call, cause in [
        (lambda: estimate(jnp.sum)(jnp.arange(3)), "floats"),
        (lambda: estimate(jnp.sin)(jnp.ones(3)), "scalar"),
        (lambda: estimate(jnp.sum, 1)(jnp.ones(3)), "argnums"),
        (lambda: estimate(jnp.sum, has_aux=True)(jnp.ones(3)), "pair"),
        (lambda: estimate(jnp.sum, length=0), "length"),
        (lambda: OptaxSearch(optimizer=optax.adam), "GradientTransformation"),
    ]:
        with pytest.raises((TypeError, ValueError), match=cause):
            call()


@pytest.mark.parametrize("bounds", [OPEN, TIGHT])
@pytest.mark.parametrize("scale", [1.0, 1e-12, 1e12])
def test_lbfgs_keeps_up_with_scipy(x64, bounds, scale):
    theirs = reference(bounds, scipy.optimize.rosen_der)
    ours = dgjax.minimize(rosenbrock, START, bounds=bounds, args=(scale, 0.0), method=LBFGS)
    np.testing.assert_allclose(ours.x, theirs.x, atol=1e-6)
    assert ours.status == dgjax.Status.CONVERGED
    assert ours.nit <= 2 * theirs.nit
    assert ours.nfev <= 3 * (3 * theirs.nfev)


def test_differences_stand_in_for_a_nan_gradient(x64):
    assert np.isnan(jax.grad(rosenbrock)(START, 1.0, 1.0)).any()
    ours = dgjax.minimize(rosenbrock, START, bounds=OPEN, args=(1.0, 1.0), method=LBFGS)
    np.testing.assert_allclose(ours.x, reference(OPEN, scipy.optimize.rosen_der).x, atol=1e-5)


@pytest.mark.parametrize("bounds", [OPEN, TIGHT])
def test_lbfgs_on_a_host_objective(bounds):
    calls = []

    def fun(x):
        calls.append(x)
        return scipy.optimize.rosen(x)

    theirs = reference(bounds, None)
    ours = dgjax.minimize(dgjax.host(fun), START, bounds=bounds, method=LBFGS)
    np.testing.assert_allclose(ours.x, theirs.x, atol=1e-4)
    assert ours.nfev == len(calls) <= 3 * theirs.nfev


def test_steps_are_optaxs_own_in_the_users_units_and_gradients_are_paid_for():
    def bowl(x):
        return jnp.sum(jnp.array([1e-4, 3.0]) * (x - jnp.array([900.0, 0.02])) ** 2)

    optimizer = optax.chain(optax.trace(0.5), optax.sgd(0.05))
    x = start = jnp.array([100.0, -0.01])
    state = optimizer.init(x)
    for _ in range(9):
        updates, state = optimizer.update(jax.grad(bowl)(x), state)
        x = x + updates
    method = OptaxSearch(optimizer=optimizer, gradient_cost=4)
    bounds = [(0, 1000), (-0.05, 0.05)]
    result = dgjax.minimize(bowl, start, bounds=bounds, method=method, max_evals=1 + 10 * 5)
    np.testing.assert_allclose(result.x, x, rtol=1e-5)
