"""Models to fit to simulated readings. Each takes its parameters, and NumPy or `jax.numpy`."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np


class Curve(NamedTuple):
    model: Callable[[Any, Any], Any]
    truth: tuple[float, ...]
    start: tuple[float, ...]
    noise: float
    bounds: list[tuple[float, float]] | None = None

    def readings(self, sets: int, outliers: float = 0, seed: int = 0) -> np.ndarray:
        """A row for each data set. An outlier has twenty times the noise."""
        exact, rng = self.model(np.array(self.truth), np), np.random.default_rng(seed)
        sizes = np.where(rng.random((sets, len(exact))) < outliers, 20, 1)
        return exact + self.noise * sizes * rng.normal(size=sizes.shape)

    def residuals(self, xp: Any) -> Callable[[Any, Any], Any]:
        """In units of the noise, as a robust loss wants them."""
        return lambda p, readings: (self.model(p, xp) - readings) / self.noise


T, LONG = np.linspace(0, 4, 40), np.linspace(0, 10, 100)


def _peaks(p: Any, xp: Any) -> Any:
    return sum(p[i] * xp.exp(-(((LONG - p[i + 1]) / p[i + 2]) ** 2)) for i in range(0, len(p), 3))


def _waves(p: Any, xp: Any) -> Any:
    return sum(p[i] * xp.sin(p[i + 1] * LONG + p[i + 2]) for i in range(0, len(p), 3))


EASY = {
    "decay": Curve(lambda p, xp: p[0] * xp.exp(-p[1] * T) + p[2], (3, 1.5, 0.5), (1, 1, 0), 0.05),
    "logistic": Curve(
        lambda p, xp: p[0] / (1 + xp.exp(p[1] * (p[2] - T))), (5, 3, 2), (4, 1, 1), 0.1
    ),
    "peak": Curve(lambda p, xp: _peaks(p[:3], xp) + p[3], (3, 5, 1.2, 0.5), (2, 4.5, 1, 0), 0.1),
    "saturation": Curve(lambda p, xp: p[0] * T / (p[1] + T), (200, 0.6), (100, 1), 5),
    "power law": Curve(lambda p, xp: p[0] * (T + 1) ** p[1], (2, 1.5), (1, 1), 0.3),
    "faint decay": Curve(
        lambda p, xp: p[0] * xp.exp(-p[1] * T) + p[2], (3, 1.5, 0.5), (1, 1, 0), 0.6
    ),
    "exact decay": Curve(
        lambda p, xp: p[0] * xp.exp(-p[1] * T) + p[2], (3, 1.5, 0.5), (1, 1, 0), 1e-30
    ),
    "decades apart": Curve(
        lambda p, xp: p[0] * (1 - xp.exp(-p[1] * 200 * T)), (240, 5.5e-4), (500, 1e-4), 0.1
    ),
    "two decays": Curve(
        lambda p, xp: p[0] * xp.exp(-p[1] * LONG) + p[2] * xp.exp(-p[3] * LONG),
        (3, 2, 1, 0.2),
        (1, 1, 1, 0.1),
        0.02,
    ),
    "two peaks": Curve(_peaks, (3, 3, 0.8, 2, 6.5, 1.2), (2, 2.7, 1, 2, 7, 1), 0.1),
}
_WAVE = [(0, 5), (0.5, 20), (0, 7)]
HARD = {
    "wave": Curve(_waves, (2, 13.3, 1), (1, 2, 0.5), 0.3, _WAVE),
    "wave on a slope": Curve(
        lambda p, xp: _waves(p[:3], xp) + p[3] * LONG,
        (1, 7.7, 4, 2),
        (1, 2, 0.5, 1),
        0.3,
        [*_WAVE, (-5, 5)],
    ),
    "damped wave": Curve(
        lambda p, xp: _waves(p[:3], xp) * xp.exp(-p[3] * LONG),
        (2, 9, 1, 0.3),
        (1, 2, 0.5, 1),
        0.1,
        [*_WAVE, (0, 2)],
    ),
    "two waves": Curve(_waves, (2, 4.1, 1, 1, 15.2, 3), (1, 1, 1, 1, 2, 1), 0.2, _WAVE * 2),
    "narrow peak": Curve(_peaks, (3, 8.3, 0.12), (1, 2, 0.3), 0.1, [(0, 5), (0, 10), (0.05, 0.5)]),
    "three peaks": Curve(
        _peaks,
        (3, 1.5, 0.3, 2, 2.6, 0.4, 1, 8.5, 0.2),
        (1, 4, 1, 1, 5, 1, 1, 6, 1),
        0.05,
        [(0, 5), (0, 10), (0.1, 2)] * 3,
    ),
}
