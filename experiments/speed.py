"""Speed and memory, each as a ratio to a peer or a baseline in the same run.

    python -m experiments.speed [NAME ...]
    python -m experiments.speed device     # On a GPU or TPU, if JAX has one.

Every measurement gets a fresh process without a compilation cache, unless it says otherwise. Run
nothing else meanwhile.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator
from typing import Any

from experiments.numpy_problems import FUNCTIONS

Row = tuple[str, str, str, str]  # What, ours, the peer, the ratio.
_LATE = 90  # Seconds of searching, after which a cheap function has its fused loop.


def _measure(
    name: str, devices: int = 1, x64: bool = True, cache: str = "0", **options: Any
) -> dict[str, float]:
    environment = os.environ | {
        "DGJAX_CACHE_DIR": cache,
        "JAX_ENABLE_COMPILATION_CACHE": "0",
        "JAX_ENABLE_X64": str(int(x64)),
        "JAX_NUM_CPU_DEVICES": str(devices),
        "OPENBLAS_NUM_THREADS": "1",
    }
    module, _, name = name.rpartition(".")
    command = [sys.executable, "-m", f"experiments.{module or 'timings'}", name]
    command.append(json.dumps(options))
    output = subprocess.run(command, env=environment, check=True, stdout=subprocess.PIPE).stdout
    return json.loads(output.splitlines()[-1])


def _rates(what: str, ours: dict[str, float], peer: dict[str, float]) -> Row:
    ratio = ours["rate"] / peer["rate"]
    return what, f"{ours['rate'] / 1e6:.2f} M/s", f"{peer['rate'] / 1e6:.2f} M/s", f"{ratio:.2f}"


def _early_and_late(what: str, ours: dict[str, float], peer: dict[str, float]) -> Iterator[Row]:
    yield _rates(what, ours, peer)
    yield _rates(f"The same, {_LATE} s later", {"rate": ours["late rate"]}, peer)


def _amounts(what: str, ours: float, peer: float, unit: str = "s") -> Row:
    return what, f"{ours:.3g} {unit}", f"{peer:.3g} {unit}", f"{ours / peer:.2f}"


def throughput() -> Iterator[Row]:
    """10-D Rastrigin, 100 seeds, 100 children."""
    peers = {name: _measure("evosax", algorithm=name) for name in ("SAMR_GA", "CMA_ES")}
    methods = "es-plus", "dg-es-plus", "auto"
    ours = {name: _measure("sweep", method=name, late_after=_LATE) for name in methods}
    fastest = max(peers, key=lambda name: peers[name]["rate"])
    for name in ours:
        yield from _early_and_late(f"`{name}` against `{fastest}`", ours[name], peers[fastest])
    sharded = _measure("evosax", devices=2, algorithm=fastest)
    for name in ours:
        yield _rates(f"`{name}` against the same on two CPU devices", ours[name], sharded)
    cma = _measure("sweep", method="cma-es", settings={"population": 100, "max_doublings": 0})
    yield _rates("`cma-es` against evosax's `CMA_ES`", cma, peers["CMA_ES"])
    peer = _measure("evosax", algorithm=fastest, seeds=1, evals=100_000)
    for name in ("es-plus", "auto"):
        lone = _measure("sweep", method=name, seeds=1, evals=100_000, late_after=_LATE)
        yield from _early_and_late(f"`{name}` against `{fastest}`, one seed", lone, peer)
    for name in ("dg-es-plus", "auto"):
        what = f"Compiling `{name}`, against evosax's `CMA_ES`"
        yield _amounts(what, ours[name]["compile"], peers["CMA_ES"]["compile"])


def shapes() -> Iterator[Row]:
    for what, options in (
        ("n = 2", {"dim": 2}),
        ("n = 100", {"dim": 100, "evals": 4000}),
        ("float32", {"x64": False}),
    ):
        ours = _measure("sweep", method="es-plus", **options)
        peer = _measure("evosax", algorithm="SAMR_GA", **options)
        yield _rates(f"`es-plus` against `SAMR_GA`, {what}", ours, peer)


def budget() -> Iterator[Row]:
    """100 seeds of 100,000 evaluations, with compilation. Python's peers run 2, and are scaled."""
    ours = _measure("sweep", method="auto", evals=100_000, repeats=1)
    options = {"problem": "rastrigin", "seeds": 2, "evals": 100_000, "stop": False}
    peers = {s: 50 * _measure("peer", solver=s, **options)["seconds"] for s in ("pycma", "biteopt")}
    peer = _measure("evosax", devices=2, algorithm="SAMR_GA", evals=100_000, repeats=1)
    peers["evosax's `SAMR_GA` on two devices"] = peer["compile"] + 100 * 100_000 / peer["rate"]
    for name, seconds in peers.items():
        what = f"`auto`, 100 seeds of 100,000 with compilation, against {name}"
        yield _amounts(what, ours["compile"] + ours["seconds"], seconds)


