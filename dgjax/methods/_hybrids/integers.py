"""Local search when some variables are whole numbers, on which differences see only plateaus."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from dgjax._problem.task import Task
from dgjax._problem.trees import static
from dgjax.methods._hybrids import incumbent as incumbents
from dgjax.methods._hybrids.incumbent import Incumbent, Offer
from dgjax.methods._numerics.random import key_at
from dgjax.methods.protocol import (
    DONE,
    LocalSearch,
    Method,
    Phase,
    Phases,
    Request,
    Scalar,
    count_phases,
    embed,
    like,
    wanted,
)

_POLL, _REVIEW, _START, _SEARCH = range(4)
_POLLING, _DESCENDING, _CARRYING = range(3)
_WIDEST_POLL = 32
_TRIAL_STEPS = 4  # In which the continuous variables must make up for a move of an integer.


class _State(NamedTuple):
    stage: Scalar
    activity: Scalar
    key: jax.Array
    incumbent: Incumbent
    local: Any
    start: jax.Array  # Of the local search, which keeps its integers.
    allowance: Scalar  # Evaluations that are left for it.
    evals: jax.Array
    stride: Scalar  # In whole numbers.
    batch: Scalar  # The next of the poll's batches,
    move: Scalar  # and the next move to carry: each integer up, and then down.
    failures: Scalar  # Batches or moves in a row that gained nothing, at this stride.
    has_descended: Scalar  # Since the integers last changed,
    has_converged: Scalar  # and to the end.


class IntegerSearch(Method):
    """Polls each integer up and down with an adaptive stride, and descends in the other variables.

    A poll holds those others fixed, so it fails in a valley that couples them to an integer. A
    search that `carries` then tries each move again, followed by a few steps of the local search.
    """

    local: LocalSearch
    carries: bool = static()

    def init(self, task: Task, key: jax.Array, points: jax.Array, values: jax.Array) -> _State:
        # The start counts as a descent's, or the search would believe in any move that it tries.
        best = incumbents.begin(task, key, points, values, sources=1, holder=0)
        zero = jnp.int32(0)
        return _State(
            stage=jnp.int32(_POLL),
            activity=jnp.int32(_POLLING),
            key=key,
            incumbent=best,
            local=self.local.init(task, key, best.point[None], best.value[None]),
            start=best.point,
            allowance=zero,
            evals=zero,
            stride=jnp.ones((), task.dtype),
            batch=zero,
            move=zero,
            failures=zero,
            has_descended=jnp.bool_(False),
            has_converged=jnp.bool_(False),
        )

    def phases(self, task: Task) -> Phases:
        return (
            Phase(_ask_poll, _tell_poll, common=True),
            Phase(None, self._review),
            Phase(None, self._start),
            embed(self.local.phases(task), "local", self._after_local, adjust=_with_integers),
            *incumbents.race_phases(task, self._offer),
        )

    def turn(self, task: Task, state: _State) -> jax.Array:
        searching = _SEARCH + self.local.turn(task, state.local)
        turn = jnp.where(state.stage == _SEARCH, searching, state.stage)
        race = _SEARCH + count_phases(self.local.phases(task))
        return incumbents.after_race(state.incumbent, turn, _REVIEW, race)

    def belief(self, task: Task, state: _State) -> jax.Array:
        return incumbents.belief(task, state.incumbent, self._offer(task, state))

    def _offer(self, task: Task, state: _State) -> Offer:
        """A descent from the incumbent is its heir. A move of an integer has to win a race."""
        point, belief = incumbents.lowest(state.incumbent)[0], self.local.belief(task, state.local)
        is_searching = (state.activity != _POLLING) & (state.stage != _START)
        if belief is not None:
            point = jnp.where(is_searching, _with_integers(task, state, belief[None])[0], point)
        holder = incumbents.holder(state.incumbent)
        is_heir = state.activity == _DESCENDING
        return Offer(point, jnp.where(is_heir, holder, -1 - state.evals), False)

    def _start(self, task: Task, state: _State) -> _State:
        """A carried move begins without a value, but these searches evaluate their start."""
        key, start = key_at(state.key, 1), state.start[None]
        local = self.local.init(task, key, start, state.incumbent.value[None])
        return self._after_local(task, state._replace(key=key, local=like(state.local, local)))

    def _after_local(
        self, task: Task, state: _State, request: Any = None, values: Any = None
    ) -> _State:
        if request is not None:
            state = _recorded(task, state, request, values)
        is_spent = state.allowance <= 0
        if not task.noisy:  # Only a move that has yet to pay is cut short.
            is_spent &= (state.activity == _CARRYING) & ~incumbents.has_gained(
                task, state.incumbent
            )
        is_over = (self.local.turn(task, state.local) == DONE) | is_spent
        return state._replace(stage=jnp.where(is_over, _REVIEW, _SEARCH))

    def _review(self, task: Task, state: _State) -> _State:
        """A gain doubles the stride, and a whole cycle of failures halves it.

        When polls fail at a stride of 1 it descends, and polls again. Carried moves come last,
        except under noise, where a descent can outlast the budget.
        """
        assert task.grain is not None
        is_poll, is_carry = state.activity == _POLLING, state.activity == _CARRYING
        is_descent, moves = state.activity == _DESCENDING, _num_moves(task)
        gained = incumbents.has_gained(task, state.incumbent) & ~is_descent
        batches = jnp.maximum((moves + _poll_width(task) - 1) // _poll_width(task), 1)
        is_single, is_whole = state.stride == 1, jnp.all(task.grain > 0)
        fails = ~gained & (is_poll | (is_carry & is_single))
        failures = jnp.where(fails, state.failures + 1, 0)
        has_cycled = failures >= jnp.where(is_poll, batches, moves)
        is_stuck = has_cycled & is_single

        has_ended = (self.local.turn(task, state.local) == DONE) & ~is_poll
        has_converged = jnp.where(is_descent | gained, has_ended, state.has_converged)
        has_descended = is_descent | jnp.where(gained, is_carry, state.has_descended)
        carries = is_stuck & is_poll & ~is_whole & (moves > 0) & self.carries
        carries &= has_descended | task.noisy
        # A carried move that had no descent before it may owe its gain to the other variables.
        doubles = gained & (is_poll | state.has_descended)
        descends = is_stuck & ~carries & ~has_converged & ~is_whole
        activity = jnp.where(carries | (is_carry & ~is_stuck), _CARRYING, _POLLING)
        stride = jnp.where(has_cycled | is_carry, jnp.maximum(state.stride / 2, 1), state.stride)
        state = state._replace(
            activity=jnp.where(descends, _DESCENDING, activity),
            incumbent=incumbents.marked(state.incumbent),
            stride=jnp.where(doubles, jnp.minimum(2 * state.stride, math.ldexp(1, 60)), stride),
            batch=jnp.where(fails & is_poll, (state.batch + 1) % batches, state.batch),
            move=jnp.where(fails & is_carry, (state.move + 1) % jnp.maximum(moves, 1), state.move),
            failures=jnp.where(has_cycled, 0, failures),
            has_descended=has_descended,
            has_converged=has_converged,
        )

        best, moved = _inside(task, state.incumbent.point), _moved(task, state, state.move[None])[0]
        trial = _TRIAL_STEPS * (2 if task.noisy else 1) * (task.dim - moves // 2 + 3)
        stage = jnp.where(state.activity == _POLLING, jnp.where(is_stuck, DONE, _POLL), _START)
        is_blocked = (state.activity == _CARRYING) & jnp.all(moved == best)  # By a bound.
        return state._replace(
            stage=jnp.where(is_blocked, _REVIEW, stage),
            start=jnp.where(descends, best, moved),
            # Under noise a descent seldom ends, so it pauses each time the count has doubled.
            allowance=jnp.where(descends, jnp.maximum(state.evals, 2 * trial), trial),
        )


def _num_moves(task: Task) -> jax.Array:
    assert task.grain is not None
    return 2 * jnp.sum(task.grain > 0, dtype=jnp.int32)


def _poll_width(task: Task) -> int:
    return min(2 * task.dim, _WIDEST_POLL)


def _inside(task: Task, point: jax.Array) -> jax.Array:
    """The box reaches half a grain past the last integer. The search stands on the integer."""
    assert task.grain is not None
    return jnp.clip(point, task.lower + task.grain / 2, task.upper - task.grain / 2)


def _moved(task: Task, state: _State, moves: jax.Array) -> jax.Array:
    """The incumbent after each of these moves, as rows."""
    assert task.grain is not None
    is_integer, moves = task.grain > 0, moves[:, None]
    chosen = is_integer[None] & (jnp.cumsum(is_integer, dtype=jnp.int32)[None] - 1 == moves // 2)
    steps = jnp.where(moves % 2 == 0, state.stride, -state.stride) * task.grain[None]
    points = _inside(task, state.incumbent.point)[None] + jnp.where(chosen, steps, 0)
    return jax.vmap(lambda point: _inside(task, point))(points)


def _with_integers(task: Task, state: _State, points: jax.Array) -> jax.Array:
    assert task.grain is not None
    return jnp.where(task.grain[None] > 0, state.start[None], points)


def _ask_poll(task: Task, state: _State) -> Request:
    width = _poll_width(task)
    points = _moved(task, state, state.batch * width + jnp.arange(width, dtype=jnp.int32))
    return Request(points, jnp.clip(_num_moves(task) - state.batch * width, 0, width))


def _tell_poll(task: Task, state: _State, request: Request, values: jax.Array) -> _State:
    return _recorded(task, state, request, values)._replace(stage=_REVIEW)


def _recorded(task: Task, state: _State, request: Request, values: jax.Array) -> _State:
    return state._replace(
        incumbent=incumbents.observed(task, state.incumbent, request, values),
        allowance=state.allowance - wanted(request),
        evals=state.evals + wanted(request),
    )
