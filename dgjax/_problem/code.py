"""Traced code, compared by what it computes, and the rule for when it must be traced again.

Programs hang on their code, and code on the user's function. So they are freed with it, and
functions that trace alike, such as fresh copies of one lambda, share them.
"""

import collections
import contextlib
import dataclasses
import enum
import functools
import pathlib
import types
import weakref
from collections.abc import Callable, Hashable, Iterator
from typing import Any

import jax
import numpy as np
from jax.extend import core

from dgjax._problem.context import Context, current_context
from dgjax._problem.trees import Frozen, is_traced

_VALUES = (str, bytes, int, float, complex, range, type(None), enum.Enum, pathlib.PurePath)
_DEFINITIONS = (types.FunctionType, types.ModuleType, type, np.dtype)
_DERIVATIVE_RULES = ("custom_jvp_call", "custom_vjp_call")
_PLACEMENTS = ("sharding_constraint", "shard_map")
_LOOPS = ("while", "scan")
_USUAL_PASSES = 20  # Of a loop whose length is unknown.
_RECENT = 4  # Codes kept after their functions have gone. Each may hold 100 MB of programs.
_TRACES_PER_FUNCTION = 12  # For other shapes or constraints. The oldest goes first.

_by_outline: weakref.WeakValueDictionary[Hashable, "Code"] = weakref.WeakValueDictionary()
_recent: collections.deque["Code"] = collections.deque(maxlen=_RECENT)
_by_owner: dict[int, dict[Hashable, "Trace"]] = {}


class Code:
    """A jaxpr whose constants are inputs. There is one object for each computation.

    Rules for derivatives cannot be compared, so code that has any is never found again. Its
    `alike` is the one object that gives the same values.
    """

    def __init__(self, traced: core.ClosedJaxpr) -> None:
        equations = list(_equations(traced.jaxpr))
        self.size = len(equations)
        self.has_loop = any(equation.primitive.name in _LOOPS for equation in equations)
        made = (variable.aval for equation in equations for variable in equation.outvars)
        self.largest = max((getattr(array, "size", 0) for array in made), default=0)
        self.steps = _steps(traced.jaxpr)
        self.jaxpr, self.outputs = traced.jaxpr, traced.out_avals
        self.has_rules = any(equation.primitive.name in _DERIVATIVE_RULES for equation in equations)
        self.axis_names = {e.name for e in traced.effects if hasattr(e, "name")}  # As of a `vmap`.
        self.places_arrays = any(equation.primitive.name in _PLACEMENTS for equation in equations)
        self.alike: Code | None = None
        self.programs: weakref.WeakKeyDictionary[Context, dict[Hashable, Any]]
        self.programs = weakref.WeakKeyDictionary()
        self._traced = traced

    @classmethod
    def of(cls, closed: core.ClosedJaxpr, *examples: Any) -> "Code":
        """Takes the constants of `closed` and then its inputs, of which these are examples."""
        opened = functools.partial(jax.core.eval_jaxpr, closed.jaxpr)
        traced = jax.make_jaxpr(opened)(closed.consts, *jax.tree.leaves(examples))
        shared = _by_outline.setdefault(_outline(traced, {}), own := cls(traced))
        own.alike = None if shared is own else shared
        return own if own.has_rules else shared

    def __call__(self, *inputs: jax.Array) -> list[jax.Array]:
        return jax.core.eval_jaxpr(self._traced.jaxpr, self._traced.consts, *inputs)


Trace = tuple[Code, list[jax.Array]]  # With the arrays that the functions closed over.


def recall(fun: object, frozen: Any, signature: Hashable, retrace: Callable[[], Trace]) -> Trace:
    """The trace of `fun`, reused only if nothing in `frozen` but its arrays can have changed.

    `signature` holds all else that the trace depends on, besides JAX's settings.
    """
    kept = _kept_with(getattr(fun, "__self__", fun))
    signature = signature, current_context().serial
    leaves, structure = jax.tree.flatten(frozen, is_leaf=lambda node: isinstance(node, Frozen))
    objects = [leaf.value for leaf in leaves if isinstance(leaf, Frozen)]
    is_constant = all(map(_is_constant, objects)) and _has_only_containers(structure)
    key: Hashable = signature
    if is_constant:
        # The function itself stays out of the key, or it would never be freed.
        held = tuple(x if isinstance(x, Frozen) and x.value is not fun else None for x in leaves)
        key = signature, structure, held
    if not is_constant or (found := kept.get(key)) is None:
        found = retrace()
        if not is_traced(found[1]):
            kept[key] = found
        if len(kept) > _TRACES_PER_FUNCTION:
            del kept[next(iter(kept))]
    if (code := found[0].alike or found[0]) in _recent:
        _recent.remove(code)
    _recent.append(code)
    return found


