"""The checkpoint file: a zip of NumPy arrays and a JSON header, replaced atomically.

What is the user's is under `state/`, `journal/`, `witness/`, `asked/`, `added/` and `log/`. What
the method has learned is under `learned/`, and is dropped when the method is no longer the same.
"""

import dataclasses
import filecmp
import io
import itertools
import json
import os
import pathlib
import shutil
import zipfile
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from dgjax._checkpoint import journal, migrations
from dgjax._checkpoint.fingerprint import NAMES, describe, difference, settings_of
from dgjax._checkpoint.migrations import LEARNED, STATE, VERSION, Contents
from dgjax._checkpoint.recall import most_free
from dgjax._files import check_writable, remove_drafts, replacing
from dgjax._problem.trees import thaw
from dgjax._problem.warn import warn
from dgjax._run.job import Job
from dgjax._run.packing import Packed
from dgjax._run.program import IDENTITY, Program
from dgjax.methods import Method, get, names
from dgjax.methods._forms import on_lattice

_FORMAT, _HEADER = "dgjax checkpoint", "header.json"
_SEARCHES = ("search", "noisy_search")
_RENEWABLE = ("batch", "turn", "audit")  # Parts of a search that a run works out again from zeros.
_IF_NOISY = "revisions if noisy"
# What `resume="anyway"` lets differ, besides code and method.
_DATA = ("args", "batch_args", NAMES)


class Checkpoint:
    """A path that holds a whole checkpoint of one search or nothing, whenever the process dies."""

    def __init__(
        self,
        path: Any,
        job: Job,
        identities: np.ndarray,
        kind: str,
        resume: str = "checked",
        process: str = "0 of 1",
        is_padded: bool = True,
    ) -> None:
        if not isinstance(path, str | os.PathLike):
            raise TypeError(f"A checkpoint must be the path of a file, but is {path!r}.")
        # Absolute, because an objective may change the working folder.
        self.path = pathlib.Path(path).expanduser().resolve()
        if self.path.is_dir():
            raise IsADirectoryError(f"The checkpoint {self.path} is a folder. Name a file in it.")
        self._job, self._identities, self.is_checked = job, identities, read_resume(resume)
        self._search = describe(job, identities, kind) | {"the process": process}
        self._settings = settings_of(thaw(job.method))
        equals = (name for name in names() if settings_of(get(name)) == self._settings)
        self._name = job.method_name or next(equals, None)
        self.is_padded = is_padded  # A run from a file without size classes goes on without them.

    def check_writable(self) -> None:
        """Also clears away what a killed writer left."""
        check_writable(self.path, "checkpoint")
        remove_drafts(self.path)

    def check_search(self) -> Contents:
        """Refuses a file that is not of this search. Only its header is in the current form."""
        header, arrays = self._unzip()
        header = migrations.upgrade_header(header)
        stored = {name: text for name, text in header["search"].items() if name not in _DATA}
        if reason := difference(stored, self._search):
            mend = "Repeat the call that wrote it, or give another path."
            raise self.refusal(f"is of a different search: {reason}", mend)
        self.check(difference(header["search"], self._search))
        if self._name is None or self._name != header["method"]["name"]:
            self.check(difference(header["method"]["settings"], self._settings))
        return Contents(header, arrays)

    def read(self) -> Contents:
        """The contents in the current version's form, if this search can go on from them."""
        contents = self.check_search()
        self.is_padded = bool(contents.header.get("padded"))
        try:
            contents = migrations.upgrade_arrays(contents, self._job, self._identities)
        except ValueError as error:  # The user's own method, with a part that has changed.
            reason = f"waits for values at points that its method no longer gives ({error})"
            raise self.refusal(reason, "Tell them with dgjax 0.1, and save again.") from None
        told = int(contents.arrays[f"{STATE}record.nfev"].max(initial=0))
        spent = max(told, journal.most_calls("journal", contents.arrays))
        spent -= most_free(contents.arrays)
        if spent > (budget := int(self._job.limits.max_evals)):
            reason = f"has spent {spent:,} evaluations, more than max_evals={budget:,}"
            raise self.refusal(reason, f"Give max_evals of at least {spent:,}.")
        return contents

    def check(self, reason: str | None) -> None:
        """Refuses a difference that the user could choose to accept."""
        if reason and self.is_checked:
            raise self.refusal(
                f"is of a different search: {reason}",
                'Repeat the call that wrote it, give another path, or pass resume="anyway".',
            )

    def states(self, stored: Contents, program: Program) -> Packed:
        """If the method has changed, they keep the user's part and begin again from the best."""
        packed = program.packing.zeros(len(stored.arrays["runs"]))
        if not len(stored.arrays["runs"]):
            return packed
        places = program.packing.to_named(packed)
        leaves: dict[str, Any] = {name: stored.arrays.get(_member(name)) for name in places}
        misfits = {
            name
            for name, leaf in leaves.items()
            if leaf is None or (leaf.dtype, leaf.shape) != (places[name].dtype, places[name].shape)
        }
        for name in misfits:
            if name.startswith("record."):
                raise self.refusal(f"holds a state that does not fit this search: {name}")
        dropped = {_part(name) for name in misfits}
        dropped |= {_part(n) for n in _learned(stored) if n not in places}
        if self._has_changed(stored, program, dropped):
            dropped |= {_part(name) for name in places if name.startswith(_SEARCHES)}
            leaves["tally.earlier_iterations"] = stored.arrays["nit"]
            leaves["tally.restarts"] = stored.arrays[f"{STATE}tally.restarts"] + 1
            self._announce_restart()
        elif not stored.has_shown_noise:
            dropped |= {_part(name) for name in places if name.startswith("noisy_search.")}
        kept = {n: places[n] if _part(n) in dropped else leaf for n, leaf in leaves.items()}
        return program.packing.from_named(kept)

    def write(
        self, program: Program, runs: np.ndarray, packed: Packed, extras: dict[str, np.ndarray]
    ) -> None:
        """`extras` holds at least each run's `nit`, which only its method can tell."""
        leaves = program.packing.to_named(packed)
        arrays = {_member(name): leaf for name, leaf in leaves.items()} | {"runs": runs} | extras
        method = {"name": self._name, "settings": self._settings, **self._revision(program)}
        header = {"format": _FORMAT, "version": VERSION, "arrays": list(arrays)}
        header |= {"search": self._search, "method": method, "padded": self.is_padded}
        with replacing(self.path) as file, zipfile.ZipFile(file, "w") as members:
            members.writestr(zipfile.ZipInfo(_HEADER), json.dumps(header))
            for name, array in arrays.items():
                with members.open(f"{name}.npy", "w", force_zip64=True) as member:
                    np.save(member, array, allow_pickle=False)

    def refusal(self, reason: str, mend: str = "Give another path, or delete it.") -> ValueError:
        return ValueError(f"The checkpoint {self.path} {reason}. It was left as it is. {mend}")

    def other_sizes(self, subject: str, stored: int | None, found: int | None) -> ValueError:
        reason = f"is of a search in which {subject} returned {stored} values, and not {found}"
        return self.refusal(reason, "For other data, give another path and x0=result.x.")

    def _unzip(self) -> Contents:
        with self.path.open("rb") as file:
            try:
                with zipfile.ZipFile(file) as members:  # Reading a member whole checks its CRC.
                    header = json.loads(members.read(_HEADER))
                    if header["format"] != _FORMAT or header["version"] < 1:
                        raise ValueError("unknown format")
                    arrays = {
                        name: np.load(io.BytesIO(members.read(f"{name}.npy")), allow_pickle=False)
                        for name in (header["arrays"] if header["version"] <= VERSION else ())
                    }
            except Exception as error:  # Damage shows as a dozen different kinds.
                raise self.refusal(f"is damaged, or is not a dgjax checkpoint ({error})") from None
        if header["version"] > VERSION:
            reason = f"has format version {header['version']}, but this dgjax reads up to {VERSION}"
            raise self.refusal(reason, "Upgrade dgjax.")
        return Contents(header, arrays)

    def _revision(self, program: Program) -> dict[str, Any]:
        """What gives the learned leaves their meaning, besides their names and shapes."""
        exact, noisy = program.once("revisions", lambda: _revisions(program))
        return {"revisions": exact, _IF_NOISY: noisy, "rescaled": self._job.space.is_rescaled}

    def _has_changed(self, stored: Contents, program: Program, dropped: set[str]) -> bool:
        method, is_noisy = stored.header["method"], stored.has_shown_noise
        in_use = _SEARCHES if is_noisy else _SEARCHES[:1]
        revision = {n: v for n, v in self._revision(program).items() if is_noisy or n != _IF_NOISY}
        parts = (part.partition(".") for part in dropped)
        return (
            any(search in in_use and part not in _RENEWABLE for search, _, part in parts)
            or any(method[name] != value for name, value in revision.items())
            or difference(method["settings"], self._settings) is not None
        )

    def _announce_restart(self) -> None:
        try:
            note = f"The old file is kept as {self._keep_copy()}."
        except OSError as error:
            note = f"No copy of the old file could be kept: {error}."
        warn(
            f"The method has changed since the checkpoint {self.path} was written, so it begins "
            f"again from the best point. All evaluations still count. {note}"
        )

    def _keep_copy(self) -> pathlib.Path:
        suffixes = itertools.chain([".old"], (f".old{n}" for n in itertools.count(2)))
        copies = (self.path.with_name(self.path.name + suffix) for suffix in suffixes)
        copy = next(c for c in copies if not c.exists() or filecmp.cmp(c, self.path, shallow=False))
        with self.path.open("rb") as old, replacing(copy) as new:
            shutil.copyfileobj(old, new)
        return copy


