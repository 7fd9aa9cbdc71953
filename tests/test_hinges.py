"""The subproblem's solver, against linear programming and the conditions of optimality."""

import jax
import numpy as np
import pytest
from scipy.optimize import linprog

from dgjax.methods._numerics.hinges import Hinges, QuadraticProgram, solve

ROWS, DIM = 30, 6
solve_all = jax.jit(jax.vmap(solve))


def random_program(seed, curvature):
    """Rows repeat and contradict each other, scales span decades, and one variable is held."""
    rng = np.random.default_rng(seed)
    rows = rng.normal(size=(ROWS, DIM)) * 10 ** rng.uniform(-2, 2, (ROWS, 1))
    rows[1], rows[2] = rows[0], 0
    high = rng.normal(size=ROWS) * np.abs(rows).max(axis=1)
    low = np.where(rng.random(ROWS) < 0.5, high, -np.inf)
    weights = rng.uniform(0.1, 2, ROWS) / (1e-3 + np.abs(rows).max(axis=1))
    lower, upper = -rng.random(DIM) * [0, 0, 1, 1, 9, 9], rng.random(DIM) * [0, 1, 1, 1, 9, 9]
    root, slope = curvature * rng.normal(size=(DIM, DIM)), 3 * rng.normal(size=DIM)
    return QuadraticProgram(root, slope, Hinges(rows, low, high, weights), lower, upper)


def least_of_linear(slope, program):
    rows, low, high, weights = program.hinges
    both = np.block([[rows, -np.eye(ROWS)], [-rows, -np.eye(ROWS)]])
    limits = np.r_[high, -low]
    bounds = [*zip(program.lower, program.upper, strict=True), *[(0, None)] * ROWS]
    finite = np.isfinite(limits)
    return linprog(np.r_[slope, weights], both[finite], limits[finite], bounds=bounds).fun


@pytest.mark.parametrize("curvature", [0.0, 2.0])
def test_the_answer_minimises_the_program_linearised_there(curvature, dtype):
    programs = [random_program(seed, curvature) for seed in range(12)]
    found = solve_all(jax.tree.map(lambda *leaves: np.array(leaves, dtype), *programs))
    tolerance = 1e-5 if dtype == np.float64 else 1e-2
    for program, z, multipliers in zip(programs, np.array(found[0], float), found[1], strict=True):
        rows, low, high, weights = program.hinges
        slope = program.slope + program.root.T @ program.root @ z
        value = slope @ z + weights @ np.maximum(np.maximum(low - rows @ z, rows @ z - high), 0)
        assert np.all((program.lower - 1e-6 <= z) & (z <= program.upper + 1e-6))
        assert value == pytest.approx(least_of_linear(slope, program), abs=10 * tolerance)
        is_inside = (program.lower + 1e-3 < z) & (z < program.upper - 1e-3)
        balance = slope + np.asarray(multipliers) @ rows
        np.testing.assert_allclose(balance[is_inside], 0, atol=10 * tolerance)
