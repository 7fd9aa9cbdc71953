"""A function that is searched for long gets one loop with its solver, which changes no number."""

import itertools
import math
import subprocess
import sys

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import dgjax
from dgjax._drivers.programs import compiler, pairing
from dgjax._drivers.stepping import traced
from dgjax._drivers.stepping.forecast import Forecast, Losses
from dgjax.methods import EvolutionStrategy

BOX = [(-4, 6)] * 3
_tilts = itertools.count(1)


def new_function():
    """Unlike any other, since functions that compute the same share their loop."""
    tilt = next(_tilts) / 64
    return lambda x: jnp.sum(x * x + tilt * x - 10 * jnp.cos(6.3 * x))


@pytest.fixture(autouse=True, scope="module")
def compiled_as_for_users():
    """The patch also keeps these solvers apart from those of other tests."""
    options = compiler._options("cpu") | {compiler._LEVEL: 1}
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(compiler, "_options", lambda _: options)
        yield


@pytest.fixture
def drivers(monkeypatch):
    made, begin = [], traced.TracedDriver.__init__

    def noting(driver, *arguments, **options):
        begin(driver, *arguments, **options)
        made.append(driver)

    monkeypatch.setattr(traced.TracedDriver, "__init__", noting)
    return made


def fused(driver):
    driver._pairing.fuse_if_it_saves(math.inf)
    driver._pairing._loop.result()
    return driver._pairing


def calls_apart(paired):
    calls, answer = [], paired._answer
    paired._answer = lambda *arguments: calls.append(1) or answer(*arguments)
    return calls


def test_the_loop_gives_the_same_runs_on_trial_and_after_it(drivers):
    fun, options = new_function(), {"bounds": BOX, "method": "dg-es-plus", "max_evals": 6000}
    apart, lone = dgjax.sweep(fun, seeds=140, **options), dgjax.minimize(fun, key=3, **options)
    calls = calls_apart(paired := fused(drivers[-1]))
    chex.assert_trees_all_equal(dgjax.sweep(fun, seeds=140, **options), apart)
    assert paired.fused_parts and len(calls) > 100
    calls.clear()
    chex.assert_trees_all_equal(dgjax.sweep(fun, seeds=140, **options), apart)
    assert len(calls) < 50  # Only for the start of a search, which is outside the loop.
    chex.assert_trees_all_equal(dgjax.minimize(fun, key=3, **options), lone)
    paused = dgjax.minimize(fun, key=3, callback=lambda _: False, **options)
    chex.assert_trees_all_equal(paused, lone)


@pytest.mark.slow
@pytest.mark.parametrize(
    "options", [{"history": True}, {"method": "cma-es", "constraints": lambda x: 1 - x[0]}]
)
def test_runs_stay_the_same_whether_or_not_the_loop_passes(options, drivers):
    fun, options = new_function(), {"bounds": BOX, "seeds": 60, "max_evals": 6000} | options
    apart = dgjax.sweep(fun, **options)
    fused(drivers[-1])
    for _ in range(2):
        chex.assert_trees_all_equal(dgjax.sweep(fun, **options), apart)


@pytest.mark.parametrize("fault", ["rounds differently", "does not compile"])
def test_a_faulty_loop_changes_nothing(fault, drivers):
    fun, options = new_function(), {"bounds": BOX, "method": "es-plus", "max_evals": 3000}
    apart = dgjax.sweep(fun, seeds=3, **options)
    paired, code = drivers[-1]._pairing, drivers[-1]._pairing._code
    paired._code = (lambda *a: code(*a) * (1 + 2e-7)) if fault == "rounds differently" else None
    paired.fuse_if_it_saves(math.inf)
    assert bool(paired._loop.exception()) == (fault == "does not compile")
    chex.assert_trees_all_equal(dgjax.sweep(fun, seeds=3, **options), apart)
    assert not paired.fused_parts


def test_the_loop_does_not_step_a_part_that_has_yet_to_match(drivers):
    fun, options = new_function(), {"bounds": BOX, "method": "dg-es-plus", "max_evals": 2000}
    apart = dgjax.minimize(fun, **options)
    solver = drivers[-1]._solver
    step = solver.step_part

    def faulty(part, rows, answers):
        return step(part, rows, answers * (1 + 2e-7) if part == 2 else answers)

    solver.step_part = faulty
    try:
        paired = fused(drivers[-1])
    finally:
        del solver.step_part
    paired._has_seen_start, paired._matched[1] = True, pairing._TRIAL_STEPS
    chex.assert_trees_all_equal(dgjax.minimize(fun, **options), apart)
    assert not paired.fused_parts


def test_a_trial_that_saw_no_start_is_repeated(drivers):
    fun, options = new_function(), {"bounds": BOX, "method": "es-plus", "max_evals": 3000}
    dgjax.minimize(fun, **options)
    calls = calls_apart(paired := fused(drivers[-1]))
    for is_on_trial in True, False:
        paired._matched[0] = pairing._TRIAL_STEPS
        calls.clear()
        dgjax.minimize(fun, **options)
        assert bool(calls) == is_on_trial


