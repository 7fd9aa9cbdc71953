"""A traceable function with its solver: rounds from their own executables, or from one loop.

The fused loop saves the calls from Python, but takes seconds to compile. It has the same kernels,
and nearly always rounds as they do. But LLVM sees other buffers there, and may then fuse another
product into a sum. So the loop steps no part alone until it has matched that part's executable.
"""

import collections
import functools
import threading
import time
from collections.abc import Set
from concurrent.futures import Future
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from dgjax._drivers.programs.aside import compile_aside
from dgjax._drivers.programs.block import Block, Rows, wishes
from dgjax._drivers.programs.compiler import tuned_jit
from dgjax._drivers.programs.notice import Notice
from dgjax._drivers.programs.rounds import answer_in_turn, answer_together
from dgjax._drivers.programs.solver import Solver
from dgjax._run.job import Job
from dgjax._run.program import Program
from dgjax.methods._numerics.carry import when

_SECONDS_PER_PART = 1.5 if jax.__version_info__ < (0, 11) else 3  # Of compiling.
_TRIAL_STEPS = 5000  # Of each part.
_LONGER_TRIAL = 8  # Than another call, to repay its copy of the rows.

_Carry = tuple[Rows, jax.Array, jax.Array]  # With the answers and the count of rounds.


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
        self._loop: Future[Any] | None = None
        self._parts: frozenset[int] = frozenset()
        self._matched = collections.Counter[int]()  # Steps, by part.
        self._has_seen_start, self._lock = False, threading.Lock()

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
                self._parts, lower = parts, functools.partial(self._lower, parts)
                self._loop = compile_aside(lower, self._solver.builds.settings())

    def note_start(self) -> None:
        """Some code runs only early in a search, so a trial that began later is repeated."""
        with self._lock:
            if self.fused_parts and not self._has_seen_start:
                self._has_seen_start, self._matched = True, collections.Counter()

    def play_apart(
        self, position: Position, parts: Set[int], rounds: int, has_points: bool = True
    ) -> Position:
        leaves, rows, answers = position
        steps = [self._solver.builds.ready[part] for part in sorted(parts)]
        for _ in range(rounds):
            if has_points:
                answers = self._answer(leaves, rows, answers)
            for step in steps:
                rows = step(rows, answers)
        return Position(leaves, rows, answers)

    def play_fused(self, position: Position, wanted: set[int], most: int) -> tuple[Position, int]:
        """Plays while a run wishes for one of the `fused_parts`, and says for how many rounds."""
        parts = self._parts
        proven = {part for part in parts if self._matched[part] >= _TRIAL_STEPS}
        if wanted & parts <= proven:
            return self._call(position, proven, most)
        return self._play_both(position, parts, _LONGER_TRIAL * most)

    def _play_both(self, position: Position, parts: Set[int], most: int) -> tuple[Position, int]:
        """What the executables give counts. One bit of difference ends the use of the loop."""
        copy = Position(position.leaves, *jax.tree.map(np.array, position[1:]))
        (tried, rounds), steps = self._call(copy, parts, most), collections.Counter[int]()
        for _ in range(rounds):
            position = self.play_apart(position, set(), 1)
            for part in sorted(parts):
                if runs := np.count_nonzero(wishes(np.asarray(position.rows[0]))[:, 0] == part):
                    position = self.play_apart(position, {part}, 1, has_points=False)
                    steps[part] += int(runs)
        with self._lock:
            if all(map(_has_same_bits, position.rows, tried.rows)):
                self._matched += steps
            else:
                self._parts = frozenset()
        return position, rounds

    def _call(self, position: Position, parts: Set[int], most: int) -> tuple[Position, int]:
        assert self._loop
        is_on = np.array([part in parts for part in range(len(self._solver.block.parts))])
        rows, answers, rounds = self._loop.result()(*position, is_on, np.int32(most))
        return Position(position.leaves, rows, answers), int(rounds)

    def _lower(self, parts: frozenset[int]) -> Any:
        numbers = np.arange(len(self._solver.block.parts), dtype=np.int32)

        def fused_loop(
            leaves: list[Any], rows: Rows, answers: jax.Array, is_on: jax.Array, most: jax.Array
        ) -> _Carry:
            def goes_on(carry: _Carry) -> jax.Array:
                rows, _, rounds = carry
                wished = wishes(rows[0])[:, :1].astype(jnp.int32)
                return (rounds < most) & jnp.any((wished == numbers[None]) & is_on[None])

            def play(carry: _Carry) -> _Carry:
                rows, answers, rounds = carry
                answers = self._code(leaves, rows, answers)
                for part in sorted(parts):
                    step = functools.partial(self._solver.step_part, part, answers=answers)
                    rows = when(is_on[part], step, rows)
                return rows, answers, rounds + 1

            return lax.while_loop(goes_on, play, (rows, answers, jnp.int32(0)))

        examples = *self._examples, numbers >= 0, np.int32(0)
        return tuned_jit(fused_loop, "cpu", (1, 2)).lower(*examples)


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
