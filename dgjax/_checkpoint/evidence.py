"""Whether functions are those of a checkpoint, judged by their values at stored points."""

import statistics
from collections.abc import Callable

import jax
import numpy as np

from dgjax._problem.arrays import numpy_for
from dgjax._problem.space import Space
from dgjax._problem.tracing import Traced
from dgjax._run.job import Job

_PROBES = 8
_GOLDEN = 0.6180339887498949
_ROUNDING_IF_SINGLE, _ROUNDING_IF_DOUBLE = 2e-5, 1e-10  # Relative; room for long sums.
_REPEATS_IF_EXACT = 3  # Equal values that show that a difference is not noise.
_REPEATS_IF_NOISY, _NOISE_RANGES = 8, 3  # A stored value may lie so many ranges from their median.


def spread_points(space: Space, count: int) -> np.ndarray:
    """Fixed, irregular points of the box, as rows; near the start where a side is open."""
    xp = numpy_for(space)
    first = xp.clip(0, space.lower, space.upper) if space.starts is None else space.starts[0]
    low = xp.where(xp.isfinite(space.lower), space.lower, first - 1)
    high = xp.where(xp.isfinite(space.upper), space.upper, first + 1)
    shares = (np.arange(1.0, 1 + count * len(first)) ** 2 * _GOLDEN % 1).reshape(count, -1)
    points = xp.clip(low * (1 - shares) + high * shares, space.lower, space.upper)
    return points if space.integer is None else xp.where(space.integer, points.round(), points)


def probe(job: Job) -> np.ndarray:
    """Traceable functions at fixed points: a row each, the objective and then the constraints."""
    points = spread_points(job.space, _PROBES).astype(job.space.lower.dtype)
    functions = job.traced().at(np.int32(0)).functions
    assert isinstance(functions, Traced)

    def row(functions: Traced, point: jax.Array) -> jax.Array:
        key = jax.random.key(0, impl="threefry2x32") if job.stochastic else None
        return jax.numpy.hstack([part.astype(point.dtype) for part in functions(point, key)])

    return np.asarray(jax.jit(jax.vmap(row, (None, 0)))(functions, points))


def agree(stored: np.ndarray, found: np.ndarray) -> bool:
    return stored.shape == found.shape and bool(_is_close(stored, found, stored).all())


def _is_close(stored: np.ndarray, found: np.ndarray, like: np.ndarray) -> np.ndarray:
    """But for rounding, which versions and machines change. The rows of `like` show its size."""
    with np.errstate(over="ignore"):
        is_single = np.all((like.astype(np.float32) == like) | np.isnan(like), axis=0)
    tolerance = np.where(is_single, _ROUNDING_IF_SINGLE, _ROUNDING_IF_DOUBLE)
    typical = np.median(np.where(np.isfinite(like), np.abs(like), 0), axis=0)
    return np.isclose(found, stored, tolerance, tolerance * typical, equal_nan=True)


def reproduces(
    stored: np.ndarray, call: Callable[[int], np.ndarray], is_noisy: bool = False
) -> bool:
    """Whether `call(i)` gives row i again, or only differs by the noise that it shows itself.

    Two rows that agree are enough. An outlier can spoil one of a noisy function's, but not two.
    """
    votes: list[bool] = []
    for i, row in enumerate(stored):
        draws = [call(i)]
        if draws[0].shape != row.shape:
            return False
        while not (fits := _is_within_noise(row, np.array(draws), stored)):
            is_exact = not is_noisy and _is_close(draws[0], np.array(draws), stored).all()
            if is_exact and len(draws) == _REPEATS_IF_EXACT and np.isfinite(draws[0]).any():
                return False
            if len(draws) == _REPEATS_IF_NOISY:
                break
            draws.append(call(i))
        votes.append(fits)
        if votes.count(fits) == 2:
            return fits
    return any(votes) or not votes


def _is_within_noise(row: np.ndarray, draws: np.ndarray, like: np.ndarray) -> bool:
    fits = _is_close(row, draws, like).any(axis=0)
    for column in np.flatnonzero(~fits):
        finite = [draw for draw in draws[:, column].tolist() if np.isfinite(draw)]
        reach = _NOISE_RANGES * (max(finite) - min(finite)) if finite else 0
        if not (finite and abs(row[column] - statistics.median(finite)) <= reach):
            return False
    return True
