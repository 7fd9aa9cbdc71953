import jax
import jax.numpy as jnp
import numpy as np
import pytest

from dgjax.methods import discrete_gradient


def rough(x):
    return jnp.sum(jnp.abs(jnp.sin(3 * x))) + jnp.max(x) + jnp.floor(4 * x[0])


@pytest.mark.parametrize("dim", [1, 2, 7])
def test_the_identity_holds_for_any_function(dim, dtype):
    rng = np.random.default_rng(dim)
    x, g = rng.normal(size=(2, 50, dim)).astype(dtype)
    g /= np.linalg.norm(g, axis=1, keepdims=True)
    lengths = (10 ** rng.uniform(-2, 0.5, 50)).astype(dtype)

    def both_sides(x, g, length):
        gradient = discrete_gradient(rough, x, g, length)
        return rough(x + length * g) - rough(x), length * gradient @ g, jnp.abs(gradient).sum()

    rise, predicted, size = jax.jit(jax.vmap(both_sides))(x, g, lengths)
    assert np.all(np.abs(rise - predicted) <= 30 * np.finfo(dtype).eps * (10 + size))


def test_the_pivot_formula_is_the_corrected_one(x64):
    def linear(x):
        return x @ jnp.array([1.0, 2.0, 3.0])

    gradient = jax.jit(lambda g: discrete_gradient(linear, np.zeros(3), g, 1.0, steps=-0.1))
    np.testing.assert_allclose(gradient(np.array([2, 2, 1]) / 3), [1, 2, 3], atol=1e-12)


def test_it_tends_to_the_gradient_of_a_smooth_function(x64):
    def smooth(x):
        return jnp.sum(jnp.exp(x)) + jnp.prod(x)

    x, g = np.array([0.3, -1.2, 2.0]), np.array([0.0, 0.8, -0.6])
    estimate = jax.jit(lambda x: discrete_gradient(smooth, x, g, 1e-6))(x)
    np.testing.assert_allclose(estimate, np.exp(x) + np.prod(x) / x, atol=1e-4)
