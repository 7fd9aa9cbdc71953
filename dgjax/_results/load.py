"""Reads a saved result or comparison."""

from typing import Any

from dgjax._files import PathLike
from dgjax._results.archive import damaged, read_archive
from dgjax._results.comparison import Comparison
from dgjax._results.fit import Fit
from dgjax._results.result import Result, join, with_points
from dgjax._results.structure import restructure

_KINDS = {kind._KIND: kind for kind in (Result, Fit)}


def load(path: PathLike, like: Any = None) -> Any:
    """Reads the file that `save` wrote. It runs no code from it.

    Args:
        path: The file.
        like: For a `Result` whose `x` held your own pytree classes, a point such as `x0` from
            which to take them. Without it, each instance comes back as a dict of its fields.
            It also supplies what a model holds besides numbers, which no file stores.

    Returns:
        A `Result`, `Fit` or `Comparison` of NumPy arrays, in the precision that was saved.

    Raises:
        ValueError: If the file is damaged, of another kind, or from a newer version of dgjax.

    Examples:
        >>> import pathlib, tempfile
        >>> import dgjax
        >>> kinked = lambda x: abs(x - 1).sum()
        >>> result = dgjax.minimize(kinked, bounds=[(-5, 5)] * 2, method="es-plus")
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     result.save(path := pathlib.Path(folder, "result.npz"))
        ...     dgjax.load(path).x.round(2).tolist()
        [1.0, 1.0]
    """
    facts, arrays = read_archive(path)
    try:
        kind = _KINDS.get(facts["kind"])
        loaded = join(facts, arrays, kind) if kind else _comparison(facts, arrays)
    except (KeyError, TypeError, ValueError) as error:
        raise damaged(path, error) from None
    if like is None:
        return loaded
    if isinstance(loaded, Comparison):
        raise ValueError(f"like is for a single Result, but {path} holds a Comparison.")
    return with_points(loaded, lambda point: restructure(point, like))


def _comparison(facts: dict[str, Any], arrays: list[Any]) -> Comparison:
    parts = zip(facts["pairs"], facts["results"], arrays, strict=True)
    results = {(problem, method): join(*part) for (problem, method), *part in parts}
    return Comparison(results, facts["targets"], facts["minima"])
