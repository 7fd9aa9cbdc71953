"""A progress bar on standard error."""

import time

import numpy as np

from dgjax._drivers.schedule import Schedule

_SECONDS_BETWEEN_UPDATES = 0.2


class Progress:
    """Watches a schedule. A run that has ended counts as its whole budget."""

    def __init__(self, runs: int, max_evals: int, maximize: bool, label: str) -> None:
        from tqdm.auto import tqdm

        self._bar = tqdm(total=runs * max_evals, desc=label, unit="eval", unit_scale=True)
        self._max_evals, self._sign = max_evals, -1 if maximize else 1
        self._next_update = 0.0

    def __call__(self, schedule: Schedule, force: bool = False) -> None:
        began = time.monotonic()
        if not force and began < self._next_update:
            return
        report = schedule.report(schedule.table())
        found = report.fun[report.violation == 0]
        best = self._sign * np.min(self._sign * found, initial=np.inf)
        self._bar.set_postfix_str(f"best {best:.6g}", refresh=False)
        counted = np.where(report.live, report.nfev, self._max_evals)
        self._bar.update(int(counted.sum(dtype=np.int64)) - self._bar.n)
        # With many thousands of runs the count itself takes time; keep it under a fiftieth.
        self._next_update = began + max(_SECONDS_BETWEEN_UPDATES, 50 * (time.monotonic() - began))

    def close(self, schedule: Schedule) -> None:
        self(schedule, force=True)
        self._bar.close()
