"""The log of evaluations, a start from known values, and stalling at a tolerance."""

import contextlib
import io

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import dgjax
from dgjax import Status
from experiments.batching import as_on_an_accelerator

pytestmark = pytest.mark.usefixtures("x64")

BOX = [(-5, 5)] * 2
SEARCH = {"bounds": BOX, "method": "es-plus"}


def cost(x):
    return abs(x[..., 0] - 1) + abs(x[..., 1] + 2)


def limit(x):
    return x - 0.5


def recording(calls, fun=cost, **options):
    return dgjax.host(lambda x: (calls.append(x), fun(x))[1], **options)


def table(count=60, seed=0):
    points = np.random.default_rng(seed).uniform(-5, 5, (count, 2))
    return pd.DataFrame({"fun": cost(points), "x[1]": points[:, 1], "x[0]": points[:, 0]})


def assert_is_log_of(result, fun=cost):
    log = result.evaluations
    assert len(log) == result.nfev == len(log.fun)
    np.testing.assert_allclose(log.fun, fun(log.x), rtol=1e-14)
    feasible = np.all(log.constraints <= 0, axis=1)
    assert log.fun[feasible].min() == result.fun


def test_a_python_functions_log_is_its_calls():
    calls = []
    result = dgjax.minimize(recording(calls), max_evals=3333, log=True, **SEARCH)
    np.testing.assert_array_equal(result.evaluations.x, calls)
    assert_is_log_of(result)
    assert dgjax.minimize(cost, max_evals=10, **SEARCH).evaluations is None


@pytest.mark.parametrize("form", ["direct", "jit(vmap)", "accelerator", "blocks"])
def test_a_sweeps_log_has_each_runs_evaluations(form):
    options = {"max_evals": 1500, "target": 0.51, "constraints": limit, **SEARCH}
    with as_on_an_accelerator() if form == "accelerator" else contextlib.nullcontext():
        if form == "jit(vmap)":
            lone = lambda key: dgjax.minimize(cost, key=key, log=True, **options)  # noqa: E731
            runs = jax.jit(jax.vmap(lone))(jnp.arange(14))
        else:
            size = 4 if form == "blocks" else None
            runs = dgjax.sweep(cost, seeds=14, log=True, block_size=size, **options)
    axis, frame = "run" if form == "jit(vmap)" else "seed", runs.evaluations.to_frame()
    assert list(frame) == [axis, "x[0]", "x[1]", "fun", "constraint0[0]", "constraint0[1]"]
    assert frame.groupby(axis).size().tolist() == runs.nfev.tolist() and np.ptp(runs.nfev) > 0
    assert np.isfinite(runs.evaluations.fun).sum() == len(frame)
    for seed in range(14):
        assert_is_log_of(run := runs.select({axis: seed}))
        np.testing.assert_array_equal(run.evaluations.constraints, limit(run.evaluations.x))
    if form == "direct":
        np.testing.assert_array_equal(runs.x, dgjax.sweep(cost, seeds=14, **options).x)


@pytest.mark.slow
def test_a_log_follows_a_run_through_its_parts_with_a_loss_and_with_workers():
    residuals = lambda x: x - np.array([1, 2]) * x[..., :1] ** 2 + np.array([1, 0])  # noqa: E731
    for fun in residuals, dgjax.host(residuals, workers=2):
        result = dgjax.minimize(fun, bounds=BOX, loss="squares", max_evals=2500, log=True)
        assert_is_log_of(result, lambda x: np.sum(residuals(x) ** 2, axis=1))


