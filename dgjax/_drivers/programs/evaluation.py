"""Calls traced functions on the points that runs want, in chunks of a fixed size.

The functions appear here and nowhere else in a program, whatever phase is asking.
"""

import functools
import math
import statistics
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from dgjax._problem.constraints import spread_ranges
from dgjax._problem.loss import value_of
from dgjax._problem.tracing import Traced
from dgjax._problem.trees import varying_like
from dgjax._run.job import Job
from dgjax._run.padding import padded_outputs
from dgjax._run.run import Run
from dgjax._run.state import Question, RunState
from dgjax.methods._numerics.merging import can_merge

_SHORT_CODE = 200  # Equations. A second copy of so few compiles in about a tenth of a second.
# A call's overhead in points: inside one kernel, of other straight code, and with loops.
_MERGED_COST, _CALL_COST, _LOOP_COST = 0.5, 4, 12
_MOST_SINGLES = 2  # Up to so many points are quicker one by one than in a padded chunk.
_LANES = 4
_SMALL = 4  # Numbers for each variable, in the largest array that the functions compute.
_FILL = 0.47  # Of the median width: about what a run that also probes wants in a usual round.

# What one point gives, from the run's position in its block, the point and its key's data.
Outputs = Callable[[jax.Array, jax.Array, jax.Array | None], jax.Array]


class Widths(NamedTuple):
    """The shapes of a run's questions and answers."""

    values: tuple[int, ...]  # How many points each of the method's usual phases can want at once.
    gradients: tuple[int, ...]  # The same for those that want gradients, if any phase does.
    answer: tuple[int, int]  # A row for each column of a batch.

    @classmethod
    def of(cls, run: Run, state: RunState) -> "Widths":
        """The state's arrays may have leading axes."""
        batch, own = state.search.batch, slice(1, len(run.loop.phases) - 1)

        def usual(with_gradients: bool) -> tuple[int, ...]:
            widths = tuple(
                min(request.points.shape[-1], run.job.parallel or request.points.shape[-1])
                for phase, request in zip(run.phases[own], batch.requests[own], strict=True)
                if request and not phase.rare and bool(phase.gradient_cost) == with_gradients
            )
            return widths or (1,)

        answer = batch.columns.shape[-1], run.num_outputs
        return cls(usual(False), usual(True) if run.has_gradients else (), answer)


