"""Turns a search's `Result` and its error analysis into a `Fit`."""

import re
from typing import Any

import jax
import numpy as np

from dgjax._fitting.analysis import Analysis
from dgjax._fitting.setup import Array, constant, norm
from dgjax._problem.arrays import as_point, numpy_for
from dgjax._problem.layout import Layout
from dgjax._problem.loss import SMOOTH
from dgjax._problem.names import Names
from dgjax._problem.status import Status
from dgjax._problem.trees import is_traced, thaw
from dgjax._results.fit import Fit
from dgjax._results.fit_report import FAR, Findings, Mark
from dgjax._results.result import Result
from dgjax._results.structure import holds_numbers
from dgjax._run.job import Job
from dgjax.methods import LocalSearch


@np.errstate(all="ignore")
def build_fit(
    job: Job,
    x0: Any,
    result: Result,
    analysis: Analysis,
    refits: Result | None,
    absolute_sigma: bool,
) -> Fit:
    """In JAX's arrays if the result has them. `x0` is as the user wrote it, for its labels."""
    xp, layout, dtype = numpy_for(result.fun, analysis), job.space.layout, job.space.lower.dtype
    assert job.loss
    root, scale = analysis.linear.root, analysis.deviation
    samples, lost = np.zeros((0, layout.size)), np.int32(0)
    if refits is not None:
        root, scale, samples, lost = _scatter(job, refits, analysis)
    exist = analysis.has_slopes & (job.loss in SMOOTH or refits is not None)
    stderr, covariance, correlation = _errors(analysis, root, scale, exist)
    findings = Findings(
        values=analysis.x,
        errors=stderr,
        marks=_marks(job, analysis),
        free=xp.where(analysis.has_slopes, analysis.linear.free, 0),
        is_active=analysis.is_active & analysis.has_slopes,
        kept=analysis.kept,
        flat_residuals=analysis.residuals,
        has_slopes=analysis.has_slopes,
        was_cut=analysis.was_cut,
        roughness=analysis.roughness,
        offset=analysis.offset,
        flat_samples=samples,
        lost_refits=lost,
    )

    def finished(numbers: Any) -> Any:
        if (numbers := xp.asarray(numbers)).dtype.kind == "f":
            numbers = _like_x(job, result, numbers.astype(dtype))
        return jax.device_put(numbers) if isinstance(result.fun, jax.Array) else numbers

    findings, covariance, correlation = jax.tree.map(finished, (findings, covariance, correlation))
    polished = xp.where(analysis.has_moved, analysis.value.astype(dtype), constant(result.fun))
    is_doubtful = (xp.asarray(result.status) == Status.CONVERGED) & (analysis.offset > FAR)
    shaped: dict[str, Any] = {
        "x": layout.unflatten(analysis.x),
        "stderr": layout.unflatten(stderr),
        "samples": None if refits is None else layout.unflatten(samples),
        "residuals": _shaped(analysis.residuals, analysis.skeleton),
        "nfev": result.nfev,
        "status": xp.where(is_doubtful, int(Status.STALLED), xp.asarray(result.status)),
        "dof": analysis.dof.astype(np.int32),
    }
    return Fit(
        **{
            **vars(result),
            **jax.tree.map(lambda a: finished(a) if holds_numbers(a) else a, shaped),
            "fun": finished(polished) if xp is np else _with_slope_of(result.fun, polished),
        },
        covariance=covariance,
        correlation=correlation,
        names=_names(layout, x0),
        loss=job.loss,
        absolute_sigma=bool(absolute_sigma),
        _is_global=not isinstance(thaw(job.method), LocalSearch),
        _findings=findings._asdict(),
    )


def _names(layout: Layout, x0: Any) -> tuple[str, ...]:
    """A variable that has only a position is named as an entry of x."""
    names = Names.of(layout.unflatten(np.zeros(layout.size)) if x0 is None else as_point(x0))
    labels = map(names.label, range(layout.size))
    return tuple(re.sub(r"^(\d+)$|^\[(\d[\d, ]*)\]", r"x[\1\2]", label) for label in labels)


def _scatter(job: Job, refits: Result, analysis: Analysis) -> tuple[Array, ...]:
    """A root of their covariance and its scale, the refits as rows, and how many were lost."""
    xp = numpy_for(refits.fun, analysis)
    is_good = (refits.success & (refits.status != Status.TIME_LIMIT))[:, None]
    samples = xp.where(is_good, job.space.layout.flatten(refits.x, 1), np.nan)
    moves = xp.where(is_good, samples - analysis.x[None], 0)  # So that a held one gets exactly 0.
    count = xp.sum(is_good).astype(moves.dtype)
    moves = xp.where(is_good, moves - xp.sum(moves, axis=0, keepdims=True) / count, 0)
    spread = xp.where(analysis.dof > 0, 1 / xp.sqrt(count - 1), np.inf)
    lost = xp.sum(~is_good[:, 0] | (refits.status != Status.CONVERGED))
    return xp.where(count > 1, moves.T, np.nan), spread, samples, lost


def _errors(analysis: Analysis, root: Array, scale: Array, exist: Array) -> tuple[Array, ...]:
    """The standard errors, covariance and correlation, for a covariance with that scaled root."""
    xp, lengths = numpy_for(analysis, root), norm(root.T)
    stderr = xp.where(lengths == 0, 0, scale * lengths)
    stderr = xp.where(exist, xp.where(analysis.linear.is_undetermined, np.inf, stderr), np.nan)
    units, is_known = xp.where(lengths[:, None] > 0, root / lengths[:, None], 0), stderr < np.inf
    is_diagonal = xp.eye(len(root), dtype=bool)
    correlation = xp.where(is_diagonal, 1, xp.clip(units @ units.T, -1, 1))
    correlation = xp.where(is_known[:, None] & is_known[None], correlation, np.nan)
    covariance = stderr[:, None] * xp.where(is_diagonal, 1, correlation) * stderr[None]
    return stderr, covariance, correlation


def _marks(job: Job, analysis: Analysis) -> Array:
    xp, space = numpy_for(job.space, analysis), job.space
    marks = xp.where(
        analysis.at_lower, int(Mark.AT_LOWER_BOUND), int(Mark.AT_UPPER_BOUND) * analysis.at_upper
    )
    marks = marks if space.integer is None else xp.where(space.integer, int(Mark.INTEGER), marks)
    return xp.where(space.lower == space.upper, int(Mark.FIXED), marks).astype(np.int32)


def _shaped(flat: Array, skeleton: Any) -> Any:
    leaves, treedef = jax.tree.flatten(skeleton)
    return Layout(treedef, tuple(leaf.shape for leaf in leaves)).unflatten(flat)


def _like_x(job: Job, result: Result, numbers: Array) -> Array:
    """So that its derivative is refused as that of `result.x` is, and does not pass for 0."""
    if not is_traced(result.fun):
        return numbers
    return _with_slope_of(job.space.layout.flatten(result.x)[0], numbers)


@jax.custom_jvp
def _with_slope_of(scalar: jax.Array, value: jax.Array) -> jax.Array:
    return value


@_with_slope_of.defjvp
def _(primals: Any, tangents: Any) -> Any:
    value = _with_slope_of(*primals)
    return value, jax.numpy.broadcast_to(tangents[0], value.shape)
