"""Derivatives of result.fun against closed forms, and an error for every other derivative."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import dgjax
from dgjax.methods import DONE, LocalSearch

BOX = dgjax.Box(np.full(2, -4.0), np.full(2, 4.0))
A = np.array([1.0, -2.0], np.float32)


class Stay(LocalSearch):
    """Ends at its start, and compiles in a moment. The rules do not depend on the method."""

    def init(self, task, key, points, values):
        return jnp.int32(0)

    def phases(self, task):
        return (dgjax.methods.Phase(None, lambda task, state: state),)

    def turn(self, task, state):
        return DONE


def ridge(x, a, weight=1):
    """Its minimum is w |a|^2 / (1 + w), at a / (1 + w)."""
    return jnp.sum((x - a) ** 2) + weight * jnp.sum(x**2)


def stay(fun=ridge, x0=A / 2, **options):
    return dgjax.minimize(fun, x0, method=Stay(), **options)


def lowest(a):
    return stay(args=(a,)).fun


def test_a_real_search_gives_the_derivative_of_the_minimum():
    def searched(a):
        result = dgjax.minimize(ridge, bounds=BOX, args=(a,), method="es-plus", max_evals=8000)
        return result.fun, result.x

    gradient, point = jax.jit(jax.grad(searched, has_aux=True))(A)
    np.testing.assert_allclose(gradient, A, atol=1e-2)
    np.testing.assert_allclose(point, A / 2, atol=1e-2)


@pytest.mark.parametrize("order", [jax.grad, lambda f: jax.grad(jax.jit(f))])
def test_args_and_closures_with_integers_among_them(order):
    def outer(a, b, weight, count):
        def fun(x, data):
            return ridge(x, data["a"], data["weight"]) + count * b**2

        return stay(fun, args=({"a": a, "weight": weight},)).fun

    by_a, by_b = order(lambda both, *whole: outer(*both, *whole))((A, 3.0), 1, jnp.int32(2))
    np.testing.assert_allclose(by_a, A)
    assert by_b == 12


def test_maximize_inside_vmap():
    def highest(a):
        return stay(lambda x, a: -ridge(x, a), args=(a,), maximize=True).fun

    gradient = jax.grad(lambda batch: jax.vmap(highest)(batch).sum())(np.stack([A, A]))
    np.testing.assert_allclose(gradient, [-A, -A])


def test_a_sweep_under_vmap():
    def mean(a):
        return dgjax.sweep(ridge, A / 2, seeds=2, args=(a,), method=Stay()).fun.mean()

    np.testing.assert_allclose(jax.jit(jax.vmap(jax.grad(mean)))(A[None]), [A])


def test_x_as_a_constant_needs_no_derivative_of_the_objective():
    def looping(x, a):
        return jax.lax.while_loop(lambda value: value > 9, lambda value: value / 2, ridge(x, a))

    def outer(a):
        return jnp.sum(a * jax.lax.stop_gradient(stay(looping, args=(a,)).x))

    np.testing.assert_allclose(jax.jit(jax.grad(outer))(A), A / 2)


def test_a_value_beside_an_inner_gradient_is_still_differentiable():
    outer = jax.grad(lambda a: jax.vjp(lowest, a)[0])
    np.testing.assert_allclose(jax.jit(outer)(A), A)


def noisy(x, key, a):
    return ridge(x, a) + jax.random.normal(key)


def limited(a):
    return {"type": "ineq", "fun": lambda x, a: a - x, "args": (a,)}


REFUSED = {
    "result.x": lambda a: stay(args=(a,)).x.sum(),
    "bounds or x0": lambda a: stay(args=(A,), bounds=dgjax.Box(a - 9, a + 9)).fun,
    "x0": lambda a: stay(x0=a, args=(A,)).fun,
    "a constraint": lambda a: stay(args=(A,), constraints=lambda x: x - a).fun,
    "constraint": lambda a: stay(args=(A,), constraints=limited(a)).fun,
    "a limit": lambda a: stay(args=(A,), target=a[0]).fun,
    "stochastic": lambda a: stay(noisy, args=(a,), stochastic=True).fun,
    "second derivatives": lambda a: jax.grad(lowest)(a).sum(),
}


@pytest.mark.parametrize("cause", REFUSED)
@pytest.mark.parametrize("inner", [lambda f: f, jax.jit], ids=["plain", "jitted"])
def test_other_derivatives_are_refused(cause, inner):
    with pytest.raises(TypeError, match=f"dgjax cannot .*{cause}"):
        jax.eval_shape(jax.grad(inner(REFUSED[cause])), A)


def test_forward_mode_and_hessians_are_refused():
    with pytest.raises(TypeError, match="forward-mode"):
        jax.jit(jax.jacfwd(lowest))(A)
    with pytest.raises(TypeError, match=r"second derivatives|forward-mode"):
        jax.jit(jax.hessian(lowest))(A)


def test_a_host_objective_is_refused():
    with pytest.raises(ValueError, match=r"dgjax\.host"):
        jax.grad(lambda a: stay(dgjax.host(ridge), args=(a,)).fun)(A)
