"""A fit's residuals and its bootstrap samples."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from dgjax._results.fit import Fit
from dgjax._results.fit_report import Findings
from dgjax._results.result import fetched
from dgjax.plots._canvas import axes_for, literal


def residuals(fit: Fit, against: Any = None, *, ax: Any = None) -> Any:
    """The residuals at the answer. A pattern in them shows what the model misses.

    Args:
        fit: One `Fit`. Residuals that it left out are not drawn.
        against: A number for each residual, such as its time; by default its position.
        ax: The matplotlib axes to draw on.

    Examples:
        >>> import dgjax
        >>> import numpy as np
        >>> from matplotlib.figure import Figure
        >>> times, readings = np.arange(4.0), np.array([0.1, 1.9, 4.1, 5.9])
        >>> fit = dgjax.fit(lambda x: x[0] * times - readings, [1.0], method="dg-model")
        >>> dgjax.plots.residuals(fit, times, ax=Figure().add_subplot()).get_ylabel()
        'residual'
    """
    found = Findings(**_one(fit)._findings)
    places = np.arange(len(found.kept)) if against is None else np.ravel(against)
    if len(places) != len(found.kept):
        raise ValueError(
            f"against has {len(places)} numbers, but there are {len(found.kept)} residuals."
        )
    ax = axes_for(ax)
    ax.axhline(0, color="0.6", linewidth=0.8)
    ax.plot(places[found.kept], found.flat_residuals[found.kept], "o", markersize=4)
    label = "position" if against is None else getattr(against, "name", None) or ""
    ax.set(xlabel=literal(label), ylabel="residual")
    return ax


def samples(fit: Fit, names: str | Sequence[str] | None = None, *, ax: Any = None) -> Any:
    """The refits of a bootstrap: a histogram of one parameter, or a cloud of two.

    The fit is marked, with one standard error to each side.

    Args:
        fit: One `Fit`, made with `bootstrap`.
        names: One or two of `fit.names`; by default the most correlated pair.
        ax: The matplotlib axes to draw on.

    Examples:
        >>> import dgjax
        >>> import numpy as np
        >>> from matplotlib.figure import Figure
        >>> line = lambda p: p["slope"] * np.arange(4.0) - np.array([0.1, 1.9, 4.1, 5.9])
        >>> fit = dgjax.fit(line, {"slope": 1.0}, method="dg-model", bootstrap=50)
        >>> dgjax.plots.samples(fit, ax=Figure().add_subplot()).get_xlabel()
        'slope'
    """
    fit = _one(fit)
    if fit.samples is None:
        raise ValueError("This fit has no samples. Fit again with bootstrap=200.")
    found, chosen = Findings(**fit._findings), _positions(fit, names)
    refits = found.flat_samples[np.isfinite(found.flat_samples).all(axis=1)][:, chosen].T
    values, errors = found.values[chosen], np.nan_to_num(found.errors[chosen], posinf=0)
    ax = axes_for(ax)
    if len(chosen) == 1:
        ax.hist(refits[0], bins="sqrt", label="refits")
        ax.axvspan(values[0] - errors[0], values[0] + errors[0], color="C1", alpha=0.2, zorder=0)
        ax.axvline(values[0], color="C1", label="fit and standard error")
    else:
        ax.plot(*refits, ".", alpha=0.5, label="refits")
        ax.errorbar(
            *values,
            errors[1],
            errors[0],
            "o",
            color="C1",
            capsize=3,
            label="fit and standard errors",
        )
    labels = [literal(fit.names[i]) for i in chosen]
    ax.set(xlabel=labels[0], ylabel=labels[1] if len(labels) > 1 else "refits")
    ax.legend()
    return ax


def _one(fit: Any) -> Fit:
    if not isinstance(fit, Fit):
        raise TypeError(f"This plot needs what dgjax.fit returns, but got a {type(fit).__name__}.")
    if (fit := fetched(fit)).fun.ndim:
        raise ValueError(f"This plot shows one fit. Choose it with select({fit.axes[-1][0]}=0).")
    return fit


def _positions(fit: Fit, names: str | Sequence[str] | None) -> list[int]:
    if names is None:
        strength = np.nan_to_num(abs(fit.correlation)) - 2 * np.eye(len(fit.names))
        return sorted({int(i) for i in np.unravel_index(np.argmax(strength), strength.shape)})
    names = [names] if isinstance(names, str) else list(names)
    if len(names) not in (1, 2) or not set(names) <= set(fit.names):
        raise ValueError(f"names must be one or two of {fit.names}, but is {names}.")
    return [fit.names.index(name) for name in names]
