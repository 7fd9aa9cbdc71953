"""A fit in words: its table, rounded to what the errors justify, and what qualifies them."""

import enum
import itertools
import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from dgjax._problem.loss import ROBUST, SMOOTH
from dgjax._problem.names import listed
from dgjax._problem.status import Status
from dgjax._results.text import Column, fill, lay_out

_STRONG, _MOST_PAIRS = 0.5, 10  # Correlations that are shown.
FAR = 0.3  # Standard errors. Nearer to the minimum, no conclusion changes.
_ROUGH = 0.003  # A relative error of the slopes that reaches the errors' second digit.
_FEWEST_REFITS = 50  # So many give an error to a tenth.


class Mark(enum.IntEnum):
    """What is special about a parameter. Result files hold these numbers."""

    NONE = 0
    FIXED = 1
    INTEGER = 2
    AT_LOWER_BOUND = 3
    AT_UPPER_BOUND = 4


class Findings(NamedTuple):
    """What a report needs beside a fit's own fields. Result files hold these by name."""

    values: Any  # Of the parameters, in the order of their names,
    errors: Any
    marks: Any
    free: Any  # Its columns span the moves that change no residual.
    is_active: Any  # For each constraint value.
    kept: Any  # For each residual, whether it is in the fit,
    flat_residuals: Any
    has_slopes: Any
    was_cut: Any  # Whether a limit left no evaluations for them.
    roughness: Any
    offset: Any
    flat_samples: Any  # A row for each refit.
    lost_refits: Any  # Those that failed or did not converge.

    @property
    def refits(self) -> int:
        return len(self.flat_samples)


def report(fit: Any) -> str:
    """Of one `Fit`, in NumPy."""
    found = Findings(**fit._findings)
    count, kept = len(fit.names), int(found.kept.sum())
    has_residuals = np.isfinite(
        found.flat_residuals
    ).any()  # Else even their number may be unknown.
    title = f"Fit of {_counted(count, 'parameter')}"
    title += f" to {_counted(kept, 'residual')}" * bool(has_residuals)
    if not fit.success:
        title += ": it FAILED"
    digits = np.finfo(found.values.dtype).precision
    values, errors = zip(*map(_rounded, found.values, found.errors, [digits] * count), strict=True)
    marks = list(map(_marked, found.marks, found.errors, _undetermined(found)))
    columns = [
        Column(
            "parameter", [name if name.isprintable() else repr(name) for name in fit.names], True
        ),
        Column("value", list(values), False),
        Column("standard error", list(errors), False),
        *[Column("", marks, True)] * any(marks),
    ]
    facts = {"loss": f'{fit.fun:.6g} ("{fit.loss}")'}
    if has_residuals:
        facts["degrees of freedom"] = f"{fit.dof}"
    if fit.dof > 0 and np.isfinite(squares := np.sum(found.flat_residuals[found.kept] ** 2.0)):
        facts["reduced chi-square"] = f"{squares / fit.dof:.3g}" + ", with any outliers" * (
            fit.loss in ROBUST
        )
    if pairs := _strong_pairs(fit.names, fit.correlation):
        facts["strong correlations"] = pairs
    facts["evaluations"] = f"{fit.nfev:,} ({fit.method}). {fit.message}"
    lines = "\n".join(fill(text, f"{name:21}") for name, text in facts.items())
    blocks = title, lay_out(columns, ()), lines, "\n".join(map(fill, notes(fit)))
    return "\n\n".join(filter(None, blocks))


def notes(fit: Any) -> list[str]:
    """All that a reader must know before quoting the errors of one `Fit`."""
    found = Findings(**fit._findings)
    if not fit.success:
        has_gaps = fit.status == Status.NO_FINITE_VALUE and found.kept.all()
        return [
            "There are no errors, since no finite, feasible point was found."
            + ' For gaps in the data, give nan_policy="omit".' * bool(has_gaps)
        ]
    return [*_on_errors(fit, found), *_on_parameters(fit, found), *_on_data(fit, found)]


def _on_errors(fit: Any, found: Findings) -> Iterator[str]:
    ended = int(np.isfinite(found.flat_samples).all(axis=1).sum())
    if fit.loss in ("max", "max-abs"):
        yield (
            "There are no errors. A minimax fit rests on its few largest residuals, so neither "
            "linear errors nor a bootstrap would describe it."
        )
    elif not found.has_slopes:
        yield "There are no errors, since " + (
            "a limit or the callback left no evaluations for the slopes."
            if found.was_cut
            else "the function fails at or beside x, where the slopes must be measured."
        )
    elif found.refits and ended < 2:
        yield "There are no errors, since the refits failed or ran out of time."
    elif found.refits:
        few = " That is few: each error is uncertain by more than a tenth."
        yield f"The errors are the scatter of {ended} refits with random weights." + (
            few * bool(ended < _FEWEST_REFITS)
        )
        if fit.absolute_sigma:
            yield "They follow the scatter of the data, so absolute_sigma has no effect."
        if found.lost_refits:
            yield (
                f"{found.lost_refits} of the {found.refits} failed or did not converge, so the "
                "errors may be too small. Raise max_evals or time_limit."
            )
    elif fit.loss not in SMOOTH:
        yield (
            'There are no errors. The loss "abs" has no curvature from which to take linear ones. '
            "Give bootstrap=200 for errors from refits."
        )
    elif fit.loss in ROBUST:
        yield "The errors are Huber's for a robust loss."
        if np.any(np.isinf(found.errors) & ~_undetermined(found)) and fit.dof > 0:
            yield "They are infinite, as the loss takes nearly every residual for an outlier."
        if np.median(abs(found.flat_residuals[found.kept])) > 3:
            yield "The loss bends at 1, far below most residuals. Divide them by their noise."
    elif fit.absolute_sigma:
        yield "The errors take each residual's standard deviation to be 1 (absolute_sigma)."
    if fit.dof <= 0 and np.isinf(found.errors).any() and not fit.absolute_sigma:
        yield "No degree of freedom is left from which to estimate the scatter of the data."
    if fit.fun_error > 0:
        yield "The function is noisy. The errors leave out how far that kept x from the minimum."
    if found.has_slopes and found.roughness > _ROUGH and fit.loss in SMOOTH and not found.refits:
        yield f"The slopes are rough, so the errors are uncertain by {found.roughness:.1%} or more."
    if found.has_slopes and found.offset > FAR:
        yield (
            "The fit may not have converged, or the model is far from linear here: the slopes at x "
            f"point to a better fit, {found.offset:.2g} or more standard errors away."
        )


