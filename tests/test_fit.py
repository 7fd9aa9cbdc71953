"""`dgjax.fit`, against SciPy and closed forms. Most share one solver: three variables, float64."""

import json

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from matplotlib.figure import Figure
from scipy import optimize

import dgjax
from dgjax import Status

pytestmark = pytest.mark.usefixtures("x64")

T = np.linspace(0, 4, 40)
NOISE = np.random.default_rng(0).normal(size=40)
Y = 3 * np.exp(-1.5 * T) + 0.5 + 0.05 * NOISE
X0 = np.array([1.0, 1.0, 0.0])
DESIGN = np.vander(T, 3)
OPEN = (None, None)


def decay(p, y=Y, xp=jnp):
    return p[0] * xp.exp(-p[1] * T) + p[2] - y


def linear(p, xp=jnp):
    return DESIGN @ p - Y


def local(fun, x0=X0, kind="traced", calls=None, **options):
    """`fun` takes `xp`. A host function notes its points in `calls`."""

    def called(p, *args):
        if calls is not None:
            calls.append(p.copy())
        with np.errstate(all="ignore"):
            return fun(p, *args, xp=np)

    return dgjax.fit(
        dgjax.host(called) if kind == "host" else fun, x0, method="dg-model", **options
    )


def exact_covariance(jacobian, residuals, rank=None):
    root = np.linalg.pinv(jacobian / (sizes := np.linalg.norm(jacobian, axis=0))) / sizes[:, None]
    return root @ root.T * (residuals @ residuals) / (len(residuals) - (rank or len(root)))


def words(fit):
    return " ".join(repr(fit).split())


kinds = pytest.mark.parametrize("kind", ["traced", "host"])


@kinds
@pytest.mark.parametrize("absolute_sigma", [False, True])
def test_it_agrees_with_curve_fit(kind, absolute_sigma):
    calls = []
    fit = local(decay, kind=kind, calls=calls, absolute_sigma=absolute_sigma)
    x, covariance = optimize.curve_fit(
        lambda _, *p: decay(p, 0, np),
        T,
        Y,
        X0,
        absolute_sigma=absolute_sigma,
        xtol=1e-14,
        ftol=1e-14,
    )
    np.testing.assert_allclose(fit.x, x, rtol=1e-7)
    np.testing.assert_allclose(fit.covariance, covariance, rtol=1e-5)
    np.testing.assert_allclose(np.outer(fit.stderr, fit.stderr) * fit.correlation, fit.covariance)
    np.testing.assert_allclose(fit.residuals, decay(np.asarray(fit.x), xp=np), atol=1e-14)
    assert fit.names == ("x[0]", "x[1]", "x[2]") and fit.dof == 37
    assert kind == "traced" or fit.nfev == len(calls)
    gradient = np.asarray(jax.jacfwd(decay)(fit.x)).T @ np.asarray(fit.residuals)
    assert np.abs(gradient).max() < (1e-13 if kind == "traced" else 1e-10)


@kinds
@pytest.mark.parametrize(
    ("model", "truth"),
    [
        pytest.param(
            lambda p, xp: p[0] * 1e-9 * xp.exp(-p[1] * 1e8 * T) + p[2],
            [3e9, 1.5e-8, 0.5],
            id="decades",
        ),
        pytest.param(
            lambda p, xp: p[0] * xp.exp(-((1e9 + 100 * T - p[1]) ** 2) / p[2] ** 2),
            [3, 1e9 + 200, 60],
            id="a narrow line",
        ),
        pytest.param(
            lambda p, xp: p[0] + p[1] * (T + 300) + p[2] * (T + 300) ** 2,
            [9e3, -60, 0.1],
            id="ill-conditioned",
        ),
    ],
)
def test_the_errors_hold_on_any_scale(kind, model, truth):
    truth = np.array(truth, float)
    data = model(truth, np) + 0.02 * NOISE
    fit = local(lambda p, xp=jnp: model(p, xp) - data, truth, kind)
    jacobian, residuals = np.asarray(jax.jacfwd(model)(fit.x, jnp)), np.asarray(fit.residuals)
    errors = np.sqrt(np.diag(exact_covariance(jacobian, residuals)))
    np.testing.assert_allclose(fit.stderr, errors, rtol=1e-4)
    assert np.all(abs(np.linalg.lstsq(jacobian * errors, residuals)[0]) < 0.01)


