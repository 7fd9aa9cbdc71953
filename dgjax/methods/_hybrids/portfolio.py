"""A local search and several strategies that take turns, and share the best point."""

import functools
import operator
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.typing import ArrayLike

from dgjax._problem.least import index_of_least
from dgjax._problem.task import Task
from dgjax._problem.trees import is_traced, select
from dgjax.methods._hybrids import incumbent as incumbents
from dgjax.methods._hybrids import ledger as ledgers
from dgjax.methods._hybrids import multistart
from dgjax.methods._hybrids.incumbent import Incumbent, Offer
from dgjax.methods._hybrids.ledger import LOCAL, Ledger
from dgjax.methods._hybrids.multistart import Multistart, MultistartState
from dgjax.methods._phases import late, with_draw
from dgjax.methods.protocol import (
    DONE,
    Method,
    Phase,
    Phases,
    Request,
    Strategy,
    count_phases,
    embed,
    like,
    wanted,
)
from dgjax.methods.settings import check_kind, check_range

_CHOOSE = 0
_SLICES = 20  # A strategy's slice is this part of the run so far. Tuned on BBOB.
_MOVED_FIELDS = {
    "best": "incumbent.point",
    "best_value": "incumbent.value",
    "best_before": "incumbent.earlier_value",
    "debts": "ledger.debts",
    "lead": "ledger.long_run",
    **{name: f"search.{name}" for name in ("stage", "key", "local", "descent")},
}


class PortfolioState(NamedTuple):
    incumbent: Incumbent
    ledger: Ledger
    search: MultistartState
    strategies: tuple[Any, ...]
    part: jax.Array  # Whose slice it is, numbered as in the ledger.
    slices: jax.Array
    evals: jax.Array
    slice_start: jax.Array
    slice_end: jax.Array  # Of a strategy's. The local search ends its own.

    def __getattr__(self, name: str) -> Any:
        """For the fields that earlier versions had here."""
        if name == "polished_value":
            return jnp.where(self.ledger.needs_polish, jnp.inf, self.incumbent.value)
        if name not in _MOVED_FIELDS:
            raise AttributeError(name)
        return operator.attrgetter(_MOVED_FIELDS[name])(self)


