"""The table of formats: how each is recognised, what it can hold, and which module serves it."""

import importlib
import re
import stat
from dataclasses import dataclass
from pathlib import Path
from typing import BinaryIO, Protocol, cast

from snis_cli.errors import SnisError
from snis_cli.imagefile.faults import reading
from snis_cli.imagefile.output import Output
from snis_cli.imagefile.source import ImageFile


class Codec(Protocol):
    """What each format's module provides."""

    def read(self, path: Path) -> ImageFile: ...

    def write(self, output: Output, file: BinaryIO) -> None: ...


@dataclass(frozen=True)
class Format:
    """`signature` matches the first bytes. Empty `dtypes` means any integer or float."""

    name: str
    extensions: tuple[str, ...]
    signature: bytes
    dtypes: tuple[str, ...] = ()
    alpha: bool = False
    stacks: bool = False
    animations: bool = False
    longest_side: int = 2**31 - 1

    def codec(self, path: Path) -> Codec:
        """The format's module. `path` is the file to name if an optional library is missing."""
        try:
            return cast(Codec, importlib.import_module(f"{__package__}.{self.name.lower()}"))
        except ModuleNotFoundError as error:
            if not (error.name or "").startswith("astropy"):
                raise
            raise SnisError(f"{path}: FITS needs astropy; run pip install 'snis-cli[fits]'") from error


_BYTE = ("uint8",)
_BYTE_OR_WORD = ("uint8", "uint16")
_FITS_TYPES = (*(f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)), "float32", "float64")

PNG = Format("PNG", (".png", ".apng"), rb"\x89PNG\r\n\x1a\n", _BYTE_OR_WORD, alpha=True, animations=True)
TIFF = Format(
    "TIFF",
    (".tif", ".tiff", ".btf", ".tf8", ".tf2", ".stk", ".lsm"),
    rb"II[*+]\x00|MM\x00[*+]",
    alpha=True,
    stacks=True,
)
JPEG = Format("JPEG", (".jpg", ".jpeg", ".jpe", ".jfif"), rb"\xff\xd8\xff", _BYTE, longest_side=65500)
# "BM" and "P5" can start a note, so these two signatures reach further into the header.
BMP = Format("BMP", (".bmp",), rb"BM.{12}[\x0c\x28\x34\x38\x40\x6c\x7c]\x00\x00\x00", _BYTE, alpha=True)
PNM = Format(
    "PNM",
    (".pgm", ".ppm", ".pbm", ".pnm"),
    rb"P[1-6]\s*(#[^\r\n]*+\s*)*+(\d+\s+[\d#]|\d*\s*\Z)",
    _BYTE_OR_WORD,
)
WEBP = Format("WebP", (".webp",), rb"RIFF.{4}WEBP", _BYTE, alpha=True, animations=True, longest_side=16383)
GIF = Format("GIF", (".gif",), rb"GIF8[79]a", _BYTE, animations=True, longest_side=65535)
NPY = Format("NPY", (".npy",), rb"\x93NUMPY", alpha=True, stacks=True)
FITS = Format("FITS", (".fits", ".fit", ".fts", ".fz"), rb"SIMPLE  =", _FITS_TYPES, stacks=True)

FORMATS = (PNG, TIFF, JPEG, BMP, WEBP, GIF, PNM, NPY, FITS)
BY_NAME = {known.name: known for known in FORMATS}
BY_EXTENSION = {extension: known for known in FORMATS for extension in known.extensions}

_SIGNATURE_BYTES = 256


def _format_by_content(path: Path) -> Format | None:
    with path.open("rb") as file:
        start = file.read(_SIGNATURE_BYTES)
    return next((known for known in FORMATS if re.match(known.signature, start, re.DOTALL)), None)


def looks_like_image(path: Path) -> bool:
    """Whether a folder walk should take `path`: it has an image's extension or an image's content."""
    if path.suffix.lower() in BY_EXTENSION:
        return True
    try:
        return path.is_file() and _format_by_content(path) is not None
    except OSError:
        return False


def open_image(path: Path) -> ImageFile:
    """Read the header of `path`, in the format that its content shows."""
    with reading(path, "image"):
        status = path.stat()
        # Opening a named pipe would wait for ever.
        if not stat.S_ISREG(status.st_mode):
            raise SnisError(f"{path}: not a regular file; name an image file")
        if status.st_size == 0:
            raise SnisError(f"{path}: the file is empty; copy or export it again")
        found = _format_by_content(path)
    if found is None:
        names = ", ".join(known.name for known in FORMATS)
        raise SnisError(f"{path}: not an image in a known format; convert it to one of {names}")
    codec = found.codec(path)
    with reading(path, found.name):
        return codec.read(path)