@pytest.mark.parametrize(
    ("spoil", "rtol"),
    [
        pytest.param(lambda r, rng: (r + Y).astype(np.float32) - Y, 1e-3, id="float32"),
        pytest.param(lambda r, rng: np.round(r, 4), 0.01, id="four digits"),
        pytest.param(lambda r, rng: r + 1e-4 * rng.normal(size=40), 0.01, id="noise"),
    ],
)
def test_differences_widen_for_rounding_and_noise(spoil, rtol):
    rng = np.random.default_rng(1)
    fit = local(lambda p, xp: spoil(decay(p, xp=np), rng), kind="host", max_evals=800)
    np.testing.assert_allclose(fit.stderr, local(decay).stderr, rtol=rtol)
    assert fit.nfev <= 800


@pytest.mark.parametrize("fault", ["stop_gradient", "none", "custom_vjp", "NaN", "a table"])
def test_wrong_or_missing_autodiff_gives_way_to_differences(fault):
    through_vjp = jax.custom_vjp(jnp.exp)
    through_vjp.defvjp(lambda x: (jnp.exp(x),) * 2, lambda value, pull: (value * pull,))
    without_rule = jax.custom_jvp(jnp.exp)
    without_rule.defjvp(lambda *_: int("no rule"))
    exp = {
        "stop_gradient": lambda x: jnp.exp(x / 2) * jax.lax.stop_gradient(jnp.exp(x / 2)),
        "none": without_rule,
        "custom_vjp": through_vjp,
        "NaN": lambda x: jnp.exp(-jnp.sqrt(x**2)),
        "a table": lambda x: jnp.exp(jnp.round(x, 9)),
    }[fault]
    fit = local(lambda p: p[0] * exp(-p[1] * T) + p[2] - Y)
    np.testing.assert_allclose(fit.stderr, local(decay).stderr, rtol=1e-4)


@kinds
def test_only_what_the_data_leave_open_is_infinite(kind):
    fit = local(lambda p, xp=jnp: p[0] * p[1] * T + p[2] - Y, kind=kind)
    line = np.column_stack([T, np.ones(40)])
    base = exact_covariance(line, np.asarray(fit.residuals))[1, 1] ** 0.5
    np.testing.assert_allclose(fit.stderr, [np.inf, np.inf, base], rtol=1e-6)
    assert fit.dof == 38 and np.isnan(fit.correlation[0]).all()
    ratio = float(fit.x[1] / fit.x[0])
    verb = "falls" if ratio > 0 else "rises"
    assert f"x[0] rises by a small d and x[1] {verb} by {abs(ratio):.3g} d" in words(fit)
    unused = local(lambda p, xp=jnp: p[0] * T + p[2] - Y, kind=kind)
    assert np.isinf(unused.stderr).tolist() == [False, True, False] and "x[1] changes" in words(
        unused
    )
    cancelled = local(
        lambda p, xp=jnp: p[0] * T * xp.exp(p[1]) / xp.exp(p[1]) + p[2] - Y, kind=kind
    )
    np.testing.assert_allclose(cancelled.stderr, unused.stderr, rtol=1e-6)
    assert np.isinf(local(lambda p, xp=jnp: decay(p, xp=xp)[:3], kind=kind).stderr).all()


@kinds
def test_bounds_are_marked_and_never_crossed(kind):
    calls, bounds = [], [(2.9, 2.9), (0, 1.2), (-1, 1)]
    fit = local(decay, [2.9, 1, 0], kind, calls, bounds=bounds)
    jacobian = np.asarray(jax.jacfwd(decay)(fit.x))[:, 1:]
    errors = np.diag(exact_covariance(jacobian, np.asarray(fit.residuals))) ** 0.5
    np.testing.assert_allclose(fit.stderr, [0, *errors], rtol=1e-6)
    assert fit.x[1] == 1.2 and "fixed" in words(fit) and "at upper bound" in words(fit)
    assert all(np.array_equal(np.clip(x, *np.transpose(bounds)), x) for x in calls)


