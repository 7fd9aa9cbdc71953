"""How a portfolio shares its budget, whether its parts take turns or share rounds.

Part 0 is the local search, and the strategies follow. Each is charged its evaluations over its
share, at a discount for a while after it has improved the best point. The least in debt goes first.

A strategy in reserve, the last part, joins once the run is long, and has most of the budget for one
trial. The local search and the parts with small shares have had their chance by then, and get less.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.typing import ArrayLike

from dgjax._problem.loss import SMOOTH
from dgjax._problem.task import Task
from dgjax._problem.trees import select
from dgjax.methods._hybrids.incumbent import Incumbent, Offer, lowest
from dgjax.methods._strategies.cma import CMAES
from dgjax.methods.protocol import Scalar, Strategy, like

LOCAL = 0

# Tuned on instances 1 to 5 of BBOB. Counts are in evaluations per variable.
_HEAD_START = 10  # Of each part on the next.
_POLISH_FAVOUR = 0.55  # On the local search's debt, while it works on the best point.
_LOCAL_GRACE, GRACE = 5, 30  # How long the discount lasts, for the local search and for a strategy.

# Tuned on BBOB in 10 variables, and on the four trajectory problems.
_LONG_RUN, _TRIAL = 1000, 2000
_LATE_LOCAL_SHARE, _TRIAL_SHARE = 0.5, 5.0  # The strategies' shares are then squared.
_LEAST_LATE_DISCOUNT = 0.5  # By then small gains are mostly a crawl along one valley.
_FINDERS_FAVOUR = 2.5  # On the share of the part that last moved the best point to another region.
ELSEWHERE = 0.02  # In widths: how far off another region is.
_ROWS_PER_VARIABLE = 3  # Wider rounds make a run long later, so that it is long in rounds too.

# Tuned on the fits from far starts. Without a box, a new descent finds more than a strategy does.
_OPEN_FIT_DELAY = 8  # On the head starts.

# Tuned on the problems of Moré and Wild, bbob-noisy in 5 variables, and Pendulum.
_NOISY_HEAD_STARTS = 150, 80  # Evaluations on a strategy with a belief; per variable on any other.
_RELIABILITY_POWER = 4.0  # CMA-ES is charged this power of its rankings' reliability, down to 1/2.


class LongRun(NamedTuple):
    age: jax.Array  # Evaluations since the run became long; negative until then.
    trial: jax.Array  # Evaluations that are left of the reserve's trial.
    region: jax.Array  # Where the best point was when it last moved far,
    finder: jax.Array  # and the part that moved it.


class Ledger(NamedTuple):
    debts: jax.Array
    grace: jax.Array  # Evaluations that each part may still have at the discount.
    needs_polish: Scalar  # Whether no local search has yet begun from the best point.
    long_run: LongRun | None  # With a reserve.


def begin(task: Task, best: jax.Array, has_beliefs: Sequence[bool], has_reserve: bool) -> Ledger:
    """`has_beliefs` has an entry for each strategy."""
    starts = [_HEAD_START * task.dim * part for part in range(1, 1 + len(has_beliefs))]
    if task.noisy:
        early, late = _NOISY_HEAD_STARTS
        starts = [early if has_belief else late * task.dim for has_belief in has_beliefs]
    debts, long_run = jnp.asarray([0, *starts], task.dtype), None
    if task.loss in SMOOTH and task.has_start and not task.noisy:
        debts *= jnp.where(jnp.all(task.is_open), _OPEN_FIT_DELAY, 1)
    if has_reserve:
        size = jnp.asarray(max(task.dim, (task.parallel or 1) / _ROWS_PER_VARIABLE), task.dtype)
        long_run = LongRun(-_LONG_RUN * size, _TRIAL * size, best, jnp.int32(LOCAL))
        debts = jnp.where(_parts(debts) == len(debts) - 1, jnp.inf, debts)
    return Ledger(debts, jnp.zeros_like(debts), jnp.bool_(True), long_run)


def charged(
    task: Task,
    ledger: Ledger,
    shares: Sequence[float],
    discount: float,
    used: jax.Array,
    gains: jax.Array,
    rates: ArrayLike,
) -> Ledger:
    """After each part has `used` so many evaluations, and has improved the best point or not.

    `shares` are the strategies', without the reserve's. `rates` multiply the charges.
    """
    parts, long_run, used = _parts(used), ledger.long_run, used.astype(task.dtype)
    weights = jnp.asarray([1, *shares, *([1] if long_run else [])], task.dtype)
    price = jnp.asarray(discount, task.dtype)
    if long_run is not None:
        late = jnp.where(parts == LOCAL, _LATE_LOCAL_SHARE, weights**2)
        late = jnp.where(parts == long_run.finder, _FINDERS_FAVOUR * late, late)
        late = jnp.where((parts == len(parts) - 1) & (long_run.trial > 0), _TRIAL_SHARE, late)
        late_terms = late, jnp.maximum(price, _LEAST_LATE_DISCOUNT)
        weights, price = select(long_run.age >= 0, late_terms, (weights, price))
    full = jnp.where(parts == LOCAL, _LOCAL_GRACE * task.dim, GRACE * task.dim).astype(task.dtype)
    grace = jnp.where(gains, full, jnp.maximum(ledger.grace - used, 0))
    return ledger._replace(
        debts=ledger.debts + rates * jnp.where(grace > 0, price, 1) * used / weights, grace=grace
    )


def followed(
    task: Task,
    ledger: Ledger,
    used: jax.Array,
    best: jax.Array,
    finder: jax.Array,
    is_polish: jax.Array,
) -> Ledger:
    """Notes which part has last improved the `best` point: the `finder`, or -1 for none.

    A local search that began from the best point `is_polish`, and gets no credit for a move.
    """
    needs_polish = jnp.where(finder < 0, ledger.needs_polish, finder != LOCAL)
    if (old := ledger.long_run) is None:
        return ledger._replace(needs_polish=needs_polish)
    has_moved = jnp.sum(((best - old.region) / task.width) ** 2) > ELSEWHERE**2
    is_credited = has_moved & (finder > jnp.where(is_polish, LOCAL, -1))
    new = LongRun(
        age=old.age + jnp.sum(used).astype(task.dtype),
        trial=old.trial - jnp.where(old.age >= 0, used[-1], 0).astype(task.dtype),
        region=jnp.where(has_moved, best, old.region),
        finder=jnp.where(is_credited, finder, old.finder),
    )
    joins = (_parts(used) == len(used) - 1) & (old.age < 0) & (new.age >= 0)
    return Ledger(jnp.where(joins, 0, ledger.debts), ledger.grace, needs_polish, new)


def polishing(ledger: Ledger, has_begun: jax.Array) -> Ledger:
    """After a local search may have begun from the best point."""
    return ledger._replace(needs_polish=ledger.needs_polish & ~has_begun)


def retired(ledger: Ledger, has_ended: jax.Array) -> Ledger:
    """Parts that have ended are never chosen again."""
    return ledger._replace(debts=jnp.where(has_ended, jnp.inf, ledger.debts))


def priorities(ledger: Ledger, polishes: jax.Array) -> jax.Array:
    """The lowest goes first. There is one for each local search, and then for each strategy."""
    local = jnp.where(polishes, _POLISH_FAVOUR, 1) * ledger.debts[LOCAL]
    return jnp.hstack([local, ledger.debts[1:]])


def noise_rates(
    task: Task, best: Incumbent, strategies: Sequence[Strategy], states: Sequence[Any]
) -> ArrayLike:
    """The less one value says, the more of the budget goes to the parts that average many.

    They pay less as their rankings grow unreliable, and the others more each time luck fools them.
    """
    if best.contest is None:
        return 1
    pairs = zip(strategies, states, strict=True)
    own = [part.reliability(state) if isinstance(part, CMAES) else 1 for part, state in pairs]
    relief = jnp.maximum(jnp.asarray([1, *own], task.dtype), 0.5) ** _RELIABILITY_POWER
    return relief * (1 + best.contest.false_claims) ** 2


def adopted(task: Task, strategy: Strategy, state: Any, best: Incumbent, may: jax.Array) -> Any:
    """A strategy's state with the best point, if it `may` take it now and has none as good."""
    is_behind = best.value < strategy.parents(task, state)[1][0]
    moved = strategy.adopt(task, state, jnp.int32(0), best.point, best.value)
    return select(may & is_behind, like(state, moved), state)


def offer_of(
    part: jax.Array, local: Offer, beliefs: Sequence[jax.Array | None], best: Incumbent
) -> Offer:
    """A part's challenger for the best point. `beliefs` are the strategies'."""
    points = (lowest(best)[0] if belief is None else belief for belief in beliefs)
    return Offer(
        point=lax.select_n(part, local.point, *(p.astype(local.point.dtype) for p in points)),
        source=jnp.where(part == LOCAL, local.source, part),
        is_averaged=jnp.array([False, *(belief is not None for belief in beliefs)])[part],
    )


def _parts(vector: jax.Array) -> jax.Array:
    return jnp.arange(len(vector), dtype=jnp.int32)
