"""Finds out whether a Python function is noisy, by evaluating its best point again."""

import math

import jax
import jax.numpy as jnp

from dgjax._problem import gate
from dgjax._problem.gate import Limits, Record
from dgjax._problem.task import Task
from dgjax._run import noise as noises
from dgjax._run import zoom
from dgjax._run.state import Answers, RunState
from dgjax.methods.protocol import Phase, Request, wanted

_FIRST_REPEAT = 16  # Evaluations before it.
_GROWTH = 4  # Later ones catch noise that strikes rarely. A million evaluations hold eight.
_ROUNDING = 256  # In units of eps: a sum may be taken in another order in another batch.
# A function with few outcomes, such as win or lose, often repeats itself by chance. It gets one
# repeat in `_FIRST_REPEAT` evaluations up to the second number, and the first before an early end.
_FEW_OUTCOMES_REPEATS = 8, 64
_TIED_SHARE = 4  # Outcomes are few if one value in so many ties with the best, or all are round.


class Repeats:
    """The best point is the luckiest, so it is the likeliest to show noise."""

    def __init__(self, task: Task, limits: Limits) -> None:
        self._task, self._limits = task, limits
        self.phases = (Phase(self._ask, self._tell),)

    def is_due(self, state: RunState, has_converged: jax.Array) -> jax.Array:
        """Now and then, and before a run ends early on a value that was seen only once."""
        record = state.record
        # With `parallel` a repeat takes a whole round, so the first is in the start's own.
        first = _FIRST_REPEAT * (_GROWTH * self._task.parallel if self._task.parallel else 1)
        period = jnp.maximum(state.verdict.checked_at, first // _GROWTH)
        ends = has_converged | (gate.best_feasible(record) <= zoom.seen(state, self._limits.target))
        is_time = (record.nfev // _GROWTH >= period) | (ends & ~self.is_confirmed(state))
        is_time |= (_missing(state) > 0) & (state.verdict.checked_at > record.nfev)
        return is_time & (record.nfev > 0) & jnp.isfinite(record.fun)

    def is_confirmed(self, state: RunState) -> jax.Array:
        is_enough = ~_has_few_outcomes(state) | (state.noise.repeats >= _FEW_OUTCOMES_REPEATS[0])
        return is_enough & (state.verdict.checked_at > state.record.improved_at)

    def observe(self, state: RunState, before: Record, outputs: jax.Array) -> RunState:
        """Takes in the open batch's new outputs. A method's own repeats count too."""
        task, noise, verdict = self._task, state.noise, state.verdict
        columns, values = state.search.batch.columns, outputs[:, 0]
        is_best = jnp.all(columns == before.x[:, None], axis=0) & (before.nfev > 0)
        is_twin = jnp.all(columns == jnp.roll(columns, 1, axis=1), axis=0)
        known = jnp.where(noise.reference_at == before.improved_at, noise.reference[1:], jnp.nan)
        known = jnp.append(before.fun, known)
        earlier = jnp.where(is_best[:, None], known[None], jnp.roll(outputs, 1, axis=0))
        is_repeat = (is_best | is_twin) & jnp.isfinite(values + earlier[:, 0])
        gaps, sizes = jnp.abs(outputs - earlier), jnp.abs(earlier)
        gaps = jnp.max(jnp.where(is_repeat[:, None] & jnp.isfinite(gaps), gaps, 0), axis=0)
        sizes = jnp.max(jnp.where(is_repeat[:, None], sizes, 0), axis=0)

        # Cancellation leaves an error that follows the size of the terms, not of their sum.
        terms = jnp.sqrt(sizes[0]) * jnp.sqrt(jnp.maximum(sizes[0], jnp.abs(verdict.first_value)))
        differs = gaps[0] > _ROUNDING * task.eps * terms
        if (penalty := state.search.penalty) is not None:
            rounding = _ROUNDING * task.eps * noises.of_constraints(task, sizes) + penalty.margins
            differs |= jnp.any(noises.of_constraints(task, gaps) > rounding) & (penalty.window > 0)

        is_first = (verdict.first_value == 0) & jnp.isfinite(before.fun)
        verdict = verdict._replace(
            is_noisy=verdict.is_noisy | differs,
            first_value=jnp.where(is_first, before.fun, verdict.first_value),
        )
        noise = noise._replace(
            deviations=jnp.where(differs, gaps / math.sqrt(2), noise.deviations),
            ties=noise.ties + jnp.sum((values == before.fun) & (values < jnp.inf), dtype=jnp.int32),
        )
        if task.num_residuals or task.num_constraints:
            is_new = jnp.all(columns == state.record.x[:, None], axis=0) & (values < jnp.inf)
            has_moved = state.record.improved_at > before.nfev
            noise = noise._replace(
                reference=jnp.where(has_moved, outputs[jnp.argmax(is_new)], noise.reference),
                reference_at=jnp.where(has_moved, state.record.nfev, noise.reference_at),
            )
        return state._replace(verdict=verdict, noise=noise)

    def _ask(self, task: Task, state: RunState) -> Request:
        rows = min(task.parallel or 1, _FEW_OUTCOMES_REPEATS[1])
        return Request(jnp.tile(state.record.x, (rows, 1)), jnp.clip(_missing(state), 1, rows))

    def _tell(self, task: Task, state: RunState, request: Request, answers: Answers) -> RunState:
        return state._replace(
            # One past, so that a repeat that came out lower by rounding is confirmed too.
            verdict=state.verdict._replace(checked_at=state.record.nfev + 1),
            noise=state.noise._replace(repeats=state.noise.repeats + wanted(request)),
        )


def _has_few_outcomes(state: RunState) -> jax.Array:
    are_round = state.tally.value_precision == 0
    return are_round | (state.noise.ties > state.record.nfev // _TIED_SHARE)


def _missing(state: RunState) -> jax.Array:
    """The repeats that a function with few outcomes is still owed."""
    due = jnp.minimum(state.record.nfev // _FIRST_REPEAT, _FEW_OUTCOMES_REPEATS[1])
    return jnp.where(_has_few_outcomes(state), due - state.noise.repeats, 0)
