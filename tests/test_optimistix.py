"""Our local search inside optimistix.minimise."""

import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import dgjax

optx = pytest.importorskip("optimistix")


def test_a_kinked_problem_with_pytrees_aux_bounds_and_each_ending():
    def fn(y, data):
        return jnp.sum(jnp.abs(data - y["level"])) + jnp.abs(y["capped"][0] - 3), 2 * y["level"]

    def solve(data, upper=1.0):
        options = {"upper": {"level": np.inf, "capped": jnp.asarray(upper)}}
        y0 = {"level": jnp.array(0.0), "capped": jnp.zeros(1)}
        solver = dgjax.adapters.OptimistixSolver()
        return optx.minimise(fn, solver, y0, data, options, has_aux=True, throw=False)

    data = jnp.array([0.3, 9.0, 1.7, -4.0, 2.5])
    solution = solve(data)
    assert solution.result == optx.RESULTS.successful
    assert solution.stats["num_evals"] > solution.stats["num_steps"] > 0
    np.testing.assert_allclose(solution.value["level"], np.median(data), atol=1e-4)
    np.testing.assert_allclose(solution.value["capped"], 1, atol=1e-4)
    assert solution.aux == 2 * solution.value["level"]
    assert solve(data * jnp.nan).result == optx.RESULTS.nonfinite


def test_tolerances_vmap_and_the_implicit_derivative():
    solver = dgjax.adapters.OptimistixSolver(1e-2, 1e-2, method="es-plus")

    def root(a):
        return optx.minimise(lambda y, a: jnp.exp(y) - a * y, solver, jnp.array(0.0), a).value

    a = jnp.array([2.0, 3.0])
    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(root)))(a)
    np.testing.assert_allclose(values, np.log(a), atol=2e-2)
    np.testing.assert_allclose(slopes, 1 / a, atol=2e-2)


def test_importing_dgjax_imports_no_adapted_library():
    libraries = {"optax", "evosax", "optimistix", "scipy.optimize"}
    code = f"import sys, dgjax; assert not {libraries} & sys.modules.keys()"
    subprocess.run([sys.executable, "-c", code], check=True)
