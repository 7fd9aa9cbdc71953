"""The file format of results: a NumPy `.npz` of plain arrays, with a JSON header among them."""

import json
import zipfile
from typing import Any

import numpy as np

from dgjax._files import PathLike, replacing
from dgjax._results.structure import describe, rebuild

_FORMAT, _VERSION = "dgjax-results", 3
_OLDEST_WRITTEN = 2  # Only a fit and a log need more, so dgjax 0.2 can read any other file.


def write_archive(path: PathLike, facts: dict[str, Any], arrays: Any) -> None:
    """Stores `facts`, which JSON can hold, and `arrays`, a pytree."""
    leaves: list[Any] = []
    has_log = any(
        "evaluations" in own for own in (arrays if isinstance(arrays, list) else [arrays])
    )
    version = _VERSION if has_log or facts["kind"] == "fit" else _OLDEST_WRITTEN
    header = {"format": _FORMAT, "version": version, "facts": facts}
    header["arrays"] = describe(arrays, leaves)
    members: dict[str, Any] = {str(i): np.asarray(leaf) for i, leaf in enumerate(leaves)}
    if any(member.dtype.hasobject for member in members.values()):
        raise TypeError("Only a result whose fields are arrays of numbers can be saved.")
    with replacing(path) as file:
        np.savez_compressed(file, header=np.bytes_(json.dumps(header).encode()), **members)


def read_archive(path: PathLike) -> tuple[dict[str, Any], Any]:
    """The facts and the arrays, in today's form.

    Raises `ValueError` for a foreign, damaged or newer file.
    """
    with open(path, "rb") as file:
        try:
            with zipfile.ZipFile(file) as archive:
                if (broken := archive.testzip()) is not None:
                    raise ValueError(f"the checksum of {broken} is wrong")
            file.seek(0)
            with np.load(file, allow_pickle=False) as members:
                header = json.loads(members["header"].item())
                if header["format"] != _FORMAT:
                    raise ValueError(f"its format is {header['format']!r}")
                if header["version"] <= _VERSION:
                    leaves = {int(name): members[name] for name in members if name != "header"}
                    facts, arrays = header["facts"], rebuild(header["arrays"], leaves)
                    return facts, _from_version_1(arrays) if header["version"] == 1 else arrays
        except Exception as error:  # Damage surfaces as whatever zipfile, zlib or NumPy raise.
            raise damaged(path, error) from None
    raise ValueError(
        f"{path} has format version {header['version']}, newer than version {_VERSION}, which "
        "this dgjax reads. Upgrade dgjax."
    )


def _from_version_1(arrays: Any) -> Any:
    """It had no `fun_error`: every value was taken to be exact."""
    if isinstance(arrays, list):  # A comparison.
        return list(map(_from_version_1, arrays))
    return arrays | {"fun_error": np.zeros_like(arrays["fun"])}


def damaged(path: PathLike, error: Exception) -> ValueError:
    return ValueError(
        f"{path} is damaged, or is not a saved result ({type(error).__name__}: {error}). "
        "dgjax.load reads what `save` wrote, not CSV, JSON or checkpoints."
    )
