"""The points that were added to an `Optimizer`, and how its run comes to use them.

A run learns only from what it evaluates. So it is handed the best added point as if it had asked,
and those evaluations are free.
"""

import dataclasses
from collections.abc import Mapping

import numpy as np

from dgjax._checkpoint import journal
from dgjax._checkpoint.journal import Sheet
from dgjax._drivers.stepping.host import HostDriver
from dgjax._drivers.stepping.stepper import Stepper
from dgjax._problem.constraints import spread_ranges
from dgjax._problem.earlier import Earlier, seeded, violations_of
from dgjax._problem.loss import value_of
from dgjax._run.job import Job
from dgjax._run.state import Report

_PREFIX = "added"
_COLUMNS = "points", "values", "violations"


class Additions:
    """`job` is the optimiser's own, without them."""

    def __init__(self, job: Job) -> None:
        self._job, self._sign, dim = job, -1 if job.maximize else 1, job.space.layout.size
        self._table = Earlier(np.empty((0, dim)), np.empty(0), np.empty(0))
        self._in_use = 0  # Rows of the table that seed the present search.
        self._news: Sheet | None = None  # The best of the table, if the run has yet to see it.

    @property
    def job(self) -> Job:
        """As the run has it."""
        job = self._job
        space = seeded(job.space, self._known(self._in_use)) if self._in_use else job.space
        return dataclasses.replace(job, space=space)

    @property
    def has_news(self) -> bool:
        return self._news is not None

    def enter(self, sheet: Sheet, driver: HostDriver) -> None:
        """Takes a complete sheet."""
        job, sizes = self._job, driver.functions.assumed_sizes()
        objective, constraints = sheet.outputs(sizes)
        assert constraints is not None
        driver.recall.learn(sheet.points, np.hstack([objective, constraints]))
        allowed = spread_ranges(driver.functions.ranges, sizes[1:], np.float64)
        violations = violations_of(constraints, allowed, job.equality_tol, sheet.points.dtype)
        with np.errstate(all="ignore"):
            values = self._sign * value_of(job.loss, objective.astype(float), np)
        earlier = len(self._table.values)
        self._table = self._table.join(Earlier(sheet.points, values, violations))
        if len(ranking := self._table.ranking) and ranking[0] >= earlier:
            self._news = sheet.take([ranking[0] - earlier])

    def taken_in(self, driver: HostDriver, run: Stepper) -> Stepper:
        """The run to go on with, between two batches. It begins again from a new best point."""
        news, self._news, rows = self._news, None, len(self._table.values)
        assert news is not None
        if run.nfev and not self._beats(run.report()):
            return run
        if run.nfev:
            driver.recall.excuse(run.name, run.nfev)
            run.allow(driver.recall.count(run.name))
            run.admit(news.points, *news.outputs(driver.functions.assumed_sizes()))
        self._in_use, known = rows, self._known(rows)
        if run.nfev or np.array_equal(known.points[known.ranking[:1]], news.points):
            driver.recall.excuse(run.name, run.nfev)
            driver.journal.hold(dataclasses.replace(news, positions=np.array([run.nfev])))
            driver.book.check_first = None
        return driver.restarted(self.job, run)

    def reported(self, driver: HostDriver, run: Stepper) -> Report:
        """The run's report with any news that beats it."""
        report = driver.report(run)
        if self._news is not None and self._beats(report):
            best, dtype = self._table.ranking[0], report.fun.dtype
            value, violation = self._table.values[best], self._table.violations[best]
            report = report._replace(
                x=self._news.points[0],
                fun=np.asarray(self._sign * value, dtype),
                violation=np.asarray(violation, dtype),
                success=np.asarray(violation == 0),
            )
        return report

    def to_arrays(self) -> dict[str, np.ndarray]:
        if not len(self._table.values):
            return {}
        arrays = {name: getattr(self._table, name) for name in _COLUMNS}
        arrays["in_use"] = np.array(self._in_use)
        news = journal.to_arrays(f"{_PREFIX}-news", [self._news] if self._news else [])
        return {f"{_PREFIX}/{name}": array for name, array in arrays.items()} | news

    def restore(self, arrays: Mapping[str, np.ndarray], slots: int) -> None:
        if f"{_PREFIX}/points" in arrays:
            self._table = Earlier(*(arrays[f"{_PREFIX}/{name}"] for name in _COLUMNS))  # type: ignore[arg-type]
            self._in_use = int(arrays[f"{_PREFIX}/in_use"])
            self._news = next(iter(journal.from_arrays(f"{_PREFIX}-news", arrays, slots)), None)

    def _known(self, rows: int) -> Earlier:
        """The first rows of the table, after any warm start."""
        own = Earlier(*(getattr(self._table, name)[:rows] for name in _COLUMNS))
        return own if self._job.earlier is None else self._job.earlier.join(own)

    def _beats(self, report: Report) -> bool:
        best, has_value = self._table.ranking[0], self._sign * report.fun < np.inf
        ours = self._table.violations[best], self._table.values[best]
        return not has_value or ours < (report.violation, self._sign * report.fun)
