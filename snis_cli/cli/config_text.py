"""Read a TOML file however an editor saved it."""

import codecs
import re
import tomllib
from pathlib import Path
from typing import Any

from snis_cli.errors import SettingsError

_LARGEST = 1 << 16
# UTF-32 comes first because its little-endian mark begins with that of UTF-16.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_toml(path: Path) -> dict[str, Any]:
    try:
        with path.open("rb") as file:
            data = file.read(_LARGEST + 1)
    except OSError as error:
        raise SettingsError(f"{path}: cannot be read ({error.strerror}); check --config") from error
    if len(data) > _LARGEST:
        raise SettingsError(f"{path}: is over {_LARGEST // 1024} KiB, too large for a config; check --config")
    # Marks turn up mid-file when configs are joined, and old DOS tools end a file with Ctrl-Z.
    text = re.sub(r"\r+\n|\r", "\n", _decode(data)).replace("\ufeff", "").rstrip("\x1a")
    try:
        return tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        place = re.search(r"at line (\d+)", str(error))
        lines = text.rstrip().split("\n")
        line = lines[min(int(place[1]), len(lines)) - 1] if place else lines[-1]
        raise SettingsError(f"{path}: {error} in {line.strip()[:60]!r}; {_remedy(line)}") from error


def _decode(data: bytes) -> str:
    """Bytes that mean nothing become U+FFFD: harmless in a comment, and refused in a value."""
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), None)
    if encoding is None and b"\0" in data[:2]:  # TOML starts with ASCII, which UTF-16 pads with a zero.
        encoding = "utf-16-be" if data[0] == 0 else "utf-16-le"
    return data.decode(encoding or "utf-8", "replace")


def _remedy(line: str) -> str:
    if not line.isascii():
        return "use plain spaces and straight quotes, and save the file as UTF-8"
    if "\\" in line:
        return "put a path with backslashes in single quotes"
    return 'write each setting once, like sigma = 2.5, noise = "poisson" or augment = true'
