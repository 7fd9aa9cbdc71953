"""What a run, or a sweep of runs, returns."""

import collections
import dataclasses
from collections.abc import Callable, Mapping
from typing import Any, ClassVar, Self, TypeVar

import jax
import numpy as np

from dgjax._files import PathLike, deliver
from dgjax._problem.history import History
from dgjax._problem.status import Status, message_of
from dgjax._problem.trees import is_traced, static
from dgjax._results.archive import write_archive
from dgjax._results.axes import Axes, complete, locate, positions
from dgjax._results.evaluations import Evaluations, with_axes
from dgjax._results.statistics import Sample, summarise
from dgjax._results.structure import as_containers, columns_of, holds_numbers
from dgjax._results.table import Row, Table, strict_json

R = TypeVar("R", bound="Result")
_NUMBERS = "fun", "fun_error", "nfev", "nit", "success", "violation"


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
        evaluations: Every evaluation, if `log` was set; else `None`.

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
    evaluations: Evaluations | None = None

    _KIND: ClassVar[str] = "result"
    _POINTS: ClassVar[tuple[str, ...]] = ("x",)  # The fields that are structured like `x`.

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

    def select(self, labels: Mapping[str, Any] | None = None, /, **more: Any) -> Self:
        """The runs with these labels, as in `runs.select(seed=3)`.

        One label drops its axis and a list keeps it. Names with dots go in a dict.
        """
        result = fetched(self)
        for name, wanted in {**(labels or {}), **more}.items():
            result = _take(result, *locate(result.axes, name, wanted))
        return result

    def best(self) -> Self:
        """The best run of a batch: feasible before infeasible, then by value."""
        result = fetched(self)
        values = np.ravel(-result.fun if self.maximize else result.fun)
        first = np.lexsort((values, result.violation.ravel(), ~(values < np.inf)))[0]
        return run_at(result, np.unravel_index(first, result.fun.shape))

    def save(self, path: PathLike) -> None:
        """Writes everything to one file, atomically, for `dgjax.load`. Name it `*.npz`."""
        facts, arrays = split(self)
        write_archive(path, {"kind": self._KIND, **facts}, arrays)

    def to_csv(self, path: PathLike | None = None) -> str:
        """CSV with a row for each run and a column for each variable; written to `path` too."""
        return Table(self._flat_rows()).to_csv(path)

    def to_frame(self) -> Any:
        """The rows of `to_csv` as a `pandas.DataFrame`."""
        return Table(self._flat_rows()).to_frame()

    def to_json(self, path: PathLike | None = None) -> str:
        """Strict JSON of the summary, the best run and all runs; written to `path` too.

        NaN and the infinities become null. The history is left out: `save` keeps it.
        """
        return deliver(strict_json(self._document()), path)

    def _flat_rows(self) -> list[Row]:
        return flat_rows(self)

    def _document(self) -> dict[str, Any]:
        return document(self)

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
    result = fetched(result)
    has_seeds = result.axes and result.axes[-1][0] in ("seed", "run")
    cells = positions(result.axes[:-1] if has_seeds else result.axes)
    return [(labels, Sample.of(run_at(result, index))) for index, labels in cells]


def flat_rows(result: Result, with_error: bool = False) -> list[Row]:
    """A row for each run, with a column for each variable, and under noise for `fun_error`."""
    rows, with_error = _rows(result), with_error or bool(np.any(result.fun_error))
    for row in rows:
        if not with_error:
            del row["fun_error"]
        row |= {name: value.item() for name, value in columns_of(row.pop("x")).items()}
    return rows


def document(result: Result, target: float | None = None) -> dict[str, Any]:
    """What `to_json` writes."""
    [best] = _rows(result.best())
    return {
        "method": result.method,
        "maximize": result.maximize,
        "axes": dict(fetched(result).axes),
        "summary": result.summary(target).rows,
        "best": best,
        "runs": _rows(result),
    }


