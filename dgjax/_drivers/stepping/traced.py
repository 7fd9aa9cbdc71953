"""Traceable functions on a CPU: they are compiled alone, and take turns with a kept solver.

Several runs share the cost of each call from Python. A run has the same programs alone and in any
company, so it gives the same numbers. One loop compiled from both would round differently.
"""

import dataclasses
import functools
import math
import time
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from dgjax._drivers.programs.block import IDLE, Block, Rows, wishes
from dgjax._drivers.programs.compiler import tuned_jit, usable_cores
from dgjax._drivers.programs.dispatch import without_handover
from dgjax._drivers.programs.notice import Notice
from dgjax._drivers.programs.rounds import answer_in_turn, answer_together
from dgjax._drivers.programs.solver import Inputs
from dgjax._problem.history import MOST_EVALS
from dgjax._run.job import Job, Traits
from dgjax._run.packing import Packed
from dgjax._run.program import Program, split_job
from dgjax._run.source import is_built_in
from dgjax._run.state import Report

_MOST_RUNS = 128
_CACHED_BYTES = 2 * 2**20  # So much stays near the processor, and is copied without fresh pages.
_CALL_SECONDS = 0.0005  # Of work, which hides what the call itself costs.
_ROUND_SECONDS = 0.02  # Short enough for Ctrl-C.
_CROWD, _ROUNDS_PER_LOOK = 12, 4  # So many runs wish for much the same parts in each round.
_LONGEST_SECONDS = 0.4  # Of a burst, which may have far more runs than the one that set its pace.


class TracedDriver:
    """Advances up to `width` runs at once, or one block that evaluates together, on any thread."""

    def __init__(self, job: Job, block_size: int, keeps_level: bool) -> None:
        """The job's functions have been traced.

        If it `keeps_level`, each run gets its own share of a burst, and then waits for the others.
        """
        is_differentiable = not is_built_in(job.method) and job.at(0).is_differentiable()
        apart = dataclasses.replace(job, functions=Traits(job.eps(), is_differentiable), guard=None)
        self._inputs = Inputs(apart, _MOST_RUNS, block_size)
        self._solver = solver = self._inputs.solver
        self.program, self.block_size = solver.program, block_size
        self.threads, self.width = usable_cores(), 1
        # Runs that evaluate together pause together, so that a pause changes no chunk.
        self._pauses_each = keeps_level and block_size == 1
        self.program.recall_packing(lambda: solver.block.state)
        self._spare: list[tuple[Rows, Rows]] = solver.program.once((solver, "spare"), list)
        with solver.builds.settings():
            functions, leaves = split_job(_functions_of(job), self.program.setting)
            self._leaves = jax.device_put(leaves, solver.builds.device)
            self._answer = functions.once((solver, block_size), lambda: self._compile(functions))

    def _compile(self, functions: Program) -> Any:
        solver = self._solver
        answer = functools.partial(_answer, functions, solver.block, self.block_size)
        jitted = tuned_jit(answer, "cpu", donated=(2,))
        # More patient, as the solver's own compiling may be what holds it up.
        with Notice("compiling the function. It happens once for each.", patience=2).waiting():
            return jitted.lower(self._leaves, solver.idle_rows(), solver.answers()).compile()

    def advance(self, identities: np.ndarray, packed: Packed, evals: int) -> tuple[Packed, Report]:
        """Gives the runs about `evals` more evaluations each."""
        solver, runs = self._solver, len(identities)
        each, in_all = (evals, math.inf) if self._pauses_each else (MOST_EVALS, evals * runs)
        try:  # Fresh memory for a block would cost more than a short search.
            rows, given = self._spare.pop()
        except IndexError:
            rows, given = solver.idle_rows(), solver.idle_rows()
        rows = solver.open(rows, self._inputs.write(given, identities, packed), runs, each)
        while evals:
            rows, missing = without_handover(functools.partial(self._play, rows, runs, in_all))
            if not missing:
                break
            self._inputs.part(min(missing))
        advanced = solver.block.states(rows, runs) if evals else packed, solver.report(rows, runs)
        self._spare.append((rows, given))
        return advanced

    def _play(self, rows: Rows, runs: int, evals: float) -> tuple[Rows, set[int]]:
        """Until all runs rest, or one wishes for a part that has yet to be loaded or compiled."""
        solver, began, steps = self._solver, time.perf_counter(), 0
        ready, answers = solver.builds.ready, solver.answers()
        with solver.in_precision():
            while True:
                # No view may outlive this line, or XLA would copy the rows and not change them.
                parts, firsts, lasts = wishes(np.asarray(rows[0]))[:runs, :3].T.tolist()
                wanted, seconds = set(parts) - {IDLE}, time.perf_counter() - began
                missing = wanted - ready.keys()
                if missing or not wanted or evals <= 0 or seconds > _LONGEST_SECONDS:
                    break
                count, live = sum(lasts) - sum(firsts), runs - parts.count(IDLE)
                # A run that moves on to another part waits there for the next look, without points.
                rounds = _ROUNDS_PER_LOOK if self.block_size == 1 and live >= _CROWD else 1
                for _ in range(rounds):
                    if count or rounds > 1:
                        answers = self._answer(self._leaves, rows, answers)
                    for part in sorted(wanted):
                        rows = ready[part](rows, answers)
                steps, evals = steps + rounds * live, evals - rounds * count
        if steps and self.block_size == 1:
            self.width = self._width_for(seconds / steps)
        return rows, missing

    def _width_for(self, step_seconds: float) -> int:
        solver = self._solver
        fewest = _CALL_SECONDS * (1 + len(solver.block.parts)) / step_seconds
        runs = min(max(_CACHED_BYTES / solver.run_bytes, fewest), _ROUND_SECONDS / step_seconds)
        return max(min(int(runs), solver.capacity), 1)


def _functions_of(job: Job) -> Job:
    """Without what an evaluation does not read, since each array adds to the cost of a call."""
    variation = job.variation and job.variation._replace(settings={})
    idle: dict[str, Any] = dict.fromkeys(("space", "method", "limits", "equality_tol"))
    ranges = job.ranges if job.guard else ()
    return dataclasses.replace(job, ranges=ranges, variation=variation, **idle)


def _answer(
    functions: Program, block: Block, together: int, leaves: list[Any], rows: Rows, old: jax.Array
) -> jax.Array:
    job = functions.treedef.unflatten(leaves)

    def job_at(position: jax.Array) -> Job:
        return job.at(block.read_constants(rows, position)["identity"][2].astype(np.int32))

    if together == 1:
        return answer_in_turn(block, job_at, rows, old)
    return jnp.concatenate([answer_together(block, job_at, together, rows), old[together:]])
