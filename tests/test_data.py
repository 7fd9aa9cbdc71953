"""Data as people hold it: with masks, gaps, pandas' types, extreme sizes and early ends."""

import decimal
import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import least_squares

import dgjax
from dgjax import Status
from dgjax._problem.reading import read_scalar, read_told_rows, read_vector, read_with_constraints

TIMES = np.linspace(0, 4, 40)
FIT = {"x0": [1.0, 1.0, 0.0], "bounds": [(0, 10), (0, 10), (-5, 5)], "loss": "squares"}
QUICK = FIT | {"method": "es-plus", "max_evals": 120}
GAPS = np.isin(np.arange(40), [3, 11, 39])


def decay(p, xp=np):
    return p[0] * xp.exp(-p[1] * TIMES) + p[2]


READINGS = decay([3, 1.5, 0.5]) + 0.02 * np.random.default_rng(1).normal(size=40)
MASKED = np.ma.array(np.where(GAPS, -999.0, READINGS), mask=GAPS)
BEST = least_squares(lambda p: decay(p) - READINGS, FIT["x0"], xtol=1e-14, ftol=1e-14)


def with_a_gap():
    pandas = pytest.importorskip("pandas")
    return [
        np.ma.masked_equal([1, -999, 3], -999),
        [1, np.ma.masked, 3.0],
        pandas.Series([1, None, 3], dtype="Float64"),
        pandas.array([1, None, 3], dtype="Int64"),
        pandas.Series([1, None, decimal.Decimal(3)], dtype=object),
        pandas.DataFrame({"a": pandas.array([1, None, 3], dtype="Int64")}),
        [1, pandas.NA, 3],
    ]


def test_what_is_missing_is_nan_in_every_reading():
    for given in with_a_gap():
        tables = [
            read_vector(given, None),
            read_vector({"a": given}, None),
            read_vector(given, 3),
            read_scalar(given, 3),
            read_with_constraints(read_scalar, (0.0, given), None)[1:2],
            [read_told_rows(given, 3, "values")],
            [read_told_rows([given], 1, "values")],
        ]
        for [table] in tables:
            np.testing.assert_array_equal(table.ravel(), [1, np.nan, 3])
    rows = [np.ma.masked_equal([1, -999], -999), np.ma.array([2, 3])]
    np.testing.assert_array_equal(read_vector(rows, 2)[0], [[1, np.nan], [2, 3]])
    for lone in np.ma.masked, [np.ma.masked], np.ma.array([0.0], mask=True), with_a_gap()[-1][1]:
        assert np.isnan(read_scalar(lone, None)[0])
    assert np.isnan(read_with_constraints(read_scalar, np.ma.masked, None)[0])


def test_a_masked_value_is_no_perfect_one():
    fun = dgjax.host(lambda x: 1 + np.ma.sqrt(x - 2).sum())
    result = dgjax.minimize(fun, bounds=[(-5, 5)], method="es-plus", max_evals=1500)
    assert result.fun == pytest.approx(1, abs=0.05) and result.x >= 2

    optimizer = dgjax.Optimizer("es-plus", bounds=[(-5, 5)], dtype=np.float64)
    optimizer.ask()
    optimizer.tell(np.ma.masked_equal([-999.0], -999.0))
    assert optimizer.result.fun == np.inf


def test_masked_data_is_refused_with_the_mend():
    with pytest.raises(ValueError, match=r"masked residuals 3, 11, 39\..*readings\.mask") as caught:
        dgjax.minimize(dgjax.host(lambda p: decay(p) - MASKED), **QUICK | {"max_evals": None})
    assert caught.value.dgjax_result.nfev < 200
    for options in {"args": (MASKED,)}, {"batch_args": MASKED[None]}:
        with pytest.raises(ValueError, match=r"readings\.mask"):
            dgjax.sweep(lambda p, y: decay(p, jnp) - y, seeds=1, **QUICK, **options)
    with pytest.raises(ValueError, match="masked") as caught:
        dgjax.minimize(lambda p: decay(p, jnp) - MASKED, **QUICK)
    assert "readings.mask" in (notes := str(caught.value.__notes__)) and "host" not in notes
    with pytest.raises(ValueError, match="x0"):
        dgjax.minimize(jnp.sum, np.ma.masked_equal([1.0, -999.0], -999.0))


