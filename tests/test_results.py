import collections
import csv
import dataclasses
import io
import json
import sys
from pathlib import Path

import jax
import numpy as np
import pytest
from matplotlib.figure import Figure
from scipy import stats

import dgjax
from dgjax._problem.history import History
from dgjax._results import archive
from dgjax._results.ranks import holm

INF, DATA = np.inf, Path(__file__).parent / "data"
Pair = collections.namedtuple("Pair", "left right")


@jax.tree_util.register_dataclass
@dataclasses.dataclass
class Model:
    weight: np.ndarray
    bias: np.ndarray


def made(fun, **fields):
    """A sweep with these values, written by hand."""
    fun = np.array(fun, float)
    counts = np.full(fun.shape, 100, np.int32)
    usual = {
        "x": np.stack([fun, -fun], -1),
        "nfev": counts,
        "nit": counts,
        "status": np.full(fun.shape, dgjax.Status.BUDGET, np.int32),
        "success": np.isfinite(fun),
        "violation": np.zeros(fun.shape),
        "method": "es-plus",
        "axes": (("seed", tuple(range(fun.shape[-1]))),),
    }
    return dgjax.Result(fun=fun, **usual | fields)


def traced(sign=1):
    counts = np.array([[0, 10, 40, 100], [0, 10, 60, 100], [0, 10, 50, 100]])
    values = sign * np.array([[INF, 9, 1, 0.5], [INF, 8, 2, 1], [INF, 7, 6, 5]])
    return made(values[:, -1], history=History(counts, values), maximize=sign < 0)


def compared(**values):
    results = {("p", label): made(fun) for label, fun in values.items()}
    return dgjax.Comparison(results, {"p": None}, {"p": None})


def strict(text):
    return json.loads(text, parse_constant=pytest.fail)


@pytest.mark.parametrize("sign", [1, -1])
def test_summary_counts_failed_runs_as_the_worst(sign):
    success = np.array([True, True, True, False, False])
    runs = made(sign * np.array([1, 2, 6, INF, -7]), success=success, maximize=sign < 0)
    [row] = summary = runs.summary()
    assert [row[c] * sign for c in ("best", "median", "mean", "worst")] == [1, 6, 3, INF]
    assert (row["failed"], row["deviation"], row["reached"]) == (2, pytest.approx(7**0.5), None)
    assert "2 of the runs found no finite" in str(summary)
    assert f"median={6 * sign}," in repr(runs)


@pytest.mark.parametrize("sign", [1, -1])
def test_expected_evaluations_charge_the_runs_that_missed(sign):
    [row] = traced(sign).summary(target=2 * sign)
    assert (row["reached"], row["target_rate"]) == (2, 2 / 3)
    assert row["expected_evals"] == (40 + 60 + 100) / 2
    assert traced(sign).summary(target=0)[0]["expected_evals"] == INF


def test_expected_evaluations_are_unknown_unless_recorded():
    assert made([1, 5]).summary(target=2)[0]["expected_evals"] is None
    stopped = made([1, 5], nfev=np.array([30, 100]), target=np.full(2, 2.0))
    assert stopped.summary()[0]["expected_evals"] == 130


def test_cells_are_summarised_and_selected_by_label():
    axes = (("local.shrink", (0.1, 0.5)), ("seed", (7, 8, 9)))
    runs = made([[3, 2, 4], [6, 1, 5]], axes=axes)
    assert [(r["local.shrink"], r["median"]) for r in runs.summary()] == [(0.1, 3), (0.5, 5)]
    assert runs.select({"local.shrink": 0.5}, seed=9).x.tolist() == [5, -5]
    assert runs.select(seed=[9, 7]).fun.tolist() == [[4, 3], [5, 6]]
    assert [row["best"] for row in runs.select(seed=8).summary()] == [2, 1]
    assert runs.best().fun == 1
    with pytest.raises(ValueError, match="labels are 7, 8, 9"):
        runs.select(seed=0)


def test_a_saved_pytree_comes_back_whole(tmp_path):
    leaf = np.array([0.1, 1 / 3, np.pi])
    x = {"b": [Pair(leaf, None), (2 * leaf,)], "m": Model(3 * leaf, 4 * leaf), "n": {2: leaf}}
    runs = dataclasses.replace(traced(-1), x=x, fun_error=leaf)
    runs.save(tmp_path / "runs.npz")
    loaded = dgjax.load(tmp_path / "runs.npz", like=x)
    assert jax.tree.structure(loaded) == jax.tree.structure(runs)
    jax.tree.map(lambda a, b: np.testing.assert_array_equal(a, b, strict=True), loaded, runs)
    plain = dgjax.load(tmp_path / "runs.npz").x
    assert plain["m"]["bias"][1] == 4 / 3 and plain["b"][0].left[1] == 1 / 3
    assert runs.to_frame()["x.m.bias"][1] == 4 / 3


