"""The benchmarks' own logic, and the quick form of the paper's experiment."""

import json
import subprocess
import sys
from pathlib import Path

import numpy as np

import dgjax
from experiments import profiles
from experiments.counter import Case, Counter
from experiments.numpy_problems import FUNCTIONS
from experiments.output_suites import SUITES


def test_the_counter_records_first_hits_and_enforces_the_budget():
    counter = Counter(Case("c", lambda rows: rows[:, 0], 1, None, None, np.array([5, 3, 2, 0]), 4))
    with counter:
        counter.batch(np.array([[9.0], [4.0], [6.0]]))
        counter.batch(np.array([[1.0], [-1.0]]))
        counter(np.array([-1.0]))
    assert (counter.hits, counter.nfev) == ([2, 4, 4], 4)


def test_solvers_are_compared_where_the_peer_succeeds():
    hits = {"peer": [[10], [20], [40], []], "ours": [[5], [30], [], [7]]}
    runs = {
        name: {f"p/{i}": {"dim": 2, "hits": each} for i, each in enumerate(own)}
        for name, own in hits.items()
    }
    table = profiles.against(SUITES["far-fits"], runs, ["peer"])
    assert "Solved of 3" in table and "| ours | 2 | 1.50 |" in table


def test_peers_are_timed_on_the_same_functions(x64):
    for name, fun in FUNCTIONS.items():
        problem = dgjax.problems.get(name)
        x = np.random.default_rng(0).uniform(*np.transpose(problem.bounds))
        np.testing.assert_allclose(fun(x), problem.fun(x), rtol=1e-12)


def test_the_quick_reproduction_runs_and_resumes(tmp_path):
    out = tmp_path / "cells.jsonl"
    command = [sys.executable, "-m", "experiments.reproduce", "--quick", "--out", out]
    options = {
        "cwd": Path(__file__).parents[1],
        "capture_output": True,
        "text": True,
        "check": True,
    }
    first = subprocess.run(command, **options)
    cells = [json.loads(line) for line in out.read_text().splitlines()]
    assert [np.median(cell["gaps"]) for cell in cells] == [0] * 4
    assert "| F7 branin | 0.4 / 0.4 / 0" in first.stdout
    assert subprocess.run(command, **options).stdout == first.stdout
    assert len(out.read_text().splitlines()) == 4
