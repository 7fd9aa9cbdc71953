"""A cheap Python function is called from inside the solver's executable, and cannot tell."""

import itertools
import subprocess
import sys
import threading
import time
import traceback

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import dgjax
from dgjax._drivers.programs import exchange
from dgjax._drivers.stepping import host, stepper

BOX = [(-4, 6)] * 3
OPTIONS = {"bounds": BOX, "method": "dg-es-plus", "max_evals": 1500}


def bumpy(x):
    return np.sum(x * x - 10 * np.cos(6.3 * x))


def is_inside():
    return any(frame.f_code.co_name == "attend" for frame, _ in traceback.walk_stack(None))


@pytest.fixture(autouse=True)
def at_once(monkeypatch):
    monkeypatch.setattr(stepper._steps, "made", stepper._MANY_STEPS)
    monkeypatch.setattr(host, "_CHEAP_SECONDS", 1e9)


def when_inside(action):
    """An objective that acts at its 50th call from inside, and the list of all its points."""
    points, inside = [], itertools.count(1)

    def fun(x):
        points.append(x)
        if is_inside() and next(inside) == 50:
            action()
        return bumpy(x)

    return dgjax.host(fun), points


def with_noise():
    noise = np.random.default_rng(0)
    return lambda x: bumpy(x) + noise.normal()


@pytest.mark.parametrize(
    ("make", "options"),
    [
        (lambda: bumpy, {}),
        (with_noise, {}),
        pytest.param(
            lambda: np.cos,
            {"loss": "abs", "constraints": lambda x: 1 - x[0], "method": "es-plus"},
            marks=pytest.mark.slow,
        ),
        pytest.param(
            lambda: lambda x, key: bumpy(x) + int(jax.random.key_data(key)[0]) % 3,
            {"stochastic": True, "method": "es-plus"},
            marks=pytest.mark.slow,
        ),
    ],
)
def test_it_changes_no_call_and_no_result(make, options, monkeypatch):
    def search():
        fun, calls = make(), []

        def noted(x, *key):
            calls.append((x, is_inside()))
            return fun(x, *key)

        result = dgjax.minimize(dgjax.host(noted), **OPTIONS | options)
        points, were_inside = zip(*calls, strict=True)
        return (result, np.array(points)), np.mean(were_inside)

    inside, share = search()
    monkeypatch.setattr(host, "_CHEAP_SECONDS", 0)
    outside, none = search()
    chex.assert_trees_all_equal(inside, outside)
    assert share > 0.1 and none == 0


@pytest.mark.parametrize("is_x64", [False, True])
def test_the_function_has_the_callers_thread_arithmetic_and_settings(is_x64):
    seen, least = [], np.float64(5e-324)

    def look():
        doubled = jax.jit(lambda x: 2 * x)(jnp.ones(()))
        seen.extend([threading.get_ident(), (least * 2).tobytes(), doubled.dtype, float(doubled)])

    with jax.enable_x64(is_x64):
        dgjax.minimize(when_inside(look)[0], **OPTIONS)
        look()
    assert len(seen) == 8 and seen[:4] == seen[4:] and any(seen[1])


def test_the_function_may_run_a_search_of_its_own():
    def search():
        results.append(dgjax.minimize(dgjax.host(bumpy), **OPTIONS))

    results = []
    results.append(dgjax.minimize(when_inside(search)[0], **OPTIONS))
    search()
    assert len(results) == 3
    chex.assert_trees_all_equal(*results)


@pytest.mark.parametrize("stop", ["error", "time"])
def test_a_stop_loses_no_call(stop, tmp_path, monkeypatch):
    def end():
        if stop == "error":
            raise ZeroDivisionError
        monkeypatch.setattr(time, "monotonic", lambda: float("inf"))

    whole, expected = when_inside(lambda: None)
    finished = dgjax.minimize(whole, **OPTIONS)
    (fun, points), options = when_inside(end), OPTIONS | {"checkpoint": tmp_path / "run"}
    if stop == "error":
        with pytest.raises(ZeroDivisionError) as raised:
            dgjax.minimize(fun, **options)
        early = raised.value.dgjax_result
    else:
        clock = time.monotonic
        early = dgjax.minimize(fun, time_limit=1e6, **options)
        monkeypatch.setattr(time, "monotonic", clock)
    assert early.nfev == len(points) < finished.nfev
    chex.assert_trees_all_equal(dgjax.minimize(fun, **options), finished)
    assert len(points) <= len(expected) + 4  # The call that failed, and those that check the file.


def test_a_traceback_holds_none_of_xlas_memory():
    """A debugger would read it after it has been freed."""

    def is_foreign(value):
        while isinstance(value, np.ndarray):
            value = value.base
        return type(value).__name__.startswith("c_char_Array")

    with pytest.raises(ZeroDivisionError) as raised:
        dgjax.minimize(when_inside(lambda: 1 / 0)[0], **OPTIONS)
    frames = [frame for frame, _ in traceback.walk_tb(raised.value.__traceback__)]
    held = [value for frame in frames for value in frame.f_locals.values()]
    exchanges = [value for value in held if isinstance(value, exchange.Exchange)]
    held += [value for own in exchanges for value in vars(own).values()]
    assert exchanges and not any(map(is_foreign, held))


def test_the_handler_reports_no_error_even_if_ctrl_c_escapes_it(monkeypatch):
    class Interrupted:
        def attend(self, frame):
            raise KeyboardInterrupt

    dropped = []
    monkeypatch.setattr(sys, "unraisablehook", lambda lost: dropped.append(lost.exc_type))
    monkeypatch.setattr(exchange._thread, "exchange", Interrupted(), raising=False)
    assert exchange._HANDLER(1) is None and dropped == [KeyboardInterrupt]


def test_a_dear_function_is_never_called_from_inside(monkeypatch):
    monkeypatch.undo()
    inside = []

    def dear(x):
        time.sleep(5e-4)
        inside.append(is_inside())
        return bumpy(x)

    monkeypatch.setattr(stepper._steps, "made", stepper._MANY_STEPS)
    dgjax.minimize(dgjax.host(dear), **OPTIONS | {"max_evals": 600})
    assert len(inside) == 600 and not any(inside)


WITHOUT_HANDLER = """
import dgjax, jax
del jax.ffi.register_ffi_target
fun = dgjax.host(lambda x: abs(x - 1).sum())
print(dgjax.minimize(fun, bounds=[(-4, 6)] * 2, method="es-plus", max_evals=60_000).fun)
"""


def test_a_search_goes_on_if_xla_refuses_the_handler():
    command = [sys.executable, "-c", WITHOUT_HANDLER]
    assert float(subprocess.check_output(command, text=True, timeout=300)) < 1e-3


def test_ask_and_tell_never_enters_the_handler(monkeypatch):
    """Python would drop a Ctrl-C that arrived there."""
    entries = []
    monkeypatch.setattr(exchange, "_Frame", None)
    monkeypatch.setattr(sys, "unraisablehook", entries.append)
    optimizer = dgjax.Optimizer(**OPTIONS | {"max_evals": 300})
    while not optimizer.done:
        optimizer.tell([bumpy(x) for x in optimizer.ask()])
    assert not entries
    exchange._HANDLER(1)
    assert len(entries) == 1