def test_differences_step_round_a_region_that_fails():
    edge = float(local(decay).x[1]) * (1 + 1e-6)
    fit = local(lambda p, xp: decay(p, xp=np) + (np.nan if p[1] > edge else 0), kind="host")
    np.testing.assert_allclose(fit.stderr, local(decay).stderr, rtol=1e-4)


@pytest.mark.parametrize("kind", ["traced", pytest.param("host", marks=pytest.mark.slow)])
def test_active_constraints_reduce_the_errors(kind):
    normal = np.array([1.0, 1.0, 1.0])
    fit = local(linear, kind=kind, constraints=lambda p: [normal @ p - 1, p[0] - 9])
    inverse, residuals = np.linalg.inv(DESIGN.T @ DESIGN), np.asarray(fit.residuals)
    pull = inverse @ normal
    covariance = (inverse - np.outer(pull, pull) / (normal @ pull)) * (residuals @ residuals) / 38
    np.testing.assert_allclose(fit.covariance, covariance, rtol=1e-5)
    assert fit.dof == 38 and "counting from 0: 0." in words(fit)
    pinned = local(linear, kind=kind, constraints=lambda p: [p[2] - 2, p[0] - 9])
    assert pinned.stderr[2] == 0 and pinned.stderr[0] > 0


@pytest.mark.slow
def test_an_integer_is_held():
    fit = local(decay, integrality=[True, False, False], bounds=[(0, 9), OPEN, OPEN])
    held = local(decay, [3, 1, 0], bounds=[(3, 3), OPEN, OPEN])
    np.testing.assert_allclose(fit.stderr, held.stderr, rtol=1e-6)
    assert "integer" in words(fit)


SPIKED = Y + 2 * (np.arange(40) % 10 == 3)


@pytest.mark.parametrize("loss", ["huber", "soft-l1", "cauchy"])
@pytest.mark.covering(loss=["soft-l1"])
def test_a_robust_loss_has_scipys_minimum_and_the_sandwichs_errors(loss):
    fit = local(lambda p: decay(p, SPIKED) / 0.05, loss=loss)
    peer = optimize.least_squares(
        lambda p: decay(p, SPIKED, np) / 0.05,
        X0,
        loss=loss.replace("-", "_"),
        ftol=1e-14,
        xtol=1e-14,
    )
    assert fit.fun == pytest.approx(2 * peer.cost, rel=1e-11) and fit.nfev < 8 * peer.nfev
    np.testing.assert_allclose(fit.x, peer.x, rtol=1e-6)
    ratios = np.asarray(fit.stderr / local(decay).stderr)
    assert np.all((ratios > 1) & (ratios < 1.8))  # Least squares would have 15 times the errors.


@pytest.mark.parametrize("loss", ["huber", "soft-l1", "cauchy"])
@pytest.mark.slow
def test_a_robust_loss_keeps_the_speed_of_squares_however_large_the_residuals(loss):
    def fun(p, y, scale):
        return scale * decay(p, y)

    search = {"method": "dg-model", "max_evals": 1000}
    squares = dgjax.minimize(fun, X0, args=(Y, 1.0), loss="squares", **search)
    for scale in 20.0, 2e4:
        found = dgjax.minimize(fun, X0, args=(SPIKED, scale), loss=loss, **search)
        assert found.nfev < 2 * squares.nfev
        peer = optimize.least_squares(
            fun, found.x, args=(SPIKED, scale), loss=loss.replace("-", "_"), ftol=1e-14
        )
        assert found.fun <= 2 * peer.cost * (1 + 1e-10)