class Portfolio(Method):
    """Shares the budget between a local search and strategies: `"auto"`.

    The parts take turns in short slices, the one furthest below its share going next, and a slice
    that improves the best point is charged at a discount. The local search goes first. It
    polishes each new best point, and otherwise starts from random points, or hops from the best
    by a distance that adapts; it abandons a start that falls too slowly or turns back. Nothing
    depends on the budget, so a short run is the beginning of a long one. On a noisy task the best
    point changes only after a race of fresh evaluations. With `parallel` the parts share each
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

    state_revision: ClassVar[int] = 2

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

    @property
    def _search(self) -> Multistart:
        return Multistart(local=self.local, hop=self.hop)

    def init(
        self, task: Task, key: jax.Array, points: jax.Array, values: jax.Array
    ) -> PortfolioState:
        key, *keys = jax.random.split(key, 1 + len(self._all_strategies))
        best, zero = incumbents.begin(task, key, points, values, 1 + len(keys)), jnp.int32(0)
        pairs = zip(self._all_strategies, keys, strict=True)
        strategies = tuple(strategy.init(task, own, points, values) for strategy, own in pairs)
        has_beliefs = [b is not None for b in self._beliefs(task, strategies)]
        return PortfolioState(
            incumbent=best,
            ledger=ledgers.begin(task, best.point, has_beliefs, self.reserve is not None),
            search=self._search.init(task, key, points, values),
            strategies=strategies,
            part=zero,
            slices=zero,
            evals=zero,
            slice_start=zero,
            slice_end=zero,
        )

    def phases(self, task: Task) -> Phases:
        parts = [embed(self._search.phases(task), "search", _recorded)]
        for i, strategy in enumerate(self._all_strategies):
            after = functools.partial(self._after_strategy, i)
            own = embed(strategy.phases(task), "strategies", after, index=i)
            parts.append(own if i < len(self.strategies) else late(own))
        shared = with_draw(incumbents.SHARED_DRAW, tuple(parts)) if task.stochastic else parts
        return Phase(None, self._choose), *shared, *incumbents.race_phases(task, self._offer)

    def turn(self, task: Task, state: PortfolioState) -> jax.Array:
        turns, first = [], 1
        for part, own in self._parts(state):
            turns.append(first + jnp.asarray(part.turn(task, own), jnp.int32))
            first += count_phases(part.phases(task))
        turn = jnp.where(self.is_between_slices(state), _CHOOSE, lax.select_n(state.part, *turns))
        return incumbents.after_race(state.incumbent, turn, _CHOOSE, first)

    def iterations(self, state: PortfolioState) -> jax.Array:
        return state.slices

    def belief(self, task: Task, state: PortfolioState) -> jax.Array:
        return incumbents.belief(task, state.incumbent, self._offer(task, state))

    def is_between_slices(self, state: PortfolioState) -> jax.Array:
        """Whether a slice has ended and the next is yet to be chosen."""
        is_spent = state.evals >= state.slice_end
        return jnp.where(state.part == LOCAL, multistart.is_paused(state.search), is_spent)

    def is_seeding(self, state: PortfolioState) -> jax.Array:
        """Whether the local search is about to begin from a new point."""
        return (state.part == LOCAL) & multistart.is_seeding(state.search)

    def next_slice(
        self, task: Task, state: PortfolioState, has_paid: jax.Array, handicaps: ArrayLike = 1.0
    ) -> PortfolioState:
        """Charges the slice that has ended, times its part's handicap, and begins the next."""
        best, was_local = state.incumbent, state.part == LOCAL
        is_current = jnp.arange(len(state.ledger.debts), dtype=jnp.int32) == state.part
        used = jnp.where(is_current, jnp.maximum(state.evals - state.slice_start, 1), 0)
        terms = self.shares, self.discount
        ledger = ledgers.charged(task, state.ledger, *terms, used, is_current & has_paid, handicaps)
        finder, is_polish = jnp.where(has_paid, state.part, -1), state.search.descent.leap == 0
        ledger = ledgers.followed(task, ledger, used, best.point, finder, is_polish)
        ended = [part.turn(task, own) == DONE for part, own in self._parts(state)[1:]]
        ledger = ledgers.retired(ledger, jnp.asarray([False, *ended]))
        search = select(was_local, self._search.reviewed(task, state.search, best), state.search)

        polishes = ledger.needs_polish
        part = index_of_least(ledgers.priorities(ledger, polishes | multistart.holds(search, best)))
        resumed = like(search, multistart.resumed(task, search, best, polishes))
        return PortfolioState(
            incumbent=incumbents.marked(best),
            ledger=ledgers.polishing(ledger, part == LOCAL),
            search=select(part == LOCAL, resumed, search),
            strategies=tuple(
                ledgers.adopted(task, strategy, own, best, part == i)
                for i, (strategy, own) in enumerate(self._parts(state)[1:], start=1)
            ),
            part=part,
            slices=state.slices + 1,
            evals=state.evals,
            slice_start=state.evals,
            slice_end=state.evals + jnp.maximum(ledgers.GRACE * task.dim, state.evals // _SLICES),
        )

    def _choose(self, task: Task, state: PortfolioState) -> PortfolioState:
        rates = ledgers.noise_rates(task, state.incumbent, self._all_strategies, state.strategies)
        return self.next_slice(task, state, incumbents.has_gained(task, state.incumbent), rates)

    def _after_strategy(
        self, index: int, task: Task, state: PortfolioState, *answer: Any
    ) -> PortfolioState:
        has_ended = self._all_strategies[index].turn(task, state.strategies[index]) == DONE
        state = _recorded(task, state, *answer)
        return state._replace(slice_end=jnp.where(has_ended, 0, state.slice_end))

    def _parts(self, state: PortfolioState) -> list[tuple[Any, Any]]:
        states = state.search, *state.strategies
        return list(zip((self._search, *self._all_strategies), states, strict=True))

    def _beliefs(self, task: Task, states: tuple[Any, ...]) -> list[jax.Array | None]:
        pairs = zip(self._all_strategies, states, strict=True)
        return [strategy.belief(task, own) for strategy, own in pairs]

    def _offer(self, task: Task, state: PortfolioState) -> Offer:
        local, beliefs = (
            self._search.offer(task, state.search),
            self._beliefs(task, state.strategies),
        )
        return ledgers.offer_of(state.part, local, beliefs, state.incumbent)


def _recorded(
    task: Task, state: PortfolioState, request: Request | None, values: jax.Array
) -> PortfolioState:
    if request is None:
        return state
    best = incumbents.observed(task, state.incumbent, request, values)
    return state._replace(incumbent=best, evals=state.evals + wanted(request))
