"""How long a whole script takes, and what a Python objective costs besides itself.

    python -m experiments.waiting [--repeats 5]

Every measurement gets a fresh process, and JAX's own compilation cache is off. Each ratio is the
median of the repeats, with its baseline timed just before and after. Run nothing else meanwhile.
"""

import argparse
import json
import os
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator

_START_JAX = "import jax.numpy as jnp; jnp.zeros(1).block_until_ready()"
_SEARCH = """
import dgjax, jax.numpy as jnp, numpy as np
f = lambda x: {xp}.sum({xp}.abs(x - {centre}) + 3 * {xp}.{wave}(3 * (x - {centre})) ** 2)
dgjax.minimize({wrap}(f), bounds=[(-5, 5)] * 10)
"""
_FIT = """
import dgjax, jax.numpy as jnp, numpy as np
t = np.linspace(0, 4, {readings})
y = 2 * np.exp(-0.7 * t) + 0.3 + 0.01 * np.sin(37 * t)
residuals = lambda p, t, y: {model} - y
dgjax.minimize(residuals, [1.0, 1.0, 0.0], args=(t, y), loss="squares", max_evals=400)
"""
_NOISY = """
import dgjax, jax, jax.numpy as jnp
f = lambda x, key: jnp.sum(jnp.abs(x - 1) + 3 * jnp.sin(3 * (x - 1)) ** 2) + jax.random.normal(key)
dgjax.minimize(f, bounds=[(-5, 5)] * 10, stochastic=True)
"""
_SCIPY = """
import numpy as np, scipy.optimize
f = lambda x: np.sum(np.abs(x - 1) + 3 * np.sin(3 * (x - 1)) ** 2)
scipy.optimize.dual_annealing(f, [(-5, 5)] * 10, seed=0)
"""
_SCRIPTS = {  # In this order, from one empty cache.
    "The README's 10-D function, empty cache": _SEARCH.format(
        xp="jnp", centre=1, wave="sin", wrap=""
    ),
    "The same after an edit of the function": _SEARCH.format(
        xp="jnp", centre=2, wave="tanh", wrap=""
    ),
    "The same with noise, whose solver is not yet on disk": _NOISY,
    "As a NumPy function, in a first process": _SEARCH.format(
        xp="np", centre=2, wave="tanh", wrap="dgjax.host"
    ),
    "As a NumPy function, in a second process": _SEARCH.format(
        xp="np", centre=1, wave="sin", wrap="dgjax.host"
    ),
    "A fit of 3 parameters to 40 readings, empty cache": _FIT.format(
        readings=40, model="p[0] * jnp.exp(-p[1] * t) + p[2]"
    ),
    "Another model, and 47 readings": _FIT.format(
        readings=47, model="p[0] / (1 + p[1] * t) + p[2]"
    ),
    "SciPy's `dual_annealing` on the first": _SCIPY,
}
# All call 10-D Rastrigin one point at a time. The function's own time is taken off.
_SOLVER_TIMES = """
import json, time, cma, numpy as np, dgjax
from experiments.numpy_problems import FUNCTIONS

fun, point, evals, bounds = FUNCTIONS["rastrigin"], np.ones(10), 20_000, [(-5.12, 5.12)] * 10

def per_call(solve):
    calls, start = [], time.perf_counter()
    solve(lambda x: calls.append(None) or fun(x))
    return (time.perf_counter() - start) / len(calls)

def ours(f):
    dgjax.minimize(dgjax.host(f), bounds=bounds, max_evals=evals)

def told(f):
    optimizer = dgjax.Optimizer(bounds=bounds, max_evals=evals, dtype=np.float64)
    while not optimizer.done:
        optimizer.tell([f(x) for x in optimizer.ask()])

def theirs(f):
    options = dict(bounds=[-5.12, 5.12], maxfevals=evals, verbose=-9, verb_log=0, seed=1)
    cma.fmin2(f, point, 2, options, restarts=9)

ours(fun)
solvers = ours, told, theirs, lambda f: [f(point) for _ in range(evals)]
*times, own = np.min([[per_call(solve) for solve in solvers] for _ in range({repeats})], axis=0)
print(json.dumps([seconds - own for seconds in times]))
"""


def _run(script: str, folder: str) -> tuple[float, str]:
    """Its wall time and its output."""
    environment = os.environ | {
        "DGJAX_CACHE_DIR": folder,
        "JAX_ENABLE_COMPILATION_CACHE": "0",
        "OPENBLAS_NUM_THREADS": "1",
    }
    start = time.perf_counter()
    output = subprocess.check_output([sys.executable, "-c", script], env=environment, text=True)
    return time.perf_counter() - start, output


def scripts(repeats: int) -> Iterator[str]:
    samples: dict[str, list[tuple[float, float, float]]] = {what: [] for what in _SCRIPTS}
    for _ in range(repeats):
        with tempfile.TemporaryDirectory() as folder:
            before = _run(_START_JAX, folder)[0]
            for what, script in _SCRIPTS.items():
                seconds, after = _run(script, folder)[0], _run(_START_JAX, folder)[0]
                bare, before = (before + after) / 2, after
                samples[what].append((seconds, bare, seconds / bare))
    for what, rows in samples.items():
        seconds, bare, ratio = map(statistics.median, zip(*rows, strict=True))
        yield f"| {what} | {seconds:.3g} s | {bare:.3g} s | {ratio:.1f} |"


def solver_times(repeats: int) -> Iterator[str]:
    with tempfile.TemporaryDirectory() as folder:
        _, output = _run(_SOLVER_TIMES.format(repeats=repeats), folder)
    *ours, theirs = (1e6 * seconds for seconds in json.loads(output.splitlines()[-1]))
    for what, own in zip(("A `host` function", "Ask and tell"), ours, strict=True):
        yield f"| {what}, against pycma | {own:.3g} µs | {theirs:.3g} µs | {own / theirs:.2f} |"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--repeats", type=int, default=5)
    repeats = parser.parse_args().repeats
    for heading, rows in (
        ("| Script | Its time | Starting JAX | Ratio |", scripts(repeats)),
        ("| Solver time per evaluation | dgjax | Peer | Ratio |", solver_times(repeats)),
    ):
        print(heading, "|---|---|---|---|", *rows, "", sep="\n", flush=True)


if __name__ == "__main__":
    main()
