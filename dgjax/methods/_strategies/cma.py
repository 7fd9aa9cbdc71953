"""Active CMA-ES whose restarts and growing populations fit in one compiled program."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import ArrayLike

from dgjax._problem import reach
from dgjax._problem.task import Task
from dgjax._problem.trees import select, static
from dgjax.methods._numerics.draws import first_draw
from dgjax.methods._numerics.floats import farthest
from dgjax.methods._numerics.fold import fold, unfold
from dgjax.methods._numerics.random import (
    key_at,
    normal_from_bits,
    random_words,
    uniform_from_words,
)
from dgjax.methods._strategies import cma_noise, cma_search
from dgjax.methods._strategies.cma_noise import Uncertainty
from dgjax.methods._strategies.cma_rates import Rates, rates_for
from dgjax.methods._strategies.cma_search import Generation, Search
from dgjax.methods._strategies.cma_state import CMAState, is_spent, marked
from dgjax.methods.protocol import Phase, Phases, Request, Strategy, keep_best, like
from dgjax.methods.settings import check_count, check_range

_SAMPLE, _UPDATE, _RESTART, _REPEAT, _AVERAGE = range(5)
_LARGEST_FULL = 100  # Variables. Beyond, a full covariance takes too long to learn.
_LARGEST_NOISY_FULL = 40  # Beyond, noisy ranks teach a full covariance too slowly.
_LARGEST_POPULATION, _MOST_STORED_NORMALS = 700, 2**17  # They bound the size of the state.

# Tuned on instances 1 to 5 of BBOB.
_CENTRAL_SHARE = 0.8  # Of the box, where restarts begin.
_PULL = 0.35  # How far such a start is then moved toward the best point.
_SMALLEST_STEP = 0.01  # Of `step_size`, for a small run.


class CMAES(Strategy):
    """Active CMA-ES with restarts: `"cma-es"`.

    Each large restart doubles the population. A generation is sampled in batches of the first
    population's size, so shapes never change. Between large runs come small ones with short
    steps and the first population, half of them from the best point. The covariance is kept as
    its Cholesky factor, so nothing is ever decomposed into eigenvectors.

    On a noisy task a generation shares one key, and the answer is the mean. As the share of noise
    in the ranking rises, the population grows, learning slows, and children get several keys.

    Attributes:
        step_size: The first standard deviation, as a fraction of each variable's width.
        small_runs: Evaluations for small runs, per evaluation of the large ones.
        population: The first population; by default 4 + 3 ln n, rounded up to a multiple of
            `parallel`.
        max_doublings: How often it may double; by default while it stays under 700.
        diagonal: Learn only each variable's scale, in O(n) time and memory; by default above
            100 variables, or 40 on a noisy task.

    Examples:
        >>> from dgjax.methods import CMAES
        >>> CMAES(population=32, max_doublings=0).step_size
        0.2
    """

    step_size: float = 0.2
    small_runs: float = 0.2
    population: int | None = static(None)
    max_doublings: int | None = static(None)
    diagonal: bool | None = static(None)

    def __post_init__(self) -> None:
        check_range(self, "step_size", 0)
        check_range(self, "small_runs", 0, closed=True)
        check_count(self, "population", 4)
        check_count(self, "max_doublings", 0)

    def _is_diagonal(self, task: Task) -> bool:
        largest = _LARGEST_NOISY_FULL if task.noisy else _LARGEST_FULL
        return task.dim > largest if self.diagonal is None else self.diagonal

    def _sizes(self, task: Task) -> list[int]:
        usual, rows = 4 + int(3 * math.log(task.dim)), task.parallel or 1
        first = self.population or rows * math.ceil(usual / rows)
        largest = min(_LARGEST_POPULATION, _MOST_STORED_NORMALS // task.dim)
        fitting = max(largest // first, 1).bit_length() - 1
        doublings = fitting if self.max_doublings is None else self.max_doublings
        return [first << doubling for doubling in range(doublings + 1)]

    def _rates(self, task: Task, doublings: jax.Array) -> Rates:
        sizes = self._sizes(task)
        diagonal = self._is_diagonal(task)
        robust = task.noisy and not task.stochastic  # Under one key, outliers strike all alike.
        table = [rates_for(task.dim, size, diagonal, sizes[-1], robust) for size in sizes]
        weights = jnp.asarray(np.array([rates[:2] for rates in table]), task.dtype)
        numbers = jnp.asarray([rates[2:] for rates in table], task.dtype)
        return Rates(weights[doublings, 0], weights[doublings, 1], *numbers[doublings])

    def _begin(
        self, task: Task, mean: jax.Array, step_size: ArrayLike, lengths: jax.Array
    ) -> Search:
        return cma_search.begin(unfold(task, mean), step_size, lengths, self._is_diagonal(task))

    def init(self, task: Task, key: jax.Array, points: jax.Array, values: jax.Array) -> CMAState:
        elite, elite_value = keep_best(points[0], values[0], points, values)
        largest, zero = self._sizes(task)[-1], jnp.int32(0)
        search = self._begin(task, elite, self.step_size, reach.spans(task, 1))
        return CMAState(
            turn=jnp.int32(_SAMPLE),
            key=key,
            generations=zero,
            search=search,
            doublings=zero,
            sampled=zero,
            normals=jnp.zeros((largest, task.dim), jnp.float32),
            values=jnp.zeros(largest, task.dtype),
            large_runs=zero,
            small_credit=jnp.zeros((), task.dtype),
            is_small=zero,
            elite=elite,
            elite_value=elite_value,
            marked_value=elite_value,
            marked_spread=jnp.zeros((), task.dtype),
            watch=cma_noise.begin(first_draw(key), search.mean) if task.noisy else None,
        )

    def phases(self, task: Task) -> Phases:
        evolve = Phase(self.ask, self.tell), Phase(None, self._update)
        repeat = [Phase(self._ask_again, self._tell_again)] if task.noisy else []
        average = [Phase(self._ask_further, self._tell_further)] if task.stochastic else []
        return *evolve, Phase(None, self._restart, rare=True), *repeat, *average

    def turn(self, task: Task, state: CMAState) -> jax.Array:
        return state.turn

    def iterations(self, state: CMAState) -> jax.Array:
        return state.generations

    def belief(self, task: Task, state: CMAState) -> jax.Array:
        return state.elite if state.watch is None else fold(task, state.watch.kept)

    def reliability(self, state: CMAState) -> jax.Array:
        """On a noisy task, the correlation of two rankings of the same points."""
        assert state.watch is not None
        return state.watch.reliability

    def ask(self, task: Task, state: CMAState) -> Request:
        batch = self._sizes(task)[0]
        words = random_words(state.key, math.ceil(batch / 2), task.dim)
        normals = normal_from_bits(jnp.concatenate([words >> 16, words])[:batch])
        draw = None if state.watch is None else state.watch.draw
        return Request(_children(task, state.search, normals), memo=normals, draw=draw)

    def tell(self, task: Task, state: CMAState, request: Request, values: jax.Array) -> CMAState:
        sampled, after = state.sampled + len(values), jnp.int32(_UPDATE)
        if state.watch is None:
            state = _with_elite(state, request.points, values)
        else:
            is_due = cma_noise.is_repeat_due(state.watch, sampled, len(values))
            after = jnp.where(is_due, _REPEAT, _after_one_key(state.watch))
        return state._replace(
            turn=jnp.where(sampled >= len(values) << state.doublings, after, _SAMPLE),
            key=key_at(state.key, 1),
            sampled=sampled,
            normals=lax.dynamic_update_slice_in_dim(state.normals, request.memo, state.sampled, 0),
            values=lax.dynamic_update_slice_in_dim(state.values, values, state.sampled, 0),
        )

    def _has_twin(self, task: Task) -> bool:
        return task.stochastic and not self._is_diagonal(task)

    def _ask_again(self, task: Task, state: CMAState) -> Request:
        """The first batch, and maybe a twin of one child."""
        watch, batch = state.watch, self._sizes(task)[0]
        assert watch is not None
        normals, count = state.normals[:batch], jnp.int32(batch)
        if self._has_twin(task):
            normals = jnp.concatenate([normals, normals[:1] + cma_noise.TWIN_OFFSET])
            count += cma_noise.wants_twin(watch).astype(jnp.int32)
        return Request(_children(task, state.search, normals), count, draw=watch.draw + 1)

    def _tell_again(
        self, task: Task, state: CMAState, request: Request, values: jax.Array
    ) -> CMAState:
        assert state.watch is not None
        batch = self._sizes(task)[0]
        watch = cma_noise.compared(
            state.watch, state.values[:batch], values[:batch], state.sampled, task.eps
        )
        if self._has_twin(task):
            watch = cma_noise.twinned(watch, values[0], values[batch])
        return state._replace(turn=_after_one_key(watch), watch=watch)

    def _ask_further(self, task: Task, state: CMAState) -> Request:
        """The same children, batch by batch, under one further key after another."""
        assert state.watch is not None
        keys, row = jnp.divmod(state.watch.averaged, jnp.maximum(state.sampled, 1))
        normals = lax.dynamic_slice_in_dim(state.normals, row, self._sizes(task)[0])
        points = _children(task, state.search, normals)
        return Request(points, memo=row, draw=state.watch.draw + 2 + keys)

    def _tell_further(
        self, task: Task, state: CMAState, request: Request, values: jax.Array
    ) -> CMAState:
        assert state.watch is not None
        share = 1 / (2 + state.watch.averaged // jnp.maximum(state.sampled, 1)).astype(task.dtype)
        earlier = lax.dynamic_slice_in_dim(state.values, request.memo, len(values))
        means = (1 - share) * earlier + share * values
        watch = state.watch._replace(averaged=state.watch.averaged + len(values))
        return state._replace(
            turn=jnp.where(watch.averaged < (watch.keys - 1) * state.sampled, _AVERAGE, _UPDATE),
            values=lax.dynamic_update_slice_in_dim(state.values, means, request.memo, 0),
            watch=watch,
        )

    def _update(self, task: Task, state: CMAState) -> CMAState:
        rates, batch = self._rates(task, state.doublings), self._sizes(task)[0]
        if state.watch is not None and task.stochastic:
            rates = cma_noise.slowed(state.watch, rates, self._is_diagonal(task))
        generation = cma_search.weigh(
            state.search, rates, state.normals, state.values, state.sampled, batch, task.noisy
        )
        search = like(state.search, cma_search.adapt(task, state.search, rates, generation))
        if state.watch is not None:
            has_room = jnp.all(cma_search.deviations(search) < self.step_size * task.width)
            widening = jnp.where(has_room, cma_noise.widening(state.watch), 1)
            search = search._replace(step_size=widening * search.step_size)
        extent = jnp.abs(search.mean) + cma_search.deviations(search)
        is_sound = jnp.all(extent < farthest(task))
        if task.noisy:
            state = self._watched(task, state, select(is_sound, search, state.search), generation)
        state = marked(state, search, generation)
        ends = ~is_sound | is_spent(task, state, search, generation)
        earned = jnp.where(state.is_small, -1, self.small_runs) * state.sampled.astype(task.dtype)
        return state._replace(
            turn=jnp.where(ends, _RESTART, _SAMPLE),
            generations=state.generations + 1,
            search=select(is_sound, search, state.search),
            sampled=0,
            small_credit=state.small_credit + earned,
        )

    def _watched(
        self, task: Task, state: CMAState, search: Search, generation: Generation
    ) -> CMAState:
        """Under noise the elite is a mean, valued by the median of its generation."""
        assert state.watch is not None
        sizes = self._sizes(task)
        watch = cma_noise.followed(state.watch, search.mean, generation, state.sampled)
        least = jnp.where(state.is_small, 0, state.large_runs)
        watch, doublings = cma_noise.planned(task, watch, sizes, self._is_diagonal(task))
        state = _with_elite(state, fold(task, search.mean)[None], generation.median[None])
        return state._replace(watch=watch, doublings=jnp.clip(doublings, least, len(sizes) - 1))

    def _restart(self, task: Task, state: CMAState) -> CMAState:
        draws = uniform_from_words(random_words(state.key, task.dim + 2, 1)[:, 0], task.dtype)
        is_small = state.small_credit > 0
        large_runs = state.large_runs + jnp.where(is_small, 0, 1)
        most = jnp.minimum(large_runs, len(self._sizes(task)) - 1)
        # On open variables each large run looks farther out.
        widths = 1 + large_runs.astype(task.dtype)
        lengths = jnp.where(is_small, task.width, reach.spans(task, 2 * widths))
        random = task.place(_CENTRAL_SHARE * (2 * draws[2:] - 1)[None], widths)[0]
        mean = jnp.where(
            is_small & (draws[0] < 0.5), state.elite, random + _PULL * (state.elite - random)
        )
        step_size = self.step_size * jnp.where(is_small, _SMALLEST_STEP ** draws[1], 1)
        search = self._begin(task, mean, step_size, lengths)
        return state._replace(
            turn=_SAMPLE,
            key=key_at(state.key, 1),
            search=search,
            watch=state.watch and cma_noise.restarted(state.watch, search.mean),
            doublings=jnp.where(is_small, 0, most),
            large_runs=large_runs,
            is_small=is_small,
        )

    def parents(self, task: Task, state: CMAState) -> tuple[jax.Array, jax.Array]:
        return state.elite[None], state.elite_value[None]

    def adopt(
        self, task: Task, state: CMAState, index: jax.Array, point: jax.Array, value: jax.Array
    ) -> CMAState:
        """A search that has not begun will begin there."""
        is_unused = (state.generations == 0) & (state.sampled == 0)
        mean = jnp.where(is_unused, unfold(task, point), state.search.mean)
        search = state.search._replace(mean=mean)
        watch = state.watch and select(
            is_unused, state.watch._replace(average=mean, kept=mean), state.watch
        )
        return state._replace(search=search, elite=point, elite_value=value, watch=watch)


def _after_one_key(watch: Uncertainty) -> jax.Array:
    return jnp.where(watch.keys > 1, _AVERAGE, _UPDATE).astype(jnp.int32)


def _children(task: Task, search: Search, normals: jax.Array) -> jax.Array:
    steps = cma_search.shaped(search, normals.astype(task.dtype))
    return fold(task, search.mean[None] + search.step_size * steps)


def _with_elite(state: CMAState, points: jax.Array, values: jax.Array) -> CMAState:
    elite, elite_value = keep_best(state.elite, state.elite_value, points, values)
    return state._replace(elite=elite, elite_value=elite_value)