@pytest.mark.parametrize("kind", [float, "Float64", object])
def test_pandas_in_a_traceable_function_is_refused_with_the_mend(kind):
    column = pytest.importorskip("pandas").Series(READINGS).astype(kind)
    for residuals in lambda p, y: p[0] - y, lambda p, y: p[0] - jnp.sin(y):
        with pytest.raises(TypeError, match=r"pandas.*np\.asarray\(column, float\)"):
            dgjax.minimize(residuals, args=(column,), **QUICK)
        assert dgjax.minimize(residuals, args=(np.asarray(column, float),), **QUICK).success


@pytest.mark.parametrize("loss", ["squares", "max"])
def test_the_message_names_residuals_that_were_never_finite(loss, tmp_path):
    data, search = np.stack([READINGS, MASKED.filled(np.nan)]), QUICK | {"loss": loss}

    def residuals(p, readings, xp=jnp):
        return xp.where(p[0] > 200 * TIMES + 0.5, xp.nan, decay(p, xp) - readings)

    on_host = dgjax.host(lambda p, readings: residuals(p, readings, np))
    for runs in (
        dgjax.sweep(residuals, batch_args=data, seeds=1, **search).select(seed=0),
        dgjax.sweep(on_host, batch_args=data, seeds=1, **search).select(seed=0),
        jax.vmap(lambda y: dgjax.minimize(residuals, args=y, **search))(data),
    ):
        runs.save(tmp_path / "runs.npz")
        whole, with_gaps = dgjax.load(tmp_path / "runs.npz").message
        assert whole == Status.BUDGET.message
        assert "point: residuals 3, 11, 39, counting" in with_gaps


def test_the_message_names_constraints_that_were_never_finite():
    limits = [lambda x: x[0] - 1, lambda x: np.r_[x[1], np.full(9, np.nan)]]
    search = {"bounds": [(0, 1)] * 2, "method": "es-plus", "max_evals": 30}
    result = dgjax.minimize(dgjax.host(sum), constraints=limits, **search)
    assert "constraint values 2, 3, 4, 5, 6, 7, 8, ... (9 in all)" in result.message


@pytest.mark.slow
@pytest.mark.covering(is_constrained=[True])
@pytest.mark.parametrize("is_constrained", [False, True])
def test_float32_fits_residuals_whose_squares_it_cannot_hold(is_constrained):
    """Near 1e-14 and 1e15 the residuals pass the size at which the zoom changes."""
    options = {"max_evals": 150, "constraints": (lambda p: p[1] - 5) if is_constrained else ()}
    sizes = np.float32([1e-30, 1e-21, 1e-17, 1e-14, 1, 1e15, 1e19, 1e21, 1e35])

    def residuals(p, size):
        return size * (decay(p, jnp) - READINGS)

    with pytest.warns(UserWarning, match="too large for float32"):
        runs = dgjax.sweep(residuals, batch_args=sizes, seeds=1, history=8, **FIT, **options)
    assert np.all(runs.success)
    np.testing.assert_allclose(runs.x[:, 0], np.tile(BEST.x, (len(sizes), 1)), rtol=1e-3)
    expected = 2 * BEST.cost * sizes[2:7].astype(float) ** 2
    for found in runs.fun[2:7, 0], runs.history.fun[2:7, 0, -1]:
        np.testing.assert_allclose(found, expected, rtol=1e-3)


@pytest.mark.slow
def test_a_target_and_an_error_are_in_the_units_of_tiny_noisy_residuals():
    def residuals(p, key):
        return 1e-16 * (p - 1 + 0.1 * jax.random.normal(key, (3,)))

    options = {"stochastic": True, "target": 1e-33, "method": "cma-es", "max_evals": 5000}
    runs = dgjax.sweep(residuals, seeds=5, **FIT | options | {"x0": [5.0, 5.0, 5.0]})
    truth = 1e-32 * (0.03 + np.sum((np.asarray(runs.x, float) - 1) ** 2, axis=1))
    assert np.all(runs.status == Status.TARGET) and np.all(truth < 1.2e-33)
    assert np.all((runs.fun_error > 0) & (np.abs(runs.fun - truth) < 6 * runs.fun_error))


