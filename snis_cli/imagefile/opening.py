"""Recognise a file's format, by its content or in a folder walk, and open it."""

import os
import re
import stat
from pathlib import Path

from snis_cli.atomic import is_store
from snis_cli.errors import SnisError
from snis_cli.imagefile.faults import reading
from snis_cli.imagefile.foreign import foreign_format
from snis_cli.imagefile.registry import BY_EXTENSION, DICOM, FORMATS, ZARR, Format
from snis_cli.imagefile.source import ImageFile

_SIGNATURE_BYTES = 256


def _format_by_content(path: Path) -> Format | None:
    with path.open("rb") as file:
        start = file.read(_SIGNATURE_BYTES)
    named = BY_EXTENSION.get(path.suffix.lower())
    # A DICOM may start as a TIFF does, so the extension decides between signatures that both match.
    candidates = (DICOM, *FORMATS) if named in (DICOM, None) else FORMATS
    found = next((known for known in candidates if re.match(known.signature, start, re.DOTALL)), None)
    weak = named.weak_signature if named else None
    return found or (named if weak and re.match(weak, start, re.DOTALL) else None)


def is_image_folder(path: Path) -> bool:
    """Whether `path` is a folder that is one image, not one to search."""
    return is_store(path) or (path.suffix.lower() in ZARR.extensions and os.path.isdir(path))


def _format_in_folder(path: Path) -> Format | None:
    if named := BY_EXTENSION.get(path.suffix.lower()):
        return named
    try:
        return _format_by_content(path) if path.is_file() else None
    except OSError:
        return None


def looks_like_image(path: Path) -> bool:
    """Whether a folder walk should take `path`: it has an image's extension or an image's content."""
    found = _format_in_folder(path)
    return found is not None and not (found.skippable and found.lacks)


def why_unread(path: Path) -> str | None:
    """For a picture that a folder walk passes over: its format, and the converter or extra that it needs."""
    found = _format_in_folder(path)
    return foreign_format(path) if found is None else found.lacks if found.skippable else None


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
