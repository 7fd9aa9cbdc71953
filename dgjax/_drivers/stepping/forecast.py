"""How much time calls from Python are likely to cost yet, which decides when a loop is fused."""

import dataclasses

_SECONDS_PER_CALL = 35e-6
_LEAST_SHARE = 0.1  # Of a burst's time. A function that loses less is not worth a fused loop.
_SAVED_SHARE = 0.4  # Of a search's rest, if it is short: the loop has yet to compile and be tried.
_SURE_HORIZON = 8  # Times the loss so far. A search's first bursts are unlike its later ones.
_LARGE, _LARGE_LOSS = 10**6, 0.2  # Evaluations, and seconds.
_WORTH_IF_LARGE = 7  # Seconds, and so about the most that a script of a few large searches loses.


@dataclasses.dataclass
class Losses:
    """Seconds that the searches of one function have spent on calls."""

    total: float = 0.0
    largest: float = 0.0  # In one search.
    was_large: bool = False  # Whether any search has been, in its evaluations and in its loss.


class Forecast:
    """For one search. Its threads may lose an update, which only delays the loop."""

    def __init__(self, losses: Losses, budget: int, threads: int, spends_all: bool = False) -> None:
        self._losses, self._earlier = losses, dataclasses.replace(losses)
        self._budget, self._threads, self._evals, self._lost = budget, threads, 0, 0.0
        self._horizon = _SURE_HORIZON if spends_all else 1

    def skip(self, evals: int) -> None:
        """Those that a checkpoint's runs have behind them."""
        self._budget -= evals

    def note(self, calls: int, evals: int, seconds: float) -> None:
        """Enters one thread's burst."""
        self._evals += evals
        if (lost := calls * _SECONDS_PER_CALL) > _LEAST_SHARE * seconds:
            self._lost += lost / self._threads
            self._losses.total += lost / self._threads
            self._losses.largest = max(self._losses.largest, self._lost)
            self._losses.was_large |= self._evals >= _LARGE and self._lost >= _LARGE_LOSS

    @property
    def seconds(self) -> float:
        """As much again as has been lost so far, unless that was mostly in one or two searches.

        Those two, this one and the longest, count only as far as this one's budget reaches. So a
        script does not end by waiting for a loop that it has no use for. A search that will spend
        all of its budget looks further ahead, and a second large one is taken for one of many.
        """
        left = _SAVED_SHARE * self._lost * (self._budget / max(self._evals, 1) - 1)
        repeated = self._earlier.total - self._earlier.largest
        expected = repeated + min(left, self._horizon * self._lost + self._earlier.largest)
        is_series = self._earlier.was_large and self._budget >= _LARGE
        return max(expected, _WORTH_IF_LARGE * is_series)
