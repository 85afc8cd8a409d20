"""Whether this is the same code, and these are the same files, as somewhere else or some time ago."""

import hashlib
import os
from functools import cache
from pathlib import Path


@cache
def source_digest() -> str:
    """Two checkouts may call themselves the same version."""
    package = Path(__file__).parents[1]
    modules = sorted(
        (path for kind in ("py", "[ch]", "json") for path in package.rglob(f"*.{kind}")), key=Path.as_posix
    )
    return hashlib.sha256("".join(module.read_text("utf-8") for module in modules).encode()).hexdigest()


def stamp(path: Path) -> str:
    """Changes when the file does, or any file in an OME-Zarr."""
    digest = hashlib.sha256(os.fsencode(os.path.realpath(path)))
    for status in map(os.stat, sorted(path.rglob("*")) if path.is_dir() else [path]):
        digest.update(f" {status.st_size} {status.st_mtime_ns}".encode())
    return digest.hexdigest()
