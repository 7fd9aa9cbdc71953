import dataclasses
import json
import os
import pathlib
import runpy
import signal
import subprocess
import sys
import time
import zipfile

import jax
import numpy as np
import optax
import pytest

import dgjax
from dgjax._checkpoint.evidence import reproduces
from dgjax._checkpoint.fingerprint import settings_of
from dgjax.methods import EvolutionStrategy, Portfolio, get

DATA = pathlib.Path(__file__).parent / "data"
STORED = runpy.run_path(str(DATA / "make_checkpoints.py"))
valley, BOX = STORED["valley"], STORED["SEARCH"]["bounds"]
ES = {"bounds": BOX, "method": "es-plus"}
WITNESSES = 2  # Calls that show a function to be the same.


def assert_same(a, b):
    for left, right in zip(jax.tree.leaves(a), jax.tree.leaves(b), strict=True):
        np.testing.assert_array_equal(left, right)


@pytest.fixture
def path(tmp_path):
    return tmp_path / "run.npz"


class Simulator:
    def __init__(self, crash_at=None):
        self.calls, self.crash_at = 0, crash_at

    def __call__(self, x):
        self.calls += 1
        if self.calls == self.crash_at:
            raise ZeroDivisionError
        return valley(x)


@pytest.mark.parametrize("fun", [valley, dgjax.host(valley)], ids=["compiled", "host"])
def test_a_larger_budget_continues_and_a_smaller_is_refused(fun, path):
    first = dgjax.minimize(fun, **ES, max_evals=357, checkpoint=path)
    assert_same(dgjax.minimize(fun, **ES, max_evals=357, checkpoint=path), first)
    longer = dgjax.minimize(fun, **ES, max_evals=900, checkpoint=path)
    assert_same(longer, dgjax.minimize(fun, **ES, max_evals=900))
    with pytest.raises(ValueError, match="has spent 900"):
        dgjax.minimize(fun, **ES, max_evals=500, checkpoint=path)


def test_a_stopped_sweep_resumes_with_another_block_size(path):
    search = {**ES, "seeds": 5, "max_evals": 2000}
    stopped = dgjax.sweep(valley, **search, checkpoint=path, callback=lambda r: r.nfev.min() > 300)
    assert np.all(stopped.status == dgjax.Status.CALLBACK)
    seen = []
    resumed = dgjax.sweep(valley, **search, checkpoint=path, block_size=2, callback=seen.append)
    assert np.all(seen[0].nfev > stopped.nfev)
    np.testing.assert_allclose(resumed.x, dgjax.sweep(valley, **search).x, atol=1e-3)


@pytest.mark.parametrize(
    ("change", "reason"),
    [
        ({"fun": lambda x: valley(x) * 1.001}, "gives other values"),
        ({"fun": dgjax.host(valley)}, "kind of objective"),
        ({"bounds": [(-5, 6)] * 2}, "bounds"),
        ({"x0": [0.0, 0.0]}, "x0"),
        ({"key": 1}, "key or seeds"),
        ({"args": (1,)}, "args"),
        ({"maximize": True}, "maximize"),
        ({"method": "dg"}, "method was EvolutionStrategy and is now DiscreteGradient"),
        ({"method": dgjax.methods.get("es-plus").replace(step_size=0.01)}, "step_size"),
    ],
)
def test_another_search_is_refused_and_the_file_kept(change, reason, path):
    search = {"fun": valley, **ES, "max_evals": 200, "checkpoint": path}
    dgjax.minimize(**search)
    before = path.read_bytes()
    with pytest.raises(ValueError, match=reason):
        dgjax.minimize(**search | change)
    assert path.read_bytes() == before


