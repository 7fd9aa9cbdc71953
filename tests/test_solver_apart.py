"""The solver is compiled apart from the functions, and serves runs alone and in company alike."""

import contextlib
import itertools
import sys
import threading
import time
import traceback
import types

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize

import dgjax
from dgjax._drivers.oversight import heaps
from dgjax._drivers.programs import dispatch, notice
from dgjax._drivers.programs.builds import Builds
from dgjax._drivers.stepping import traced
from dgjax.methods import EvolutionStrategy, Method

BOX = [(-4, 6)] * 3
ES = {"bounds": BOX, "method": "es-plus", "max_evals": 1000}


def rippled(x):
    return jnp.sum(x * x - 10 * jnp.cos(6.3 * x))


@contextlib.contextmanager
def compiled_programs():
    names = []

    def note(event, seconds, **about):
        names.extend([about["fun_name"]] if event.endswith("to_mlir_module_duration") else [])

    jax.monitoring.register_event_duration_secs_listener(note)
    try:
        yield names
    finally:
        jax.monitoring.unregister_event_duration_listener(note)


def line_fit(readings, loss, **options):
    """Residuals that are all negative at the answer to `"max"`, so padding with 0 would show."""
    t = np.linspace(0, 1, readings)
    y = 1 + 2 * t + 0.1 * np.sin(20 * t)
    sides = (lambda r: jnp.append(r, -r) - 5) if loss == "max" else (lambda r: r)
    options = {"bounds": [(-9, 9)] * 2, "method": "dg-model", "max_evals": 150} | options
    return t, y, dgjax.minimize(lambda p: sides(p[0] + p[1] * t - y), loss=loss, **options)


def test_another_function_compiles_only_itself():
    dgjax.minimize(rippled, **ES)
    with compiled_programs() as names:
        dgjax.minimize(lambda x: jnp.sum(jnp.tanh(x) ** 2), **ES)
        dgjax.sweep(lambda x, c: jnp.sum(jnp.abs(x - c)), seeds=3, batch_args=np.ones(5), **ES)
        dgjax.sweep(lambda x: jnp.sum(jnp.sinh(x) ** 2), seeds=4, block_size=4, **ES)
    # Giving a sweep's result its axes may compile a reshape.
    assert [name for name in names if name != "jit(reshape)"] == ["jit(_answer)"] * 3


def test_other_numbers_of_readings_and_constraints_compile_no_solver(x64):
    line_fit(40, "squares")
    dgjax.minimize(rippled, constraints=lambda x: 1 - x[0], **ES)
    with compiled_programs() as names:
        t, y, fit = line_fit(47, "squares")
        held = dgjax.minimize(rippled, constraints=[lambda x: 1 - x, lambda x: x[0] - 2], **ES)
    assert "jit(step_part)" not in names
    np.testing.assert_allclose(fit.x, np.polyfit(t, y, 1)[::-1], rtol=1e-7)
    assert held.success and np.all(held.x >= 1)


@pytest.mark.parametrize("loss", ["max", "max-abs"])
def test_padding_changes_no_loss(loss, x64):
    t, y, fit = line_fit(9, loss)
    lines = np.column_stack([np.ones(9), t])
    rows = np.column_stack([np.vstack([lines, -lines]), -np.ones(18)])
    least = optimize.linprog([0, 0, 1], rows, np.append(y, -y), bounds=(None, None)).fun
    np.testing.assert_allclose(fit.fun, least - 5 * (loss == "max"), atol=1e-6)


def test_a_padded_fit_resumes_exactly(tmp_path, x64):
    line_fit(40, "squares", max_evals=20, checkpoint=tmp_path / "fit")
    resumed, whole = line_fit(40, "squares", checkpoint=tmp_path / "fit"), line_fit(40, "squares")
    assert (resumed[2].x.tolist(), resumed[2].nit) == (whole[2].x.tolist(), whole[2].nit)


@pytest.mark.parametrize("wrap", [dgjax.host, lambda fun: fun])
def test_a_users_method_is_told_the_true_sizes(wrap):
    seen = set()

    class Looking(EvolutionStrategy):
        def ask(self, task, state):
            seen.add((task.num_residuals, task.num_constraints))
            return super().ask(task, state)

    options = {"method": Looking(), "loss": "abs", "constraints": lambda x: x[:2], "max_evals": 50}
    dgjax.minimize(wrap(lambda x: x), **ES | options)
    assert seen == {(3, 2)}


