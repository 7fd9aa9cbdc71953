"""A global search along one variable at a time, which solves separable problems outright."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from dgjax._problem import reach
from dgjax._problem.task import Task
from dgjax._problem.trees import select
from dgjax.methods._numerics.selection import lowest
from dgjax.methods.protocol import Phase, Phases, Request, Scalar, Strategy, keep_best

_BATCH = 4  # Also the number of cells that are refined.

# Tuned on instances 1 to 5 of BBOB.
_FIRST_GRID, _FINEST_GRID = 16, 256
_FIRST_REFINEMENTS, _MOST_REFINEMENTS = 3, 7  # Each sweep has one more.
_OPEN_SPAN = 4  # Of an open variable's first grid, in widths.
_LEAST_MOVE = 1e-3  # Of a bracket. A vertex nearer than this to its middle teaches nothing.

_ON_GRID, _CHOOSING = -2, -1
_GOLDEN = 0.3819660112501051  # The shorter part of a golden section.


class ScanState(NamedTuple):
    point: jax.Array
    value: jax.Array
    phase: jax.Array  # Shifts the grid, so that no two sweeps share points.
    sweep: jax.Array
    variable: jax.Array
    origin: jax.Array
    sampled: jax.Array
    values: jax.Array
    refinements: Scalar  # Before the first: _ON_GRID, then _CHOOSING.
    brackets: jax.Array  # (3, cells): left end, lowest point, right end.
    bracket_values: jax.Array


class CoordinateScan(Strategy):
    """Lays a grid across the box along each variable of the best point in turn.

    The lowest dips of each grid are refined by parabolic steps. Sweeps get finer, and every third
    covers only a quarter of the box, around the best point.

    Examples:
        >>> from dgjax.methods import CoordinateScan, DGMetric, Hybrid
        >>> Hybrid(strategy=CoordinateScan(), local=DGMetric()).strategy
        CoordinateScan()
    """

    def init(self, task: Task, key: jax.Array, points: jax.Array, values: jax.Array) -> ScanState:
        point, value = keep_best(points[0], values[0], points, values)
        zero, brackets = jnp.int32(0), jnp.zeros((3, _BATCH), task.dtype)
        phase = (jax.random.key_data(key)[0] >> 9).astype(task.dtype) * 2.0**-23
        grid = jnp.zeros(_FINEST_GRID, task.dtype)
        return ScanState(
            point=point,
            value=value,
            phase=phase,
            sweep=zero,
            variable=zero,
            origin=point[0],
            sampled=zero,
            values=grid,
            refinements=zero + _ON_GRID,
            brackets=brackets,
            bracket_values=brackets,
        )

    def phases(self, task: Task) -> Phases:
        return Phase(self.ask, self.tell), Phase(None, self._choose_cells)

    def turn(self, task: Task, state: ScanState) -> jax.Array:
        return (state.refinements == _CHOOSING).astype(jnp.int32)

    def iterations(self, state: ScanState) -> jax.Array:
        return state.sweep * len(state.point) + state.variable

    def _grid_size(self, state: ScanState) -> jax.Array:
        doublings = state.sweep - lax.div(state.sweep + 1, jnp.int32(3))
        return jnp.minimum(_FIRST_GRID << jnp.minimum(doublings, 8), _FINEST_GRID)

    def _grid(self, task: Task, state: ScanState, indices: jax.Array) -> jax.Array:
        variable, sweep = state.variable, state.sweep
        lower, upper, width = task.lower[variable], task.upper[variable], task.width[variable]
        span = width * jnp.where(
            task.is_open[variable], _OPEN_SPAN * reach.after(sweep.astype(task.dtype)), 1
        )
        span = jnp.where(lax.rem(sweep, jnp.int32(3)) == 2, span / 4, span)
        start = jnp.maximum(jnp.minimum(state.origin - span / 2, upper - span), lower)
        size = self._grid_size(state).astype(task.dtype)
        return jnp.clip(
            start + span * (indices.astype(task.dtype) + state.phase) / size, lower, upper
        )

    def ask(self, task: Task, state: ScanState) -> Request:
        on_grid = self._grid(task, state, state.sampled + jnp.arange(_BATCH, dtype=jnp.int32))
        refined = _next_in_bracket(state.brackets, state.bracket_values)
        positions = jnp.where(state.refinements < 0, on_grid, refined)
        varies = jnp.arange(task.dim, dtype=jnp.int32) == state.variable
        dips = jnp.sum(jnp.isfinite(state.bracket_values[1]), dtype=jnp.int32)
        count = jnp.where(state.refinements < 0, _BATCH, dips)
        return Request(
            jnp.where(varies[None], positions[:, None], state.point[None]), count, positions
        )

    def tell(self, task: Task, state: ScanState, request: Request, values: jax.Array) -> ScanState:
        point, value = keep_best(state.point, state.value, request.points, values)
        state = state._replace(point=point, value=value)
        is_complete = state.sampled + _BATCH >= self._grid_size(state)
        gridded = state._replace(
            refinements=jnp.where(is_complete, _CHOOSING, state.refinements),
            sampled=state.sampled + _BATCH,
            values=lax.dynamic_update_slice(state.values, values, (state.sampled,)),
        )
        brackets, bracket_values = _narrow(
            state.brackets, state.bracket_values, request.memo, values
        )
        refined = gridded._replace(
            refinements=state.refinements + 1, brackets=brackets, bracket_values=bracket_values
        )
        is_last = state.variable == task.dim - 1
        variable = jnp.where(is_last, 0, state.variable + 1)
        next_line = gridded._replace(
            phase=(state.phase + _GOLDEN) % 1,
            sweep=state.sweep + is_last.astype(jnp.int32),
            variable=variable,
            origin=point[variable],
            sampled=jnp.int32(0),
            refinements=jnp.int32(_ON_GRID),
        )
        steps = jnp.minimum(_FIRST_REFINEMENTS + state.sweep, _MOST_REFINEMENTS)
        is_refined = state.refinements + 1 >= steps
        return select(state.refinements < 0, gridded, select(is_refined, next_line, refined))

    def _choose_cells(self, task: Task, state: ScanState) -> ScanState:
        indices = jnp.arange(-1, _FINEST_GRID + 1, dtype=jnp.int32)
        in_grid = (indices >= 0) & (indices < self._grid_size(state))
        values = jnp.where(in_grid, jnp.pad(state.values, 1), jnp.inf)
        is_dip = (values[1:-1] < values[:-2]) & (values[1:-1] <= values[2:])
        depths = jnp.where(is_dip, values[1:-1], jnp.inf)
        cells = lowest(depths, _BATCH)
        around = cells[None] + jnp.arange(3, dtype=jnp.int32)[:, None]
        return state._replace(
            refinements=0,
            brackets=self._grid(task, state, around - 1),
            bracket_values=jnp.where(is_dip[cells][None], values[around], jnp.inf),
        )

    def parents(self, task: Task, state: ScanState) -> tuple[jax.Array, jax.Array]:
        return state.point[None], state.value[None]

    def adopt(
        self, task: Task, state: ScanState, index: jax.Array, point: jax.Array, value: jax.Array
    ) -> ScanState:
        """The line in progress belonged to the old point, so it begins again."""
        return state._replace(
            point=point,
            value=value,
            origin=point[state.variable],
            sampled=jnp.int32(0),
            refinements=jnp.int32(_ON_GRID),
        )


def _next_in_bracket(brackets: jax.Array, values: jax.Array) -> jax.Array:
    """The parabola's vertex, or a golden step into the wider side where that is no use."""
    left, right = brackets[1] - brackets[0], brackets[2] - brackets[1]
    left_rise, right_rise = (values[0] - values[1]) * right, (values[2] - values[1]) * left
    vertex = 0.5 * (left_rise * right - right_rise * left) / (left_rise + right_rise)
    golden = _GOLDEN * jnp.where(right > left, right, -left)
    is_useful = jnp.isfinite(vertex) & (jnp.abs(vertex) > _LEAST_MOVE * (left + right))
    return brackets[1] + jnp.where(is_useful, vertex, golden)


def _narrow(
    brackets: jax.Array, bracket_values: jax.Array, positions: jax.Array, values: jax.Array
) -> tuple[jax.Array, jax.Array]:
    is_lower, is_right = values < bracket_values[1], positions > brackets[1]

    def update(old: jax.Array, new: jax.Array) -> jax.Array:
        outer = jnp.where(is_lower, old[1], new)
        cuts_left = is_lower == is_right
        middle = jnp.where(is_lower, new, old[1])
        return jnp.stack(
            [jnp.where(cuts_left, outer, old[0]), middle, jnp.where(cuts_left, old[2], outer)]
        )

    return update(brackets, positions), update(bracket_values, values)
