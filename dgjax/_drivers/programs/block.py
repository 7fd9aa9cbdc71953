"""Runs that take their steps in turn, each stored as a row, and each with real branches.

A call into XLA costs time for each array, so most blocks have only one, of integers as wide as the
points' numbers, which it holds as bits. A step reads and writes only the pieces of a row that its
part of the method touches.
"""

import dataclasses
import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import DTypeLike

from dgjax._drivers.programs.evaluation import Widths
from dgjax._problem.history import MOST_EVALS
from dgjax._problem.trees import row_of
from dgjax._run.packing import Packed, Packing, Place
from dgjax._run.run import Run
from dgjax._run.state import Question, RunState
from dgjax.methods._numerics.carry import Gathered, when
from dgjax.methods._numerics.merging import as_one_kernel, computed_once, undivided

IDLE = -1
_ALIGNMENT = 64  # Bytes. XLA reads an array that is so aligned where it lies, and copies any other.
_FEWEST_TALL, _SHORT_LINE = 1000, 32  # Numbers.

# A row for each run: its wish, its state, and what stays constant. Rare dtypes have further arrays.
Rows = tuple[Any, ...]


class Wish(NamedTuple):
    """What a run waits for: the values of some columns of its batch, and then a part's step."""

    part: Any  # IDLE once the run has ended or paused.
    first: Any = 0
    last: Any = 0
    wants_gradients: Any = 0
    pause: Any = MOST_EVALS  # At this count of evaluations.


_WISH = Place("int32", 0, (len(Wish._fields),))


_COLUMNS = "search.batch.columns"
_BY_POINT = "search.batch.keys", "search.batch.values", "search.batch.outputs"


class Part(NamedTuple):
    phases: tuple[int, ...]
    width: int  # Its steps see only so many of a batch's points.
    is_late: bool


class Shape(NamedTuple):
    """What only tracing a run can tell."""

    state: Packing
    parts: tuple[Part, ...]
    widths: Widths

    @classmethod
    def of(cls, run: Run, state: RunState, is_divided: bool = True) -> "Shape":
        requests, widths = state.search.batch.requests, Widths.of(run, state)

        def part(phases: tuple[int, ...]) -> Part:
            asked = filter(None, (requests[phase] for phase in phases))
            width = max((request.points.shape[1] for request in asked), default=1)
            # Writing some of the columns is slower than writing all, unless they are few.
            width = width if 2 * width <= widths.answer[0] else widths.answer[0]
            return Part(phases, width, all(run.phases[phase].late for phase in phases))

        parts = run.parts if is_divided else [tuple(range(len(run.phases)))]
        return cls(Packing(state), tuple(map(part, parts)), widths)


