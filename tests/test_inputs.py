import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import Bounds

import dgjax
from dgjax import Box, Status
from dgjax._problem.space import read_space
from dgjax.methods import CMAES, EvolutionStrategy, Hybrid

PAIRS = [(-1, 1), (-2, 2)]


def sphere(x):
    return jnp.sum((x - 0.5) ** 2)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"bounds": [(1, -1)]}, "low above high"),
        ({"bounds": [(np.nan, 1)]}, "NaN"),
        ({"bounds": [(np.inf, None)]}, "no finite number"),
        ({"bounds": (-1, 1)}, "pair per variable"),
        ({"bounds": []}, "no variables"),
        ({"bounds": (np.array([-1, -2]), np.array([1, 2]))}, "Box"),
        ({"bounds": ([-1, -2], [1, 2])}, "Box"),
        ({"bounds": (np.zeros(3), np.ones(3))}, "Box"),
        ({"bounds": Box(-1, 1)}, "how many variables"),
        ({"bounds": Box(np.zeros(2), np.ones(3))}, "shape"),
        ({"bounds": None}, "x0, bounds or both"),
        ({"x0": [0, 3]}, "outside the bounds: variable 1"),
        ({"x0": [0, 0, 0]}, "2 pairs but x0 has 3"),
        ({"x0": [0, np.nan]}, "finite starting point"),
        ({"x0": ["a", "b"]}, "real numbers"),
        ({"warm_start": [[0, 0], [0, 0, 0]]}, "warm_start has shape"),
        ({"max_evals": 0}, "max_evals must be a whole number from 1"),
        ({"max_evals": 1e12}, "max_evals"),
        ({"method": "cmaes"}, "Did you mean 'cma-es'"),
        ({"method": CMAES}, "instance"),
        ({"target": np.nan}, "target is NaN"),
        ({"key": 1.5}, "key must be"),
        ({"time_limit": -1}, "time_limit"),
        ({"integrality": [True] * 3}, "integrality has shape"),
        ({"bounds": [(0.2, 0.8)], "integrality": [True]}, "no whole number"),
        ({"constraints": {"type": "le", "fun": sphere}}, '"ineq"'),
        ({"constraints": 3}, "constraint must be a function"),
        ({"fun": lambda x: x}, "one real scalar"),
        ({"fun": lambda x: None}, "one real scalar"),
        ({"fun": lambda x: (x[0], x[1])}, "one real scalar"),
        ({"fun": lambda x: float(x[0])}, "dgjax.host"),
        ({"fun": lambda x: np.sin(x).sum()}, "dgjax.host"),
        ({"fun": lambda x: 1.0 if x[0] > 0 else 0.0}, "dgjax.host"),
    ],
)
def test_bad_input_is_named(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        dgjax.minimize(**{"fun": sphere, "bounds": PAIRS, "method": "es-plus"} | options)


def test_bad_settings_are_named():
    with pytest.raises(ValueError, match="selects nothing"):
        EvolutionStrategy(selection="comma", num_parents=100)
    with pytest.raises(ValueError, match="step_size must be"):
        CMAES(step_size=-1)
    with pytest.raises(ValueError, match="strategy must be"):
        Hybrid(strategy=dgjax.methods.get("dg"), local=dgjax.methods.get("dg"))


@pytest.mark.parametrize(
    "bounds",
    [
        [(0, None), (-np.inf, 2)],
        np.array([[0, np.inf], [-np.inf, 2]]),
        Bounds([0, -np.inf], [np.inf, 2]),
        Box([0, None], [None, 2]),
    ],
)
def test_each_form_of_bounds_means_the_same(bounds):
    space = read_space(None, bounds, None, None)
    assert (space.lower.tolist(), space.upper.tolist()) == ([0, -np.inf], [np.inf, 2])


def test_pytree_variables_keep_their_structure():
    def loss(p, goal):
        return jnp.sum((p["w"] - goal) ** 2) + (p["b"] - 5) ** 2

    x0, goal = {"w": jnp.zeros((2, 2)), "b": 0}, np.array([[1.0, -1.0], [0.5, 3.0]])
    box = Box(-2, {"w": 2, "b": None})
    result = dgjax.minimize(loss, x0, bounds=box, args=(goal,), method="dg-metric")
    np.testing.assert_allclose(result.x["w"], np.minimum(goal, 2), atol=3e-3)
    assert result.x["b"] == pytest.approx(5, abs=3e-3)


def test_under_jit_vmap_and_scan_a_bad_run_leaves_the_others_alone():
    def solve(seed, upper, offset):
        box = Box(-jnp.ones(2), upper)
        options = {"bounds": box, "method": "dg-es-plus", "max_evals": 2000, "key": seed}
        return dgjax.minimize(lambda x: sphere(x) + offset, **options)

    uppers = jnp.array([[1.0, 1.0], [-2.0, 1.0], [1.0, 1.0], [1.0, 1.0]])
    offsets = jnp.array([0.0, 0.0, jnp.nan, 0.0])

    def step(carry, seeds):
        return carry, jax.vmap(solve)(seeds, uppers, offsets)

    seeds = jnp.array([[3, 1, 2, 4], [4, 1, 2, 3]])
    _, results = jax.jit(lambda: jax.lax.scan(step, None, seeds))()
    expected = [Status.BUDGET, Status.INVALID_INPUT, Status.NO_FINITE_VALUE, Status.BUDGET]
    assert results.status.tolist() == [expected] * 2
    assert results.success[0].tolist() == [True, False, False, True]
    assert results.nfev[0].tolist() == [2000, 0, 2000, 2000]
    assert np.all(results.fun[:, ::3] < 1e-8)
    np.testing.assert_array_equal(results.x[0, 0], results.x[1, 3])


@pytest.mark.parametrize(
    "option", [{"time_limit": 1}, {"callback": print}, {"progress": True}, {"fun": dgjax.host(sum)}]
)
def test_options_that_need_python_say_so_under_jit(option):
    with pytest.raises(ValueError, match="cannot work under jit"):
        jax.jit(lambda: dgjax.minimize(**{"fun": sphere, "bounds": PAIRS} | option))()


def test_importing_changes_no_setting_and_starts_no_backend():
    program = (
        "import sys, jax; before = dict(jax.config.values); import dgjax;"
        "assert all(jax.config.values[name] == value for name, value in before.items());"
        "assert not {'matplotlib', 'pandas', 'evosax', 'optimistix', 'optax'} & set(sys.modules);"
        "jax.config.update('jax_num_cpu_devices', 3); assert len(jax.devices('cpu')) == 3"
    )
    subprocess.run([sys.executable, "-c", program], check=True)
