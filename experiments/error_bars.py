"""`dgjax.fit` beside SciPy and lmfit, on simulated readings.

    python -m experiments.error_bars coverage stopping speed

Each measure prints a table.
"""

import argparse
import time
import warnings
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy import optimize, stats

import dgjax
from experiments.curves import EASY, HARD, Curve, T

_COVERED = "decay", "logistic", "peak", "saturation", "two decays"
_REFITS = 100


def _fits(curve: Curve, readings: np.ndarray, **options: Any) -> dgjax.Fit:
    def one(data: jax.Array, key: jax.Array) -> dgjax.Fit:
        start = np.array(curve.start, float)
        return dgjax.fit(curve.residuals(jnp), start, args=(data,), key=key, **options)

    return jax.jit(jax.vmap(one))(readings, jnp.arange(len(readings)))


def _by_scipy(curve: Curve, readings: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    x, covariance = optimize.curve_fit(lambda _, *p: curve.model(p, np), T, readings, curve.start)
    return x, np.sqrt(np.diag(covariance))


def _by_lmfit(curve: Curve, readings: np.ndarray, **options: Any) -> tuple[np.ndarray, np.ndarray]:
    import lmfit

    start = lmfit.create_params(**{f"p{i}": value for i, value in enumerate(curve.start)})
    residuals = curve.residuals(np)
    found = lmfit.minimize(
        lambda p: residuals([v.value for v in p.values()], readings), start, **options
    )
    return np.array([(p.value, p.stderr) for p in found.params.values()], float).T  # type: ignore[return-value]


def _covered(curve: Curve, x: Any, stderr: Any) -> str:
    """The least and the most among the parameters. A missing or infinite error is a miss."""
    x, stderr = np.array(x), np.array(stderr)
    order = [2, 3, 0, 1]
    if curve.model is EASY["two decays"].model:  # Either term may come first.
        is_swapped = (x[:, 1] < x[:, 3])[:, None]
        x, stderr = (np.where(is_swapped, a[:, order], a) for a in (x, stderr))
    if curve.model is EASY["peak"].model:
        x[:, 2] = abs(x[:, 2])
    reach = stats.t.ppf(0.975, curve.readings(1).size - len(curve.truth)) * stderr
    shares = np.mean((abs(x - curve.truth) <= reach) & (stderr < np.inf), axis=0)
    return f"{100 * shares.min():.1f}-{100 * shares.max():.1f}"


def _within_percentiles(curve: Curve, samples: Any) -> str:
    """Weibull's are those that a further refit falls between 95% of the time."""
    low, high = np.nanquantile(samples, [0.025, 0.975], axis=1, method="weibull")
    reach = stats.t.ppf(0.975, curve.readings(1).size - len(curve.truth))
    return _covered(curve, (low + high) / 2, (high - low) / 2 / reach)


def coverage(options: argparse.Namespace) -> list[dict[str, Any]]:
    """How often Student's 95% interval holds the truth, in percent."""
    forms: dict[str, tuple[float, dict[str, Any]]] = {"squares": (0, {})}
    forms |= {f"{loss}, outliers": (0.1, {"loss": loss}) for loss in ("huber", "soft-l1", "cauchy")}
    forms["squares, bootstrap"] = 0, {"bootstrap": _REFITS}
    forms["abs, bootstrap, outliers"] = 0.1, {"loss": "abs", "bootstrap": _REFITS}
    rows = []
    for name in options.curves or _COVERED:
        curve = EASY[name]._replace(start=EASY[name].truth)  # So that all find the same minimum.
        for form, (outliers, own) in forms.items():
            readings = curve.readings(options.sets, outliers, options.seed)
            fits = _fits(curve, readings, method="dg-model", **own)
            row = {"model": name, "fit": form, "dgjax": _covered(curve, fits.x, fits.stderr)}
            if "bootstrap" in own:
                row["by percentiles"] = _within_percentiles(curve, fits.samples)
            else:
                robust = (
                    {"method": "least_squares", "loss": own["loss"].replace("-", "_")}
                    if own
                    else {}
                )
                found = zip(*(_by_lmfit(curve, data, **robust) for data in readings), strict=True)
                row["lmfit"] = _covered(curve, *found)
            if not own:
                x, stderr = zip(*(_by_scipy(curve, data) for data in readings), strict=True)
                row["curve_fit"] = _covered(curve, x, stderr)
                row["errors over its"] = (
                    f"{np.median(abs(fits.stderr / np.array(stderr) - 1)):.0e} apart"
                )
            rows.append(row)
            print(row, flush=True) if options.verbose else None
    return rows


def stopping(options: argparse.Namespace) -> list[dict[str, Any]]:
    """Without `max_evals`. A fit is solved if it is as good as SciPy's from the true parameters."""
    rows = []
    for name in options.curves or (*EASY, *HARD):
        curve = (EASY | HARD)[name]
        start, residuals, traced = (
            np.array(curve.start, float),
            curve.residuals(np),
            curve.residuals(jnp),
        )
        counts, solved, by_scipy = [], 0, 0
        for key, data in enumerate(curve.readings(options.runs, seed=options.seed)):
            box = np.transpose(curve.bounds) if curve.bounds else (-np.inf, np.inf)
            best, peer = (
                2
                * optimize.least_squares(
                    residuals, x0, bounds=box, args=(data,), x_scale="jac"
                ).cost
                for x0 in (curve.truth, start)
            )
            goal = (1 + 1e-6) * best + (1e-12 / curve.noise) ** 2
            fit = dgjax.fit(traced, start, bounds=curve.bounds, args=(data,), key=key)
            counts.append(int(fit.nfev) / (len(start) + 1))
            solved, by_scipy = solved + int(fit.fun <= goal), by_scipy + int(peer <= goal)
        median, most = np.median(counts), max(counts)
        rows.append({"model": name, "n": len(start), "solved": solved, "least_squares": by_scipy})
        rows[-1] |= {"median evaluations / (n + 1)": round(median), "most": round(most)}
    return rows


def _seconds(work: Callable[[], Any], repeats: int) -> float:
    def once() -> float:
        began = time.perf_counter()
        jax.block_until_ready(work())
        return time.perf_counter() - began

    return min(once() for _ in range(repeats))


def speed(options: argparse.Namespace) -> list[dict[str, Any]]:
    """10,000 fits of three parameters to 40 readings, with their errors, best of three."""
    curve, count = EASY["decay"], 10_000
    readings, start = curve.readings(count, seed=options.seed), np.array(curve.start, float)
    peer = _seconds(lambda: [_by_scipy(curve, data) for data in readings], 3)
    slower = 10 * _seconds(lambda: [_by_lmfit(curve, data) for data in readings[::10]], 1)
    rows: list[dict[str, Any]] = [
        {"solver": name, "seconds": round(seconds, 2), "over curve_fit": round(seconds / peer, 2)}
        for name, seconds in (("curve_fit", peer), ("lmfit", slower))
    ]
    theirs = np.array([_by_scipy(curve, data) for data in readings])
    for method in "dg-model", "auto":

        def one(data: jax.Array, method: str = method) -> dgjax.Fit:
            return dgjax.fit(curve.residuals(jnp), start, args=(data,), method=method)

        began = time.perf_counter()
        fitted = jax.jit(jax.vmap(one)).lower(readings).compile()
        compiling, warm = time.perf_counter() - began, _seconds(lambda f=fitted: f(readings), 3)  # type: ignore[misc]
        fits = fitted(readings)
        agrees = np.isclose(np.stack([fits.x, fits.stderr], axis=1), theirs, rtol=1e-3).all(
            axis=(1, 2)
        )
        rows.append(
            {"solver": method, "seconds": round(warm, 2), "over curve_fit": round(warm / peer, 2)}
        )
        rows[-1] |= {"compiling": round(compiling, 1), "agree": int(agrees.sum())}
        rows[-1]["evaluations"] = round(float(fits.nfev.mean()))
        rows[-1]["fits that repay it"] = (
            round(count * compiling / (peer - warm), -3) if warm < peer else None
        )
    return rows


def main() -> None:
    measures = {measure.__name__: measure for measure in (coverage, stopping, speed)}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("measures", nargs="+", choices=measures)
    parser.add_argument("--curves", nargs="+", choices=EASY | HARD)
    parser.add_argument("--sets", type=int, default=1000, help="data sets for the coverage")
    parser.add_argument("--runs", type=int, default=30, help="data sets for the stopping")
    parser.add_argument("--seed", type=int, default=1, help="0 served for tuning")
    parser.add_argument("--verbose", action="store_true", help="print rows as they come")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore", RuntimeWarning)  # The peers overflow on their way.
    for name in options.measures:
        print(
            f"{name}, on JAX {jax.__version__}:\n{dgjax.Table(measures[name](options))}\n",
            flush=True,
        )


if __name__ == "__main__":
    main()