def test_damage_is_refused_or_harmless(path):
    search = {**ES, "max_evals": 200, "checkpoint": path}
    result = dgjax.minimize(dgjax.host(valley), **search)
    good = path.read_bytes()
    for bad in (b"", b"my thesis", good[: len(good) // 2], good.replace(b"float64", b"float32")):
        path.write_bytes(bad)
        with pytest.raises(ValueError, match="damaged"):
            dgjax.minimize(dgjax.host(valley), **search)
        assert path.read_bytes() == bad
    for place in range(0, len(good), len(good) // 100):
        path.write_bytes(good[:place] + bytes([good[place] ^ 4]) + good[place + 1 :])
        try:
            resumed = dgjax.minimize(dgjax.host(valley), **search)
        except ValueError:
            continue
        assert_same(resumed, result)


def test_a_later_version_is_refused(path):
    with zipfile.ZipFile(path, "w") as file:
        file.writestr("header.json", json.dumps({"format": "dgjax checkpoint", "version": 999}))
    with pytest.raises(ValueError, match="Upgrade dgjax"):
        dgjax.minimize(valley, **ES, checkpoint=path)


def test_a_bad_path_fails_before_any_call(tmp_path):
    simulator = Simulator()
    for bad, kind in ((tmp_path / "no" / "a", OSError), (tmp_path, OSError), (True, TypeError)):
        with pytest.raises(kind, match="checkpoint"):
            dgjax.minimize(dgjax.host(simulator), **ES, checkpoint=bad)
    assert simulator.calls == 0
    with pytest.raises(ValueError, match="checkpoint needs Python"):
        jax.jit(lambda: dgjax.minimize(valley, **ES, checkpoint=tmp_path / "a"))()


def test_a_crash_repeats_only_the_failed_call(path):
    search = {**ES, "max_evals": 300}
    with pytest.raises(ZeroDivisionError) as caught:
        dgjax.minimize(dgjax.host(Simulator(crash_at=157)), **search, checkpoint=path)
    assert caught.value.dgjax_result.nfev == 157
    with pytest.raises(ValueError, match="gives other values"):
        dgjax.minimize(dgjax.host(lambda x: valley(x) + 1e-6), **search, checkpoint=path)
    resumed = dgjax.minimize(dgjax.host(simulator := Simulator()), **search, checkpoint=path)
    assert simulator.calls == 300 - 156 + WITNESSES
    assert_same(resumed, dgjax.minimize(dgjax.host(valley), **search))


def test_data_that_a_host_function_closes_over_counts(path):
    def run(shift):
        dgjax.minimize(dgjax.host(lambda x: valley(x - shift)), **ES, max_evals=50, checkpoint=path)

    run(np.zeros(2))
    with pytest.raises(ValueError, match="gives other values"):
        run(np.full(2, 0.5))


def test_an_optimizer_is_saved_between_ask_and_tell(path):
    def build(**changes):
        return dgjax.Optimizer(**ES | {"max_evals": 400, "dtype": np.float64} | changes)

    steady, reloaded = build(), build()
    while not steady.done:
        steady.tell(valley(steady.ask().T))
        points = reloaded.ask()
        reloaded.save(path)
        reloaded = build()
        reloaded.load(path)
        reloaded.tell(valley(points.T))
    assert_same(reloaded.result, steady.result)
    for action in (build(key=1).load, build(key=1).save):
        with pytest.raises(ValueError, match="key or seeds"):
            action(path)
    with pytest.raises(FileNotFoundError):
        steady.load(path.with_name("absent"))


def test_another_method_restarts_from_the_best_point_only_if_asked_to(path):
    search = {"bounds": BOX, "checkpoint": path, "history": 16}
    first = dgjax.minimize(dgjax.host(valley), **search, method="es-plus", max_evals=150)
    before, simulator = path.read_bytes(), Simulator()
    search |= {"method": "es-comma", "max_evals": 170}
    with pytest.raises(ValueError, match='resume="anyway"'):
        dgjax.minimize(dgjax.host(simulator), **search)
    with pytest.warns(UserWarning, match="method has changed"):
        later = dgjax.minimize(dgjax.host(simulator), **search, resume="anyway")
    assert (simulator.calls, later.nfev) == (20, 170)
    assert later.fun <= first.fun
    assert later.nit == first.nit == 1
    np.testing.assert_array_equal(later.history.fun[:3], first.history.fun[:3])
    assert path.with_name("run.npz.old").read_bytes() == before
    with pytest.raises(ValueError, match="bounds"):
        dgjax.minimize(dgjax.host(valley), **search | {"bounds": [(0, 1)] * 2}, resume="anyway")


def test_a_raised_revision_restarts_once_and_keeps_the_calls_of_a_cut_batch(path):
    class Mine(EvolutionStrategy):
        pass

    def search(fun, method):
        return dgjax.minimize(dgjax.host(fun), bounds=BOX, method=method, **limits)

    limits = {"max_evals": 200, "checkpoint": path}
    with pytest.raises(ZeroDivisionError) as caught:
        search(Simulator(crash_at=157), Mine())

    class Mine(EvolutionStrategy):
        state_revision = 2

    with pytest.warns(UserWarning, match="method has changed"):
        result = search(simulator := Simulator(), Mine())
    assert simulator.calls == 200 - 156 + WITNESSES
    assert result.fun <= caught.value.dgjax_result.fun
    assert_same(search(valley, Mine()), result)


def test_resume_is_checked_before_any_work(path):
    calls = [
        lambda **bad: dgjax.minimize(valley, **ES, checkpoint=path, **bad),
        lambda **bad: dgjax.sweep(valley, **ES, seeds=2, **bad),
        lambda **bad: dgjax.Optimizer(**ES).load(path, **bad),
    ]
    for call in calls:
        with pytest.raises(ValueError, match='resume must be "checked" or "anyway"'):
            call(resume=True)


def test_settings_differ_in_every_part_of_a_method():
    def portfolio(name):
        return Portfolio(local=get("dg"), strategies=(get(name),), shares=(1.0,))

    def descent(rate):
        return dgjax.adapters.OptaxSearch(optimizer=optax.adam(rate))

    def schedule(rate):
        return descent(optax.cosine_decay_schedule(rate, 100))

    for build, one, other in (
        (portfolio, "es-plus", "es-comma"),
        (descent, 0.1, 0.2),
        (schedule, 0.1, 0.2),
    ):
        assert settings_of(build(one)) == settings_of(build(one)) != settings_of(build(other))


def test_evidence_sees_any_change_that_the_values_show(tmp_path):
    @dataclasses.dataclass(slots=True)
    class Slots:
        shift: float

    def in_file(shift):
        (tmp_path / "shift").write_text(str(shift))
        return tmp_path / "shift"

    holders = [
        (Slots, lambda held: held.shift),
        (lambda shift: type("Config", (), {"shift": shift}), lambda held: held.shift),
        (lambda shift: {"shift": shift}, lambda held: held["shift"]),
        (in_file, lambda held: float(held.read_text())),
    ]
    for i, (hold, read) in enumerate(holders):
        fun = dgjax.host(lambda x, held, read=read: valley(x - read(held)))
        search = {**ES, "checkpoint": tmp_path / f"{i}.npz"}
        dgjax.minimize(fun, args=(hold(0.0),), **search, max_evals=30)
        assert dgjax.minimize(fun, args=(hold(0.0),), **search, max_evals=40).nfev == 40
        with pytest.raises(ValueError, match="gives other values"):
            dgjax.minimize(fun, args=(hold(1e-3),), **search, max_evals=50)


@pytest.mark.parametrize("noise", ["normal", "standard_cauchy", "exponential"])
def test_evidence_allows_for_noise_but_not_for_a_shift_beyond_it(noise):
    draw, truth = getattr(np.random.default_rng(0), noise), np.array([[1.0], [5.0], [9.0]])

    def accepted(shift):
        stored = truth + draw(size=truth.shape)
        return reproduces(stored, lambda i: truth[i] + shift + draw(size=1))

    assert sum(accepted(0) for _ in range(200)) >= 197
    assert not any(accepted(1e4) for _ in range(50))


def test_a_function_known_to_be_noisy_may_repeat_a_value():
    rng = np.random.default_rng(0)

    def accepted():
        stored = rng.binomial(1, 0.3, (3, 1)).astype(float)
        return reproduces(stored, lambda i: 1.0 * rng.binomial(1, 0.3, 1), is_noisy=True)

    assert sum(accepted() for _ in range(200)) >= 198


def test_calls_are_saved_while_a_later_one_stalls(path):
    """The file is copied in mid-call, which is what a kill then would leave."""
    simulator, copy = Simulator(), path.with_name("copy.npz")

    def saved():
        with np.load(path) as arrays:
            return arrays["journal/positions"].max(initial=0) if "journal/known" in arrays else 0

    def stalls(x):
        deadline = time.monotonic() + 60
        while simulator.calls == 50 and time.monotonic() < deadline and not copy.exists():
            time.sleep(0.02)
            if path.exists() and saved() == 49:
                copy.write_bytes(path.read_bytes())
        return simulator(x)

    whole = dgjax.minimize(dgjax.host(stalls), **ES, max_evals=80, checkpoint=path)
    resumed = dgjax.minimize(dgjax.host(again := Simulator()), **ES, max_evals=80, checkpoint=copy)
    assert again.calls == 30 + WITNESSES
    assert_same(resumed, whole)


ENDLESS_SEARCH = """
import signal, sys
import jax.numpy as jnp, numpy as np, dgjax
from dgjax._drivers.oversight import saving

def search(kind, path, max_evals=10**9):
    options = dict(bounds=[(-5, 5)] * 2, method="es-plus", checkpoint=path, max_evals=max_evals)
    if kind == "host":
        fun = dgjax.host(lambda x: np.sin(1e9 * x[0] * x[1]))
        return dgjax.minimize(fun, **options)
    fun = lambda x: jnp.sin(1e4 * x[0] * x[1]) + 1e-3 * x @ x
    return dgjax.sweep(fun, **options, seeds=3)

if __name__ == "__main__":
    signal.signal(signal.SIGINT, signal.default_int_handler)
    saving._COMPILED_PACE = saving._HOST_PACE = 0.01, 1
    try:
        search(*sys.argv[1:])
    except KeyboardInterrupt as stop:
        print(np.max(stop.dgjax_result.nfev))
"""


def member(path, name):
    with np.load(path) as arrays:
        return arrays[name]


def spent(path):
    return member(path, "state/record.nfev").max(initial=0) if path.exists() else 0


@pytest.mark.skipif(os.name != "posix", reason="needs POSIX signals")
@pytest.mark.parametrize("kind", ["compiled", "host"])
def test_killed_and_interrupted_processes_resume_bit_for_bit(kind, path):
    for ending in (signal.SIGKILL, signal.SIGINT):
        before = spent(path)
        command = [sys.executable, "-c", ENDLESS_SEARCH, kind, path]
        with subprocess.Popen(command, stdout=subprocess.PIPE, cwd=DATA.parents[1]) as child:
            while spent(path) == before and child.poll() is None:
                time.sleep(0.01)
            child.send_signal(ending)
            output = child.communicate()[0]
        assert child.returncode == (-ending if ending == signal.SIGKILL else 0)
    assert before < spent(path) <= int(output)
    script = {"__name__": "search"}
    exec(ENDLESS_SEARCH, script)
    steady, budget = path.with_name("steady.npz"), int(output) + 500
    assert_same(script["search"](kind, path, budget), script["search"](kind, steady, budget))
    assert_same(*(member(file, "learned/search.method.steps") for file in (path, steady)))
    assert sorted(path.parent.iterdir()) == [path, steady]


def test_calls_in_the_journal_count_against_a_smaller_budget(tmp_path):
    calls = []

    def fun(x):
        calls.append(x)
        return 1 / (len(calls) != 60)

    search = {"bounds": [(-5, 5)] * 2, "method": "es-plus", "checkpoint": tmp_path / "run.npz"}
    with pytest.raises(ZeroDivisionError):
        dgjax.minimize(dgjax.host(fun), **search)
    with pytest.raises(ValueError, match="has spent 59"):
        dgjax.minimize(dgjax.host(fun), **search, max_evals=58)
    assert dgjax.minimize(dgjax.host(fun), **search, max_evals=59).nfev == 59


def test_renamed_variables_are_refused_unless_the_user_insists(tmp_path):
    def optimizer(*names):
        return dgjax.Optimizer("es-plus", bounds=dict.fromkeys(names, (0, 1)), dtype=np.float64)

    saved, renamed = optimizer("dropout", "rate"), optimizer("p_drop", "lr")
    saved.tell(saved.ask()["rate"])
    saved.save(tmp_path / "run.npz")
    with pytest.raises(ValueError, match="differs in the names"):
        renamed.load(tmp_path / "run.npz")
    renamed.load(tmp_path / "run.npz", resume="anyway")
    assert renamed.result.x["lr"] == saved.result.x["dropout"]
