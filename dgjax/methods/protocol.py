"""What a method is: a pure state machine that asks for points and is told their values."""

import dataclasses
import functools
from collections.abc import Callable, Iterator
from typing import Any, ClassVar, NamedTuple, Self, dataclass_transform

import jax
import jax.numpy as jnp

from dgjax._problem.least import index_of_least
from dgjax._problem.task import Task
from dgjax._problem.trees import row_of, select

DONE = -1
"""The turn of a method that has converged."""

Scalar = Any  # A field of a state that may be set to a Python number, which `like` then casts.
State = Any  # A method's own pytree of arrays.


class Request(NamedTuple):
    """Points that a method wants evaluated.

    Attributes:
        points: One point a row. A phase always has the same number of rows.
        count: How many leading rows are wanted; `None` for all. The rest cost nothing.
        memo: Anything that `tell` needs from `ask`.
        draw: For a stochastic objective, which key the points get: an integer, or one for each
            row. Equal numbers give equal keys throughout a run. `None` leaves it to the phase.

    Examples:
        >>> import jax.numpy as jnp
        >>> from dgjax.methods import Request
        >>> request = Request(jnp.eye(3), count=jnp.int32(2))  # The last row is padding.
        >>> request.points[: request.count].shape
        (2, 3)
    """

    points: jax.Array
    count: jax.Array | None = None  # type: ignore[assignment]
    memo: Any = None
    draw: jax.Array | None = None


class Outputs(NamedTuple):
    """Every number that a batch gave, a row for each point. A row whose value is +inf is junk.

    A point's value is `objective + sum(weights * max(0, low - constraints, constraints - high))`.

    Attributes:
        objective: The objective without the penalty, lower being better. With a `task.loss`, it
            is that loss of the residuals.
        residuals: `task.num_residuals` columns.
        constraints: `task.num_constraints` columns, as the functions returned them.
        low: The least that each constraint should be, `-inf` for no limit. It lies just inside
            what counts as feasible, and for an equality within the tolerance.
        high: The most that each should be.
        weights: The penalty's weight on each. They change only when the method begins again.

    Examples:
        >>> from dgjax.methods import Outputs
        >>> def excess(outputs: Outputs):  # What a phase with outputs=True might compute.
        ...     return (outputs.constraints - outputs.high).clip(0)
        >>> import numpy as np
        >>> one = np.ones((1, 1))
        >>> excess(Outputs(one[0], one[:, :0], 3 * one, low=-one[0], high=one[0], weights=one[0]))
        array([[2.]])
    """

    objective: jax.Array
    residuals: jax.Array
    constraints: jax.Array
    low: jax.Array
    high: jax.Array
    weights: jax.Array


class Phase(NamedTuple):
    """One kind of step of a method.

    Attributes:
        ask: `ask(task, state) -> Request`. `None` for a step that evaluates nothing.
        tell: `tell(task, state, request, values) -> state`, or `tell(task, state)` without `ask`.
            A value is finite, or +inf for a failed, unwanted or unaffordable point.
        common: Whether a stochastic objective gets one key for all points of this phase, and of
            the common phases that directly follow it. Otherwise each batch has a fresh key.
        gradient_cost: If above 0, `values` is `(values, gradients)` by autodiff, and each point
            is charged this many further evaluations. Needs `task.differentiable()`.
        outputs: If true, `values` is `(values, Outputs)`.
        rare: A hint that it comes less than once in 100 evaluations, which speeds up compiling.
        late: A hint that runs of under 1,000 evaluations a variable seldom come to it. For those
            it is not compiled ahead of need.

    Examples:
        >>> from dgjax.methods import Phase
        >>> halve = Phase(None, lambda task, state: state / 2)  # It evaluates nothing.
        >>> halve.tell(None, 3.0)
        1.5
    """

    ask: Callable[[Task, State], Request] | None
    tell: Callable[..., State]
    common: bool = False
    gradient_cost: int = 0
    outputs: bool = False
    rare: bool = False
    late: bool = False


Phases = tuple[Any, ...]  # Of Phase, or of a part's Phases.


