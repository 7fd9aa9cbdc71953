"""What a method knows of the problem, and the map between its coordinates and the user's."""

import dataclasses
import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from dgjax._problem.space import Space
from dgjax._problem.stretch import LOGARITHM, Stretch

_TURNS = 3 * 2**10
_TINY_REACH = 3  # In a stretch's gauges, which is 16 times the start.
_STRETCH_ERROR = 4  # The rounding of `Stretch.forward`, in units of the last place.


@dataclasses.dataclass(frozen=True)
class Task:
    """The search space as a method sees it: flat vectors in a box whose sides are near 1.

    A method's coordinate is the user's divided by a power of two, so the map loses no bits. A
    variable with a tiny start, or a box of many decades, is first stretched near zero. A
    pinned variable appears as a free one that has no effect.

    Attributes:
        lower: Lower bounds, `-inf` where open. Points outside the box are clipped to it.
        upper: Upper bounds, `inf` where open.
        width: The length on which each variable is searched, between 1 and 2: the box's side,
            or for an open variable about the size of its start (at least 1 in the user's units).
        centre: The middle of the box, or for an open variable its start.
        unit: The length, in the user's units, of a step of 1. For a stretched variable that
            holds at one magnitude only; `to_user` is exact everywhere.
        grain: The distance between whole numbers, 0 for a continuous variable. `None` if the
            problem has no integer variables.
        eps: The relative rounding error of the objective's values.
        stochastic: Whether the objective takes a random key.
        differentiable: Call it to learn whether a phase may ask for gradients.
        noisy: Whether one point can give different values: the objective is stochastic, or is a
            Python function that was seen to. A method begins again when that is discovered.
        loss: How the residuals make up the objective; `None` if it returns one number.
        num_residuals: Their number; 0 without a loss.
        num_constraints: The number of constraint values at one point.
        parallel: How many points can be evaluated at once; `None` if the caller did not say.
        has_start: Whether the caller gave a starting point.
        stretch: The nonlinear part of `to_user`; `None` if no variable has one.
        plain: The space scaled by its box alone, if this one is not. A run gives its method
            each in turn, so a method has no use for this field.
        deviations: In the phases of a noisy task, the run's estimate of the noise in the value, in
            each residual and in each constraint: 0 where none has been seen. Otherwise `None`.

    Examples:
        >>> import dgjax
        >>> class Centre(dgjax.methods.Method):
        ...     def init(self, task, key, points, values):
        ...         return ()
        ...     def ask(self, task, state):
        ...         return task.centre[None]
        ...     def tell(self, task, state, request, values):
        ...         return state
        >>> dgjax.minimize(sum, [9.0], bounds=[(0, 10)], method=Centre(), max_evals=2).x.tolist()
        [5.0]
    """

    lower: jax.Array
    upper: jax.Array
    width: jax.Array
    centre: jax.Array
    unit: jax.Array
    grain: jax.Array | None
    eps: jax.Array
    stochastic: bool
    differentiable: Callable[[], bool]
    noisy: bool = False
    loss: str | None = None
    num_residuals: int = 0
    num_constraints: int = 0
    parallel: int | None = None
    has_start: bool = False
    stretch: Stretch | None = None
    plain: "Task | None" = None
    deviations: jax.Array | None = None

    @property
    def dim(self) -> int:
        """The number of variables."""
        return self.lower.shape[0]

    @property
    def dtype(self) -> np.dtype:
        """The type of points and values."""
        return self.lower.dtype

    @property
    def is_open(self) -> jax.Array:
        """Which variables lack a bound on either side, or have one that is far out of reach."""
        return self.upper - self.lower > 4 * self.width

    def to_user(self, point: jax.Array) -> jax.Array:
        """One point in the user's units, neither rounded nor clipped. It is differentiable."""
        x = point * self.unit
        return x if self.stretch is None else self.stretch.backward(x)

    def from_user(self, x: jax.Array) -> jax.Array:
        """Undoes `to_user`."""
        return jnp.divide(x if self.stretch is None else self.stretch.forward(x), self.unit)

    def reflect(self, points: jax.Array) -> jax.Array:
        """Mirrors points, or rows of points, into the box."""
        lower, upper = (jnp.broadcast_to(side, points.shape) for side in (self.lower, self.upper))
        return reflect(points, lower, upper)

    def place(self, offsets: jax.Array, reach: float | jax.Array = 1.0) -> jax.Array:
        """Maps rows in [-1, 1] onto the box. An open variable spans `reach` widths each way.

        One row in three keeps to the size of a tiny start, whose band is narrow.
        """
        half_width = jnp.where(self.is_open, reach, 0.5) * self.width
        points = self.centre[None] + half_width[None] * offsets
        if self.stretch is not None:
            # From digits that hardly move the point, so that a lone row takes its turn too.
            is_near = (jnp.abs(offsets[:, :1]) * _TURNS).astype(jnp.int32) % 3 == 0
            near = (_TINY_REACH * self.stretch.gauge / self.unit)[None] * offsets
            is_tiny = self.stretch.applies & (self.stretch.power > LOGARITHM)
            points = jnp.where(is_near & is_tiny[None], near, points)
        return self.reflect(points)

    def sample(self, key: jax.Array, count: int, reach: float | jax.Array = 1.0) -> jax.Array:
        """`count` uniform points, as rows; `reach` is as for `place`."""
        return self.place(jax.random.uniform(key, (count, self.dim), self.dtype, -1, 1), reach)

    def sample_nearby(
        self, key: jax.Array, count: int, reach: float | jax.Array = 1.0
    ) -> jax.Array:
        """`sample`, but a stretched variable stays within a small factor of its start.

        Across many decades a function's values say nothing of its size where it matters.
        """
        points = self.sample(key, count, reach)
        if self.stretch is None:
            return points
        offsets = jax.random.uniform(key, points.shape, self.dtype, -1, 1)
        start = jnp.sign(self.stretch.origin) * self.stretch.gauge / self.unit
        near = self.reflect(start[None] * (1 + offsets))
        return jnp.where(self.stretch.applies[None], near, points)