def test_told_values_beyond_float32_warn():
    optimizer = dgjax.Optimizer("es-plus", bounds=[(0, 1)], dtype=np.float32)
    optimizer.ask()
    with pytest.warns(UserWarning, match="dtype=np.float64"):
        optimizer.tell([1e-50])


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Counted as NaN")
@pytest.mark.parametrize("first_whole", [1, 2, 7])
@pytest.mark.parametrize("length", [0, 10])
def test_a_simulation_that_ends_early_is_one_failed_point(first_whole, length, tmp_path):
    """Also if the first calls all do, so that their length looks like the right one."""
    calls, repeats = itertools.count(1), 2  # Past one size class.

    def residuals(p):
        whole = np.tile(decay(p) - READINGS, repeats)
        return whole[:length] if next(calls) < first_whole or p[1] > 2 else whole

    fun = dgjax.host(residuals, on_error="nan")
    runs = dgjax.sweep(fun, seeds=2, max_evals=600, checkpoint=tmp_path / "run.npz", **FIT)
    assert next(calls) - 1 == runs.nfev.sum() == 1200
    np.testing.assert_allclose(runs.x, [BEST.x] * 2, rtol=1e-4)
    np.testing.assert_allclose(runs.fun, 2 * repeats * BEST.cost, rtol=1e-6)


@pytest.mark.filterwarnings("ignore:Counted as NaN")
def test_a_finished_run_loses_a_result_that_proves_to_have_ended_early():
    fun = dgjax.host(lambda p, n: (decay(p) - READINGS)[:n], on_error="nan")
    runs = dgjax.sweep(fun, batch_args=np.array([10, 40]), seeds=1, **QUICK)
    assert runs.success.ravel().tolist() == [False, True] and np.all(runs.nfev == 120)


@pytest.mark.filterwarnings("ignore:Counted as NaN")
def test_a_short_row_of_a_vectorized_function_fails_alone():
    def rows(points):
        return [(decay(p) - READINGS)[: 10 if p[1] > 2 else 40] for p in points]

    search = QUICK | {"max_evals": 4000}
    result = dgjax.minimize(dgjax.host(rows, vectorized=True, on_error="nan"), **search)
    np.testing.assert_allclose(result.x, BEST.x, rtol=0.02)
    with pytest.raises(ValueError, match="on_error"):
        dgjax.minimize(dgjax.host(rows, vectorized=True), **search)


def test_as_many_columns_as_points_do_not_pass_for_rows():
    def simulate(join):
        def fun(x):
            return x.sum(1), join([1 - x[:, 0], 2 - x[:, 1]])

        return dgjax.host(fun, vectorized=True, constraints=True)

    search = {"bounds": [(0, 5)] * 2, "method": "es-plus", "parallel": 2, "max_evals": 20}
    assert dgjax.minimize(simulate(np.column_stack), **search).nfev == 20
    with pytest.raises(ValueError, match="column_stack"):
        dgjax.minimize(simulate(list), **search | {"max_evals": 4})


def test_bad_outputs_name_their_mend():
    with pytest.raises(ValueError, match="imaginary"):
        dgjax.minimize(dgjax.host(lambda p: 1j * decay(p)), **QUICK)
    columns = dgjax.host(lambda x: [x[:, 0], x[:, 1]], vectorized=True)
    with pytest.raises(ValueError, match="column_stack"):
        dgjax.minimize(dgjax.host(decay), constraints=columns, **QUICK)
    optimizer = dgjax.Optimizer(**QUICK)
    x = optimizer.ask()
    with pytest.raises(ValueError, match="imaginary"):
        optimizer.tell([1j * decay(x[0])])
    with pytest.raises(ValueError, match="column_stack"):
        optimizer.tell([decay(x[0])], constraints=[x[:, 0], x[:, 1]])


@pytest.mark.filterwarnings("ignore:Counted as NaN")
@pytest.mark.parametrize("kind", ["traceable", "host", "forgiving", "anyway"])
@pytest.mark.parametrize("count", [20, 40])
def test_a_checkpoint_of_another_number_of_residuals_is_named(kind, count, tmp_path):
    def first(count):
        if kind == "traceable":
            return lambda p: decay(p, jnp)[:count]
        on_error = "nan" if kind == "forgiving" else "raise"
        return dgjax.host(lambda p: decay(p)[:count], on_error=on_error)

    search = QUICK | {"checkpoint": tmp_path / "run.npz"}
    dgjax.minimize(first(30), **search | {"max_evals": 10})
    with pytest.raises(ValueError, match=f"checkpoint .* returned 30 values, and not {count}"):
        dgjax.minimize(first(count), resume="anyway" if kind == "anyway" else "checked", **search)
