"""Traces the user's functions, once, into code that a compiled search calls on flat points."""

import contextlib
import dataclasses
import functools
import re
import traceback
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp

from dgjax._problem.code import Code, recall
from dgjax._problem.constraints import warn_of_booleans
from dgjax._problem.functions import COMPLEX_MEND, Functions, check_scalar
from dgjax._problem.masks import MASKED_MEND
from dgjax._problem.space import Space
from dgjax._problem.trees import freeze, static, thaw, varying_axes, varying_like

_COLUMN = re.compile(r"<class 'pandas\.|dtype object")
_TRACING_ERRORS = (
    jax.errors.ConcretizationTypeError,
    jax.errors.TracerArrayConversionError,
    jax.errors.TracerIntegerConversionError,
    jax.errors.NonConcreteBooleanIndexError,
)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Traced:
    """A function of a flat point, with all of its data in the open."""

    inputs: list[jax.Array]  # What it closed over, then the arrays among its arguments.
    code: Code = static()

    def __call__(self, flat: jax.Array, key: jax.Array | None) -> list[jax.Array]:
        """The objective's value or residuals as a vector, then each constraint's values."""
        point = varying_like([flat] if key is None else [flat, key], self.inputs, flat)
        return self.code(*self.inputs, *point)

    def with_inputs(self, more: Any) -> "Traced":
        return Traced([*self.inputs, *jax.tree.leaves(more)], self.code)

    def for_values(self) -> "Traced":
        """It shares the programs of all code that gives the same values."""
        return Traced(self.inputs, self.code.alike or self.code)


def trace(
    functions: Functions,
    space: Space,
    loss: str | None,
    key: jax.Array | None,
    item: tuple[Any, ...],
    like: Any,
    *,
    objective: bool,
) -> Traced:
    """Traces the constraints, and the objective unless that is turned off.

    `key` and `item` are examples. The item follows the objective's `args`, and must be added by
    `with_inputs`. Inside `shard_map`, points vary over the devices as the arrays in `like` do.
    """
    layout, flat = space.layout, varying_like(space.lower, like)
    called = [(functions.fun, functions.args) if objective else (None, ())]
    called += [(constraint.fun, constraint.args) for constraint in functions.constraints]
    frozen = [(freeze(fun, trace_numbers=False), freeze(args)) for fun, args in called]
    leaves, structure = jax.tree.flatten(frozen)
    if any(hasattr(leaf, "filled") for leaf in jax.tree.leaves((leaves, item))):
        raise ValueError(f"JAX cannot take the masked array among the arguments. {MASKED_MEND}")

    # The structure is not an argument: JAX's caches would keep it, and the functions, for good.
    def call(leaves: Any, item: Any, flat: jax.Array, key: jax.Array | None) -> list[jax.Array]:
        (fun, args), *constraints = thaw(jax.tree.unflatten(structure, leaves))
        x, outputs = layout.unflatten(flat), []
        if fun is not None:
            with _explaining("objective"):
                returned = fun(x, *(() if key is None else (key,)), *args, *item)
            outputs.append(_as_vector(returned, loss))
        with _explaining("constraint"):
            return outputs + [_constraint_values(g(x, *args)) for g, args in constraints]

    def retrace() -> tuple[Code, list[jax.Array]]:
        point = varying_like((flat, key), leaves, item, flat)
        traced = jax.make_jaxpr(functools.partial(call))(leaves, item, *point)
        if varying_axes(traced.consts) - varying_axes(point):
            point = varying_like(point, traced.consts)
            traced = jax.make_jaxpr(functools.partial(call))(leaves, item, *point)
        return Code.of(traced, leaves, item, point), list(traced.consts)

    types = tuple(map(jax.typeof, jax.tree.leaves((leaves, item, flat, key))))
    signature = layout, loss, jax.tree.structure((item, key)), types
    code, closed_over = recall(functions.fun, frozen, signature, retrace)
    return Traced([*closed_over, *leaves], code)


def _as_vector(returned: Any, loss: str | None) -> jax.Array:
    if loss is None:
        return jnp.reshape(check_scalar(returned), 1)
    residuals = _ravel(returned, "With a loss, the objective")
    if residuals.size == 0:
        raise ValueError("With a loss, the objective must return residuals, but returned none.")
    return residuals


def _constraint_values(returned: Any) -> jax.Array:
    if returned is None:
        raise ValueError("A constraint returned nothing. Is a return statement missing?")
    values = _ravel(returned, "A constraint")
    if any(jnp.result_type(leaf) == jnp.bool_ for leaf in jax.tree.leaves(returned)):
        warn_of_booleans()
    return values


def _ravel(tree: Any, subject: str) -> jax.Array:
    leaves = jax.tree.leaves(tree)
    for leaf in leaves:
        if not isinstance(leaf, int | float | complex) and not hasattr(leaf, "dtype"):
            raise ValueError(f"{subject} must return real numbers, but returned {leaf!r}.")
        if jnp.iscomplexobj(leaf):
            raise ValueError(
                f"{subject} must return real numbers, but returned complex ones. {COMPLEX_MEND}"
            )
    vectors = [jnp.ravel(leaf) for leaf in leaves]
    with jax.numpy_dtype_promotion("standard"):
        return jnp.concatenate(vectors) if vectors else jnp.zeros(0)


@contextlib.contextmanager
def _explaining(role: str) -> Iterator[None]:
    """Turns JAX's long complaints about NumPy-style code into one that names the mend."""
    try:
        yield
    except (TypeError, IndexError, ValueError, AttributeError) as error:
        if "masked array" in str(error):
            error.add_note(MASKED_MEND)
            raise
        if isinstance(error, TypeError) and _is_about_a_column(error):
            raise TypeError(
                f"JAX cannot trace the {role}, which computes with pandas or an array of objects. "
                "Convert each column by np.asarray(column, float), or use dgjax.host(fun)."
            ) from error
        causes = (error, error.__cause__)
        untraceable = any(isinstance(cause, _TRACING_ERRORS) for cause in causes)
        if not untraceable and not any(word in str(error) for word in ("Tracer", "immutable")):
            error.add_note(f"If the {role} is not JAX code, wrap it in dgjax.host(...).")
            raise
        raise TypeError(
            f"JAX cannot trace the {role} ({type(error).__name__}). Wrap NumPy or other Python "
            "code as dgjax.host(fun), or write it with jax.numpy."
        ) from None


def _is_about_a_column(error: Exception) -> bool:
    """Whether JAX was handed one, or pandas was handed a traced value."""
    frames = (frame for frame, _ in traceback.walk_tb(error.__traceback__))
    if any(frame.f_globals.get("__name__", "").startswith("pandas.") for frame in frames):
        return isinstance(error, _TRACING_ERRORS) or "Tracer" in str(error)
    return bool(_COLUMN.search(str(error)))
