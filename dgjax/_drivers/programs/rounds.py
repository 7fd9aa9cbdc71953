"""A block's rounds: the functions answer what its runs wish for, and each part takes its steps."""

import functools
from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jax.typing import ArrayLike

from dgjax._drivers.programs.block import Block, Rows
from dgjax._drivers.programs.evaluation import evaluate_alone, evaluate_together
from dgjax._problem.trees import row_of
from dgjax._run.job import Job
from dgjax._run.run import Run
from dgjax._run.state import RunState
from dgjax.methods._numerics.carry import Gathered, when
from dgjax.methods._numerics.merging import merged, undivided

T = TypeVar("T")

JobAt = Callable[[jax.Array], Job]
# From the rows, a position, its state and its new values: the run, and the state for its step.
RunAt = Callable[[Rows, jax.Array, Gathered[RunState], jax.Array], tuple[Run, Gathered[RunState]]]


def step_part(block: Block, run_at: RunAt, part: int, rows: Rows, answers: jax.Array) -> Rows:
    """Gives a step to each run that wishes for `part`."""
    phases, width, _ = block.parts[part]

    def visit(position: jax.Array, rows: Rows) -> Rows:
        def step(rows: Rows) -> Rows:
            wish, loaded = block.wish(rows, position), block.load(rows, position, width)
            answer = row_of(answers, position)[:width]
            columns = jnp.arange(len(answer), dtype=jnp.int32)
            values = jnp.where((wish.first <= columns) & (columns < wish.last), answer[:, 0], 0)
            run, carry = run_at(rows, position, loaded, values)
            carry = run.step(carry, wish.first, wish.last, answer, phases)
            return block.store(rows, position, run, loaded, carry, wish.pause)

        return when(block.wish(rows, position).part == part, undivided(step), rows)

    return for_each(len(answers), visit, rows)


def answer_in_turn(block: Block, job_at: JobAt, rows: Rows, answers: jax.Array) -> jax.Array:
    """A run's answers then do not depend on the others, even in their rounding."""

    def visit(position: jax.Array, answers: jax.Array) -> jax.Array:
        def answer(answers: jax.Array) -> jax.Array:
            question = functools.partial(block.question, rows, position)
            found = evaluate_alone(job_at(position), block.widths, question)
            return with_row(answers, position, found)

        wish = block.wish(rows, position)
        return when(wish.first < wish.last, undivided(answer), answers)

    return for_each(len(answers), visit, answers)


def answer_together(block: Block, job_at: JobAt, runs: int, rows: Rows) -> jax.Array:
    """For the first runs, whose points share full chunks."""
    positions = jnp.arange(runs, dtype=jnp.int32)
    questions = jax.vmap(block.question, (None, 0))(rows, positions)
    return evaluate_together(job_at, job_at(positions[0]), block.widths, questions)


def for_each(count: ArrayLike, visit: Callable[[jax.Array, T], T], carry: T) -> T:
    """A loop over runs, as one kernel if XLA can make one."""

    def loop(count: jax.Array, carry: T) -> T:
        return lax.fori_loop(jnp.int32(0), count, undivided(visit), carry)

    # XLA would unroll a loop that is known to make one pass, into many small kernels.
    return merged(undivided(loop), lax.optimization_barrier(jnp.asarray(count, jnp.int32)), carry)


def with_row(array: jax.Array, position: jax.Array, row: jax.Array) -> jax.Array:
    return lax.dynamic_update_index_in_dim(array, row, position, 0, allow_negative_indices=False)
