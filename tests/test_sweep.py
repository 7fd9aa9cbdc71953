import os
import pathlib
import socket
import subprocess
import sys

import jax
import numpy as np
import pytest

import dgjax

ES = {"bounds": [(-5, 5)] * 2, "method": "es-plus", "max_evals": 3000}
SCRIPTS = pathlib.Path(__file__).parent / "scripts"


def bowl(x, centre):
    return ((x - centre) ** 2).sum()


def test_each_seed_is_the_run_of_minimize():
    seeds = [7, 2**40, -1, 7]
    runs = dgjax.sweep(bowl, **ES, args=1.0, seeds=seeds)
    assert runs.axes == (("seed", tuple(seeds)),)
    for x, seed in zip(runs.x, seeds, strict=True):
        np.testing.assert_array_equal(x, dgjax.minimize(bowl, **ES, args=1.0, key=seed).x)


@pytest.mark.parametrize(
    ("fun", "block_size"),
    [(bowl, None), (bowl, 5), (dgjax.host(bowl), 5)],
    ids=["compiled", "blocks", "host"],
)
def test_a_grid_and_data_land_on_their_axes(fun, block_size):
    centres, steps = np.array([-2.0, 0.5, 3.0]), [1e-25, 0.3]
    varied = {"grid": {"step_size": steps}, "batch_args": centres, "block_size": block_size}
    runs = dgjax.sweep(fun, **ES, seeds=2, **varied)
    assert runs.axes == (("step_size", tuple(steps)), ("data", (0, 1, 2)), ("seed", (0, 1)))
    errors = np.abs(runs.x - centres[None, :, None, None]).max(axis=-1)
    assert errors[1].max() < 0.01 < np.median(errors[0])
    assert np.all(runs.nfev == 3000)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"seeds": 0}, "seeds"),
        ({"seeds": []}, "seeds"),
        ({"seeds": [1.5]}, "seed"),
        ({"key": 1}, "seeds instead"),
        ({"block_size": 0}, "block_size"),
        ({"mesh": "cpu"}, "Mesh"),
        ({"grid": {"num_children": [20]}}, "not a numeric setting"),
        ({"grid": {"step_size": [-1]}}, "step_size"),
        ({"batch_args": (np.ones(2), np.ones(3))}, "leading axis"),
    ],
)
def test_bad_input_is_named(options, cause):
    with pytest.raises((TypeError, ValueError), match=cause):
        dgjax.sweep(bowl, **ES, **{"seeds": 2} | options)


def test_a_time_limit_stops_every_run_and_progress_is_shown(capsys):
    endless = ES | {"max_evals": 10**9}
    runs = dgjax.sweep(bowl, **endless, args=1.0, seeds=3, time_limit=0.3, progress=True)
    assert np.all(runs.status == dgjax.Status.TIME_LIMIT)
    assert "best" in capsys.readouterr().err


@pytest.mark.parametrize("method", ["auto", "dg-es-comma"])
def test_every_part_traces_under_shard_map(method):
    def search(keys):
        return dgjax.minimize(bowl, **ES | {"method": method}, args=1.0, key=keys[0]).x[None]

    mesh, split = jax.sharding.Mesh(np.array(jax.devices()[:1]), ("runs",)), jax.P("runs")
    sharded = jax.shard_map(search, mesh=mesh, in_specs=split, out_specs=split)
    assert jax.eval_shape(sharded, np.arange(1)).shape == (1, 2)


def start(script, *arguments, devices):
    environment = os.environ | {
        "JAX_PLATFORMS": "cpu",
        "JAX_NUM_CPU_DEVICES": str(devices),
        "PYTHONPATH": str(SCRIPTS.parents[1]),
    }
    command = [sys.executable, SCRIPTS / script, *map(str, arguments)]
    return subprocess.Popen(command, env=environment)


def finish(*children):
    try:
        assert [child.wait(timeout=600) for child in children] == [0] * len(children)
    finally:
        for child in children:
            child.kill()


def assert_as_on_one_device(file):
    if jax.default_backend() == "cpu":
        np.testing.assert_array_equal(np.load(file), dgjax.sweep(bowl, **ES, args=1.0, seeds=7).x)


def test_several_devices(tmp_path):
    finish(start("devices.py", tmp_path, devices=4))
    assert_as_on_one_device(tmp_path / "x.npy")


def test_two_processes_one_of_them_late(tmp_path):
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        port = free.getsockname()[1]
    finish(*(start("processes.py", tmp_path, port, rank, 1, devices=1) for rank in (0, 1)))
    for rank in (0, 1):
        assert_as_on_one_device(tmp_path / f"x{rank}.npy")