def reflect(x: jax.Array, lower: jax.Array, upper: jax.Array) -> jax.Array:
    """Mirrors at each wall in turn, and clips the rare point that is several widths outside."""
    x = jnp.where(x < lower, 2 * lower - x, x)
    x = jnp.where(x > upper, 2 * upper - x, x)
    return jnp.minimum(jnp.where(x < lower, 2 * lower - x, x), upper)


def make_task(
    space: Space, eps: jax.Array, stochastic: bool, differentiable: Callable[[], bool]
) -> Task:
    """Scales the space so that no method has to care about the user's units."""
    space = jax.tree.map(jnp.asarray, space)
    own, *plain = (
        Task(**frame._asdict(), eps=eps, stochastic=stochastic, differentiable=differentiable)
        for frame in space.frames
    )
    if space.scale is None:
        return own
    return dataclasses.replace(own, stretch=space.scale.stretch, plain=plain[0])


def encode(space: Space, task: Task, points: jax.Array) -> jax.Array:
    """Rows in the user's units to rows in the method's."""
    if space.integer is not None:
        points = jnp.where(space.integer[None], jnp.round(points), points)
    return jnp.where((space.lower == space.upper)[None], 0.5, jax.vmap(task.from_user)(points))


def decode(space: Space, task: Task, columns: jax.Array) -> jax.Array:
    """Columns in the method's units to finite columns in the user's, inside the box."""
    largest = jnp.finfo(task.dtype).max
    lower = jnp.maximum(space.lower, -largest)[:, None]
    upper = jnp.minimum(space.upper, largest)[:, None]
    x = columns * task.unit[:, None]
    if task.stretch is not None:
        # Traced bounds and starts always come with a stretch, which mostly applies to nothing.
        unstretch = jax.vmap(functools.partial(_unstretch, space), 1, 1)
        x = jax.lax.cond(jnp.any(task.stretch.applies), unstretch, lambda x: x, x)
    if space.integer is not None:
        x = jnp.where(space.integer[:, None], jnp.round(x), x)
    # Written so that NaN, too, lands on a bound.
    return jnp.where(x > upper, upper, jnp.where(x >= lower, x, lower))


def _unstretch(space: Space, stretched: jax.Array) -> jax.Array:
    """Stretching loses bits, so what is within rounding of a bound or a start is put on it."""
    assert space.scale is not None
    stretch, landmarks = space.scale.stretch, space.scale.landmarks
    assert stretch is not None and landmarks is not None
    error = _STRETCH_ERROR * jnp.finfo(stretched.dtype).eps * (jnp.abs(stretched) + stretch.gauge)
    is_near = (jnp.abs(landmarks - stretched[None]) < error[None]) & stretch.applies[None]
    x = stretch.backward(stretched)
    exact = jnp.where(is_near[0], space.lower, jnp.where(is_near[1], space.upper, x))
    if space.starts is not None:
        start = jnp.max(jnp.where(is_near[2:], space.starts, -jnp.inf), axis=0)
        exact = jnp.where(start > -jnp.inf, start, exact)
    return _corrected(x, exact)


@jax.custom_jvp
def _corrected(x: jax.Array, exact: jax.Array) -> jax.Array:
    """`exact`, with the derivative of `x`."""
    return exact


_corrected.defjvp(lambda primals, tangents: (primals[1], tangents[0]))
