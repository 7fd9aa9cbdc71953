"""Whole runs as one pure function, which chooses for itself how it is batched under `vmap`."""

import functools
import itertools
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_batching import custom_vmap

from dgjax._drivers.programs.loops import advance_alone, advance_together, solve_in_turn
from dgjax._drivers.stepping.deferred import Deferred, can_defer
from dgjax._drivers.stepping.shards import Inputs, by_device, needs_plain_vmap, unless_split
from dgjax._problem.history import MOST_EVALS
from dgjax._problem.tracing import Traced
from dgjax._problem.trees import varying_like
from dgjax._run.job import Job
from dgjax._run.log import check_room
from dgjax._run.program import IDENTITY, Program, split_job
from dgjax._run.run import Run
from dgjax._run.state import Report
from dgjax.methods._numerics.merging import merged, undivided

# A CPU finishes one run after another, unless the functions take so many small steps that sharing
# each among several runs repays their waiting for each other.
_DEAR_STEPS, _FEWEST_TOGETHER = 20_000, 4
_FEWEST_MERGED = 2000  # Runs. So many repay compiling their start and end into the kernel too.

Solver = Callable[[Inputs], Report]  # Of the job's leaves, and then the run's identity.


class Level(NamedTuple):
    """One `vmap`. An input has a leading axis for each level that batches it, outermost first."""

    size: int
    is_batched: tuple[bool, ...]


def solve(job: Job, identity: jax.Array) -> Report:
    """One run of a job whose functions have been traced."""
    program, leaves = split_job(job)
    assert isinstance(job.functions, Traced)
    code = job.functions.code
    if needs_plain_vmap(code):
        return _lone_solver(program, may_be_vmapped=True)([*leaves, identity])
    # Runs that share their evaluations keep no log.
    is_dear, defers = code.steps >= _DEAR_STEPS and not job.log_size, can_defer(code)

    # No rule goes inside a jit that the program keeps: JAX's cache would then keep both for good.
    def with_rule(fun: Solver, levels: tuple[Level, ...]) -> Solver:
        """Each further `vmap` widens the block, and copies no input."""
        batchable = custom_vmap(fun)

        @batchable.def_vmap
        def rule(size: int, is_batched: list[list[bool]], inputs: Inputs) -> tuple[Report, Report]:
            [flags] = is_batched
            report = by_device(functools.partial(widened, flags), flags, size, inputs)
            return report, jax.tree.map(lambda _: True, report)

        def widened(is_batched: list[bool], size: int, inputs: Inputs) -> Report:
            wider = Level(size, tuple(is_batched)), *levels
            block = functools.partial(_block, program, wider, is_dear, defers)
            whole: Solver = program.once(wider, lambda: jax.jit(block))
            if not code.jaxpr.effects:  # They would take place in both forms.
                plain = functools.partial(_batched_by_jax, program, wider)
                whole = functools.partial(unless_split, whole, plain)
            return with_rule(whole, wider)(inputs)

        return batchable

    lone = _lone_solver(program)
    if is_dear and defers:  # A block of cheaper runs is made of lone ones.
        deferred = functools.partial(Deferred, lone, _report_types(program, True), program.setting)
        lone = program.once("deferred", deferred)
    return with_rule(lone, ())([*leaves, identity])


def _report_types(program: Program, is_dear: bool) -> Report:
    """Of one run, from as little tracing as is not needed anyway."""

    def blank(inputs: Inputs) -> Report:
        run = program.run(inputs[:-1], inputs[-1])
        return run.report(run.blank())

    solver, inputs = blank if is_dear else _lone_solver(program), [*program.leaf_types, IDENTITY]
    return program.once("report types", lambda: jax.eval_shape(solver, inputs))


def _lone_solver(program: Program, may_be_vmapped: bool = False) -> Solver:
    def alone(inputs: Inputs) -> Report:
        run = program.run(inputs[:-1], inputs[-1])
        blank = varying_like(run.blank(), inputs)
        state, log = advance_alone(run, blank, MOST_EVALS, may_be_vmapped=may_be_vmapped)
        return run.report(state)._replace(log=log)

    return program.once(("alone", may_be_vmapped), lambda: jax.jit(alone))


def _batched_by_jax(program: Program, levels: tuple[Level, ...], inputs: Inputs) -> Report:
    solver = _lone_solver(program, may_be_vmapped=True)
    for level in reversed(levels):
        solver = jax.vmap(solver, ([0 if own else None for own in level.is_batched],))
    return solver(inputs)


def _block(
    program: Program, levels: tuple[Level, ...], is_dear: bool, defers: bool, inputs: Inputs
) -> Report:
    shape = tuple(level.size for level in levels)
    if not (runs := math.prod(shape)):
        one = _report_types(program, is_dear)
        return jax.tree.map(lambda field: jnp.zeros((*shape, *field.shape), field.dtype), one)

    if (job := program.job).log_size:
        check_room(job, runs * job.log_size, sum(job.sizes.constraints))

    def inputs_at(inputs: Inputs, run: jax.Array) -> Inputs:
        places = list(jnp.asarray(np.indices(shape, np.int32).reshape(len(shape), runs))[:, run])
        flags = zip(*(level.is_batched for level in levels), strict=True)
        pairs = zip(inputs, flags, strict=True)
        return [array[tuple(itertools.compress(places, own))] for array, own in pairs]

    def run_of(inputs: Inputs, run: jax.Array) -> Run:
        *leaves, identity = inputs_at(inputs, run)
        return program.run(leaves, identity)

    def on_cpu(inputs: Inputs) -> Report:
        if is_dear and runs >= _FEWEST_TOGETHER:
            return solve_in_turn(functools.partial(run_of, inputs), runs, inputs)
        lone = _lone_solver(program)
        if runs >= _FEWEST_MERGED:
            lone = functools.partial(merged, undivided(lone))
        return lax.map(lambda run: lone(inputs_at(inputs, run)), jnp.arange(runs))

    def in_lockstep(inputs: Inputs) -> Report:
        run_at = functools.partial(run_of, inputs)
        states = jax.vmap(lambda run: run_at(run).blank())(jnp.arange(runs))
        states, logs = advance_together(run_at, varying_like(states, inputs), MOST_EVALS)
        reports = jax.vmap(lambda run, state: run_at(run).report(state))(jnp.arange(runs), states)
        return reports._replace(log=logs)

    elsewhere: Solver = in_lockstep
    if defers:
        one = _report_types(program, is_dear)
        like = jax.tree.map(lambda a: jax.ShapeDtypeStruct((runs, *a.shape), a.dtype), one)
        elsewhere = Deferred(in_lockstep, like, program.setting)
    report = lax.platform_dependent(inputs, cpu=on_cpu, default=elsewhere)
    return jax.tree.map(lambda field: field.reshape(*shape, *field.shape[1:]), report)
