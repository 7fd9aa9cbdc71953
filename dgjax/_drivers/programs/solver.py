"""A search compiled without its functions, part by part.

It holds nothing of the user's functions, so one serves every objective of the same shape, in this
process and from disk in later ones.
"""

import contextlib
import dataclasses
import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from dgjax._drivers.programs.block import IDLE, Block, Rows, Shape, Wish, with_wishes
from dgjax._drivers.programs.builds import Builds, Recipe
from dgjax._drivers.programs.compiler import is_debugging
from dgjax._drivers.programs.exchange import can_exchange, repeated
from dgjax._drivers.programs.rounds import for_each, step_part, with_row
from dgjax._problem.history import MOST_EVALS
from dgjax._problem.trees import row_of
from dgjax._run import precision
from dgjax._run.job import Job, Variation
from dgjax._run.packing import Packed
from dgjax._run.program import IDENTITY, Program, split_job
from dgjax._run.run import Run
from dgjax._run.source import is_built_in
from dgjax._run.state import Report, RunState
from dgjax.methods._numerics.carry import Gathered

_MOST_BYTES = 8 * 2**20  # Of a block.
_LONG_RUN = 1000  # Evaluations for each variable, as in `Phase.late`.
_OPEN, _REPORT = "open", "report"  # The other executables are the parts, by number.


