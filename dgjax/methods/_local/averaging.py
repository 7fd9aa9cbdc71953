"""What follows a descent on a noisy task: wide central differences, and steps that average.

In a frame where the curvature is 1, forward differences end about n deviations of the noise above
the minimum. Central ones are exact on a quadratic at any spacing, so they can be wide enough to
stand clear of the noise. They also give each axis's curvature, which keeps the frame true.
"""

from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp

from dgjax._problem.reach import extents
from dgjax._problem.task import Task
from dgjax._problem.trees import select
from dgjax.methods._local import roughness
from dgjax.methods._local.dg_metric import DGMetric
from dgjax.methods._local.dg_metric_state import DGMetricState
from dgjax.methods._local.metric import DenseMetric, learned
from dgjax.methods._numerics.draws import first_draw
from dgjax.methods._numerics.fold import fold, unfold
from dgjax.methods._numerics.kernels import matmul
from dgjax.methods._numerics.wolfe import norm
from dgjax.methods.protocol import (
    DONE,
    LocalSearch,
    Phase,
    Phases,
    Request,
    Scalar,
    embed,
    like,
)

_TAKE_OVER, _STENCIL, _TRY, _DESCEND = range(4)
_NEAR = 0.05  # Of the spacing. Three points this close differ from a line by noise alone.
_WIDEST = 0.35  # Of a variable's width: the most that a stencil or a step moves it.
_MOST_TRIALS = 4
_DECREASE = 0.1  # Armijo's constant.
_SHORTER = 0.3

# Tuned on the problems of Moré and Wild with up to 6 variables.
_CLEAR = 3.0  # A change of this many deviations is real.
_CURVATURES = 0.25, 16.0  # The range that is believed of one stencil.
_STALLS = 48  # Stencils without progress, times 1 + patience.


class AveragingState(NamedTuple):
    """Steps and gradients are in the frame; gradients and the noise in `value_unit`s."""

    stage: Scalar
    descent: DGMetricState
    draw: jax.Array  # Of this stencil and the trials that follow it.
    stencils: Scalar
    x: jax.Array  # Unfolded.
    value: jax.Array
    value_unit: jax.Array
    metric: DenseMetric
    noise: jax.Array
    spacing: jax.Array
    gradient: jax.Array
    stalls: Scalar
    length: Scalar  # Of the trial, and then of the step, as a multiple of the gradient.
    trials: Scalar


class Averaging(LocalSearch):
    """`DGMetric` on a noisy task. It descends as far as it can, and this goes on from there."""

    state_revision: ClassVar[int] = 2

    descent: DGMetric

    def init(
        self, task: Task, key: jax.Array, points: jax.Array, values: jax.Array
    ) -> AveragingState:
        descent = self.descent.init(task, key, points, values)
        assert isinstance(descent.metric, DenseMetric)
        count, number = jnp.int32(0), jnp.zeros((), task.dtype)
        return AveragingState(
            stage=jnp.int32(_DESCEND),
            descent=descent,
            draw=first_draw(key),
            stencils=count,
            x=descent.x,
            value=number,
            value_unit=number,
            metric=descent.metric,
            noise=number,
            spacing=number,
            gradient=descent.gradient,
            stalls=number,
            length=number,
            trials=count,
        )

    def phases(self, task: Task) -> Phases:
        return (
            Phase(None, self._take_over),
            Phase(self._ask_stencil, self._tell_stencil),
            Phase(self._ask_trial, self._tell_trial),
            *embed(self.descent.phases(task), "descent", self._after_descent),
        )

    def turn(self, task: Task, state: AveragingState) -> jax.Array:
        descending = _DESCEND + self.descent.turn(task, state.descent)
        return jnp.where(state.stage == _DESCEND, descending, state.stage)

    def iterations(self, state: AveragingState) -> jax.Array:
        return self.descent.iterations(state.descent) + state.stencils

    def belief(self, task: Task, state: AveragingState) -> jax.Array:
        descended = self.descent.belief(task, state.descent)
        return jnp.where(state.stencils > 0, fold(task, state.x), descended)

    def _after_descent(self, task: Task, state: AveragingState, *answer: object) -> AveragingState:
        stage = jnp.where(self.descent.is_stuck(state.descent), _TAKE_OVER, _DESCEND)
        has_ended = self.descent.turn(task, state.descent) == DONE
        return state._replace(stage=jnp.where(has_ended, DONE, stage))

    def _take_over(self, task: Task, state: AveragingState) -> AveragingState:
        descent = state.descent
        assert isinstance(descent.metric, DenseMetric)
        size = roughness.expected(descent.noise, descent.value)
        unit = jnp.where(descent.value_unit > 0, descent.value_unit, jnp.where(size > 0, size, 1))
        state = state._replace(
            stage=_STENCIL,
            x=unfold(task, self.descent.belief(task, descent)),
            value=descent.value,
            value_unit=unit,
            metric=descent.metric,
            noise=size / unit,
            length=0,
        )
        return _spaced(task, state)

    def _ask_stencil(self, task: Task, state: AveragingState) -> Request:
        axes = state.metric.axes
        near = jnp.outer(jnp.array([0, _NEAR, -_NEAR], task.dtype), axes[0])
        points = state.x[None] + state.spacing * jnp.concatenate([axes, -axes, near])
        return Request(fold(task, points), draw=state.draw)

    def _tell_stencil(
        self, task: Task, state: AveragingState, request: Request, values: jax.Array
    ) -> AveragingState:
        sides, near = values[:-3].reshape(2, -1), values[-3:]
        centre = jnp.clip(near[0], jnp.min(near[1:]), jnp.max(near[1:]))  # Their median.
        rises = (sides - centre) / state.value_unit
        noise = roughness.tracked(state.noise, near, state.value_unit)
        fitted = _learn(task, state._replace(noise=noise), *rises)
        reach = jnp.max(jnp.abs(fitted.metric.to_space(fitted.gradient)) / extents(task, state.x))
        fitted = fitted._replace(
            stage=_TRY,
            stencils=state.stencils + 1,
            value=centre,
            length=jnp.minimum(1 / (1 + fitted.stalls / 2), _WIDEST / reach),
            trials=0,
        )
        # An objective may take a key and make no use of it.
        is_exact = (state.stencils == 0) & ~_is_rough(task, state) & (near[0] == state.value)
        return select(is_exact, state._replace(stage=_DESCEND), fitted)

    def _ask_trial(self, task: Task, state: AveragingState) -> Request:
        return Request(fold(task, _along(state, state.length))[None], draw=state.draw)

    def _tell_trial(
        self, task: Task, state: AveragingState, request: Request, values: jax.Array
    ) -> AveragingState:
        """Backtracks only from a rise that stands clear of the noise."""
        fall, margin = (state.value - values[0]) / state.value_unit, _CLEAR * state.noise
        is_good = fall >= _DECREASE * state.length * jnp.sum(state.gradient**2) - margin
        again = state._replace(length=_SHORTER * state.length, trials=state.trials + 1)

        # Under one key a smooth objective always falls, which says nothing of the other keys.
        has_gained = is_good & (fall > margin) & _is_rough(task, state)
        stalls = jnp.where(has_gained, jnp.minimum(state.stalls, 0), state.stalls)
        shrinkage = jnp.clip(jnp.abs(values[0] / state.value), 1 / roughness.MOST_SURPRISE**2, 1)
        length = jnp.where(is_good, state.length, 0)
        stepped = state._replace(
            stage=jnp.where(stalls > _STALLS * (1 + self.descent.patience), DONE, _STENCIL),
            draw=state.draw + 1,
            x=_along(state, length),
            noise=state.noise * jnp.where(has_gained, shrinkage**state.descent.noise.power, 1),
            stalls=stalls,
            length=length,
        )
        is_over = is_good | (again.trials >= _MOST_TRIALS)
        return select(is_over, like(state, _spaced(task, _turned(stepped))), again)