def read_resume(resume: object) -> bool:
    """Whether to check that the functions are those of the file."""
    if not isinstance(resume, str) or resume not in ("checked", "anyway"):
        raise ValueError(f'resume must be "checked" or "anyway", but is {resume!r}.')
    return resume == "checked"


def _member(leaf: str) -> str:
    return (LEARNED if leaf.startswith(_SEARCHES) else STATE) + leaf


def _learned(stored: Contents) -> list[str]:
    return [name.removeprefix(LEARNED) for name in stored.arrays if name.startswith(LEARNED)]


def _part(leaf: str) -> str:
    """Such as `search.method` or `record.x`: what is kept or dropped as a whole."""
    return ".".join(leaf.split(".")[:2])


def _revisions(program: Program) -> list[dict[str, int]]:
    """Of the parts that do the method's work: on this task, and if its function shows noise.

    Revision 1 is left out, as it is in files of format 1.
    """
    found: list[dict[str, int]] = []

    def visit(leaves: list[Any], identity: jax.Array) -> None:
        run = program.run(leaves, identity)
        for task in (run.task, dataclasses.replace(run.task, noisy=True)):
            parts = _parts(on_lattice(thaw(run.job.method), task))
            found.append(
                {type(p).__name__: p.state_revision for p in parts if p.state_revision > 1}
            )

    with jax.enable_x64(any(leaf.dtype == np.float64 for leaf in program.leaf_types)):
        jax.eval_shape(visit, program.leaf_types, IDENTITY)
    return found


def _parts(method: Method) -> Iterator[Method]:
    yield method
    for part in jax.tree.leaves(vars(method), is_leaf=lambda node: isinstance(node, Method)):
        if isinstance(part, Method):
            yield from _parts(part)