class Solver:
    """Steps up to `capacity` runs in turn, on the CPU and in the job's precision.

    Its calls change the rows in place, and so use them up, unless it is for one run only. Then its
    parts are `repeated` steps.
    """

    def __init__(self, program: Program, fewest_runs: int, most_runs: int, noisy: bool) -> None:
        self.program, self.builds = program, Builds(program, self._recipe)
        self._job, self._noisy, self._is_in_place = program.job, noisy, most_runs > 1
        shape = self.builds.kept(("shape", noisy), self._shape, Block)
        self.block = block = Block(shape, {"identity": IDENTITY, "job": self._job})
        self.run_bytes = sum(row.nbytes for row in block.blank(1, Wish(IDLE)))
        self.run_bytes += block.dtype.itemsize * math.prod(block.widths.answer)
        self.capacity = max(min(most_runs, _MOST_BYTES // self.run_bytes), fewest_runs)

    def prepare(self, is_long: bool) -> None:
        """Begins any compiling. All of a user's method is traced, so its faults show at once."""
        self.builds.begin(0, self._likely(is_long or not is_built_in(self._job.method)))

    def part(self, number: int, is_long: bool) -> Any:
        """It takes rows and answers inside `in_precision`, and steps the runs that wish for it."""
        return self.builds.ready.get(number) or self.builds.get(number, self._likely(is_long))

    def hot_parts(self) -> frozenset[int]:
        """Those that runs have reached, but not a cold one: its options round differently."""
        numbers = range(len(self.block.parts))
        return frozenset(i for i in numbers if i in self.builds.ready and not self._is_cold(i))

    def step_part(self, part: int, rows: Rows, answers: jax.Array) -> Rows:
        """The code of a part, for tracing."""
        return step_part(self.block, self._run_at, part, rows, answers)

    def open(self, rows: Rows, given: Rows, runs: int, evals: int) -> Rows:
        """Copies the first `given` runs in. They alone wish for about `evals` evaluations."""
        executable = self.builds.get(_OPEN)
        with self.in_precision():
            return executable(rows, given, np.array([runs, evals], np.int32))

    def report(self, rows: Rows, runs: int) -> Report:
        """On the first runs, in NumPy. It leaves the rows as they are."""
        executable = self.builds.get(_REPORT)
        with self.in_precision():
            return jax.tree.map(lambda a: np.asarray(a)[:runs], executable(rows, np.int32(runs)))

    def idle_rows(self) -> Rows:
        return self.block.blank(self.capacity, Wish(IDLE))

    def answers(self) -> np.ndarray:
        """Room for what the functions give."""
        return np.zeros((self.capacity, *self.block.widths.answer), self.block.dtype)

    def in_precision(self) -> contextlib.AbstractContextManager[Any]:
        """Or in all of its settings, which take longer to enter, if JAX is debugging."""
        return (
            self.builds.settings()
            if is_debugging()
            else jax.enable_x64(self.program.setting.is_x64)
        )

    def _likely(self, is_long: bool) -> list[int | str]:
        """A method's first part is usually its largest, so that should not be the last to begin."""
        first, *others = (i for i, p in enumerate(self.block.parts) if is_long or not p.is_late)
        return [*others[:1], first, _OPEN, _REPORT, *others[1:]]

    def _recipe(self, name: int | str) -> Recipe:
        fun: Any
        others: tuple[Any, ...]
        if name == _OPEN:
            fun, others = self._open, (self.idle_rows(), np.zeros(2, np.int32))
        elif name == _REPORT:
            fun, others = self._report, (np.int32(0),)
        else:
            fun, others = functools.partial(self.step_part, int(name)), (self.answers(),)
            if not self._is_in_place:
                fun, others = functools.partial(repeated, fun), (*others, np.False_)
        variant = self._noisy, self.capacity, self._is_in_place, can_exchange()
        donated = (0,) if self._is_in_place and name != _REPORT else ()
        is_cold = self._is_cold(name)
        return Recipe(fun, lambda: (self.idle_rows(), *others), donated, is_cold, variant)

    def _is_cold(self, name: int | str) -> bool:
        """Beside other parts, the first only starts a search and reviews it."""
        return name == 0 and len(self.block.parts) > 1

    def _shape(self) -> Shape:
        shapes = []

        def visit(job: Job, identity: jax.Array) -> None:
            run = Run(job, identity, noisy=self._noisy)
            shapes.append(Shape.of(run, jax.eval_shape(run.blank)))

        jax.eval_shape(visit, self._job, IDENTITY)
        return shapes[0]

    def _run(self, rows: Rows, position: jax.Array, state: RunState) -> Run:
        """A row has only its own cell of a sweep's settings, so that counts as cell 0."""
        own = self.block.read_constants(rows, position)
        eps = precision.rounding_of(state) if self._job.functions is None else None
        return Run(own["job"], own["identity"] * np.array([1, 1, 0], np.uint32), eps, self._noisy)

    def _run_at(
        self, rows: Rows, position: jax.Array, carry: Gathered[RunState], values: jax.Array
    ) -> tuple[Run, Gathered[RunState]]:
        if self._job.functions is None:
            carry = carry.apply(lambda state: precision.with_precision_of(state, values))
        return self._run(rows, position, carry.state), carry

    def _open(self, rows: Rows, given: Rows, counts: jax.Array) -> Rows:
        def copy(position: jax.Array, rows: Rows) -> Rows:
            return jax.tree.map(
                lambda a, b: with_row(a, position, row_of(b, position)), rows, given
            )

        def visit(position: jax.Array, rows: Rows) -> Rows:
            loaded = self.block.load(rows, position)
            run = self._run(rows, position, state := loaded.state)
            opened, pause = loaded.apply(run.opened), run.pause_after(state, counts[1])
            return self.block.store(rows, position, run, loaded, opened, pause)

        return for_each(counts[0], visit, with_wishes(for_each(counts[0], copy, rows), Wish(IDLE)))

    def _report(self, rows: Rows, runs: jax.Array) -> Report:
        def report_at(position: jax.Array) -> Report:
            state = self.block.load(rows, position).state
            report = (run := self._run(rows, position, state)).report(state)
            # A burst may have ended between two parts, just after the run's last evaluation.
            return report._replace(live=report.live | run.is_due(state, jnp.int32(0)))

        def enter(position: jax.Array, reports: Report) -> Report:
            return jax.tree.map(lambda a, b: with_row(a, position, b), reports, report_at(position))

        one = jax.eval_shape(report_at, runs)
        return for_each(
            runs, enter, jax.tree.map(lambda a: jnp.zeros((self.capacity, *a.shape), a.dtype), one)
        )


class Inputs:
    """A job's numbers, with the solver that takes them. Its functions are `Traits` or `None`."""

    def __init__(self, job: Job, most_runs: int, fewest_runs: int = 1, noisy: bool = False) -> None:
        self._settings = job.variation.settings if job.variation else {}
        first = {path: values[:1] for path, values in self._settings.items()}
        job = dataclasses.replace(job, variation=Variation(first, None, ()) if first else None)
        program, leaves = split_job(job)
        for limits in (1, most_runs, noisy), (fewest_runs, fewest_runs, noisy):
            self.solver: Solver = program.once(limits, functools.partial(Solver, program, *limits))
            if self.solver.capacity >= fewest_runs:
                break
        self._is_long = int(job.limits.max_evals) > _LONG_RUN * len(job.space.lower)
        self.solver.prepare(self._is_long)
        self._shared = self.solver.block.constants.pack([np.zeros(3, np.uint32), leaves])

    def part(self, number: int) -> Any:
        return self.solver.part(number, self._is_long)

    def write(self, rows: Rows, identities: np.ndarray, states: Packed, free: int = 0) -> Rows:
        """Fills one of these NumPy rows for each run, with so many `free` evaluations more."""
        block, runs, cells = self.solver.block, len(identities), identities[:, 2]
        constants = {dtype: row[None].repeat(runs, 0) for dtype, row in self._shared.items()}
        view = functools.partial(block.constants.view, constants)
        view("identity")[:] = identities
        if free:
            budget = view("job.limits.max_evals")
            budget += np.minimum(free, MOST_EVALS - budget)
        for path, values in self._settings.items():
            view(f"job.variation.settings.{path}")[:, 0] = values[cells]
        block.write(rows, block.state, states)
        block.write(rows, block.constants, constants)
        return rows
