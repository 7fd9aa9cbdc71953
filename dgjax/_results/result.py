"""What a run, or a sweep of runs, returns."""

import collections
import dataclasses
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from dgjax._files import PathLike, deliver
from dgjax._problem.history import History
from dgjax._problem.status import Status, message_of
from dgjax._problem.trees import is_traced, static
from dgjax._results.archive import write_archive
from dgjax._results.axes import Axes, complete, locate, positions
from dgjax._results.statistics import Sample, summarise
from dgjax._results.structure import as_containers, holds_numbers, named_leaves
from dgjax._results.table import Row, Table, strict_json


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Result:
    """The best point found. It is a pytree; in a sweep its fields have leading axes.

    Attributes:
        x: The best feasible point, or else the least violating one, structured like `x0`. For a
            noisy objective, the one believed best. NaN if the run was stopped before its first
            evaluation.
        fun: Its value; infinite if no finite value was seen. For a noisy objective, the mean of
            fresh evaluations that had no part in choosing `x`.
        fun_error: The standard error of `fun`: 0 for an exact objective, and infinite for a noisy
            one whose run ended too soon to estimate it.
        nfev: Evaluations used.
        nit: Iterations: generations of a strategy or hybrid, steps of a local search.
        status: Why the run ended, a `Status` as an integer.
        success: Whether a finite, feasible point was found. It does not say that it is optimal.
        violation: The most by which `x` misses a constraint (an equality, beyond its tolerance).
        history: The best value against evaluations, if `history` was set; else `None`.
        target: The value at which the run was told to stop; `None` if there was none.
        method: The method's name.
        maximize: Whether higher values were sought.
        axes: For a sweep, the name and the labels of each leading axis. Seeds come last.

    Examples:
        >>> import dgjax
        >>> kinked = lambda x: abs(x - 1).sum()
        >>> runs = dgjax.sweep(kinked, bounds=[(-5, 5)] * 2, method="es-plus", seeds=3)
        >>> runs.x.shape, runs.best().message
        ((3, 2), 'The budget of evaluations was spent.')
    """

    x: Any
    fun: Any
    nfev: Any
    nit: Any
    status: Any
    success: Any
    violation: Any
    history: History | None = None
    target: Any = None
    method: str = static("")
    maximize: bool = static(False)
    axes: Axes = static(())
    fun_error: Any = None
    _gaps: Any = None  # With a loss or constraints, what `message_of` takes.

    @property
    def message(self) -> Any:
        """Why the run ended, in words; for a batch, a (nested) list with one for each run."""
        if is_traced(self.status):
            raise TypeError("result.message needs real values. Under jit, use result.status.")
        status = np.asarray(self.status)
        gaps = np.zeros((*status.shape, 0)) if self._gaps is None else np.asarray(self._gaps)
        messages = [
            message_of(int(status[run]), gaps[run].tolist()) for run in np.ndindex(status.shape)
        ]
        return np.array(messages, object).reshape(status.shape).tolist()

    def summary(self, target: float | None = None) -> Table:
        """Statistics over the seeds, with a row for each cell of a sweep's grid and data.

        A run that found no finite, feasible point counts in `failed`, ranks last in `best`,
        `median` and `worst`, and is left out of `mean` and `deviation`. `evals` is the mean
        `nfev`, and for a noisy objective `fun_error` is the median standard error of the values.
        `reached` counts the runs that met the target and `target_rate` is their share.
        `expected_evals` is all evaluations spent before reaching it, divided by `reached`.

        Args:
            target: The value that counts as solved; by default the runs' own.
        """
        return summarise([(labels, sample, target) for labels, sample in samples(self)])

    def select(self, labels: Mapping[str, Any] | None = None, /, **more: Any) -> "Result":
        """The runs with these labels, as in `runs.select(seed=3)`.

        One label drops its axis and a list keeps it. Names with dots go in a dict.
        """
        result = _fetched(self)
        for name, wanted in {**(labels or {}), **more}.items():
            result = _take(result, *locate(result.axes, name, wanted))
        return result

    def best(self) -> "Result":
        """The best run of a batch: feasible before infeasible, then by value."""
        result = _fetched(self)
        values = np.ravel(-result.fun if self.maximize else result.fun)
        first = np.lexsort((values, result.violation.ravel(), ~(values < np.inf)))[0]
        return _at(result, np.unravel_index(first, result.fun.shape))

    def save(self, path: PathLike) -> None:
        """Writes everything to one file, atomically, for `dgjax.load`. Name it `*.npz`."""
        facts, arrays = split(self)
        write_archive(path, {"kind": "result", **facts}, arrays)

    def to_csv(self, path: PathLike | None = None) -> str:
        """CSV with a row for each run and a column for each variable; written to `path` too."""
        return Table(flat_rows(self)).to_csv(path)

    def to_frame(self) -> Any:
        """The rows of `to_csv` as a `pandas.DataFrame`."""
        return Table(flat_rows(self)).to_frame()

    def to_json(self, path: PathLike | None = None) -> str:
        """Strict JSON of the summary, the best run and all runs; written to `path` too.

        NaN and the infinities become null. The history is left out: `save` keeps it.
        """
        return deliver(strict_json(document(self)), path)

    def __repr__(self) -> str:
        if not isinstance(self.fun, np.ndarray | np.generic | jax.Array) or is_traced(self):
            return f"Result(method={self.method!r}, fun={self.fun!r})"
        fun, nfev = np.asarray(self.fun), np.asarray(self.nfev)
        if fun.ndim == 0:
            with np.printoptions(precision=6, threshold=12, edgeitems=3):
                x = str(jax.tree.map(lambda leaf: _Shown(leaf), self.x))
            violation = f", violation={float(self.violation):.3g}" if self.violation > 0 else ""
            error = f" +- {float(self.fun_error):.2g}" if self.fun_error else ""
            return (
                f"Result(fun={fun:.10g}{error}{violation}, nfev={nfev}, "
                f"success={bool(self.success)}, "
                f"method={self.method!r},\n       x={x},\n       message={self.message!r})"
            )
        sign, found = -1 if self.maximize else 1, np.count_nonzero(self.success)
        ranked = np.where(np.asarray(self.success), sign * fun, np.inf)
        best, median = (sign * ranked.min(), sign * np.median(ranked)) if found else (0, 0)
        values = f"best={best:.6g}, median={median:.6g}, " if found else ""
        counts = collections.Counter(np.asarray(self.status).ravel().tolist())
        ends = ", ".join(f"{count} {Status(code).name}" for code, count in counts.most_common())
        return (
            f"Result(shape={fun.shape}, {values}success={found}/{fun.size}, "
            f"method={self.method!r}, status: {ends})"
        )


