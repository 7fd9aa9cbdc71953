"""Whole runs as one pure function, which chooses for itself how it is batched under `vmap`."""

import functools
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_batching import custom_vmap

from dgjax._drivers.programs.loops import advance_alone, advance_together, solve_in_turn
from dgjax._drivers.stepping.shards import by_device, needs_plain_vmap
from dgjax._problem.history import MOST_EVALS
from dgjax._problem.tracing import Traced
from dgjax._problem.trees import varying_like
from dgjax._run.job import Job
from dgjax._run.program import IDENTITY, Program, split_job
from dgjax._run.run import Run
from dgjax._run.state import Report

# A CPU finishes one run after another, unless the functions take so many small steps that sharing
# each among several runs repays their waiting for each other.
_DEAR_STEPS, _FEWEST_TOGETHER = 20_000, 4

Inputs = list[jax.Array]  # The job's leaves, then the run's identity.
Rows = Sequence[np.ndarray | None]  # For each input, every run's row of it; None if all share it.
Solver = Callable[[Inputs], Report]


def solve(job: Job, identity: jax.Array) -> Report:
    """One run of a job whose functions have been traced."""
    program, leaves = split_job(job)
    assert isinstance(job.functions, Traced)
    code = job.functions.code
    if needs_plain_vmap(code):
        return _lone_solver(program, may_be_vmapped=True)([*leaves, identity])
    is_dear = code.steps >= _DEAR_STEPS

    # No rule goes inside a jit that the program keeps: JAX's cache would then keep both for good.
    def with_rule(fun: Solver, rows: Rows | None, runs: int) -> Solver:
        """Each further `vmap` widens the block, and copies no input."""
        batchable = custom_vmap(fun)

        @batchable.def_vmap
        def rule(size: int, is_batched: list[list[bool]], inputs: Inputs) -> tuple[Report, Report]:
            [flags] = is_batched
            report = by_device(functools.partial(widened, flags), flags, size, inputs)
            return report, jax.tree.map(lambda _: True, report)

        def widened(is_batched: list[bool], size: int, inputs: Inputs) -> Report:
            old = zip(inputs, rows or [None] * len(inputs), is_batched, strict=True)
            arrays, wider = zip(*(_widened(*entry, size, runs) for entry in old), strict=True)
            block = functools.partial(_block, program, wider, size * runs, is_dear)
            name = size * runs, *(None if own is None else own.tobytes() for own in wider)
            whole = program.once(name, lambda: jax.jit(block))
            report = with_rule(whole, wider, size * runs)(list(arrays))
            if rows is not None:
                report = jax.tree.map(lambda a: a.reshape(size, runs, *a.shape[1:]), report)
            return report

        return batchable

    return with_rule(_lone_solver(program), None, 1)([*leaves, identity])


def _lone_solver(program: Program, may_be_vmapped: bool = False) -> Solver:
    def alone(inputs: Inputs) -> Report:
        run = program.run(inputs[:-1], inputs[-1])
        blank = varying_like(run.blank(), inputs)
        return run.report(advance_alone(run, blank, MOST_EVALS, may_be_vmapped=may_be_vmapped))

    return program.once(("alone", may_be_vmapped), lambda: jax.jit(alone))


def _block(program: Program, rows: Rows, runs: int, is_dear: bool, inputs: Inputs) -> Report:
    if not runs:
        one = jax.eval_shape(_lone_solver(program), [*program.leaf_types, IDENTITY])
        return jax.tree.map(lambda field: jnp.zeros((0, *field.shape), field.dtype), one)

    def inputs_at(run: jax.Array) -> Inputs:
        pairs = zip(inputs, rows, strict=True)
        return [array if own is None else array[jnp.asarray(own)[run]] for array, own in pairs]

    def run_at(run: jax.Array) -> Run:
        *leaves, identity = inputs_at(run)
        return program.run(leaves, identity)

    def on_cpu() -> Report:
        if is_dear and runs >= _FEWEST_TOGETHER:
            return solve_in_turn(run_at, runs, inputs)
        return lax.map(lambda run: _lone_solver(program)(inputs_at(run)), jnp.arange(runs))

    def in_lockstep() -> Report:
        states = jax.vmap(lambda run: run_at(run).blank())(jnp.arange(runs))
        states = advance_together(run_at, varying_like(states, inputs), MOST_EVALS)
        return jax.vmap(lambda run, state: run_at(run).report(state))(jnp.arange(runs), states)

    return lax.platform_dependent(cpu=on_cpu, default=in_lockstep)


def _widened(
    array: jax.Array, rows: np.ndarray | None, is_batched: bool, size: int, runs: int
) -> tuple[jax.Array, np.ndarray | None]:
    """An input and its rows, for `size` blocks of `runs` as one."""
    if not is_batched:
        return array, None if rows is None else np.tile(rows, size)
    blocks = np.arange(size, dtype=np.int32).repeat(runs)
    if rows is None:
        return array, blocks
    return lax.collapse(array, 0, 2), blocks * array.shape[1] + np.tile(rows, size)
