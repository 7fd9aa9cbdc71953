"""Finds out whether a Python function is noisy, by evaluating its best point again."""

import jax
import jax.numpy as jnp

from dgjax._problem import gate
from dgjax._problem.gate import Limits, Record
from dgjax._problem.task import Task
from dgjax._run import zoom
from dgjax._run.state import Answers, RunState, Verdict
from dgjax.methods.protocol import Phase, Request

_FIRST_REPEAT = 16  # Evaluations before it.
_GROWTH = 4  # Later ones catch noise that strikes rarely. A million evaluations hold eight.
_ROUNDING = 256  # In units of eps: a sum may be taken in another order in another batch.


class Repeats:
    """The best point is the luckiest, so it is the likeliest to show noise."""

    def __init__(self, task: Task, limits: Limits) -> None:
        self._task, self._limits = task, limits
        self.phases = (Phase(self._ask, self._tell),)

    def is_due(self, state: RunState, has_converged: jax.Array) -> jax.Array:
        """Now and then, and before a run ends early on a value that was seen only once."""
        record, verdict = state.record, _verdict(state)
        # With `parallel` a repeat takes a whole round, so the first is in the start's own.
        first = _FIRST_REPEAT * (_GROWTH * self._task.parallel if self._task.parallel else 1)
        period = jnp.maximum(verdict.checked_at, first // _GROWTH)
        ends = has_converged | (gate.best_feasible(record) <= zoom.seen(state, self._limits.target))
        is_time = (record.nfev // _GROWTH >= period) | (ends & ~self.is_confirmed(state))
        return is_time & (record.nfev > 0) & jnp.isfinite(record.fun)

    def is_confirmed(self, state: RunState) -> jax.Array:
        return _verdict(state).checked_at > state.record.improved_at

    def observe(
        self, verdict: Verdict, record: Record, columns: jax.Array, values: jax.Array
    ) -> Verdict:
        """Takes in new values, and the record before them. A method's own repeats count too."""
        is_best = jnp.all(columns == record.x[:, None], axis=0) & (record.nfev > 0)
        is_twin = jnp.all(columns == jnp.roll(columns, 1, axis=1), axis=0)
        earlier = jnp.where(is_best, record.fun, jnp.roll(values, 1))
        is_repeat = (is_best | is_twin) & jnp.isfinite(values) & jnp.isfinite(earlier)
        # Cancellation leaves an error that follows the size of the terms, not of their sum.
        size = jnp.abs(earlier)
        rounding = jnp.sqrt(size) * jnp.sqrt(jnp.maximum(size, jnp.abs(verdict.first_value)))
        differs = jnp.abs(values - earlier) > _ROUNDING * self._task.eps * rounding
        is_first = (verdict.first_value == 0) & jnp.isfinite(record.fun)
        return verdict._replace(
            is_noisy=verdict.is_noisy | jnp.any(is_repeat & differs),
            first_value=jnp.where(is_first, record.fun, verdict.first_value),
        )

    def _ask(self, task: Task, state: RunState) -> Request:
        return Request(state.record.x[None])

    def _tell(self, task: Task, state: RunState, request: Request, answers: Answers) -> RunState:
        # One past, so that a repeat that came out lower by rounding is confirmed too.
        return state._replace(verdict=_verdict(state)._replace(checked_at=state.record.nfev + 1))


def _verdict(state: RunState) -> Verdict:
    assert state.verdict is not None
    return state.verdict
