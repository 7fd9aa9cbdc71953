"""The user's traceable objective and constraints, called on batches of flat points."""

import contextlib
import dataclasses
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp

from dgjax._problem.constraints import Constraint, call_constraint
from dgjax._problem.layout import Layout
from dgjax._problem.trees import thaw

_TRACING_ERRORS = (
    jax.errors.ConcretizationTypeError,
    jax.errors.TracerArrayConversionError,
    jax.errors.TracerIntegerConversionError,
    jax.errors.NonConcreteBooleanIndexError,
)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Functions:
    """Frozen for `jit`: arrays inside are traced, and the callables key the cache."""

    fun: Any
    args: Any
    constraints: tuple[Constraint, ...]

    def objective(self, x: Any, key: jax.Array | None) -> jax.Array:
        """The value at one point in the user's structure."""
        with _explaining("objective"):
            value = thaw(self.fun)(x, *(() if key is None else (key,)), *thaw(self.args))
        check_scalar(value)
        return jnp.reshape(value, ())

    def at(
        self, layout: Layout, flat: jax.Array, key: jax.Array | None
    ) -> tuple[jax.Array, tuple[jax.Array, ...]]:
        """The objective and each constraint's outputs at one flat point."""
        x = layout.unflatten(flat)
        value = self.objective(x, key)
        with _explaining("constraint"):
            outputs = tuple(call_constraint(c, x).astype(flat.dtype) for c in self.constraints)
        return value, outputs


def check_scalar(value: Any) -> None:
    """Refuses anything but one real number."""
    dtype = getattr(value, "dtype", None)
    if dtype is not None and value.size == 1 and dtype.kind not in "cOSU":
        return
    if dtype is None and isinstance(value, int | float):
        return
    found = type(value).__name__ if dtype is None else f"{dtype} of shape {value.shape}"
    raise ValueError(
        f"The objective must return one real scalar, but returned {found}. "
        "Reduce it to a number, for example with sum or max."
    )


@contextlib.contextmanager
def _explaining(role: str) -> Iterator[None]:
    """Turns JAX's long complaints about NumPy-style code into one that names the mend."""
    try:
        yield
    except (TypeError, IndexError, ValueError, AttributeError) as error:
        causes = (error, error.__cause__)
        untraceable = any(isinstance(cause, _TRACING_ERRORS) for cause in causes)
        if not untraceable and not any(word in str(error) for word in ("Tracer", "immutable")):
            error.add_note(f"If the {role} is not JAX code, wrap it in dgjax.host(...).")
            raise
        raise TypeError(
            f"JAX cannot trace the {role} ({type(error).__name__}). Wrap NumPy or other Python "
            "code as dgjax.host(fun), or write it with jax.numpy."
        ) from None
