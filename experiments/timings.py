"""Single measurements for `experiments.speed`, which runs each in a process of its own."""

import contextlib
import dataclasses
import functools
import io
import json
import os
import resource
import sys
import tempfile
import time
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

import dgjax
from experiments.counter import Case
from experiments.numpy_problems import FUNCTIONS
from experiments.solvers import solve
from experiments.suites import off_centre_box

CHILDREN = 100
REPEATS = 7  # A rate is the best of these, for dgjax and evosax alike.


def _seconds(work: Callable[[], Any], repeats: int = 1) -> float:
    def once() -> float:
        start = time.perf_counter()
        jax.block_until_ready(work())
        return time.perf_counter() - start

    return min(once() for _ in range(repeats))


def _megabytes() -> float:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024


def _sweep(method: Any, seeds: int, evals: int, dim: int = 10, **options: Any) -> dgjax.Result:
    problem = dgjax.problems.get("rastrigin", dim)
    return dgjax.sweep(
        problem.fun, bounds=problem.bounds, method=method, seeds=seeds, max_evals=evals, **options
    )


def sweep(
    method: str,
    settings: Any = None,
    dim: int = 10,
    seeds: int = 100,
    evals: int = 30_000,
    repeats: int = REPEATS,
    late_after: float = 0,
) -> Any:
    """`"late rate"` is after `late_after` more seconds of the same, when a loop may be fused."""
    chosen = dgjax.methods.get(method).replace(**settings or {})
    work = functools.partial(_sweep, chosen, seeds, evals, dim)
    first, seconds = _seconds(work), _seconds(work, repeats)
    end = time.perf_counter() + late_after
    while time.perf_counter() < end:
        work()
    return {
        "late rate": seeds * evals / (_seconds(work, repeats) if late_after else seconds),
        "compile": first - seconds,
        "seconds": seconds,
        "rate": seeds * evals / seconds,
        "megabytes": _megabytes(),
        "device": jax.devices()[0].device_kind,
    }


def evosax_runs(
    algorithm: str,
    objective: Callable[[jax.Array], jax.Array],
    dim: int,
    box: tuple[float, float],
    children: int,
    evals: int,
) -> Callable[[jax.Array], jax.Array]:
    """The best value of a run for each key."""
    from evosax import algorithms
    from evosax.algorithms.population_based.base import PopulationBasedAlgorithm

    fun = jax.vmap(objective)
    strategy = getattr(algorithms, algorithm)(population_size=children, solution=np.zeros(dim))
    params = strategy.default_params

    def generation(state: Any, key: jax.Array) -> tuple[Any, None]:
        ask_key, tell_key = jax.random.split(key)
        points, state = strategy.ask(ask_key, state, params)
        return strategy.tell(tell_key, points, fun(points), state, params)[0], None

    def run(key: jax.Array) -> jax.Array:
        points = jax.random.uniform(key, (children, dim), minval=box[0], maxval=box[1])
        has_population = isinstance(strategy, PopulationBasedAlgorithm)
        start = (points, fun(points)) if has_population else (points[0],)
        state = strategy.init(key, *start, params)
        state, _ = jax.lax.scan(generation, state, jax.random.split(key, evals // children))
        return state.best_fitness

    return jax.vmap(run)


def evosax(
    algorithm: str, dim: int = 10, seeds: int = 100, evals: int = 30_000, repeats: int = REPEATS
) -> Any:
    problem = dgjax.problems.get("rastrigin", dim)
    runs = evosax_runs(algorithm, problem.fun, dim, problem.bounds[0], CHILDREN, evals)
    keys = jax.random.split(jax.random.key(0), seeds)
    if jax.device_count() > 1 and jax.default_backend() == "cpu":
        mesh, spec = jax.sharding.Mesh(jax.devices(), ("seeds",)), jax.P("seeds")
        runs = jax.shard_map(runs, mesh=mesh, in_specs=spec, out_specs=spec, check_vma=False)
    start = time.perf_counter()
    compiled = jax.jit(runs).lower(keys).compile()
    compiling = time.perf_counter() - start
    seconds = _seconds(lambda: compiled(keys), repeats)
    return {"compile": compiling, "rate": seeds * evals / seconds}


def _case(name: str, seed: int, evals: int | None, stop: bool) -> Case:
    problem = dgjax.problems.get(name)
    target = np.array([problem.f_min + 1e-6 if stop else -np.inf])
    budget = evals or 10_000 * problem.dim
    bounds = off_centre_box(problem, name)
    return Case(f"{name}/{seed}", FUNCTIONS[name], problem.dim, bounds, None, target, budget)


def _time_peer(solver: str, case: Case) -> float:
    solve(solver, dataclasses.replace(case, budget=20))  # Imports are not timed.
    return _seconds(lambda: solve(solver, case).nfev)


def peer(solver: str, problem: str, seeds: int, evals: int | None = None, stop: bool = True) -> Any:
    """Wall time with every core busy, as if the seeds were spread over the cores perfectly."""
    import loky

    cases, cores = [_case(problem, seed, evals, stop) for seed in range(seeds)], os.cpu_count() or 1
    times = loky.get_reusable_executor(cores).map(_time_peer, [solver] * seeds, cases)
    return {"seconds": sum(times) / cores}


def earlier_search(problem: str) -> Any:
    """Of another function with as many variables."""
    bounds = [(0, 1)] * dgjax.problems.get(problem).dim
    return {"fun": float(dgjax.minimize(lambda x: abs(x).sum(), bounds=bounds).fun)}


def race(problem: str, seeds: int) -> Any:
    chosen, start = dgjax.problems.get(problem), time.perf_counter()
    bounds = off_centre_box(chosen, problem)
    runs = dgjax.sweep(chosen.fun, bounds=bounds, seeds=seeds, target=chosen.f_min + 1e-6)
    solved = float(np.mean(np.asarray(runs.status) == dgjax.Status.TARGET))
    return {"seconds": time.perf_counter() - start, "solved": solved}


def seeds() -> Any:
    _sweep("dg-es-plus", 100, 1)
    figures = {
        "100": _seconds(lambda: _sweep("dg-es-plus", 100, 10_000), 2),
        "100 MB": _megabytes(),
    }
    figures["1000"] = _seconds(lambda: _sweep("dg-es-plus", 1000, 10_000))
    _sweep("dg-es-plus", 10_000, 500)
    return figures | {"10000 MB": _megabytes()}


def overhead(evals: int = 200_000) -> Any:
    def watched(evals: int) -> dgjax.Result:
        with tempfile.TemporaryDirectory() as folder, contextlib.redirect_stderr(io.StringIO()):
            return _sweep(
                "es-plus", 100, evals, progress=True, history=True, checkpoint=f"{folder}/c"
            )

    watched(1), _sweep("es-plus", 100, 1)
    return {
        "with": _seconds(lambda: watched(evals), 2),
        "without": _seconds(lambda: _sweep("es-plus", 100, evals), 2),
    }


def command(evals: int) -> Any:
    from dgjax.cli import main

    line = f"run rastrigin --method dg-es-plus --seeds 100 --max-evals {evals} --no-cache"
    return {"seconds": _seconds(lambda: main(line.split())), "megabytes": _megabytes()}


if __name__ == "__main__":
    print(json.dumps(globals()[sys.argv[1]](**json.loads(sys.argv[2]))))
