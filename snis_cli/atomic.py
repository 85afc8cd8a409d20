"""Write a file aside and rename it, so that a final name never holds a partial file."""

import os
import secrets
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path


@contextmanager
def written_aside(final: Path) -> Iterator[Path]:
    """Yield a hidden path beside `final`; it becomes `final` if the block succeeds."""
    aside = final.with_name(f".snis-{secrets.token_hex(8)}.partial")
    try:
        yield aside
        with aside.open("rb+") as file:
            os.fsync(file.fileno())
        os.replace(aside, final)
    finally:
        aside.unlink(missing_ok=True)
