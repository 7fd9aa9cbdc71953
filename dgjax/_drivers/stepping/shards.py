"""Keeps a batch of runs on the devices that hold it. XLA cannot split a block's loops by itself."""

import functools
import itertools
from collections.abc import Callable
from typing import TypeVar

import jax
from jax.sharding import PartitionSpec

from dgjax._problem.code import Code

T = TypeVar("T")


def needs_plain_vmap(code: Code) -> bool:
    """Whether JAX must batch the runs itself: a rule has no axis name, and cannot change a mesh."""
    mesh = jax.sharding.get_abstract_mesh()
    return bool(code.axis_names - set(mesh.axis_names) or _free_axes(mesh) or code.places_arrays)


def by_device(
    solve: Callable[[int, list[jax.Array]], T],
    is_batched: list[bool],
    size: int,
    inputs: list[jax.Array],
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


def _free_axes(mesh: jax.sharding.AbstractMesh) -> list[str]:
    return [axis for axis in mesh.auto_axes if mesh.shape[axis] > 1]