@pytest.mark.parametrize(("version", "errors"), [(1, [0, 0, 0]), (2, [0.25, 0.5, INF])])
def test_the_files_of_each_version_load(version, errors):
    runs = dgjax.load(DATA / f"result-v{version}.npz")
    assert runs.fun_error.tolist() == errors
    assert runs.axes == (("seed", (0, 1, 2)),)
    assert runs.x["w"].tolist() == [0.1, 0.2, 1 / 3]
    assert runs.summary(target=2)[0]["expected_evals"] == 100


def test_a_fit_of_version_3_loads_with_its_report_and_its_log():
    fit = dgjax.load(DATA / "fit-v3.npz")
    assert fit.names == ("base", "slope") and fit.samples["slope"].shape == (5,)
    assert fit.x["slope"] == pytest.approx(1.97) and fit.evaluations.x["slope"][0] == 1
    assert "Fit of 2 parameters to 5 residuals" in repr(fit) and "5 refits" in repr(fit)


def test_a_comparison_of_version_1_gains_errors_of_zero():
    comparison = dgjax.load(DATA / "comparison-v1.npz")
    assert [runs.fun_error.tolist() for runs in comparison.results.values()] == [[0, 0]] * 2
    assert [row["best"] for row in comparison.summary()] == [1, 3]


def test_the_errors_of_noisy_values_reach_every_table():
    noisy = made([1, 2, 3, INF], fun_error=np.array([0.1, 0.4, 0.2, INF]))
    assert noisy.summary()[0]["fun_error"] == 0.2 and "luck" in str(noisy.summary())
    assert noisy.to_frame()["fun_error"].tolist() == [0.1, 0.4, 0.2, INF]
    assert strict(noisy.to_json())["best"]["fun_error"] == 0.1
    assert "fun_error" not in made([1]).to_csv() + str(made([1]).summary())
    both = compared(exact=[5])
    both.results["p", "noisy"] = noisy
    assert [row["fun_error"] for row in both.summary()] == [0, 0.2]
    assert both.to_frame()["fun_error"].tolist()[:2] == [0, 0.1]


def test_a_model_that_holds_more_than_numbers_is_shown_and_saved(tmp_path):
    keys = jax.random.split(jax.random.key(0), 2)
    like = {"weight": 0.0, "activation": abs, "label": "net", "key": keys[0]}
    runs = made([2, 1], x=like | {"weight": np.array([20.0, 10.0]), "key": keys})
    best = runs.best()
    assert best.x == runs.select(seed=1).x == like | {"weight": 10, "key": keys[1]}
    assert "'weight': 10.0" in repr(best)
    assert [name for name in runs.to_frame() if name.startswith("x")] == ["x.weight"]
    best.save(tmp_path / "best.npz")
    assert dgjax.load(tmp_path / "best.npz", like=like).x == like | {"weight": 10}


@pytest.mark.parametrize("rows", [1, 3])
@pytest.mark.parametrize("label", ["short", "a long path/" * 12])
def test_a_table_fits_100_columns_and_loses_no_value(rows, label):
    table = dgjax.Table(
        [
            {"name": f"{label}{i}", "runs": 77} | {f"c{j}": -(i + j + 1) / 7e9 for j in range(15)}
            for i in range(rows)
        ],
        ("A long note. " * 20,),
    )
    text = str(table)
    assert max(map(len, text.splitlines())) <= 100 and "77" in text
    for i, row in enumerate(table):
        own = f"short{i}" if label == "short" and rows > 1 else ""
        for j in range(15):
            [part] = [part for part in text.split("\n\n") if f"c{j}" in part.split()]
            assert any(own in line and f"{row[f'c{j}']:.6g}" in line for line in part.splitlines())


def test_damaged_and_newer_files_are_refused(tmp_path, monkeypatch):
    path = tmp_path / "runs.npz"
    traced().save(path)
    whole = path.read_bytes()
    for content in (b"", whole[:-40], whole[:90] + bytes([whole[90] ^ 255]) + whole[91:]):
        path.write_bytes(content)
        with pytest.raises(ValueError, match="damaged"):
            dgjax.load(path)
    with monkeypatch.context() as patch:
        patch.setattr(archive, "_OLDEST_WRITTEN", 4)
        traced().save(path)
    with pytest.raises(ValueError, match="version 4, newer"):
        dgjax.load(path)


