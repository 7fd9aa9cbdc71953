"""Finds the lightest coil spring that meets four limits, with plain NumPy functions.

This is the tension/compression spring of the engineering design benchmarks, in inches.
"""

import matplotlib.pyplot as plt
import numpy as np

import dgjax

BOUNDS = [(0.05, 2.0), (0.25, 1.3), (2.0, 15.0)]  # Wire diameter, coil diameter, active coils.
LIMITS = "deflection", "shear stress", "surge frequency", "outer diameter"


def weight(x):
    wire, coil, turns = x
    return (turns + 2) * coil * wire**2


def limits(x):
    """Each is at most 0 where it is met."""
    wire, coil, turns = x
    shear = (4 * coil - wire) * coil / (12566 * wire**3 * (coil - wire)) + 1 / (5108 * wire**2)
    deflection, surge = coil**3 * turns / (71785 * wire**4), 140.45 * wire / (coil**2 * turns)
    return np.array([1 - deflection, shear - 1, 1 - surge, (wire + coil) / 1.5 - 1])


def solve(max_evals=10_000):
    return dgjax.minimize(
        dgjax.host(weight), bounds=BOUNDS, constraints=limits, max_evals=max_evals
    )


def draw(result):
    figure, ax = plt.subplots(figsize=(6, 4), layout="constrained")
    wire, coil = np.meshgrid(np.linspace(0.05, 0.06, 300), np.linspace(0.28, 0.55, 300))
    designs = wire, coil, result.x[2]
    excess = limits(designs)
    feasible = np.where(excess.max(axis=0) <= 0, weight(designs), np.nan)
    figure.colorbar(ax.pcolormesh(wire, coil, feasible), label="weight of feasible designs")
    for name, values, colour in zip(LIMITS[:2], excess, ("C1", "C3"), strict=False):
        ax.contour(wire, coil, values, [0], colors=colour)
        ax.plot([], color=colour, label=f"{name} limit")
    ax.plot(*result.x[:2], "k*", markersize=14, label=f"found: {result.fun:.6f}")
    ax.set(xlabel="wire diameter", ylabel="coil diameter")
    ax.set_title(f"Springs with {result.x[2]:.2f} active coils")
    ax.legend(loc="upper left")
    return figure


if __name__ == "__main__":
    result = solve()
    print(result)
    print(dict(zip(LIMITS, limits(result.x).round(6).tolist(), strict=True)))
    draw(result).savefig("example-spring.png")
