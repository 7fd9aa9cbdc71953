"""Active CMA-ES whose restarts and growing populations fit in one compiled program."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from dgjax._problem.task import Task
from dgjax._problem.trees import select, static
from dgjax.methods._tune import T
from dgjax.methods.cma_rates import Rates, rates_for
from dgjax.methods.fold import fold, unfold
from dgjax.methods.kernels import matmul, take
from dgjax.methods.noise import key_at, normal_from_bits, random_words, uniform_from_words
from dgjax.methods.protocol import Phase, Phases, Request, Strategy, keep_best, like
from dgjax.methods.selection import ranks
from dgjax.methods.settings import check_count, check_range

_SAMPLE, _UPDATE, _RESTART = range(3)
_LARGEST_FULL = 100
_LARGEST_POPULATION = 700
_MOST_STORED_NORMALS = 2**17


class Search(NamedTuple):
    """One run of CMA-ES between restarts."""

    doublings: jax.Array
    age: jax.Array  # In generations.
    mean: jax.Array  # Unfolded.
    step_size: jax.Array
    factor: jax.Array  # The Cholesky factor of the covariance, or its diagonal.
    step_path: jax.Array
    shape_path: jax.Array
    lowest: jax.Array
    lowest_median: jax.Array
    idle: jax.Array  # Generations in which neither of those fell.


class CMAState(NamedTuple):
    turn: jax.Array
    key: jax.Array
    generations: jax.Array
    search: Search
    sampled: jax.Array
    normals: jax.Array
    values: jax.Array
    large_runs: jax.Array
    small_credit: jax.Array  # Evaluations that runs with small steps may still use.
    is_small: jax.Array
    elite: jax.Array
    elite_value: jax.Array


class CMAES(Strategy):
    """Active CMA-ES with restarts: `"cma-es"`.

    Each large restart doubles the population. A generation is sampled in batches of the first
    population's size, so shapes never change. Between large runs come small ones with short
    steps (as in BIPOP), half of them from the best point. The covariance is kept as its
    Cholesky factor, so nothing is ever decomposed into eigenvectors.

    Attributes:
        step_size: The first standard deviation, as a fraction of each variable's width.
        small_runs: Evaluations for small runs, per evaluation of the large ones.
        population: The first population; by default 4 + 3 ln n.
        max_doublings: How often it may double; by default while it stays under 700.
        diagonal: Learn only each variable's scale, in O(n) time and memory; by default above
            100 variables.
    """

    step_size: float = 0.2
    small_runs: float = 0.3
    population: int | None = static(None)
    max_doublings: int | None = static(None)
    diagonal: bool | None = static(None)

    def __post_init__(self) -> None:
        check_range(self, "step_size", 0)
        check_range(self, "small_runs", 0, closed=True)
        check_count(self, "population", 4)
        check_count(self, "max_doublings", 0)

    def _is_diagonal(self, task: Task) -> bool:
        return task.dim > _LARGEST_FULL if self.diagonal is None else self.diagonal

    def _sizes(self, task: Task) -> list[int]:
        first = self.population or 4 + int(3 * math.log(task.dim))
        largest = min(_LARGEST_POPULATION, _MOST_STORED_NORMALS // task.dim)
        fitting = max(largest // first, 1).bit_length() - 1
        doublings = fitting if self.max_doublings is None else self.max_doublings
        return [first << doubling for doubling in range(doublings + 1)]

    def _rates(self, task: Task, doublings: jax.Array) -> Rates:
        sizes = self._sizes(task)
        table = [rates_for(task.dim, size, self._is_diagonal(task), sizes[-1]) for size in sizes]
        weights = jnp.asarray(np.stack([rates.weights for rates in table]), task.dtype)
        numbers = jnp.asarray([rates[1:] for rates in table], task.dtype)
        return Rates(weights[doublings], *numbers[doublings])

    def _new_search(self, task: Task, mean: jax.Array, step_size: Any, doublings: Any) -> Search:
        infinity, origin = jnp.full((), jnp.inf, task.dtype), jnp.zeros_like(mean)
        return Search(
            doublings=jnp.asarray(doublings, jnp.int32),
            age=jnp.int32(0),
            mean=unfold(task, mean),
            step_size=jnp.asarray(step_size, task.dtype),
            factor=task.width if self._is_diagonal(task) else jnp.diag(task.width),
            step_path=origin,
            shape_path=origin,
            lowest=infinity,
            lowest_median=infinity,
            idle=jnp.int32(0),
        )

    def init(self, task: Task, key: jax.Array, points: jax.Array, values: jax.Array) -> CMAState:
        elite, elite_value = keep_best(points[0], values[0], points, values)
        largest, zero = self._sizes(task)[-1], jnp.int32(0)
        return CMAState(
            turn=jnp.int32(_SAMPLE),
            key=key,
            generations=zero,
            search=self._new_search(task, elite, self.step_size, 0),
            sampled=zero,
            normals=jnp.zeros((largest, task.dim), jnp.float32),
            values=jnp.zeros(largest, task.dtype),
            large_runs=zero,
            small_credit=jnp.zeros((), task.dtype),
            is_small=zero,
            elite=elite,
            elite_value=elite_value,
        )

    def phases(self, task: Task) -> Phases:
        return (Phase(self.ask, self.tell), Phase(None, self._update)), Phase(None, self._restart)

    def turn(self, task: Task, state: CMAState) -> jax.Array:
        return state.turn

    def iterations(self, state: CMAState) -> jax.Array:
        return state.generations

    def ask(self, task: Task, state: CMAState) -> Request:
        search, batch = state.search, self._sizes(task)[0]
        words = random_words(state.key, math.ceil(batch / 2), task.dim)
        normals = normal_from_bits(jnp.concatenate([words >> 16, words])[:batch])
        steps = _times(normals.astype(task.dtype), search.factor)
        return Request(fold(task, search.mean[None] + search.step_size * steps), memo=normals)

    def tell(self, task: Task, state: CMAState, request: Request, values: jax.Array) -> CMAState:
        elite, elite_value = keep_best(state.elite, state.elite_value, request.points, values)
        sampled = state.sampled + len(values)
        return state._replace(
            turn=jnp.where(sampled >= len(values) << state.search.doublings, _UPDATE, _SAMPLE),
            key=key_at(state.key, 1),
            sampled=sampled,
            normals=lax.dynamic_update_slice_in_dim(state.normals, request.memo, state.sampled, 0),
            values=lax.dynamic_update_slice_in_dim(state.values, values, state.sampled, 0),
            elite=elite,
            elite_value=elite_value,
        )

    def _weigh(self, task: Task, state: CMAState, rates: Rates) -> tuple[jax.Array, ...]:
        """The weighted mean and second moment of the normals, the median value and the lowest.

        It goes batch by batch, so that the cost follows the population and not its limit.
        """
        batch, diagonal = self._sizes(task)[0], self._is_diagonal(task)
        order = ranks(state.values, state.sampled, batch)

        def add(index: jax.Array, sums: tuple[jax.Array, ...]) -> tuple[jax.Array, ...]:
            values, normals, rank = (
                lax.dynamic_slice_in_dim(array, index * batch, batch, allow_negative_indices=False)
                for array in (state.values, state.normals, order)
            )
            weights, normals = take(rates.weights, rank), normals.astype(task.dtype)
            # Eq. 46: a bad step counts as if it had the usual length.
            squares = jnp.sum(normals * normals, axis=1)
            scaled = (
                jnp.where(weights < 0, weights * task.dim / squares, weights)[:, None] * normals
            )
            return (
                sums[0] + matmul(jnp.maximum(weights, 0), normals),
                sums[1]
                + (jnp.sum(scaled * normals, axis=0) if diagonal else matmul(scaled.T, normals)),
                sums[2] + jnp.sum(jnp.where(rank == state.sampled // 2, values, 0)),
                sums[3] + jnp.sum(jnp.where(rank == 0, values, 0)),
            )

        zeros = state.search.mean, state.search.factor, state.elite_value, state.elite_value
        return lax.fori_loop(0, state.sampled // batch, add, tuple(map(jnp.zeros_like, zeros)))

    def _update(self, task: Task, state: CMAState) -> CMAState:
        n, search = task.dim, state.search
        rates = self._rates(task, search.doublings)
        shift, moment, median, lowest = self._weigh(task, state, rates)
        move = _times(shift, search.factor)

        def cumulate(path: jax.Array, rate: jax.Array, step: jax.Array) -> jax.Array:
            return (1 - rate) * path + jnp.sqrt(rate * (2 - rate) * rates.mass) * step

        step_path = cumulate(search.step_path, rates.step_path, shift)
        usual = math.sqrt(n) * (1 - 1 / (4 * n) + 1 / (21 * n**2))
        length = jnp.sqrt(jnp.sum(step_path * step_path)) / usual
        warmed = 1 - (1 - rates.step_path) ** (2 * (search.age + 1).astype(task.dtype))
        steady = length < (1.4 + 2 / (n + 1)) * jnp.sqrt(warmed)  # h_sigma
        shape_path = cumulate(search.shape_path, rates.shape_path, jnp.where(steady, move, 0))
        lost = jnp.where(steady, 0, rates.shape_path * (2 - rates.shape_path))
        kept = 1 - rates.rank_one * (1 - lost) - rates.rank_mu * rates.weight_sum

        # Eq. 47 in the coordinates in which the old covariance is the identity.
        if self._is_diagonal(task):
            change = (
                kept + rates.rank_one * (shape_path / search.factor) ** 2 + rates.rank_mu * moment
            )
            factor = search.factor * jnp.sqrt(jnp.maximum(change, 0.25))
        else:
            path = jax.scipy.linalg.solve_triangular(search.factor, shape_path, lower=True)
            change = kept * jnp.eye(n, dtype=task.dtype) + rates.rank_one * jnp.outer(path, path)
            change += rates.rank_mu * moment
            factor = matmul(search.factor, lax.linalg.cholesky(change, symmetrize_input=False))
        growth = jnp.minimum(rates.step_path / rates.damping * (length - 1), 1)
        step_size = search.step_size * jnp.exp(growth)
        factor, deviations = _limit_deviations(task, factor, step_size, rates.mass)

        fell = (lowest < search.lowest) | (median < search.lowest_median)
        updated = Search(
            doublings=search.doublings,
            age=search.age + 1,
            mean=search.mean + search.step_size * move,
            step_size=step_size,
            factor=factor,
            step_path=step_path,
            shape_path=shape_path,
            lowest=jnp.minimum(lowest, search.lowest),
            lowest_median=jnp.minimum(median, search.lowest_median),
            idle=jnp.where(fell, 0, search.idle + 1),
        )
        is_sound = jnp.all(jnp.abs(updated.mean) + deviations < jnp.finfo(task.dtype).max ** 0.75)
        ends = ~is_sound | self._is_spent(task, state, updated, deviations, lowest, median)
        spent = state.sampled.astype(task.dtype)
        return state._replace(
            turn=jnp.where(ends, _RESTART, _SAMPLE),
            generations=state.generations + 1,
            search=select(is_sound, like(search, updated), search),
            sampled=0,
            small_credit=state.small_credit
            + jnp.where(state.is_small, -1, self.small_runs) * spent,
        )

    def _is_spent(
        self,
        task: Task,
        state: CMAState,
        search: Search,
        deviations: jax.Array,
        lowest: jax.Array,
        median: jax.Array,
    ) -> jax.Array:
        """Whether to restart. No test depends on the objective's scale."""
        spread, eps = median - lowest, task.eps
        flat = (spread <= T("flat", 30.0) * eps * jnp.abs(lowest)) & (
            search.idle >= T("flatidle", 3)
        )
        hopeless = (search.age > 10) & (
            jnp.maximum(spread, jnp.abs(median - state.search.lowest_median))
            < T("hope", 1e-3) * (search.lowest - state.elite_value)
        )
        frozen = jnp.all(deviations < eps * jnp.maximum(4 * jnp.abs(search.mean), jnp.sqrt(eps)))
        patience = T("pat0", 30.0) + T("pat1", 30.0) * task.dim / state.sampled.astype(task.dtype)
        return flat | hopeless | frozen | (search.idle.astype(task.dtype) > patience)

    def _restart(self, task: Task, state: CMAState) -> CMAState:
        draws = uniform_from_words(random_words(state.key, task.dim + 3, 1)[:, 0], task.dtype)
        is_small = state.small_credit > 0
        large_runs = state.large_runs + jnp.where(is_small, 0, 1)
        most = jnp.minimum(large_runs, len(self._sizes(task)) - 1)
        doublings = jnp.where(
            is_small, (most.astype(task.dtype) * draws[0] ** 2).astype(jnp.int32), most
        )
        # On open variables each large run looks farther out, but small ones keep to the best.
        reach = 1 + large_runs.astype(task.dtype)
        random = task.place(T("mid", 0.8) * (2 * draws[3:] - 1)[None], reach)[0]
        mean = jnp.where(is_small & (draws[1] < T("pelite", 0.5)), state.elite, random)
        step_size = self.step_size * jnp.where(is_small, T("smin", 0.01) ** draws[2], 1)
        search = self._new_search(task, mean, step_size, doublings)
        wider = jnp.where(task.is_open & ~is_small, 2 * reach, 1)
        factor = search.factor * (wider if self._is_diagonal(task) else wider[:, None])
        return state._replace(
            turn=_SAMPLE,
            key=key_at(state.key, 1),
            search=search._replace(factor=factor),
            large_runs=large_runs,
            is_small=is_small,
        )

    def parents(self, task: Task, state: CMAState) -> tuple[jax.Array, jax.Array]:
        return state.elite[None], state.elite_value[None]

    def adopt(
        self, task: Task, state: CMAState, index: jax.Array, point: jax.Array, value: jax.Array
    ) -> CMAState:
        return state._replace(elite=point, elite_value=value)


def _times(normals: jax.Array, factor: jax.Array) -> jax.Array:
    if factor.ndim == 1:
        return normals * jnp.broadcast_to(factor, normals.shape)
    return matmul(normals, factor.T)


def _limit_deviations(
    task: Task, factor: jax.Array, step_size: jax.Array, mass: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """Keeps each variable's deviation within its box, and an integer's off the plateau."""
    lengths = factor if factor.ndim == 1 else jnp.sqrt(jnp.sum(factor * factor, axis=1))
    floor = 0 if task.grain is None else task.grain * jnp.minimum(0.2, mass / task.dim)
    deviations = jnp.minimum(
        jnp.maximum(step_size * lengths, floor), T("maxstd", 0.35) * (task.upper - task.lower)
    )
    rescale = deviations / (step_size * lengths)
    return factor * (rescale if factor.ndim == 1 else rescale[:, None]), deviations
