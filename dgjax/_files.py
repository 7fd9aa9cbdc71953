"""Writing files so that a failure leaves the old one whole."""

import contextlib
import hashlib
import os
import tempfile
import uuid
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO

PathLike = str | os.PathLike[str]


def check_writable(path: PathLike, kind: str = "file") -> None:
    """Raises `OSError`, with the reason, unless `replacing(path)` can work."""
    target = Path(os.path.realpath(path))
    refusal = f"Cannot write the {kind} {path}"
    if target.exists() and not target.is_file():
        raise OSError(f"{refusal}: it is a folder or a device. Name a file.")
    if target.exists() and not os.access(target, os.W_OK):
        raise PermissionError(f"{refusal}: it is read-only. Name another file.")
    try:
        tempfile.TemporaryFile(dir=target.parent).close()
    except OSError as error:
        raise type(error)(
            f"{refusal}: {error.strerror}. Choose a folder that exists and is writable."
        ) from None


@contextlib.contextmanager
def replacing(path: PathLike) -> Iterator[BinaryIO]:
    """A new file that takes the place of `path` once it is complete."""
    check_writable(path)
    target = Path(os.path.realpath(path))
    draft = target.with_name(f"{_draft_prefix(target)}{uuid.uuid4().hex}.tmp")
    try:
        with draft.open("xb") as file:
            if target.exists():
                draft.chmod(target.stat().st_mode)
            yield file
            file.flush()
            os.fsync(file.fileno())
        draft.replace(target)
    finally:
        draft.unlink(missing_ok=True)
    with contextlib.suppress(OSError):  # Not every system can sync a folder.
        folder = os.open(target.parent, os.O_RDONLY)
        try:
            os.fsync(folder)
        finally:
            os.close(folder)


def remove_drafts(path: PathLike) -> None:
    """Clears away what a killed writer of `path` left."""
    target = Path(os.path.realpath(path))
    for draft in target.parent.glob(f"{_draft_prefix(target)}*.tmp"):
        draft.unlink(missing_ok=True)


def _draft_prefix(target: Path) -> str:
    """From a hash, since the name itself may be as long as the system allows."""
    return f".dgjax-{hashlib.sha256(os.fsencode(target.name)).hexdigest()[:16]}-"


def deliver(text: str, path: PathLike | None) -> str:
    """Returns the text, after writing it to `path` if there is one."""
    if path is not None:
        with replacing(path) as file:
            file.write(text.encode(errors="backslashreplace"))
    return text
