"""The calls of Python functions that no saved state has taken in yet, and a few as evidence."""

import dataclasses
import itertools
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

Name = tuple[int, ...]  # A run's identity, as a key.
OBJECTIVE = 0  # Its slot. Each constraint has one of the later ones.
_EARLY_WITNESSES = 2
_FEW_SHEETS = 32  # So many are cheaper to keep than to sort out.


@dataclasses.dataclass(eq=False)
class Sheet:
    """Points of one run, with what the functions have returned for them so far.

    A value is written in its point's row and then marked as known, so an interruption at any
    moment leaves the sheet true.
    """

    run: Name
    positions: np.ndarray  # The number of evaluations before each.
    points: np.ndarray
    keys: np.ndarray | None
    known: np.ndarray  # A column for each slot.
    tables: dict[int, np.ndarray] = dataclasses.field(default_factory=dict)  # By slot; else NaN.
    failed: list[int] = dataclasses.field(default_factory=list)  # Rows whose call ended the run.
    recalled: list[int] = dataclasses.field(default_factory=list)  # Rows that had no call.

    @classmethod
    def blank(
        cls, run: Name, first: int, points: np.ndarray, keys: np.ndarray | None, slots: int
    ) -> "Sheet":
        positions = np.arange(first, first + len(points))
        return cls(run, positions, points, keys, np.zeros((len(points), slots), bool))

    @classmethod
    def join(cls, sheets: Sequence["Sheet"]) -> "Sheet":
        known = np.concatenate([sheet.known for sheet in sheets])  # First: calls may be arriving.
        widths = ((s, t.shape[1]) for sheet in sheets for s, t in list(sheet.tables.items()))
        sizes = dict(sorted(widths))  # The greatest.
        keys: list[Any] = [sheet.keys for sheet in sheets]
        return cls(
            run=sheets[0].run,
            positions=np.concatenate([sheet.positions for sheet in sheets]),
            points=np.concatenate([sheet.points for sheet in sheets]),
            keys=None if any(key is None for key in keys) else np.concatenate(keys),
            known=known,
            tables={
                slot: np.concatenate([sheet.table(slot, size) for sheet in sheets])
                for slot, size in sizes.items()
            },
        )

    def take(self, rows: Any) -> "Sheet":
        keys = None if self.keys is None else self.keys[rows]
        tables = {slot: table[rows] for slot, table in self.tables.items()}
        known = self.known[rows]
        return Sheet(self.run, self.positions[rows], self.points[rows], keys, known, tables)

    def enter(self, rows: Any, slot: int, values: np.ndarray | None) -> None:
        """`None` stands for NaN, however many values the slot has."""
        if values is not None:
            self.tables[slot] = self.table(slot, values.shape[1])
            self.tables[slot][rows] = values
        self.known[rows, slot] = True

    def table(self, slot: int, size: int) -> np.ndarray:
        """One of another size is from simulations that ended early, and so failed."""
        table = self.tables.get(slot)
        fits = table is not None and table.shape[1] == size
        return self.tables[slot] if fits else np.full((len(self.points), size), np.nan)

    def outputs(self, sizes: Sequence[int]) -> tuple[np.ndarray, np.ndarray | None]:
        """The objective's table, and those of any other slots side by side."""
        objective, *others = map(self.table, itertools.count(), sizes)
        return objective, np.concatenate(others, axis=1) if others else None


