"""A state on its way through loops and branches, in the two forms that a step is compiled in."""

import dataclasses
import functools
import operator
from collections.abc import Callable, Sequence
from typing import Any, Generic, Protocol, Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from dgjax._problem.trees import select, static, varying_like
from dgjax.methods._numerics.merging import is_merging

State = TypeVar("State")
Change = Callable[[State], State]


class Carry(Protocol[State]):
    @property
    def state(self) -> State: ...

    def apply(self, change: Change[State]) -> Self: ...

    def choose(self, index: jax.Array, changes: Sequence[Change[State] | None]) -> Self:
        """Applies `changes[index]`, or nothing if that is `None` or the index is -1."""

    def follow(
        self,
        index: Callable[[State], jax.Array],
        changes: Sequence[Change[State] | None],
        before: Change[State],
    ) -> Self:
        """Applies `before` and then the change that the state calls for, until it calls for none.

        It may stop sooner, and must then be called again.
        """


@dataclasses.dataclass(frozen=True)
class Masked(Generic[State]):
    """For runs under `vmap`: every change is computed, and kept by the runs that wanted it.

    There is no loop or branch, at each of which an accelerator would wait for its host.
    """

    state: State

    def apply(self, change: Change[State]) -> "Masked[State]":
        return Masked(change(self.state))

    def choose(self, index: jax.Array, changes: Sequence[Change[State] | None]) -> "Masked[State]":
        def keep(is_chosen: jax.Array, changed: State, state: State) -> State:
            return jax.tree.map(
                lambda old, new, kept: kept if new is old else select(is_chosen, new, kept),
                *(self.state, changed, state),
            )

        state = self.state
        for position, change in enumerate(changes):
            if change is not None:
                state = keep(index == position, change(self.state), state)
        return Masked(state)

    def follow(
        self,
        index: Callable[[State], jax.Array],
        changes: Sequence[Change[State] | None],
        before: Change[State],
    ) -> "Masked[State]":
        """One pass in order. The rare run that needs an earlier change next waits a round."""
        state = before(self.state)
        for position, change in enumerate(changes):
            if change is not None:
                state = before(select(index(state) == position, change(state), state))
        return Masked(state)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Gathered(Generic[State]):
    """For a lone run: real branches, with the scalars gathered into one vector per dtype.

    XLA makes a kernel for each array that a branch changes. States are mostly scalars, so this
    saves most of the kernels, each of which costs time to compile and to call.
    """

    scalars: dict[str, jax.Array]
    arrays: list[jax.Array]
    treedef: Any = static()
    groups: tuple[str | None, ...] = static()  # For each leaf, its vector; None for an array.

    @classmethod
    def of(cls, state: State) -> "Gathered[State]":
        leaves, treedef = jax.tree.flatten(state)
        groups = tuple(group_of(leaf) for leaf in leaves)
        members = _by_group(groups, leaves)
        arrays = members.pop(None)
        return cls({name: jnp.stack(m) for name, m in members.items()}, arrays, treedef, groups)

    @property
    def state(self) -> State:
        sources = {name: iter(jnp.unstack(vector)) for name, vector in self.scalars.items()}
        arrays = iter(self.arrays)
        return self.treedef.unflatten(next(sources[g] if g else arrays) for g in self.groups)

    def apply(self, change: Change[State]) -> "Gathered[State]":
        """Writes only the scalars that the change touches."""
        before = self.state
        old, new = (_by_group(self.groups, jax.tree.leaves(s)) for s in (before, change(before)))
        scalars = {}
        for name, vector in self.scalars.items():
            changed = {i: leaf for i, leaf in enumerate(new[name]) if leaf is not old[name][i]}
            scalars[name] = _overwrite(vector, changed)
        return varying_like(dataclasses.replace(self, scalars=scalars, arrays=new[None]), self)

    def choose(
        self, index: jax.Array, changes: Sequence[Change[State] | None]
    ) -> "Gathered[State]":
        carry = self
        for position, change in enumerate(changes):
            if change is not None:
                carry = when(index == position, operator.methodcaller("apply", change), carry)
        return carry

    def follow(
        self,
        index: Callable[[State], jax.Array],
        changes: Sequence[Change[State] | None],
        before: Change[State],
    ) -> "Gathered[State]":
        def take_one(loop: tuple[jax.Array, Gathered[State]]) -> tuple[jax.Array, Gathered[State]]:
            carry = loop[1].apply(before)
            wanted = index(carry.state)
            matches = (wanted == position for position, change in enumerate(changes) if change)
            return functools.reduce(jnp.logical_or, matches), carry.choose(wanted, changes)

        if not any(changes):
            return self.apply(before)
        first = varying_like(jnp.bool_(True), self), self
        return lax.while_loop(lambda loop: loop[0], take_one, first)[1]


def when(condition: jax.Array, change: Change[State], state: State) -> State:
    """A branch as a loop of at most one pass, since `lax.cond` would copy the whole state."""

    def once(loop: tuple[jax.Array, State]) -> tuple[jax.Array, State]:
        # A constant shows XLA that there is one pass, or it would hoist work out of the branch.
        return lax.full_like(loop[0], False), change(loop[1])

    return lax.while_loop(lambda loop: loop[0], once, (condition, state))[1]


def group_of(leaf: jax.Array) -> str | None:
    """The vector in which a leaf is gathered, if any."""
    return leaf.dtype.name if leaf.ndim == 0 and jnp.issubdtype(leaf.dtype, jnp.number) else None


def _by_group(groups: tuple[str | None, ...], leaves: list[jax.Array]) -> dict[Any, list[Any]]:
    members: dict[Any, list[jax.Array]] = {None: []}
    for group, leaf in zip(groups, leaves, strict=True):
        members.setdefault(group, []).append(leaf)
    return members


def _overwrite(vector: jax.Array, changes: dict[int, jax.Array]) -> jax.Array:
    """A select fuses with the arithmetic before it; a scatter or a concatenation does not."""
    if not changes:
        return vector
    if is_merging():  # More equations, but no table, which would cost time at every call.
        places = lax.iota(jnp.int32, len(vector))
        for place, new in changes.items():
            vector = lax.select(lax.eq(places, np.int32(place)), lax.full_like(vector, new), vector)
        return vector
    sources = np.zeros(len(vector), np.int32)
    sources[list(changes)] = np.arange(1, 1 + len(changes))
    return lax.select_n(sources, vector, *(lax.full_like(vector, new) for new in changes.values()))