def _kept_with(owner: object) -> dict[Hashable, Trace]:
    """A table that lives as long as `owner`."""
    if id(owner) not in _by_owner:
        with contextlib.suppress(TypeError):  # Not every object can be referred to weakly.
            weakref.finalize(owner, _by_owner.pop, id(owner))
            _by_owner[id(owner)] = {}
    return _by_owner.get(id(owner), {})


def _has_only_containers(structure: Any) -> bool:
    """False if a pytree class holds something mutable outside its leaves."""
    node = structure.node_data()
    is_plain = node is None or node[0] in (dict, list, tuple) or _is_constant(node[1])
    return is_plain and all(map(_has_only_containers, structure.children()))


def _is_constant(value: object) -> bool:
    """A plain function counts, as it does for `jax.jit`, whatever it closes over."""
    if isinstance(value, _VALUES + _DEFINITIONS):
        return True
    if isinstance(value, tuple | frozenset):
        return all(map(_is_constant, value))
    if isinstance(value, functools.partial):
        return _is_constant((value.func, value.args, *value.keywords.values()))
    if dataclasses.is_dataclass(value) and value.__dataclass_params__.frozen:  # type: ignore[union-attr]
        return all(_is_constant(getattr(value, f.name)) for f in dataclasses.fields(value))
    return False


def _equations(jaxpr: core.Jaxpr) -> Iterator[core.JaxprEqn]:
    for equation in jaxpr.eqns:
        yield equation
        for inner in core.jaxprs_in_params(equation.params):
            yield from _equations(inner)


def _steps(jaxpr: core.Jaxpr) -> int:
    """A guess at how many equations are executed."""

    def of(equation: core.JaxprEqn) -> int:
        is_open_ended = equation.primitive.name == "while"
        passes = _USUAL_PASSES if is_open_ended else equation.params.get("length", 1)
        return 1 + sum(passes * _steps(inner) for inner in core.jaxprs_in_params(equation.params))

    return sum(map(of, jaxpr.eqns))


def _outline(value: Any, seen: dict[int, Hashable]) -> Hashable:
    """Equal only for equal computations. What cannot be compared equals nothing."""
    if isinstance(value, core.Jaxpr | core.ClosedJaxpr):
        if id(value) not in seen:
            consts = _outline(tuple(getattr(value, "consts", ())), seen)
            jaxpr = value if isinstance(value, core.Jaxpr) else value.jaxpr
            seen[id(value)] = consts, _outline_of_jaxpr(jaxpr, seen)
        return seen[id(value)]
    if isinstance(value, tuple | list):
        return type(value), *(_outline(item, seen) for item in value)
    if is_traced(value):
        return object()
    if isinstance(value, jax.Array) and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key):
        return value.dtype, _outline(jax.random.key_data(value), seen)
    if isinstance(value, float | complex) or hasattr(value, "__array__"):
        array = np.asarray(value)
        return array.dtype, array.shape, array.tobytes()
    try:
        hash(value)
    except TypeError:
        return object()
    return value


def _outline_of_jaxpr(jaxpr: core.Jaxpr, seen: dict[int, Hashable]) -> Hashable:
    numbers: dict[core.Var, int] = {}

    def named(atoms: Any) -> Hashable:
        return tuple(
            (atom.aval, _outline(atom.val, seen))
            if isinstance(atom, core.Literal)
            else (atom.aval, numbers.setdefault(atom, len(numbers)))
            for atom in atoms
        )

    def settings(equation: core.JaxprEqn) -> Hashable:
        # A derivative's rule is a new closure at each trace, and changes no value.
        has_rule = equation.primitive.name in _DERIVATIVE_RULES
        names = ["call_jaxpr"] if has_rule else sorted(equation.params)
        return tuple((name, _outline(equation.params[name], seen)) for name in names)

    inputs = named(jaxpr.constvars), named(jaxpr.invars)
    steps = tuple(
        (e.primitive, e.ctx, named(e.invars), settings(e), named(e.outvars)) for e in jaxpr.eqns
    )
    return inputs, steps, named(jaxpr.outvars)