@kinds
@pytest.mark.parametrize("loss", ["huber", "soft-l1", "cauchy"])
@pytest.mark.covering(loss=["soft-l1"])
def test_a_robust_fit_ignores_how_vast_an_outlier_is(loss, kind):
    def scaled(p, y, xp=jnp):
        return decay(p, y, xp) / 0.05

    def fitted(outlier, **options):
        data = np.where(np.arange(40) == 7, outlier, Y)
        return local(scaled, kind=kind, args=(data,), loss=loss, **options)

    usual, without = fitted(100), fitted(np.nan, nan_policy="omit")
    for outlier in 1e4, 1e9, 1e15, 1e30:
        fit, is_lost = fitted(outlier), kind == "host" and outlier > 1e4  # To differences.
        like = without if is_lost else usual
        assert np.all(abs(fit.x - like.x) < like.stderr / 100) and fit.status == Status.CONVERGED
        np.testing.assert_allclose(fit.stderr, usual.stderr, rtol=0.1 if is_lost else 0.002)
    ratios = fitted(1e30, bootstrap=30).stderr / usual.stderr
    assert np.all((ratios > 0.5) & (ratios < 2))


def test_a_stopped_bootstrap_keeps_its_evaluations_and_says_that_it_stopped():
    def stopping(p, xp):
        if len(calls) == 100:
            raise KeyboardInterrupt
        return decay(p, xp=xp)

    calls = []
    with pytest.raises(KeyboardInterrupt) as caught:
        local(stopping, kind="host", calls=calls, bootstrap=20, log=True)
    result = caught.value.dgjax_result
    assert result.nfev == len(result.evaluations) == 100 and result.status == Status.INTERRUPTED
    late = local(decay, kind="host", bootstrap=20, log=True, time_limit=1e-9)
    assert late.status == Status.TIME_LIMIT and len(late.evaluations) == late.nfev


@pytest.mark.parametrize("loss", ["huber", "soft-l1", "cauchy"])
def test_the_parts_of_a_robust_loss_belong_together(loss):
    from dgjax._fitting.weighting import _as_squares
    from dgjax._problem.loss import ROBUST

    r, robust = np.array([-1e30, -7, -0.9, -1e-200, 0, 1e-9, 0.4, 1.1, 50]), ROBUST[loss]
    peer = [
        2 * optimize.least_squares(lambda _, a=a: a, 0.0, loss=loss.replace("-", "_")).cost
        for a in r[1:]
    ]
    np.testing.assert_allclose(robust.term(r[1:], np), peer, atol=1e-17)
    np.testing.assert_allclose(_as_squares(loss, r, np) ** 2, robust.term(r, np))
    slope = jax.grad(lambda a: robust.term(a, jnp) / 2)
    np.testing.assert_allclose(jax.vmap(slope)(r), robust.weight(r, np) * r)
    np.testing.assert_allclose(jax.vmap(jax.grad(slope))(r), robust.bend(r, np), atol=1e-20)


@kinds
def test_the_bootstrap_agrees_with_the_sandwich(kind):
    calls, count = [], 400 if kind == "traced" else 60
    fit = local(linear, kind=kind, calls=calls, bootstrap=count)
    pulls = np.linalg.pinv(DESIGN) * np.asarray(fit.residuals)
    np.testing.assert_allclose(fit.stderr, np.linalg.norm(pulls, axis=1), rtol=0.25)
    np.testing.assert_allclose(fit.covariance, np.cov(np.asarray(fit.samples).T))
    assert fit.samples.shape == (count, 3) and (kind == "traced" or fit.nfev == len(calls))
    assert len(dgjax.plots.samples(fit, ax=Figure().add_subplot()).lines[0].get_xdata()) == count
    free = local(lambda p, xp=jnp: p[0] * T + p[2] - Y, kind=kind, bootstrap=10)
    assert np.isinf(free.stderr).tolist() == [False, True, False]


@pytest.mark.slow
def test_kinked_losses_say_why_they_have_no_errors():
    for loss, reason in ("abs", "bootstrap=200"), ("max-abs", "minimax"):
        fit = local(decay, loss=loss)
        assert (
            np.isnan(fit.stderr).all() and np.isnan(fit.covariance).all() and reason in words(fit)
        )
    late = np.where(T > 1, SPIKED, Y)
    ratios = local(decay, args=(late,), loss="abs", bootstrap=200).stderr / local(decay).stderr
    assert np.all((ratios > 0.8) & (ratios < 4))


