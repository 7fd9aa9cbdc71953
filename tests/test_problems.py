import json
from pathlib import Path

import jax
import numpy as np
import pytest

from dgjax import problems

REFERENCE = json.loads((Path(__file__).parent / "data" / "problem_values.json").read_text())


def test_every_problem_matches_its_reference_values(dtype):
    chosen = [problems.get(row["id"], row["dim"]) for row in REFERENCE]
    points = [
        np.array(
            [*(probe["x"] for probe in row["probes"]), *[p.x_min] * (p.x_min is not None)], dtype
        )
        for row, p in zip(REFERENCE, chosen, strict=True)
    ]
    # One program for all of them: compiling seventy would take ten times as long.
    evaluate = jax.jit(lambda xs: [jax.vmap(p.fun)(x) for p, x in zip(chosen, xs, strict=True)])
    tolerance = 1e-12 if dtype == np.float64 else 1e-4
    for row, values in zip(REFERENCE, evaluate(points), strict=True):
        expected = [probe["f"] for probe in row["probes"]]
        assert values.dtype == dtype
        assert values[:3].tolist() == pytest.approx(expected, tolerance, tolerance), row["id"]
        loose = max(tolerance, 1e-8)  # Minimisers are recorded to ten digits.
        assert all(v == pytest.approx(row["f_min"], loose, loose) for v in values[3:].tolist())


def test_names_boxes_starts_and_minima():
    assert [len(problems.names(suite)) for suite in ("paper", "nonsmooth")] == [32, 28]
    for row in REFERENCE:
        problem = problems.get(row["name"], row["dim"])
        assert problem.id == row["id"]
        assert problem.f_min == pytest.approx(row["f_min"], 1e-12, 1e-12)
        if problem.suite == "paper":
            assert problem.bounds == list(zip(row["lower"], row["upper"], strict=True))
        else:
            np.testing.assert_array_equal(problem.x0, row["x0"])


@pytest.mark.parametrize("name", ["michalewicz", "step_floor", "schwefel_2_26"])
def test_variants_keep_the_minimum_of_functions_that_fall_outside_their_box(name, x64):
    problem = problems.get(name).shifted(1).rotated(2)
    lower, upper = np.transpose(problem.bounds)
    points = np.random.default_rng(0).uniform(lower, upper, (5000, problem.dim))
    values = jax.jit(jax.vmap(problem.fun))(np.vstack([problem.x_min, points]))
    assert values[0] == pytest.approx(problem.f_min)
    assert values.min() >= problem.f_min - 1e-9
    assert np.all((lower < problem.x_min) & (problem.x_min < upper))
    assert not np.allclose(problem.x_min, problems.get(name).x_min)


def test_a_variant_starts_at_the_same_height(x64):
    plain = problems.get("dem")
    moved = plain.rotated(3).shifted(4)
    assert not np.allclose(moved.x0, plain.x0)
    assert jax.jit(moved.fun)(moved.x0) == pytest.approx(6)


def test_mistakes_are_named():
    with pytest.raises(ValueError, match="Did you mean 'rastrigin'"):
        problems.get("rastrign")
    with pytest.raises(ValueError, match="has 2 variables"):
        problems.get("branin", 3)
    with pytest.raises(ValueError, match="at least 2"):
        problems.get("S3", 1)
