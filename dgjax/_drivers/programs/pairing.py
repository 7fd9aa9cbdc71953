"""A traceable function with its solver: rounds from their own executables, or from one loop.

The fused loop saves the calls from Python, but takes seconds to compile. It has the same kernels,
so it should round as they do. Nothing obliges a compiler to, so it must first show that it does.
"""

import functools
import threading
import time
from collections.abc import Iterable
from concurrent.futures import Future
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from dgjax._drivers.programs.block import Block, Rows, wishes
from dgjax._drivers.programs.compiler import tuned_jit
from dgjax._drivers.programs.notice import Notice
from dgjax._drivers.programs.rounds import answer_in_turn, answer_together
from dgjax._drivers.programs.solver import Solver
from dgjax._run.job import Job
from dgjax._run.program import Program

_SECONDS_PER_PART = 1.5  # Of compiling.
_TRIAL_ROUNDS = 2000


class Position(NamedTuple):
    """What a round takes. It uses up the rows and the answers."""

    leaves: list[Any]  # The functions' numbers.
    rows: Rows
    answers: Any


class Pairing:
    """It serves every search of these functions with this solver, on any thread."""

    def __init__(
        self, functions: Program, leaves: list[Any], solver: Solver, together: int
    ) -> None:
        self._solver, began = solver, time.perf_counter()
        self._examples = jax.tree.map(_type_of, (leaves, solver.idle_rows(), solver.answers()))
        self._code = functools.partial(_answer, functions, solver.block, together)
        # More patient, as the solver's own compiling may be what holds it up.
        with Notice("compiling the function. It happens once for each.", patience=2).waiting():
            self._answer = tuned_jit(self._code, "cpu", (2,)).lower(*self._examples).compile()
        self._seconds_to_compile = time.perf_counter() - began
        self.seconds_lost = 0.0  # In calls that the loop would have saved. The drivers add to it.
        self._loop: Future[Any] | None = None
        self._parts: frozenset[int] = frozenset()
        self._unproven, self._lock = _TRIAL_ROUNDS, threading.Lock()

    @property
    def fused_parts(self) -> frozenset[int]:
        """Those that the loop steps: none until it is compiled, or if that has gone wrong."""
        is_compiled = self._loop and self._loop.done() and not self._loop.exception()
        return self._parts if is_compiled else frozenset()

    def fuse_if_it_saves(self, seconds: float) -> None:
        """Begins to compile the loop in the background, unless that would take longer."""
        parts = self._solver.hot_parts()
        price = self._seconds_to_compile + _SECONDS_PER_PART * len(parts)
        with self._lock:
            if parts and seconds >= price and not self._loop:
                self._parts = parts
                self._loop = self._solver.builds.aside(functools.partial(self._compile, parts))

    def play_apart(
        self, position: Position, parts: Iterable[int], rounds: int, has_points: bool = True
    ) -> Position:
        leaves, rows, answers = position
        steps = [self._solver.builds.ready[part] for part in sorted(parts)]
        for _ in range(rounds):
            if has_points:
                answers = self._answer(leaves, rows, answers)
            for step in steps:
                rows = step(rows, answers)
        return Position(leaves, rows, answers)

    def play_fused(self, position: Position, most: int) -> tuple[Position, int]:
        """Up to `most` rounds, while a run wishes for one of its parts, and how many it took."""
        assert self._loop
        loop, (leaves, *changing) = self._loop.result(), position
        if self._unproven <= 0:
            rows, answers, rounds = loop(leaves, *changing, np.int32(most))
            return Position(leaves, rows, answers), int(rounds)
        parts = self._parts
        tried, _, rounds = loop(leaves, *jax.tree.map(np.array, changing), np.int32(most))
        position = self.play_apart(position, parts, int(rounds))
        with self._lock:
            if not all(map(_has_same_bits, position.rows, tried)):
                self._parts = frozenset()
            elif self._parts:
                self._unproven -= int(rounds)
        return position, int(rounds)

    def _compile(self, parts: frozenset[int]) -> Any:
        def fused_loop(leaves: list[Any], rows: Rows, answers: jax.Array, most: jax.Array) -> Any:
            def goes_on(carry: tuple[Rows, jax.Array, jax.Array]) -> jax.Array:
                rows, _, rounds = carry
                wished = wishes(rows[0])[:, :1]
                return (rounds < most) & jnp.any(wished == np.array([[*parts]], wished.dtype))

            def play(carry: tuple[Rows, jax.Array, jax.Array]) -> tuple[Rows, jax.Array, jax.Array]:
                rows, answers, rounds = carry
                answers = self._code(leaves, rows, answers)
                for part in sorted(parts):
                    rows = self._solver.step_part(part, rows, answers)
                return rows, answers, rounds + 1

            return lax.while_loop(goes_on, play, (rows, answers, jnp.int32(0)))

        return tuned_jit(fused_loop, "cpu", (1, 2)).lower(*self._examples, np.int32(0)).compile()


def _answer(
    functions: Program, block: Block, together: int, leaves: list[Any], rows: Rows, old: jax.Array
) -> jax.Array:
    job = functions.treedef.unflatten(leaves)

    def job_at(position: jax.Array) -> Job:
        return job.at(block.read_constants(rows, position)["identity"][2].astype(np.int32))

    if together == 1:
        return answer_in_turn(block, job_at, rows, old)
    return jnp.concatenate([answer_together(block, job_at, together, rows), old[together:]])


def _type_of(array: Any) -> jax.ShapeDtypeStruct:
    own, sharding = jax.typeof(array), getattr(array, "sharding", None)
    return jax.ShapeDtypeStruct(own.shape, own.dtype, sharding=sharding, weak_type=own.weak_type)


def _has_same_bits(one: jax.Array, other: jax.Array) -> bool:
    return np.array_equal(np.asarray(one).view(np.uint8), np.asarray(other).view(np.uint8))
