"""The one BFGS step, against the textbook's formulas for a Hessian and for its inverse."""

import numpy as np
import pytest

from dgjax.methods._local.metric import DenseMetric, fitted_root, learned

pytestmark = pytest.mark.usefixtures("x64")


def textbook(hessian, step, change):
    pull = hessian @ step
    return (
        hessian - np.outer(pull, pull) / (step @ pull) + np.outer(change, change) / (step @ change)
    )


def secant_pair(rng):
    step, root = rng.normal(size=4), rng.normal(size=(4, 4))
    return step, root.T @ root @ step


@pytest.mark.parametrize("seed", range(3))
def test_a_frame_learns_the_inverse_hessian_and_keeps_the_gradient(seed):
    rng = np.random.default_rng(seed)
    (step, change), axes, gradient = secant_pair(rng), rng.normal(size=(4, 4)), rng.normal(size=4)
    in_frame = np.linalg.solve(axes.T, step), axes @ change, axes @ gradient
    metric, turned = learned(DenseMetric(axes), *in_frame)
    hessian = textbook(np.linalg.inv(axes.T @ axes), step, change)
    np.testing.assert_allclose(metric.axes.T @ metric.axes @ hessian, np.eye(4), atol=1e-8)
    np.testing.assert_allclose(turned, metric.axes @ gradient, rtol=1e-8)


@pytest.mark.parametrize("rank", [2, 4])
def test_a_root_learns_the_hessian_even_if_it_is_singular(rank):
    rng = np.random.default_rng(rank)
    (step, change), root = secant_pair(rng), rng.normal(size=(4, 4))
    root[rank:] = 0
    fitted = fitted_root(root, step, change)
    np.testing.assert_allclose(fitted.T @ fitted, textbook(root.T @ root, step, change), atol=1e-10)


@pytest.mark.parametrize(
    ("curvature", "error"), [(-1.0, 0.0), (0.0, 0.0), (np.nan, 0.0), (1.0, 5.0)]
)
def test_a_step_without_clear_curvature_teaches_nothing(curvature, error):
    step = np.ones(4)
    metric, gradient = learned(DenseMetric(np.eye(4)), step, curvature * step, step, error=error)
    np.testing.assert_array_equal(metric.axes, np.eye(4))
    np.testing.assert_array_equal(gradient, step)