def test_only_searches_that_have_lost_as_long_as_it_takes_compile_a_loop(drivers):
    fun, options = new_function(), {"bounds": BOX, "method": "es-plus", "max_evals": 20_000}
    dgjax.minimize(fun, **options)
    paired = drivers[-1]._pairing
    assert paired._loop is None
    drivers[-1]._forecast._losses.total += 1e6
    dgjax.minimize(fun, **options)
    assert paired._loop.result() and paired.fused_parts == {0}


@pytest.mark.parametrize(
    ("earlier", "spent", "expected"),
    [
        ([], 0.1, 1),  # It may reach its target at any time.
        ([], 0.8, 0.1),
        ([], 1, 0),
        ([9], 1, 0),  # A seed of a sweep is run again.
        ([9], 0.02, 10),
        ([1] * 9, 1, 8),
    ],
)
def test_the_forecast_in_units_of_what_this_search_has_lost(earlier, spent, expected):
    def search(losses, calls, evals):
        (forecast := Forecast(losses, budget=1000, threads=1)).note(calls, evals, seconds=0)
        return forecast

    losses, unit = Losses(), search(Losses(), 10_000, 1).seconds
    for size in earlier:
        search(losses, 10_000 * size, 1000)
    assert search(losses, 10_000, 1000 * spent).seconds == pytest.approx(expected * unit)


@pytest.mark.parametrize(
    ("first", "second", "calls", "seconds", "is_due"),
    [
        (10**6, 10**6, 10_000, 1, True),
        (10**5, 10**6, 10_000, 1, False),
        (10**6, 10**5, 10_000, 1, False),
        (10**6, 10**6, 10_000, 1000, False),  # The function is dear.
        (10**6, 10**6, 1000, 0.1, False),  # Dozens would end before the loop was compiled.
    ],
)
def test_a_second_large_search_gets_the_loop_at_once(first, second, calls, seconds, is_due):
    earlier = Forecast(losses := Losses(), budget=first, threads=1)
    earlier.note(calls, first, seconds)
    assert earlier.seconds == 0
    assert (Forecast(losses, budget=second, threads=1).seconds > 6) == is_due


@pytest.mark.parametrize(
    ("options", "looks_ahead"),
    [
        ({}, True),
        ({"target": -1e9}, False),
        ({"stall_evals": 10**6}, False),
        ({"time_limit": 1e6}, False),
        ({"method": "dg"}, False),
    ],
)
def test_only_a_search_that_must_spend_its_budget_counts_on_it(options, looks_ahead, drivers):
    options = {"bounds": BOX, "method": "es-plus", "max_evals": 2000} | options
    dgjax.minimize(new_function(), **options)
    forecast = drivers[-1]._forecast
    forecast.note(calls=1000, evals=0, seconds=0)
    forecast.skip(-(10**9))
    assert forecast.seconds / forecast._lost == pytest.approx(8 if looks_ahead else 1)


def test_a_resumed_search_counts_only_on_the_rest_of_its_budget(drivers, tmp_path):
    fun, options = new_function(), {"bounds": BOX, "method": "es-plus", "seeds": 3}
    for max_evals in 2000, 2500:
        dgjax.sweep(fun, max_evals=max_evals, checkpoint=tmp_path / "runs", **options)
    assert drivers[-1]._forecast._budget == 3 * 500


def test_calls_that_are_a_small_share_of_the_time_do_not_count():
    (forecast := Forecast(Losses(), budget=10**9, threads=1)).note(10**6, 10**6, seconds=3600)
    assert forecast.seconds == 0


@pytest.mark.parametrize("obstacle", ["effects", "a user's method"])
def test_code_that_must_not_run_twice_gets_no_loop(obstacle, drivers):
    class Own(EvolutionStrategy):
        pass

    def printing(x):
        jax.debug.callback(np.sum, x)
        return plain(x)

    plain = new_function()
    fun, method = (printing, "es-plus") if obstacle == "effects" else (plain, Own())
    for _ in range(2):
        dgjax.minimize(fun, bounds=BOX, method=method, max_evals=300)
        drivers[-1]._forecast._losses.total += 1e6
    assert drivers[0]._pairing is drivers[1]._pairing and drivers[1]._pairing._loop is None


ENDS_EARLY = """
import contextlib, sys, threading, time
from dgjax._drivers.programs import aside, notice

notice._PATIENCE_SECONDS, sys.stderr.isatty, has_begun = 0.05, lambda: True, threading.Event()

def pause(stage):
    if stage == sys.argv[1]:
        has_begun.set()
        while threading.main_thread().is_alive():
            time.sleep(0.01)
        time.sleep(1)
    print(stage)

class Lowered:
    def __init__(self):
        pause("lowering")

    def compile(self):
        pause("compiling")

aside.compile_aside(Lowered, contextlib.nullcontext())
has_begun.wait()
"""


@pytest.mark.parametrize("stages", [["lowering"], ["lowering", "compiling"]])
def test_a_process_that_ends_says_why_it_waits_and_begins_no_further_stage(stages, monkeypatch):
    monkeypatch.setenv("TERM", "xterm")
    command = [sys.executable, "-c", ENDS_EARLY, stages[-1]]
    ended = subprocess.run(command, capture_output=True, text=True, timeout=120, check=True)
    assert ended.stdout.split() == stages
    assert ended.stderr.count("dgjax: waiting for the compiler") == 1
