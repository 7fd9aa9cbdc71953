"""The host driver: it steps runs from Python and calls the user's functions in between."""

import dataclasses
import math
import time
from typing import Any

import jax
import numpy as np

from dgjax._drivers.job import Job
from dgjax._drivers.packing import Packed
from dgjax._drivers.run import Report
from dgjax._drivers.stepper import Machine, Stepper
from dgjax._problem.constraints import Constraint
from dgjax._problem.host import Caller, Host, Work
from dgjax._problem.space import Space
from dgjax._problem.trees import thaw

_SECONDS_PER_ADVANCE = 0.2
_RUNS_SHARING_WORKERS = 64


class CutShort(BaseException):
    """A batch was not finished. `packed` is the state before it; `report` has what it gave."""

    def __init__(self, cause: BaseException | None, packed: Packed, report: Report) -> None:
        self.cause, self.packed, self.report = cause, packed, report


class HostConstraints:
    """Constraints called as Python. One call at a point of the box tells their sizes."""

    def __init__(self, constraints: tuple[Constraint, ...], space: Space, on_error: str) -> None:
        self._calls = []
        for constraint in constraints:
            fun = thaw(constraint.fun)
            wrapped = fun if isinstance(fun, Host) else Host(fun, on_error=on_error)
            self._calls.append((Caller(wrapped, space.layout, False), thaw(constraint.args)))
        self.sizes = tuple(_size(caller, args, space) for caller, args in self._calls)

    def beside(self, values: Any, points: np.ndarray) -> np.ndarray:
        """Rows of an objective value followed by the constraints' values at that point."""
        rows = np.empty((len(values), 1 + sum(self.sizes)))
        rows[:, 0], start = values, 1
        for (caller, args), size in zip(self._calls, self.sizes, strict=True):
            outputs: list[Any] = []
            caller.evaluate([Work(points[: len(values)], None, args)], [outputs], math.inf)
            for row, output in zip(rows, outputs, strict=True):
                if np.ndim(output) and len(output) != size:
                    raise ValueError(
                        f"A constraint returned {size} values at one point and {len(output)} at "
                        "another. It must always return the same number."
                    )
                row[start : start + size] = output
            start += size
        return rows


def _size(caller: Caller, args: tuple[Any, ...], space: Space) -> int:
    """Tries further points only while a constraint that may fail does."""
    first = np.clip(0, space.lower, space.upper) if space.starts is None else space.starts[0]
    low = np.where(np.isfinite(space.lower), space.lower, first - 1)
    high = np.where(np.isfinite(space.upper), space.upper, first + 1)
    shares = np.random.default_rng(0).random((30, len(first)))
    points = np.clip(low * (1 - shares) + high * shares, space.lower, space.upper)
    for point in points if space.starts is None else [first, *points]:
        point = point if space.integer is None else np.where(space.integer, point.round(), point)
        outputs: list[Any] = []
        caller.evaluate([Work(point[None], None, args)], [outputs], math.inf)
        if np.ndim(outputs[0]):
            return len(outputs[0])
    raise ValueError("A constraint raised at every point tried. Give an x0 at which it works.")


def host_machine(job: Job, constraints: HostConstraints) -> Machine:
    """The job without its functions and data, which stay in Python."""
    variation = job.variation and job.variation._replace(data=())
    return Machine(
        dataclasses.replace(
            job, functions=None, constraint_sizes=constraints.sizes, variation=variation
        )
    )


def needs_host(job: Job) -> bool:
    """Whether the objective or a constraint was wrapped in `host`."""
    assert job.functions is not None
    functions = [job.functions.fun, *(c.fun for c in job.functions.constraints)]
    return any(isinstance(thaw(function), Host) for function in functions)


class HostDriver:
    """Advances a block of runs in step, so that their single probes fill a pool together."""

    threads = 1

    def __init__(self, job: Job, deadline: float = math.inf) -> None:
        assert job.functions is not None
        fun = thaw(job.functions.fun)
        self.objective = Caller(fun if isinstance(fun, Host) else Host(fun), job.space.layout)
        self.block_size = 1 if self.objective.host.workers is None else _RUNS_SHARING_WORKERS
        self._args, self._variation = thaw(job.functions.args), job.variation
        self._deadline = deadline
        on_error = self.objective.host.on_error
        self._constraints = HostConstraints(job.functions.constraints, job.space, on_error)
        self._machine = host_machine(job, self._constraints)
        self.program = self._machine.program

    def args_of(self, cell: int) -> tuple[Any, ...]:
        if self._variation is None:
            return self._args
        _, item, data = self._variation
        return *self._args, *jax.tree.map(lambda array: array[item[cell]], data)

    def advance(self, identities: np.ndarray, packed: Packed, evals: int) -> tuple[Packed, Report]:
        """Gives each run about `evals` more evaluations, or a fraction of a second in all."""
        runs = [
            Stepper(self._machine, identity, {dtype: rows[i] for dtype, rows in packed.items()})
            for i, identity in enumerate(identities)
        ]
        pause = time.monotonic() + _SECONDS_PER_ADVANCE
        while evals > 0 and (live := [run for run in runs if len(run.points)]):
            evals -= max(len(run.points) for run in live)
            self._answer(live, runs)
            if time.monotonic() > pause:
                break
        return _stack([run.packed for run in runs]), _stack([run.report() for run in runs])

    def _answer(self, live: list[Stepper], runs: list[Stepper]) -> None:
        works = [Work(run.points, run.keys, self.args_of(run.identity[2])) for run in live]
        results: list[list[Any]] = [[] for _ in live]
        before, cause = [run.packed for run in runs], None
        try:
            self.objective.evaluate(works, results, self._deadline)
        except BaseException as error:
            cause = error
        complete = [len(values) for values in results] == [len(work.points) for work in works]
        for run, values in zip(live, results, strict=True):
            if values:
                try:
                    rows = self._constraints.beside(values, run.points)
                except (
                    BaseException
                ) as error:  # The calls still count, but prove no point feasible.
                    rows = np.full((len(values), self._machine.answer_shape[1]), np.nan)
                    rows[:, 0], cause = values, cause or error
                run.tell(rows)
        if cause is not None or not complete:
            raise CutShort(cause, _stack(before), _stack([run.report() for run in runs]))


def _stack(trees: list[Any]) -> Any:
    return jax.tree.map(lambda *leaves: np.stack(leaves), *trees)
