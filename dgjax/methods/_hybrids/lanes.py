"""Any method as a lane: it shares rounds with others, and its batches may span several rounds."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from dgjax._problem.task import Task
from dgjax._problem.trees import select
from dgjax.methods._hybrids.incumbent import SHARED_DRAW
from dgjax.methods.protocol import (
    Method,
    Outputs,
    Request,
    flatten_phases,
    like,
    phase_costs,
    wanted,
)


class Collected(NamedTuple):
    """What is known of each row. All but the values are `None` unless a phase wants `Outputs`."""

    values: jax.Array
    objective: jax.Array | None = None
    residuals: jax.Array | None = None
    constraints: jax.Array | None = None


class Lane(NamedTuple):
    state: Any
    served: jax.Array  # Rows of its batch that have been evaluated.
    collected: Collected  # For those rows.


class Pending(NamedTuple):
    """A lane's batch, padded to the width of its widest phase."""

    points: jax.Array
    count: jax.Array  # type: ignore[assignment]
    draws: jax.Array
    requests: tuple[Request | None, ...]  # Of each phase, whether or not it has the turn.


def wants_outputs(method: Method, task: Task) -> bool:
    return any(phase.outputs for phase in flatten_phases(method.phases(task)))


def begin(method: Method, task: Task, state: Any) -> Lane:
    values = jnp.zeros(max(phase_costs(method, task, state)), task.dtype)
    collected = Collected(values)
    if wants_outputs(method, task):
        collected = Collected(
            values=values,
            objective=values,
            residuals=jnp.zeros((len(values), task.num_residuals), task.dtype),
            constraints=jnp.zeros((len(values), task.num_constraints), task.dtype),
        )
    return Lane(state=state, served=jnp.int32(0), collected=collected)


def think(method: Method, task: Task, lane: Lane) -> Lane:
    """Steps the phases that evaluate nothing, each at most once. Any more wait a round."""
    state = lane.state
    for position, phase in enumerate(flatten_phases(method.phases(task))):
        if phase.ask is None:
            has_turn = jnp.asarray(method.turn(task, state)) == position
            state = select(has_turn, like(state, phase.tell(task, state)), state)
    return lane._replace(state=state)


def pending(method: Method, task: Task, lane: Lane) -> Pending:
    width, turn = len(lane.collected.values), jnp.asarray(method.turn(task, lane.state))
    requests = tuple(
        phase.ask and phase.ask(task, lane.state) for phase in flatten_phases(method.phases(task))
    )
    rows, count = None, jnp.int32(0)
    for position, request in enumerate(requests):
        if request is not None:
            spare = width - len(request.points)
            draws = SHARED_DRAW if request.draw is None else request.draw
            own = (
                jnp.pad(request.points.astype(task.dtype), ((0, spare), (0, 0))),
                jnp.pad(jnp.full(len(request.points), draws, jnp.int32), (0, spare)),
            )
            rows = own if rows is None else select(turn == position, own, rows)
            count = jnp.where(turn == position, jnp.minimum(wanted(request), width - spare), count)
    assert rows is not None
    return Pending(points=rows[0], count=count, draws=rows[1], requests=requests)


def serve(
    method: Method,
    task: Task,
    lane: Lane,
    batch: Pending,
    places: jax.Array,
    values: jax.Array,
    outputs: Outputs | None,
) -> Lane:
    """Files a round's answers, and tells the method once its batch is complete.

    `places` has each row's place in the round, or -1 if it was not in it.
    """

    def filed(old: jax.Array, new: jax.Array) -> jax.Array:
        return jnp.where(jnp.expand_dims(places >= 0, range(1, old.ndim)), new[places], old)

    new = Collected(values)
    if outputs is not None and lane.collected.objective is not None:
        new = Collected(values, outputs.objective, outputs.residuals, outputs.constraints)
    lane = lane._replace(
        served=lane.served + jnp.sum(places >= 0, dtype=jnp.int32),
        collected=jax.tree.map(filed, lane.collected, new),
    )
    turn, told = method.turn(task, lane.state), lane
    for position, phase in enumerate(flatten_phases(method.phases(task))):
        if (request := batch.requests[position]) is not None:
            told_values = _told(lane.collected, request, outputs if phase.outputs else None)
            state = like(lane.state, phase.tell(task, lane.state, request, told_values))
            after = lane._replace(state=state, served=jnp.int32(0))
            told = select((turn == position) & (lane.served >= batch.count), after, told)
    return told


def _told(collected: Collected, request: Request, outputs: Outputs | None) -> Any:
    """The last argument of a phase's `tell`."""
    rows = len(request.points)
    own = jax.tree.map(lambda column: column[:rows], collected)
    values = jnp.where(jnp.arange(rows, dtype=jnp.int32) < wanted(request), own.values, jnp.inf)
    if outputs is None:
        return values
    return values, outputs._replace(
        objective=own.objective, residuals=own.residuals, constraints=own.constraints
    )
