"""What a run, or a sweep of runs, returns."""

import collections
import dataclasses
from typing import Any

import jax
import numpy as np

from dgjax._drivers.job import Job
from dgjax._drivers.run import Report
from dgjax._problem.history import History
from dgjax._problem.status import Status
from dgjax._problem.trees import is_traced, static, thaw
from dgjax.methods.registry import name_of

Axes = tuple[tuple[str, tuple[Any, ...]], ...]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Result:
    """The best point evaluated. It is a pytree; in a sweep its fields have leading axes.

    Attributes:
        x: The best feasible point, or else the least violating one, structured like `x0`. NaN
            if the run was stopped before its first evaluation.
        fun: Its value; infinite if no finite value was seen.
        nfev: Evaluations used.
        nit: Iterations: generations of a strategy or hybrid, steps of a local search.
        status: Why the run ended, a `Status` as an integer.
        success: Whether a finite, feasible point was found. It does not say that it is optimal.
        violation: The most by which `x` misses a constraint (an equality, beyond its tolerance).
        history: The best value against evaluations, if `history` was set; else `None`.
        method: The method's name.
        maximize: Whether higher values were sought.
        axes: For a sweep, the name and the labels of each leading axis. Seeds come last.
    """

    x: Any
    fun: Any
    nfev: Any
    nit: Any
    status: Any
    success: Any
    violation: Any
    history: History | None = None
    method: str = static("")
    maximize: bool = static(False)
    axes: Axes = static(())

    @property
    def message(self) -> Any:
        """Why the run ended, in words; for a batch, a (nested) list with one for each run."""
        if is_traced(self.status):
            raise TypeError("result.message needs real values. Under jit, use result.status.")
        return np.vectorize(lambda code: Status(code).message, [object])(self.status).tolist()

    def __repr__(self) -> str:
        if not isinstance(self.fun, np.ndarray | np.generic | jax.Array) or is_traced(self):
            return f"Result(method={self.method!r}, fun={self.fun!r})"
        fun, nfev = np.asarray(self.fun), np.asarray(self.nfev)
        if fun.ndim == 0:
            with np.printoptions(precision=6, threshold=12, edgeitems=3):
                x = str(jax.tree.map(lambda leaf: _Shown(leaf), self.x))
            violation = f", violation={float(self.violation):.3g}" if self.violation > 0 else ""
            return (
                f"Result(fun={fun:.10g}{violation}, nfev={nfev}, success={bool(self.success)}, "
                f"method={self.method!r},\n       x={x},\n       message={self.message!r})"
            )
        found = np.sort(fun[np.asarray(self.success)])[:: -1 if self.maximize else 1]
        values = f"best={found[0]:.6g}, median={np.median(found):.6g}, " if found.size else ""
        counts = collections.Counter(np.asarray(self.status).ravel().tolist())
        ends = ", ".join(f"{count} {Status(code).name}" for code, count in counts.most_common())
        return (
            f"Result(shape={fun.shape}, {values}success={found.size}/{fun.size}, "
            f"method={self.method!r}, status: {ends})"
        )


class _Shown:
    """Prints an array inside a pytree without its type."""

    def __init__(self, array: Any) -> None:
        self._array = np.asarray(array)

    def __repr__(self) -> str:
        return " ".join(str(self._array).split())


def build_result(job: Job, report: Report, axes: Axes = ()) -> Result:
    """Gives `x` the user's structure, and a sweep's flat runs their axes."""
    if axes:
        shape = tuple(len(labels) for _, labels in axes)
        report = jax.tree.map(lambda field: field.reshape(shape + field.shape[1:]), report)
    found = (-report.fun if job.maximize else report.fun) < np.inf
    return Result(
        x=job.space.layout.unflatten(report.x),
        fun=report.fun,
        nfev=report.nfev,
        nit=report.nit,
        status=report.status,
        success=found & (report.violation == 0),
        violation=report.violation,
        history=report.history,
        method=name_of(thaw(job.method)),
        maximize=job.maximize,
        axes=axes,
    )
