"""Tunes a PID controller, held in a dict, through a simulation with saturation and dry friction."""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np

import dgjax

DT = 0.02
TIMES = np.arange(300) * DT
LOAD = np.where(TIMES < 3, 0.0, -1.5)  # A weight is hung on the mass halfway through.
START = {"gains": {"p": 4.0, "i": 1.0, "d": 1.0}, "windup_limit": 1.0}
BOUNDS = dgjax.Box(0.0, {"gains": {"p": 60.0, "i": 60.0, "d": 20.0}, "windup_limit": 3.0})


def simulate(params):
    """The position of a unit mass that should move from 0 to 1, and the force applied."""
    gains, limit = params["gains"], params["windup_limit"]

    def step(state, load):
        position, speed, integral = state
        integral = jnp.clip(integral + DT * gains["i"] * (1 - position), -limit, limit)
        force = jnp.clip(gains["p"] * (1 - position) + integral - gains["d"] * speed, -4, 4)
        speed = speed + DT * (force + load)
        speed = speed - jnp.clip(speed, -0.3 * DT, 0.3 * DT)  # Dry friction.
        return (position + DT * speed, speed, integral), (position, force)

    return jax.lax.scan(step, (0.0, 0.0, 0.0), LOAD)[1]


def cost(params):
    """The area of the error, plus the overshoot."""
    position, _ = simulate(params)
    return DT * jnp.abs(1 - position).sum() + jnp.maximum(position.max() - 1, 0)


def solve(max_evals=20_000):
    return dgjax.minimize(cost, START, bounds=BOUNDS, max_evals=max_evals)


def draw(result):
    figure, (top, bottom) = plt.subplots(2, sharex=True, figsize=(6, 4), layout="constrained")
    for label, params in ("start", START), ("tuned", result.x):
        position, force = simulate(params)
        top.plot(TIMES, position, label=f"{label}: cost {cost(params):.3f}")
        bottom.plot(TIMES, force)
    top.axhline(1, color="0.7", zorder=0)
    top.set(ylabel="position")
    top.legend(loc="lower right")
    bottom.set(xlabel="time (s); a load is added at 3 s", ylabel="force")
    return figure


if __name__ == "__main__":
    result = solve()
    print(result)
    draw(result).savefig("example-controller.png")