def _is_rough(task: Task, state: AveragingState) -> jax.Array:
    """Whether there is noise between nearby points, as opposed to only between keys."""
    return (state.descent.noise.size > 0) | (not task.stochastic)


def _along(state: AveragingState, length: jax.Array) -> jax.Array:
    return state.x - length * state.metric.to_space(state.gradient)


def _spaced(task: Task, state: AveragingState) -> AveragingState:
    """Sets the next stencil's spacing, and shortens any axis that would then reach too far."""
    noise = jnp.maximum(state.noise, task.eps * jnp.abs(state.value) / state.value_unit)
    noise = jnp.clip(noise, task.eps**2, 1 / task.eps)
    spacing = jnp.sqrt(roughness.SIGNAL * noise)
    reach = spacing * jnp.max(jnp.abs(state.metric.axes) / extents(task, state.x)[None], axis=1)
    state = state._replace(noise=noise, spacing=spacing)
    return _rescaled(state, jnp.minimum(1, _WIDEST / reach))


def _rescaled(state: AveragingState, factors: jax.Array) -> AveragingState:
    metric = DenseMetric(factors[:, None] * state.metric.axes)
    return state._replace(metric=metric, gradient=factors * state.gradient)


def _turned(state: AveragingState) -> AveragingState:
    """Reflects the frame to lay its first axis along the gradient.

    A stencil sees only the curvatures along its axes, so the next one should have others.
    """
    gradient = state.gradient
    mirror = gradient.at[0].add(jnp.copysign(norm(gradient), gradient[0]))
    mirror /= jnp.where(norm(mirror) > 0, norm(mirror), 1)
    axes = state.metric.axes - 2 * jnp.outer(mirror, matmul(mirror, state.metric.axes))
    gradient -= 2 * mirror * jnp.sum(mirror * gradient)
    return state._replace(metric=DenseMetric(axes), gradient=gradient)


def _learn(
    task: Task, state: AveragingState, ahead: jax.Array, behind: jax.Array
) -> AveragingState:
    """Takes the gradient from the rises along the axes, and fits the frame to the curvatures."""
    is_finite = jnp.isfinite(ahead + behind)
    gradient = jnp.where(is_finite, (ahead - behind) / (2 * state.spacing), 0)
    curvatures = jnp.where(is_finite, (ahead + behind) / state.spacing**2, jnp.inf)
    factors = jnp.clip(curvatures, *_CURVATURES) ** -0.5
    # A wall or an outlier at one end of an axis must not send the step far the other way.
    gradient *= factors * jnp.minimum(1, _CURVATURES[1] / jnp.abs(curvatures))
    step = -state.length * state.gradient / factors
    state = _rescaled(state, factors)
    error = state.noise / state.spacing  # Of each entry of the gradient.

    # Kesten's rule: the steps shrink each time that the gradient turns back.
    agreement = jnp.sum(gradient * state.gradient)
    is_aligned = (agreement > task.dim * error**2) & (state.length > 0)
    stalls = jnp.maximum(state.stalls + jnp.where(is_aligned, -1, 1), -1)

    # The axes' curvatures miss a curved valley. BFGS finds it, from a change that is not noise.
    doubt = jnp.where(_is_rough(task, state), _CLEAR * error * norm(step), jnp.inf)
    change = gradient - state.gradient
    metric, gradient = learned(state.metric, step, change, gradient, error=doubt)
    return state._replace(metric=metric, gradient=gradient, stalls=stalls)
