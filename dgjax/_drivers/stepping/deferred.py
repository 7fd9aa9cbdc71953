"""Code that is traced only if it is lowered.

JAX traces a lone run before it finds a `vmap` around it, and each platform's branch before it knows
the platform. Each of those traces of a solver takes more than a second.
"""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import jax
from jax.extend import core
from jax.interpreters import mlir

from dgjax._problem.code import Code
from dgjax._run.program import Setting


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Deferred:
    """`fun` takes a list of arrays, and gives a pytree with the shapes and dtypes of `like`."""

    fun: Callable[[list[jax.Array]], Any]
    like: Any
    setting: Setting

    def __call__(self, inputs: Sequence[jax.Array]) -> Any:
        outputs = _deferred.bind(*inputs, deferred=self)
        return jax.tree.unflatten(jax.tree.structure(self.like), outputs)

    def flat(self, *inputs: jax.Array) -> list[jax.Array]:
        """Under the settings of its call, which may have ended by now."""
        is_x64, is_partitionable, _ = self.setting
        with jax.enable_x64(is_x64), jax.threefry_partitionable(is_partitionable):
            return jax.tree.leaves(self.fun(list(inputs)))


def can_defer(code: Code) -> bool:
    """Only a trace would show the functions' effects, or how arrays lie on several devices."""
    is_plain = jax.device_count() == 1 and jax.sharding.get_abstract_mesh().empty
    return is_plain and not code.jaxpr.effects


def _types(*_: Any, deferred: Deferred) -> list[Any]:
    return [jax.core.ShapedArray(a.shape, a.dtype) for a in jax.tree.leaves(deferred.like)]


def _evaluate(*inputs: jax.Array, deferred: Deferred) -> list[jax.Array]:
    return deferred.flat(*inputs)


_deferred = core.Primitive("dgjax_deferred")
_deferred.multiple_results = True
_deferred.def_impl(_evaluate)
_deferred.def_abstract_eval(_types)
mlir.register_lowering(_deferred, mlir.lower_fun(_evaluate))
