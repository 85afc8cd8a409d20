"""The table of formats: how each is recognised, what it can hold, and which module serves it.

To add one, write a `Codec` in formats/ and put its `Format` in `FORMATS`.
"""

import importlib
import os
import re
import stat
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Protocol, cast

from snis_cli.atomic import is_store
from snis_cli.errors import SnisError
from snis_cli.imagefile.faults import reading
from snis_cli.imagefile.foreign import foreign_format
from snis_cli.imagefile.output import Output
from snis_cli.imagefile.source import ImageFile


class Codec(Protocol):
    """What each format's module provides."""

    def read(self, path: Path) -> ImageFile: ...

    def write(self, output: Output, file: Any) -> None:
        """`file` is open for writing. OME-Zarr is given a folder's path instead."""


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
    colour: bool = True
    module: str | None = None  # If it is not the format's name.
    extra: tuple[str, str] | None = None  # The extra that it needs, and the library in it.
    # For files that start with nothing distinctive, and so must also have one of the extensions.
    weak_signature: bytes | None = None

    def codec(self, path: Path) -> Codec:
        """The format's module. `path` is the file to name if an optional library is missing."""
        try:
            return cast(
                Codec, importlib.import_module(f"{__package__}.formats.{self.module or self.name.lower()}")
            )
        except ModuleNotFoundError as error:
            if not self.extra or not (error.name or "").startswith(self.extra[1]):
                raise
            extra, library = self.extra
            raise SnisError(
                f"{path}: {self.name} needs {library}; run pip install 'snis-cli[{extra}]'"
            ) from error


_NOTHING = rb"(?!)"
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
FITS = Format(
    "FITS",
    (".fits", ".fit", ".fts", ".fz"),
    rb"SIMPLE  =",
    _FITS_TYPES,
    stacks=True,
    extra=("fits", "astropy"),
)
_MRC_MODE = rb".{12}(.\0\0\0|\0\0\0.)"
MRC = Format(
    "MRC",
    (".mrc", ".mrcs"),
    _MRC_MODE + rb".{192}MAP",
    ("int8", "uint8", "int16", "uint16", "float16", "float32"),
    stacks=True,
    colour=False,
    extra=("mrc", "mrcfile"),
    weak_signature=_MRC_MODE,
)
ZARR = Format("OME-Zarr", (".zarr",), _NOTHING, stacks=True, module="zarr", extra=("zarr", "zarr"))
JPEG_2000 = Format(
    "JPEG 2000",
    (".jp2", ".j2k"),
    rb"\0\0\0\x0cjP  \r\n\x87\n|\xff\x4f\xff\x51",
    _BYTE_OR_WORD,
    alpha=True,
    module="others",
)
TGA = Format(
    "TGA",
    (".tga",),
    _NOTHING,
    _BYTE,
    alpha=True,
    longest_side=65535,
    module="others",
    weak_signature=rb".[\0\1][\1-\3\x09-\x0b]",
)

FORMATS = (PNG, TIFF, JPEG, BMP, WEBP, GIF, PNM, NPY, FITS, MRC, ZARR, JPEG_2000, TGA)
BY_NAME = {known.name: known for known in FORMATS}
BY_EXTENSION = {extension: known for known in FORMATS for extension in known.extensions}

_SIGNATURE_BYTES = 256


def _format_by_content(path: Path) -> Format | None:
    with path.open("rb") as file:
        start = file.read(_SIGNATURE_BYTES)
    found = next((known for known in FORMATS if re.match(known.signature, start, re.DOTALL)), None)
    named = BY_EXTENSION.get(path.suffix.lower())
    return found or (
        named if named and re.match(named.weak_signature or _NOTHING, start, re.DOTALL) else None
    )


def is_image_folder(path: Path) -> bool:
    """Whether `path` is a folder that is one image, not one to search."""
    return is_store(path) or (path.suffix.lower() in ZARR.extensions and os.path.isdir(path))


def looks_like_image(path: Path) -> bool:
    """Whether a folder walk should take `path`: it has an image's extension or an image's content."""
    if path.suffix.lower() in BY_EXTENSION:
        return True
    try:
        return path.is_file() and _format_by_content(path) is not None
    except OSError:
        return False


def why_unread(path: Path) -> str | None:
    """For a picture that a folder walk passes over: its format, and the converter or extra that it needs."""
    return None if looks_like_image(path) else foreign_format(path)


def open_image(path: Path, *, scratch: Path | None = None) -> ImageFile:
    """Read the header of `path`, in the format that its content shows.

    A large plane that cannot be read in windows is unpacked in `scratch`, or else the temporary folder.
    """
    with reading(path, "image"):
        found = ZARR if is_image_folder(path) else _format_of_file(path)
    codec = found.codec(path)
    with reading(path, found.name):
        image = codec.read(path)
    image.scratch = scratch
    return image


def _format_of_file(path: Path) -> Format:
    status = path.stat()
    # Opening a named pipe would wait for ever.
    if not stat.S_ISREG(status.st_mode):
        raise SnisError(f"{path}: not a regular file; name an image file")
    if status.st_size == 0:
        raise SnisError(f"{path}: the file is empty; copy or export it again")
    if (found := _format_by_content(path)) is None:
        if foreign := foreign_format(path):
            raise SnisError(f"{path}: {foreign}")
        names = ", ".join(known.name for known in FORMATS)
        raise SnisError(f"{path}: not an image in a known format; convert it to one of {names}")
    return found
