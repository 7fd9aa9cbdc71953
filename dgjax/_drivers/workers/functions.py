"""Fills sheets by calling a search's Python functions, each once for each point."""

import functools
import math
import time
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from dgjax._checkpoint.evidence import spread_points
from dgjax._checkpoint.journal import OBJECTIVE, Sheet
from dgjax._drivers.workers.calls import Call, Failure
from dgjax._drivers.workers.dispatch import Workers
from dgjax._drivers.workers.sizes import SlotSizes
from dgjax._problem import reading
from dgjax._problem.constraints import RETURNED, Constraint, warn_of_booleans
from dgjax._problem.functions import Functions
from dgjax._problem.host import Host
from dgjax._problem.reading import Parts
from dgjax._run.job import Job

_SIZING_POINTS = 30  # Tried while a constraint fails, before giving up.

Rows = list[tuple[Sheet, np.ndarray]]


class _Source(NamedTuple):
    workers: Workers
    slots: tuple[int, ...]  # One for each part of what it returns.


class HostFunctions:
    """The slots are the objective, each constraint, and any g and h returned with the objective.

    Attributes:
        ranges: Of each slot after the objective's.
        learned: What fills in and checks `sizes`.
        shared: The position of the constraint that is the objective's own function, if any.
        after_call: Called whenever a sheet has gained something.
    """

    def __init__(self, job: Job, is_told: bool = False) -> None:
        """If `is_told`, the objective's answers come from outside, through `enter`."""
        assert isinstance(job.functions, Functions)
        self._job, self.is_told, constraints = job, is_told, job.functions.constraints
        self.objective = host = _as_host(job.functions.fun)
        shared = next((1 + i for i, c in enumerate(constraints) if self._is_objective(c)), None)
        read: reading.Reader = reading.read_vector if job.loss else reading.read_scalar
        self.ranges, self.objective_slots = job.ranges, (OBJECTIVE, *filter(None, [shared]))
        if shared:
            read = functools.partial(reading.read_as_both, read)
        elif host.constraints or is_told:
            read = functools.partial(reading.read_with_constraints, read)
            self.objective_slots += (1 + len(constraints), 2 + len(constraints))
            self.ranges += RETURNED
        self._has_warned, self.shared = False, shared and shared - 1
        self.learned = SlotSizes([None if job.loss else 1, *(None for _ in self.ranges)])
        self.after_call: Callable[[], None] = lambda: None

        workers = Workers(host, job.space.layout, job.functions.args, self._reader(read))
        objective = [] if is_told else [_Source(workers, self.objective_slots)]
        apart = {1 + i: c for i, c in enumerate(constraints) if 1 + i != shared}
        self._guards = [self._source(s, c) for s, c in apart.items() if c.keep_feasible]
        others = [self._source(s, c) for s, c in apart.items() if not c.keep_feasible]
        # Point by point, functions that remember their last simulation can share it. Otherwise
        # the objective goes last, so that each of its calls completes a row.
        sources = *self._guards, *objective, *others
        self._is_by_point = len(sources) > 1 and all(s.workers.are_plain for s in sources)
        self._later = [*objective, *others] if self._is_by_point else [*others, *objective]
        self._is_simple = sources == (_Source(workers, (OBJECTIVE,)),) and workers.are_plain
        self._forgiven = {source.slots[0] for source in sources if source.workers.forgives}
        for source in (*self._guards, *others):
            self._find_size(source)

    @property
    def sizes(self) -> list[int | None]:
        """The number of values in each slot; `None` until a call has shown it."""
        return self.learned.known

    @property
    def is_sized(self) -> bool:
        return None not in self.sizes

    def assumed_sizes(self) -> list[int]:
        """With guesses for those not known. A caller who tells values is taken to tell no more."""
        guesses = [1, *(max(len(low), len(high)) for low, high, _ in self.ranges)]
        if self.is_told:
            guesses[-len(RETURNED) :] = [0] * len(RETURNED)
        return [g if size is None else size for size, g in zip(self.sizes, guesses, strict=True)]

    def fill(self, sheets: Sequence[Sheet], deadline: float = math.inf) -> bool:
        """Makes the calls that are missing, and says whether there was time for all of them.

        All that end are entered, even if this raises.
        """
        if self._is_simple:
            return all(self._fill_simply(sheet, deadline) for sheet in sheets)
        wanted = [(sheet, np.arange(len(sheet.points))) for sheet in sheets]
        groups = [wanted]
        if self._is_by_point:
            groups = [[(sheet, row)] for sheet, rows in wanted for row in rows[:, None]]
        for group in groups:
            self._guard(group, deadline)
            for source in self._later:
                self._make(source, group, deadline)
        return all(sheet.known.all() for sheet in sheets)

    def guard(self, sheet: Sheet) -> None:
        """Calls only the constraints that must be kept."""
        self._guard([(sheet, np.arange(len(sheet.points)))], math.inf)

    def enter(self, sheet: Sheet, rows: Any, slots: Sequence[int], parts: Parts | None) -> None:
        """Takes one call's answer; `None` for a failure. A refused answer changes nothing."""
        tables = [None] * len(slots) if parts is None else self._fitted(slots, parts)
        for slot, table in zip(slots[::-1], tables[::-1], strict=True):  # The first marks the call.
            sheet.enter(rows, slot, table)
        self.after_call()

    def evidence(self, sheet: Sheet) -> np.ndarray:
        """The values of a complete sheet that can be had again, side by side."""
        slots = sorted(slot for source in (*self._guards, *self._later) for slot in source.slots)
        tables = [sheet.table(slot, self.sizes[slot] or 0) for slot in slots]
        return np.concatenate([np.empty((len(sheet.points), 0)), *tables], axis=1)

    def close(self) -> None:
        for source in (*self._guards, *self._later):
            source.workers.close()

    def _reader(self, read: reading.Reader) -> reading.Reader:
        """Of the objective."""
        return read

    def _fill_simply(self, sheet: Sheet, deadline: float) -> bool:
        """For a lone function called here, which may take less time than a worklist's entry."""
        [(workers, slots)] = self._later
        points, keys, args = sheet.points.astype(np.float64), sheet.keys, self._item(sheet)
        table, is_done, call = None, sheet.known[:, OBJECTIVE], workers.caller.at
        if (size := self.sizes[OBJECTIVE]) and self.learned.are_confirmed:
            table = sheet.tables[OBJECTIVE] = sheet.table(OBJECTIVE, size)
        plain = float if table is not None and self._job.loss is None else ()
        for row, is_known in enumerate(is_done.tolist()):
            if is_known:
                continue
            if time.monotonic() >= deadline:
                return False
            outcome = call(points[row], None if keys is None else keys[row], args, plain)
            if isinstance(outcome, plain):
                table[row, 0], is_done[row] = outcome, True  # type: ignore[index]
                self.after_call()
            elif isinstance(outcome, Failure):
                worklist = workers.worklist([], lambda i, _: self.enter(sheet, [i], slots, None))
                worklist.enter(row, outcome)
                sheet.failed.extend(worklist.fatal)
                worklist.raise_fatal()
            elif table is None or outcome[0].shape[1] != table.shape[1]:
                self.enter(sheet, [row], slots, outcome)
                table = sheet.tables.get(OBJECTIVE)
            else:
                table[row], is_done[row] = outcome[0], True
                self.after_call()
        return True

    def _is_objective(self, constraint: Constraint) -> bool:
        job, own = self._job, self._job.functions
        assert isinstance(own, Functions)
        fun, other = self.objective.fun, _as_host(constraint.fun).fun
        is_same = fun is other or (hasattr(fun, "__self__") and fun == other)
        gets_more = job.stochastic or (job.variation and job.variation.data)
        if not is_same or gets_more or list(map(id, own.args)) != list(map(id, constraint.args)):
            return False
        if constraint.keep_feasible:
            raise ValueError(
                "keep_feasible calls a constraint before the objective, but they are the same "
                "function. Give that constraint a function of its own, or drop keep_feasible."
            )
        return True

    def _source(self, slot: int, constraint: Constraint) -> _Source:
        host = _as_host(constraint.fun, self.objective.on_error)
        if host.constraints:
            raise ValueError(
                "host(..., constraints=True) is for the objective, whose constraints then count "
                "by themselves. Leave it out of constraints=."
            )
        layout = self._job.space.layout
        return _Source(Workers(host, layout, constraint.args, reading.read_vector), (slot,))

    def _find_size(self, source: _Source) -> None:
        """By a call outside the search. Further points are tried only while it fails."""
        space, [slot] = self._job.space, source.slots
        points = spread_points(space, _SIZING_POINTS)
        if space.starts is not None:
            start = space.starts[:1]
            whole = (
                start if space.integer is None else np.where(space.integer, start.round(), start)
            )
            points = np.concatenate([whole, points])
        answers: list[Parts | None] = []
        for point in points:
            worklist = source.workers.worklist([Call(point[None])], lambda _, p: answers.append(p))
            source.workers.make(worklist)
            if answers[-1] is not None:
                self._fitted(source.slots, answers[-1])
            if self.sizes[slot] is not None:
                return
        if not any(answers):
            raise ValueError("A constraint raised at every point tried. Give an x0 where it works.")
        self.sizes[slot] = 1

    def _guard(self, wanted: Rows, deadline: float) -> None:
        for source in self._guards:
            self._make(source, wanted, deadline)
            [slot] = source.slots
            for sheet, rows in wanted:
                values = sheet.table(slot, self.sizes[slot] or 0)[rows]
                is_out = self.ranges[slot - 1].forbids(values) & sheet.known[rows, slot]
                for own in self.objective_slots:
                    sheet.enter(rows[is_out], own, None)

    def _make(self, source: _Source, wanted: Rows, deadline: float) -> None:
        workers, slots = source
        missing = [(sheet, rows[~sheet.known[rows, slots[0]]]) for sheet, rows in wanted]
        total, places, made = sum(len(rows) for _, rows in missing), [], []
        for sheet, rows in missing:
            points, keys, args = sheet.points[rows], None, ()
            if slots[0] == OBJECTIVE:
                keys, args = None if sheet.keys is None else sheet.keys[rows], self._item(sheet)
            for span in workers.split(len(rows), total, [self.sizes[slot] for slot in slots]):
                places.append((sheet, rows[span]))
                made.append(Call(points[span], None if keys is None else keys[span], args))
        if not made:
            return
        worklist = workers.worklist(made, lambda i, p: self.enter(*places[i], slots, p), deadline)
        try:
            workers.make(worklist)
        finally:
            for sheet, rows in (places[i] for i in worklist.fatal if slots[0] == OBJECTIVE):
                sheet.failed.extend(rows.tolist())

    def _item(self, sheet: Sheet) -> Any:
        """The batched arguments of the sheet's run."""
        if self._job.variation is None:
            return ()
        _, item, data = self._job.variation
        return jax.tree.map(lambda array: array[item[sheet.run[2]]], data)

    def _fitted(self, slots: Sequence[int], parts: Parts) -> list[Any]:
        for slot, part in zip(slots, parts, strict=True):
            if slot != OBJECTIVE and part.dtype == bool and not self._has_warned:
                self._has_warned = True
                warn_of_booleans()
        return self.learned.fitted(slots, parts, slots[0] in self._forgiven)


def _as_host(fun: Any, on_error: str = "raise") -> Host:
    return fun if isinstance(fun, Host) else Host(fun, on_error=on_error)
