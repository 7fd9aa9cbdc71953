"""Programs kept on disk: used when they are the same, and harmless when anything is wrong."""

import concurrent.futures
import json
import os
import pathlib
import subprocess
import sys

import jax
import numpy as np
import pytest

import dgjax
from dgjax._drivers.programs import cache
from dgjax.cli._process import configure_jax
from dgjax.methods import EvolutionStrategy

SCRIPT = """
import sys, jax, numpy as np, dgjax
jax.config.update("jax_default_device", jax.devices()[1])
settings, compiled, devices = dict(jax.config.values), [], set()
jax.monitoring.register_event_duration_secs_listener(
    lambda event, *_, **about: compiled.append(about.get("fun_name"))
    if "backend_compile" in event else None
)
def fun(x):
    devices.update(device.id for array in jax.live_arrays() for device in array.devices())
    return np.sum((x - float(sys.argv[1])) ** 2)
result = dgjax.minimize(dgjax.host(fun), bounds=[(-5, 5)] * 2, method="cma-es", max_evals=300)
assert np.allclose(result.x, float(sys.argv[1]), atol=0.01)
assert jax.config.values == settings and devices == {0}
print(len(compiled))
"""


# Its value depends on the order of arithmetic. It prints the result and what was compiled.
TRACEABLE = """
import json, sys, jax, jax.numpy as jnp
{before}
import dgjax
{after}
compiled = []
jax.monitoring.register_event_duration_secs_listener(
    lambda event, *_, **about: compiled.append(about["fun_name"])
    if "backend_compile" in event else None
)
fun = lambda x: jnp.sum(x * x - jnp.{wave}(7 * x))
result = dgjax.minimize(fun, bounds=[(-4, 6)] * 3, method="dg-es-plus", max_evals=900)
print(json.dumps([result.x.tolist(), compiled]))
"""


def search_in_a_process(before="", after="", wave="cos", **environment):
    """The point found, and how many programs were compiled."""
    script = TRACEABLE.format(before=before, after=after, wave=wave)
    environment = os.environ | {"JAX_ENABLE_COMPILATION_CACHE": "0", "XLA_FLAGS": ""} | environment
    options = {"env": environment, "cwd": pathlib.Path(__file__).parents[1], "text": True}
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, **options)
    assert done.stderr == ""
    x, compiled = json.loads(done.stdout)
    return x, sum(name in ("jit(step_part)", "jit(_answer)") for name in compiled)


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("DGJAX_CACHE_DIR", str(tmp_path / "cache"))
    return tmp_path / "cache" / "programs"


def builds(structure="key", size=10):
    """Whether the entry had to be built."""
    entry = cache.Entry(structure)
    if (found := entry.load(len)) is None:
        entry.store(bytes(size), len)
    assert found in (None, bytes(size))
    return found is None


def test_a_second_process_compiles_nothing_and_steps_on_the_first_cpu(folder):
    environment = os.environ | {"JAX_NUM_CPU_DEVICES": "2", "JAX_ENABLE_COMPILATION_CACHE": "0"}
    options = {"env": environment, "cwd": pathlib.Path(__file__).parents[1], "text": True}
    first, second = (
        subprocess.run([sys.executable, "-c", SCRIPT, centre], capture_output=True, **options)
        for centre in "12"
    )
    assert (first.stderr, second.stderr) == ("", "")
    assert int(first.stdout) > int(second.stdout) == 0


def test_no_state_of_the_cache_changes_the_numbers_and_no_patch_spoils_it(folder):
    patched, _ = search_in_a_process(after="dgjax.methods._strategies.es._LOW_16 = 0xFF")
    assert not list(folder.glob("*"))
    x, programs = search_in_a_process()
    assert programs == 4 and x != patched
    assert search_in_a_process() == (x, 1)
    assert search_in_a_process(wave="sin")[1] == 1
    moved = "buffer_callback", "serialize_executable", "xla_metadata"
    hide = f"sys.modules.update(('jax.experimental.' + name, None) for name in {moved})"
    assert search_in_a_process(DGJAX_CACHE_DIR="0") == (x, programs)
    assert search_in_a_process(before=hide)[1] == programs


def test_a_patched_class_is_neither_loaded_nor_stored(folder, monkeypatch):
    builds()
    for name, value in ("tell", None), ("for_task", lambda self, task: self):  # One is inherited.
        with monkeypatch.context() as patch:
            patch.setattr(EvolutionStrategy, name, value)
            assert (builds(), builds("new"), builds("new")) == (True, True, True)
    assert not builds()