class Journal:
    """A value is filed under its run and position, and is used again only for the same point."""

    def __init__(self, held: Sequence[Sheet] = (), witnesses: Sequence[Sheet] = ()) -> None:
        self._held = {sheet.run: sheet for sheet in held}  # From before; the run may ask again.
        self._recent: list[Sheet] = []
        self._witnesses = list(witnesses)

    def begin(self, sheet: Sheet) -> Sheet | None:
        """Files a new sheet and fills in what is held. If the run has gone another way than
        before, returns the held calls instead, which it will then never ask for.
        """
        held = self._held.get(sheet.run)
        if held is not None:
            rows = held.positions - sheet.positions[0]
            [due] = np.nonzero((rows >= 0) & (rows < len(sheet.points)))
            if not np.array_equal(held.points[due], sheet.points[rows[due]]):
                return held.take((rows >= 0) & held.known[:, OBJECTIVE])
            for slot, known in enumerate(held.known[due].T):
                table = held.tables.get(slot)
                sheet.enter(rows[due[known]], slot, None if table is None else table[due[known]])
        self._recent.append(sheet)
        if held is not None and not np.any(rows >= len(sheet.points)):
            del self._held[sheet.run]
        return None

    def count_in(self, strays: Sheet, first: int) -> None:
        """What `begin` returned has been counted, from position `first` on."""
        strays.positions = np.arange(first, first + len(strays.points))
        self._recent.append(strays)
        del self._held[strays.run]

    def hold(self, sheet: Sheet) -> None:
        """Files calls that the run has not asked for."""
        earlier = [self._held[sheet.run]] if sheet.run in self._held else []
        self._held[sheet.run] = _latest([*earlier, sheet])

    def forget(self, sheet: Sheet) -> None:
        """Undoes `begin`, for a sheet without a call."""
        self._recent = [other for other in self._recent if other is not sheet]

    def holds(self, run: Name) -> bool:
        return run in self._held

    def rewind(self) -> None:
        """All runs begin again, and may ask for the same points."""
        self._held = {sheet.run: sheet for sheet in self.calls()}
        self._recent = []

    def settle(self) -> None:
        """Drops the complete sheets, which must be in states that a checkpoint can see."""
        if len(self._recent) > _FEW_SHEETS:
            self._witnesses = self.witnesses()
            self._recent = [sheet for sheet in self._recent if not sheet.known.all()]

    def beyond(self, run: Name, count: int) -> Sheet | None:
        """The objective's calls after a run's first `count`, if there are any."""
        own = (s for s in (self._held.get(run), *self._recent) if s and s.run == run)
        sheets = [sheet for sheet in own if len(sheet.points) and sheet.positions[-1] >= count]
        if not sheets:
            return None
        failed = [position for sheet in sheets for position in sheet.positions[sheet.failed]]
        calls = _latest(sheets)
        was_made = calls.known[:, OBJECTIVE] | np.isin(calls.positions, failed)
        was_made &= calls.positions >= count
        return calls.take(was_made) if was_made.any() else None

    def calls(self) -> list[Sheet]:
        """A sheet for each run that has any. Another thread may be making calls meanwhile."""
        by_run: dict[Name, list[Sheet]] = {}
        recent, held = self._recent, list(self._held.values())
        for sheet in (*held, *recent):
            by_run.setdefault(sheet.run, []).append(sheet)
        joined = map(_latest, by_run.values())
        return [sheet.take(sheet.known.any(axis=1)) for sheet in joined]

    def witnesses(self) -> list[Sheet]:
        """The latest call, then early ones. None is chosen for its value, which may be luck."""
        recent = list(self._recent)
        early = itertools.chain(self._witnesses[1:], *map(_usable, recent[: 1 + _EARLY_WITNESSES]))
        latest = itertools.chain.from_iterable(_usable(s, last=True) for s in reversed(recent))
        # Different functions often agree at a start.
        early = itertools.chain((call for call in early if call.positions[0]), self._witnesses[:1])
        chosen = [*itertools.islice(itertools.chain(latest, self._witnesses), 1)]
        for call in early:
            is_new = not any(np.array_equal(call.points, other.points) for other in chosen)
            if is_new and len(chosen) <= _EARLY_WITNESSES:
                chosen.append(call)
        return chosen


def _latest(sheets: Sequence[Sheet]) -> Sheet:
    """One run's sheets as one, in order, with the last entry for each position."""
    joined = Sheet.join(sheets)
    _, from_end = np.unique(joined.positions[::-1], return_index=True)
    return joined.take(len(joined.positions) - 1 - from_end)


def _usable(sheet: Sheet, last: bool = False) -> list[Sheet]:
    """A few of its complete calls that gave finite values, each on a sheet of its own."""
    is_complete, values = sheet.known.all(axis=1), sheet.tables.get(OBJECTIVE)
    if values is None:
        return []
    rows = np.flatnonzero(is_complete & np.isfinite(values).all(axis=1))
    rows = np.setdiff1d(rows, sheet.recalled) if sheet.recalled else rows
    return [sheet.take([row]) for row in (rows[-1:] if last else rows[: 1 + _EARLY_WITNESSES])]


def to_arrays(prefix: str, sheets: Sequence[Sheet]) -> dict[str, np.ndarray]:
    if not sheets:
        return {}
    whole = Sheet.join(sheets)
    arrays: dict[str, np.ndarray] = {
        "runs": np.array([sheet.run for sheet in sheets], np.uint32),
        "lengths": np.array([len(sheet.points) for sheet in sheets]),
        "positions": whole.positions,
        "points": whole.points,
        "known": whole.known,
        **{f"values.{slot}": table for slot, table in whole.tables.items()},
    }
    return {f"{prefix}/{name}": array for name, array in arrays.items()}


def from_arrays(prefix: str, arrays: Mapping[str, np.ndarray], slots: int) -> list[Sheet]:
    """Undoes `to_arrays`, but for the keys. Slots that the arrays lack are not known."""
    own = {n.partition("/")[2]: a for n, a in arrays.items() if n.startswith(f"{prefix}/")}
    if not own:
        return []
    tables = {int(n.partition(".")[2]): a for n, a in own.items() if n.startswith("values.")}
    known = np.pad(own["known"], [(0, 0), (0, slots - own["known"].shape[1])])
    whole = Sheet((), own["positions"], own["points"], None, known, tables)
    spans = itertools.pairwise([0, *np.cumsum(own["lengths"])])
    return [
        dataclasses.replace(whole.take(slice(*span)), run=tuple(run))
        for run, span in zip(own["runs"].tolist(), spans, strict=True)
    ]


def most_calls(prefix: str, arrays: Mapping[str, np.ndarray]) -> int:
    """The count of evaluations at the last call of the objective in those arrays."""
    if f"{prefix}/known" not in arrays:
        return 0
    positions = arrays[f"{prefix}/positions"][arrays[f"{prefix}/known"][:, OBJECTIVE]]
    return int(positions.max(initial=-1)) + 1
