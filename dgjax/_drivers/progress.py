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
        reports = (
            [block.report for block in schedule.blocks]
            if force or began > self._next_update
            else []
        )
        seen = [(r.nfev, r.live, r.fun, r.violation) for r in reports if r is not None]
        if not seen:
            return
        nfev, live, fun, violation = (np.concatenate(field) for field in zip(*seen, strict=True))
        best = self._sign * np.min(self._sign * fun[violation == 0], initial=np.inf)
        self._bar.set_postfix_str(f"best {best:.6g}", refresh=False)
        self._bar.update(
            int(np.where(live, nfev, self._max_evals).sum(dtype=np.int64)) - self._bar.n
        )
        # With many thousands of blocks the count itself takes time; keep it under a fiftieth.
        self._next_update = began + max(_SECONDS_BETWEEN_UPDATES, 50 * (time.monotonic() - began))

    def close(self, schedule: Schedule) -> None:
        self(schedule, force=True)
        self._bar.close()
