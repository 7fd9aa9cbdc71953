"""XLA options for the programs that dgjax compiles itself. No global setting is touched."""

import contextlib
import functools
import os
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from dgjax.methods._numerics.merging import merging_kernels

_LEVEL = "xla_backend_optimization_level"
_WISHES: dict[str, Any] = {
    # Hoisting out of so many loops takes a quarter of the compile time and gains nothing.
    # Splitting a small kernel over threads costs more than it saves: runs get a thread each.
    "xla_disable_hlo_passes": "while-loop-invariant-code-motion,cpu-parallel-task-assigner",
    # Where XLA still has its older CPU code generator, it is a third quicker for small kernels.
    "xla_cpu_use_fusion_emitters": False,
    # LLVM's higher levels take longer, and their code is no quicker.
    _LEVEL: 1,
    # Where the processor has vectors so wide, they make a strategy a third quicker.
    "xla_cpu_prefer_vector_width": 512,
    # That library is ten times slower on sums along a short axis, as in distances between points.
    "xla_cpu_experimental_ynn_fusion_type": "",
}


def tuned_jit(fun: Any, platform: str, donated: tuple[int, ...] = (), is_cold: bool = False) -> Any:
    """`jax.jit` with those options. It must be the outermost transform.

    A cold program compiles in three fifths of the time, and runs several times as long.
    """
    name = getattr(fun, "func", fun).__name__  # For JAX's logs and profiles.
    fun, options = merging_kernels(platform == "cpu")(fun), _options(platform)
    fun.__name__ = name
    if is_cold and _LEVEL in options:
        options = options | {_LEVEL: 0}
    return jax.jit(fun, donate_argnums=donated, compiler_options=options or None)


def has_own_level() -> bool:
    """Whether a CPU's programs are optimised at our level, and not at one from `XLA_FLAGS`."""
    return _LEVEL in _options("cpu")


@contextlib.contextmanager
def undebugged() -> Iterator[None]:
    """A solver is always compiled, and NaN and infinity are among its ordinary values."""
    with jax.disable_jit(False), jax.debug_nans(False), jax.debug_infs(False):
        yield


def is_debugging() -> bool:
    config: Any = jax.config
    return config.jax_disable_jit or config.jax_debug_nans or config.jax_debug_infs


def usable_cores() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


@functools.cache
def _options(platform: str) -> dict[str, Any]:
    """The wishes that this version of XLA accepts, unless the user has set that flag."""
    if platform != "cpu":
        return {}
    with jax.default_device(jax.local_devices(backend="cpu")[0]):
        trivial = jax.jit(lambda x: x).lower(np.float32(0))
    free = (wish for wish in _WISHES.items() if wish[0] not in os.environ.get("XLA_FLAGS", ""))
    return {name: value for name, value in free if _accepts(trivial, name, value)}


def _accepts(lowered: Any, name: str, value: Any) -> bool:
    try:
        lowered.compile({name: value})
    except jax.errors.JaxRuntimeError:
        return False
    return True