def test_a_method_defined_by_exec_is_the_users(folder):
    source = """
import dgjax
class Fixed(dgjax.methods.Method):
    def init(self, task, key, points, values): return ()
    def ask(self, task, state): return task.from_user(task.lower * 0 + {})[None]
    def tell(self, task, state, request, values): return state
"""
    for place, module in (1.0, "builtins"), (2.0, "builtins"), (3.0, "dgjax.methods.protocol"):
        exec(source.format(place), names := {"__name__": module})
        search = {"bounds": [(0, 10)], "method": names["Fixed"](), "max_evals": 2}
        assert dgjax.minimize(dgjax.host(sum), [9.0], **search).x.tolist() == [place]


@pytest.mark.skipif(os.name != "posix", reason="needs POSIX users")
def test_without_a_home_nothing_is_kept(monkeypatch):
    def unknown(uid):
        raise KeyError(uid)

    monkeypatch.setattr("pwd.getpwuid", unknown)
    for name in ("HOME", "XDG_CACHE_HOME", "DGJAX_CACHE_DIR"):
        monkeypatch.delenv(name, raising=False)
    assert (builds(), builds()) == (True, True)


@pytest.mark.skipif(os.name != "posix", reason="needs POSIX permissions")
def test_the_command_keeps_nothing_where_others_can_write(folder, monkeypatch):
    settings = {}
    monkeypatch.setattr(jax.config, "update", settings.__setitem__)
    monkeypatch.delenv("JAX_COMPILATION_CACHE_DIR")
    configure_jax(float32=True, use_cache=True)
    pathlib.Path(settings.pop("jax_compilation_cache_dir")).chmod(0o777)
    configure_jax(float32=True, use_cache=True)
    assert "jax_compilation_cache_dir" not in settings


def test_an_entry_that_is_damaged_or_does_not_work_is_built_again(folder):
    assert (builds(), builds()) == (True, False)
    [entry] = folder.iterdir()
    for damage in (lambda good: b"", lambda good: good[:-1], lambda good: good[:-3] + b"abc"):
        entry.write_bytes(damage(entry.read_bytes()))
        assert (builds(), builds()) == (True, False)
    assert cache.Entry("key").load(lambda old: 1 / 0) is None


@pytest.mark.parametrize("part", ["_source", "_platform", "_settings"])
def test_other_software_or_another_processor_has_its_own_entries(part, folder, monkeypatch):
    builds()
    monkeypatch.setattr(cache, part, lambda: "another")
    assert builds()
    assert len(list(folder.iterdir())) == 2


def test_settings_that_change_a_program_count(folder):
    builds()
    with jax.threefry_partitionable(not jax.config.jax_threefry_partitionable):
        assert builds()


def test_an_edit_of_the_source_changes_its_digest(tmp_path, monkeypatch):
    monkeypatch.setattr(cache, "_PACKAGE", tmp_path)
    digests = set()
    for text in ("a = 1", "a = 2"):
        (tmp_path / "module.py").write_text(text)
        os.utime(tmp_path / "module.py", (0, 0))
        digests.add(cache._source.__wrapped__())
    assert len(digests) == 2


def test_the_users_own_code_is_never_kept(folder):
    class Mine(EvolutionStrategy):
        pass

    for structure in (jax.tree.structure(Mine()), np.sin):
        assert (builds(structure), builds(structure)) == (True, True)
    assert builds(jax.tree.structure(EvolutionStrategy()))
    assert len(list(folder.iterdir())) == 1


def test_it_is_off_on_request_and_where_the_folder_is_unusable(tmp_path, folder, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "file").touch()
    folder.mkdir(parents=True)
    folder.chmod(0o777)  # Anyone could put code there.
    for setting in ("0", "", tmp_path / "file" / "cache", *[folder.parent] * (os.name == "posix")):
        monkeypatch.setenv("DGJAX_CACHE_DIR", str(setting))
        assert (builds(), builds()) == (True, True)
    assert [path.name for path in tmp_path.rglob("*") if path.is_file()] == ["file"]


def test_the_size_stays_bounded_under_concurrent_use(folder, monkeypatch):
    monkeypatch.setattr(cache, "_MOST_BYTES", 5000)
    with concurrent.futures.ThreadPoolExecutor(8) as pool:
        list(pool.map(lambda i: builds(i % 9, 1000 + i % 9), range(100)))
    assert (builds("last", 1000), builds("last", 1000)) == (True, False)
    assert sum(entry.stat().st_size for entry in folder.iterdir()) <= 5000


def test_a_solver_that_loads_but_fails_its_trial_is_compiled_again(folder, monkeypatch):
    def search():
        jax.clear_caches()
        return dgjax.minimize(dgjax.host(sum), bounds=[(0, 1)], method="es-plus", max_evals=9).fun

    first, written = search(), []
    monkeypatch.setattr(
        jax.experimental.serialize_executable, "deserialize_and_load", lambda *_: abs
    )
    monkeypatch.setattr(cache, "_pickled", lambda built: written.append(built) or b"")
    assert search() == first
    assert any(isinstance(built, jax.stages.Compiled) for built in written)
