"""The compiled loops around a run's step: for one run alone, and for a block in lockstep."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.typing import ArrayLike

from dgjax._drivers.programs.block import IDLE, Block, Rows, Shape, Wish, wishes
from dgjax._drivers.programs.evaluation import Widths, evaluate_alone, evaluate_together
from dgjax._drivers.programs.rounds import answer_together, step_part
from dgjax._problem.trees import varying_like
from dgjax._run.log import Log, appended, no_log
from dgjax._run.run import Run
from dgjax._run.state import Question, Report, RunState
from dgjax.methods._numerics.carry import Gathered, Masked
from dgjax.methods._numerics.merging import merged, merging_kernels, undivided

_Carry = tuple[Gathered[RunState], Log | None]


def advance_alone(
    run: Run, state: RunState, evals: ArrayLike, *, may_be_vmapped: bool
) -> tuple[RunState, Log | None]:
    """Steps until the run ends or has used `evals` more evaluations. Pausing changes nothing.

    Any log has only the evaluations of this call.
    """
    pause, widths = run.pause_after(state, evals), Widths.of(run, state)
    rare = {position for position, phase in enumerate(run.phases) if phase.rare}
    usual = set(range(len(run.phases))) - rare

    def goes_on(carry: _Carry) -> jax.Array:
        return run.is_due(carry[0].state, pause)

    def is_usual(carry: _Carry) -> jax.Array:
        return goes_on(carry) & ~run.waits_for_rare_phase(carry[0].state)

    def step(carry: _Carry) -> _Carry:
        state, log = carry[0].state, carry[1]
        question = run.question(state, run.is_live(state) if may_be_vmapped else True)
        rows = evaluate_alone(run.job, widths, lambda: question)
        log = log and appended(run.job, log, question, rows)
        return run.step(carry[0], question.first, question.last, rows, usual), log

    # Rare phases stay out of the kernel, whose compilation takes one core and grows steeply.
    def stretch(carry: _Carry) -> _Carry:
        loop = undivided(functools.partial(lax.while_loop, is_usual, step))
        gathered, log = loop(carry) if may_be_vmapped else merged(loop, carry)
        return run.move_on(gathered, rare), log

    log = varying_like(no_log(run.job, widths.answer[0]), state)
    gathered, log = lax.while_loop(goes_on, stretch, (Gathered.of(run.opened(state)), log))
    return gathered.state, log


def solve_in_turn(run_at: Callable[[jax.Array], Run], runs: int, like: Any) -> Report:
    """Whole runs that take their steps in turn, and share the chunks of their evaluations.

    Inside `shard_map`, they vary over the devices as the arrays in `like` do.
    """
    example = run_at(jnp.int32(0))
    # As one part, since each would repeat the loading, the gate and the storing.
    block = Block(Shape.of(example, jax.eval_shape(example.blank), is_divided=False))

    def play(rows: Rows) -> Rows:
        answers = answer_together(block, lambda at: run_at(at).job, runs, rows)
        return step_part(block, lambda _, at, carry, __: (run_at(at), carry), 0, rows, answers)

    first = varying_like(block.blank(runs, Wish(part=0), jnp), like)
    rows = lax.while_loop(lambda rows: jnp.any(wishes(rows[0])[:, 0] != IDLE), play, first)
    return lax.map(
        lambda position: run_at(position).report(block.load(rows, position).state),
        jnp.arange(runs, dtype=jnp.int32),
    )


def advance_together(
    run_at: Callable[[jax.Array], Run], states: RunState, evals: ArrayLike
) -> tuple[RunState, Log | None]:
    """The same for states with a leading axis. All pause when one does, so that none ever waits.

    A round tests two loop conditions of its own, and one more for each chunk of points.
    """
    runs, pauses = jnp.arange(len(states.record.nfev)), Run.pause_after(states, evals)
    example = run_at(runs[0])
    widths = Widths.of(example, states)

    def goes_on(carry: tuple[RunState, Log | None]) -> jax.Array:
        states, _ = carry
        are_live = jax.vmap(lambda run, state: run_at(run).is_live(state))(runs, states)
        return jnp.any(are_live) & jnp.all(~are_live | (states.record.nfev < pauses))

    def ask(position: jax.Array, state: RunState) -> Question:
        run = run_at(position)
        return run.question(state, run.is_live(state))

    def step(run: jax.Array, state: RunState, question: Question, rows: jax.Array) -> RunState:
        return run_at(run).step(Masked(state), question.first, question.last, rows).state

    def note(run: jax.Array, log: Log, question: Question, rows: jax.Array) -> Log:
        return appended(run_at(run).job, log, question, rows)

    def play_round(carry: tuple[RunState, Log | None]) -> tuple[RunState, Log | None]:
        states, logs = carry
        questions = jax.vmap(ask)(runs, states)
        rows = evaluate_together(lambda run: run_at(run).job, example.job, widths, questions)
        logs = logs and jax.vmap(note)(runs, logs, questions, rows)
        return varying_like((jax.vmap(step)(runs, states, questions, rows), logs), states)

    logs = jax.vmap(lambda _: no_log(example.job, widths.answer[0]))(runs)
    with merging_kernels(False):
        return lax.while_loop(goes_on, play_round, (states, varying_like(logs, states)))