@pytest.mark.parametrize("wrap", [lambda f: f, dgjax.host])
def test_a_log_lasts_across_a_checkpoint(wrap, tmp_path):
    search = {"checkpoint": tmp_path / "run.ckpt", **SEARCH}
    dgjax.minimize(wrap(cost), max_evals=155, log=True, **search)
    dgjax.minimize(wrap(cost), max_evals=200, **search)
    resumed = dgjax.minimize(wrap(cost), max_evals=400, log=True, **search)
    whole = dgjax.minimize(wrap(cost), max_evals=400, log=True, **SEARCH)
    assert resumed.evaluations.to_csv() == whole.evaluations.to_csv()
    search["checkpoint"] = tmp_path / "plain.ckpt"
    dgjax.minimize(wrap(cost), max_evals=20, **search)
    with pytest.raises(ValueError, match="holds no log"):
        dgjax.minimize(wrap(cost), max_evals=30, log=True, **search)
    later = dgjax.minimize(wrap(cost), max_evals=30, log=True, resume="anyway", **search)
    np.testing.assert_array_equal(later.evaluations.x, whole.evaluations.x[20:30])


def test_an_exception_leaves_the_log_so_far():
    calls = []
    with pytest.raises(ZeroDivisionError) as caught:
        fragile = recording(calls, lambda x: cost(x) + 0 // (len(calls) - 37))
        dgjax.minimize(fragile, log=True, **SEARCH)
    log = caught.value.dgjax_result.evaluations
    np.testing.assert_array_equal(log.x, calls)
    assert np.isnan(log.fun).tolist() == [False] * 36 + [True]


def test_a_log_that_could_not_fit_is_refused():
    with pytest.raises(ValueError, match=r"log could take 24,000.0 GB"):
        dgjax.sweep(cost, seeds=1000, max_evals=10**9, log=True, **SEARCH)
    with pytest.raises(ValueError, match="log could take"):
        lone = lambda key: dgjax.minimize(cost, key=key, log=True, max_evals=10**6, **SEARCH)  # noqa: E731
        jax.eval_shape(jax.vmap(lone), jnp.arange(10**6))


def test_a_log_survives_files_and_starts_a_search_by_names(tmp_path):
    fun, box = (
        dgjax.host(lambda p: -cost(np.array([p["a"], p["b"][0]]))),
        {"a": (-5, 5), "b": [(-5, 5)]},
    )
    options = {"method": "es-plus", "maximize": True, "log": True}
    first = dgjax.minimize(fun, bounds=box, max_evals=200, **options)
    first.save(tmp_path / "run.npz")
    loaded = dgjax.load(tmp_path / "run.npz").evaluations
    frame = pd.read_csv(io.StringIO(loaded.to_csv()))
    pd.testing.assert_frame_equal(frame, first.evaluations.to_frame())
    for log in loaded, frame, frame.rename(columns={"x.a": "a", "x.b[0]": "b[0]"}):
        later = dgjax.minimize(fun, bounds=box, max_evals=1, warm_start=log, **options)
        assert later.fun == first.fun and later.nfev == 1


@pytest.mark.parametrize("kind", ["traced", "host"])
def test_known_points_are_parents_and_are_not_evaluated_again(kind):
    known, fun = table(), cost if kind == "traced" else dgjax.host(cost)
    known.loc[60], known.loc[61] = np.nan, [np.nan, 0, 0]
    method = dgjax.methods.get("es-plus").replace(step_size=1e-6)
    result = dgjax.minimize(
        fun, bounds=BOX, method=method, warm_start=known, max_evals=101, log=True
    )
    points, ranked = result.evaluations.x, known.sort_values("fun")[["x[0]", "x[1]"]].to_numpy()
    np.testing.assert_array_equal(points[0], ranked[0])
    gaps = np.abs(points[1:, None] - ranked[None, :60]).min(axis=2)
    parents = set(np.argmin(gaps, axis=1).tolist())
    assert len(parents) >= 8 and max(parents) < 12
    assert np.abs(points[1:, None] - ranked[None, 1:60]).max(axis=2).min() > 0


LATTICE = {"bounds": [(-5, 5)] * 2, "integrality": [True, True], "method": "es-plus"}


def lattice_table(count=80):
    """With a constraint's column, and without the best point."""
    points = np.random.default_rng(0).permutation(np.mgrid[-5:6, -5:6].reshape(2, -1).T)
    points = points[cost(points) > 0][:count].astype(float)
    columns = {"x[0]": points[:, 0], "x[1]": points[:, 1], "fun": cost(points)}
    return pd.DataFrame(columns | {"g[0]": points[:, 0] - 3}), set(map(tuple, points))


def with_limit(x):
    return cost(x), x[..., 0] - 3


@pytest.mark.parametrize("count", [80, 120])
def test_known_integer_points_cost_no_call(count, tmp_path):
    (frame, known), calls, path = lattice_table(count), [], tmp_path / "run.npz"
    fun = recording(calls, with_limit, constraints=True, vectorized=True)
    search = {"warm_start": frame, "log": True, "history": True, **LATTICE}
    whole = dgjax.minimize(fun, max_evals=40, **search)
    np.testing.assert_array_equal(whole.evaluations.x, np.concatenate(calls))
    assert whole.nfev == 40 == whole.history.nfev.max() and whole.fun == 0
    assert {tuple(x) for x in np.concatenate(calls[1:])} & known <= {tuple(calls[0][0])}
    for budget in 15, 15, 40:
        resumed = dgjax.minimize(fun, max_evals=budget, checkpoint=path, **search)
        np.testing.assert_array_equal(resumed.evaluations.x, whole.evaluations.x[:budget])


@pytest.mark.parametrize("digits", [4, 11])
def test_a_rounded_table_is_looked_up_but_gives_no_answer(digits, tmp_path):
    (frame, known), calls, path = lattice_table(121), [], tmp_path / "run.npz"
    fun = recording(calls, lambda x: (cost(x) + 2 / 3, x[..., 0] - 3), constraints=True)
    frame["fun"] = (frame["fun"] + 2 / 3).round(digits) - 10.0**-digits
    for budget in 20, 30:
        result = dgjax.minimize(fun, warm_start=frame, max_evals=budget, checkpoint=path, **LATTICE)
    assert result.fun == 2 / 3 and result.fun_error == 0
    assert len({tuple(x) for x in calls} & known) < 20


def test_the_table_of_another_function_is_not_looked_up():
    (frame, known), calls = lattice_table(), []
    fun = recording(calls, lambda x: (cost(x) + 10, x[0] - 3), constraints=True)
    with pytest.warns(UserWarning, match="now gives"):
        result = dgjax.minimize(fun, warm_start=frame, max_evals=100, **LATTICE)
    assert result.fun >= 10 and len({tuple(x) for x in calls} & known) > 5


def test_added_integer_points_are_not_asked_for(tmp_path):
    (frame, known), asked, path = lattice_table(), [], tmp_path / "run.npz"
    optimizer = dgjax.Optimizer(max_evals=40, **LATTICE)
    optimizer.add(frame[["x[0]", "x[1]"]], frame["fun"], frame["g[0]"])
    while not optimizer.done:
        asked.extend(points := optimizer.ask())
        optimizer.save(path)
        (optimizer := dgjax.Optimizer(max_evals=40, **LATTICE)).load(path)
        optimizer.tell(*with_limit(points))
    assert len(asked) == optimizer.result.nfev == 40 and optimizer.result.fun == 0
    assert len({tuple(x) for x in asked} & known) <= 1


def test_a_start_is_evaluated_unless_it_is_known_and_feasible_points_go_first():
    known, calls = (
        table().assign(**{f"constraint0[{i}]": lambda t, i=i: t[f"x[{i}]"] - 0.5 for i in (0, 1)}),
        [],
    )
    search = {"constraints": limit, "warm_start": known, "max_evals": 3, **SEARCH}
    inside = known[(known["x[0]"] <= 0.5) & (known["x[1]"] <= 0.5)].sort_values("fun")
    best, other = inside[["x[0]", "x[1]"]].to_numpy()[:2]
    dgjax.minimize(recording(calls), [0.25, 0], **search)
    np.testing.assert_array_equal(calls[:2], [best, [0.25, 0]])
    dgjax.minimize(recording(calls), other, **search)
    assert not np.array_equal(calls[4], other)
    with pytest.raises(ValueError, match=r"lacks the columns 'constraint0\[1\]'"):
        dgjax.minimize(cost, **search | {"warm_start": known.drop(columns="constraint0[1]")})


@pytest.mark.parametrize("wrap", [lambda f: f, dgjax.host])
def test_a_stale_value_is_announced_and_never_reported(wrap):
    stale = table().assign(fun=lambda t: t.fun - 100)
    with pytest.warns(UserWarning, match="now gives .* where -99"):
        result = dgjax.minimize(wrap(cost), warm_start=stale, max_evals=3000, **SEARCH)
    assert 0 <= result.fun < 1e-3


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda t: t.drop(columns="x[1]"), r"lacks the columns 'x\[1\]'"),
        (lambda t: t.rename(columns={"fun": "func"}), "Is 'func' meant for 'fun'"),
        (lambda t: t.assign(operator=1), "unknown columns 'operator'"),
        (lambda t: t.assign(**{"g[0]": 0}), r"unknown columns 'g\[0\]'"),
        (
            lambda t: t.assign(fun=t.fun.astype(str).where(t.index != 7, "n.d.")),
            "'fun' .* 'n.d.' in row 7",
        ),
        (
            lambda t: t.assign(**{"x[0]": t["x[0]"].where(t.index != 4, 6)}),
            r"outside the bounds: x\[0\] = 6 in row 4",
        ),
        (lambda t: t.assign(**{"x[0]": t["x[0]"].where(t.index != 4)}), "with a gap.* in row 4"),
    ],
)
def test_faults_of_a_table_are_named(spoil, message):
    with pytest.raises(ValueError, match=message):
        dgjax.minimize(cost, warm_start=spoil(table()), **SEARCH)


