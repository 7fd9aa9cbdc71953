"""Workers run current code, draw their own numbers, and take their programs with them."""

import concurrent.futures
import importlib
import itertools
import os
import random
import signal
import subprocess
import sys
import textwrap
import threading
import time

import loky
import numpy as np
import pytest

import dgjax

SEARCH = {"bounds": [(-5, 5)] * 2, "method": "es-plus", "max_evals": 3}
linux = pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")


def ends_soon(pid):
    for _ in range(100):
        try:
            with open(f"/proc/{pid}/stat") as file:
                if file.read().rpartition(")")[2].split()[0] == "Z":
                    return True
        except (FileNotFoundError, ProcessLookupError):
            return True
        time.sleep(0.05)
    os.kill(pid, signal.SIGKILL)
    return False


@pytest.mark.parametrize("change", ["edit", "reload"])
def test_a_waiting_worker_does_not_run_old_code(change, tmp_path, monkeypatch):
    """An edit of a module that only the worker imports, or a reload that reads other data."""
    name, data = f"simulator_{change}", tmp_path / "cost"
    monkeypatch.syspath_prepend(tmp_path)
    data.write_text("1")
    (source := tmp_path / f"{name}.py").write_text(
        f"import numpy\nCOST = numpy.loadtxt({str(data)!r})"
    )
    module = importlib.import_module(name) if change == "reload" else None
    fun = dgjax.host(lambda x: importlib.import_module(name).COST, timeout=100)
    assert dgjax.minimize(fun, **SEARCH).fun == 1
    if module:
        data.write_text("200")
        importlib.reload(module)
    else:
        source.write_text("COST = 200")
    assert dgjax.minimize(fun, **SEARCH).fun == 200


def test_a_worker_serves_the_next_search_if_nothing_has_changed():
    fun = dgjax.host(lambda x: os.getpid(), timeout=100)
    assert dgjax.minimize(fun, **SEARCH).fun == dgjax.minimize(fun, **SEARCH).fun


@pytest.mark.parametrize("kind", ["own", "executor"])
def test_copies_of_a_generator_draw_different_numbers(kind, tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(tmp_path)
    text = "import numpy\nRNG = numpy.random.default_rng(0)\ndef draw(): return RNG.random()"
    (tmp_path / f"drawing_{kind}.py").write_text(text)
    draw, legacy = importlib.import_module(f"drawing_{kind}").draw, np.random.RandomState(1)

    def simulate(x, rngs):
        with open(tmp_path / f"{os.getpid()}.draws", "a") as file:
            print(draw(), legacy.random(), *(rng.random() for rng in rngs), file=file)
        time.sleep(0.5 if len(list(tmp_path.glob("*.draws"))) < 2 else 0)
        return 0.0

    rngs = [np.random.default_rng(2), random.Random(3)]
    with loky.ProcessPoolExecutor(2) as pool:
        fun = dgjax.host(simulate, workers=2 if kind == "own" else pool)
        dgjax.minimize(fun, args=(rngs,), **SEARCH | {"max_evals": 80})
    files = list(tmp_path.glob("*.draws"))
    assert len(files) == 2 and len({n for file in files for n in file.read_text().split()}) == 320


@linux
@pytest.mark.parametrize("ending", ["timeout", "crash", "own session"])
def test_a_lost_call_takes_its_programs_with_it(ending, tmp_path, monkeypatch):
    """Without psutil and pgrep, as in a slim container."""
    monkeypatch.setattr("loky.backend.utils.psutil", None)
    monkeypatch.setenv("PATH", str(tmp_path))
    note = tmp_path / "pid"

    def fun(x):
        if ending == "timeout":  # A launcher that returns at once.
            subprocess.run(["/bin/sh", "-c", '/bin/sleep 60 & echo $! > "$0"', note], check=True)
        else:
            program = subprocess.Popen(["/bin/sleep", "60"], start_new_session=ending != "crash")
            note.write_text(str(program.pid))
        return os._exit(1) if ending == "crash" else time.sleep(60)

    with pytest.raises(RuntimeError if ending == "crash" else TimeoutError):
        dgjax.minimize(dgjax.host(fun, timeout=2), **SEARCH)
    assert ends_soon(int(note.read_text()))


@linux
@pytest.mark.parametrize(
    ("workers", "sent"),
    [("2", "SIGINT"), ("Threads(2)", "SIGINT"), ("spread", "SIGINT"), ("2", "SIGKILL")],
)
def test_a_signal_to_the_group_ends_simulators_and_keeps_no_penalty(workers, sent, tmp_path):
    code = f"""
        import os, signal, subprocess, sys, dgjax
        from concurrent.futures import ThreadPoolExecutor as Threads
        signal.signal(signal.SIGINT, signal.default_int_handler)
        path, slow = sys.argv[1], sys.argv[1] + ".slow"
        def cost(x):
            if not os.path.exists(slow):
                return 1.0
            simulator = subprocess.Popen(["sleep", "60"])
            os.write(1, b"%d\\n" % simulator.pid)
            return 1e9 if simulator.wait() else 0.0
        def spread(task, items):
            with Threads(2) as pool:
                return list(pool.map(task, items))
        def later(result):
            if result.nfev > 100:
                open(slow, "w").close()
        search = dict(bounds=[(-5, 5)] * 2, method="es-plus", checkpoint=path, callback=later)
        dgjax.minimize(dgjax.host(cost, workers={workers}), parallel=2, **search)
    """
    command = [sys.executable, "-c", textwrap.dedent(code), tmp_path / "run.npz"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, start_new_session=True) as search:
        simulators = [int(search.stdout.readline()) for _ in range(2)]
        os.killpg(search.pid, getattr(signal, sent))  # As a terminal does.
        search.wait(60)
    assert all(map(ends_soon, simulators))
    if sent == "SIGINT":
        with np.load(tmp_path / "run.npz") as file:
            assert file["state/record.nfev"] > 100
            assert not any(np.any(file[name] == 1e9) for name in file if name != "header.json")


@pytest.mark.parametrize("time_limit", [None, 1000])
def test_a_map_sees_the_callers_settings(time_limit):
    settings, seen = threading.local(), set()
    settings.backend = "cluster"

    def spread(task, items):
        for item in items:
            seen.add(getattr(settings, "backend", None))
            yield task(item)

    dgjax.minimize(dgjax.host(sum, workers=spread), time_limit=time_limit, **SEARCH)
    assert seen == {"cluster"}


def test_calls_are_saved_while_a_map_waits_for_another(tmp_path):
    path, calls, seen = tmp_path / "run.npz", itertools.count(1), []

    def saved():
        with np.load(path) as file:
            return np.max(file.get("journal/positions", 0)) + 1

    def fun(x):
        if next(calls) == 3:
            deadline = time.monotonic() + 20
            while time.monotonic() < deadline and not (path.exists() and saved() == 2):
                time.sleep(0.05)
            seen.append(saved())
        return 1.0

    def spread(task, items):
        with concurrent.futures.ThreadPoolExecutor(1) as pool:
            return list(pool.map(task, items))

    dgjax.minimize(dgjax.host(fun, workers=spread), checkpoint=path, **SEARCH)
    assert seen == [2]
