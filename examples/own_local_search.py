"""Writes a compass search, puts it into a hybrid, and compares it with ours over 100 seeds."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np

import dgjax
from dgjax.methods import DONE, DGMetric, EvolutionStrategy, Hybrid, LocalSearch, keep_best


class CompassState(NamedTuple):
    x: jax.Array
    value: jax.Array
    step: jax.Array


class Compass(LocalSearch):
    """Tries a step each way along each axis. It moves to the best, or else shortens the step."""

    first_step: float = 0.1
    shrink: float = 0.5

    def init(self, task, key, points, values):
        best = jnp.argmin(values)
        return CompassState(points[best], values[best], jnp.asarray(self.first_step, task.dtype))

    def ask(self, task, state):
        steps = jnp.diag(state.step * task.width)
        return task.reflect(state.x + jnp.concatenate([steps, -steps]))

    def tell(self, task, state, request, values):
        x, value = keep_best(state.x, state.value, request.points, values)
        step = jnp.where(value < state.value, state.step, self.shrink * state.step)
        return CompassState(x, value, step)

    def turn(self, task, state):
        return jnp.where(state.step < task.eps, DONE, 0)


DIM = 5
MINIMISER = np.linspace(-2, 3, DIM)
ROTATION = np.linalg.qr(np.random.default_rng(0).normal(size=(DIM, DIM)))[0]


def ridges(x, axes):
    """A sharp, narrow valley along the rows of `axes`, with a minimum of 0."""
    return jnp.sum(np.logspace(0, 1, DIM) * jnp.abs(axes @ (x - MINIMISER)))


def solve(seeds=100, max_evals=10_000):
    methods = {
        name: Hybrid(strategy=EvolutionStrategy(), local=local, local_evals=300, first="best")
        for name, local in {"compass": Compass(), "dg-metric": DGMetric()}.items()
    }
    problems = {
        name: {"fun": ridges, "args": (axes,), "bounds": [(-5, 5)] * DIM, "f_min": 0.0}
        for name, axes in {"aligned": np.eye(DIM), "rotated": ROTATION}.items()
    }
    return dgjax.compare(methods, problems, seeds=seeds, max_evals=max_evals, tolerance=1e-3)


def draw(comparison):
    figure, axes = plt.subplots(1, 2, figsize=(8, 4), layout="constrained")
    for ax, problem in zip(axes, comparison.problems, strict=True):
        dgjax.plots.convergence(comparison, problem=problem, ax=ax)
    return figure


if __name__ == "__main__":
    comparison = solve()
    print(comparison.summary(), comparison.tests(), sep="\n\n")
    draw(comparison).savefig("example-own-search.png")
