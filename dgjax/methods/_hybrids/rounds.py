"""A portfolio whose caller evaluates many points at once: all its parts share each round."""

import dataclasses
import functools
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from dgjax._problem.least import index_of_least
from dgjax._problem.task import Task
from dgjax._problem.trees import select, static
from dgjax.methods._hybrids import incumbent as incumbents
from dgjax.methods._hybrids import lanes, multistart
from dgjax.methods._hybrids import ledger as ledgers
from dgjax.methods._hybrids.incumbent import Incumbent, Offer
from dgjax.methods._hybrids.lanes import Lane, Pending
from dgjax.methods._hybrids.ledger import LOCAL, Ledger
from dgjax.methods._hybrids.multistart import Multistart
from dgjax.methods._numerics.floats import is_clearly_below
from dgjax.methods._numerics.kernels import merging_kernels
from dgjax.methods.protocol import Method, Phase, Phases, Request, Strategy, like

_PLAN, _EVALUATE, _RACE = range(3)
_ROUNDS_PER_RACE, _RACES = 4, 20  # Later, the pause between races is this part of the run so far.


class RoundsState(NamedTuple):
    turn: jax.Array
    incumbent: Incumbent
    ledger: Ledger  # To which the local searches are one part.
    searches: Lane  # With a leading axis.
    strategies: tuple[Lane, ...]
    rounds: jax.Array
    used: jax.Array  # Each part's rows in the last round,
    lowest: jax.Array  # and its lowest value there.
    races: jax.Array  # Under noise the parts take turns to offer a challenger.
    next_race: jax.Array


class _Seating(NamedTuple):
    """Who has which rows of a round."""

    searches: Pending
    strategies: tuple[Pending, ...]
    places: jax.Array  # For every row of every lane, its place in the round, or -1.


