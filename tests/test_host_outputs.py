"""Python functions that return residuals, constraints or noise, also by ask and tell."""

import concurrent.futures
import gc
import itertools
import time
import weakref

import numpy as np
import pytest
from scipy import optimize

import dgjax

SEARCH = {"bounds": [(-5, 5)] * 2, "method": "es-plus", "max_evals": 1500}
TIMES = np.linspace(0, 1, 5)


def residuals(x):
    return x[0] + x[1] * TIMES - (1 + 2 * TIMES)


def bowl(x):
    return float(((x - 1) ** 2).sum())


def below_line(x):
    return x.sum() - 1


class Counted:
    def __init__(self, fun):
        self.fun, self.points = fun, []

    def __call__(self, x):
        self.points.append(x.copy())
        return self.fun(x)


def stepped(answer, **options):
    optimizer = dgjax.Optimizer(**SEARCH | options, dtype=np.float64)
    while not optimizer.done:
        optimizer.tell(*zip(*map(answer, optimizer.ask()), strict=True))
    return optimizer.result


def test_a_loss_takes_residuals_in_every_form():
    fun = Counted(residuals)
    result = dgjax.minimize(dgjax.host(fun), loss="abs", **SEARCH)
    assert len(fun.points) == result.nfev
    assert result.fun == pytest.approx(np.abs(residuals(result.x)).sum())
    np.testing.assert_allclose(result.x, [1, 2], atol=0.02)
    others = [
        dgjax.host(lambda x: {"a": residuals(x)[:2], "b": list(residuals(x)[2:])}),
        dgjax.host(lambda rows: np.array([residuals(x) for x in rows]), vectorized=True),
    ]
    for other in others:
        np.testing.assert_array_equal(dgjax.minimize(other, loss="abs", **SEARCH).x, result.x)
    np.testing.assert_array_equal(stepped(lambda x: [residuals(x)], loss="abs").x, result.x)


def test_residuals_may_fail_before_their_number_is_known(tmp_path):
    calls = itertools.count(1)
    fun = Counted(lambda x: np.nan if next(calls) <= 3 else residuals(x))
    search = SEARCH | {"loss": "abs", "checkpoint": tmp_path / "run.npz"}
    assert dgjax.minimize(dgjax.host(fun), **search | {"max_evals": 2}).nfev == 2
    result = dgjax.minimize(dgjax.host(fun), **search)
    assert len(fun.points) == result.nfev
    np.testing.assert_allclose(result.x, [1, 2], atol=0.02)


def test_a_seed_whose_start_fails_goes_the_same_way_alone_and_in_a_sweep():
    fun = dgjax.host(lambda x: residuals(x) if x[0] > 0 else np.nan)
    search = SEARCH | {"loss": "abs", "max_evals": 150}
    starts = dgjax.sweep(fun, seeds=6, **search | {"max_evals": 1}).success
    good, bad = int(np.argmax(starts)), int(np.argmin(starts))
    assert (starts[good], starts[bad]) == (True, False)
    runs = dgjax.sweep(fun, seeds=[good, bad], **search)
    np.testing.assert_array_equal(dgjax.minimize(fun, key=bad, **search).x, runs.x[1])


def test_wrong_numbers_of_values_are_named():
    with pytest.raises(ValueError, match=r'"squares", "abs", "max", "max-abs"'):
        dgjax.minimize(dgjax.host(residuals), **SEARCH)
    optimizer = dgjax.Optimizer(**SEARCH, dtype=np.float64)
    with pytest.raises(ValueError, match=r'"squares", "abs", "max", "max-abs"'):
        optimizer.tell([residuals(x) for x in optimizer.ask()])
    ragged = dgjax.host(lambda x: residuals(x)[: 5 if x[0] > 0 else 4])
    with pytest.raises(ValueError, match="must always return the same number"):
        dgjax.minimize(ragged, x0=[1.0, 1.0], loss="abs", **SEARCH)


def test_a_simulator_that_returns_its_constraints_runs_once_for_each_point():
    expected = dgjax.minimize(dgjax.host(bowl), constraints=below_line, **SEARCH)
    assert (expected.violation, expected.fun) == (0, pytest.approx(0.5, abs=0.02))

    both = Counted(lambda x: (bowl(x), below_line(x)))
    result = dgjax.minimize(dgjax.host(both, constraints=True), **SEARCH)
    assert len(both.points) == result.nfev
    shared = dgjax.host(Counted(both.fun))
    again = dgjax.minimize(shared, constraints=shared, **SEARCH)
    assert len(shared.fun.points) == again.nfev
    for found in (result, again, stepped(both.fun)):
        assert (found.violation, found.nfev) == (0, expected.nfev)
        assert found.fun == bowl(found.x) == pytest.approx(0.5, abs=0.02)
        assert below_line(found.x) <= 0


