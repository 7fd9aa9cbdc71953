"""Many runs in one compilation: seeds, a grid of settings, and a batch of data."""

import dataclasses
import itertools
import math
import numbers
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import jax
import numpy as np

from dgjax._front.execute import Oversight, execute
from dgjax._front.inputs import read_count, read_job, seed_words
from dgjax._front.options import split_options
from dgjax._front.result import Axes, Result
from dgjax._problem.trees import thaw
from dgjax._run.job import Job, Variation, with_setting
from dgjax.methods import Method

MOST_RUNS = 10_000_000  # Their results alone take gigabytes.


def sweep(
    fun: Callable[..., Any],
    x0: Any = None,
    *,
    seeds: int | Sequence[int],
    grid: Mapping[str, Sequence[float]] | None = None,
    batch_args: Any = (),
    mesh: jax.sharding.Mesh | None = None,
    block_size: int | None = None,
    **options: Any,
) -> Result:
    """Runs `minimize` for many seeds, and optionally many settings and data, compiled once.

    Seed s draws the same random numbers as `minimize(key=s)`, in any batch and on any device.

    Args:
        fun: As for `minimize`.
        x0: As for `minimize`; every run starts there.
        seeds: A count, meaning 0 to count - 1, or a list of integers. With the grid and the data
            they may make up to ten million runs.
        grid: Values to try for numeric settings of the method, by name. A dotted name such as
            `"local.shrink"` or `"strategies.1.step_size"` reaches into a part. Every combination
            is run.
        batch_args: Like `args`, but each array has a leading axis of problems. One item of each
            is passed to `fun`, after `args`.
        mesh: The devices to use; by default all, those of other processes of `jax.distributed`
            included.
        block_size: How many runs share the batches in which the objective is called. By default
            one on a CPU, which has a thread for each core, and all of them on an accelerator.
        **options: Any keyword of `minimize` except `key`. A `callback` gets all runs at once.

    Returns:
        A `Result` with a leading axis for each setting in `grid`, then one for `batch_args`, then
            one for the seeds. `result.axes` names and labels them.

    Examples:
        >>> import dgjax
        >>> kinked = lambda x: abs(x - 1).sum()
        >>> runs = dgjax.sweep(kinked, bounds=[(-5, 5)] * 2, method="es-plus", seeds=[3, 5])
        >>> runs.axes, runs.x.shape
        ((('seed', (3, 5)),), (2, 2))
    """
    options, watching = split_options(options, "sweep", without=["key"])
    if mesh is not None and not isinstance(mesh, jax.sharding.Mesh):
        raise TypeError(f"mesh must be a jax.sharding.Mesh, but is {mesh!r}.")
    block_size = None if block_size is None else int(read_count(block_size, "block_size"))
    listed = _read_seeds(seeds)
    job, axes = _vary(read_job(fun, x0, **options), grid or {}, batch_args, len(listed))
    words = np.stack([seed_words(seed) for seed in listed])
    cells = np.arange(np.prod([len(labels) for _, labels in axes], dtype=int), dtype=np.uint32)
    identities = np.column_stack([np.tile(words, (len(cells), 1)), cells.repeat(len(words))])
    axes += (("seed", tuple(map(int, listed))),)
    return execute(job, identities, axes, Oversight(**watching, mesh=mesh, block_size=block_size))


def _read_seeds(seeds: Any) -> list[Any]:
    if isinstance(seeds, numbers.Number):
        return list(range(read_count(seeds, "seeds", MOST_RUNS)))
    if isinstance(seeds, Sequence) or getattr(seeds, "ndim", 0) > 0:
        _check_runs(len(seeds))
    listed = seeds.tolist() if hasattr(seeds, "tolist") else seeds
    if isinstance(listed, str) or not hasattr(listed, "__len__") or len(listed) == 0:
        raise ValueError(f"seeds must be a count or a list of integers, but is {seeds!r}.")
    return list(listed)


def _check_runs(runs: int) -> None:
    if runs > MOST_RUNS:
        raise ValueError(
            f"The seeds, grid and batch_args make {runs:,} runs, but a sweep holds at most "
            f"{MOST_RUNS:,}. Split it into several."
        )


def _vary(job: Job, grid: Mapping[str, Any], batch_args: Any, seeds: int) -> tuple[Job, Axes]:
    """The job with a table of what differs between its cells, and the axes of those cells."""
    if not isinstance(grid, Mapping):
        raise TypeError(f"grid must be a dict from a setting's name to values, but is {grid!r}.")
    data = batch_args if type(batch_args) is tuple else (batch_args,)
    if not grid and not data:
        return job, ()
    axes = tuple((path, _read_values(thaw(job.method), path, grid[path])) for path in grid)
    if data:
        lengths = {np.shape(leaf)[:1] for leaf in jax.tree.leaves(data)}
        if len(lengths) != 1 or lengths & {(), (0,)}:
            raise ValueError(
                "Every array in batch_args needs a leading axis of one length, the number of "
                f"problems, but the shapes are {jax.tree.map(np.shape, data)}. Stack the problems "
                "with np.stack, and pass what they share through args."
            )
        axes += (("data", tuple(range(*lengths.pop()))),)
    _check_runs(seeds * math.prod(len(labels) for _, labels in axes))
    columns = [np.array(c) for c in zip(*itertools.product(*(v for _, v in axes)), strict=True)]
    settings = {
        path: column.astype(job.space.lower.dtype if column.dtype.kind == "f" else np.int32)
        for path, column in zip(grid, columns, strict=False)
    }
    variation = Variation(settings, columns[-1].astype(np.int32) if data else None, data)
    return dataclasses.replace(job, variation=variation), axes


def _read_values(method: Method, path: str, values: Any) -> tuple[Any, ...]:
    known = list(_numeric_settings(method))
    if path not in known:
        raise ValueError(
            f"{path!r} is not a numeric setting of this method, which has: {', '.join(known)}. "
            "A setting that changes shapes or code needs a sweep of its own; see dgjax.compare."
        )
    array = np.asarray(values)
    if array.ndim != 1 or array.size == 0 or array.dtype.kind not in "iuf":
        raise ValueError(f"grid[{path!r}] must be a list of numbers, but is {values!r}.")
    for value in array.tolist():
        with_setting(method, path, value)  # The method checks its own settings.
    return tuple(array.tolist())


def _numeric_settings(value: Any, path: str = "") -> Iterator[str]:
    """The dotted names of the settings that are traced."""
    if isinstance(value, Method):
        fields = (f.name for f in dataclasses.fields(value) if not f.metadata.get("static"))
        parts: Any = ((name, getattr(value, name)) for name in fields)
    elif isinstance(value, tuple | list):
        parts = enumerate(value)
    else:
        yield from [path] if value is None or np.isscalar(value) else []
        return
    for name, part in parts:
        yield from _numeric_settings(part, f"{path}.{name}" if path else name)