def test_a_table_without_a_usable_value_is_a_cold_start():
    cold = dgjax.minimize(cost, max_evals=50, **SEARCH)
    for empty in table().assign(fun=np.nan), table()[:0]:
        assert dgjax.minimize(cost, warm_start=empty, max_evals=50, **SEARCH).fun == cold.fun
    with pytest.warns(UserWarning, match="no column 'fun'"):
        result = dgjax.minimize(
            cost, [0, 0], warm_start=table(2)[["x[0]", "x[1]"]], max_evals=3, log=True, **SEARCH
        )
    np.testing.assert_array_equal(result.evaluations.x[1:], table(2)[["x[0]", "x[1]"]])


@pytest.mark.parametrize("when", ["first", "between batches", "while points are out"])
@pytest.mark.parametrize("reloads", [False, True])
def test_added_points_are_used_and_not_counted(when, reloads, tmp_path):
    def build():
        return dgjax.Optimizer(
            "es-plus", [4.0, 4.0], bounds=BOX, max_evals=1500, log=True, dtype=np.float64
        )

    def reloaded(optimizer):
        if reloads:
            optimizer.save(tmp_path / "run.ckpt")
            (optimizer := build()).load(tmp_path / "run.ckpt")
        return optimizer

    optimizer, told = build(), []
    added = np.array([[1.001, -2], [3, 3], [0, 0], [1, -1]])

    def tell(points):
        optimizer.tell(cost(points))
        told.extend(points)

    for _ in range(0 if when == "first" else 3):
        tell(optimizer.ask())
    out = optimizer.ask() if when == "while points are out" else optimizer.done
    optimizer.add(added, [*cost(added[:3]), np.nan])
    optimizer = reloaded(optimizer)
    assert optimizer.result.fun == cost(added[0]) and optimizer.result.nfev == len(told)
    if out is not False:
        tell(out)
    tell(optimizer.ask())
    optimizer = reloaded(optimizer)
    assert optimizer.result.fun == cost(added[0]) and optimizer.result.nfev == len(told)
    while not optimizer.done:
        tell(optimizer.ask())
    result = optimizer.result
    np.testing.assert_array_equal(result.evaluations.x, told)
    assert result.nfev == 1500 and result.fun <= cost(added[0]) and result.fun_error == 0
    assert any(np.array_equal(x, [4, 4]) for x in told)
    assert not any(np.array_equal(x, other) for x in told for other in added[1:])
    optimizer.add([[1, -2]], [0])
    assert optimizer.done and optimizer.result.fun == 0 and optimizer.result.nfev == 1500