class _Shown:
    """Prints an array inside a pytree without its type."""

    def __init__(self, array: Any) -> None:
        self._array = np.asarray(array) if holds_numbers(array) else array

    def __repr__(self) -> str:
        return " ".join(str(self._array).split())


def samples(result: Result) -> list[tuple[Row, Sample]]:
    """The runs of each cell, with the cell's labels."""
    result = _fetched(result)
    has_seeds = result.axes and result.axes[-1][0] in ("seed", "run")
    cells = positions(result.axes[:-1] if has_seeds else result.axes)
    return [(labels, Sample.of(_at(result, index))) for index, labels in cells]


def flat_rows(result: Result, with_error: bool = False) -> list[Row]:
    """A row for each run, with a column for each variable, and under noise for `fun_error`."""
    rows, with_error = _rows(result), with_error or bool(np.any(result.fun_error))
    for row in rows:
        if not with_error:
            del row["fun_error"]
        for name, leaf in named_leaves(row.pop("x")).items():
            for index, value in np.ndenumerate(leaf):
                row[f"x{name}" + "".join(f"[{i}]" for i in index)] = value.item()
    return rows


def document(result: Result, target: float | None = None) -> dict[str, Any]:
    """What `to_json` writes."""
    [best] = _rows(result.best())
    return {
        "method": result.method,
        "maximize": result.maximize,
        "axes": dict(_fetched(result).axes),
        "summary": result.summary(target).rows,
        "best": best,
        "runs": _rows(result),
    }


def split(result: Result) -> tuple[dict[str, Any], dict[str, Any]]:
    """The static fields and the arrays, each by name."""
    arrays = dict(vars(_fetched(result)))
    arrays["x"] = as_containers(arrays["x"])
    facts = {name: getattr(result, name) for name in ("method", "maximize", "axes")}
    if (gaps := arrays.pop("_gaps")) is not None:  # Among the facts, which dgjax 0.2 passes over.
        facts["gaps"] = [gaps.shape, np.flatnonzero(gaps).tolist(), gaps[gaps != 0].tolist()]
    return facts, {name: value for name, value in arrays.items() if name not in facts}


def join(facts: dict[str, Any], arrays: dict[str, Any]) -> Result:
    """Undoes `split`, after a trip through a file."""
    history = arrays["history"] and History(*arrays["history"])
    gaps = None
    if "gaps" in facts:
        shape, places, entries = facts["gaps"]
        (gaps := np.zeros(shape, np.int32)).flat[places] = entries
    return Result(
        **arrays | {"history": history},
        _gaps=gaps,
        method=facts["method"],
        maximize=facts["maximize"],
        axes=tuple((name, tuple(labels)) for name, labels in facts["axes"]),
    )


def _fetched(result: Result) -> Result:
    """With NumPy arrays, which keep their precision and compile nothing, and every axis named."""
    if is_traced(result):
        raise TypeError("Reading a Result needs real values. Return it from jit or vmap first.")
    x = jax.tree.map(lambda leaf: np.asarray(leaf) if holds_numbers(leaf) else leaf, result.x)
    result = jax.tree.map(np.asarray, dataclasses.replace(result, x=None))
    error = np.zeros_like(result.fun) if result.fun_error is None else result.fun_error
    axes = complete(result.axes, result.fun.shape)
    return dataclasses.replace(result, x=x, fun_error=error, axes=axes)


def _indexed(result: Result, index: tuple[Any, ...]) -> Result:
    """A model's leaves that are not arrays have no axes: all runs share them."""
    return jax.tree.map(lambda leaf: leaf[(*index, ...)] if hasattr(leaf, "ndim") else leaf, result)


def _at(result: Result, index: tuple[Any, ...]) -> Result:
    return dataclasses.replace(_indexed(result, index), axes=result.axes[len(index) :])


def _take(result: Result, axis: int, index: int | list[int]) -> Result:
    name, labels = result.axes[axis]
    kept = ((name, tuple(labels[i] for i in index)),) if isinstance(index, list) else ()
    result = _indexed(result, (*[slice(None)] * axis, np.array(index)))
    return dataclasses.replace(result, axes=result.axes[:axis] + kept + result.axes[axis + 1 :])


def _rows(result: Result) -> list[Row]:
    result = _fetched(result)
    leaves, structure = jax.tree.flatten(as_containers(result.x))
    numbers = ("fun", "fun_error", "nfev", "nit", "success", "violation")
    return [
        labels
        | {name: getattr(result, name)[index].item() for name in numbers}
        | {
            "status": Status(result.status[index]).name,
            "x": jax.tree.unflatten(structure, [leaf[index] for leaf in leaves]),
        }
        for index, labels in positions(result.axes)
    ]
