"""dgjax inside scipy.optimize.minimize and basinhopping."""

import jax
import numpy as np
import pytest
from scipy import optimize

import dgjax

START = [-1.2, 1.0]


def minimize(fun=optimize.rosen, x0=START, **keywords):
    return optimize.minimize(fun, x0, method=dgjax.scipy_method, **keywords)


def test_a_real_result_with_args_and_an_exact_count():
    calls = []

    def fun(x, shift, label):
        calls.append(label)
        return optimize.rosen(x - shift)

    result = minimize(fun, args=(0.5, "text"))
    assert isinstance(result, optimize.OptimizeResult)
    assert (result.success, result.status, result.nfev) == (True, 0, len(calls))
    np.testing.assert_allclose(result.x, 1.5, atol=1e-5)


@pytest.mark.parametrize(
    "bounds",
    [[(None, 0.5), (-2, 0.5)], [[-1, 0.5], [-1, 0.5]], [(-1, 0.5)], optimize.Bounds(-1, 0.5)],
)
def test_bounds_as_scipy_reads_them_with_a_start_outside(bounds):
    np.testing.assert_allclose(minimize(bounds=bounds).x, [0.5, 0.25], atol=1e-5)


def test_constraints_have_scipys_signs():
    def fun(x):
        return (x[0] - 2) ** 2 + (x[1] - 1) ** 2

    constraints = [
        {"type": "ineq", "fun": lambda x, radius: radius**2 - x @ x, "args": (1.0,)},
        optimize.LinearConstraint([[1, -1]], 0.1, 0.1),
    ]
    theirs = optimize.minimize(fun, START, method="SLSQP", constraints=constraints)
    ours = minimize(fun, constraints=constraints, options={"maxfev": 2000})
    assert ours.maxcv == 0
    np.testing.assert_allclose(ours.x, theirs.x, atol=1e-3)


def test_both_callbacks_and_stopping():
    points, results = [], []

    def new_style(intermediate_result):
        results.append(intermediate_result)
        if len(results) == 3:
            raise StopIteration

    limited = minimize(callback=lambda xk: points.append(xk) or True, options={"maxiter": 5})
    assert (limited.nit, len(points), limited.status, limited.success) == (5, 5, 2, False)
    stopped = minimize(callback=new_style)
    assert (stopped.status, stopped.success, stopped.fun) == (99, False, results[-1].fun)
    np.testing.assert_array_equal([result.x for result in results], points[:3])


def test_tol_budget_and_failure():
    full, loose = minimize(), minimize(tol=1e-4)
    assert loose.success and loose.fun < 1e-4 and loose.nfev < full.nfev
    short = minimize(options={"maxfev": 20})
    assert (short.nfev, short.status, short.success) == (20, 1, False)
    assert minimize(lambda x: np.nan, options={"maxfev": 20}).status == 3
    assert minimize(options={"target": 1.0}).nfev < loose.nfev


def test_unused_options_warn():
    with pytest.warns(optimize.OptimizeWarning, match="xatol"):
        minimize(options={"xatol": 1, "maxfev": 5})
    with pytest.warns(RuntimeWarning, match="jac"):
        minimize(jac=optimize.rosen_der, options={"maxfev": 5})


def test_basinhopping_compiles_nothing_new(caplog):
    def bumpy(x):
        return np.sum(np.abs(x - 0.3) + np.abs(np.sin(np.pi * (x - 0.3))))

    minimize(options={"maxfev": 5})
    local = {"method": dgjax.scipy_method, "tol": 1e-7}
    with jax.log_compiles():
        result = optimize.basinhopping(
            bumpy, [2.2, -0.6], niter=12, T=0.1, stepsize=1.2, minimizer_kwargs=local, seed=0
        )
    assert "Compiling" not in caplog.text
    np.testing.assert_allclose(result.x, 0.3, atol=1e-5)
