"""The best point of a method that has several sources of points.

On an exact task it is the point of lowest value. On a noisy one that would be a lucky draw. So the
method pauses now and then, one of its sources offers a challenger, and a race decides.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from dgjax._problem.task import Task
from dgjax._problem.trees import select
from dgjax.methods._hybrids import race as races
from dgjax.methods._hybrids.race import Race
from dgjax.methods._numerics.draws import first_draw
from dgjax.methods._numerics.floats import is_clearly_below
from dgjax.methods.protocol import Phase, Phases, Request, Scalar, keep_best, wanted

SHARED_DRAW = 0  # For parts that choose no key, so that to them a stochastic objective is exact.
_NOBODY, _STRAY = -(2**31), 1 - 2**31  # Sources: of the start, and of a point that has no heir.
_FEWEST_HEATS = 6  # Where the outcome is not evident sooner.
_HOLDERS_HEATS = 4
_DRIFT = 0.3  # Taken off each score in a running sum, so that chance alone does not add up.
_EVALS_PER_HEAT = 12  # Of the search since the last race. Tuned on bbob-noisy in 5 variables.


class Offer(NamedTuple):
    """What a source puts forward."""

    point: jax.Array
    source: Any  # A whole number. Below 0, each stands for one descent of a local search.
    is_averaged: Any  # Whether the point is like a population's mean, which luck does not fool.


class Contest(NamedTuple):
    is_due: Scalar  # Whether anything was evaluated since the last race.
    lowest: jax.Array  # The point of lowest value since then,
    lowest_value: jax.Array
    evals: Scalar  # and the number of evaluations.
    race: Race
    draw: jax.Array
    holder: Scalar  # The source of the incumbent.
    evidence: jax.Array  # For each source of averaged points, that it is the better one.
    false_claims: jax.Array  # For each part: lower values that lost their race, since it last won.
    has_won: Scalar  # Of the last challenger,
    has_raced: Scalar
    challenger_value: jax.Array  # which is infinite if it was as low as the incumbent by luck.


class Incumbent(NamedTuple):
    point: jax.Array
    value: jax.Array  # Under noise: with the shared key, or else the median of its last race.
    earlier_value: jax.Array  # When it was last `marked`.
    contest: Contest | None  # On a noisy task.


def begin(
    task: Task,
    key: jax.Array,
    points: jax.Array,
    values: jax.Array,
    sources: int,
    holder: int = _NOBODY,
) -> Incumbent:
    point, value = keep_best(points[0], values[0], points, values)
    if not task.noisy:
        return Incumbent(point, value, value, None)
    contest = Contest(
        is_due=jnp.bool_(False),
        lowest=point,
        lowest_value=value,
        evals=jnp.int32(0),
        race=races.begin(2, _heats_at_once(task), task.dtype),
        draw=first_draw(key),
        holder=jnp.int32(holder),
        evidence=jnp.zeros(sources, task.dtype),
        false_claims=jnp.zeros(sources, task.dtype),
        has_won=jnp.bool_(False),
        has_raced=jnp.bool_(False),
        challenger_value=value,
    )
    return Incumbent(point, value, value, contest)


def observed(task: Task, incumbent: Incumbent, request: Request, values: jax.Array) -> Incumbent:
    """After a source's batch."""
    point, value = keep_best(*lowest(incumbent), request.points, values)
    point, contest = jnp.clip(point, task.lower, task.upper), incumbent.contest
    if contest is None:
        return incumbent._replace(point=point, value=value)
    evals = contest.evals + wanted(request)
    contest = contest._replace(is_due=True, lowest=point, lowest_value=value, evals=evals)
    return incumbent._replace(contest=contest)


def lowest(incumbent: Incumbent) -> tuple[jax.Array, jax.Array]:
    """What a source without a belief can offer, and its value."""
    contest = incumbent.contest
    return incumbent[:2] if contest is None else (contest.lowest, contest.lowest_value)


def has_gained(task: Task, incumbent: Incumbent) -> jax.Array:
    """Since it was last `marked`."""
    if incumbent.contest is None:
        return is_clearly_below(task, incumbent.value, incumbent.earlier_value)
    return incumbent.contest.has_won


def marked(incumbent: Incumbent) -> Incumbent:
    contest = incumbent.contest
    contest = contest and contest._replace(has_won=False, has_raced=False)
    return incumbent._replace(earlier_value=incumbent.value, contest=contest)


def holder(incumbent: Incumbent) -> jax.Array:
    return jnp.int32(_NOBODY) if incumbent.contest is None else incumbent.contest.holder


def belief(task: Task, incumbent: Incumbent, offer: Offer) -> jax.Array:
    """The incumbent, or what its source has made of it since. Any source may replace the start."""
    is_heir = (holder(incumbent) == offer.source) | (holder(incumbent) == _NOBODY)
    point = jnp.where(is_heir, jnp.clip(offer.point, task.lower, task.upper), incumbent.point)
    return point if task.noisy else incumbent.point


