"""Success-history adaptive differential evolution, in runs of growing length."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from dgjax._problem import reach
from dgjax._problem.task import Task
from dgjax._problem.trees import static
from dgjax.methods._numerics.floats import is_flat
from dgjax.methods._numerics.merging import computed_once
from dgjax.methods._numerics.random import key_at, random_words, uniform_from_words
from dgjax.methods._strategies import de_trials
from dgjax.methods.protocol import Phase, Phases, Request, Scalar, Strategy, keep_best
from dgjax.methods.settings import check_count, check_range

_LARGEST_POPULATION, _MOST_STORED_GENES = 256, 2**16

# Tuned on the four trajectory problems of the benchmarks.
_BATCH = 16  # Also the last population of a run.
_CROWD = 0.6  # The first population, over the root of the run's length.
_OVERTIME = 2.0  # For a run that holds the best point, as a multiple of its length.
_HOPELESS = 0.003  # A spread of values, over their height above the best known.


class DEState(NamedTuple):
    key: jax.Array
    generations: jax.Array
    members: jax.Array  # Followed by the archive, which has each place's last loser.
    values: jax.Array
    size: jax.Array  # Of the population, which has the first places.
    has_shrunk: Scalar
    bred: Scalar  # Members that have had their trial in this generation.
    memory: jax.Array
    successes: jax.Array
    length: jax.Array  # Of this run, in trials.
    spent: jax.Array  # In its finished generations.
    earlier: jax.Array  # Trials in all runs before it.
    elite: jax.Array
    elite_value: jax.Array


class DifferentialEvolution(Strategy):
    """Success-history adaptive differential evolution with an archive and restarts: `"de"`.

    Each member moves toward one of the best and along the difference of two others, one of which
    may be a past member from the archive. The scale of that move and the share of variables that
    take it are drawn around those that lately succeeded. The population shrinks over a run, as in
    L-SHADE and jSO. Their one run lasts for the budget; here runs grow, so any budget can be
    continued. A run also ends when it is flat, or settles far above the best value known.

    Attributes:
        first_run: The length of the first run, in evaluations per variable. Set it to the whole
            budget for the best use of that budget.
        growth: A later run lasts this many times as long as all before it, if that is longer.
        max_population: By default 256, and fewer above 256 variables.

    Examples:
        >>> import dgjax
        >>> problem = dgjax.problems.get("branin")
        >>> method = dgjax.methods.DifferentialEvolution(first_run=1000)
        >>> result = dgjax.minimize(problem.fun, bounds=problem.bounds, method=method)
        >>> round(float(result.fun), 3)
        0.398
    """

    first_run: float = 1000.0
    growth: float = 2.0
    max_population: int | None = static(None)

    def __post_init__(self) -> None:
        check_range(self, "first_run", 0)
        check_range(self, "growth", 0, closed=True)
        check_count(self, "max_population", _BATCH)

    def _batch(self, task: Task) -> int:
        rows = task.parallel or 1
        return rows * math.ceil(_BATCH / rows)

    def _capacity(self, task: Task) -> int:
        usual = min(_LARGEST_POPULATION, max(_MOST_STORED_GENES // task.dim, 2 * _BATCH))
        return self._batch(task) * math.ceil((self.max_population or usual) / self._batch(task))

    def _size(self, task: Task, length: jax.Array, spent: jax.Array) -> jax.Array:
        """The population falls linearly over a run, in whole batches."""
        batch, first = (
            self._batch(task),
            jnp.minimum(_CROWD * jnp.sqrt(length), self._capacity(task)),
        )
        batches = (first - (first - batch / 2) * spent / length) / batch + 0.5
        return batch * jnp.maximum(batches.astype(jnp.int32), 1)

    def init(self, task: Task, key: jax.Array, points: jax.Array, values: jax.Array) -> DEState:
        elite, elite_value = keep_best(points[0], values[0], points, values)
        capacity, count, number = self._capacity(task), jnp.int32(0), jnp.zeros((), task.dtype)
        # Wide batches still need their generations.
        length = number + self.first_run * max(task.dim, self._batch(task) / _BATCH)
        return DEState(
            key=key,
            generations=count,
            members=_written(jnp.zeros((2 * capacity, task.dim), task.dtype), points[:capacity], 0),
            values=_written(jnp.full(capacity, jnp.inf, task.dtype), values[:capacity], 0),
            size=self._size(task, length, number),
            has_shrunk=count,
            bred=count,
            memory=de_trials.first_memory(task.dtype),
            successes=jnp.zeros((2, 2), task.dtype),
            length=length,
            spent=number,
            earlier=number,
            elite=elite,
            elite_value=elite_value,
        )

    def phases(self, task: Task) -> Phases:
        return Phase(self.ask, self.tell), Phase(None, self._end_generation)

    def turn(self, task: Task, state: DEState) -> jax.Array:
        return (state.bred >= state.size).astype(jnp.int32)

    def iterations(self, state: DEState) -> jax.Array:
        return state.generations

    def ask(self, task: Task, state: DEState) -> Request:
        """Trials for the next batch of members; in a run's first generation, random points."""
        batch = self._batch(task)
        words = random_words(state.key, batch, de_trials.DRAWS + task.dim)
        draws, genes = jnp.split(uniform_from_words(words, task.dtype), [de_trials.DRAWS], axis=1)
        rates = computed_once(de_trials.rates(state.memory, state.spent / state.length, draws))
        parents = _batch_of(state.members, state.bred, batch)
        donors = de_trials.donors(state.members, state.values, state.size, draws)
        trials = de_trials.bred(task, parents, donors, rates, draws, genes)
        widths = reach.after(state.earlier / (self.first_run * task.dim))
        points = jnp.where(state.spent == 0, task.place(2 * genes - 1, widths), trials)
        if task.noisy:  # A lucky value must not keep its place, so parents are evaluated again.
            return Request(jnp.concatenate([points, parents]), memo=rates, draw=state.generations)
        return Request(points, memo=rates)

    def tell(self, task: Task, state: DEState, request: Request, values: jax.Array) -> DEState:
        elite, elite_value = keep_best(state.elite, state.elite_value, request.points, values)
        batch, is_first, archive = (
            self._batch(task),
            state.spent == 0,
            state.bred + len(state.values),
        )
        parents, old = (_batch_of(a, state.bred, batch) for a in (state.members, state.values))
        if task.noisy:
            old = jnp.where(is_first, old, values[batch:])
        trials, values = request.points[:batch], values[:batch]
        successes = de_trials.successes(request.memo, old, values)
        wins = (values <= old)[:, None]
        losers = jnp.where(wins, parents, _batch_of(state.members, archive, batch))
        winners, lower = jnp.where(wins, trials, parents), jnp.minimum(values, old)
        # A batch that has just left the population competes for this one's places.
        leavers, theirs = (_batch_of(a, state.size, batch) for a in (state.members, state.values))
        stays = (state.has_shrunk > 0) & (theirs < lower)
        # Worked out first, so that the population is then changed in place.
        kept, archived, values = computed_once(
            (
                jnp.where(stays[:, None], leavers, winners),
                jnp.where(is_first, trials, losers),
                jnp.where(stays, theirs, lower),
            )
        )
        return state._replace(
            key=key_at(state.key, 1),
            members=_written(_written(state.members, kept, state.bred), archived, archive),
            values=_written(state.values, values, state.bred),
            has_shrunk=0,
            bred=state.bred + batch,
            successes=state.successes + successes,
            elite=elite,
            elite_value=elite_value,
        )

    def _end_generation(self, task: Task, state: DEState) -> DEState:
        """Learns the rates, and shrinks the population or restarts a spent run."""
        spent, ends = state.spent + state.size.astype(task.dtype), _is_spent(task, state)
        earlier = state.earlier + jnp.where(ends, spent, 0)
        length, spent = jnp.maximum(state.length, self.growth * earlier), jnp.where(ends, 0, spent)
        size = self._size(task, length, spent)
        learned = de_trials.learned(state.memory, state.successes)
        return state._replace(
            generations=state.generations + 1,
            values=jnp.where(ends, jnp.inf, state.values),
            size=size,
            has_shrunk=size < state.size,
            bred=0,
            memory=jnp.where(ends, de_trials.first_memory(task.dtype), learned),
            successes=jnp.zeros_like(state.successes),
            length=length,
            spent=spent,
            earlier=earlier,
        )

    def belief(self, task: Task, state: DEState) -> jax.Array:
        """The population's mean, or the best point while a run's first members are drawn."""
        members = jnp.where(_is_alive(state)[:, None], state.members[: len(state.values)], 0)
        mean = jnp.sum(members, axis=0) / state.size.astype(task.dtype)
        return jnp.where(state.spent > 0, mean, state.elite)

    def parents(self, task: Task, state: DEState) -> tuple[jax.Array, jax.Array]:
        return state.elite[None], state.elite_value[None]

    def adopt(
        self, task: Task, state: DEState, index: jax.Array, point: jax.Array, value: jax.Array
    ) -> DEState:
        """The point is only a mark to beat. As a member it would draw the others to its basin."""
        return state._replace(elite=point, elite_value=value)


def _is_spent(task: Task, state: DEState) -> jax.Array:
    """Whether to restart. No test depends on the objective's scale."""
    values = jnp.where(_is_alive(state), state.values, jnp.inf)
    lowest = jnp.min(values)
    rises = values - lowest
    level = jnp.sum(is_flat(rises, lowest, task.eps), dtype=jnp.int32)
    near = jnp.sum(rises < _HOPELESS * (lowest - state.elite_value), dtype=jnp.int32)
    length = state.length * jnp.where(lowest <= state.elite_value, _OVERTIME, 1)
    return (state.spent >= length) | (level == state.size) | (2 * near > state.size)


def _is_alive(state: DEState) -> jax.Array:
    return jnp.arange(len(state.values), dtype=jnp.int32) < state.size


def _batch_of(array: jax.Array, first: jax.Array, count: int) -> jax.Array:
    return lax.dynamic_slice_in_dim(array, first, count, allow_negative_indices=False)


def _written(array: jax.Array, rows: jax.Array, first: jax.Array | int) -> jax.Array:
    return lax.dynamic_update_slice_in_dim(array, rows, first, 0, allow_negative_indices=False)
