"""Compiles a loop as a single CPU kernel. Otherwise each small operation in it is a call.

From JAX 0.11 XLA does so unasked, for any loop without a library call. JAX 0.10 needs a hint, and
aborts the process if the hint is on code that it cannot merge. So the code is checked first.
From JAX 0.12.2 some loops need a hint again, but there a wrong one is ignored.
"""

import collections
import contextlib
import contextvars
import math
import os
import re
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend import core

T = TypeVar("T")

_NEEDS_HINT, _DIVIDES_LOOPS = jax.__version_info__ < (0, 11), jax.__version_info__ >= (0, 12, 2)
try:
    if _NEEDS_HINT:
        from jax.experimental.xla_metadata import set_xla_metadata
    if _DIVIDES_LOOPS:
        from jax.experimental.xla_metadata import (  # type: ignore[attr-defined, unused-ignore]
            xla_metadata_call,
        )
except ImportError:  # Without the hint a run is only slower.
    _NEEDS_HINT = _DIVIDES_LOOPS = False
_HINT = {"xla_cpu_small_call": "true", "inlineable": "false"}
_MOST_EQUATIONS = 16_000  # LLVM's time grows faster than a kernel's length.
_LARGEST_COMPUTED = 4095  # Elements. XLA hands larger operations to a library, or to threads.
_LARGEST_MOVED = 2**15
_LONGEST_STACKED = 256  # Each call copies it out of its stack.
_LIBRARY_FLAGS = "hlo_passes|nnpack|nn_fusion|onednn"  # With which a user may bring those back.
_MOVES = frozenset(
    """
    broadcast_in_dim concatenate cond custom_jvp_call custom_vjp_call device_put dynamic_slice
    dynamic_update_slice gather jit optimization_barrier platform_index pvary reshape reshard
    scan slice squeeze stop_gradient while xla_metadata_value
    """.split()  # noqa: SIM905
)
_COMPUTATIONS = frozenset(
    """
    abs add add_any and argmax argmin atan atan2 bitcast_convert_type cbrt ceil clamp clz
    convert_element_type copy cos cummax cummin cumprod cumsum div eq erf erf_inv exp
    exp2 expm1 floor ge gt integer_pow iota is_finite le log log1p logistic lt max min mul ne neg
    nextafter not or pad pow random_bits random_fold_in random_seed random_split random_unwrap
    random_wrap reduce_and reduce_max reduce_min reduce_or reduce_prod reduce_sum rem rev round
    rsqrt select_n shift_left shift_right_arithmetic shift_right_logical sign sin split sqrt
    reduce reduce_precision square stack sub tan tanh tile transpose unstack xor
    """.split()  # noqa: SIM905
)
_may_merge = contextvars.ContextVar("may_merge", default=False)


@contextlib.contextmanager
def merging_kernels(allowed: bool) -> Iterator[None]:
    """Turns `as_one_kernel` on or off. It must be off under `vmap`, which changes the code."""
    token = _may_merge.set(allowed)
    try:
        yield
    finally:
        _may_merge.reset(token)


def is_merging() -> bool:
    """Whether the code being traced is for a CPU, and no `vmap` will follow."""
    return _may_merge.get()


def as_one_kernel(fun: Callable[..., T], *arrays: Any) -> T:
    """`fun(*arrays)`, as one kernel inside `merging_kernels` if it is small and plain."""
    return merged(fun, *arrays) if _may_merge.get() else fun(*arrays)


def computed_once(tree: T) -> T:
    """Inside `merging_kernels`, keeps XLA from repeating the work behind it for each use."""
    if _NEEDS_HINT:  # That XLA drops a barrier before it fuses.
        return as_one_kernel(lambda same: same, tree)
    return lax.optimization_barrier(tree) if _may_merge.get() else tree


def merged(fun: Callable[..., T], *arrays: Any) -> T:
    """The same, for a caller who knows that no `vmap` will follow."""
    if not (_NEEDS_HINT and _is_on_one_cpu()):
        return fun(*arrays)
    traced, shapes = jax.make_jaxpr(fun, return_shape=True)(*arrays)
    values = *traced.consts, *jax.tree.leaves(arrays)
    if not can_merge(traced.jaxpr):
        outputs = jax.core.eval_jaxpr(traced.jaxpr, traced.consts, *values[len(traced.consts) :])
        return jax.tree.unflatten(jax.tree.structure(shapes), outputs)
    names, carried = (*traced.jaxpr.constvars, *traced.jaxpr.invars), _carried(traced.jaxpr)
    tables = _tables(traced.consts)
    apart = [i for i, v in enumerate(values) if jnp.size(v) and not any(i in t for t in tables)]

    @jax.jit
    def kernel(singles: list[jax.Array], stacks: list[jax.Array]) -> tuple[list[Any], jax.Array]:
        given = dict(zip(apart, singles, strict=True))
        for table, stack in zip(tables, stacks, strict=True):
            given.update(zip(table, jnp.unstack(stack), strict=True))
        inputs = [given[i] if i in given else jnp.zeros_like(v) for i, v in enumerate(values)]
        consts, leaves = inputs[: len(traced.consts)], inputs[len(traced.consts) :]
        # What a loop carries is changed in place, and reading it as well would make XLA copy it.
        read = [given[i] for i in apart if names[i] not in carried]
        return jax.core.eval_jaxpr(traced.jaxpr, consts, *leaves), _witness([*read, *stacks])

    singles = [jnp.asarray(values[i]) for i in apart]
    stacks = [jnp.asarray(np.stack([values[i] for i in table])) for table in tables]
    # Without the barriers XLA would move constants in, or drop the witness.
    outputs, witness = kernel(*lax.optimization_barrier((singles, stacks)))
    outputs, _ = lax.optimization_barrier((outputs, set_xla_metadata(witness, **_HINT)))
    return jax.tree.unflatten(jax.tree.structure(shapes), outputs)