def _on_parameters(fit: Any, found: Findings) -> Iterator[str]:
    if (is_undetermined := _undetermined(found)).any():
        names = listed(list(itertools.compress(fit.names, is_undetermined)))
        moves = [_move(fit.names, move) for move in _simplest(found.free)]
        changes = listed(moves, "; or if ")
        yield f"The data do not determine {names}. The residuals stay the same if {changes}."
        if found.values.dtype == np.float32:
            yield "That is to the precision of float32. If you doubt it, try float64."
    if np.any(found.marks >= Mark.AT_LOWER_BOUND):
        yield (
            "Refits pile up at a bound, so the error of a parameter there is too small."
            if found.refits
            else "The errors ignore the bounds. At a bound, only the inner side of one is meant."
        )
    if np.any(found.marks == Mark.INTEGER) and not found.refits:
        yield "Integers are held at their values, so the errors leave out any doubt about them."
    if active := np.flatnonzero(found.is_active).tolist():
        yield (
            f"Active constraint values, counting from 0: {listed(list(map(str, active)))}. The "
            "errors are those of a fit that keeps to them. "
            "The data alone would give larger ones."
        )


def _on_data(fit: Any, found: Findings) -> Iterator[str]:
    if omitted := int(np.sum(~found.kept)):
        yield f"Left out: {_counted(omitted, 'residual')} with NaN at the start."
    if revived := int(np.sum(~found.kept & np.isfinite(found.flat_residuals))):
        yield f"{revived} of those are finite at x, so they are not gaps. Fit again from x."


def _undetermined(found: Findings) -> np.ndarray:
    return np.any(found.free != 0, axis=1)


def _marked(mark: int, error: float, is_undetermined: bool) -> str:
    words = [Mark(mark).name.lower().replace("_", " ")] * bool(mark)
    return ", ".join(words + ["not determined"] * bool(is_undetermined))


def _rounded(value: float, error: float, digits: int) -> tuple[str, str]:
    """The error to two digits, and the value to the same place."""
    if not (0 < error < math.inf and math.isfinite(value)):
        return f"{value:.{min(digits, 8)}g}", "-" if math.isnan(error) else f"{error:g}"
    place = int(f"{error:.1e}".partition("e")[2]) - 1
    top = math.floor(math.log10(abs(value))) if value else place
    own = max(place, top - digits)  # No digit that is only rounding.
    if -5 < max(top, place) < 6 and place > -10:
        return _fixed(value, own), _fixed(error, place)
    return f"{value:.{max(top - own, 0)}e}", f"{error:.1e}"


def _fixed(number: float, place: int) -> str:
    return f"{round(float(number), -place):z.{max(-place, 0)}f}"


def _strong_pairs(names: Sequence[str], correlation: np.ndarray) -> str:
    pairs = np.argwhere(np.triu(abs(correlation) >= _STRONG, 1)).tolist()
    pairs.sort(key=lambda pair: -abs(correlation[*pair]))

    def shown(value: float) -> str:
        """With enough digits to tell it from 1."""
        places = math.ceil(-math.log10(max(1 - abs(float(value)), 1e-6)) + 0.3)
        return f"{value:+.{max(places, 2)}f}"

    texts = [
        f"{names[i]} and {names[j]} {shown(correlation[i, j])}" for i, j in pairs[:_MOST_PAIRS]
    ]
    return ", ".join(texts + [f"and {len(pairs) - _MOST_PAIRS} more"] * (len(pairs) > _MOST_PAIRS))


def _simplest(free: np.ndarray) -> list[np.ndarray]:
    """The same moves, combined by elimination so that each has few parameters."""
    sizes = np.max(abs(free), axis=1, keepdims=True).astype(float)
    moves, pivots = (free / np.where(sizes > 0, sizes, 1))[:, np.any(free != 0, axis=0)].T, []
    for row in range(len(moves)):
        column = int(np.argmax(abs(moves[row]) >= 0.5 * abs(moves[row]).max()))
        if abs(moves[row, column]) > 1e-3:
            pivots.append((column, row))
            own = moves[row] / moves[row, column]
            moves = moves - np.outer(moves[:, column], own)
            moves[row] = own
    moves = np.where(abs(moves) > 1e-3, moves, 0) * sizes.T
    return [moves[row] for _, row in sorted(pivots)]


def _move(names: Sequence[str], move: np.ndarray) -> str:
    first, *others = np.flatnonzero(move).tolist()
    shares = [(names[i], move[i] / move[first]) for i in others]
    parts = [f"{name} {'rises' if s > 0 else 'falls'} by {abs(s):.3g} d" for name, s in shares]
    if not parts:
        return f"{names[first]} changes"
    return f"{names[first]} rises by a small d and {listed(parts)}"


def _counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"
