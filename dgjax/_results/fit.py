"""What `fit` returns."""

import dataclasses
from typing import Any, ClassVar

import jax
import numpy as np

from dgjax._problem.status import Status
from dgjax._problem.trees import is_traced, static
from dgjax._results import fit_report
from dgjax._results.axes import positions
from dgjax._results.result import Result, document, fetched, flat_rows, run_at
from dgjax._results.structure import as_containers, columns_of, holds_numbers
from dgjax._results.table import Row

_SETTLED = "The fit converged, and further starts found nothing better."
_STUCK = "The search stalled, at what may not be a minimum."


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Fit(Result):
    """A `Result` with its errors. It prints as a report, and under `vmap` gains leading axes.

    Attributes:
        stderr: The standard errors, structured like `x`. They are infinite for a parameter that
            the data do not determine, and 0 for one that is held. NaN means that there are none,
            and the report says why.
        covariance: A square array in the order of `names`. An undetermined parameter has NaN
            beside the diagonal.
        correlation: The same, over the errors.
        names: Of the parameters.
        residuals: What the function returns at `x`.
        dof: The degrees of freedom: the residuals in the fit, less the parameters that they set.
        samples: With `bootstrap`, the refits, structured like `x` with a leading axis; else `None`.
            One that failed is NaN.
        loss: The loss's name.
        absolute_sigma: As it was given.

    Examples:
        >>> import dgjax
        >>> import numpy as np
        >>> line = lambda p: p["slope"] * np.arange(4.0) - np.array([0.1, 1.9, 4.1, 5.9])
        >>> fit = dgjax.fit(line, {"slope": 1.0}, method="dg-model")
        >>> fit.names, int(fit.dof), round(float(fit.stderr["slope"]), 3)
        (('slope',), 3, 0.03)
    """

    stderr: Any = None
    covariance: Any = None
    correlation: Any = None
    residuals: Any = None
    dof: Any = None
    samples: Any = None
    names: tuple[str, ...] = static(())
    loss: str = static("squares")
    absolute_sigma: bool = static(False)
    _is_global: bool = static(False)
    _findings: Any = None  # The fields of a `fit_report.Findings`, by name.

    _KIND: ClassVar[str] = "fit"
    _POINTS: ClassVar[tuple[str, ...]] = "x", "stderr", "samples"

    @property
    def message(self) -> Any:
        """Why the search ended, in words; for a batch, a (nested) list with one for each fit."""
        messages = np.array(super().message, object)
        if self._is_global:
            messages[np.asarray(self.status) == Status.CONVERGED] = _SETTLED
        is_far = np.asarray(self._findings["offset"]) > fit_report.FAR
        messages[is_far & (np.asarray(self.status) == Status.STALLED)] = _STUCK
        return messages.tolist()

    def _flat_rows(self) -> list[Row]:
        fits, rows = fetched(self), flat_rows(self)
        errors = columns_of(fits.stderr, fits.fun.ndim)
        for row, (index, _) in zip(rows, positions(fits.axes), strict=True):
            row |= {f"stderr{name[1:]}": column[index].item() for name, column in errors.items()}
            row["dof"] = fits.dof[index].item()
        return rows

    def _document(self) -> dict[str, Any]:
        whole, fits = document(self), fetched(self)
        runs = [fits.best(), *(run_at(fits, index) for index, _ in positions(fits.axes))]
        for row, fit in zip([whole["best"], *whole["runs"]], runs, strict=True):
            row |= {"stderr": as_containers(fit.stderr), "dof": fit.dof}
            row |= {"covariance": fit.covariance, "notes": fit_report.notes(fit)}
        return {"loss": self.loss, "names": self.names} | whole

    def __repr__(self) -> str:
        if holds_numbers(self.fun) and not is_traced(self) and self.fun.ndim == 0:
            return fit_report.report(fetched(self))
        return super().__repr__().replace("Result", "Fit", 1)
