"""What tifffile cannot write, put right in the finished file."""

import os
import struct
from collections.abc import Callable, Iterable
from typing import Any, BinaryIO

import tifffile
from tifffile import COMPRESSION, TIFF

from snis_cli.imagefile.formats.tiff.tags import WRITTEN_ANEW, Tag

_BITS, _COMPRESSION = 258, 259


def declare_fax(file: BinaryIO, pages: Iterable[int]) -> None:
    """Those pages hold Group 4 strips, which were written in the guise of compressed bytes."""
    file.seek(0)
    with tifffile.TiffFile(file) as tiff:
        short = struct.Struct(tiff.byteorder + "H")
        for page in (tiff.pages.get(index, cache=False).aspage() for index in pages):
            for code, value in ((_BITS, 1), (_COMPRESSION, COMPRESSION.CCITTFAX4)):
                file.seek(page.tags[code].valueoffset)
                file.write(short.pack(value))


def retag(file: BinaryIO, pages: Iterable[int], tags_of: Callable[[int], list[Tag]]) -> None:
    """Give each of `pages`, in rising order, a new directory with its own tags. None of them is the first.

    tifffile repeats the first page's tags on all pages whose pixels lie side by side.
    """
    file.seek(0)
    with tifffile.TiffFile(file) as tiff:
        form, starts = tiff.tiff, [page.offset for page in tiff.pages]
    for index in pages:
        entries, _ = _directory(file, form, starts[index])
        following = file.read(form.offsetsize)
        kept = {code: entry for code, entry in entries.items() if code in WRITTEN_ANEW}
        kept |= {tag[0]: _entry(file, form, tag) for tag in tags_of(index)}
        directory = struct.pack(form.tagnoformat, len(kept)) + b"".join(kept[code] for code in sorted(kept))
        starts[index] = _append(file, directory + following)
        file.seek(_directory(file, form, starts[index - 1])[1])
        file.write(struct.pack(form.offsetformat, starts[index]))


def _directory(file: BinaryIO, form: Any, start: int) -> tuple[dict[int, bytes], int]:
    """Its entries by code, and the place of its link to the next."""
    file.seek(start)
    (count,) = struct.unpack(form.tagnoformat, file.read(form.tagnosize))
    entries = [file.read(form.tagsize) for _ in range(count)]
    return {struct.unpack_from(form.tagformat1, entry)[0]: entry for entry in entries}, file.tell()


def _entry(file: BinaryIO, form: Any, tag: Tag) -> bytes:
    code, datatype, _, value, _ = tag
    unit = form.byteorder + TIFF.DATA_FORMATS[datatype]
    if not isinstance(value, bytes):
        value = struct.pack(f"{form.byteorder}{len(value)}{unit[-1]}", *value)
    count = len(value) // struct.calcsize(unit)
    if len(value) > form.offsetsize:
        value = struct.pack(form.offsetformat, _append(file, value))
    return struct.pack(form.tagformat1, code, datatype) + struct.pack(form.tagformat2, count, value)


def _append(file: BinaryIO, content: bytes) -> int:
    file.write(b"\0" * (file.seek(0, os.SEEK_END) % 2))
    start = file.tell()
    file.write(content)
    return start