def test_constraints_must_be_told_every_time_or_never():
    optimizer = dgjax.Optimizer(**SEARCH, dtype=np.float64)
    [x] = optimizer.ask()
    optimizer.tell([bowl(x)], [below_line(x)])
    points = optimizer.ask()
    with pytest.raises(ValueError, match="same number"):
        optimizer.tell(np.zeros(len(points)))
    assert optimizer.result.nfev == 1


def test_the_objective_is_not_called_where_a_kept_constraint_fails():
    fun, limit = Counted(bowl), optimize.NonlinearConstraint(np.sum, -np.inf, 1, keep_feasible=True)
    search = {"x0": [4.0, 4.0], "constraints": limit}
    result = dgjax.minimize(dgjax.host(fun), **SEARCH, **search)
    told = stepped(lambda x: [fun(x)], **search)
    assert max(map(below_line, fun.points)) <= 0
    assert result.fun == told.fun == pytest.approx(0.5, abs=0.05)
    assert result.nfev == 1500


def test_a_constraint_that_returns_booleans_warns():
    with pytest.warns(UserWarning, match="True counts as violated"):
        dgjax.minimize(
            dgjax.host(bowl), constraints=lambda x: x[0] > 1, **SEARCH | {"max_evals": 5}
        )


def test_noise_is_detected_in_calls_in_tells_and_across_a_crash(tmp_path):
    rng, calls = np.random.default_rng(0), itertools.count(1)

    def noisy(x):
        return bowl(x) + 0.1 * rng.normal()

    def crashes(x):
        return 1 / 0 if next(calls) == 50 else noisy(x)

    search = SEARCH | {"checkpoint": tmp_path / "run.npz"}
    with pytest.raises(ZeroDivisionError):
        dgjax.minimize(dgjax.host(crashes), **search)
    for result in (dgjax.minimize(dgjax.host(noisy), **search), stepped(lambda x: [noisy(x)])):
        assert 0.005 < result.fun_error < 0.05
        assert abs(result.fun - bowl(result.x)) < 4 * result.fun_error
        assert result.nfev <= 1500
    assert dgjax.minimize(dgjax.host(bowl), **SEARCH).fun_error == 0


def test_with_parallel_the_answer_ignores_workers_their_timing_and_a_crash(tmp_path):
    rng, search = np.random.default_rng(0), SEARCH | {"parallel": 7, "max_evals": 250}

    def jittery(x):
        time.sleep(rng.exponential(2e-4))
        return np.nan if x[0] > 3 else bowl(x)

    optimizer = dgjax.Optimizer(**search, dtype=np.float64)
    while not optimizer.done:
        points = optimizer.ask()
        assert 1 <= len(points) <= 7
        optimizer.tell([jittery(x) for x in points])

    for threads, crash_at in ((2, 9), (3, 120), (7, 249)):
        calls, path = itertools.count(1), tmp_path / f"{threads}.npz"
        fun = Counted(lambda x: 1 / 0 if next(calls) == crash_at else jittery(x))  # noqa: B023
        with concurrent.futures.ThreadPoolExecutor(threads) as pool:
            with pytest.raises(ZeroDivisionError) as caught:
                dgjax.minimize(dgjax.host(fun, workers=pool), **search, checkpoint=path)
            result = dgjax.minimize(dgjax.host(fun, workers=pool), **search, checkpoint=path)
        assert caught.value.dgjax_result.fun == bowl(caught.value.dgjax_result.x)
        assert len(fun.points) == 250 + 1 + 2  # The crash, and two calls as evidence.
        np.testing.assert_array_equal(result.x, optimizer.result.x)


def test_args_are_the_callers_own_and_nothing_keeps_a_function():
    log, table, functions = [], {"b": 1.0, "a": 2.0}, []
    for _ in range(20):

        def fun(x, own_log, own_table):
            own_log.append(own_table is table)
            return bowl(x)

        functions.append(weakref.ref(fun))
        dgjax.minimize(dgjax.host(fun), args=(log, table), **SEARCH | {"max_evals": 3})
    del fun
    gc.collect()
    assert log == [True] * 60
    assert not any(function() for function in functions)
