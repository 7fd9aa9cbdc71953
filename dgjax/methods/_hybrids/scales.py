"""Searches on two scales, where a start and its box disagree about the size of a variable.

A start of 1 between bounds of a million may be a good guess or a placeholder, and one of 1e-9 may
show a scale or mean zero. Only the function can tell. So the method runs first on the task's scale,
which trusts the start, and then in turns on `task.plain`, which trusts the box.
"""

import dataclasses
import functools
import itertools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from dgjax._problem.frame import Frame
from dgjax._problem.task import Task
from dgjax._problem.trees import blank, select, static
from dgjax.methods._hybrids import incumbent as incumbents
from dgjax.methods._hybrids.incumbent import Incumbent, Offer
from dgjax.methods._hybrids.ledger import ELSEWHERE
from dgjax.methods._numerics.carry import Gathered
from dgjax.methods._phases import map_phases
from dgjax.methods.protocol import (
    DONE,
    Method,
    Phase,
    Phases,
    Request,
    Scalar,
    count_phases,
    flatten_phases,
    like,
    wanted,
)

_SWITCH, _SEARCH = range(2)
_SHORTEST_TURN = 100  # Evaluations for each variable: enough for a local search to finish.
# The favoured scale's turn doubles the evaluations so far, and the other's adds this share.
_OTHER_SHARE = 1 / 8


class _State(NamedTuple):
    """Points are in the task's own coordinates, except within the method's states."""

    is_plain: Scalar  # The scale whose turn it is.
    favours_plain: Scalar
    switches: jax.Array
    evals: jax.Array
    turn_ends: jax.Array  # At this count of evaluations.
    active: Any
    # Gathered, as every scalar of a state costs time to compile in every phase. A search that
    # restarts has none.
    resting: Gathered[Any] | None
    earlier_iterations: jax.Array
    key: jax.Array
    starts: jax.Array
    start_values: jax.Array
    incumbent: Incumbent
    earlier_point: jax.Array  # The best when this turn began.
    has_other_ended: Scalar


