import json
import os
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest

import dgjax
from dgjax.cli import main
from dgjax.cli._process import trim

RASTRIGIN = "rastrigin --dim 2 --seeds 4 --max-evals 3000"
OWN = "--bounds -1e0 1 --dim 2 --method es-plus --max-evals 300 --quiet"
MODEL = """
import atexit, os, signal
import jax.numpy as jnp
from cli_sibling import CENTRE

calls = []
assert jnp.ones(1).dtype == "float64"

def plain(x):
    return float(sum((x - CENTRE) ** 2))

def fragile(x):
    calls.append(x)
    return plain(x) + 0 / (len(calls) - 50)

def interrupted(x):
    calls.append(x)
    if len(calls) == 50:
        print("from Python")
        os.write(1, b"from C")
        atexit.register(print, "at exit")
        signal.signal(signal.SIGINT, signal.default_int_handler)  # Ignored in background jobs.
        signal.raise_signal(signal.SIGINT)
    return plain(x)

def left(x):
    return x[1] + 0.5
"""


@pytest.fixture
def command(tmp_path, monkeypatch, capsys):
    """Runs the command in this process, in a folder with a user's files."""
    (tmp_path / "cli_model.py").write_text(MODEL)
    (tmp_path / "cli_sibling.py").write_text("CENTRE = 0.25")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", sys.path.copy())
    precision = jax.config.jax_enable_x64

    def run(line):
        try:
            code = main(line.split())
        except SystemExit as end:
            code = end.code
        return code, *capsys.readouterr()

    yield run
    jax.config.update("jax_enable_x64", precision)
    for name in ("cli_model", "cli_sibling"):
        sys.modules.pop(name, None)


def test_run_spends_its_budget_and_reports_the_known_minimum(command):
    code, out, err = command(f"run {RASTRIGIN} --method es-plus --out r.npz --plot p.png")
    runs = dgjax.load("r.npz")
    assert code == 0 and "100%" in err
    assert runs.nfev.tolist() == [3000] * 4 and runs.fun.dtype == np.float64
    assert "known minimum  0\n" in out and f"{np.sum(runs.fun <= 1e-4)} of 4 runs" in out
    assert Path("p.png").read_bytes().startswith(b"\x89PNG")


def test_compare_writes_every_run(command):
    code, out, _ = command(f"compare {RASTRIGIN} --methods es-plus --stop-at-minimum --out r.json")
    runs = json.loads(Path("r.json").read_text())["runs"]
    assert code == 0 and "expected_evals" in out and len(runs) == 4
    assert all((run["status"] == "TARGET") == (run["fun"] <= 1e-4) for run in runs)


def test_constraints_and_integers_reach_the_search(command):
    line = (
        f"run cli_model:plain {OWN} --host --constraint cli_model.py:left --integer 0 --out r.npz"
    )
    assert command(line)[0] == 0
    [[whole, limited]] = dgjax.load("r.npz").x
    assert whole == 0 and -0.7 < limited <= -0.5


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("run rastrign", "Did you mean 'rastrigin'"),
        ("run rastrigin --method es", "Unknown method"),
        ("run rastrigin --seeds 0", "--seeds: must be at least 1"),
        ("run rastrigin --bounds -1e-3 -inf", "(-0.001, -inf)"),
        ("run rastrigin --bounds 0 1 2", "--bounds takes one"),
        ("run rastrigin --time-limit -1", "--time-limit must be"),
        ("run rastrigin --out nowhere/r.csv", "Cannot write"),
        ("run rastrigin --out r.txt", ".csv, .json, .npz"),
        ("run rastrigin --plot p.png", "pip install matplotlib"),
        ("run cli_model.py:plain --bounds 0 1", "--dim"),
        (f"run absent.py:f {OWN}", "no file absent.py"),
        (f"run absent:f {OWN}", "no module 'absent'"),
        (f"run cli_model.py:f {OWN}", "It defines plain"),
        (f"run cli_model.py:plain {OWN}", "--host"),
    ],
)
def test_a_mistake_gets_its_cause_and_no_traceback(command, monkeypatch, line, cause):
    monkeypatch.setitem(sys.modules, "matplotlib.figure", None)
    code, out, err = command(line)
    assert (code, out) == (2, "") and cause in err and 'File "' not in err


def test_an_exception_shows_the_users_frames_and_keeps_the_best(command):
    code, out, err = command(f"run cli_model.py:fragile {OWN} --host --out r.npz")
    assert code == 1 and "ZeroDivisionError" in err and "best value" in out
    assert err.count('File "') == err.count('cli_model.py", line') == 1
    model = sys.modules["cli_model"]
    assert dgjax.load("r.npz").fun == min(map(model.plain, model.calls[:49]))


def test_ctrl_c_saves_and_leaves_only_json_on_stdout(command, tmp_path):
    line = f"-m dgjax run cli_model.py:interrupted {OWN} --host --json --out r.json"
    environment = os.environ | {"PYTHONPATH": str(Path(dgjax.__file__).parents[1])}
    done = subprocess.run(
        [sys.executable, *line.split()], capture_output=True, text=True, env=environment
    )
    assert done.returncode == 130, done.stderr
    assert json.loads(done.stdout)["best"]["status"] == "INTERRUPTED"
    assert done.stdout == (tmp_path / "r.json").read_text()
    assert all(text in done.stderr for text in ("from Python", "from C", "at exit"))


def test_listings_name_everything(command):
    for name, module in (("problems", dgjax.problems), ("methods", dgjax.methods)):
        listed = json.loads(command(f"{name} --json")[1])
        assert [row["name"] for row in listed] == list(module.names())
    assert command("--version")[1] == f"dgjax {dgjax.__version__}\n"


def test_the_cache_drops_its_oldest_files(tmp_path):
    for age in range(4):
        (tmp_path / str(age)).write_bytes(bytes(10))
        os.utime(tmp_path / str(age), (100 - age, 100 - age))
    trim(tmp_path, 25)
    assert sorted(file.name for file in tmp_path.iterdir()) == ["0", "1"]
