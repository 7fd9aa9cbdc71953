"""A trust-region search on linear models of the residuals and the constraints."""

import functools
from typing import ClassVar

import jax
import jax.numpy as jnp

from dgjax._problem.task import Task
from dgjax._problem.trees import blank, select
from dgjax.methods._local.dg_metric import DGMetric
from dgjax.methods._local.models import planning, secants, stencils, trials, widths
from dgjax.methods._local.models.model import Merit, Model, num_terms, rows_of
from dgjax.methods._local.models.state import (
    FALL_BACK,
    HAND_OVER,
    MEASURE,
    PLAN,
    ModelState,
    Point,
    Trial,
)
from dgjax.methods._numerics.random import random_words, uniform_from_words
from dgjax.methods._phases import late
from dgjax.methods.protocol import (
    DONE,
    LocalSearch,
    Outputs,
    Phase,
    Phases,
    Request,
    embed,
    like,
)
from dgjax.methods.settings import check_kind, check_range

_MOST_STENCIL_ROUNDS = 4  # A longer stencil is too dear to send with a trial that may fail.
# Two kinks, or a long run of retreats. Tuned on the nonsmooth suite and on bbob-constrained.
_KINK_STRIKES, _MOST_STRIKES = 6, 10
_WIDER_RADIUS = 0.01  # In widths: some ten of the wider spacings.
_SPANS = 0.05, 0.25  # Of a coarse start, in widths. One is drawn, lest it match a ripple.

Told = tuple[jax.Array, Outputs]


class ModelSearch(LocalSearch):
    """A local search that models each residual and each constraint apart: `"dg-model"`.

    One stencil of n points gives the slopes of all of them. A step minimises the loss and the
    penalty of those linear models, with their kinks exact, plus a learned curvature, within the
    box and a trust region. Each trial then updates the models, to correct a miss or to go on
    without a new stencil. When steps keep failing, the differences widen, for noise. If that does
    not help, the outputs are themselves kinked, and another search takes over. With `parallel`,
    each trial comes with its stencil. `"auto"` and `"dg-metric"` use it whenever there is a loss or
    a constraint.

    Attributes:
        radius: The first trust region, as a fraction of each variable's width. For an open
            parameter of a fit, that is about three times its present size.
        coarse: The chance that a search begins with differences across much of the box, which see
            the trend beneath ripples.
        fallback: The search that takes over. Beyond 300 variables it does all the work.

    Examples:
        >>> import dgjax
        >>> import numpy as np
        >>> from dgjax.methods import ModelSearch
        >>> residuals = lambda x: x[0] * np.arange(5.0) - np.array([0, 2, 4, 60, 8])
        >>> result = dgjax.minimize(residuals, [0.0], loss="abs", method=ModelSearch())
        >>> round(float(result.x[0]), 3)
        2.0
    """

    state_revision: ClassVar[int] = 2

    radius: float = 0.3
    coarse: float = 0.0
    fallback: LocalSearch = DGMetric()

    def __post_init__(self) -> None:
        check_range(self, "radius", 0)
        check_range(self, "coarse", 0, closed=True)
        check_kind(self, "fallback", LocalSearch)

    def init(self, task: Task, key: jax.Array, points: jax.Array, values: jax.Array) -> ModelState:
        first = jnp.argmin(values)
        x, value = jnp.clip(points[first], task.lower, task.upper), values[first]
        count, number, no = jnp.int32(0), jnp.zeros((), task.dtype), jnp.bool_(False)
        outputs = jnp.zeros(num_terms(task) + task.num_constraints, task.dtype)
        vector, limits = jnp.zeros_like(x), jnp.zeros(task.num_constraints, task.dtype)
        model = Model(
            x=x,
            outputs=outputs,
            jacobian=jnp.zeros((len(outputs), task.dim), task.dtype),
            root=jnp.zeros((task.dim, task.dim), task.dtype),
            tilt=vector,
        )
        chance, place = uniform_from_words(random_words(key, 1, 2)[0], task.dtype)
        span = _SPANS[0] + (_SPANS[1] - _SPANS[0]) * place
        begun = functools.partial(self.fallback.init, task)
        return ModelState(
            turn=jnp.int32(MEASURE),
            key=key,
            best=Point(x=x, outputs=outputs, value=value),
            measured=model,
            working=model,
            merit=Merit(low=limits, high=limits, weights=limits),
            anchor=outputs,
            wanderings=count,
            boost=number + planning.LEAST_BOOST,
            multipliers=outputs,
            trial=Trial(
                step=vector, multipliers=outputs, fall=number, lagrangian_fall=number, is_last=no
            ),
            width=widths.first(task),
            radius=number + jnp.asarray(self.radius, task.dtype),
            reach=number,
            # A shared key takes most of the noise out of a difference.
            level=count + (stencils.FOR_NOISE if task.noisy and not task.stochastic else 0),
            span=jnp.where(chance < self.coarse, span, 0),
            sides=vector + 1,
            is_second_pass=no,
            stencils=count,
            updates=count,
            steps=count,
            retreats=count,
            misses=count,
            first_fall=number,
            is_stationary=no,
            strikes=count,
            fallback=blank(jax.eval_shape(begun, key, x[None], value[None])),
        )

    def phases(self, task: Task) -> Phases:
        fallback, own = self.fallback.phases(task), widths.using
        return (
            Phase(own(_ask_stencil), own(_tell_stencil), common=True, outputs=True),
            Phase(own(_ask_trial), own(_tell_trial), common=True, outputs=True),
            Phase(None, _learn),
            Phase(None, own(lambda task, state: trials.retreat(task, state, self.radius))),
            Phase(None, own(planning.plan)),
            Phase(None, self._hand_over),
            late(embed(fallback, "fallback", lambda _, state, *__: state)),
        )

    def turn(self, task: Task, state: ModelState) -> jax.Array:
        own = self.fallback.turn(task, state.fallback)
        falling_back = jnp.where(own == DONE, DONE, FALL_BACK + own)
        return jnp.where(state.turn == FALL_BACK, falling_back, state.turn)

    def iterations(self, state: ModelState) -> jax.Array:
        later = self.fallback.iterations(state.fallback)
        return state.stencils if later is None else state.stencils + later

    def belief(self, task: Task, state: ModelState) -> jax.Array | None:
        theirs = self.fallback.belief(task, state.fallback)
        return None if theirs is None else jnp.where(state.turn == FALL_BACK, theirs, state.best.x)

    def _hand_over(self, task: Task, state: ModelState) -> ModelState:
        x, _, value = state.best
        fallback = self.fallback.init(task, state.key, x[None], value[None])
        return state._replace(turn=FALL_BACK, fallback=fallback)


