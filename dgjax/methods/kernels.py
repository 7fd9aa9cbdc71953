"""Cheaper forms of operations in the innermost loops."""

import contextlib
import contextvars
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
from jax.experimental.xla_metadata import set_xla_metadata

LONGEST_FUSED_SUM = 32  # XLA splits a longer sum into several kernels.
_MOST_FUSED_PRODUCTS = 4000
_may_merge = contextvars.ContextVar("may_merge", default=False)


@contextlib.contextmanager
def merging_kernels(allowed: bool) -> Iterator[None]:
    """Turns `as_one_kernel` on. XLA can fail on it under `vmap`, or with default options."""
    token = _may_merge.set(allowed)
    try:
        yield
    finally:
        _may_merge.reset(token)


def as_one_kernel(fun: Callable[..., Any], *arrays: Any) -> Any:
    """`fun(*arrays)`, compiled as a single kernel even if it loops, where that is allowed.

    Otherwise each pass of a small loop is a dozen calls, which cost more than the work. `fun` must
    be free of sorts, scatters and library calls.
    """
    if not _may_merge.get():
        return fun(*arrays)
    return set_xla_metadata(jax.jit(fun)(*arrays), xla_cpu_small_call="true", inlineable="false")


def take(array: Any, indices: jax.Array) -> jax.Array:
    """`array[..., indices]` without the checks on indices, which would cost more than the load."""
    entries = jnp.asarray(array).at[..., indices]
    return entries.get(mode="promise_in_bounds", wrap_negative_indices=False)


def matmul(left: jax.Array, right: jax.Array) -> jax.Array:
    """`left @ right` for a matrix `right`. A small one is fused, to save a library call."""
    if len(right) > LONGEST_FUSED_SUM or left.size * right.shape[1] > _MOST_FUSED_PRODUCTS:
        return left @ right
    return jnp.sum(left[..., None] * jnp.expand_dims(right, range(left.ndim - 1)), axis=-2)