def split(result: Result) -> tuple[dict[str, Any], dict[str, Any]]:
    """The static fields and the arrays, each by name."""
    arrays = dict(vars(fetched(result)))
    arrays |= {name: as_containers(arrays[name]) for name in result._POINTS}
    fields = (field.name for field in dataclasses.fields(result) if field.metadata.get("static"))
    facts = {name: getattr(result, name) for name in fields}
    if (log := arrays.pop("evaluations")) is not None:
        arrays["evaluations"] = [as_containers(log.x), log.fun, log.constraints, log.count]
        facts["constraint_names"] = log.constraint_names
    if (gaps := arrays.pop("_gaps")) is not None:  # Among the facts, which dgjax 0.2 passes over.
        facts["gaps"] = [gaps.shape, np.flatnonzero(gaps).tolist(), gaps[gaps != 0].tolist()]
    return facts, {name: value for name, value in arrays.items() if name not in facts}


def join(facts: dict[str, Any], arrays: dict[str, Any], kind: type[Result] = Result) -> Result:
    """Undoes `split`, after a trip through a file."""
    history = arrays["history"] and History(*arrays["history"])
    gaps = None
    if "gaps" in facts:
        shape, places, entries = facts["gaps"]
        (gaps := np.zeros(shape, np.int32)).flat[places] = entries
    fields = (field.name for field in dataclasses.fields(kind) if field.metadata.get("static"))
    own, log = {name: _as_tuples(facts[name]) for name in fields}, arrays.get("evaluations")
    if log is not None:
        log = Evaluations(*log, tuple(facts["constraint_names"]), own["axes"])  # type: ignore[call-arg]
    return kind(**{**arrays, **own, "history": history, "evaluations": log, "_gaps": gaps})


def with_points(result: R, change: Callable[[Any], Any]) -> R:
    """With a change to each field that is structured like `x`, in the log too."""
    points = {name: getattr(result, name) for name in result._POINTS}
    points = {name: change(tree) for name, tree in points.items() if tree is not None}
    if (log := result.evaluations) is not None:
        points["evaluations"] = dataclasses.replace(log, x=change(log.x))
    return dataclasses.replace(result, **points)


def _as_tuples(value: Any) -> Any:
    return tuple(map(_as_tuples, value)) if isinstance(value, list) else value


def fetched(result: R) -> R:
    """With NumPy arrays, which keep their precision and compile nothing, and every axis named."""
    if is_traced(result):
        raise TypeError("Reading a Result needs real values. Return it from jit or vmap first.")
    result = jax.tree.map(lambda leaf: np.asarray(leaf) if holds_numbers(leaf) else leaf, result)
    numbers = {name: getattr(result, name) for name in (*_NUMBERS, "status", "history", "target")}
    result = dataclasses.replace(result, **jax.tree.map(np.asarray, numbers))
    error = np.zeros_like(result.fun) if result.fun_error is None else result.fun_error
    axes = complete(result.axes, result.fun.shape)
    return dataclasses.replace(result, fun_error=error, axes=axes)


def _indexed(result: R, index: tuple[Any, ...], axes: Axes) -> R:
    """A model's leaves that are not arrays have no axes: all runs share them."""
    result = jax.tree.map(lambda a: a[(*index, ...)] if hasattr(a, "ndim") else a, result)
    log = None if result.evaluations is None else with_axes(result.evaluations, axes)
    return dataclasses.replace(result, axes=axes, evaluations=log)


def run_at(result: R, index: tuple[Any, ...]) -> R:
    """Of a `fetched` result."""
    return _indexed(result, index, result.axes[len(index) :])


def _take(result: R, axis: int, index: int | list[int]) -> R:
    name, labels = result.axes[axis]
    kept = ((name, tuple(labels[i] for i in index)),) if isinstance(index, list) else ()
    axes = result.axes[:axis] + kept + result.axes[axis + 1 :]
    return _indexed(result, (*[slice(None)] * axis, np.array(index)), axes)


def _rows(result: Result) -> list[Row]:
    result = fetched(result)
    leaves, structure = jax.tree.flatten(as_containers(result.x))
    return [
        labels
        | {name: getattr(result, name)[index].item() for name in _NUMBERS}
        | {
            "status": Status(result.status[index]).name,
            "x": jax.tree.unflatten(structure, [leaf[index] for leaf in leaves]),
        }
        for index, labels in positions(result.axes)
    ]