def _ask_stencil(task: Task, state: ModelState) -> Request:
    """Any centre goes first, where it costs nothing if the run has just evaluated it."""
    stencil, x = stencils.around(task, state, state.best.x), state.best.x
    needs_centre = state.stencils == 0
    if task.num_constraints and not (task.noisy or task.parallel):  # The run checks its margins.
        needs_centre |= (state.steps > 0) & (state.misses == 0)
    needs_centre &= ~state.is_second_pass
    return Request(
        jnp.where(needs_centre, jnp.vstack([x, stencil.points]), jnp.vstack([stencil.points, x])),
        count=stencil.size + needs_centre.astype(jnp.int32),
        memo=(stencil.wanted, stencil.moves, needs_centre),
    )


def _tell_stencil(task: Task, state: ModelState, request: Request, told: Told) -> ModelState:
    (values, outputs), (wanted, moves, has_centre) = told, request.memo
    rows = rows_of(task, values, outputs)
    centre = Point(x=state.best.x, outputs=rows[0], value=values[0])
    points, rows = (jnp.where(has_centre, each[1:], each[:-1]) for each in (request.points, rows))
    state = state._replace(
        best=select(has_centre, centre, state.best),
        merit=state.merit._replace(low=outputs.low, high=outputs.high),
    )
    return stencils.measured(task, state, stencils.Stencil(points, wanted, moves), rows)


def _sends_stencil(task: Task) -> bool:
    """Whether a trial comes with its stencil, so that a step takes one round."""
    rows = task.parallel or 1
    return rows > 1 and task.dim < _MOST_STENCIL_ROUNDS * rows


def _ask_trial(task: Task, state: ModelState) -> Request:
    x = jnp.clip(state.best.x + state.trial.step, task.lower, task.upper)
    if not _sends_stencil(task):
        return Request(x[None])
    stencil = stencils.around(task, state, x)
    count = 1 + jnp.where(state.trial.is_last, 0, stencil.size)
    return Request(jnp.vstack([x, stencil.points]), count, (stencil.wanted, stencil.moves))


def _tell_trial(task: Task, state: ModelState, request: Request, told: Told) -> ModelState:
    values, rows = told[0], rows_of(task, *told)
    state = trials.judge(task, state, Point(x=request.points[0], outputs=rows[0], value=values[0]))
    if not _sends_stencil(task):
        return state
    stencil = stencils.Stencil(request.points[1:], *request.memo)
    stepped = like(state, stencils.measured(task, state, stencil, rows[1:]))
    return select(state.steps > 0, stepped, state)


def _learn(task: Task, state: ModelState) -> ModelState:
    """Makes a model of the slopes just measured. Any that failed stay as they were."""
    old, (x, outputs, _) = state.measured, state.best
    slopes = jnp.where(jnp.isfinite(state.working.jacobian), state.working.jacobian, old.jacobian)
    state = state._replace(width=widths.fitted(task, state, slopes))
    task = widths.applied(task, state)
    new = Model(x=x, outputs=outputs, jacobian=slopes, root=old.root, tilt=jnp.zeros_like(x))
    learned = secants.learned_root(task, old, new, state.multipliers, state.updates == 1)
    first = secants.first_root(task, slopes, state.radius)
    new = new._replace(root=jnp.where(state.updates == 0, first, learned))
    is_kinked = (
        (state.updates > 0)
        & (state.span == 0)
        & secants.has_kink(task, old, new, state.multipliers)
    )
    strikes = jnp.where(is_kinked, _KINK_STRIKES, jnp.where(state.retreats > 0, 1, -1))
    strikes = jnp.maximum(state.strikes + strikes, 0)
    leads = (state.stencils == 0) | (
        state.merit.at(task, outputs) < state.merit.at(task, state.anchor)
    )
    # Noise looks like kinks to narrow differences, so wider ones get one chance.
    is_out = strikes > _MOST_STRIKES
    widens = is_out & (state.level < stencils.FOR_NOISE)
    return state._replace(
        anchor=jnp.where(leads, outputs, state.anchor),
        wanderings=jnp.where(leads, 0, state.wanderings + 1),
        turn=jnp.where(widens, MEASURE, jnp.where(is_out, HAND_OVER, PLAN)),
        level=jnp.where(widens, stencils.FOR_NOISE, state.level),
        radius=jnp.maximum(state.radius, jnp.where(widens, _WIDER_RADIUS, 0.0)),
        measured=new,
        working=new,
        stencils=state.stencils + 1,
        updates=jnp.where(widens, 0, state.updates + 1),
        steps=0,
        retreats=0,
        misses=0,
        strikes=jnp.where(widens, _MOST_STRIKES + 1 - _KINK_STRIKES, strikes),
    )
