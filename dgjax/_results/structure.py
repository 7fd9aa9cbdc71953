"""Describes a pytree in JSON's terms, so that files depend on neither pickle nor JAX's version."""

import collections
from typing import Any

import jax
import numpy as np

from dgjax._problem.leaves import carried_leaves, is_key
from dgjax._problem.trees import ARRAYS


def holds_numbers(leaf: object) -> bool:
    """False for a function, a setting or a random key that a model carries along."""
    return isinstance(leaf, ARRAYS) and not is_key(leaf) and leaf.dtype.kind not in "OSU"


def named_leaves(tree: Any) -> dict[str, Any]:
    """Each leaf under its path, such as `.layers.0`; a lone array has the empty name."""
    return {_name(path): leaf for path, leaf in jax.tree.leaves_with_path(tree)}


def columns_of(x: Any, rank: int = 0) -> dict[str, np.ndarray]:
    """Each number of a point under its name in tables. `x` has `rank` leading axes."""
    return {
        f"x{name}" + "".join(f"[{i}]" for i in index): array[(..., *index)]
        for name, leaf in named_leaves(as_containers(x)).items()
        for array in [np.asarray(leaf)]
        for index in np.ndindex(array.shape[rank:])
    }


def describe(tree: Any, leaves: list[Any]) -> Any:
    """The structure, with each leaf appended to `leaves` and replaced by its position there."""
    if tree is None:
        return None
    if jax.tree_util.all_leaves([tree]):
        leaves.append(tree)
        return len(leaves) - 1
    if type(tree) in (list, tuple):
        return {type(tree).__name__: [describe(item, leaves) for item in tree]}
    pairs = [[key, describe(child, leaves)] for key, child in _children(tree)]
    if isinstance(tree, tuple) and hasattr(tree, "_fields"):
        return {"namedtuple": [type(tree).__name__, pairs]}
    return {"dict": pairs}


def rebuild(description: Any, leaves: Any) -> Any:
    """Undoes `describe`. An instance of a user's class comes back as a dict of its children."""
    if description is None:
        return None
    if isinstance(description, int):
        return leaves[description]
    [(kind, content)] = description.items()
    if kind == "dict":
        return {key: rebuild(child, leaves) for key, child in content}
    if kind == "namedtuple":
        name, pairs = content
        fields = collections.namedtuple(name, [key for key, _ in pairs], rename=True)  # type: ignore[misc]
        return fields(*(rebuild(child, leaves) for _, child in pairs))
    return {"list": list, "tuple": tuple}[kind](rebuild(child, leaves) for child in content)


def as_containers(tree: Any) -> Any:
    """Its numbers in nothing but dicts, lists and tuples. Any other leaf becomes `None`."""
    leaves: list[Any] = []
    description = describe(tree, leaves)
    return rebuild(description, [leaf if holds_numbers(leaf) else None for leaf in leaves])


def restructure(tree: Any, like: Any) -> Any:
    """The leaves of `tree` in the classes of `like`, matched by their paths."""
    stored, wanted = named_leaves(tree), named_leaves(like)
    own = zip(wanted.items(), carried_leaves(like), strict=True)
    leaves = {name: leaf for (name, leaf), is_carried in own if is_carried} | stored
    if leaves.keys() != wanted.keys():
        raise ValueError(
            f"like has the leaves {list(wanted)} but the stored x has {list(stored)}. "
            "Give the x0 of the run that was saved."
        )
    return jax.tree.unflatten(jax.tree.structure(like), [leaves[name] for name in wanted])


def _children(node: Any) -> list[tuple[Any, Any]]:
    children = jax.tree.leaves_with_path(node, is_leaf=lambda child: child is not node)
    return [(_key(entry), child) for (entry,), child in children]


def _key(entry: Any) -> Any:
    key = getattr(entry, "key", None)
    return key if type(key) in (str, int, float) else jax.tree_util.keystr((entry,), simple=True)


def _name(path: Any) -> str:
    keys = (str(_key(entry)) for entry in path)
    return "".join(
        f".{key}" if key.isidentifier() or key.isdigit() else f"[{key!r}]" for key in keys
    )
