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
import atexit, os, random, signal, time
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

def residuals(x):
    return x - jnp.array([0.25, 3.0])

def line(x):
    return x[0] + x[1] * jnp.arange(5.0) - jnp.array([1.1, 2.9, 5.2, jnp.nan, 9.0])

def noisy(x):
    calls.append(x)
    return plain(x) + random.Random(len(calls)).random()

def far(x):
    return plain(x) + 1000

def hangs(x):
    time.sleep(60)

def left(x):
    return x[1] + 0.5
"""


@pytest.fixture
def command(tmp_path, monkeypatch, capsys):
    """Runs the command in this process, in a folder with a user's files."""
    (tmp_path / "cli_model.py").write_text(MODEL)
    (tmp_path / "cli_sibling.py").write_text("CENTRE = 0.25")
    (tmp_path / "cli_wide.py").write_text("f = sum", encoding="utf-16")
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


def as_process(line, folder):
    words = [sys.executable, "-m", "dgjax", *line.split()]
    environment = os.environ | {"PYTHONPATH": str(Path(dgjax.__file__).parents[1])}
    return subprocess.run(words, capture_output=True, text=True, env=environment, cwd=folder)


def test_run_spends_its_budget_and_reports_the_known_minimum(command):
    code, out, err = command(f"run {RASTRIGIN} --method es-plus --out r.npz --plot p.png")
    runs = dgjax.load("r.npz")
    assert code == 0 and err.splitlines()[-1].startswith("es-plus: 100% after") and "\r" not in err
    assert max(map(len, out.splitlines())) <= 100
    assert runs.nfev.tolist() == [3000] * 4 and runs.fun.dtype == np.float64
    assert "known minimum  0\n" in out and f"{np.sum(runs.fun <= 1e-4)} of 4 runs" in out
    assert Path("p.png").read_bytes().startswith(b"\x89PNG")


def test_fit_prints_its_report_and_writes_its_files(command):
    line = "fit cli_model.py:line --x0 0 1 --method dg-model --quiet"
    files = "--out fit.npz --plot fit.png --log log.csv"
    code, out, _ = command(f"{line} --nan-policy omit --bootstrap 20 {files}")
    fit = dgjax.load("fit.npz")
    np.testing.assert_allclose(fit.x[::-1], np.polyfit([0, 1, 2, 4], [1.1, 2.9, 5.2, 9], 1))
    assert code == 0 and out == f"{fit}\n" and Path("fit.png").exists()
    assert Path("log.csv").read_text() == fit.evaluations.to_csv()
    code, out, _ = command(f"{line} --max-evals 40 --out fit.json")
    assert code == 1 and "FAILED" in out
    assert json.loads(Path("fit.json").read_text())["best"]["stderr"] == [None, None]
    assert command("fit rastrigin")[0] == 2


def test_a_log_warms_the_next_run(command):
    assert (
        command(f"run cli_model.py:plain {OWN} --host --seeds 2 --log log.csv --out a.npz")[0] == 0
    )
    line = f"run cli_model.py:plain {OWN} --host --warm-start log.csv"
    assert command(f"{line} --stall-evals 50 --stall-tol 1 --out b.npz")[0] == 0
    first, later = dgjax.load("a.npz"), dgjax.load("b.npz")
    assert len(first.evaluations) == 600 and later.fun <= first.fun.min() and later.nfev < 110
    bare = "run cli_model.py:plain --method es-plus --max-evals 5 --host --warm-start log.csv"
    assert command(f"{bare} --out c.npz")[0] == 0 and dgjax.load("c.npz").fun <= first.fun.min()
    assert "log.csv has 2" in command(f"{bare} --dim 3")[2]
    Path("named.csv").write_text("a,b,fun\n0,0,1\n")
    assert "x[0], x[1] and so on" in command(bare.replace("log.csv", "named.csv"))[2]
    code, _, err = command(f"{line} --log log.csv")
    assert code == 2 and "a path of their own" in err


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
        ("run rastrigin --loss abs", "--loss is for your own function"),
        ("run rastrigin --resume anyway", "--checkpoint"),
        ("run rastrigin --timeout 0", "timeout must be"),
        (f"run cli_model.py:residuals {OWN}", '--loss one of "squares"'),
        (f"run cli_model.py:calls {OWN}", "is not a function"),
        (f"run cli_wide.py:f {OWN}", "cli_wide.py is saved as UTF-16. Save it as UTF-8"),
        (f"run cli_wide:f {OWN}", "Save it as UTF-8"),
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
    done = as_process(f"run cli_model.py:interrupted {OWN} --host --json --out r.json", tmp_path)
    assert done.returncode == 130, done.stderr
    assert json.loads(done.stdout)["best"]["status"] == "INTERRUPTED"
    assert done.stdout == (tmp_path / "r.json").read_text()
    assert all(text in done.stderr for text in ("from Python", "from C", "at exit"))


