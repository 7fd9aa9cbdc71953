"""Compiled programs that hold none of the user's code, kept on disk for the next process.

Loading an entry runs code, so only what nobody else could have written is loaded. Any fault
means compiling again, never an error.
"""

import contextlib
import functools
import hashlib
import itertools
import os
import pathlib
import pickle
import platform
import sys
import time
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jaxlib
import numpy as np

from dgjax._files import replacing
from dgjax._run.source import Foreign, outline, patches

T = TypeVar("T")

_MOST_BYTES = 200 * 2**20  # About fifty solvers of the default method.
_DRAFT_SECONDS = 3600  # A draft this old was left by a writer that was killed.
_SUFFIX = ".program"
_PACKAGE = pathlib.Path(__file__).parents[2]
_IMPORTED_AT = time.time()
_IDLE_SETTINGS = ("cache", "log", "default_device", "enable_x64")  # They change no solver.


def processor() -> Any:
    """The CPU as a device; the default device only where JAX was told to leave the CPU out."""
    try:
        return jax.local_devices(backend="cpu")[0]
    except RuntimeError:
        return jax.local_devices()[0]


class Entry:
    """The place of a program compiled for `processor()`, or of anything else that pickles.

    `structure` holds all that it depends on besides the software and the processor. If it holds
    anything but plain data, tree structures and dgjax's own classes, nothing is kept. A `trial`
    uses what was loaded, and raises if it does not work.
    """

    def __init__(self, structure: Any, is_wanted: bool = True) -> None:
        self._path: pathlib.Path | None = None
        with contextlib.suppress(Foreign, _Unkeepable, OSError):
            if is_wanted and not patches() and (folder := private_folder("programs")):
                self._key = repr((outline(structure), _source(), _platform(), _settings())).encode()
                self._path = folder / (hashlib.sha256(self._key).hexdigest()[:40] + _SUFFIX)

    @property
    def is_kept(self) -> bool:
        return self._path is not None and processor().platform == "cpu"

    def load(self, trial: Callable[[Any], object]) -> Any:
        """`None` if there is nothing that works."""
        with contextlib.suppress(Exception):
            if self.is_kept and self._path:
                trial(loaded := _unpickled(_load(self._path, self._key)))
                return loaded
        return None

    def store(self, built: T, trial: Callable[[T], object]) -> None:
        with contextlib.suppress(Exception):
            if self.is_kept and self._path and not patches():
                body = _pickled(built)
                # What XLA loaded from JAX's own cache, it writes again without the machine code.
                if jax.config.values["jax_compilation_cache_dir"]:
                    trial(_unpickled(body))
                _store(self._path, self._key, body)
                trim(self._path.parent, _MOST_BYTES)


def private_folder(name: str) -> pathlib.Path | None:
    """A folder of the cache, if that is on, and if it can be made so that only its owner writes."""
    import platformdirs

    chosen = os.environ.get("DGJAX_CACHE_DIR")
    if chosen in ("", "0"):
        return None
    try:
        base = os.path.expanduser(chosen or platformdirs.user_cache_dir("dgjax", appauthor=False))
        if base.startswith("~"):  # There is no home.
            return None
        (folder := pathlib.Path(base) / name).mkdir(mode=0o700, parents=True, exist_ok=True)
        return folder if _is_private(folder.stat()) and os.access(folder, os.W_OK) else None
    except (OSError, RuntimeError, KeyError, ValueError):  # The last three also mean no home.
        return None


class _Unkeepable(Exception):
    pass


def _settings() -> list[tuple[str, str]]:
    settings = jax.config.values | {"XLA_FLAGS": os.environ.get("XLA_FLAGS")}
    names = (name for name in settings if not any(word in name for word in _IDLE_SETTINGS))
    return [(name, str(settings[name])) for name in sorted(names)]


def _is_private(status: os.stat_result) -> bool:
    return os.name != "posix" or (status.st_uid == os.geteuid() and not status.st_mode & 0o022)


@functools.cache
def _source() -> str:
    """A digest of dgjax's files, unless they have changed since they were imported."""
    files = sorted(_PACKAGE.rglob("*.py"))
    digests = b"".join(hashlib.sha256(file.read_bytes()).digest() for file in files)
    if not files or any(_IMPORTED_AT < file.stat().st_mtime <= time.time() for file in files):
        raise _Unkeepable
    return hashlib.sha256(digests).hexdigest()


@functools.cache
def _platform() -> tuple[str, ...]:
    """The machine's name stands in for a processor that cannot be described."""
    traits = ("model name", "flags", "Features", "CPU implementer", "CPU part")
    lines: list[str] = []
    with contextlib.suppress(OSError), open("/proc/cpuinfo") as file:
        first = itertools.takewhile(str.strip, file)  # A blank line ends each core's entry.
        lines = [line for line in first if line.startswith(traits)]
    versions = jax.__version__, jaxlib.__version__, np.__version__, sys.version
    return *versions, sys.platform, platform.machine(), *(lines or [platform.node()])


def _seal(key: bytes, body: bytes) -> bytes:
    return hashlib.sha256(key + body).digest()


def _store(path: pathlib.Path, key: bytes, body: bytes) -> None:
    path.unlink(missing_ok=True)  # A bad entry must not pass on its permissions.
    with replacing(path) as file:
        os.chmod(file.name, 0o600)
        file.write(_seal(key, body) + body)


def _load(path: pathlib.Path, key: bytes) -> bytes:
    with path.open("rb") as file:
        seal, body = file.read(hashlib.sha256().digest_size), file.read()
        if not _is_private(os.fstat(file.fileno())) or seal != _seal(key, body):
            raise _Unkeepable
    with contextlib.suppress(OSError):
        os.utime(path)
    return body


def _pickled(built: Any) -> bytes:
    if not isinstance(built, jax.stages.Compiled):
        return pickle.dumps((False, built))
    from jax.experimental.serialize_executable import (
        serialize,  # It may move: nothing is then kept.
    )

    return pickle.dumps((True, serialize(built)))


def _unpickled(body: bytes) -> Any:
    is_program, stored = pickle.loads(body)
    if not is_program:
        return stored
    from jax.experimental.serialize_executable import deserialize_and_load

    if b"lapack_" in body:  # JAX links these routines only when it lowers a call of one.
        jax.jit(jax.lax.linalg.cholesky).lower(jax.device_put(np.eye(2), processor()))
    device = processor()
    code, inputs, outputs = stored
    return deserialize_and_load(code, inputs, outputs, device.client, [device])


def trim(folder: pathlib.Path, limit: int) -> None:
    """Deletes the least recently used files beyond `limit` bytes, and abandoned drafts."""
    files = [
        (max((s := file.stat()).st_atime, s.st_mtime), s.st_size, file) for file in folder.iterdir()
    ]
    for used, size, file in sorted(files, reverse=True):
        if file.suffix == ".tmp":
            is_spent = used < time.time() - _DRAFT_SECONDS
        else:
            limit -= size
            is_spent = limit < 0
        if is_spent:
            file.unlink(missing_ok=True)