def test_added_columns_go_by_their_names():
    for x0, frame in (
        (pd.Series({"a": 0, "b": 0}), {"b": [2], "a": [1]}),
        ([0, 0], {"x[1]": [2], "x[0]": [1]}),
    ):
        optimizer = dgjax.Optimizer("es-plus", x0, bounds=BOX, dtype=np.float64)
        optimizer.add(pd.DataFrame(frame), [0])
        assert optimizer.result.x.tolist() == [1, 2]


def test_the_same_key_does_not_repeat_the_search_that_made_the_log():
    first = dgjax.minimize(cost, max_evals=5, log=True, **SEARCH).evaluations
    later = dgjax.minimize(cost, max_evals=50, log=True, warm_start=first, **SEARCH).evaluations
    other = dgjax.minimize(cost, max_evals=50, log=True, warm_start=later, **SEARCH).evaluations
    assert np.isin(later.fun, first.fun).sum() == np.isin(other.fun, later.fun).sum() == 1


def test_a_column_of_values_under_another_name_is_announced():
    frame = pd.DataFrame({"a": [1.0], "yield": [2.0]})
    with pytest.warns(UserWarning, match="'yield' will be searched as variables"):
        dgjax.minimize(cost, bounds={"a": (0, 9)}, method="es-plus", warm_start=frame, max_evals=1)