class Block:
    """Where everything lies in the rows."""

    def __init__(self, shape: Shape, constants: Any = ()) -> None:
        (self.state, self.parts, self.widths), self.constants = shape, Packing(constants)
        self.dtype = np.dtype(self.state.places["record.fun"].dtype)
        self._starts: dict[tuple[Packing, str], int] = {}
        self._word = np.dtype(f"i{self.dtype.itemsize}")
        self._lengths = {self._word: _WISH.size}
        for packing in self.state, self.constants:
            for dtype, count in packing.sizes.items():
                start = self._starts[packing, dtype] = self._lengths.get(self._home(dtype), 0)
                self._lengths[self._home(dtype)] = start + count

    def blank(self, runs: int, wish: Wish, xp: Any = np) -> Rows:
        """Runs that have not begun, all with this wish."""
        zeros = _aligned_zeros if xp is np else xp.zeros
        rows = tuple(zeros((runs, length), dtype) for dtype, length in self._lengths.items())
        if xp is not np:
            return with_wishes(rows, wish)
        wishes(rows[0])[:] = wish
        return rows

    def write(self, rows: Rows, packing: Packing, packed: Packed) -> None:
        """Writes the first runs' states or constants, in NumPy."""
        for dtype, vectors in packed.items():
            self._numbers(rows, packing, dtype)[: len(vectors)] = vectors

    def states(self, rows: Rows, runs: int) -> Packed:
        """Of the first runs, in NumPy. Some are views."""
        return {
            dtype: self._numbers(rows, self.state, dtype)[:runs].astype(dtype, copy=False)
            for dtype in self.state.sizes
        }

    def locate(self, name: str) -> slice:
        """The columns of one of the state's leaves, in the array that holds it."""
        place = self.state.places[name]
        return place.after(self._starts[self.state, place.dtype]).span

    def answered(self, rows: Rows, answers: jax.Array, runs: int) -> tuple[np.ndarray, ...]:
        """For each point that the first runs want: the run, its count so far, and the two rows.

        They are copies, in NumPy.
        """
        words, width = np.asarray(rows[0])[:runs], self.widths.answer[0]
        (_, firsts, lasts, *_), places = wishes(words).T, np.arange(width)
        owners, columns = np.nonzero((firsts[:, None] <= places) & (places < lasts[:, None]))
        counts = words[owners, self.locate("record.nfev").start] + columns - firsts[owners]
        points = words[:, self.locate(_COLUMNS)].view(self.dtype).reshape(runs, -1, width)
        return owners, counts, points[owners, :, columns], np.asarray(answers)[owners, columns]

    def wish(self, rows: Rows, position: jax.Array) -> Wish:
        return Wish(*self._read(rows, position, _WISH, None))

    def columns(self, rows: Rows, position: jax.Array) -> jax.Array:
        return self._read(rows, position, self.state.places[_COLUMNS], self.state)

    def question(self, rows: Rows, position: jax.Array) -> Question:
        keys, wish = self.state.places.get("search.batch.keys"), self.wish(rows, position)
        return Question(
            columns=self.columns(rows, position),
            keys=self._read(rows, position, keys, self.state) if keys else None,
            first=wish.first,
            last=wish.last,
            wants_gradients=wish.wants_gradients > 0,
        )

    def read_constants(self, rows: Rows, position: jax.Array) -> Any:
        packing = self.constants
        leaves = (self._read(rows, position, place, packing) for place in packing.places.values())
        return packing.treedef.unflatten(leaves)

    def load(self, rows: Rows, position: jax.Array, width: int | None = None) -> Gathered[RunState]:
        """With a batch of that width, if one is given."""

        def read(place: Place) -> jax.Array:
            if place is self.state.places[_COLUMNS]:
                return self.columns(rows, position)[:, :width]
            return self._read(rows, position, place, self.state)

        scalars, arrays = jax.tree.map(read, self._gathered_places(width))
        groups = tuple(place.group for place in self.state.places.values())
        return Gathered(scalars, arrays, self.state.treedef, groups)

    def store(
        self,
        rows: Rows,
        position: jax.Array,
        run: Run,
        loaded: Gathered[RunState],
        changed: Gathered[RunState],
        pause: jax.Array,
    ) -> Rows:
        """Writes what has changed, and the run's next wish."""
        state = changed.state
        part_of = {phase: i for i, part in enumerate(self.parts) for phase in part.phases}
        is_due = computed_once(run.is_due(state, pause))
        _, _, first, last, wants_gradients = run.question(state, is_due)
        parts = jnp.array([part_of[phase] for phase in sorted(part_of)], jnp.int32)
        part = jnp.where(is_due, row_of(parts, state.search.turn), IDLE)
        wish = Wish(part, first, last, wants_gradients.astype(jnp.int32), pause)
        leaves = map(
            jax.tree.leaves,
            (self._gathered_places(len(state.search.batch.values)), loaded, changed),
        )
        pairs = zip(*leaves, strict=True)
        writes = [(place, self.state, new) for place, old, new in pairs if new is not old]

        def write(rows: Rows) -> Rows:
            for place, packing, leaf in (*writes, (_WISH, None, jnp.stack(wish))):
                rows = self._written(rows, position, place, packing, leaf)
            return rows

        # Always true. Inside a loop of their own the writes follow all reads, so nothing is copied.
        return when(position >= 0, undivided(write), rows)

    def _home(self, dtype: str) -> np.dtype:
        """The dtype of the array that holds such numbers."""
        own = np.dtype(dtype)
        fits = own == self.dtype or (own.kind in "biu" and own.itemsize <= self._word.itemsize)
        return self._word if fits else own

    def _array(self, dtype: str) -> int:
        return list(self._lengths).index(self._home(dtype))

    def _numbers(self, rows: Rows, packing: Packing, dtype: str) -> np.ndarray:
        """A view of all that a packing has of one dtype."""
        start = self._starts[packing, dtype]
        stored = np.asarray(rows[self._array(dtype)])[:, start : start + packing.sizes[dtype]]
        return stored.view(dtype) if dtype == self.dtype else stored

    def _corner(
        self, position: jax.Array, place: Place, packing: Packing | None
    ) -> tuple[Any, Any]:
        start = self._starts[packing, place.dtype] if packing else 0
        return position.astype(jnp.int32), jnp.int32(start + place.start)

    def _read(
        self, rows: Rows, position: jax.Array, place: Place, packing: Packing | None
    ) -> jax.Array:
        array, corner = rows[self._array(place.dtype)], self._corner(position, place, packing)

        def copy(array: jax.Array, row: jax.Array) -> jax.Array:
            at, size = (row, corner[1]), (1, place.size)
            piece = lax.dynamic_slice(array, at, size, allow_negative_indices=False)
            return _recast(piece, place.dtype)

        # With the reshape in its kernel, XLA would copy short lines one number at a time.
        is_tall = place.size >= _FEWEST_TALL and place.shape[-1] < _SHORT_LINE
        is_tall &= place is not self.state.places[_COLUMNS]  # Only a few of those are read.
        piece = as_one_kernel(copy, array, corner[0]) if is_tall else copy(array, corner[0])
        return place.leaf_of(piece.reshape(place.shape))

    def _written(
        self, rows: Rows, position: jax.Array, place: Place, packing: Packing | None, leaf: Any
    ) -> Rows:
        which, corner = self._array(place.dtype), self._corner(position, place, packing)
        piece = _recast(place.numbers_of(leaf), rows[which].dtype)
        update = functools.partial(lax.dynamic_update_slice, allow_negative_indices=False)

        def write_line(line: jax.Array, array: jax.Array) -> jax.Array:
            return update(
                array, row_of(piece, line)[None], (corner[0], corner[1] + line * place.shape[1])
            )

        if piece.size == place.size:
            written = update(rows[which], piece.reshape(1, piece.size), corner)
        else:  # The first of a batch's columns.
            written = lax.fori_loop(jnp.int32(0), jnp.int32(len(piece)), write_line, rows[which])
        return *rows[:which], written, *rows[which + 1 :]

    def _gathered_places(self, width: int | None) -> tuple[dict[str, Place], list[Place]]:
        """In the order of a `Gathered`'s leaves. A packing puts each dtype's scalars first."""
        places = [
            dataclasses.replace(place, shape=(width, *place.shape[1:]))
            if width and name in _BY_POINT
            else place
            for name, place in self.state.places.items()
        ]
        groups = [place.group for place in places if place.group]
        scalars = {name: Place(name, 0, (groups.count(name),)) for name in set(groups)}
        return scalars, [place for place in places if not place.group]


def wishes(words: Any) -> Any:
    """Each run's wish as a row, from the first array of the rows: a view, in NumPy."""
    return words[:, _WISH.span]


def with_wishes(rows: Rows, wish: Wish) -> Rows:
    """With the same wish for every run, in JAX."""
    same = jnp.tile(np.array(wish, rows[0].dtype), (len(rows[0]), 1))
    return lax.dynamic_update_slice(rows[0], same, (0, _WISH.start)), *rows[1:]


def _recast(array: jax.Array, dtype: DTypeLike) -> jax.Array:
    """Between floats and integers it keeps the bits, and otherwise the values."""
    if jnp.issubdtype(array.dtype, jnp.floating) != jnp.issubdtype(dtype, jnp.floating):
        return lax.bitcast_convert_type(array, dtype)
    return array.astype(dtype)


def _aligned_zeros(shape: tuple[int, int], dtype: np.dtype) -> np.ndarray:
    size = math.prod(shape) * dtype.itemsize
    memory = np.zeros(size + _ALIGNMENT, np.uint8)
    return memory[-memory.ctypes.data % _ALIGNMENT :][:size].view(dtype).reshape(shape)
