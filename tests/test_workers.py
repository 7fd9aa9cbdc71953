"""Calls on every kind of workers: no value leaves its point, and none that was paid for is lost."""

import concurrent.futures
import contextlib
import multiprocessing.pool
import os
import random
import threading
import time

import numpy as np
import pytest

import dgjax
from dgjax._drivers.workers.calls import Call
from dgjax._drivers.workers.dispatch import Workers
from dgjax._drivers.workers.pool import WorkerDied
from dgjax._problem.layout import Layout
from dgjax._problem.reading import read_scalar

# A point is a script for its own call: a value, a delay and a fate.
RETURNS, RAISES, DIES, HANGS = range(4)
LAYOUT = Layout.of(np.zeros(3))

pytestmark = pytest.mark.filterwarnings("ignore:Counted as NaN")


def scripted():
    """A closure, which reaches workers by value."""

    def follow(x, *args):
        value, delay, fate = x
        time.sleep(600 if fate == 3 else delay)
        if fate == 1:
            raise KeyError(value)
        if fate == 2:
            os._exit(7)
        return value

    return follow


def make(workers, points, seconds=np.inf):
    """The values by index, NaN for a failure that was forgiven, and the error that was not."""
    values = {}

    def record(index, parts):
        assert index not in values
        values[index] = np.nan if parts is None else parts[0].item()

    calls = [Call(np.array([point], float)) for point in points]
    try:
        workers.make(workers.worklist(calls, record, time.monotonic() + seconds))
    except (KeyError, WorkerDied, TimeoutError) as error:
        return values, error
    return values, None


def opened(fun=None, args=(), **options):
    host = dgjax.host(fun or scripted(), **options)
    return contextlib.closing(Workers(host, LAYOUT, args, read_scalar))


def shuffled_map(task, items):
    return map(task, random.Random(0).sample(items, len(items)))


@contextlib.contextmanager
def pool_of(kind):
    if kind == "threads":
        with concurrent.futures.ThreadPoolExecutor(4) as pool:
            yield pool
    elif kind == "executor":
        import loky

        with loky.ProcessPoolExecutor(2) as pool:
            yield pool
    elif kind == "pool.map":
        with multiprocessing.pool.ThreadPool(4) as pool:
            yield pool.map
    else:
        yield {"here": None, "processes": 2, "shuffled": shuffled_map}[kind]


@pytest.mark.parametrize(
    "kind", ["here", "processes", "threads", "executor", "pool.map", "shuffled"]
)
def test_every_value_stays_with_its_point(kind):
    rng = np.random.default_rng(0)
    with pool_of(kind) as pool:
        for on_error in ("nan", "raise"):
            with opened(workers=pool, on_error=on_error) as workers:
                for size in rng.integers(1, 25, 12):
                    fates = rng.random(size) < rng.choice([0, 0.1, 0.5])
                    points = np.c_[rng.normal(size=size), rng.exponential(1e-3, size), fates]
                    values, error = make(workers, points)
                    truth = np.where(fates, np.nan, points[:, 0])
                    np.testing.assert_array_equal(list(values.values()), truth[list(values)])
                    if on_error == "raise" and fates.any():
                        assert error.args[0] in points[fates, 0]
                    else:
                        assert (len(values), error) == (size, None)


def test_a_death_or_a_timeout_costs_one_call():
    points = [(0, 0.2, RETURNS), (1, 0, DIES), (2, 0, HANGS), (3, 0, RETURNS), (4, 0, RETURNS)]
    with opened(workers=2, on_error="nan", timeout=2) as workers:
        values, _ = make(workers, points)
    np.testing.assert_array_equal([values[i] for i in range(5)], [0, np.nan, np.nan, 3, 4])
    with opened(timeout=60) as workers:
        _, error = make(workers, points[1:2])
    assert "exit code 7" in str(error)


def test_a_deadline_leaves_a_stalled_call_and_keeps_those_beyond_it():
    with opened(workers=2) as workers:
        make(workers, [(0, 0, RETURNS)])
        values, error = make(workers, [(0, 0, HANGS), (1, 0, RETURNS), (2, 0, RETURNS)], 3)
    assert (values, error) == ({1: 1, 2: 2}, None)

    release = threading.Event()

    def stalls(x):
        return x[0] if x[0] else release.wait()

    with concurrent.futures.ThreadPoolExecutor(2) as pool:
        try:
            for kind in (pool, lambda task, items: list(pool.map(task, items))):
                with opened(stalls, workers=kind) as workers:
                    points = [(0, 0, 0), (1, 0, 0)] if kind is pool else [(1, 0, 0), (0, 0, 0)]
                    assert list(make(workers, points, 0.5)[0].values()) == [1]
        finally:
            release.set()


def test_workers_follow_the_folder_and_get_large_args_once(tmp_path, monkeypatch):
    class Table:
        data = bytes(2**20)

        def __init__(self):
            self.calls = 0

    def count(x, table):
        table.calls += 1
        return table.calls * np.loadtxt("factor")

    with opened(count, (Table(),), timeout=60) as workers:
        for calls, factor in enumerate((10, 100), 1):
            (folder := tmp_path / str(factor)).mkdir()
            monkeypatch.chdir(folder)
            np.savetxt("factor", [factor])
            assert make(workers, [(0, 0, 0)])[0] == {0: calls * factor}


def test_a_users_pool_is_sent_large_args_only_until_it_has_them():
    import pickle

    sent = []

    def remote_map(task, items):
        for item in items:
            sent.append(len(pickled := pickle.dumps(task)))
            yield pickle.loads(pickled)(item)

    with opened(args=(np.zeros(10**5),), workers=remote_map) as workers:
        for size in (1, 10, 10):
            assert len(make(workers, [(0, 0, RETURNS)] * size)[0]) == size
    assert sum(sent) < 2 * 8 * 10**5


@pytest.mark.skipif(not hasattr(os, "sched_setaffinity"), reason="needs CPU affinity")
def test_all_workers_means_the_granted_cores():
    granted = os.sched_getaffinity(0)
    os.sched_setaffinity(0, {min(granted)})
    try:
        assert dgjax.host(abs, workers=-1).workers is None
    finally:
        os.sched_setaffinity(0, granted)


@pytest.mark.parametrize(
    ("options", "reason"),
    [
        ({"timeout": 0}, "positive number"),
        ({"timeout": 1, "workers": map}, "processes that dgjax can end"),
        ({"constraints": [abs]}, "True or False"),
        ({"workers": 0}, "at least 1"),
    ],
)
def test_bad_options_are_named(options, reason):
    with pytest.raises((TypeError, ValueError), match=reason):
        dgjax.host(abs, **options)
