"""A local search that is started again and again: a portfolio's first part."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from dgjax._problem.task import Task
from dgjax._problem.trees import blank, select
from dgjax.methods._hybrids import descents
from dgjax.methods._hybrids.descents import Descent
from dgjax.methods._hybrids.incumbent import Incumbent, Offer
from dgjax.methods._local.models.search import ModelSearch
from dgjax.methods._local.models.state import FALL_BACK
from dgjax.methods._numerics.random import key_at
from dgjax.methods.protocol import (
    DONE,
    Method,
    Phase,
    Phases,
    Request,
    Scalar,
    embed,
    keep_best,
    like,
    wanted,
)

_SEED, _START, _DESCEND = range(3)
_LOCAL_STREAM = 2**31  # Sets the local search's key apart from the seeds'.


class MultistartState(NamedTuple):
    stage: Scalar
    key: jax.Array
    local: Any
    descent: Descent
    starts: jax.Array
    allowance: Scalar  # Evaluations until the next pause.
    best: jax.Array  # Of the whole portfolio, when this was last resumed.


class Multistart(Method):
    """Descends from the best of a few seeds, or from the portfolio's best point.

    Every few steps it pauses, with the turn `DONE`. Its owner then has it `reviewed`, which gives
    up a descent that cannot catch up, and sooner or later has it `resumed`.
    """

    local: Method
    hop: float

    def init(
        self, task: Task, key: jax.Array, points: jax.Array, values: jax.Array
    ) -> MultistartState:
        begun = functools.partial(self.local.init, task)
        return MultistartState(
            stage=jnp.int32(DONE),
            key=key,
            local=blank(jax.eval_shape(begun, key, points[:1], values[:1])),
            descent=descents.no_descent(points[0], self.hop),
            starts=jnp.int32(0),
            allowance=jnp.int32(0),
            best=points[0],
        )

    def phases(self, task: Task) -> Phases:
        return (
            Phase(self._ask_seeds, self._tell_seeds, rare=True),
            Phase(None, self._start, rare=True),
            embed(self.local.phases(task), "local", self._after_local),
        )

    def turn(self, task: Task, state: MultistartState) -> jax.Array:
        descending = _DESCEND + self.local.turn(task, state.local)
        return jnp.where(state.stage == _DESCEND, descending, state.stage)

    def offer(self, task: Task, state: MultistartState) -> Offer:
        point, belief = state.descent.point, self.local.belief(task, state.local)
        if belief is not None:
            point = jnp.where(is_seeding(state) | is_idle(state), point, belief)
        return Offer(point, -1 - state.starts, False)

    def reviewed(
        self, task: Task, state: MultistartState, best: Incumbent, has_offered: Any = True
    ) -> MultistartState:
        """A descent that `has_offered` a challenger goes by what the race showed of its value."""
        descent = state.descent
        if best.contest is not None:
            has_raced = has_offered & best.contest.has_raced & ~is_idle(state)
            value = jnp.where(has_raced, best.contest.challenger_value, descent.value)
            descent = descent._replace(value=value)
        is_over = (self.local.turn(task, state.local) == DONE) | (descent.value == jnp.inf)
        descent = descents.reviewed(task, descent, is_over, best.point, best.value)
        return state._replace(descent=descent)

    def _ask_seeds(self, task: Task, state: MultistartState) -> Request:
        return descents.seeds(task, state.descent, state.key, state.best)

    def _tell_seeds(
        self, task: Task, state: MultistartState, request: Request, values: jax.Array
    ) -> MultistartState:
        descent = state.descent
        start = keep_best(descent.point, descent.value, request.points, values)
        best = jnp.where(descent.value < jnp.inf, start[0], state.best)
        descent = descents.begun(
            task, descent._replace(seedings=descent.seedings + 1), *start, best
        )
        return state._replace(stage=_START, descent=descent)

    def _start(self, task: Task, state: MultistartState) -> MultistartState:
        point, value = state.descent.point, state.descent.value
        key = jax.random.fold_in(state.key, _LOCAL_STREAM)
        method = self.local
        if isinstance(method, ModelSearch):  # The best point so far may be near the minimum.
            method = method.replace(coarse=jnp.where(state.descent.leap > 0, method.coarse, 0))
        local = like(state.local, method.init(task, key, point[None], value[None]))
        state = self._after_local(task, state._replace(key=key_at(state.key, 1), local=local))
        return state._replace(stage=jnp.where(is_idle(state), DONE, state.stage))

    def _after_local(
        self, task: Task, state: MultistartState, request: Any = None, values: Any = None
    ) -> MultistartState:
        descent = state.descent
        pauses = has_ended = self.local.turn(task, state.local) == DONE
        if request is not None:
            point, value = keep_best(descent.point, descent.value, request.points, values)
            state = state._replace(
                descent=descent._replace(point=point, value=value),
                allowance=state.allowance - wanted(request),
            )
            pauses = has_ended | (state.allowance <= 0)
        stage = jnp.where(pauses, DONE, _DESCEND)
        if isinstance(self.local, ModelSearch) and task.num_constraints and not task.noisy:
            # A fallback may stick on a boundary, where new models can go on. Only the first descent
            # is repeated, lest true kinks cost double.
            repeats = has_ended & (state.local.turn == FALL_BACK) & (state.starts == 1)
            stage = jnp.where(repeats, _START, stage)
            state = state._replace(starts=state.starts + repeats.astype(jnp.int32))
        return state._replace(stage=stage)


def is_idle(state: MultistartState) -> jax.Array:
    """Whether it has no descent that is worth going on with."""
    return state.descent.value == jnp.inf


def is_paused(state: MultistartState) -> jax.Array:
    return state.stage == DONE


def is_seeding(state: MultistartState) -> jax.Array:
    return (state.stage == _SEED) | (state.stage == _START)


def holds(state: MultistartState, best: Incumbent) -> jax.Array:
    """Whether its descent is at the best point."""
    return state.descent.value <= best.value


def resumed(
    task: Task, state: MultistartState, best: Incumbent, polishes: jax.Array
) -> MultistartState:
    """It goes on with its descent, or from seeds if it has none, unless it `polishes` the best.

    A run's first point, if it is a random one, only competes with the first seeds.
    """
    at_best = descents.begun(task, state.descent, best.point, best.value, best.point)
    is_worthy = ((state.descent.seedings > 0) | task.has_start) & (best.value < jnp.inf)
    stages = jnp.where(is_worthy, _START, _SEED), jnp.where(is_idle(state), _SEED, _DESCEND)
    # A noisy step and a wide one each cost about twice as much as a plain one.
    cost = 2 if task.noisy or task.parallel else 1
    return state._replace(
        stage=jnp.where(polishes, *stages).astype(jnp.int32),
        descent=select(polishes, at_best, state.descent),
        starts=state.starts + (polishes | is_idle(state)).astype(jnp.int32),
        allowance=cost * descents.slice_length(task, polishes | holds(state, best)),
        best=best.point,
    )