def test_a_loss_is_taken_of_the_residuals(command):
    line = f"run cli_model.py:residuals {OWN} --loss max-abs --parallel 7 --out r.npz"
    assert command(line)[0] == 0
    runs = dgjax.load("r.npz")
    assert runs.fun[0] == 3 - runs.x[0, 1] < 2.05


def test_noise_is_reported_and_a_changed_function_resumes_only_on_request(command):
    line = f"{OWN} --host --checkpoint run.ckpt --out r.csv"
    code, out, _ = command(f"run cli_model.py:noisy {line}")
    assert code == 0 and "noisy: standard error" in out and "fun_error" in Path("r.csv").read_text()
    line = f"run cli_model.py:far {line} --max-evals 400"
    code, _, err = command(line)
    assert code == 2 and "--resume anyway" in err
    assert command(f"{line} --resume anyway")[0] == 0


def test_a_call_that_hangs_is_ended(command):
    code, _, err = command(f"run cli_model.py:hangs {OWN} --timeout 0.1")
    assert code == 1 and "TimeoutError" in err and 'File "' not in err


@pytest.mark.parametrize("calling", ["--host", "--workers 2"])
def test_files_in_two_folders_each_get_their_own_siblings(tmp_path, calling):
    for level, folder in enumerate("ab", 1):
        (tmp_path / folder / "late").mkdir(parents=True)
        (tmp_path / folder / "early.py").write_text(f"LEVEL = {level}")
        (tmp_path / folder / "late" / "part.py").write_text(f"LEVEL = {10 * level}")
        (tmp_path / folder / "model.py").write_text(
            "import early\ndef loss(x):\n from late import part\n return early.LEVEL + part.LEVEL"
        )
    line = f"compare a/model.py:loss b/model.py:loss {OWN} {calling} --seeds 1 --json"
    done = as_process(line, tmp_path)
    assert done.returncode == 0, done.stderr
    assert [row["best"] for row in json.loads(done.stdout)["summary"]] == [11, 22]


def test_a_terminal_gets_a_bar(capsys, monkeypatch):
    monkeypatch.setenv("TERM", "xterm")
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    dgjax.minimize(dgjax.host(sum), [0, 0], method="es-plus", max_evals=300, progress=True)
    assert "100%|" in capsys.readouterr().err


@pytest.mark.parametrize("line", ["problems", "methods", "--help", "run --help", "compare --help"])
def test_listings_and_help_fit_100_columns(command, monkeypatch, line):
    monkeypatch.setenv("COLUMNS", "200")
    assert 50 < max(map(len, command(line)[1].splitlines())) <= 100


def test_listings_name_everything(command):
    for name, module in (("problems", dgjax.problems), ("methods", dgjax.methods)):
        listed = json.loads(command(f"{name} --json")[1])
        assert [row["name"] for row in listed] == list(module.names())
    assert "[-5, 10] x [0, 15]" in command("problems")[1]
    assert command("--version")[1] == f"dgjax {dgjax.__version__}\n"


def test_the_cache_drops_its_oldest_files(tmp_path):
    for age in range(4):
        (tmp_path / str(age)).write_bytes(bytes(10))
        os.utime(tmp_path / str(age), (100 - age, 100 - age))
    trim(tmp_path, 25)
    assert sorted(file.name for file in tmp_path.iterdir()) == ["0", "1"]
