"""Clusters Fisher's irises by L1 distance: a nonsmooth problem with many local minima."""

import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
from sklearn.datasets import load_iris

import dgjax

IRIS = load_iris()
CLUSTERS = 3


def distances(centres, flowers):
    return jnp.abs(flowers[:, None] - centres[None]).sum(axis=2)


def cost(centres, flowers):
    return distances(centres, flowers).min(axis=1).sum()


def solve(max_evals=100_000):
    corners = (np.tile(end, (CLUSTERS, 1)) for end in (IRIS.data.min(0), IRIS.data.max(0)))
    return dgjax.minimize(cost, bounds=dgjax.Box(*corners), args=(IRIS.data,), max_evals=max_evals)


def draw(result):
    figure, ax = plt.subplots(figsize=(6, 4), layout="constrained")
    nearest = np.asarray(distances(result.x, IRIS.data).argmin(axis=1))
    for cluster in range(CLUSTERS):
        ax.scatter(*IRIS.data[nearest == cluster, 2:].T, s=18, alpha=0.6)
    ax.scatter(*result.x[:, 2:].T, s=120, marker="X", color="black", label="centres")
    ax.set(xlabel=IRIS.feature_names[2], ylabel=IRIS.feature_names[3])
    ax.set_title(f"Total L1 distance in four dimensions: {result.fun:.1f} cm")
    ax.legend()
    return figure


if __name__ == "__main__":
    result = solve()
    print(result)
    draw(result).savefig("example-clustering.png")