def test_a_short_run_compiles_no_late_part(monkeypatch):
    begun = []
    monkeypatch.setenv("DGJAX_CACHE_DIR", "0")
    compile_part = Builds._compile
    monkeypatch.setattr(Builds, "_compile", lambda *a: begun.append(a[1]) or compile_part(*a))
    options = {"bounds": [(0, 1)], "history": 7}
    dgjax.minimize(rippled, max_evals=1000, **options)
    assert {0, 1, 2, 3} == {name for name in begun if isinstance(name, int)}
    dgjax.minimize(rippled, max_evals=2000, **options)
    assert begun[-1] == 4


@pytest.mark.covering(dtype=["float32"])
def test_a_run_of_a_sweep_is_the_lone_run_to_the_last_bit(dtype):
    """With more seeds than a block holds, and long enough to reach every part."""
    options = {"bounds": BOX, "max_evals": 5000, "history": True}
    runs = dgjax.sweep(rippled, seeds=140, **options)
    for seed in (0, 131, 139):
        paused = dgjax.minimize(rippled, key=seed, callback=lambda _: False, **options)
        for alone in dgjax.minimize(rippled, key=seed, **options), paused:
            for own, swept in zip(*map(jax.tree.leaves, (alone, runs)), strict=True):
                np.testing.assert_array_equal(own, np.asarray(swept)[seed])


def test_a_block_takes_data_keys_residuals_and_kept_constraints(x64):
    kept = optimize.NonlinearConstraint(lambda x: x[0], 1, np.inf, keep_feasible=True)
    options = {"loss": "squares", "stochastic": True, "constraints": kept, "max_evals": 4000}
    runs = dgjax.sweep(
        lambda x, key, centre: x - centre + 1e-3 * jax.random.normal(key, (3,)),
        seeds=2,
        batch_args=np.array([0.0, 3.0]),
        block_size=3,
        **ES | options,
    )
    np.testing.assert_allclose(runs.x, [[[1, 0, 0]] * 2, [[3, 3, 3]] * 2], atol=0.1)


def test_a_burst_may_end_after_any_round(monkeypatch):
    def search():
        return [dgjax.minimize(rippled, bounds=BOX, max_evals=evals) for evals in range(150, 190)]

    whole = search()
    clock = types.SimpleNamespace(perf_counter=itertools.count(0, 0.3).__next__)
    monkeypatch.setattr(traced, "time", clock)
    chex.assert_trees_all_equal(search(), whole)


def test_a_stop_from_outside_finds_the_runs_level():
    """Although a step of the local search may have one point, and one of CMA-ES many."""
    options = {"bounds": BOX, "seeds": 16, "max_evals": 10**8}
    counts = []
    dgjax.sweep(rippled, **options, callback=lambda r: counts.append(r.nfev) or len(counts) == 5)
    assert 500 <= np.min(counts[-1]) <= np.max(counts[-1]) < 600


def test_a_dear_function_does_not_hold_up_a_sweeps_time_limit():
    def slow(x):
        time.sleep(0.05)
        return np.sum(x, axis=-1)

    def fun(x):
        return jax.pure_callback(slow, x[0], x, vmap_method="broadcast_all")

    dgjax.minimize(fun, **ES | {"max_evals": 1})
    runs = dgjax.sweep(fun, seeds=128, time_limit=0.3, **ES)
    assert 0 < np.count_nonzero(runs.nfev) < 20


def test_a_long_run_calls_python_as_the_caller_would():
    """Also once its steps take the quicker way, on which tiny numbers are flushed to zero."""
    seen, tiny = set(), np.float64(1e-300)

    def fun(x):
        seen.add((threading.get_ident(), bool(tiny * 1e-15 > 0)))
        return float(jnp.sum(jnp.asarray(x) ** 2)) if x[0] > 5 else np.sum(x**2)

    method = EvolutionStrategy(num_parents=1, num_children=2)
    assert dgjax.minimize(dgjax.host(fun), bounds=BOX, method=method, max_evals=1500).nfev == 1500
    assert seen == {(threading.get_ident(), True)}


