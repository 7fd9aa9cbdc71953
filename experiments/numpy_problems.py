"""Five test problems in NumPy, so that timed peers do not pay for calls into JAX."""

import numpy as np

from dgjax.problems.paper import HARTMAN6, HARTMAN_DEPTHS, SHEKEL_WELLS


def _rastrigin(x: np.ndarray) -> np.ndarray:
    return (x**2 + 10 - 10 * np.cos(2 * np.pi * x)).sum(axis=-1)


def _ackley(x: np.ndarray) -> np.ndarray:
    funnel = 20 * np.exp(-0.2 * np.sqrt((x**2).sum(axis=-1) / x.shape[-1]))
    return 20 + np.e - funnel - np.exp(np.cos(2 * np.pi * x).sum(axis=-1) / x.shape[-1])


def _zakharov(x: np.ndarray) -> np.ndarray:
    t = 0.5 * x @ np.arange(1, x.shape[-1] + 1)
    return (x**2).sum(axis=-1) + t**2 + t**4


def _shekel10(x: np.ndarray) -> np.ndarray:
    distances = ((x[..., None, :] - SHEKEL_WELLS[:, :4]) ** 2).sum(axis=-1)
    return -(1 / (SHEKEL_WELLS[:, 4] + distances)).sum(axis=-1)


def _hartman6(x: np.ndarray) -> np.ndarray:
    widths, centres = HARTMAN6
    return -np.exp(-(widths * (x[..., None, :] - centres) ** 2).sum(axis=-1)) @ HARTMAN_DEPTHS


FUNCTIONS = {f.__name__[1:]: f for f in (_rastrigin, _ackley, _zakharov, _shekel10, _hartman6)}