def counts() -> Iterator[Row]:
    """One block of 100 runs, of 5,000 evaluations each: in lockstep, and as a CPU takes it."""
    for method in ("auto", "cma-es", "dg-es-plus"):
        for form, in_lockstep in ("in lockstep", True), ("on a CPU", False):
            seen = _measure("batching.calls", method=method, in_lockstep=in_lockstep)
            for what, ours, lone in (
                ("objective calls in series, against a lone run's", seen["block"], seen["lone"]),
                ("points computed, against points used", seen["computed"], seen["used"]),
            ):
                what = f"`{method}` {form}: {what}"
                yield what, f"{ours:,.0f}", f"{lone:,.0f}", f"{ours / lone:.2f}"
        loops = _measure("batching.loops", method=method)
        yield f"`{method}`: loops with a tested condition, on a GPU", str(loops["loops"]), "", ""


def vmap() -> Iterator[Row]:
    """In processor time."""
    for what, name, ours, peer in (
        ("`jit(vmap(minimize))` against `sweep`", "transformed", "vmap", "sweep"),
        ("The Diffrax fit, `auto` against evosax's `CMA_ES`", "fit", "dgjax", "evosax"),
    ):
        first, second = (_measure(f"batching.{name}", form=form) for form in (ours, peer))
        yield _amounts(f"{what}, warm", first["warm"], second["warm"])
        yield _amounts(f"{what}, compiling", first["compile"], second["compile"])


def device() -> Iterator[Row]:
    """Wall time on JAX's default device, in float32."""
    options = {"x64": False, "seeds": 1000, "evals": 5000}
    peer = _measure("evosax", algorithm="CMA_ES", **options)
    for name in ("es-plus", "cma-es", "auto"):
        ours = _measure("sweep", method=name, **options)
        yield _rates(f"`{name}` on {ours['device']}, against evosax's `CMA_ES`", ours, peer)
    fits = (_measure("batching.fit", x64=False, form=form) for form in ("dgjax", "evosax"))
    yield _amounts("The Diffrax fit, warm", *(fit["wall"] for fit in fits))


def race() -> Iterator[Row]:
    """1,000 seeds to 1e-6, or to 10,000 n evaluations. Peers run fewer seeds, and are scaled.

    An earlier process has left the solver on disk, by a search of another function.
    """
    for problem in FUNCTIONS:
        with tempfile.TemporaryDirectory() as cache:
            _measure("earlier_search", cache=cache, problem=problem)
            ours = _measure("race", cache=cache, problem=problem, seeds=1000)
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
    for benchmark in (throughput, shapes, budget, race, counts, vmap, scaling, memory, device)
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("names", nargs="*", metavar="NAME", help=", ".join(BENCHMARKS))
    names = parser.parse_args().names or [name for name in BENCHMARKS if name != "device"]
    if unknown := set(names) - BENCHMARKS.keys():
        parser.error(f"unknown benchmark {unknown.pop()}; choose from {', '.join(BENCHMARKS)}")
    print("| Measure | dgjax | Peer or baseline | Ratio |\n|---|---|---|---|")
    for name in names:
        for row in BENCHMARKS[name]():
            print(f"| {' | '.join(row)} |", flush=True)


if __name__ == "__main__":
    main()
