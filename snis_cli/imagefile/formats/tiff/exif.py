"""EXIF in TIFF files. tifffile cannot write the EXIF and GPS directories, so Pillow's are appended."""

import os
import struct
from typing import Any, BinaryIO

from tifffile import TiffPage

from snis_cli.imagefile.faults import no_warnings
from snis_cli.imagefile.metadata import EXIF_PREFIX, parse_exif

_EXIF, _GPS, _INTEROPERABILITY = 34665, 34853, 40965
_MAKE, _MODEL, _SOFTWARE, _DATE, _ARTIST, _COPYRIGHT = 271, 272, 305, 306, 315, 33432
_TEXTS = (_MAKE, _MODEL, _SOFTWARE, _DATE, _ARTIST, _COPYRIGHT)
_ASCII, _LONG, _LONG8 = 2, 4, 16

Directories = dict[int, dict[int, Any]]


def exif_of(page: TiffPage, file: BinaryIO) -> bytes | None:
    """The page's camera tags as an EXIF block."""
    if not any(code in page.tags for code in (_EXIF, _GPS, _MAKE, _MODEL, _ARTIST, _COPYRIGHT)):
        return None
    from PIL.Image import Exif

    stored, block = Exif(), Exif()
    stored.endian, stored.bigtiff = page.parent.byteorder, page.parent.is_bigtiff
    try:
        stored.load_from_fp(file, page.offset)
        block.update({code: stored[code] for code in _TEXTS if code in stored})
        block.update(_directories(stored))
        return block.tobytes().removeprefix(EXIF_PREFIX)
    except Exception:
        return None  # Damaged EXIF is no reason to refuse the picture.


def _directories(exif: Any) -> Directories:
    found = {code: dict(exif.get_ifd(code)) for code in (_EXIF, _GPS)}
    found[_EXIF].pop(_INTEROPERABILITY, None)
    return {code: entries for code, entries in found.items() if entries}


def split_exif(block: bytes | None) -> tuple[list[tuple[int, int, None, bytes, bool]], Directories]:
    """An EXIF block as tags for the first page, and the directories to append."""
    if not block:
        return [], {}
    try:
        with no_warnings():
            exif = parse_exif(block)
            texts = {code: exif[code] for code in _TEXTS if isinstance(exif.get(code), str)}
            tags = [(code, _ASCII, None, text.encode("latin-1"), True) for code, text in texts.items()]
            directories = _directories(exif)
            for code, entries in directories.items():
                _serialised(code, entries, b"II*\0\0\0\0\0", 0)
    except Exception:
        return [], {}
    return tags, directories


def placeholders(directories: Directories, big: bool) -> list[tuple[int, int, int, int, bool]]:
    """Tags that keep a place for the pointers. The unused code just below each sorts the same."""
    return [(code - 1, _LONG8 if big else _LONG, 1, 0, True) for code in directories]


def append_directories(file: BinaryIO, directories: Directories) -> None:
    """Add `directories` to a finished file, and turn the placeholders into pointers to them."""
    if not directories:
        return
    import tifffile

    file.seek(0)
    with tifffile.TiffFile(file) as tiff:
        order, pointer, big = tiff.byteorder, tiff.tiff.offsetformat, tiff.is_bigtiff
        places = {code: tiff.pages.first.tags[code - 1] for code in directories}
    file.seek(0)
    header = file.read(16 if big else 8)
    for code, entries in directories.items():
        file.write(b"\0" * (file.seek(0, os.SEEK_END) % 2))
        start = file.tell()
        file.write(_serialised(code, entries, header, start))
        file.seek(places[code].offset)
        file.write(struct.pack(order + "H", code))
        file.seek(places[code].valueoffset)
        file.write(struct.pack(pointer, start))


def _serialised(code: int, entries: dict[int, Any], header: bytes, start: int) -> bytes:
    from PIL.TiffImagePlugin import ImageFileDirectory_v2

    directory = ImageFileDirectory_v2(header, group=code)
    with no_warnings():
        directory.update(entries)
        return directory.tobytes(start)
