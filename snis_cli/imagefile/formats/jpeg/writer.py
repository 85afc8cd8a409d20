"""Write JPEG files: with all the source's segments and what follows its picture, or with what can cross."""

import shutil
import struct
from typing import Any, BinaryIO

import numpy as np

from snis_cli.imagefile.faults import reading
from snis_cli.imagefile.formats.jpeg.coding import encoded, picture_of
from snis_cli.imagefile.formats.jpeg.reader import PICTURE_LIST, JpegFile
from snis_cli.imagefile.formats.pillow import save_options
from snis_cli.imagefile.metadata import EXIF_PREFIX, exif_with, resized_exif
from snis_cli.imagefile.output import Change, Output
from snis_cli.imagefile.windows import LazyFrame

_LONGEST_SEGMENT = 65_000
_MOST_DPI = 65_535
_WRITTEN_ANEW = (b"JFIF\0", b"JFXX\0", b"Adobe")
_ENTRIES = 0xB002  # In the list of pictures: each has its kind, size, offset and two links.
_FURTHER_VIEW = 2  # A kind of picture, beside thumbnails and gain maps.


def write(output: Output, file: BinaryIO) -> None:
    (layout,), (frame,) = output.layouts, output.frames
    original = output.original
    if not isinstance(original, JpegFile):
        file.write(encoded(picture_of(frame, layout), output, None, 0, **_options(output)))
        return
    with reading(original.path, original.format):
        trailer, size = original.trailer, original.path.stat().st_size - len(original.trailer)
    if output.quality is None and output.changes == Change.VALUES and _is_unchanged(frame, original):
        with original.path.open("rb") as source:
            shutil.copyfileobj(source, file)  # Coding it again could only lose.
        return
    content = encoded(picture_of(frame, layout), output, original.coding, size, **_carried(original, output))
    file.write(_relisted(content, original, size, output) if trailer else content)
    file.write(trailer)


def _is_unchanged(frame: LazyFrame, original: JpegFile) -> bool:
    pairs = zip(
        frame.turned(original.layouts[0].orientation).bands(), next(original.frames()).bands(), strict=True
    )
    return all(np.array_equal(after.pixels, before.pixels) for after, before in pairs)


def _options(output: Output) -> dict[str, Any]:
    """Pillow splits a profile over segments, but anything else has to fit in one."""
    options = save_options(output.metadata)
    long = [name for name in options if name != "icc_profile" and len(options[name]) > _LONGEST_SEGMENT]
    output.drop((name if name == "comment" else name.upper() for name in long), "it is over JPEG's 64 KiB")
    return {name: value for name, value in options.items() if name not in long}


def _carried(original: JpegFile, output: Output) -> dict[str, Any]:
    """The source's metadata, byte for byte, as segments for Pillow to write behind its own first one."""
    dpi = output.metadata.dpi if original.info.get("jfif_unit") else None
    kept = [
        (name, EXIF_PREFIX + (resized_exif(body, output.zoom) or b""))
        if output.zoom and body.startswith(EXIF_PREFIX)
        else (name, body)
        for name, body in original.segments
        if not body.startswith(_WRITTEN_ANEW) and (original.trailer or not body.startswith(PICTURE_LIST))
    ]
    if dpi and max(dpi) > _MOST_DPI:
        exif = ("APP1", EXIF_PREFIX + (exif_with(output.metadata.exif, dpi) or b""))
        dpi, kept = None, [exif, *(each for each in kept if not each[1].startswith(EXIF_PREFIX))]
    segments = (
        bytes([0xFF, 0xFE if name == "COM" else 0xE0 + int(name[3:])]) + (len(body) + 2).to_bytes(2) + body
        for name, body in kept
        if len(body) < 0xFFFE
    )
    return {"extra": b"".join(segments), "dpi": dpi or (0, 0)}


def _relisted(content: bytes, original: JpegFile, size: int, output: Output) -> bytes:
    """The list of pictures counts from itself, across the first picture, which was `size` bytes long."""
    body = next((body for _, body in original.segments if body.startswith(PICTURE_LIST)), None)
    if body is None:
        return content
    with original.path.open("rb") as source:
        shift = (len(content) - content.index(body)) - (size - source.read(size).index(body))
    listed, order = bytearray(body[len(PICTURE_LIST) :]), "<" if body[4:6] == b"II" else ">"
    try:
        (start,) = struct.unpack_from(order + "I", listed, 4)
        (count,) = struct.unpack_from(order + "H", listed, start)
        tags = struct.iter_unpack(order + "H2xII", listed[start + 2 : start + 2 + 12 * count])
        for at in (
            at for code, length, first in tags if code == _ENTRIES for at in range(first, first + length, 16)
        ):
            kind, length, offset = struct.unpack_from(order + "III", listed, at)
            struct.pack_into(
                order + "II", listed, at + 4, *((length, offset + shift) if offset else (len(content), 0))
            )
            if offset and kind >> 16 & 0xFF == _FURTHER_VIEW:
                output.warnings.append("the further pictures behind the first are left as they were")
    except struct.error:
        return content  # No reader can follow such a list.
    return content.replace(body, PICTURE_LIST + listed, 1)