def evaluate_alone(job: Job, shapes: Widths, read: Callable[[], Question]) -> jax.Array:
    """A row for each column. Some that are not wanted are computed too, and the rest are junk.

    Each chunk reads the question again, so that XLA fetches only its columns.
    """
    question = read()
    if job.guard or shapes.gradients:
        block = jax.tree.map(lambda array: array[None], question)
        return evaluate_together(lambda _: job, job, shapes, block)[0]
    assert isinstance(job.functions, Traced)
    code, widths = job.functions.code, shapes.values
    size, width = max(widths), question.columns.shape[1]
    has_singles = code.size <= _SHORT_CODE and not code.has_loop and min(widths) == 1 < size
    if jax.default_backend() == "cpu" and not job.parallel:
        is_merged = can_merge(code.jaxpr) and not code.has_loop
        overhead = _LOOP_COST if code.has_loop else _MERGED_COST if is_merged else _CALL_COST
        sizes = range(size, 0, -1)
        # Small arrays leave only the points to fill a vector, and an odd number of them fills none.
        if is_merged and size >= _LANES and code.largest <= _SMALL * len(question.columns):
            sizes, overhead = range(size - size % _LANES, 0, -_LANES), _LANES / 2
        size = _cheapest(sizes, widths, overhead, has_singles)

    def evaluate(size: int, carry: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        done, rows = carry
        start = jnp.minimum(done, width - size)
        cut = functools.partial(lax.dynamic_slice_in_dim, allow_negative_indices=False)
        columns, keys, *_ = read()
        keys = None if keys is None else cut(keys, start, size)
        at = functools.partial(outputs_at, job)
        found = jax.vmap(at, (1, 0))(cut(columns, start, size, 1), keys)
        rows = lax.dynamic_update_slice_in_dim(rows, found, start, 0, allow_negative_indices=False)
        return done + size, rows

    rows = jnp.zeros(shapes.answer, question.columns.dtype)
    carry = varying_like((question.first, rows), question)
    for chunk, left in [(size, _MOST_SINGLES), (1, 0)] if has_singles else [(size, 0)]:
        carry = lax.while_loop(
            lambda carry, left=left: question.last - carry[0] > left,  # type: ignore[misc]
            functools.partial(evaluate, chunk),
            carry,
        )
    return carry[1]


def _cheapest(sizes: range, widths: Sequence[int], overhead: float, has_singles: bool) -> int:
    """Phases ask about equally often, but the wider half less, as they use up their share."""
    median = statistics.median(widths)

    def cost(size: int, width: int) -> float:
        chunks, left = divmod(width, size)
        if left > _MOST_SINGLES * has_singles:
            chunks, left = chunks + 1, 0
        return (chunks * (size + overhead) + left * (1 + overhead)) / max(width, median)

    return min(sizes, key=lambda size: sum(cost(size, width) for width in widths))


def evaluate_together(
    job_at: Callable[[jax.Array], Job], example: Job, shapes: Widths, questions: Question
) -> jax.Array:
    """The same for a block, whose wanted points are packed so that the functions see full chunks.

    `job_at` gives the job at a position, so each point is evaluated with its own run's data.
    """
    (runs, _, width), dtype = questions.columns.shape, questions.columns.dtype
    places = jnp.arange(width, dtype=jnp.int32)[None]
    wanted = (questions.first[:, None] <= places) & (places < questions.last[:, None])
    rows = varying_like(jnp.zeros((runs, *shapes.answer), dtype), questions)

    def fill(outputs_of: Callable[..., jax.Array], wanted: jax.Array, rows: jax.Array) -> jax.Array:
        def outputs(run: jax.Array, flat: jax.Array, key_data: jax.Array | None) -> jax.Array:
            row = outputs_of(job_at(run), flat, key_data)
            return jnp.pad(row, (0, rows.shape[-1] - len(row)))

        widths = shapes.gradients if outputs_of is _gradient_of else shapes.values
        usual = _FILL * statistics.median(widths) if min(widths) == 1 else max(widths)
        return _packed(outputs, questions, wanted, rows, max(math.ceil(runs * usual), runs))

    def forbids(run: jax.Array, rows: jax.Array) -> jax.Array:
        allowed = spread_ranges(job_at(run).ranges, example.sizes.constraints, dtype)
        return allowed.forbids(rows[:, example.sizes.objective :])

    if example.guard:
        rows = fill(guard_at, wanted, rows)
        wanted &= ~jax.vmap(forbids)(jnp.arange(runs), rows)
    if shapes.gradients:
        rows = fill(_gradient_of, wanted & questions.wants_gradients[:, None], rows)
        wanted &= ~questions.wants_gradients[:, None]
    return fill(outputs_at, wanted, rows)


def _packed(
    outputs: Outputs, questions: Question, wanted: jax.Array, rows: jax.Array, size: int
) -> jax.Array:
    """A last chunk is padded with copies of its last point, so no other point is ever called."""
    total = jnp.sum(wanted, dtype=jnp.int32)
    owners, places = jnp.nonzero(wanted, size=wanted.size)

    def evaluate(carry: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        done, rows = carry
        chosen = jnp.minimum(done + jnp.arange(size, dtype=jnp.int32), total - 1)
        runs, columns = owners[chosen], places[chosen]
        keys = None if questions.keys is None else questions.keys[runs, columns]
        found = jax.vmap(outputs)(runs, questions.columns[runs, :, columns], keys)
        return done + size, rows.at[runs, columns].set(found)

    return lax.while_loop(lambda carry: carry[0] < total, evaluate, (0 * total, rows))[1]


def outputs_at(job: Job, flat: jax.Array, key_data: jax.Array | None) -> jax.Array:
    """What the objective returns, and then the constraints."""
    assert isinstance(job.functions, Traced)
    key = None if key_data is None else jax.random.wrap_key_data(key_data, impl="threefry2x32")
    return _joined(job, flat, *job.functions(flat, key))


def guard_at(job: Job, flat: jax.Array, key_data: jax.Array | None) -> jax.Array:
    """The same, with NaN for an objective that is not called."""
    assert job.guard
    return _joined(job, flat, jnp.full(job.sizes.objective, jnp.nan), *job.guard(flat, None))


def _joined(job: Job, flat: jax.Array, objective: jax.Array, *constraints: jax.Array) -> jax.Array:
    values = jnp.concatenate([flat[:0], *(part.astype(flat.dtype) for part in constraints)])
    return padded_outputs(objective.astype(flat.dtype), values, job.sizes, job.loss)


def _gradient_of(job: Job, flat: jax.Array, key_data: jax.Array | None) -> jax.Array:
    def value(flat: jax.Array) -> tuple[jax.Array, jax.Array]:
        row = outputs_at(job, flat, key_data)
        return value_of(job.loss, row), row

    gradient, row = jax.grad(value, has_aux=True)(flat)
    return jnp.concatenate([row, gradient])
