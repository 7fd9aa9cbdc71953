"""Curves from the sciences in their own units, with simulated readings and poor starts."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy import exp
from scipy import optimize

_READINGS = 60


class Curve(NamedTuple):
    model: Callable[..., np.ndarray]  # Of the inputs, and then each parameter.
    inputs: tuple[float, float]
    truth: tuple[float, ...]
    noise: float = 0.01  # As a share of the readings' spread.
    zeros: tuple[int, ...] = ()  # Parameters that start at 0.
    places: tuple[int, ...] = ()  # Those that are positions along the inputs, and easy to guess.


def _peak(t: np.ndarray, height: float, place: float, width: float) -> np.ndarray:
    return height * exp(-(((t - place) / width) ** 2))


def _decays(t: np.ndarray, *p: float) -> np.ndarray:
    return exp(-np.outer(t, p[1::2])) @ p[::2]


def _rational(t: np.ndarray, *p: float) -> np.ndarray:
    top = (len(p) + 1) // 2
    return np.polyval(p[:top][::-1], t) / (1 + t * np.polyval(p[top:][::-1], t))


CURVES = {
    "charging": Curve(lambda t, a, k: a * (1 - exp(-k * t)), (0, 12), (180, 0.4), 0.05),
    "slow-charging": Curve(lambda t, a, k: a * (1 - exp(-k * t)), (10, 900), (350, 4e-4), 1e-3),
    "saturation": Curve(lambda t, top, half: top * t / (half + t), (0.02, 1.2), (210, 0.06), 0.05),
    "arrhenius": Curve(lambda t, a, e: a * exp(-e / t), (300, 380), (4e9, 7500)),
    "diode": Curve(lambda t, i, v: i * (exp(t / v) - 1), (0.3, 0.6), (2e-9, 0.045)),
    "power": Curve(lambda t, a, b: a * t**b, (1, 30), (0.03, 2.6)),
    "hill": Curve(lambda t, a, k, n: a / (1 + (k / t) ** n), (1e-8, 1e-6), (95, 2e-7, 1.8), 0.03),
    "viscosity": Curve(lambda t, a, b, c: a * exp(b / (t + c)), (0, 100), (0.02, 580, 135), 1e-4),
    "logistic": Curve(lambda t, a, b, k: a / (1 + exp(b - k * t)), (0, 90), (60, 3.2, 0.08), 0.03),
    "gompertz": Curve(lambda t, a, b, k: a * exp(-b * exp(-k * t)), (0, 400), (3e3, 4.5, 0.013)),
    "dose": Curve(lambda t, a, k, q: a * (exp(-k * t) - exp(-q * t)), (0, 24), (11, 0.09, 1.4)),
    "peak": Curve(_peak, (560, 620), (0.4, 589, 5), places=(1,)),
    "shifted-power": Curve(lambda t, a, b, c: a * (b + t) ** -c, (1, 20), (900, 15, 1.3), 1e-4),
    "stretched": Curve(lambda t, a, s, b: a * exp(-((t / s) ** b)), (1e-4, 0.02), (5, 3e-3, 0.6)),
    "tiny-decay": Curve(
        lambda t, a, k, c: a * exp(-k * t) + c, (0, 5e-6), (4e-13, 9e5, 6e-14), zeros=(2,)
    ),
    "large-decay": Curve(
        lambda t, a, k, c: a * exp(-k * t) + c, (0, 4e4), (7e8, 1e-4, 2e8), zeros=(2,)
    ),
    "morse": Curve(
        lambda t, d, a, r: d * (1 - exp(-a * (t - r))) ** 2, (0.9, 4), (4.6, 1.9, 1.3), places=(2,)
    ),
    "richards": Curve(
        lambda t, a, b, k, m: a * (1 + exp(b - k * t)) ** (-1 / m), (0, 30), (420, 4, 0.35, 1.6)
    ),
    "two-decays": Curve(_decays, (0, 200), (3, 0.015, -1.8, 0.06), 2e-3),
    "two-sites": Curve(
        lambda t, a, k, b, q: a * t / (k + t) + b * t / (q + t), (0.5, 300), (12, 2, 40, 90), 2e-3
    ),
    "enzyme": Curve(
        lambda t, a, b, c, d: a * t * (t + b) / (t**2 + c * t + d), (0.05, 3), (0.3, 0.4, 0.2, 0.25)
    ),
    "resonance": Curve(
        lambda t, a, f, w, c: a / (1 + ((t - f) / w) ** 2) + c,
        *((2.40e9, 2.48e9), (3e-6, 2.437e9, 6e6, 2e-7)),
        zeros=(3,),
        places=(1,),
    ),
    "decays-on-level": Curve(
        lambda t, c, *p: c + _decays(t, *p), (0, 600), (0.7, 2.2, 0.007, -1.5, 0.018), 2e-3
    ),
    "rational-5": Curve(_rational, (5, 250), (2, -0.08, 3e-3, -3e-3, 4e-5), 2e-3),
    "ringing": Curve(
        lambda t, a, k, w, b, c: exp(-k * t) * (a * np.cos(w * t) + b * np.sin(w * t)) + c,
        *((0, 0.02), (3, 150, 700, 1, 0.4)),
        zeros=(3, 4),
    ),
    "three-decays": Curve(_decays, (0, 3), (0.4, 0.6, 1.1, 2.2, 2, 7), 1e-4),
    "rational-7": Curve(_rational, (10, 700), (0.5, -0.05, 3e-3, -1e-6, -4e-3, 2e-4, -8e-8), 5e-3),
    "peaks-on-decay": Curve(
        lambda t, a, k, *p: a * exp(-k * t) + _peak(t, *p[:3]) + _peak(t, *p[3:]),
        *((0, 500), (60, 0.004, 80, 190, 35, 45, 300, 45)),
        places=(3, 6),
    ),
}


class Fit(NamedTuple):
    residuals: Callable[[np.ndarray], np.ndarray]
    x0: np.ndarray
    least: float  # Found by SciPy from the truth.


def build(name: str, instance: int) -> Fit:
    """The start is off by a factor of up to 3 in each parameter, or of 10 if `instance` is odd."""
    curve, rng = CURVES[name], np.random.default_rng([instance, *name.encode()])
    t, truth = np.linspace(*curve.inputs, _READINGS), np.array(curve.truth, float)
    exact = curve.model(t, *truth)
    readings = exact + curve.noise * np.std(exact) * rng.normal(size=len(t))

    def residuals(p: np.ndarray) -> np.ndarray:
        return curve.model(t, *p) - readings

    offsets = rng.uniform(-1, 1, len(truth))
    x0, places = truth * (10.0 if instance % 2 else 3.0) ** offsets, list(curve.places)
    x0[places] = truth[places] + 0.12 * np.ptp(t) * offsets[places]
    x0[list(curve.zeros)] = 0
    tight = dict.fromkeys(("ftol", "xtol", "gtol"), 1e-15)
    best = optimize.least_squares(
        lambda z: residuals(z * truth) / np.std(exact), np.ones_like(truth), "cs", **tight
    )
    return Fit(residuals, x0, float(np.sum(residuals(best.x * truth) ** 2)))
