"""Read and hash an index on another core, while this one is still importing numpy."""

import hashlib
import os
import threading
from contextlib import suppress
from pathlib import Path

# HDF5 leaves the first bytes of a file to its owner. Ours hold one line, with a digest of the rest.
HEADER_BYTES = 512
# Anything larger is read only once its header has been checked.
MOST_BYTES = 2**28

_begun: dict[str, tuple[threading.Thread, list[tuple[os.stat_result, bytes, str]]]] = {}


def builtin_path(name: str = "photographs") -> Path:
    return Path(__file__).with_name("index") / f"{name}.h5"


def read_ahead(path: str | os.PathLike[str]) -> None:
    """Any fault is left for the real opening to name."""

    def read() -> None:
        with suppress(OSError, ValueError):
            if os.path.isfile(path) and os.path.getsize(path) < MOST_BYTES:
                found.append(_read(path))

    found: list[tuple[os.stat_result, bytes, str]] = []
    _begun.clear()
    _begun[os.path.abspath(path)] = (thread := threading.Thread(target=read, daemon=True)), found
    thread.start()


def content_of(path: str | os.PathLike[str]) -> tuple[bytes, str]:
    """The whole file, and the SHA-256 of what follows its header."""
    if begun := _begun.pop(os.path.abspath(path), None):
        begun[0].join()
        for status, content, digest in begun[1]:
            if _version(status) == _version(os.stat(path)):
                return content, digest
    return _read(path)[1:]


def digest_of(body: memoryview) -> str:
    return hashlib.sha256(body).hexdigest()


def _read(path: str | os.PathLike[str]) -> tuple[os.stat_result, bytes, str]:
    with open(path, "rb", buffering=0) as file:
        status, content = os.fstat(file.fileno()), file.readall()
    return status, content, digest_of(memoryview(content)[HEADER_BYTES:])


def _version(status: os.stat_result) -> tuple[int, ...]:
    return status.st_ino, status.st_size, status.st_mtime_ns
