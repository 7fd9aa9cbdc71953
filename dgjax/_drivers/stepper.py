"""A run stepped from Python: one call into XLA takes a batch's values and gives the next batch."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from dgjax._drivers.compiler import tuned_jit
from dgjax._drivers.job import Job
from dgjax._drivers.packing import Packed
from dgjax._drivers.program import IDENTITY, Program, split_job
from dgjax._drivers.run import Report, Run, RunState
from dgjax.methods.protocol import DONE, Phase, flatten_phases

_SINGLE, _DOUBLE = 1, 2


class Question(NamedTuple):
    """Padded to the widest phase. `count` is 0 once the run has ended."""

    points: Any
    keys: Any  # As key data; None unless the objective is stochastic.
    count: Any


@functools.lru_cache(maxsize=256)
def _widest(program: Program) -> int:
    def batches(leaves: list[Any], identity: jax.Array) -> list[jax.Array]:
        run = program.run(leaves, identity)
        state = run.blank()
        return [run.ask(p, state).columns for p in flatten_phases(run.phases) if p.ask is not None]

    return max(batch.shape[1] for batch in jax.eval_shape(batches, program.leaf_types, IDENTITY))


def _step(run: Run, state: RunState, answer: jax.Array) -> tuple[RunState, Question]:
    """Tells the answer, if it has any rows, then steps to the next phase that needs values.

    The answered phase is asked again by the same code, so no request has to be stored.
    """
    width, dtype = len(answer) - 1, run.task.dtype
    keys = jnp.zeros((width, 2), jnp.uint32) if run.job.stochastic else None
    nothing = Question(jnp.zeros((width, run.task.dim), dtype), keys, jnp.int32(0))
    splits = np.cumsum(run.job.constraint_sizes)[:-1]

    def visit(phase: Phase, state: RunState, answered: jax.Array) -> tuple[RunState, Question]:
        if phase.ask is None:
            return run.think(phase, state), nothing
        batch = run.ask(phase, state)
        rows = answer[1 : 1 + batch.columns.shape[1]]
        outputs = tuple(jnp.split(rows[:, 1:], splits, axis=1))
        told = batch._replace(count=jnp.minimum(batch.count, answered))
        waits = (answered == 0) & (batch.count > 0)
        state = lax.cond(
            waits, lambda: state, lambda: run.tell(phase, state, told, rows[:, 0], outputs)
        )
        padding = (0, width - len(rows)), (0, 0)
        keys = None if batch.keys is None else jnp.pad(jax.random.key_data(batch.keys), padding)
        return state, Question(
            jnp.pad(batch.columns.T, padding), keys, jnp.where(waits, batch.count, 0)
        )

    visits = [functools.partial(visit, phase) for phase in flatten_phases(run.phases)]

    def body(carry: Any) -> Any:
        state, _, turn, answered = carry
        state, question = lax.switch(turn, visits, state, answered)
        return state, question, run.turn(state), jnp.int32(0)

    start = state, nothing, run.turn(state), answer[0, 0].astype(jnp.int32)
    return lax.while_loop(lambda c: (c[1].count == 0) & (c[2] != DONE), body, start)[:2]


def _precision_of(values: jax.Array) -> jax.Array:
    """What the values' last bits show: an objective that computes in float32 needs wider stencils.

    Round numbers show nothing.
    """

    def needs_more_than(bits: int) -> jax.Array:
        rounded = lax.reduce_precision(values, exponent_bits=11, mantissa_bits=bits)
        return jnp.any(jnp.isfinite(values) & (rounded != values))

    return jnp.where(
        needs_more_than(23), _DOUBLE, jnp.where(needs_more_than(14), jnp.int32(_SINGLE), 0)
    )


def _packed_step(
    leaves: list[Any], identity: Any, packed: Packed, answer: Any, program: Program
) -> tuple[Packed, Question]:
    state = program.packing.unpack(packed)
    seen = jnp.maximum(state.value_precision, _precision_of(answer[1:, 0]))
    single, own = (float(np.finfo(t).eps) for t in (np.float32, answer.dtype))
    eps = jnp.where(seen == _SINGLE, single, own).astype(answer.dtype)
    state = state._replace(value_precision=seen)
    state, question = _step(program.run(leaves, identity, eps), state, answer)
    return program.packing.pack(state), question


def _packed_report(leaves: list[Any], identity: Any, packed: Packed, program: Program) -> Report:
    return program.run(leaves, identity).report(program.packing.unpack(packed))


class Machine:
    """A job compiled for stepping. It works in the job's precision whatever JAX's mode is."""

    def __init__(self, job: Job) -> None:
        self.dtype = job.space.lower.dtype
        with self.precision():
            self.program, self.leaves = split_job(job)
            self.answer_shape = 1 + _widest(self.program), 1 + sum(job.constraint_sizes)
        self.step, self.report = (
            tuned_jit(fun, jax.default_backend(), ("program",))
            for fun in (_packed_step, _packed_report)
        )

    def precision(self) -> Any:
        return jax.enable_x64(bool(self.dtype == np.float64))


class Stepper:
    """One run. `points` and `keys` are the rows that it waits for: none once it has ended."""

    def __init__(self, machine: Machine, identity: np.ndarray, packed: Packed) -> None:
        self._machine, self.identity, self.packed = machine, identity, packed
        self.tell(np.zeros((0, machine.answer_shape[1])))

    def tell(self, rows: np.ndarray) -> None:
        """Takes a row of objective and constraint values for each of the leading points."""
        machine = self._machine
        answer = np.zeros(machine.answer_shape, machine.dtype)
        answer[0, 0] = len(rows)
        with np.errstate(over="ignore"):
            answer[1 : 1 + len(rows)] = rows
        with machine.precision():
            packed, question = machine.step(
                machine.leaves, self.identity, self.packed, answer, machine.program
            )
        count = int(np.asarray(question.count))
        keys = None if question.keys is None else np.asarray(question.keys)[:count]
        self.packed, self.points, self.keys = packed, np.asarray(question.points)[:count], keys

    def report(self) -> Report:
        machine = self._machine
        with machine.precision():
            report = machine.report(machine.leaves, self.identity, self.packed, machine.program)
        return jax.tree.map(np.asarray, report)
