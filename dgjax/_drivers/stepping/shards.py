"""Keeps a batch of runs on the devices that hold it. XLA cannot split a block's loops by itself."""

import functools
import itertools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
from jax.extend import core
from jax.interpreters import mlir
from jax.sharding import PartitionSpec

from dgjax._problem.code import Code

T = TypeVar("T")
Inputs = list[jax.Array]


def needs_plain_vmap(code: Code) -> bool:
    """Whether JAX must batch the runs itself: a rule has no axis name, and cannot change a mesh."""
    mesh = jax.sharding.get_abstract_mesh()
    return bool(code.axis_names - set(mesh.axis_names) or _free_axes(mesh) or code.places_arrays)


def by_device(
    solve: Callable[[int, Inputs], T], is_batched: list[bool], size: int, inputs: Inputs
) -> T:
    """`solve(size, inputs)`, with each device of the batch's mesh solving its own share.

    A type does not show which axes split an array, so all are taken that divide the batch.
    """
    meshes = (jax.typeof(array).sharding.mesh for array in itertools.compress(inputs, is_batched))
    mesh, axes, share = max(meshes, key=lambda mesh: mesh.size), [], size
    for axis in _free_axes(mesh):
        if share and share % mesh.shape[axis] == 0:
            axes.append(axis)
            share //= mesh.shape[axis]
    if not axes:
        return solve(size, inputs)
    split = PartitionSpec(tuple(axes))
    return jax.shard_map(
        functools.partial(solve, share),
        mesh=mesh,
        in_specs=([split if own else PartitionSpec() for own in is_batched],),
        out_specs=split,
        axis_names=set(axes),
        check_vma=False,
    )(inputs)


def unless_split(whole: Callable[[Inputs], T], plain: Callable[[Inputs], T], inputs: Inputs) -> T:
    """`whole(inputs)`, or in a program on several devices `plain(inputs)`, which XLA can split.

    No type shows the `in_shardings` of a `jit`, so the choice waits until the program is lowered.
    """
    outputs, structure = jax.tree.flatten(whole(inputs))
    if jax.device_count() > 1:
        outputs = _unless_split.bind(*outputs, *inputs, count=len(outputs), plain=plain)
    return jax.tree.unflatten(structure, outputs)


def _kept(*operands: Any, count: int, plain: Any) -> list[Any]:
    return list(operands[:count])


def _lower(context: Any, *operands: Any, count: int, plain: Any) -> Any:
    """XLA drops the work behind outputs that are not used."""
    if getattr(context.module_context.axis_context, "num_devices", 1) == 1:
        return operands[:count]
    replace = mlir.lower_fun(lambda *arrays: jax.tree.leaves(plain(list(arrays[count:]))))
    return replace(context, *operands)


_unless_split = core.Primitive("dgjax_unless_split")
_unless_split.multiple_results = True
_unless_split.def_impl(_kept)
_unless_split.def_abstract_eval(_kept)
mlir.register_lowering(_unless_split, _lower)


def _free_axes(mesh: jax.sharding.AbstractMesh) -> list[str]:
    return [axis for axis in mesh.auto_axes if mesh.shape[axis] > 1]