@pytest.mark.parametrize("is_frequent", [False, True])
def test_ctrl_c_in_jaxs_part_of_a_callback_stays_ctrl_c(is_frequent, monkeypatch):
    class Interrupted:
        def __getattribute__(self, name):
            raise KeyboardInterrupt

    assert dispatch.without_handover(lambda: 1, is_frequent) == 1
    monkeypatch.setattr(dispatch, "_thread", Interrupted())
    with pytest.raises(KeyboardInterrupt):
        dispatch.without_handover(lambda: 1, is_frequent)
    monkeypatch.undo()
    assert dispatch.without_handover(lambda: 2, is_frequent) == 2


def test_work_gets_into_the_callback_although_xla_is_busy():
    matrix = jnp.ones((600, 600))
    for _ in range(3):
        unfinished = matrix @ matrix
        stack = dispatch.without_handover(traceback.extract_stack)
        assert dispatch._attend.__name__ in [frame.name for frame in stack]
        unfinished.block_until_ready()


def test_a_thread_whose_heap_is_taken_hands_its_work_and_its_error_on(monkeypatch):
    def work():
        threads.append(threading.get_ident())
        raise ZeroDivisionError

    def run():
        with contextlib.suppress(ZeroDivisionError):
            shared.run_apart(work)
            threads.clear()

    monkeypatch.setattr(heaps, "_HEAP_BYTES", 2**64)
    shared, threads, other = heaps.Heaps(), [], threading.Thread(target=run)
    run(), other.start(), other.join(), run()
    assert threads[0] == threads[2] == threading.get_ident() != threads[1] != other.ident


def test_runs_in_a_crowd_compute_the_points_that_they_would_alone(monkeypatch):
    """Also a run that waits several rounds for a part."""
    monkeypatch.setattr(traced, "usable_cores", lambda: 1)
    monkeypatch.setattr(traced.TracedDriver, "_width_for", lambda *_: 16)
    sizes = []

    def fun(x):
        jax.debug.callback(lambda: sizes.append(1))
        return rippled(x)

    dgjax.sweep(fun, bounds=BOX, seeds=16, max_evals=300)
    together = len(sizes)
    for seed in range(16):
        dgjax.minimize(fun, bounds=BOX, key=seed, max_evals=300)
    assert len(sizes) == 2 * together > 16 * 30


def test_ctrl_c_that_python_drops_still_ends_the_run():
    class Dropping:
        def __del__(self):
            raise KeyboardInterrupt

    hook = sys.unraisablehook
    with pytest.raises(KeyboardInterrupt) as caught:
        dgjax.minimize(rippled, **ES, callback=lambda _: not Dropping())
    assert caught.value.dgjax_result.nfev < 1000 and sys.unraisablehook is hook


def test_an_error_in_a_callback_of_a_traceable_function_is_raised():
    def fun(x):
        return jax.pure_callback(lambda x: 1 / 0, x[0], x, vmap_method="sequential")

    with pytest.raises(Exception, match="division by zero"):
        dgjax.minimize(fun, **ES)
    assert dgjax.minimize(rippled, **ES).nfev == 1000


def test_a_terminal_is_told_once_of_a_long_compilation(capsys, monkeypatch):
    class Slow(Method):
        def init(self, task, key, points, values):
            time.sleep(0.2)
            return points

        def ask(self, task, state):
            return state

        def tell(self, task, state, request, values):
            return state

    monkeypatch.setenv("TERM", "xterm")
    monkeypatch.setattr(notice, "_PATIENCE_SECONDS", 0.1)
    search = ES | {"method": Slow(), "max_evals": 5}
    dgjax.minimize(rippled, **search | {"history": 3})
    assert capsys.readouterr().err == ""
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    for fun in rippled, jnp.sum:
        dgjax.minimize(fun, **search)
    # With so little patience, a function's own compiling may get a line too.
    [line] = [line for line in capsys.readouterr().err.splitlines() if "the solver" in line]
    assert "compiling the solver" in line and "once in each process" in line