@dataclass_transform(frozen_default=True, kw_only_default=True)
class Method:
    """The base of every method.

    A subclass is a frozen dataclass and a pytree whose fields are its settings. Numbers are
    traced, so new values compile nothing; mark one that fixes a shape with `static(default)`.

    The simplest method defines `init`, `ask` and `tell`. One that asks for different numbers of
    points at different times defines `phases` and `turn` instead of `ask` and `tell`. The state
    is any pytree of arrays that keeps its shapes and types.

    Examples:
        >>> import dgjax, jax
        >>> class Blind(dgjax.methods.Method):
        ...     def init(self, task, key, points, values):
        ...         return key
        ...     def ask(self, task, key):
        ...         return task.sample(key, 50)
        ...     def tell(self, task, key, request, values):
        ...         return jax.random.split(key)[0]
        >>> result = dgjax.minimize(lambda x: abs(x[0]), bounds=[(-1, 3)], method=Blind())
        >>> bool(result.fun < 0.01)
        True
    """

    __dataclass_fields__: ClassVar[dict[str, Any]]
    state_revision: ClassVar[int] = 1
    """Raise it when the state changes its meaning, so that older checkpoints begin again."""

    def __init_subclass__(cls) -> None:
        dataclasses.dataclass(frozen=True, kw_only=True)(cls)
        fields = dataclasses.fields(cls)
        fixed = [field.name for field in fields if field.metadata.get("static")]
        traced = [field.name for field in fields if field.name not in fixed]

        def flatten(method: Method) -> tuple[Any, Any]:
            children = [(jax.tree_util.GetAttrKey(name), getattr(method, name)) for name in traced]
            return children, tuple(getattr(method, name) for name in fixed)

        def unflatten(statics: Any, children: Any) -> Method:
            method = object.__new__(cls)  # JAX passes placeholders, which must not be validated.
            vars(method).update(zip(fixed + traced, (*statics, *children), strict=True))
            return method

        jax.tree_util.register_pytree_with_keys(cls, flatten, unflatten)

    def init(self, task: Task, key: jax.Array, points: jax.Array, values: jax.Array) -> State:
        """The first state, from one or more evaluated starting points (rows)."""
        raise NotImplementedError(f"{type(self).__name__} must define init.")

    def ask(self, task: Task, state: State) -> Request | jax.Array:
        """The points to evaluate next, as rows or as a `Request`. It may be called twice."""
        raise NotImplementedError(f"{type(self).__name__} must define ask, or phases.")

    def tell(self, task: Task, state: State, request: Request, values: jax.Array) -> State:
        """The state after the points of `request` were evaluated."""
        raise NotImplementedError(f"{type(self).__name__} must define tell, or phases.")

    def phases(self, task: Task) -> Phases:
        """The method's phases. A nested tuple stands for its members."""

        def ask(task: Task, state: State) -> Request:
            asked = self.ask(task, state)
            return asked if isinstance(asked, Request) else Request(asked)

        return (Phase(ask, self.tell),)

    def turn(self, task: Task, state: State) -> jax.Array | int:
        """The position of the next phase among `phases` flattened, or `DONE`."""
        return 0

    def iterations(self, state: State) -> jax.Array | None:
        """What `Result.nit` reports; `None` for the number of batches evaluated."""
        return None

    def belief(self, task: Task, state: State) -> jax.Array | None:
        """The point that the method takes to be best on a noisy task, such as its mean.

        With `None` the run tests the points that gave the lowest values instead.
        """
        return None

    def for_task(self, task: Task) -> "Method":
        """The method that does this one's work on a task: for one of yours, usually itself."""
        return _form_of(self, task)

    def replace(self, **settings: Any) -> Self:
        """A copy with other settings."""
        return dataclasses.replace(self, **settings)


@functools.singledispatch
def _form_of(method: Method, task: Task) -> Method:
    """`_forms.py` enters the built-in methods here, so that they need not import it."""
    return method


class LocalSearch(Method):
    """A method that descends from the best of its starting points, and may reach `DONE`.

    On a problem with integer variables it moves the continuous ones, and takes turns with a
    search over the whole numbers.

    Examples:
        >>> from dgjax.methods import LocalSearch, get
        >>> isinstance(get("dg-metric"), LocalSearch), isinstance(get("cma-es"), LocalSearch)
        (True, False)
    """


