"""A local search and several strategies that share the budget and the best point."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from dgjax._problem.task import Task
from dgjax._problem.trees import is_traced, select
from dgjax.methods.integers import on_lattice
from dgjax.methods.noise import key_at, random_words, uniform_from_words
from dgjax.methods.protocol import (
    DONE,
    Method,
    Phase,
    Phases,
    Request,
    Strategy,
    count_phases,
    embed,
    keep_best,
    like,
    wanted,
)
from dgjax.methods.settings import check_kind, check_range

_CHOOSE, _SEED, _DESCEND, _FIRST_STRATEGY = range(4)
_SEEDS = 10
_SHORTEST_HOP, _LONGEST_HOP = 0.01, 0.3  # In widths.
_HEAD_START = 10  # Of each part on the next, in evaluations per variable.
_HOPELESS_PACE = 0.3  # A local search must close this much of its gap to the best in each slice.
_POLISH_FAVOUR = 0.7  # Lets work on the best point jump the queue, by a bounded amount.


class PortfolioState(NamedTuple):
    stage: jax.Array
    key: jax.Array
    slices: jax.Array
    best: jax.Array
    best_value: jax.Array
    polished_value: jax.Array  # The lowest that any local search has started from or reached.
    local: Any
    local_value: jax.Array  # The lowest of the current local search; inf if there is none.
    local_starts: jax.Array
    strategies: tuple[Any, ...]
    part: jax.Array  # 0 for the local search, then the strategies.
    debts: jax.Array  # What each part has been charged, over its share.
    evals: jax.Array
    slice_start: jax.Array
    slice_end: jax.Array
    best_before: jax.Array
    local_before: jax.Array


class Portfolio(Method):
    """Shares the budget between a local search and strategies: `"auto"`.

    The parts take turns in short slices, the one furthest below its share going next, and a slice
    that improves the best point is charged at a discount. The local search goes first. It
    polishes each new best point, and otherwise starts from random points, or hops from the best;
    it abandons a start that falls too slowly to catch up. Nothing depends on the budget, so a
    short run is the beginning of a long one.

    Attributes:
        local: Any method; usually a `LocalSearch`.
        strategies: The global methods. Each adopts the best point before its slices.
        shares: Each strategy's share of the budget, the local search having a share of 1.
        discount: What an improving slice is charged, per evaluation.
    """

    local: Method
    strategies: tuple[Strategy, ...]
    shares: tuple[float, ...]
    discount: float = 0.2

    def __post_init__(self) -> None:
        check_kind(self, "local", Method)
        check_range(self, "discount", 0)
        if not all(isinstance(strategy, Strategy) for strategy in self.strategies):
            raise ValueError("Portfolio: strategies must be a tuple of Strategy instances.")
        if len(self.shares) != len(self.strategies):
            raise ValueError("Portfolio: give one share for each strategy.")
        if not is_traced(self.shares) and not all(share > 0 for share in self.shares):
            raise ValueError(f"Portfolio: shares must be positive, but are {self.shares}.")

    def init(
        self, task: Task, key: jax.Array, points: jax.Array, values: jax.Array
    ) -> PortfolioState:
        key, *keys = jax.random.split(key, 1 + len(self.strategies))
        best, value = keep_best(points[0], values[0], points, values)
        zero, infinity = jnp.int32(0), jnp.full((), jnp.inf, task.dtype)
        head_start = _HEAD_START * task.dim * jnp.arange(1 + len(keys), dtype=task.dtype)
        return PortfolioState(
            stage=jnp.int32(_CHOOSE),
            key=key,
            slices=zero,
            best=best,
            best_value=value,
            polished_value=infinity,
            local=on_lattice(self.local, task).init(task, key, best[None], value[None]),
            local_value=infinity,
            local_starts=zero,
            strategies=tuple(
                strategy.init(task, key, points, values)
                for strategy, key in zip(self.strategies, keys, strict=True)
            ),
            part=zero,
            debts=head_start,
            evals=zero,
            slice_start=zero,
            slice_end=zero,
            best_before=infinity,
            local_before=infinity,
        )

    def phases(self, task: Task) -> Phases:
        local = embed(on_lattice(self.local, task).phases(task), "local", self._after_local)
        strategies = (
            embed(
                strategy.phases(task),
                "strategies",
                functools.partial(self._after_strategy, i),
                index=i,
            )
            for i, strategy in enumerate(self.strategies)
        )
        return (
            Phase(None, self._choose),
            Phase(self._ask_seeds, self._tell_seeds),
            local,
            *strategies,
        )

    def turn(self, task: Task, state: PortfolioState) -> jax.Array:
        turns: list[Any] = [_CHOOSE, _SEED]
        first = _DESCEND
        parts = on_lattice(self.local, task), *self.strategies
        for part, part_state in zip(parts, (state.local, *state.strategies), strict=True):
            turns.append(first + part.turn(task, part_state))
            first += count_phases(part.phases(task))
        return lax.select_n(state.stage, *(jnp.asarray(turn, jnp.int32) for turn in turns))

    def iterations(self, state: PortfolioState) -> jax.Array:
        return state.slices

    def _choose(self, task: Task, state: PortfolioState) -> PortfolioState:
        """Charges the slice that has ended, and begins the next."""
        paid = _is_clearly_below(task, state.best_value, state.best_before)
        used = jnp.maximum(state.evals - state.slice_start, 1).astype(task.dtype)
        charges = (
            jnp.where(paid, self.discount, 1) * used / jnp.asarray([1, *self.shares], task.dtype)
        )
        is_current = jnp.arange(len(charges), dtype=jnp.int32) == state.part
        debts = state.debts + jnp.where(is_current, charges, 0)

        fall, gap = state.local_before - state.local_value, state.local_value - state.best_value
        hopeless = (state.part == 0) & (gap > 0) & (fall < _HOPELESS_PACE * gap)
        local_value = jnp.where(hopeless, jnp.inf, state.local_value)
        needs_polish = _needs_polish(task, state)
        favour = jnp.where(needs_polish | (local_value <= state.best_value), _POLISH_FAVOUR, 1)
        part = jnp.argmin(jnp.concatenate([favour * debts[:1], debts[1:]])).astype(jnp.int32)
        local_stage = jnp.where((local_value < jnp.inf) & ~needs_polish, _DESCEND, _SEED)

        strategies = []
        for i, (strategy, own) in enumerate(zip(self.strategies, state.strategies, strict=True)):
            is_behind = state.best_value < strategy.parents(task, own)[1][0]
            adopted = strategy.adopt(task, own, jnp.int32(0), state.best, state.best_value)
            strategies.append(select(is_behind & (part == i + 1), like(own, adopted), own))
        # About four steps of a local search. A strategy's slices grow with the run.
        length = jnp.where(
            part == 0, 4 * (task.dim + 3), jnp.maximum(30 * task.dim, state.evals // 20)
        )
        return state._replace(
            stage=jnp.where(part == 0, local_stage, _FIRST_STRATEGY + part - 1),
            slices=state.slices + 1,
            local_value=local_value,
            strategies=tuple(strategies),
            part=part,
            debts=debts,
            slice_start=state.evals,
            slice_end=state.evals + length,
            best_before=state.best_value,
            local_before=local_value,
        )

    def _ask_seeds(self, task: Task, state: PortfolioState) -> Request:
        """Candidates for the next start: across the box, or every other time around the best."""
        draws = uniform_from_words(random_words(state.key, _SEEDS + 1, task.dim), task.dtype)
        offsets, starts = 2 * draws[1:] - 1, state.local_starts.astype(task.dtype)
        # The first start is from the middle half of the box, which is nearer to most of it.
        spread = task.place(jnp.where(starts == 0, offsets / 2, offsets), jnp.sqrt(1 + starts))
        radius = _LONGEST_HOP * (_SHORTEST_HOP / _LONGEST_HOP) ** draws[0, 0]
        hops = task.reflect(state.best[None] + radius * task.width[None] * offsets)
        skips = _needs_polish(task, state) & (starts > 0)
        return Request(
            jnp.where(state.local_starts % 2 == 1, hops, spread), jnp.where(skips, 0, _SEEDS)
        )

    def _tell_seeds(
        self, task: Task, state: PortfolioState, request: Request, values: jax.Array
    ) -> PortfolioState:
        state = self._record(task, state, request, values)
        start = keep_best(request.points[0], values[0], request.points, values)
        point, value = select(_needs_polish(task, state), (state.best, state.best_value), start)
        local = on_lattice(self.local, task).init(task, state.key, point[None], value[None])
        state = state._replace(
            key=key_at(state.key, 1),
            local=like(state.local, local),
            local_value=value,
            local_before=value,
            local_starts=state.local_starts + jnp.minimum(wanted(request), 1),
            slice_end=state.slice_end + wanted(request),
        )
        return self._after_local(task, state, None, None)

    def _record(self, task: Task, state: PortfolioState, request: Any, values: Any) -> Any:
        if request is None:
            return state
        best, value = keep_best(state.best, state.best_value, request.points, values)
        best = jnp.clip(best, task.lower, task.upper)
        return state._replace(best=best, best_value=value, evals=state.evals + wanted(request))

    def _after_local(self, task: Task, state: PortfolioState, request: Any, values: Any) -> Any:
        state = self._record(task, state, request, values)
        value = (
            state.local_value if request is None else jnp.minimum(state.local_value, values.min())
        )
        ended = (on_lattice(self.local, task).turn(task, state.local) == DONE) | (value == jnp.inf)
        return state._replace(
            stage=jnp.where(ended | (state.evals >= state.slice_end), _CHOOSE, _DESCEND),
            polished_value=jnp.minimum(state.polished_value, value),
            local_value=jnp.where(ended, jnp.inf, value),
        )

    def _after_strategy(
        self, index: int, task: Task, state: PortfolioState, request: Any, values: Any
    ) -> PortfolioState:
        state = self._record(task, state, request, values)
        ended = self.strategies[index].turn(task, state.strategies[index]) == DONE
        retired = ended & (jnp.arange(len(state.debts)) == index + 1)
        return state._replace(
            stage=jnp.where(ended | (state.evals >= state.slice_end), _CHOOSE, state.stage),
            debts=jnp.where(retired, jnp.inf, state.debts),
        )


def _is_clearly_below(task: Task, value: jax.Array, other: jax.Array) -> jax.Array:
    return other - value > task.eps**0.75 * jnp.abs(value)


def _needs_polish(task: Task, state: PortfolioState) -> jax.Array:
    return _is_clearly_below(task, state.best_value, state.polished_value)
