"""What the parts of an error analysis share. Each runs in NumPy, or is traced under `jit`."""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol, TypeVar

import jax
import numpy as np
from jax import lax

from dgjax._fitting.notes import Notes
from dgjax._problem.arrays import numpy_for
from dgjax._problem.constraints import Range
from dgjax._problem.trees import is_traced, varying_like
from dgjax._results.structure import holds_numbers

T = TypeVar("T")
Array = Any  # Of NumPy or of JAX, whose types do not mix.


class Calls(Protocol):
    """The user's functions. A point's outputs are its residuals, and then its constraints."""

    dtype: Any  # Of the points that they get.
    has_autodiff: bool  # It is known after the first call of `at`.
    notes: Notes

    def at(self, x: Array) -> tuple[Array, Array | None]:
        """The outputs, and their Jacobian if there is autodiff."""

    def at_rows(self, points: Array, wanted: Array) -> Array:
        """A row of outputs for each point. Those that are not wanted are junk."""

    def skeleton(self) -> Any:
        """A pytree with the structure and the shapes of the residuals."""


class Setup(NamedTuple):
    """A fit's problem, in the user's units."""

    lower: Array
    upper: Array
    is_varied: Array  # Neither fixed nor an integer.
    start_size: Array  # 0 without a start.
    allowed: Range  # For each constraint value.
    kept: Array  # For each residual, whether it is in the fit.
    eps: float  # Of the functions' arithmetic.
    is_noisy: Any
    is_vast: Array  # For each residual, whether it is an outlier whose rounding is felt.

    def with_outliers(self, outputs: Array) -> "Setup":
        """For a robust loss, which bends at 1."""
        xp, sizes = numpy_for(self, outputs), abs(self.residuals(outputs))
        return self._replace(is_vast=self.eps**0.25 * sizes > xp.maximum(xp.median(sizes), 1))

    def is_lost(self, outputs: Array) -> Array:
        """Which vast residuals have too few digits left for a difference."""
        return self.is_vast & (self.eps**0.5 * abs(self.residuals(outputs)) > 1)

    def usual(self, outputs: Array) -> Array:
        """The `residuals` by which errors are judged: the vast ones are 0 too."""
        return self._replace(kept=self.kept & ~self.is_vast).residuals(outputs)

    def residuals(self, outputs: Array) -> Array:
        """Of outputs along the first axis, with 0 for those that are left out."""
        kept = self.kept.reshape(-1, *[1] * (outputs.ndim - 1))
        return numpy_for(outputs, kept).where(kept, outputs[: len(kept)], 0)

    def constraints(self, outputs: Array) -> Array:
        return outputs[len(self.kept) :]

    def usual_size(self, x: Array) -> Array:
        """A length that is large enough for a variable, even if it is near 0 by chance."""
        xp = numpy_for(self, x)
        return xp.maximum(
            xp.maximum(abs(x), self.start_size), xp.minimum(self.upper - self.lower, 1)
        )

    def rounding(self, x: Array, outputs: Array, jacobian: Array) -> Array:
        """About the norm of the residuals' rounding errors, which follow their terms."""
        xp = numpy_for(x, outputs, jacobian)
        terms = abs(self.usual(jacobian)) * abs(x)[None]
        terms = xp.sum(xp.where(xp.isfinite(terms), terms, 0), axis=1)
        return self.eps * norm(abs(self.usual(outputs)) + terms)


def norm(array: Array) -> Array:
    """Along the first axis, without squares that would overflow."""
    xp = numpy_for(array)
    largest = xp.max(abs(array), axis=0, initial=0)
    unit = xp.where((largest > 0) & (largest < xp.inf), largest, 1)
    return unit * xp.sqrt(xp.sum((array / unit[None]) ** 2, axis=0))


def constant(tree: T) -> T:
    """Without a derivative if it is traced, and otherwise in NumPy, where nothing compiles."""

    def plain(leaf: Any) -> Any:
        if is_traced(leaf):
            return lax.stop_gradient(leaf)
        return np.asarray(leaf) if holds_numbers(leaf) else leaf

    return jax.tree.map(plain, tree)


def chosen(condition: Array, if_true: T, if_false: T) -> T:
    """`where` over two pytrees."""
    where = numpy_for(condition, if_true, if_false).where
    return jax.tree.map(lambda a, b: where(condition, a, b), if_true, if_false)


def repeat(
    calls: Calls, goes_on: Callable[[T], Any], body: Callable[[T], T], state: T, *inputs: Any
) -> T:
    """`lax.while_loop`, or Python's own if nothing is traced. `body` reads the `inputs`."""
    if not is_traced(state, inputs):
        while goes_on(state):
            state = body(state)
        return state

    def with_log(carry: tuple[T, Any]) -> tuple[T, Any]:
        state, calls.notes.log = carry
        return body(state), calls.notes.log

    first = varying_like((state, calls.notes.log), state, inputs)
    state, calls.notes.log = lax.while_loop(lambda carry: goes_on(carry[0]), with_log, first)
    return state
