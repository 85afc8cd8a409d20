"""An index that travels to workers as a path, and that each process opens once."""

import os
import threading
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path

from snis_cli.errors import SnisError
from snis_cli.index.model import Index
from snis_cli.index.store import builtin_index, builtin_name, open_index

_opening = threading.Lock()  # A Dask worker starts several tasks at once.


class _ReplacedError(SnisError):
    """The file is no longer the one that the batch began with."""


@dataclass(frozen=True)
class SharedIndex:
    path: Path | None  # None: the `builtin` one
    version: tuple[int, int] | None = None
    builtin: str = "auto"

    @classmethod
    def opened(cls, name: Path | str | None) -> "SharedIndex":
        """Open the index now: a bad one is refused before any work, and forked workers inherit it."""
        builtin = "auto" if name is None else builtin_name(name)
        path = None if name is None or builtin else Path(name)
        while True:
            shared = cls(path.absolute(), _version(path)) if path else cls(None, builtin=builtin or "auto")
            try:
                shared.get()
            except _ReplacedError:
                continue  # Nothing has been restored yet, so the rebuilt index will do.
            return shared

    def get(self) -> Index:
        with _opening:
            return _open(self)


@lru_cache(maxsize=1)
def _open(shared: SharedIndex) -> Index:
    if shared.path is None:
        return builtin_index(shared.builtin)
    index = open_index(shared.path)
    if _version(shared.path) != shared.version:
        raise _ReplacedError(f"{shared.path} has changed since this batch began; run it again")
    return index


def _version(path: Path) -> tuple[int, int] | None:
    try:
        status = os.stat(path)
    except OSError:
        return None  # `open_index` words the refusal.
    return status.st_size, status.st_mtime_ns