class Strategy(Method):
    """A global method with a population, whose members a hybrid improves by local search.

    Examples:
        >>> from dgjax.methods import Hybrid, Strategy, get
        >>> isinstance(get("cma-es"), Strategy)
        True
        >>> hybrid = Hybrid(strategy=get("cma-es"), local=get("dg"))
    """

    def parents(self, task: Task, state: State) -> tuple[jax.Array, jax.Array]:
        """The current parents as rows, best first, and their values."""
        raise NotImplementedError(f"{type(self).__name__} must define parents.")

    def adopt(
        self, task: Task, state: State, index: jax.Array, point: jax.Array, value: jax.Array
    ) -> State:
        """The state with parent `index` moved to a better point. The others keep their places."""
        raise NotImplementedError(f"{type(self).__name__} must define adopt.")


def flatten_phases(phases: Phases) -> Iterator[Phase]:
    """The phases in the order in which `turn` counts them."""
    for node in phases:
        yield from [node] if isinstance(node, Phase) else flatten_phases(node)


def count_phases(phases: Phases) -> int:
    return sum(1 for _ in flatten_phases(phases))


def phase_costs(method: Method, task: Task, state: State) -> list[int]:
    """The most evaluations that one step of each phase can cost."""

    def cost(phase: Phase) -> int:
        if phase.ask is None:
            return 0
        request = jax.eval_shape(functools.partial(phase.ask, task), state)
        return request.points.shape[0] * (1 + phase.gradient_cost)

    return [cost(phase) for phase in flatten_phases(method.phases(task))]


def embed(
    phases: Phases,
    field: str,
    after: Callable[..., State],
    *,
    index: int | None = None,
    adjust: Callable[[Task, State, jax.Array], jax.Array] | None = None,
) -> Phases:
    """The phases of a part, acting on one field of the whole's state, or on one item of it.

    `after(task, state, request, values)` then does the whole's bookkeeping; `request` and
    `values` are `None` after a phase that evaluates nothing. `adjust(task, state, points)` may
    change the points that the part asks for.
    """

    def read(state: State) -> State:
        return getattr(state, field) if index is None else getattr(state, field)[index]

    def write(state: State, part: State) -> State:
        if index is not None:
            items = getattr(state, field)
            part = (*items[:index], part, *items[index + 1 :])
        return state._replace(**{field: part})

    def lift(node: Any) -> Any:
        if not isinstance(node, Phase):
            return tuple(map(lift, node))

        def ask(task: Task, state: State) -> Request:
            assert node.ask is not None
            request = node.ask(task, read(state))
            if adjust is None:
                return request
            return request._replace(points=adjust(task, state, request.points))

        def tell(task: Task, state: State, *answer: Any) -> State:
            state = write(state, like(read(state), node.tell(task, read(state), *answer)))
            request, values = answer or (None, None)
            if node.gradient_cost or node.outputs:  # The whole sees plain values, at full cost.
                request = request._replace(count=wanted(request) * (1 + node.gradient_cost))
                values = values[0]
            return after(task, state, request, values)

        return node._replace(ask=node.ask and ask, tell=tell)

    return lift(phases)


def like(template: State, state: State) -> State:
    """`state` with the types of `template`, so that methods need not cast Python numbers."""

    def cast(old: Any, new: Any) -> Any:
        if new is old or jax.dtypes.issubdtype(jnp.result_type(old), jax.dtypes.prng_key):
            return new
        return jnp.asarray(new, jnp.result_type(old))

    return jax.tree.map(cast, template, state)


def wanted(request: Request) -> jax.Array:
    """The number of points that a request asks for."""
    return jnp.asarray(len(request.points) if request.count is None else request.count, jnp.int32)


def keep_best(
    point: jax.Array, value: jax.Array, points: jax.Array, values: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """The best of a point and a batch of rows, with its value. The point wins ties.

    Examples:
        >>> import jax.numpy as jnp
        >>> from dgjax.methods import keep_best
        >>> point, value = keep_best(jnp.zeros(2), 5.0, jnp.eye(2), jnp.array([7.0, 4.0]))
        >>> point.tolist(), float(value)
        ([0.0, 1.0], 4.0)
    """
    if len(points) == 1:
        row, lowest = jnp.squeeze(points, 0), jnp.reshape(values, ())
    else:
        best = index_of_least(jnp.ravel(values))
        row, lowest = row_of(points, best), row_of(values, best)
    return select(lowest < value, (row, lowest), (point, value))
