"""Algorithms 3 and 4: the self-adaptive evolution strategies."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from dgjax._problem.task import Task, reflect
from dgjax._problem.trees import static
from dgjax.methods._numerics.kernels import pick, take
from dgjax.methods._numerics.merging import computed_once
from dgjax.methods._numerics.random import (
    index_from_bits,
    key_at,
    log_normal_from_bits,
    normal_from_bits,
    random_words,
    shared_factor_from_bits,
)
from dgjax.methods._numerics.selection import lowest
from dgjax.methods.protocol import Phase, Phases, Request, Scalar, Strategy
from dgjax.methods.settings import check_choice, check_count, check_range

_LOW_16 = 0xFFFF
_FIFTH_RULE_FACTOR = 0.85  # Schwefel's.
_GRAINS, _GRAINS_IN_ALL = 0.3, 0.7  # The least step of an integer: alone, and as a length over all.


class ESState(NamedTuple):
    """Parents are columns, best first, so that vector instructions run along the population."""

    key: jax.Array
    generation: Scalar  # -1 until the first parents have been drawn.
    points: jax.Array
    steps: jax.Array
    values: jax.Array


class EvolutionStrategy(Strategy):
    """The self-adaptive evolution strategy: `"es-plus"` and `"es-comma"`.

    Each individual carries a step size per variable. A child recombines two random parents,
    is mutated, and is mirrored into the box. It adapts to scale but not to rotation. On a noisy
    task, parents that compete with their children are evaluated again beside them.

    Attributes:
        num_parents: Survivors of each generation.
        num_children: Evaluations in each generation.
        selection: `"plus"` selects among parents and children, `"comma"` among children only.
        recombination: `"discrete"` copies each variable, with its step size, from one of the two
            parents. `"arithmetic"` takes their mean.
        adaptation: `"log-normal"` mutates the step sizes. `"one-fifth"` scales them all up when
            over a fifth of the children beat their better parent, and down otherwise.
        mutation_order: `"step-first"` moves a child by its new step sizes. `"printed"` moves it
            by the inherited ones, as the paper prints it.
        step_size: The first step size.
        step_unit: `"box"` reads `step_size` as a fraction of each variable's width, and
            `"absolute"` in the variables' own units.

    Examples:
        >>> from dgjax.methods import EvolutionStrategy
        >>> EvolutionStrategy(num_parents=15, selection="comma").num_children
        100
    """

    num_parents: int = static(10)
    num_children: int = static(100)
    selection: str = static("plus")
    recombination: str = static("discrete")
    adaptation: str = static("log-normal")
    mutation_order: str = static("step-first")
    step_size: float = 0.2
    step_unit: str = static("box")

    def __post_init__(self) -> None:
        check_count(self, "num_parents")
        check_count(self, "num_children")
        check_choice(self, "selection", "plus", "comma")
        check_choice(self, "recombination", "discrete", "arithmetic")
        check_choice(self, "adaptation", "log-normal", "one-fifth")
        check_choice(self, "mutation_order", "step-first", "printed")
        check_choice(self, "step_unit", "box", "absolute")
        check_range(self, "step_size", 0)
        if self.selection == "comma" and self.num_parents >= self.num_children:
            raise ValueError(
                f"Comma selection of {self.num_parents} parents from {self.num_children} children "
                'selects nothing. Raise num_children, or use selection="plus".'
            )

    def init(self, task: Task, key: jax.Array, points: jax.Array, values: jax.Array) -> ESState:
        # Random points fill the places that the starting points leave.
        missing = max(self.num_parents - len(points), 0)
        points = jnp.concatenate([points, task.sample(key, missing)])
        values = jnp.concatenate([values, jnp.full(missing, jnp.inf, task.dtype)])
        best = lowest(values, self.num_parents)
        step = self.step_size * (task.width if self.step_unit == "box" else 1 / task.unit)
        steps = jnp.tile(step[:, None], (1, self.num_parents)).astype(task.dtype)
        return ESState(
            key=key,
            generation=jnp.int32(-1),
            points=points[best].T,
            steps=self._limit(task, steps),
            values=values[best],
        )

    def phases(self, task: Task) -> Phases:
        return Phase(self._ask_parents, self._tell_parents, rare=True), Phase(self.ask, self.tell)

    def turn(self, task: Task, state: ESState) -> jax.Array:
        return (state.generation >= 0).astype(jnp.int32)

    def iterations(self, state: ESState) -> jax.Array:
        return state.generation

    def belief(self, task: Task, state: ESState) -> jax.Array:
        return jnp.where(state.generation > 0, jnp.mean(state.points, axis=1), state.points[:, 0])

    def _ask_parents(self, task: Task, state: ESState) -> Request:
        return Request(state.points.T[::-1], jnp.sum(jnp.isinf(state.values)))

    def _tell_parents(
        self, task: Task, state: ESState, request: Request, values: jax.Array
    ) -> ESState:
        values = jnp.minimum(state.values, values[::-1])
        order = lowest(values, self.num_parents)
        return state._replace(generation=0, points=state.points[:, order], values=values[order])

    def ask(self, task: Task, state: ESState) -> Request:
        n = task.dim
        # One word per variable: 15 bits move it, 15 mutate its step size, 1 picks its parent.
        words = random_words(key_at(state.key, state.generation + 1), n + 2, self.num_children)
        genes, couple, shared = words[:n], words[n : n + 1], words[n + 1 :]
        mother = index_from_bits(couple & _LOW_16, self.num_parents)
        father = index_from_bits(couple >> 16, self.num_parents)
        parents = self._recombine(state, mother, father, (genes & 1) == 1)
        # Apart from the arithmetic, so that a CPU waits for many entries of a table at once.
        (points, inherited), moves = computed_once((parents, normal_from_bits(genes >> 16)))
        steps = inherited
        if self.adaptation == "log-normal":
            common = shared_factor_from_bits(shared, n)
            own = computed_once(log_normal_from_bits(genes >> 1, 1 / math.sqrt(2 * math.sqrt(n))))
            steps = self._limit(task, inherited * (common * own).astype(task.dtype))
        steps, moves = computed_once(steps), moves.astype(task.dtype)
        points += moves * (steps if self.mutation_order == "step-first" else inherited)
        points = reflect(points, task.lower[:, None], task.upper[:, None])
        to_beat = jnp.minimum(state.values[mother[0]], state.values[father[0]])
        if self.selection == "plus" and task.noisy:
            points = jnp.concatenate([points, state.points], axis=1)
        return Request(points.T, memo=(steps, to_beat))

    def _recombine(
        self, state: ESState, mother: jax.Array, father: jax.Array, from_mother: jax.Array
    ) -> tuple[jax.Array, ...]:
        def inherit(genes: jax.Array) -> jax.Array:
            if self.recombination == "arithmetic":
                return (genes[:, mother[0]] + genes[:, father[0]]) / 2
            return pick(genes, jnp.where(from_mother, mother, father))

        return inherit(state.points), inherit(state.steps)

    def _limit(self, task: Task, steps: jax.Array) -> jax.Array:
        """Steps stay above a floor, which is a fraction of a grain for integers, and in the box."""
        eps = float(jnp.finfo(task.dtype).eps)
        floor: ArrayLike = eps**2
        if task.grain is not None:
            grains = min(_GRAINS, _GRAINS_IN_ALL / math.sqrt(task.dim))
            floor = jnp.maximum(floor, task.grain * grains)[:, None]
        return jnp.clip(steps, floor, jnp.minimum(task.upper - task.lower, 1 / eps)[:, None])

    def tell(self, task: Task, state: ESState, request: Request, values: jax.Array) -> ESState:
        steps, to_beat = request.memo
        if self.selection == "plus" and task.noisy:
            state = state._replace(values=values[self.num_children :])
        values = values[: self.num_children]
        pool = request.points[: self.num_children].T, steps, values
        if self.selection == "plus":  # Children come first, so that they drift across plateaus.
            parents = state.points, state.steps, state.values
            pool = jax.tree.map(lambda *both: jnp.concatenate(both, axis=-1), pool, parents)
        best = lowest(pool[2], self.num_parents)
        points, steps, survivors = (take(array, best) for array in pool)
        if self.adaptation == "one-fifth":
            succeeds = 5 * jnp.sum(values < to_beat) > self.num_children
            steps *= jnp.where(succeeds, 1 / _FIFTH_RULE_FACTOR, _FIFTH_RULE_FACTOR)
            steps = self._limit(task, steps)
        return state._replace(
            generation=state.generation + 1, points=points, steps=steps, values=survivors
        )

    def parents(self, task: Task, state: ESState) -> tuple[jax.Array, jax.Array]:
        return state.points.T, state.values

    def adopt(
        self, task: Task, state: ESState, index: jax.Array, point: jax.Array, value: jax.Array
    ) -> ESState:
        here = jnp.arange(self.num_parents, dtype=jnp.int32) == index
        return state._replace(
            points=jnp.where(here[None], point[:, None], state.points),
            values=jnp.where(here, value, state.values),
        )