@kinds
@pytest.mark.parametrize("masks", [False, True])
def test_gaps_are_left_out_but_failures_are_not(kind, masks):
    gaps = np.arange(40) % 7 == 0
    data = np.ma.masked_array(Y, gaps) if masks else np.where(gaps, np.nan, Y)

    def failing(p, y, xp=jnp):  # Beyond a rate of 1.4 it would lose its worst residuals.
        return decay(p, y, xp) + xp.where((p[1] > 1.4) & (T < 3), xp.nan, 0)

    fit = local(decay, kind=kind, args=(data,), nan_policy="omit")
    whole = local(lambda p: decay(p)[~gaps])
    np.testing.assert_allclose([fit.x, fit.stderr], [whole.x, whole.stderr], rtol=1e-7)
    assert fit.dof == 31 and np.array_equal(np.isnan(fit.residuals), gaps)
    assert "6 residuals with NaN" in words(fit)
    assert local(failing, kind=kind, args=(data,), nan_policy="omit", max_evals=200).x[1] <= 1.4
    with pytest.raises(ValueError, match="Every residual is NaN at the start"):
        local(decay, kind=kind, args=(np.nan * Y,), nan_policy="omit")


@pytest.mark.parametrize("kind", ["traced", "host", "vmap"])
@pytest.mark.parametrize("loss", ["squares", "abs", "huber"])
@pytest.mark.covering(loss=["squares", "squares"], kind=["traced", "host"])
def test_the_log_has_every_counted_evaluation_with_its_plain_loss(kind, loss):
    data, calls = np.where(T > 3.5, np.nan, SPIKED), []

    def one(y):
        options = {"nan_policy": "omit", "bootstrap": 3, "max_evals": 200, "loss": loss}
        return local(decay, kind=kind, calls=calls, args=(y,), log=True, **options)

    fit = one(data) if kind != "vmap" else jax.jit(jax.vmap(one))(data[None]).select(run=0)
    table = fit.evaluations.to_frame().to_numpy()
    assert len(table) == fit.nfev > 4 * 10
    sizes = abs(np.array([decay(p, data, np)[T <= 3.5] for p in table[:, :3]]))
    terms = {
        "squares": sizes**2,
        "abs": sizes,
        "huber": np.where(sizes < 1, sizes**2, 2 * sizes - 1),
    }
    np.testing.assert_allclose(table[:, 3], terms[loss].sum(axis=1), rtol=1e-12)
    for point in fit.x, *fit.samples:
        assert np.all(table[:, :3] == np.asarray(point), axis=1).any()
    if kind == "host":
        assert sorted(map(tuple, calls)) == sorted(map(tuple, table[:, :3]))


@kinds
def test_max_evals_covers_the_search_for_gaps(kind):
    data, box = np.where(T > 3.5, np.nan, Y), [(0, 5)] * 3
    for budget in 2, 5, 12, 60:
        calls, options = [], {"bounds": box, "nan_policy": "omit", "max_evals": budget}
        fit = local(decay, None, kind, calls, args=(data,), **options)
        assert len(calls) <= fit.nfev <= budget and np.isfinite(fit.fun)
    with pytest.raises(ValueError, match="max_evals must be above 1"):
        local(decay, kind=kind, args=(data,), nan_policy="omit", max_evals=1)


@kinds
def test_max_evals_covers_the_slopes(kind):
    for budget in 1, 2, 9, 20, 33, 60:
        calls = []
        fit = local(decay, kind=kind, calls=calls, max_evals=budget, log=True)
        assert len(fit.evaluations) == fit.nfev <= budget
        if kind == "host":
            np.testing.assert_array_equal(fit.evaluations.x, calls)
        is_near = np.all(abs(fit.x - local(decay).x) < fit.stderr / 2)
        assert (
            is_near or "may not have converged" in words(fit) or "left no evaluations" in words(fit)
        )
    assert np.isfinite(fit.stderr).all()


