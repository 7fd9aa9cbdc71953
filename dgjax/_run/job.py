"""Everything that defines a run except its key, as one argument for `jit`."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from dgjax._problem.constraints import Range
from dgjax._problem.earlier import Earlier
from dgjax._problem.functions import Functions
from dgjax._problem.gate import Limits
from dgjax._problem.loss import value_of
from dgjax._problem.space import Space
from dgjax._problem.tracing import Traced, trace
from dgjax._problem.trees import freeze, is_traced, static, thaw
from dgjax._run.padding import Sizes, padded_range, size_classes
from dgjax._run.source import is_built_in
from dgjax.methods.protocol import Method


class Variation(NamedTuple):
    """What differs between the cells of a sweep. Each array here has one entry per cell."""

    settings: dict[str, Any]
    item: Any  # The cell's index into `data`.
    data: Any  # The batched arguments, with a leading axis of items.


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Traits:
    """All that a search knows of traceable functions which are compiled apart from it."""

    eps: float
    is_differentiable: bool


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Job:
    """The front builds it with `Functions`, which a driver then traces or keeps to itself."""

    space: Space
    functions: Functions | Traced | Traits | None  # None for Python functions.
    ranges: tuple[Range, ...]
    equality_tol: ArrayLike | None  # None for the default.
    method: Any  # A frozen Method.
    limits: Limits
    variation: Variation | None
    method_name: str | None = static()  # As requested; None for an object.
    maximize: bool = static()
    stochastic: bool = static()
    history_size: int = static()
    loss: str | None = static()
    parallel: int | None = static()
    keeps_feasible: bool = static()
    settles: bool = static(False)  # Whether it ends by a fit's rule, in place of `stall_evals`.
    earlier: Earlier | None = static(None)  # The table behind `space.known`.
    logs: bool = static(False)  # As requested. A solver knows nothing of it.
    log_size: int = static(0)  # The evaluations that a compiled loop has room to log.
    log_factors: Any = None  # For each cell, those on its residuals. A log takes them off again.
    sizes: Sizes = static(Sizes())
    guard: Traced | None = None  # The constraints alone, if they must be called first.

    def at(self, cell: ArrayLike) -> "Job":
        """The job of one cell of a sweep."""
        if self.variation is None:
            return self
        settings, item, data = self.variation
        method, functions = thaw(self.method), self.functions
        for path, values in settings.items():
            method = with_setting(method, path, jnp.asarray(values)[cell])
        if isinstance(functions, Traced) and data:
            functions = functions.with_inputs(_item(data, jnp.asarray(item)[cell]))
        own = self.log_factors if self.log_factors is None else _item(self.log_factors, cell)[None]
        return dataclasses.replace(
            self, method=freeze(method), functions=functions, variation=None, log_factors=own
        )

    def traced(self, like: Any = ()) -> "Job":
        """With its functions traced. Inside `shard_map`, points vary as the arrays in `like` do."""
        outputs = self.trace(like=like)
        objective, *constraints = (output.size for output in outputs.code.outputs)
        return dataclasses.replace(
            self,
            functions=outputs,
            guard=self.trace(like=like, objective=False) if self.keeps_feasible else None,
            sizes=Sizes(objective, tuple(constraints)),
        )

    def sharing_code(self) -> "Job":
        """Only a method of the user's may ask for gradients, and so depend on rules for them."""
        assert isinstance(self.functions, Traced)
        functions = self.functions.for_values() if is_built_in(self.method) else self.functions
        return dataclasses.replace(
            self, functions=functions, guard=self.guard and self.guard.for_values()
        )

    def only_functions(self) -> "Job":
        """Without what an evaluation does not read, since each array adds to the cost of a call."""
        variation = self.variation and self.variation._replace(settings={})
        idle: dict[str, Any] = dict.fromkeys(("space", "method", "limits", "equality_tol"))
        ranges = self.ranges if self.guard else ()
        return dataclasses.replace(self, ranges=ranges, variation=variation, **idle)

    def padded(self) -> "Job":
        """With its sizes, which must be known, rounded up to their classes.

        A method of the user's is told the true ones.
        """
        if not is_built_in(self.method):
            return self
        sizes, dtype = size_classes(self.sizes, self.loss), self.space.lower.dtype
        own = self.ranges, self.sizes.constraints
        ranges = tuple(padded_range(*own, size, dtype) for size in sizes.constraints)
        return dataclasses.replace(self, ranges=ranges, sizes=sizes)

    def eps(self) -> float:
        """The coarser of the points' and the values' precisions."""
        if isinstance(self.functions, Traits):
            return self.functions.eps
        types = [self.space.lower.dtype]
        if isinstance(self.functions, Traced):
            types.append(self.functions.code.outputs[0].dtype)
        return max(float(jnp.finfo(t).eps) for t in types if jnp.issubdtype(t, jnp.floating))

    def is_differentiable(self) -> bool:
        """Of a job without a variation."""
        functions = self.functions
        if isinstance(functions, Traits):
            return functions.is_differentiable
        if not isinstance(functions, Traced) or self.sizes.constraints:
            return False

        def value(flat: jax.Array, key: Any) -> jax.Array:
            return value_of(self.loss, functions(flat, key)[0]).astype(flat.dtype)

        key = jax.random.key(0, impl="threefry2x32") if self.stochastic else None
        try:
            jax.eval_shape(jax.grad(value), self.space.lower, key)
        except (ValueError, TypeError, NotImplementedError):  # A while loop or a callback, say.
            return False
        return True

    def trace(self, like: Any = (), objective: bool = True, constraints: bool = True) -> Traced:
        """Some of its functions, still without a sweep's item of data."""
        functions, space = self.functions, self.space
        assert isinstance(functions, Functions)
        if not constraints:
            functions = dataclasses.replace(functions, constraints=())
        key = jax.random.key(0, impl="threefry2x32") if self.stochastic and objective else None
        item = _item(self.variation.data, 0) if self.variation and objective else ()
        varying = like, space, self.limits, self.method, self.equality_tol
        return trace(functions, space, self.loss, key, item, varying, objective=objective)


def _item(data: Any, index: ArrayLike) -> Any:
    def item_of(array: Any) -> Any:
        is_plain = isinstance(array, np.ndarray) and not is_traced(index)  # Nothing then compiles.
        return (array if is_plain else jnp.asarray(array))[index]

    return jax.tree.map(item_of, data)


def with_setting(method: Method, path: str, value: Any) -> Method:
    """A copy of `method` with the setting at a dotted path replaced.

    Examples of paths are "local.shrink" and, through a tuple, "strategies.1.step_size".
    """
    name, _, rest = path.partition(".")
    if isinstance(method, tuple | list):
        items = list(method)
        items[int(name)] = with_setting(items[int(name)], rest, value) if rest else value
        return type(method)(items)
    return method.replace(
        **{name: with_setting(getattr(method, name), rest, value) if rest else value}
    )
