"""How many values each Python function returns, which only its calls can show."""

import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np

from dgjax._checkpoint.file import Checkpoint
from dgjax._checkpoint.journal import OBJECTIVE
from dgjax._problem.reading import Parts


class SlotSizes:
    """Learns each slot's size from the first answer that shows it, and then checks it.

    Attributes:
        known: `None` for a slot whose size no call has shown.
        misfit: The refusal of a checkpoint, if a forgiven call has differed from its sizes.
    """

    def __init__(self, known: list[int | None]) -> None:
        self.known = known
        self.misfit: ValueError | None = None
        self._checkpoint: Checkpoint | None = None  # The sizes' source, until a call confirms them.

    @property
    def are_confirmed(self) -> bool:
        return self._checkpoint is None

    def adopt(self, stored: Sequence[int | None], checkpoint: Checkpoint) -> None:
        self._checkpoint = checkpoint
        for slot, (own, size) in enumerate(zip(self.known, stored, strict=True)):
            if None not in (own, size) and own != size:
                raise self._error(slot, size, own)
            self.known[slot] = size if own is None else own

    def fitted(self, slots: Sequence[int], parts: Parts, forgives: bool) -> list[Any]:
        """The parts of one call, with `None` for those that failed.

        If failures are forgiven, a short answer is one. So a longer answer shows that all before
        it were.
        """
        sizes, found = [self.known[slot] for slot in slots], [part.shape[1] for part in parts]
        if sizes == found:
            self._checkpoint = None if slots[0] == OBJECTIVE else self._checkpoint
            return list(parts)
        # A lone NaN is how many functions say that they failed, whatever they return otherwise.
        has_failed = [part.shape[1] == 1 and not np.any(part < np.inf) for part in parts]
        if has_failed[0] or (None in sizes and any(has_failed)):
            return [p if size == p.shape[1] else None for p, size in zip(parts, sizes, strict=True)]
        answers = zip(slots, sizes, found, has_failed, strict=True)
        own = [(slot, size, count) for slot, size, count, failed in answers if not failed]
        odd = [(slot, size, count) for slot, size, count in own if size not in (None, count)]
        is_empty = slots[0] == OBJECTIVE and not found[0]
        if not forgives and is_empty:
            raise ValueError("With a loss, the objective must return residuals, but returned none.")
        if odd and not forgives:
            raise self._error(*odd[0])
        if odd and self._checkpoint:
            self.misfit = self._error(*odd[0])
        if is_empty or odd:
            message = "Counted as NaN: a call that returned fewer values than others."
            warnings.warn(message, RuntimeWarning, stacklevel=1)
        if is_empty or any(count < (size or 0) for _, size, count in odd):
            return [None] * len(parts)
        for slot, _, count in own:
            self.known[slot] = count
        return [None if failed else part for part, failed in zip(parts, has_failed, strict=True)]

    def _error(self, slot: int, size: int | None, count: int | None) -> ValueError:
        subject = "a constraint" if slot else "the objective"
        if self._checkpoint:
            return self._checkpoint.other_sizes(subject, size, count)
        return ValueError(
            f"{subject.capitalize()} returned {size} values at one point and {count} at another. "
            "It must always return the same number, or NaN for a failure. With "
            'host(..., on_error="nan") a short answer counts as a failure.'
        )
