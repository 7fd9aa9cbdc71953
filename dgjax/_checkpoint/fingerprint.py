"""What tells one search from another, in terms that no version of JAX changes.

Data and settings are compared by digests. The functions themselves are left to `evidence`.
"""

import dataclasses
import hashlib
import types
from collections.abc import Iterable, Iterator
from typing import Any

import jax
import numpy as np

from dgjax._problem.functions import Functions
from dgjax._problem.names import Names
from dgjax._problem.penalty import least_tolerance
from dgjax._problem.space import Space
from dgjax._problem.trees import ARRAYS
from dgjax._run.job import Job
from dgjax.methods.protocol import Method

TRACEABLE, HOST, ASK_AND_TELL = "traceable", "host", "ask and tell"
NAMES = "the names and shapes of the variables"
_DEEPEST_CLOSURE = 12  # A schedule in a chain of Optax transformations is nine levels down.


def describe(job: Job, identities: np.ndarray, kind: str) -> dict[str, str]:
    """All that decides a search but its functions, method and limits, by names that users know."""
    assert isinstance(job.functions, Functions)
    space, constraints, args = job.space, job.functions.constraints, job.functions.args
    settings, _, data = job.variation or ({}, None, ())
    dtype = space.lower.dtype
    tolerance = least_tolerance(dtype) if job.equality_tol is None else job.equality_tol
    if kind == HOST:  # A Python function may keep a log in these, so only evidence can tell.
        args = tuple(None if isinstance(arg, list | dict) else arg for arg in args)
    return {
        "the kind of objective": kind,
        "the number of variables": str(space.layout.size),
        NAMES: _names(space),
        "the precision": dtype.name,
        "bounds": digest((space.lower, space.upper)),
        "x0 or warm_start": digest(
            space.starts if space.known is None else (space.starts, space.known)
        ),
        "integrality": digest(space.integer),
        "args": digest(args),
        "constraints": digest([(c.range.low, c.range.high, c.args) for c in constraints]),
        "equality_tol": _shown(np.asarray(tolerance, dtype)),
        "maximize": str(job.maximize),
        "stochastic": str(job.stochastic),
        "loss": str(job.loss),
        "parallel": str(job.parallel),
        "history": str(job.history_size),
        "grid": digest(list(settings.items())),
        "batch_args": digest(data),
        "the number of runs": str(len(identities)),
        "the key or seeds": digest(identities),
    }


def settings_of(value: Any, path: str = "method") -> dict[str, str]:
    """The class and the settings of a method and of each of its parts, by path."""
    if isinstance(value, Method):
        parts = {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}
        found = {path: type(value).__name__}
    elif isinstance(value, tuple | list) and any(isinstance(part, Method) for part in value):
        parts, found = dict(enumerate(value)), {f"the length of {path}": str(len(value))}  # type: ignore[arg-type]
    elif all(_plain(leaf) for leaf in jax.tree.leaves(value)):
        return {path: _shown(value)}
    else:  # Such as an Optax optimiser, which hides its learning rate in closures.
        return {f"what {path} holds": _hash(_contents(value, _DEEPEST_CLOSURE))}
    for name, part in parts.items():
        found |= settings_of(part, f"{path}.{name}")
    return found


def difference(stored: dict[str, str], given: dict[str, str]) -> str | None:
    """The first difference, in words. What only one of two versions describes is none."""
    for name, new in given.items():
        if (old := stored.get(name, new)) != new:
            opaque = old.startswith("#") or new.startswith("#")
            old, new = ("not given" if text == "None" else text for text in (old, new))
            return f"it differs in {name}" if opaque else f"{name} was {old} and is now {new}"
    return None


def digest(tree: Any) -> str:
    """Of the numbers, arrays and text in a pytree. Other leaves count only by their place."""
    leaves = jax.tree.leaves(tree, is_leaf=lambda node: node is None)
    return _hash(_plain(leaf) or b"?" for leaf in leaves)


def _names(space: Space) -> str:
    """A dict's variables lie in sorted order, so new names could exchange their values."""
    leaves = Names.of(space.layout.unflatten(space.lower)).leaves()
    return _hash(ascii(leaf).encode() for leaf in leaves)


def _shown(value: Any) -> str:
    if value is None or isinstance(value, bool | str):
        return str(value)
    if isinstance(value, (int, float, *ARRAYS)) and np.ndim(value) == 0:
        return repr(float(value)).removesuffix(".0")
    return digest(value)


def _hash(parts: Iterable[bytes]) -> str:
    total = hashlib.sha256()
    for part in parts:
        total.update(hashlib.sha256(part).digest())
    return "#" + total.hexdigest()[:32]


def _plain(value: Any) -> bytes | None:
    if value is None or isinstance(value, str | bytes):
        return ascii(value).encode()
    if not isinstance(value, (int, float, complex, *ARRAYS)):
        return None
    if isinstance(value, jax.Array) and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key):
        value = jax.random.key_data(value)
    array = np.asarray(value)
    if array.dtype.hasobject:
        return str(value).encode() if isinstance(value, int) else None
    if array.dtype.kind in "iuf":  # Equal numbers are equal data, whatever their type.
        wide = array.astype("<f8")
        array = array if array.dtype.kind != "f" and np.any(np.abs(wide) >= 2**53) else wide
    return str(array.shape).encode() + array.tobytes()


def _contents(value: Any, depth: int) -> Iterator[bytes]:
    for leaf in jax.tree.leaves(value) if depth else ():
        yield _plain(leaf) or getattr(leaf, "__name__", type(leaf).__name__).encode()
        if isinstance(leaf, types.FunctionType):
            cells = [c.cell_contents for c in leaf.__closure__ or () if c != types.CellType()]
            yield from _contents([c for c in cells if c is not leaf], depth - 1)
        elif not isinstance(leaf, (type, types.ModuleType, *ARRAYS)):  # A partial, or an object.
            held = [getattr(leaf, name, None) for name in ("func", "args", "keywords", "__dict__")]
            yield from _contents(held, depth // 2)
