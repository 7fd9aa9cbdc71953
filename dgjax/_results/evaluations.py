"""The log of a search: every evaluation that it counted."""

import csv
import dataclasses
import io
from typing import Any

import jax
import numpy as np

from dgjax._files import PathLike, deliver
from dgjax._problem.trees import is_traced, static
from dgjax._results.axes import Axes, complete
from dgjax._results.extras import require
from dgjax._results.structure import columns_of, holds_numbers

VALUE = "fun"


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Evaluations:
    """What `log=True` keeps, with a row for each evaluation, in order. `warm_start` takes it.

    In a sweep and under `jit`, all runs have as many rows, and those beyond `count` are NaN.

    Attributes:
        x: The points, structured like `x0`.
        fun: Their values, NaN for a failed call. With a `loss`, the loss.
        constraints: Their constraint values, as the functions returned them.
        count: The number of rows.
        constraint_names: Of those columns. Value k of constraint i is `constraint{i}[k]`, and
            those that come with the objective's value are `g[k]` and `h[k]`.
        axes: As for `Result`.

    Examples:
        >>> import dgjax
        >>> kinked = lambda x: abs(x - 1).sum()
        >>> result = dgjax.minimize(kinked, [0.0, 0.0], method="es-plus", max_evals=50, log=True)
        >>> result.evaluations
        Evaluations(50 rows: x[0], x[1], fun)
    """

    x: Any
    fun: Any
    constraints: Any
    count: Any
    constraint_names: tuple[str, ...] = static(())
    axes: Axes = static(())

    def __len__(self) -> int:
        return int(np.sum(np.asarray(self.count), dtype=np.int64))

    def to_frame(self) -> Any:
        """A `pandas.DataFrame`. A sweep's runs follow each other, each row with its labels."""
        return require("pandas", "pandas").DataFrame(table_of(self))

    def to_csv(self, path: PathLike | None = None) -> str:
        """The rows of `to_frame` as CSV, also written to `path` if given."""
        text, table = io.StringIO(), table_of(self)
        writer = csv.writer(text, quoting=csv.QUOTE_NONNUMERIC, lineterminator="\n")
        writer.writerow(table)
        writer.writerows(zip(*(column.tolist() for column in table.values()), strict=True))
        return deliver(text.getvalue(), path)

    def __repr__(self) -> str:
        if not holds_numbers(self.fun) or is_traced(self):
            return f"Evaluations(fun={self.fun!r})"
        names = [*columns_of(self.x, self.fun.ndim), VALUE, *self.constraint_names]
        shown = names if len(names) <= 12 else [*names[:6], "...", *names[-3:]]
        return f"Evaluations({len(self):,} rows: {', '.join(shown)})"


def table_of(log: Evaluations, with_labels: bool = True) -> dict[str, np.ndarray]:
    """Each column by name, without the rows that pad a run."""
    if is_traced(log):
        raise TypeError("Reading a log needs real values. Return it from jit or vmap first.")
    fun, count, constraints = map(np.asarray, (log.fun, log.count, log.constraints))
    rows = np.nonzero(np.arange(fun.shape[-1]) < count[..., None])
    axes = complete(log.axes, count.shape) if with_labels else ()
    table = {name: np.array(labels)[at] for (name, labels), at in zip(axes, rows, strict=False)}
    table |= {name: column[rows] for name, column in columns_of(log.x, fun.ndim).items()}
    table[VALUE] = fun[rows]
    return table | dict(zip(log.constraint_names, constraints[rows].T, strict=True))


def with_axes(log: Evaluations, axes: Axes) -> Evaluations:
    """For a selection of a sweep's runs, in NumPy. A lone run loses its padding."""
    if np.ndim(log.count):
        return dataclasses.replace(log, axes=axes)
    rows = log.x, log.fun, log.constraints
    x, fun, constraints = jax.tree.map(lambda a: a[: log.count] if hasattr(a, "ndim") else a, rows)
    return dataclasses.replace(log, x=x, fun=fun, constraints=constraints, axes=())
