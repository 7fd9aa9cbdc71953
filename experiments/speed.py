"""Speed and memory, each as a ratio to a peer or a baseline in the same run.

    python -m experiments.speed [NAME ...]

Every measurement gets a fresh process without a compilation cache. Run nothing else meanwhile.
"""

import argparse
import json
import os
import subprocess
import sys
from collections.abc import Callable, Iterator
from typing import Any

from experiments.numpy_problems import FUNCTIONS

Row = tuple[str, str, str, str]  # What, ours, the peer, the ratio.


def _measure(name: str, devices: int = 1, x64: bool = True, **options: Any) -> dict[str, float]:
    environment = os.environ | {
        "JAX_ENABLE_COMPILATION_CACHE": "0",
        "JAX_ENABLE_X64": str(int(x64)),
        "JAX_NUM_CPU_DEVICES": str(devices),
        "OPENBLAS_NUM_THREADS": "1",
    }
    command = [sys.executable, "-m", "experiments.timings", name, json.dumps(options)]
    output = subprocess.run(command, env=environment, check=True, stdout=subprocess.PIPE).stdout
    return json.loads(output.splitlines()[-1])


def _rates(what: str, ours: dict[str, float], peer: dict[str, float]) -> Row:
    ratio = ours["rate"] / peer["rate"]
    return what, f"{ours['rate'] / 1e6:.2f} M/s", f"{peer['rate'] / 1e6:.2f} M/s", f"{ratio:.2f}"


def _amounts(what: str, ours: float, peer: float, unit: str = "s") -> Row:
    return what, f"{ours:.3g} {unit}", f"{peer:.3g} {unit}", f"{ours / peer:.2f}"


def throughput() -> Iterator[Row]:
    """10-D Rastrigin, 100 seeds, 100 children."""
    peers = {name: _measure("evosax", algorithm=name) for name in ("SAMR_GA", "CMA_ES")}
    ours = {name: _measure("sweep", method=name) for name in ("es-plus", "dg-es-plus", "auto")}
    fastest = max(peers, key=lambda name: peers[name]["rate"])
    for name in ours:
        yield _rates(f"`{name}` against evosax's `{fastest}`", ours[name], peers[fastest])
    sharded = _measure("evosax", devices=2, algorithm=fastest)
    yield _rates("`es-plus` against the same on two CPU devices", ours["es-plus"], sharded)
    cma = _measure("sweep", method="cma-es", settings={"population": 100, "max_doublings": 0})
    yield _rates("`cma-es` against evosax's `CMA_ES`", cma, peers["CMA_ES"])
    for name in ("dg-es-plus", "auto"):
        what = f"Compiling `{name}`, against evosax's `CMA_ES`"
        yield _amounts(what, ours[name]["compile"], peers["CMA_ES"]["compile"])


def shapes() -> Iterator[Row]:
    for what, options in (
        ("n = 2", {"dim": 2}),
        ("n = 100", {"dim": 100, "evals": 4000}),
        ("float32", {"x64": False}),
        ("one seed", {"seeds": 1, "evals": 1_000_000}),
    ):
        ours = _measure("sweep", method="es-plus", **options)
        peer = _measure("evosax", algorithm="SAMR_GA", **options)
        yield _rates(f"`es-plus` against `SAMR_GA`, {what}", ours, peer)


def pycma() -> Iterator[Row]:
    ours = _measure("sweep", method="auto", evals=100_000, repeats=1)
    peer = _measure("peer", solver="pycma", problem="rastrigin", seeds=2, evals=100_000, stop=False)
    what = "`auto`, 100 seeds of 100,000 with compilation, against pycma (2 seeds, times 50)"
    yield _amounts(what, ours["compile"] + ours["seconds"], 50 * peer["seconds"])
    host = _measure("host")
    what = "Solver time per evaluation on a NumPy objective, `auto` against pycma"
    yield _amounts(what, 1e6 * host["auto"], 1e6 * host["pycma"], "µs")


def race() -> Iterator[Row]:
    """1,000 seeds to 1e-6, or to 10,000 n evaluations. Peers run fewer seeds, and are scaled."""
    for problem in FUNCTIONS:
        ours = _measure("race", problem=problem, seeds=1000)
        peers = {
            solver: _measure("peer", solver=solver, problem=problem, seeds=seeds)["seconds"]
            * 1000
            / seeds
            for solver, seeds in (
                ("pycma", 2),
                ("scipy-de", 2),
                ("dual-annealing", 20),
                ("biteopt", 40),
            )
        }
        fastest = min(peers, key=peers.__getitem__)
        what = (
            f"`auto` on {problem} ({ours['solved']:.1%} solved) against the fastest peer, {fastest}"
        )
        yield _amounts(what, ours["seconds"], peers[fastest])


def scaling() -> Iterator[Row]:
    small, large = (
        _measure("sweep", method="auto", dim=n, seeds=2, evals=60_000, repeats=1)
        for n in (100, 1000)
    )
    yield _amounts(
        "`auto` per evaluation, n = 1,000 against n = 100",
        1e6 / large["rate"],
        1e6 / small["rate"],
        "µs",
    )
    yield _amounts("Peak memory of those", large["megabytes"], small["megabytes"], "MB")
    seeds = _measure("seeds")
    yield _amounts("`dg-es-plus`, 1,000 seeds against 100", seeds["1000"], seeds["100"])
    yield _amounts(
        "Peak memory, 10,000 seeds against 100", seeds["10000 MB"], seeds["100 MB"], "MB"
    )
    watched = _measure("overhead")
    yield _amounts(
        "Progress, history and checkpoints, against none", watched["with"], watched["without"]
    )


def memory() -> Iterator[Row]:
    usual, tenfold = (_measure("command", evals=evals) for evals in (1_000_000, 10_000_000))
    what = "Peak memory of `dgjax run`, 100 seeds of 10,000,000 against 1,000,000"
    yield _amounts(what, tenfold["megabytes"], usual["megabytes"], "MB")
    yield _amounts("Wall time of those", tenfold["seconds"], usual["seconds"])


BENCHMARKS: dict[str, Callable[[], Iterator[Row]]] = {
    benchmark.__name__: benchmark
    for benchmark in (throughput, shapes, pycma, race, scaling, memory)
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("names", nargs="*", metavar="NAME", help=", ".join(BENCHMARKS))
    names = parser.parse_args().names or list(BENCHMARKS)
    if unknown := set(names) - BENCHMARKS.keys():
        parser.error(f"unknown benchmark {unknown.pop()}; choose from {', '.join(BENCHMARKS)}")
    print("| Measure | dgjax | Peer or baseline | Ratio |\n|---|---|---|---|")
    for name in names:
        for row in BENCHMARKS[name]():
            print(f"| {' | '.join(row)} |", flush=True)


if __name__ == "__main__":
    main()