class TwoScales(Method):
    """One compiled method serves both scales.

    A search that `restarts` changes scale when it converges, for as long as that gains. Any other
    keeps a state on each, and gives most evaluations to the scale that last found a better region.
    """

    method: Method
    restarts: bool = static()

    def init(self, task: Task, key: jax.Array, points: jax.Array, values: jax.Array) -> _State:
        """The first switch begins the method, so that its `init` is compiled only once."""
        own = blank(jax.eval_shape(functools.partial(self.method.init, task), key, points, values))
        best, zero = incumbents.begin(task, key, points, values, sources=2), jnp.int32(0)
        return _State(
            is_plain=jnp.bool_(True),
            favours_plain=jnp.bool_(False),
            switches=zero,
            evals=zero,
            turn_ends=zero,
            active=own,
            resting=None if self.restarts else Gathered.of(own),
            earlier_iterations=zero,
            key=key,
            starts=points,
            start_values=values,
            incumbent=best,
            earlier_point=best.point,
            has_other_ended=jnp.bool_(False),
        )

    def phases(self, task: Task) -> Phases:
        positions = itertools.count()
        own = map_phases(lambda p: self._lifted(next(positions), p), self.method.phases(task))
        race = (p._replace(rare=True) for p in incumbents.race_phases(task, self._offer))
        return Phase(None, self._switch, rare=True), *own, *race

    def turn(self, task: Task, state: _State) -> jax.Array:
        own, best = self._own_turn(task, state), state.incumbent
        if self.restarts:
            has_gained = best.earlier_value - best.value > task.eps**0.5 * jnp.abs(best.value)
            is_over = (own == DONE) & ((state.switches == 1) | has_gained & _has_moved(task, state))
        else:
            is_over = (own == DONE) | (state.evals >= state.turn_ends)
            is_over &= ~state.has_other_ended
        switches = (state.switches == 0) | is_over & _has_two_scales(task)
        turn = jnp.where(switches, _SWITCH, jnp.where(own == DONE, DONE, _SEARCH + own))
        race = _SEARCH + count_phases(self.method.phases(task))
        return incumbents.after_race(best, turn, _SWITCH, race)

    def belief(self, task: Task, state: _State) -> jax.Array:
        return incumbents.belief(task, state.incumbent, self._offer(task, state))

    def iterations(self, state: _State) -> jax.Array | None:
        own = self.method.iterations(state.active)
        return None if own is None else state.earlier_iterations + jnp.maximum(own, 0)

    def _own_turn(self, task: Task, state: _State) -> jax.Array:
        return jnp.asarray(self.method.turn(_seen(task, state), state.active), jnp.int32)

    def _offer(self, task: Task, state: _State) -> Offer:
        belief = self.method.belief(_seen(task, state), state.active)
        point, _ = incumbents.lowest(state.incumbent)
        if belief is not None:
            point = jnp.where(state.evals > 0, _unseen(task, state, belief[None])[0], point)
        return Offer(point, state.is_plain.astype(jnp.int32), is_averaged=True)

    def _lifted(self, position: int, phase: Phase) -> Phase:
        def own(seen: Task) -> Phase:
            """Made again, since a phase may close over its task."""
            return list(flatten_phases(self.method.phases(seen)))[position]

        def ask(task: Task, state: _State) -> Request:
            seen = _seen(task, state)
            request = own(seen).ask(seen, state.active)  # type: ignore[misc]
            points = request.points.astype(task.dtype)
            return request._replace(
                points=_unseen(task, state, points), memo=(points, request.memo)
            )

        def think(task: Task, state: _State, *answer: Any) -> _State:
            seen = _seen(task, state)
            active = own(seen).tell(seen, state.active, *answer)
            return state._replace(active=like(state.active, active))

        def tell(task: Task, state: _State, request: Request, told: Any) -> _State:
            values = told[0] if phase.outputs else told
            best = incumbents.observed(task, state.incumbent, request, values)
            state = state._replace(incumbent=best, evals=state.evals + wanted(request))
            points, memo = request.memo
            return think(task, state, request._replace(points=points, memo=memo), told)

        return phase._replace(ask=ask, tell=tell) if phase.ask else phase._replace(tell=think)

    def _switch(self, task: Task, state: _State) -> _State:
        favours_plain = jnp.where(_has_moved(task, state), state.is_plain, state.favours_plain)
        length = jnp.where(favours_plain != state.is_plain, 1, _OTHER_SHARE) * _real(state.evals)
        ends = _real(state.evals) + jnp.maximum(length, _SHORTEST_TURN * (task.dim + 1))
        switched = state._replace(
            is_plain=~state.is_plain,
            favours_plain=favours_plain,
            switches=state.switches + 1,
            turn_ends=jnp.minimum(ends, 2**31 - 2**8).astype(jnp.int32),
            incumbent=incumbents.marked(state.incumbent),
            earlier_point=state.incumbent.point,
            has_other_ended=(state.switches > 0) & (self._own_turn(task, state) == DONE),
        )
        begun = functools.partial(self._begun, task, switched)
        if (resting := state.resting) is None:
            active = begun()
        else:
            active = lax.cond(state.switches < 2, begun, lambda: resting.state)
            switched = switched._replace(resting=Gathered.of(state.active))
        earlier = self.iterations(state)
        if earlier is not None:  # A method that resumes counts its own earlier turns again.
            resumed = 0 if self.restarts else jnp.maximum(self.method.iterations(active), 0)  # type: ignore[arg-type]
            earlier = jnp.where(state.switches == 0, 0, earlier - resumed)
            switched = switched._replace(earlier_iterations=earlier)
        return switched._replace(active=active)

    def _begun(self, task: Task, state: _State) -> Any:
        """From the starts, of which the best gives way to the best point since."""
        is_best = jnp.arange(len(state.starts)) == jnp.argmin(state.start_values)
        points = jnp.where(is_best[:, None], state.incumbent.point[None], state.starts)
        values = jnp.where(is_best, state.incumbent.value, state.start_values)
        assert task.plain is not None
        plain = jax.vmap(task.to_user)(points) / task.plain.unit[None]
        plain = jnp.clip(plain, task.plain.lower[None], task.plain.upper[None])
        points = jnp.where(state.is_plain, plain, points)
        return like(state.active, self.method.init(_seen(task, state), state.key, points, values))


def _seen(task: Task, state: _State) -> Task:
    """The task on the scale whose turn it is."""
    own, plain = (
        {name: getattr(each, name) for name in Frame._fields} for each in (task, task.plain)
    )
    stretch = task.stretch and task.stretch._replace(applies=task.stretch.applies & ~state.is_plain)
    return dataclasses.replace(
        task, **select(state.is_plain, plain, own), stretch=stretch, plain=None
    )


def _unseen(task: Task, state: _State, points: jax.Array) -> jax.Array:
    """Rows on the scale whose turn it is, in the task's own coordinates."""

    def from_plain(points: jax.Array) -> jax.Array:
        assert task.plain is not None
        return jax.vmap(task.from_user)(points * task.plain.unit[None])

    return lax.cond(state.is_plain, from_plain, lambda same: same, points.astype(task.dtype))


def _has_two_scales(task: Task) -> jax.Array:
    """Traced bounds and starts always come with a plain task, which may be the same."""
    assert task.plain is not None
    is_stretched = task.stretch is not None and task.stretch.applies
    return jnp.any((task.unit != task.plain.unit) | is_stretched)


def _has_moved(task: Task, state: _State) -> jax.Array:
    return jnp.any(jnp.abs(state.incumbent.point - state.earlier_point) > ELSEWHERE * task.width)


def _real(count: jax.Array) -> jax.Array:
    return count.astype(jnp.float32)