def undivided(fun: Callable[..., T]) -> Callable[..., T]:
    """For a long loop, and for a loop's body that reads or writes several pieces of a large array.

    From JAX 0.12.2 XLA leaves a loop of more than 64 array kernels unmerged. It also takes each
    kernel that touches a large array for heavy work, and hands two such in one body to threads.
    """
    if not (_DIVIDES_LOOPS and _is_on_one_cpu()):
        return fun
    jitted = jax.jit(fun)

    def call(*arrays: Any) -> T:
        equations = sum(1 for _ in _cpu_equations(jitted.trace(*arrays).jaxpr))
        hinted = xla_metadata_call(jitted, **_HINT) if equations <= _MOST_EQUATIONS else jitted
        return hinted(*arrays)

    return call


def can_merge(jaxpr: core.Jaxpr) -> bool:
    """Whether its operations are few, small and plain."""
    equations = list(_cpu_equations(jaxpr))
    return not jaxpr.effects and len(equations) <= _MOST_EQUATIONS and all(map(_fits, equations))


def _is_on_one_cpu() -> bool:
    """In a program of the user's on several devices, XLA may add transfers between them."""
    return (_may_merge.get() or jax.device_count() == 1) and jax.default_backend() == "cpu"


def _cpu_equations(jaxpr: core.Jaxpr) -> Iterator[core.JaxprEqn]:
    for equation in jaxpr.eqns:
        yield equation
        inner = list(core.jaxprs_in_params(equation.params))
        if platforms := equation.params.get("branches_platforms"):
            inner = [next(j for j, p in zip(inner, platforms, strict=True) if not p or "cpu" in p)]
        for branch in inner:
            yield from _cpu_equations(branch)


def _fits(equation: core.JaxprEqn) -> bool:
    name, types = equation.primitive.name, [v.aval for v in (*equation.invars, *equation.outvars)]
    if name == "dot_general":
        return _is_own_small_product(equation)
    if _may_merge.get() and not re.search(_LIBRARY_FLAGS, os.environ.get("XLA_FLAGS", "")):
        return name in _MOVES or name in _COMPUTATIONS  # Our own programs use neither.
    most = _LARGEST_MOVED if name in _MOVES else _LARGEST_COMPUTED if name in _COMPUTATIONS else -1
    return all(math.prod(t.shape) <= most for t in types)  # type: ignore[attr-defined]


def _is_own_small_product(equation: core.JaxprEqn) -> bool:
    """With a vector, and at a method's precision. XLA hands any other to a library."""
    types: list[Any] = [variable.aval for variable in equation.invars]
    is_small = min(t.ndim for t in types) == 1 and max(t.size for t in types) <= _LARGEST_COMPUTED
    is_plain = all(t.dtype in (np.float32, np.float64) and t.ndim <= 2 for t in types)
    return is_small and is_plain and equation.params["precision"] == (lax.Precision.HIGHEST,) * 2


def _carried(jaxpr: core.Jaxpr) -> list[Any]:
    """What a loop takes in, and gives back as one of the outputs."""
    return [
        first
        for loop in jaxpr.eqns
        if loop.primitive.name == "while"
        for first, last in zip(reversed(loop.invars), reversed(loop.outvars), strict=False)
        if last in jaxpr.outvars
    ]


def _tables(consts: list[Any]) -> list[list[int]]:
    """The positions of short constants that can be stacked. Each array costs time at each call."""
    alike = collections.defaultdict(list)
    for position, const in enumerate(consts):
        if isinstance(const, np.ndarray) and 0 < const.size <= _LONGEST_STACKED:
            alike[const.dtype, const.shape].append(position)
    return [positions for positions in alike.values() if len(positions) > 1]


def _witness(inputs: list[jax.Array]) -> jax.Array:
    """Reads every input. XLA aborts the process on a merged kernel that ignores one."""

    def first(array: jax.Array) -> jax.Array:
        if jax.dtypes.issubdtype(array.dtype, jax.dtypes.prng_key):
            array = jax.random.key_data(array)
        return lax.slice(array, [0] * array.ndim, [1] * array.ndim) if array.ndim else array

    return jnp.stack([first(array).reshape(()).astype(bool) for array in inputs] or [False])
