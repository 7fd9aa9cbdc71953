"""Refuses a fit to masked data, in which every point would fail."""

import numpy as np

from dgjax._problem.reading import was_masked
from dgjax._problem.status import named

MASKED_MEND = (
    "A masked value counts as NaN, and fails its point. Leave such readings out, as with "
    "keep = ~readings.mask, and then times[keep] and readings.data[keep]."
)
_PATIENCE = 50  # Calls. A mask that comes from the model would have changed by then.


class FixedMask:
    """Watches a search's first calls for residuals that are masked whatever the point."""

    def __init__(self) -> None:
        self._mask: np.ndarray | None = None
        self._calls, self._has_changed = 0, False

    def check(self, residuals: np.ndarray | None) -> None:
        """Takes a row for each call."""
        if self._has_changed or residuals is None:
            return
        masks = was_masked(residuals)
        self._mask = mask = masks[0] if self._mask is None else self._mask
        is_same = all(np.array_equal(own, mask) for own in masks)
        self._has_changed = not (is_same and mask.any() and not mask.all())
        self._calls += len(masks)
        if self._calls >= _PATIENCE and not self._has_changed:
            listed = named("residual", np.flatnonzero(mask).tolist(), int(mask.sum()))
            raise ValueError(
                f"Each of the first {self._calls} calls masked {listed}. {MASKED_MEND}"
            )