class Rounds(Method):
    """Fills each round from the batches of several local searches and the strategies.

    The part furthest below its share is seated first, and a batch that does not fit is finished in
    a later round. Parts are stepped under `vmap`, where XLA must not be asked to merge kernels.

    Attributes:
        search: What each of the local searches does.
        strategies: As for `Portfolio`, and then any reserve. Until that joins it fills spare rows.
        shares: As for `Portfolio`, the local searches together having a share of 1.
        discount: As for `Portfolio`.
        searches: Their number.
        batch: The rows that a strategy is told to fill. They fit beside a search's.
    """

    state_revision: ClassVar[int] = 2

    search: Multistart
    strategies: tuple[Strategy, ...]
    shares: tuple[float, ...]
    discount: float
    searches: int = static()
    batch: int = static()

    def _narrowed(self, task: Task) -> Task:
        return dataclasses.replace(task, parallel=self.batch)

    @merging_kernels(False)
    def init(self, task: Task, key: jax.Array, points: jax.Array, values: jax.Array) -> RoundsState:
        keys = jax.random.split(key, self.searches + len(self.strategies))
        parts, zero = 1 + len(self.strategies), jnp.int32(0)
        best = incumbents.begin(task, key, points, values, parts)

        def begun(method: Method, task: Task, key: jax.Array) -> Lane:
            return lanes.begin(method, task, method.init(task, key, points, values))

        strategies = tuple(
            begun(strategy, self._narrowed(task), key)
            for strategy, key in zip(self.strategies, keys[self.searches :], strict=True)
        )
        has_beliefs = [belief is not None for belief in self._beliefs(task, strategies)]
        has_reserve = len(self.shares) < len(self.strategies)
        return RoundsState(
            turn=jnp.int32(_PLAN),
            incumbent=best,
            ledger=ledgers.begin(task, best.point, has_beliefs, has_reserve),
            searches=jax.vmap(functools.partial(begun, self.search, task))(keys[: self.searches]),
            strategies=strategies,
            rounds=zero,
            used=jnp.zeros(parts, jnp.int32),
            lowest=jnp.full(parts, jnp.inf, task.dtype),
            races=zero,
            next_race=zero + _ROUNDS_PER_RACE,
        )

    def phases(self, task: Task) -> Phases:
        outputs = any(lanes.wants_outputs(part, task) for part in (self.search, *self.strategies))
        race = incumbents.race_phases(task, self._offer)
        return Phase(None, self._plan), Phase(self.ask, self.tell, outputs=outputs), *race

    def turn(self, task: Task, state: RoundsState) -> jax.Array:
        racing = incumbents.after_race(state.incumbent, state.turn, _PLAN, _RACE)
        return jnp.where(state.rounds >= state.next_race, racing, state.turn)

    def iterations(self, state: RoundsState) -> jax.Array:
        return state.rounds

    def belief(self, task: Task, state: RoundsState) -> jax.Array:
        holder = jnp.maximum(incumbents.holder(state.incumbent), LOCAL)
        return incumbents.belief(task, state.incumbent, self._offer(task, state, holder))

    def _beliefs(self, task: Task, strategies: tuple[Lane, ...]) -> list[jax.Array | None]:
        pairs = zip(self.strategies, strategies, strict=True)
        return [strategy.belief(self._narrowed(task), lane.state) for strategy, lane in pairs]

    def _offer(self, task: Task, state: RoundsState, part: jax.Array | None = None) -> Offer:
        """The local searches' comes from the lowest of them."""
        lane = _lowest_search(state)
        local = self.search.offer(task, jax.tree.map(lambda a: a[lane], state.searches.state))
        local = local._replace(source=local.source * self.searches - lane)
        part = _challenging_part(state) if part is None else part
        return ledgers.offer_of(part, local, self._beliefs(task, state.strategies), state.incumbent)

    @merging_kernels(False)
    def _plan(self, task: Task, state: RoundsState) -> RoundsState:
        """Charges the last round, tells the lanes of the best point, and lets them think."""
        best, narrow = state.incumbent, self._narrowed(task)
        has_raced = (state.rounds >= state.next_race) & task.noisy
        searches, ledger = self._resumed(task, state, self._charged(task, state), has_raced)

        def informed(strategy: Strategy, lane: Lane) -> Lane:
            own = ledgers.adopted(narrow, strategy, lane.state, best, lane.served == 0)
            return lanes.think(strategy, narrow, lane._replace(state=own))

        pause = jnp.maximum(state.rounds // _RACES, _ROUNDS_PER_RACE)
        return state._replace(
            turn=jnp.int32(_EVALUATE),
            incumbent=incumbents.marked(best),
            ledger=ledger,
            searches=jax.vmap(functools.partial(lanes.think, self.search, task))(searches),
            strategies=tuple(map(informed, self.strategies, state.strategies)),
            races=state.races + has_raced.astype(jnp.int32),
            next_race=jnp.where(has_raced, state.rounds + pause, state.next_race),
        )

    def _charged(self, task: Task, state: RoundsState) -> Ledger:
        best, finder = state.incumbent, index_of_least(state.lowest)
        gains = is_clearly_below(task, state.lowest, best.earlier_value)
        if task.noisy:
            finder = _challenging_part(state)
            is_finder = jnp.arange(len(gains), dtype=jnp.int32) == finder
            gains = is_finder & incumbents.has_gained(task, best)
        states = [lane.state for lane in state.strategies]
        rates = ledgers.noise_rates(task, best, self.strategies, states)
        terms = self.shares, self.discount
        ledger = ledgers.charged(task, state.ledger, *terms, state.used, gains, rates)
        is_polish = state.searches.state.descent.leap[_lowest_search(state)] == 0
        finder = jnp.where(gains[finder], finder, -1)
        return ledgers.followed(task, ledger, state.used, best.point, finder, is_polish)

    def _resumed(
        self, task: Task, state: RoundsState, ledger: Ledger, has_raced: jax.Array
    ) -> tuple[Lane, Ledger]:
        """Reviews the searches that have paused or raced. The first idle one polishes, if due."""
        best, own = state.incumbent, state.searches.state
        has_offered = jnp.arange(self.searches, dtype=jnp.int32) == _lowest_search(state)
        has_offered &= has_raced & (_challenging_part(state) == LOCAL) & ~multistart.is_seeding(own)
        is_due = multistart.is_paused(own) | has_offered

        def reviewed(own: Any, is_due: jax.Array, has_offered: jax.Array) -> Any:
            return select(is_due, self.search.reviewed(task, own, best, has_offered), own)

        def resumed(lane: Lane, is_due: jax.Array, polishes: jax.Array) -> Lane:
            served = jnp.where(multistart.is_idle(lane.state), 0, lane.served)
            own = like(lane.state, multistart.resumed(task, lane.state, best, polishes))
            return select(is_due | polishes, lane._replace(state=own, served=served), lane)

        own = jax.vmap(reviewed)(own, is_due, has_offered)
        is_idle = multistart.is_idle(own)
        polishes = ledger.needs_polish & is_idle & (jnp.cumsum(is_idle, dtype=jnp.int32) == 1)
        searches = jax.vmap(resumed)(state.searches._replace(state=own), is_due, polishes)
        return searches, ledgers.polishing(ledger, jnp.any(polishes))

    @merging_kernels(False)
    def ask(self, task: Task, state: RoundsState) -> Request:
        assert task.parallel is not None
        searches = jax.vmap(functools.partial(lanes.pending, self.search, task))(state.searches)
        strategies = tuple(
            lanes.pending(strategy, self._narrowed(task), lane)
            for strategy, lane in zip(self.strategies, state.strategies, strict=True)
        )
        batches = searches, *strategies
        served = jnp.hstack([lane.served for lane in (state.searches, *state.strategies)])
        left = jnp.hstack([batch.count for batch in batches]) - served
        owners, rows = _owners(state)
        rows = rows - served[owners]
        places = _first_places(state, left)[owners] + rows
        is_seated = (rows >= 0) & (rows < left[owners]) & (places < task.parallel)
        sources = jnp.zeros(task.parallel, jnp.int32)
        sources = sources.at[jnp.where(is_seated, places, task.parallel)].set(
            jnp.arange(len(places), dtype=jnp.int32), mode="drop"
        )
        points = jnp.concatenate([batch.points.reshape(-1, task.dim) for batch in batches])
        draws = jnp.concatenate([batch.draws.ravel() for batch in batches])
        return Request(
            points[sources],
            count=jnp.minimum(jnp.sum(left), task.parallel),
            memo=_Seating(searches, strategies, jnp.where(is_seated, places, -1)),
            draw=draws[sources] if task.stochastic else None,
        )

    @merging_kernels(False)
    def tell(self, task: Task, state: RoundsState, request: Request, values: Any) -> RoundsState:
        values, outputs = values if isinstance(values, tuple) else (values, None)
        seating: _Seating = request.memo
        sizes = [lane.collected.values.size for lane in (state.searches, *state.strategies)]
        places = jnp.split(seating.places, np.cumsum(sizes)[:-1])

        def served(method: Method, task: Task, lane: Lane, batch: Pending, at: jax.Array) -> Lane:
            return lanes.serve(method, task, lane, batch, at, values, outputs)

        searches = jax.vmap(functools.partial(served, self.search, task))(
            state.searches, seating.searches, places[0].reshape(self.searches, -1)
        )
        strategies = tuple(
            served(strategy, self._narrowed(task), lane, batch, at)
            for strategy, lane, batch, at in zip(
                self.strategies, state.strategies, seating.strategies, places[1:], strict=True
            )
        )
        lowest = [jnp.min(jnp.where(own >= 0, values[own], jnp.inf)) for own in places]
        return state._replace(
            turn=jnp.int32(_PLAN),
            incumbent=incumbents.observed(task, state.incumbent, request, values),
            searches=searches,
            strategies=strategies,
            rounds=state.rounds + 1,
            used=jnp.stack([jnp.sum(own >= 0, dtype=jnp.int32) for own in places]),
            lowest=jnp.stack(lowest),
        )


def _lowest_search(state: RoundsState) -> jax.Array:
    return index_of_least(state.searches.state.descent.value)


def _challenging_part(state: RoundsState) -> jax.Array:
    return state.races % len(state.used)


def _owners(state: RoundsState) -> tuple[np.ndarray, np.ndarray]:
    """For all lanes' rows in a line: whose each is, and which of its rows."""
    searches, width = state.searches.collected.values.shape
    widths = [width] * searches + [len(lane.collected.values) for lane in state.strategies]
    owners = np.repeat(np.arange(len(widths), dtype=np.int32), widths)
    return owners, np.concatenate([np.arange(width, dtype=np.int32) for width in widths])


def _first_places(state: RoundsState, left: jax.Array) -> jax.Array:
    """Lanes queue by their part's debt, and searches among themselves by their values."""
    values = state.searches.state.descent.value
    debts = ledgers.priorities(
        state.ledger, multistart.holds(state.searches.state, state.incumbent)
    )
    values = jnp.pad(values, (0, len(state.strategies)), constant_values=jnp.inf)
    is_ahead = jnp.tri(len(left), k=-1, dtype=bool)
    for rank in (values, debts):
        is_ahead = jnp.where(rank[None] == rank[:, None], is_ahead, rank[None] < rank[:, None])
    return jnp.sum(jnp.where(is_ahead, left[None], 0), axis=1, dtype=jnp.int32)
