"""Algorithms 5 and 6: any strategy, with any local search applied to its best parent."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from dgjax._problem.task import Task
from dgjax._problem.trees import select, static
from dgjax.methods._numerics.random import key_at
from dgjax.methods.protocol import (
    DONE,
    Method,
    Phase,
    Phases,
    Request,
    Scalar,
    State,
    Strategy,
    count_phases,
    embed,
    keep_best,
    like,
    phase_costs,
    wanted,
)
from dgjax.methods.settings import check_choice, check_kind, check_range

_EVOLVE, _START, _DESCEND, _ADOPT = range(4)


class HybridState(NamedTuple):
    stage: jax.Array
    key: jax.Array
    strategy: State
    local: State
    generation: jax.Array  # The last one after which local search was considered.
    parent: jax.Array  # The one under local search.
    waiting: Scalar  # Parents that still get their first local search.
    allowance: jax.Array  # Evaluations left in this call.
    point: jax.Array  # The best that the local search has seen since it started.
    value: jax.Array


class Hybrid(Method):
    """Joins a strategy to a local search: `"dg-es-plus"` and `"dg-es-comma"`.

    After each generation the local search runs from the best parent, which moves to the best
    point that it finds. While that parent stays the best, the local search resumes where it
    paused, and once it has converged it is skipped.

    Attributes:
        strategy: Any `Strategy`.
        local: Any method; usually a `LocalSearch`.
        local_evals: Evaluations for each call of the local search; by default 5 n + 10. A call
            pauses before the batch that would exceed them, but always gets its first batch.
        first: `"all"` gives each of the first parents a call, as the paper does; `"best"` only one.
        resume: If false, every call starts the local search afresh.

    Examples:
        >>> from dgjax.methods import CMAES, DGMetric, Hybrid
        >>> method = Hybrid(strategy=CMAES(), local=DGMetric(), local_evals=200)
        >>> method.replace(first="best").first
        'best'
    """

    strategy: Strategy
    local: Method
    local_evals: int | None = None
    first: str = static("all")
    resume: bool = static(True)

    def __post_init__(self) -> None:
        check_kind(self, "strategy", Strategy)
        check_kind(self, "local", Method)
        check_range(self, "local_evals", 1, closed=True)
        check_choice(self, "first", "all", "best")

    def init(self, task: Task, key: jax.Array, points: jax.Array, values: jax.Array) -> HybridState:
        key, strategy_key = jax.random.split(key)
        strategy = self.strategy.init(task, strategy_key, points, values)
        parents, _ = self.strategy.parents(task, strategy)
        return HybridState(
            stage=jnp.int32(_EVOLVE),
            key=key,
            strategy=strategy,
            local=self.local.init(task, key, points[:1], values[:1]),
            generation=jnp.int32(-1),
            parent=jnp.int32(0),
            waiting=jnp.int32(len(parents) if self.first == "all" else 1),
            allowance=jnp.int32(0),
            point=points[0],
            value=jnp.full((), jnp.inf, task.dtype),
        )

    def phases(self, task: Task) -> Phases:
        return (
            embed(self.strategy.phases(task), "strategy", self._after_strategy),
            (
                Phase(None, self._start_local),
                embed(self.local.phases(task), "local", self._after_local),
                Phase(None, self._adopt),
            ),
        )

    def turn(self, task: Task, state: HybridState) -> jax.Array:
        start = count_phases(self.strategy.phases(task))
        turns = [
            self.strategy.turn(task, state.strategy),
            start,
            start + 1 + self.local.turn(task, state.local),
            start + 1 + count_phases(self.local.phases(task)),
        ]
        return jax.lax.select_n(state.stage, *(jnp.asarray(turn, jnp.int32) for turn in turns))

    def iterations(self, state: HybridState) -> jax.Array | None:
        return self.strategy.iterations(state.strategy)

    def belief(self, task: Task, state: HybridState) -> jax.Array | None:
        return self.strategy.belief(task, state.strategy)

    def _allowance(self, task: Task) -> jax.Array:
        evals = 5 * task.dim + 10 if self.local_evals is None else self.local_evals
        return jnp.asarray(evals).astype(jnp.int32)

    def _after_strategy(self, task: Task, state: HybridState, *answer: object) -> HybridState:
        generation = self.strategy.iterations(state.strategy)
        generation = state.generation + 1 if generation is None else generation.astype(jnp.int32)
        _, values = self.strategy.parents(task, state.strategy)
        # Values, not points, are compared: on a plateau the best parent drifts but gains nothing.
        # A generation changes a stochastic objective's key, so a paused stencil cannot go on.
        unchanged = (values[0] == state.value) & (self.resume and not task.stochastic)
        converged = self.local.turn(task, state.local) == DONE
        stage = jnp.where(unchanged, jnp.where(converged, _EVOLVE, _DESCEND), _START)
        due = (generation > state.generation) & jnp.isfinite(values[0])
        return state._replace(
            stage=jnp.where(due, stage, _EVOLVE),
            generation=generation,
            parent=jnp.maximum(state.waiting - 1, 0),
            allowance=self._allowance(task),
        )

    def _start_local(self, task: Task, state: HybridState) -> HybridState:
        points, values = self.strategy.parents(task, state.strategy)
        point, value = points[state.parent], values[state.parent]
        # Hashed, or searches that count in their keys would replay each other's numbers.
        key, own = key_at(state.key, 1), jax.random.fold_in(state.key, 0)
        local = self.local.init(task, own, point[None], value[None])
        state = state._replace(
            key=key,
            local=like(state.local, local),
            allowance=self._allowance(task),
            point=point,
            value=value,
        )
        return self._after_local(task, state, None, None)

    def _after_local(
        self, task: Task, state: HybridState, request: Request | None, values: jax.Array | None
    ) -> HybridState:
        if request is not None and values is not None:
            point, value = keep_best(state.point, state.value, request.points, values)
            point = jnp.clip(point, task.lower, task.upper)
            allowance = state.allowance - wanted(request)
            state = state._replace(point=point, value=value, allowance=allowance)
        turn = self.local.turn(task, state.local)
        widths = jnp.asarray(phase_costs(self.local, task, state.local), jnp.int32)
        affordable = (widths[turn] <= state.allowance) | (state.allowance == self._allowance(task))
        return state._replace(stage=jnp.where((turn != DONE) & affordable, _DESCEND, _ADOPT))

    def _adopt(self, task: Task, state: HybridState) -> HybridState:
        _, values = self.strategy.parents(task, state.strategy)
        moved = self.strategy.adopt(task, state.strategy, state.parent, state.point, state.value)
        improved = state.value < values[state.parent]
        return state._replace(
            stage=jnp.where(state.parent > 0, _START, _EVOLVE),
            strategy=select(improved, like(state.strategy, moved), state.strategy),
            parent=jnp.maximum(state.parent - 1, 0),
            waiting=0,
        )