def test_a_failed_save_keeps_the_old_file(tmp_path, monkeypatch):
    path = tmp_path / "runs.npz"
    path.write_text("old")
    monkeypatch.setattr(np, "savez_compressed", lambda *_, **__: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        traced().save(path)
    assert [file.read_text() for file in tmp_path.iterdir()] == ["old"]


def test_exports_keep_text_as_text_and_numbers_exact():
    comparison = compared(**{'=1+1,"a"': [-1 / 3, INF]})
    first, _ = csv.DictReader(io.StringIO(comparison.to_csv()))
    assert (first["method"], float(first["x[1]"])) == ('\'=1+1,"a"', 1 / 3)
    assert [run["fun"] for run in strict(comparison.to_json())["runs"]] == [-1 / 3, None]
    assert strict(made([2, 1, INF]).to_json())["best"]["x"] == [1, -1]


def test_holm_matches_a_worked_example():
    assert holm([0.01, 0.04, 0.03, 0.005]) == pytest.approx([0.03, 0.06, 0.06, 0.02])


def test_rank_tests_handle_failures_and_ties():
    low, high = np.arange(8.0), np.array([9, 10, 11, 12, 13, 14, INF, INF])
    [row] = compared(a=high, b=low).tests()
    assert row["p"] == pytest.approx(stats.mannwhitneyu(np.minimum(high, 99), low).pvalue)
    assert (row["effect"], row["better"]) == (0, "b")
    solved = dataclasses.replace(compared(a=low, b=low + 10, c=low), targets={"p": 20})
    assert [(r["p_holm"], r["better"]) for r in solved.tests("b")] == [(1, None)] * 2


def test_compare_runs_each_pair_and_survives_a_file(tmp_path, x64):
    small = dgjax.methods.get("es-plus").replace(step_size=1e-6)
    options = {"seeds": 4, "max_evals": 3000}
    comparison = dgjax.compare({"usual": "es-plus", "small": small}, "rastrigin", dim=2, **options)
    problem = dgjax.problems.get("rastrigin", 2)
    alone = dgjax.sweep(
        problem.fun, bounds=problem.bounds, method="es-plus", history=True, **options
    )
    np.testing.assert_array_equal(comparison["rastrigin", "usual"].fun, alone.fun)
    assert comparison.summary()[0]["reached"] == np.sum(alone.fun <= 1e-4)
    comparison.save(tmp_path / "all.npz")
    assert dgjax.load(tmp_path / "all.npz").to_json() == comparison.to_json()


@pytest.mark.parametrize(
    ("last", "cause"),
    [
        ("rastrign", "Did you mean"),
        ({"fun": abs, "bounds": [(1, 0)]}, "low above high"),
        ({"fun": abs, "bounds": [(0, 1)] * 3}, "one real scalar"),
        ({"fun": abs, "box": 1}, "no entry 'box'"),
    ],
)
def test_compare_checks_the_last_problem_before_running_the_first(last, cause):
    first = {"fun": dgjax.host(lambda x: pytest.fail("It ran.")), "bounds": [(0, 1)]}
    with pytest.raises(ValueError, match=cause):
        dgjax.compare("es-plus", [first, last])


def test_curves_are_the_steps_of_the_history():
    [line] = dgjax.plots.convergence({"_$": traced(-1)}, ax=Figure().add_subplot()).lines
    counts, median = line.get_data()
    expected = np.select([counts < n for n in (10, 40, 50, 60, 100)], [np.nan, 8, 7, 6, 2], 1)
    np.testing.assert_array_equal(median, -expected)
    [line] = dgjax.plots.runtimes(traced(), 2, ax=Figure().add_subplot()).lines
    assert line.get_xydata().tolist() == [[1, 0], [40, 1 / 3], [60, 2 / 3], [100, 2 / 3]]
    with pytest.raises(ValueError, match="history=True"):
        dgjax.plots.convergence(made([1]))


@pytest.mark.parametrize("order", [1, -1])
def test_a_shared_axis_shows_every_curve_when_one_reaches_zero(order):
    panels = Figure().subplots(1, 2, sharey=True)
    for ax, values in zip(panels, ([1e6, 1e3, 10], [100, 1e-3, 0])[::order], strict=True):
        history = History(np.array([[1, 10, 100]]), np.array([values]))
        dgjax.plots.convergence(made(values[-1:], history=history), ax=ax)
    low, high = panels[0].get_ylim()
    assert panels[0].get_yscale() == "symlog"
    assert -1e-3 < low < 0
    assert high > 1e6


def test_landscape_shows_the_points_that_were_evaluated():
    seen = []
    fun = dgjax.host(lambda x: seen.append(x) or x @ x)
    options = {"method": "es-plus", "max_evals": 150, "resolution": 5}
    ax = dgjax.plots.landscape(fun, [(-1, 1)] * 2, **options, ax=Figure().add_subplot())
    np.testing.assert_array_equal(ax.collections[-1].get_offsets(), seen[:150])
    np.testing.assert_array_equal(ax.lines[-1].get_xydata()[0], min(seen[:150], key=fun.fun))


def test_a_missing_matplotlib_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)
    with pytest.raises(ImportError, match="pip install matplotlib"):
        dgjax.plots.convergence(traced())