def race_phases(task: Task, offer_of: Callable[[Task, Any], Offer]) -> Phases:
    """To follow the other phases of a method whose state has an `incumbent`."""

    def ask(task: Task, state: Any) -> Request:
        offer = _or_stray(task, state.incumbent, offer_of(task, state))
        return _ask(task, state.incumbent, offer)

    def tell(task: Task, state: Any, request: Request, values: jax.Array) -> Any:
        return state._replace(incumbent=_tell(task, state.incumbent, request, values))

    return (Phase(ask, tell),) if task.noisy else ()


def after_race(incumbent: Incumbent, turn: jax.Array, pause: int, race: int) -> jax.Array:
    """The method's `turn`, except that the phase `race` comes before the phase `pause`."""
    contest = incumbent.contest
    return turn if contest is None else jnp.where((turn == pause) & contest.is_due, race, turn)


def _heats_at_once(task: Task) -> int:
    return min(max((task.parallel or 1) // 2, 2), races.MOST_HEATS)


def _or_stray(task: Task, incumbent: Incumbent, offer: Offer) -> Offer:
    """A belief stands only for its own whole numbers. A clearly lower draw at others goes first."""
    if task.grain is None or task.deviations is None:
        return offer
    point, value = lowest(incumbent)
    wholes = [jnp.round(x * task.unit) for x in (point, offer.point, incumbent.point)]
    is_apart = [jnp.any((task.grain > 0) & (wholes[0] != other)) for other in wholes[1:]]
    is_clear = value < incumbent.value - races.SIGNIFICANT * task.deviations[0]
    return select(is_clear & is_apart[0] & is_apart[1], Offer(point, _STRAY, False), offer)


def _ask(task: Task, incumbent: Incumbent, offer: Offer) -> Request:
    """A point that is not averaged gets a race only if its source holds, or saw a lower value."""
    contest, batch = incumbent.contest, _heats_at_once(task)
    assert contest is not None
    points = jnp.stack([jnp.clip(offer.point, task.lower, task.upper), incumbent.point])
    holds = contest.holder == offer.source
    is_due = offer.is_averaged | holds | (contest.lowest_value < incumbent.value)
    heats = jnp.clip(contest.evals // _EVALS_PER_HEAT, _FEWEST_HEATS, races.MOST_HEATS)
    heats = batch * ((jnp.where(holds, _HOLDERS_HEATS, heats) + batch - 1) // batch)
    heats = jnp.where(is_due & jnp.any(points[0] != points[1]), heats, 0)
    numbers = contest.race.heats + jnp.arange(batch, dtype=jnp.int32)
    draws = jnp.where(numbers == 0, SHARED_DRAW, contest.draw + numbers)
    memo = heats, jnp.asarray(offer.source, jnp.int32), jnp.asarray(offer.is_averaged)
    return races.ask(contest.race, points, draws, heats)._replace(memo=memo)


def _tell(task: Task, incumbent: Incumbent, request: Request, values: jax.Array) -> Incumbent:
    contest, (heats, source, is_averaged) = incumbent.contest, request.memo
    assert contest is not None
    race = races.tell(contest.race, request, values)
    has_raced, (wins, loses) = heats > 0, races.is_evident(task, race)
    is_over = wins | loses | (race.heats >= heats)

    # Page's cumulative sum gathers what the races of one source show together.
    score = races.score(race, 0, 1)
    is_part = jnp.arange(len(contest.evidence), dtype=jnp.int32) == jnp.maximum(source, 0)
    is_own = is_averaged & is_part
    evidence = jnp.where(
        is_own, jnp.maximum(contest.evidence + score - _DRIFT, 0), contest.evidence
    )
    score = jnp.maximum(score, jnp.sum(jnp.where(is_own, evidence, 0)))
    wins = has_raced & (wins | (~loses & (score > races.SIGNIFICANT)))
    # Below the noise no race can tell, and a source's later point is as a rule its better one.
    inherits = (contest.holder == source) | (is_averaged & (contest.holder == _NOBODY))
    takes_over = wins | (has_raced & ~loses & inherits)
    was_lucky = has_raced & ~takes_over & ~is_averaged & (contest.lowest_value < incumbent.value)
    false_claims = contest.false_claims + (is_part & was_lucky).astype(task.dtype)

    medians = jax.vmap(races.median, (0, None))
    ours, theirs = race.values[:, 0] if task.stochastic else -medians(-race.values, race.is_run)
    point = jnp.where(takes_over, request.points[0], incumbent.point)
    value = jnp.where(takes_over, ours, jnp.where(has_raced, theirs, incumbent.value))
    decided = Contest(
        is_due=False,
        lowest=point,
        lowest_value=value,
        evals=0,
        race=race._replace(heats=0),
        draw=contest.draw + race.heats,
        holder=jnp.where(takes_over, source, contest.holder),
        evidence=jnp.where(wins, 0, evidence),
        false_claims=jnp.where(is_part & wins, 0, false_claims),
        has_won=wins,
        has_raced=has_raced,
        challenger_value=jnp.where(takes_over | (ours > value), ours, jnp.inf),
    )
    settled = incumbent._replace(point=point, value=value, contest=decided)
    return select(is_over, settled, incumbent._replace(contest=contest._replace(race=race)))