def test_a_stopped_python_function_is_not_called_again():
    calls = []
    fit = local(decay, kind="host", calls=calls, callback=lambda result: result.nfev > 8)
    assert fit.status == Status.CALLBACK and fit.nfev == len(calls) < 14
    assert (
        np.isnan(fit.stderr).all() and "no errors" in words(fit) and "1 residual" not in words(fit)
    )
    failed = local(lambda p: decay(p) * np.nan, max_evals=50)
    assert np.isnan(failed.stderr).all() and "FAILED" in words(failed)


def test_it_stops_soon_on_an_easy_fit_and_late_on_a_hard_one():
    easy = dgjax.fit(decay, X0)
    assert (
        easy.nfev <= 100 * 4
        and easy.status == Status.CONVERGED
        and "further starts" in easy.message
    )
    wave = lambda p, y: p[0] * jnp.sin(p[1] * T + p[2]) - y  # noqa: E731
    data = np.asarray(wave([2, 23, 1], 0)) + 0.1 * NOISE
    for seed in range(4):
        hard = dgjax.fit(
            wave, [1, 2, 0.5], bounds=[(0, 5), (1, 30), (0, 7)], args=(data,), key=seed
        )
        assert abs(hard.x[1] - 23) < 0.1 and hard.nfev < 20_000


def test_it_is_pure():
    gappy = np.where(np.arange(40) == 5, np.nan, SPIKED)

    def fitted(y):
        return local(decay, args=(y,), nan_policy="omit")

    fits = jax.jit(jax.vmap(fitted))(np.stack([Y, gappy]))
    for run, y in enumerate([Y, gappy]):
        own, alone = fits.select(run=run), fitted(y)
        np.testing.assert_allclose(own.covariance, alone.covariance, rtol=1e-6)
        assert own.dof == alone.dof and repr(own).splitlines()[:8] == repr(alone).splitlines()[:8]
    assert fits.to_frame()["stderr[1]"].tolist() == np.asarray(fits.stderr[:, 1]).tolist()


@pytest.mark.slow
def test_under_a_transform_it_lowers_bootstraps_and_differentiates():
    def fitted(y, **options):
        return local(decay, args=(y,), **options)

    for platform in "cuda", "tpu":
        lowered = jax.jit(jax.vmap(fitted)).trace(Y[None]).lower(lowering_platforms=(platform,))
        assert "callback" not in lowered.as_text()
    np.testing.assert_allclose(
        jax.grad(lambda y: fitted(y).fun)(Y), -2 * fitted(Y).residuals, atol=1e-6
    )
    with pytest.raises(TypeError, match="cannot differentiate"):
        jax.grad(lambda y: fitted(y).stderr[0])(Y)
    refitted = jax.jit(lambda y: fitted(y, bootstrap=20))(Y)
    np.testing.assert_allclose(refitted.samples, fitted(Y, bootstrap=20).samples, rtol=1e-5)


@pytest.mark.slow
def test_float32_has_three_digits_of_the_errors():
    times, data = np.float32(T), np.float32(Y)

    def fitted(y):
        return local(lambda p: p[0] * jnp.exp(-p[1] * times) + p[2] - y)

    with jax.enable_x64(False):
        fits = jax.tree.map(np.asarray, [fitted(data), jax.jit(fitted)(data)])
        product = local(lambda p: p[0] * p[1] * times + p[2] - data)
    for fit in fits:
        np.testing.assert_allclose(fit.x, local(decay).x, rtol=2e-6)
        np.testing.assert_allclose(fit.stderr, local(decay).stderr, rtol=1e-4)
    assert np.isinf(product.stderr).tolist() == [True, True, False]


@pytest.mark.slow
def test_the_slopes_finish_a_descent_that_float32_stops_short_of():
    times, data = np.float32(T), np.float32(1e7 * Y)
    with jax.enable_x64(False):
        fit = local(lambda p: p[0] * jnp.exp(-p[1] * times) + p[2] - data, [1e7, 1, 0])
    np.testing.assert_allclose(fit.x, local(decay).x * np.array([1e7, 1, 1e7]), rtol=1e-5)