def test_a_refused_addition_changes_nothing():
    optimizer = dgjax.Optimizer("es-plus", bounds=BOX, dtype=np.float64)
    for points, values, message in (
        ([[9, 0]], [1], "outside the bounds: variable 0 = 9"),
        ([[0, 0]], [1, 2], "add needs 1 values"),
        ([[0, 0, 0]], [1], r"has shape \(3,\)"),
    ):
        with pytest.raises(ValueError, match=message):
            optimizer.add(points, values)
    assert not optimizer.result.success


@pytest.mark.slow
@pytest.mark.parametrize("batches", [0, 4])
def test_residuals_and_constraints_can_be_added(batches):
    optimizer = dgjax.Optimizer("dg-model", [-4, 4], bounds=BOX, loss="squares", dtype=np.float64)
    answer = lambda x: (np.column_stack([np.sin(x[:, 0]) + x[:, 0] / 9, x[:, 1]]), 1 - x[:, 1])  # noqa: E731
    for _ in range(batches):
        optimizer.tell(*answer(optimizer.ask()))
    points = np.array([[0, 0], [0.01, 1.001]])
    optimizer.add(points, *answer(points))
    np.testing.assert_array_equal(optimizer.result.x, points[1])
    while not optimizer.done:
        optimizer.tell(*answer(optimizer.ask()))
    np.testing.assert_allclose(optimizer.result.x, [0, 1], atol=1e-6)


def test_a_run_stalls_when_its_gains_are_below_the_tolerance():
    def stalled(**options):
        return dgjax.minimize(lambda x: 1 + cost(x), stall_evals=500, log=True, **SEARCH, **options)

    assert stalled(stall_tol=0).nfev == stalled().nfev
    result = stalled(stall_tol=1e-3)
    assert result.status == Status.STALLED and result.nfev < stalled().nfev
    best = np.minimum.accumulate(result.evaluations.fun)
    assert best[-501] - best[-1] <= 1e-3 * best[-501] < best[-1002] - best[-1]
    with pytest.raises(ValueError, match="give stall_evals too"):
        dgjax.minimize(cost, stall_tol=0.1, **SEARCH)
    with pytest.raises(ValueError, match="stall_tol must be at least 0"):
        stalled(stall_tol=-1)
