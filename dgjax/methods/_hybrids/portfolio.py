"""A local search and several strategies that share the budget and the best point."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.typing import ArrayLike

from dgjax._problem.least import index_of_least
from dgjax._problem.task import Task
from dgjax._problem.trees import is_traced, select
from dgjax.methods._hybrids import descents, long_run
from dgjax.methods._hybrids.contested import Contested
from dgjax.methods._hybrids.descents import Descent, is_clearly_below
from dgjax.methods._hybrids.integers import on_lattice
from dgjax.methods._hybrids.long_run import Lead
from dgjax.methods._hybrids.modelled import with_models
from dgjax.methods._hybrids.widening import in_rounds
from dgjax.methods._numerics.random import key_at
from dgjax.methods._phases import late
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
_LOCAL = 0  # The local search's place among the parts.
_LOCAL_STREAM = 2**31  # Sets its key apart from the seeds'.

# Tuned on instances 1 to 5 of BBOB.
_HEAD_START = 10  # Of each part on the next, in evaluations per variable.
_POLISH_FAVOUR = 0.55  # Lets work on the best point jump the queue, by a bounded amount.
_SHORTEST_SLICE = 30  # Of a strategy, in evaluations per variable.
_SLICES = 20  # Later, a slice is this part of the run so far.


class PortfolioState(NamedTuple):
    stage: jax.Array
    key: jax.Array
    slices: jax.Array
    best: jax.Array
    best_value: jax.Array
    polished_value: jax.Array  # The lowest that any local search has started from or reached.
    local: Any
    descent: Descent
    strategies: tuple[Any, ...]
    part: jax.Array  # 0 for the local search, then the strategies.
    debts: jax.Array  # What each part has been charged, over its share.
    evals: jax.Array
    slice_start: jax.Array
    slice_end: jax.Array
    best_before: jax.Array
    lead: Lead | None  # With a reserve.


class Portfolio(Method):
    """Shares the budget between a local search and strategies: `"auto"`.

    The parts take turns in short slices, the one furthest below its share going next, and a slice
    that improves the best point is charged at a discount. The local search goes first. It
    polishes each new best point, and otherwise starts from random points, or hops from the best
    by a distance that adapts; it abandons a start that falls too slowly or turns back. Nothing
    depends on the budget, so a short run is the beginning of a long one. On a noisy task the best
    point changes only after a duel with fresh evaluations. With `parallel` the parts share each
    round instead of taking turns.

    Attributes:
        local: Any method; usually a `LocalSearch`.
        strategies: The global methods. Each adopts the best point before its slices.
        shares: Each strategy's share of the budget, the local search having a share of 1.
        discount: What an improving slice is charged, per evaluation.
        hop: The first radius of a hop, as a fraction of each variable's width; 0 for no hops.
        reserve: A strategy that joins after 1,000 evaluations per variable, on an exact task. It
            then has most of the budget until it has used 2,000 per variable. From then on shares
            also favour the part that last found a better region.

    Examples:
        >>> from dgjax.methods import CMAES, DGMetric, Portfolio
        >>> method = Portfolio(local=DGMetric(patience=0), strategies=(CMAES(),), shares=(3.0,))
        >>> method.replace(hop=0.0).shares
        (3.0,)
    """

    local: Method
    strategies: tuple[Strategy, ...]
    shares: tuple[float, ...]
    discount: float = 0.1
    hop: float = 0.03
    reserve: Strategy | None = None

    def __post_init__(self) -> None:
        check_kind(self, "local", Method)
        check_range(self, "discount", 0)
        check_range(self, "hop", 0, closed=True)
        if not all(isinstance(strategy, Strategy) for strategy in self.strategies):
            raise ValueError("Portfolio: strategies must be a tuple of Strategy instances.")
        if self.reserve is not None:
            check_kind(self, "reserve", Strategy)
        if len(self.shares) != len(self.strategies):
            raise ValueError("Portfolio: give one share for each strategy.")
        if not is_traced(self.shares) and not all(share > 0 for share in self.shares):
            raise ValueError(f"Portfolio: shares must be positive, but are {self.shares}.")

    @property
    def _all_strategies(self) -> tuple[Strategy, ...]:
        return self.strategies if self.reserve is None else (*self.strategies, self.reserve)

    def for_task(self, task: Task) -> Method:
        portfolio = with_models(self.replace(reserve=None) if task.noisy else self, task)
        suited = in_rounds(portfolio, task)
        return Contested(portfolio=portfolio) if task.noisy and suited is portfolio else suited

    def init(
        self, task: Task, key: jax.Array, points: jax.Array, values: jax.Array
    ) -> PortfolioState:
        key, *keys = jax.random.split(key, 1 + len(self._all_strategies))
        best, value = keep_best(points[0], values[0], points, values)
        zero, infinity = jnp.int32(0), jnp.full((), jnp.inf, task.dtype)
        debts = _HEAD_START * task.dim * jnp.arange(1 + len(keys), dtype=task.dtype)
        lead, debts = long_run.begin(task, best, debts) if self.reserve else (None, debts)
        return PortfolioState(
            stage=jnp.int32(_CHOOSE),
            key=key,
            slices=zero,
            best=best,
            best_value=value,
            polished_value=infinity,
            local=on_lattice(self.local, task).init(task, key, best[None], value[None]),
            descent=descents.no_descent(best, self.hop),
            strategies=tuple(
                strategy.init(task, key, points, values)
                for strategy, key in zip(self._all_strategies, keys, strict=True)
            ),
            part=zero,
            debts=debts,
            evals=zero,
            slice_start=zero,
            slice_end=zero,
            best_before=infinity,
            lead=lead,
        )

    def phases(self, task: Task) -> Phases:
        local = embed(on_lattice(self.local, task).phases(task), "local", self._after_local)
        strategies = [
            embed(
                strategy.phases(task),
                "strategies",
                functools.partial(self._after_strategy, i),
                index=i,
            )
            for i, strategy in enumerate(self._all_strategies)
        ]
        return (
            Phase(None, self._choose),
            Phase(self._ask_seeds, self._tell_seeds, rare=True),
            local,
            *strategies[: len(self.strategies)],
            *late(tuple(strategies[len(self.strategies) :])),
        )

    def turn(self, task: Task, state: PortfolioState) -> jax.Array:
        turns: list[Any] = [_CHOOSE, _SEED]
        first = _DESCEND
        parts = on_lattice(self.local, task), *self._all_strategies
        for part, part_state in zip(parts, (state.local, *state.strategies), strict=True):
            turns.append(first + part.turn(task, part_state))
            first += count_phases(part.phases(task))
        return lax.select_n(state.stage, *(jnp.asarray(turn, jnp.int32) for turn in turns))

    def iterations(self, state: PortfolioState) -> jax.Array:
        return state.slices

    def is_between_slices(self, state: PortfolioState) -> jax.Array:
        """Whether a slice has ended and the next is yet to be chosen."""
        return state.stage == _CHOOSE

    def is_seeding(self, state: PortfolioState) -> jax.Array:
        """Whether the local search is about to begin from a new point."""
        return state.stage == _SEED

    def next_slice(
        self, task: Task, state: PortfolioState, has_paid: jax.Array, handicaps: ArrayLike = 1.0
    ) -> PortfolioState:
        """Charges the slice that has ended, times its part's handicap, and begins the next."""
        state = self._charged(task, state, has_paid, handicaps)
        state = state._replace(descent=self._reviewed(task, state))
        state = state._replace(part=_next_part(task, state))
        return state._replace(
            stage=_first_stage(task, state),
            slices=state.slices + 1,
            strategies=self._adopting(task, state),
            slice_start=state.evals,
            slice_end=state.evals + _slice_length(task, state),
            best_before=state.best_value,
        )

    def _choose(self, task: Task, state: PortfolioState) -> PortfolioState:
        has_paid = is_clearly_below(task, state.best_value, state.best_before)
        return self.next_slice(task, state, has_paid)

    def _charged(
        self, task: Task, state: PortfolioState, has_paid: jax.Array, handicaps: ArrayLike
    ) -> PortfolioState:
        is_current = jnp.arange(len(state.debts), dtype=jnp.int32) == state.part
        used = jnp.where(is_current, jnp.maximum(state.evals - state.slice_start, 1), 0)
        used, lead = used.astype(task.dtype), state.lead
        shares, discount = long_run.terms(task, lead, (1, *self.shares), self.discount)
        debts = state.debts + handicaps * (jnp.where(has_paid, discount, 1) * used / shares)
        if lead is not None:
            has_polished = (state.part == _LOCAL) & (state.descent.leap == 0)
            finder = jnp.where(has_polished, -1, state.part)
            lead, debts = long_run.followed(task, lead, debts, used, state.best, finder)
        return state._replace(debts=debts, lead=lead)

    def _reviewed(self, task: Task, state: PortfolioState) -> Descent:
        converged = self._has_converged(task, state)
        reviewed = descents.reviewed(task, state.descent, converged, state.best, state.best_value)
        return select(state.part == _LOCAL, reviewed, state.descent)

    def _adopting(self, task: Task, state: PortfolioState) -> tuple[Any, ...]:
        """The strategies' states, the one whose turn it is having the best point."""
        states = []
        for i, (strategy, own) in enumerate(
            zip(self._all_strategies, state.strategies, strict=True)
        ):
            is_behind = state.best_value < strategy.parents(task, own)[1][0]
            adopted = strategy.adopt(task, own, jnp.int32(0), state.best, state.best_value)
            states.append(select(is_behind & (state.part == i + 1), like(own, adopted), own))
        return tuple(states)

    def _ask_seeds(self, task: Task, state: PortfolioState) -> Request:
        """None are needed if the best point waits to be polished, unless it is a random start."""
        skips = _needs_polish(task, state) & ((state.descent.seedings > 0) | task.has_start)
        seeds = descents.seeds(task, state.descent, state.key, state.best)
        return seeds._replace(count=jnp.where(skips, 0, wanted(seeds)))

    def _tell_seeds(
        self, task: Task, state: PortfolioState, request: Request, values: jax.Array
    ) -> PortfolioState:
        state = self._record(task, state, request, values)
        start = keep_best(request.points[0], values[0], request.points, values)
        point, value = select(_needs_polish(task, state), (state.best, state.best_value), start)
        key = jax.random.fold_in(state.key, _LOCAL_STREAM)
        local = on_lattice(self.local, task).init(task, key, point[None], value[None])
        descent = descents.begun(task, state.descent, point, value, state.best)
        state = state._replace(
            key=key_at(state.key, 1),
            local=like(state.local, local),
            descent=descent._replace(seedings=descent.seedings + jnp.minimum(wanted(request), 1)),
            slice_end=state.slice_end + wanted(request),
        )
        return self._after_local(task, state, None, None)

    def _record(
        self, task: Task, state: PortfolioState, request: Request | None, values: jax.Array | None
    ) -> PortfolioState:
        if request is None or values is None:
            return state
        best, value = keep_best(state.best, state.best_value, request.points, values)
        best = jnp.clip(best, task.lower, task.upper)
        return state._replace(best=best, best_value=value, evals=state.evals + wanted(request))

    def _has_converged(self, task: Task, state: PortfolioState) -> jax.Array:
        turn = on_lattice(self.local, task).turn(task, state.local)
        return (turn == DONE) | (state.descent.value == jnp.inf)

    def _after_local(
        self, task: Task, state: PortfolioState, request: Request | None, values: jax.Array | None
    ) -> PortfolioState:
        state, descent = self._record(task, state, request, values), state.descent
        if request is not None and values is not None:
            point, value = keep_best(descent.point, descent.value, request.points, values)
            state = state._replace(descent=descent._replace(point=point, value=value))
        ends = self._has_converged(task, state) | (state.evals >= state.slice_end)
        return state._replace(
            stage=jnp.where(ends, _CHOOSE, _DESCEND),
            polished_value=jnp.minimum(state.polished_value, state.descent.value),
        )

    def _after_strategy(
        self,
        index: int,
        task: Task,
        state: PortfolioState,
        request: Request | None,
        values: jax.Array | None,
    ) -> PortfolioState:
        state = self._record(task, state, request, values)
        ended = self._all_strategies[index].turn(task, state.strategies[index]) == DONE
        retired = ended & (jnp.arange(len(state.debts)) == index + 1)
        return state._replace(
            stage=jnp.where(ended | (state.evals >= state.slice_end), _CHOOSE, state.stage),
            debts=jnp.where(retired, jnp.inf, state.debts),
        )


def _needs_polish(task: Task, state: PortfolioState) -> jax.Array:
    return is_clearly_below(task, state.best_value, state.polished_value)


def _polishes(task: Task, state: PortfolioState) -> jax.Array:
    """Whether the local search's next slice would work on the best point."""
    return _needs_polish(task, state) | (state.descent.value <= state.best_value)


def _next_part(task: Task, state: PortfolioState) -> jax.Array:
    favour = jnp.where(_polishes(task, state), _POLISH_FAVOUR, 1)
    debts = jnp.concatenate([favour * state.debts[:1], state.debts[1:]])
    return index_of_least(debts)


def _first_stage(task: Task, state: PortfolioState) -> jax.Array:
    resumes = (state.descent.value < jnp.inf) & ~_needs_polish(task, state)
    local_stage = jnp.where(resumes, _DESCEND, _SEED)
    return jnp.where(state.part == _LOCAL, local_stage, _FIRST_STRATEGY + state.part - 1)


def _slice_length(task: Task, state: PortfolioState) -> jax.Array:
    local = descents.slice_length(task, _polishes(task, state))
    strategy = jnp.maximum(_SHORTEST_SLICE * task.dim, state.evals // _SLICES)
    return jnp.where(state.part == _LOCAL, local, strategy)
