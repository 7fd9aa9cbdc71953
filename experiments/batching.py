"""Single measurements of runs in a batch, for `experiments.speed`."""

import contextlib
import json
import sys
import time
from collections.abc import Callable, Iterator
from typing import Any
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core

import dgjax
from experiments.timings import evosax_runs

RASTRIGIN = dgjax.problems.get("rastrigin", 10)
FIT_BOX = 0.05, 2.0


def _processor_seconds(work: Callable[[], Any], repeats: int = 1) -> float:
    def once() -> float:
        start = time.process_time()
        jax.block_until_ready(work())
        return time.process_time() - start

    return min(once() for _ in range(repeats))


def _keys(seeds: int) -> jax.Array:
    return jax.vmap(jax.random.key)(jnp.arange(seeds))


def as_on_an_accelerator() -> contextlib.AbstractContextManager[Any]:
    """Has a CPU's sweeps run in lockstep."""
    return mock.patch("dgjax._front.execute._is_accelerator", return_value=True)


def calls(method: str, in_lockstep: bool, seeds: int = 100, evals: int = 5000) -> dict[str, float]:
    """Calls of the objective and points computed, for a block and for lone runs."""
    sizes: list[int] = []

    def on_host(x: np.ndarray) -> np.ndarray:
        sizes.append(x.size // x.shape[-1])
        x = np.asarray(x)
        return np.sum(x * x + 10 - 10 * np.cos(2 * np.pi * x), axis=-1)

    def fun(x: jax.Array) -> jax.Array:
        value = jax.ShapeDtypeStruct((), x.dtype)
        return jax.pure_callback(on_host, value, x, vmap_method="broadcast_all")

    options = {"bounds": RASTRIGIN.bounds, "method": method, "max_evals": evals}
    lone_seeds = min(seeds, 5)
    dgjax.sweep(fun, seeds=lone_seeds, block_size=1, **options)
    lone = len(sizes) / lone_seeds
    sizes.clear()
    with as_on_an_accelerator() if in_lockstep else contextlib.nullcontext():
        runs = dgjax.sweep(fun, seeds=seeds, block_size=seeds, **options)
    used = int(np.sum(runs.nfev))
    return {"block": len(sizes), "lone": lone, "computed": sum(sizes), "used": used}


def accelerator_loops(jaxpr: core.Jaxpr) -> Iterator[core.JaxprEqn]:
    """The loops and branches whose conditions a GPU's host must test. A scan has none."""
    for equation in jaxpr.eqns:
        inner = list(core.jaxprs_in_params(equation.params))
        if deferred := equation.params.get("deferred"):
            inner = [jax.make_jaxpr(deferred.flat)(*(v.aval for v in equation.invars)).jaxpr]
        elif platforms := equation.params.get("branches_platforms"):
            inner = [next(j for j, p in zip(inner, platforms, strict=True) if not p or "cuda" in p)]
        elif equation.primitive.name in ("while", "cond"):
            yield equation
        for branch in inner:
            yield from accelerator_loops(branch)


def loops(method: str) -> dict[str, float]:
    def solve(key: jax.Array) -> jax.Array:
        return dgjax.minimize(RASTRIGIN.fun, bounds=RASTRIGIN.bounds, method=method, key=key).fun

    traced = jax.make_jaxpr(jax.vmap(solve))(_keys(100))
    return {"loops": len(list(accelerator_loops(traced.jaxpr)))}


def transformed(form: str, seeds: int = 100, evals: int = 5000) -> dict[str, float]:
    """Processor seconds of `sweep`, or of `jit(vmap(minimize))`."""

    def by_sweep(evals: int) -> jax.Array:
        return dgjax.sweep(RASTRIGIN.fun, bounds=RASTRIGIN.bounds, seeds=seeds, max_evals=evals).fun

    @jax.jit
    def by_vmap(evals: int) -> jax.Array:
        def solve(key: jax.Array) -> jax.Array:
            options = {"bounds": RASTRIGIN.bounds, "max_evals": evals}
            return dgjax.minimize(RASTRIGIN.fun, key=key, **options).fun

        return jax.vmap(solve)(_keys(seeds))

    run = {"sweep": by_sweep, "vmap": by_vmap}[form]
    first, warm = (_processor_seconds(lambda: run(evals), repeats) for repeats in (1, 3))
    return {"compile": first - warm, "warm": warm}


def _predator_fit() -> Callable[[jax.Array], jax.Array]:
    """Squared errors of a Lotka-Volterra model: four rates and two first populations."""
    import diffrax

    times = jnp.linspace(0, 10, 21)

    def growth(_: Any, y: jax.Array, p: jax.Array) -> jax.Array:
        return y * jnp.stack([p[0] - p[1] * y[1], p[3] * y[0] - p[2]])

    def populations(p: jax.Array) -> jax.Array:
        return diffrax.diffeqsolve(
            diffrax.ODETerm(growth),
            diffrax.Tsit5(),
            t0=0,
            t1=10,
            dt0=0.1,
            y0=p[4:],
            args=p,
            saveat=diffrax.SaveAt(ts=times),
            stepsize_controller=diffrax.PIDController(rtol=1e-6, atol=1e-8),
            max_steps=1024,
            throw=False,
        ).ys

    data = populations(jnp.array([1.1, 0.4, 0.9, 0.3, 1.5, 1.0]))
    return lambda p: jnp.sum((populations(p) - data) ** 2)


def fit(form: str, seeds: int = 16, evals: int = 3000) -> dict[str, float]:
    """A Diffrax model under `jit(vmap)`. evosax's `CMA_ES` has 10 children, and is clipped."""
    fun = _predator_fit()

    def ours(key: jax.Array) -> jax.Array:
        return dgjax.minimize(fun, bounds=[FIT_BOX] * 6, key=key, max_evals=evals).fun

    theirs = evosax_runs("CMA_ES", lambda p: fun(jnp.clip(p, *FIT_BOX)), 6, FIT_BOX, 10, evals)
    keys, compiled = _keys(seeds), []
    jitted = jax.jit(jax.vmap(ours) if form == "dgjax" else theirs)
    compiling = _processor_seconds(lambda: compiled.append(jitted.lower(keys).compile()))
    warm, start = _processor_seconds(lambda: compiled[0](keys), 2), time.perf_counter()
    jax.block_until_ready(compiled[0](keys))
    return {"compile": compiling, "warm": warm, "wall": time.perf_counter() - start}


if __name__ == "__main__":
    print(json.dumps(globals()[sys.argv[1]](**json.loads(sys.argv[2]))))