@kinds
def test_a_fit_that_its_slopes_contradict_is_not_called_converged(kind):
    fit = local(lambda p, xp=jnp: decay([p[0], p[1], 1 + p[2] ** 2], xp=xp), [1, 1, 0.3], kind)
    assert fit.stderr[2] == np.inf or (
        fit.status == Status.STALLED and "far from linear" in words(fit)
    )


def named(p, xp=jnp):
    residuals = decay([p["height"], p["rate"], p["base"]], xp=xp)
    return {"early": residuals[:10].reshape(2, 5), "late": residuals[10:]}


@kinds
def test_the_report_and_the_files_have_the_users_names(kind, tmp_path):
    start = {"rate": 1.0, "height": 1.0, "base": 0.0}
    fit = dgjax.fit(
        named if kind == "traced" else dgjax.host(lambda p: named(p, np)),
        start,
        method="dg-model",
        log=True,
    )
    assert fit.names == ("base", "height", "rate") and fit.residuals["early"].shape == (2, 5)
    assert "rate 1.536 0.028" in words(fit) and "base and rate +0.67" in words(fit)
    assert "degrees of freedom 37 reduced chi-square 0.0016" in words(fit)
    fit.save(tmp_path / "fit.npz")
    loaded = dgjax.load(tmp_path / "fit.npz")
    assert type(loaded) is dgjax.Fit and repr(loaded) == repr(fit)
    jax.tree.map(np.testing.assert_array_equal, loaded, fit)
    assert fit.to_frame()["stderr.rate"].item() == fit.stderr["rate"]
    assert json.loads(fit.to_json())["best"]["stderr"]["rate"] == fit.stderr["rate"]
    ax = dgjax.plots.residuals(loaded, T, ax=Figure().add_subplot())
    np.testing.assert_allclose(ax.lines[1].get_ydata()[10:], fit.residuals["late"])


@pytest.mark.parametrize(
    ("value", "error", "shown"),
    [
        (1234.5678, 0.0996, ("1234.57", "0.10")),
        (1234.5678, 230, ("1230", "230")),
        (-0.00031, 0.012, ("0.000", "0.012")),
        (1.23456e-9, 2.1e-12, ("1.2346e-09", "2.1e-12")),
        (1e9 + 200.123, 0.31, ("1.00000020012e+09", "3.1e-01")),
        (2.0, 3.3e8, ("2e+00", "3.3e+08")),
        (0.1 + 0.2, 0, ("0.3", "0")),
    ],
)
def test_a_value_is_rounded_to_its_error(value, error, shown):
    from dgjax._results.fit_report import _rounded

    assert _rounded(value, error, 15) == shown


@pytest.mark.slow
def test_workers_returned_constraints_and_a_checkpoint(tmp_path):
    def both(p):
        return {"r": np.where(np.arange(40) == 2, np.nan, linear(p))}, p.sum() - 1

    options = {"method": "dg-model", "nan_policy": "omit", "bootstrap": 8}
    fun = dgjax.host(both, workers=2, constraints=True)
    fit = dgjax.fit(fun, X0, checkpoint=tmp_path / "fit.ckpt", **options)
    shared = dgjax.host(both)
    other = dgjax.fit(shared, X0, constraints=shared, **options)
    assert fit.dof == 37 and fit.residuals["r"].shape == (40,)
    np.testing.assert_allclose(fit.samples.sum(axis=1), 1, atol=1e-6)
    np.testing.assert_allclose(other.samples, fit.samples, atol=1e-5)
    again = dgjax.fit(fun, X0, checkpoint=tmp_path / "fit.ckpt", **options)
    assert repr(again) == repr(fit)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"loss": None}, "needs a loss"),
        ({"loss": "max", "bootstrap": 10}, "minimax"),
        ({"bootstrap": True}, "number of refits"),
        ({"bootstrap": -3}, "bootstrap must be"),
        ({"nan_policy": "skip"}, "nan_policy must be"),
        ({"absolute_sigma": "yes"}, "True or False"),
        ({"sigma": 1}, "fit has no option 'sigma'"),
        ({"maximize": True}, "cannot go with maximize"),
    ],
)
def test_bad_input_is_named(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        dgjax.fit(decay, X0, **options)
