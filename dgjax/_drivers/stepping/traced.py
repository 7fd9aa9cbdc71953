"""Traceable functions on a CPU: they are compiled alone, and take turns with a kept solver.

Several runs share the cost of each call from Python. A run has the same kernels alone and in any
company, so it gives the same numbers.
"""

import dataclasses
import functools
import itertools
import math
import time
from typing import Any

import jax
import numpy as np

from dgjax._checkpoint.logbook import Logbook
from dgjax._drivers.programs.block import IDLE, Rows, wishes
from dgjax._drivers.programs.compiler import has_own_level, usable_cores
from dgjax._drivers.programs.dispatch import without_handover
from dgjax._drivers.programs.pairing import Pairing, Position
from dgjax._drivers.programs.solver import Inputs
from dgjax._drivers.stepping.forecast import Forecast, Losses
from dgjax._problem.history import MOST_EVALS
from dgjax._problem.tracing import Traced
from dgjax._problem.trees import thaw
from dgjax._run.job import Job, Traits
from dgjax._run.log import rows_of
from dgjax._run.packing import Packed
from dgjax._run.program import split_job
from dgjax._run.source import is_built_in
from dgjax._run.state import Report
from dgjax.methods.protocol import LocalSearch

_MOST_RUNS = 128
_CACHED_BYTES = 2 * 2**20  # So much stays near the processor, and is copied without fresh pages.
_CALL_SECONDS = 0.0005  # Of work, which hides what the call itself costs.
_ROUND_SECONDS = 0.02  # Short enough for Ctrl-C.
_CROWD, _ROUNDS_PER_LOOK = 12, 4  # So many runs wish for much the same parts in each round.
_LONGEST_SECONDS = 0.4  # Of a burst, which may have far more runs than the one that set its pace.
_MOST_FUSED_ROUNDS = 512  # In one call, since a function may become slower on the way.


class TracedDriver:
    """Advances up to `width` runs at once, or one block that evaluates together, on any thread."""

    def __init__(
        self, job: Job, runs: int, block_size: int, keeps_level: bool, book: Logbook
    ) -> None:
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
            functions, leaves = split_job(job.only_functions(), self.program.setting)
            self._leaves = jax.device_put(leaves, solver.builds.device)
            pair = functools.partial(Pairing, functions, self._leaves, solver, block_size)
            self._pairing: Pairing = functions.once((solver, block_size), pair)
        self._may_fuse = block_size == 1 and _can_fuse(job) and not book.keeps
        self._job, self._book, self._step_seconds = job, book, math.inf
        self._forecast = Forecast(
            functions.once((solver, "losses"), Losses),
            budget=runs * int(job.limits.max_evals),
            threads=min(self.threads, runs),
            spends_all=not keeps_level and _ends_only_at_budget(job),
        )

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
            play = functools.partial(self._play, rows, identities, in_all)
            rows, missing = without_handover(play)
            if not missing:
                break
            self._inputs.part(min(missing))
        advanced = solver.block.states(rows, runs) if evals else packed, solver.report(rows, runs)
        self._spare.append((rows, given))
        if not evals:
            self._forecast.skip(int(advanced[1].nfev.sum()))
        elif self._may_fuse:
            self._pairing.fuse_if_it_saves(self._forecast.seconds)
        return advanced

    def _play(self, rows: Rows, identities: np.ndarray, evals: float) -> tuple[Rows, set[int]]:
        """Until all runs rest, or one wishes for a part that has yet to be loaded or compiled."""
        solver, pairing, began = self._solver, self._pairing, time.perf_counter()
        runs = len(identities)
        position, before = Position(self._leaves, rows, solver.answers()), self._evals(rows, runs)
        if not before.all():
            pairing.note_start()
        fused, used, steps, calls = pairing.fused_parts, 0, 0, 0
        with solver.in_precision():
            while True:
                # No view may outlive this line, or XLA would copy the rows and not change them.
                parts, firsts, lasts = wishes(np.asarray(position.rows[0]))[:runs, :3].T.tolist()
                wanted, seconds = set(parts) - {IDLE}, time.perf_counter() - began
                missing = wanted - solver.builds.ready.keys()
                if missing or not wanted or used >= evals or seconds > _LONGEST_SECONDS:
                    break
                count, live = sum(lasts) - sum(firsts), runs - parts.count(IDLE)
                if count and self._book.is_open:
                    position, rounds = self._play_logged(position, wanted, identities), 1
                    used += count
                elif wanted & fused and not self._book.is_open:
                    position, rounds = self._play_fused(position, wanted, live)
                    used = (self._evals(position.rows, runs) - before).sum()
                    fused = pairing.fused_parts  # A trial may have failed.
                else:
                    # A run that moves on to another part waits there for the next look.
                    is_crowd = self.block_size == 1 and live >= _CROWD and not self._book.is_open
                    rounds = _ROUNDS_PER_LOOK if is_crowd else 1
                    position = pairing.play_apart(position, wanted, rounds, count > 0 or rounds > 1)
                    used += rounds * count
                    calls += rounds * (1 + len(wanted)) if steps else 0  # The loop too needs one.
                steps += rounds * live
        if steps and self.block_size == 1:
            self._step_seconds = seconds / steps
            self.width = self._width_for(self._step_seconds)
            used = (self._evals(position.rows, runs) - before).sum()
            self._forecast.note(calls, int(used), seconds)
        return position.rows, missing

    def _play_logged(self, position: Position, wanted: set[int], identities: Any) -> Position:
        """One round, with a look at its points between their evaluation and the steps."""
        position, job = self._pairing.play_apart(position, set(), 1), self._job
        runs, places, points, outputs = self._solver.block.answered(*position[1:], len(identities))
        objective, constraints = np.split(outputs[:, : job.sizes.total], [job.sizes.objective], 1)
        rows = rows_of(job, identities[runs, 2], points, objective, constraints)
        edges = [*np.flatnonzero(np.diff(runs, prepend=-1)).tolist(), len(runs)]
        for start, stop in itertools.pairwise(edges):
            name = tuple(identities[runs[start]].tolist())
            self._book.note(name, places[start:stop], rows[start:stop])
        return self._pairing.play_apart(position, wanted, 1, has_points=False)

    def _play_fused(self, position: Position, wanted: set[int], live: int) -> tuple[Position, int]:
        """Runs that wish for a part outside the loop get a step, and then only a short wait."""
        if others := wanted - self._pairing.fused_parts:
            position = self._pairing.play_apart(position, others, 1)
        timely = max(int(_ROUND_SECONDS / (self._step_seconds * live)), 1)
        most = min(timely, _ROUNDS_PER_LOOK if others else _MOST_FUSED_ROUNDS)
        return self._pairing.play_fused(position, wanted, most)

    def _evals(self, rows: Rows, runs: int) -> np.ndarray:
        return np.asarray(rows[0])[:runs, self._solver.block.locate("record.nfev")].astype(np.int64)

    def _width_for(self, step_seconds: float) -> int:
        solver = self._solver
        fewest = _CALL_SECONDS * (1 + len(solver.block.parts)) / step_seconds
        runs = min(max(_CACHED_BYTES / solver.run_bytes, fewest), _ROUND_SECONDS / step_seconds)
        return max(min(int(runs), solver.capacity), 1)


def _can_fuse(job: Job) -> bool:
    """A user's method must not be traced on another thread, nor a function's effects repeated.

    At LLVM's level 0 the loop often rounds differently.
    """
    assert isinstance(job.functions, Traced)
    return is_built_in(job.method) and not job.functions.code.jaxpr.effects and has_own_level()


def _ends_only_at_budget(job: Job) -> bool:
    has_goal = job.limits.target > -np.inf or job.limits.stall_evals is not None or job.settles
    return not has_goal and not isinstance(thaw(job.method), LocalSearch)
