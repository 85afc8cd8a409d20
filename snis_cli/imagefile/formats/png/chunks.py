"""The chunks of a PNG file, and the metadata in them."""

import os
import struct
import zlib
from collections.abc import Iterator
from dataclasses import dataclass
from typing import BinaryIO

from snis_cli.imagefile.metadata import EXIF_PREFIX, Metadata, cicp_of
from snis_cli.imagefile.source import check_length

SIGNATURE = b"\x89PNG\r\n\x1a\n"
PIXEL_CHUNKS = (b"IDAT", b"fdAT")

_INCHES_PER_METRE = 1 / 0.0254
_XMP_KEY = b"XML:com.adobe.xmp"
_LARGEST_INFLATED = 64 << 20


@dataclass(frozen=True)
class Chunk:
    kind: bytes
    body: bytes

    def write(self, file: BinaryIO) -> None:
        file.write(struct.pack(">I4s", len(self.body), self.kind))
        file.write(self.body)
        file.write(struct.pack(">I", zlib.crc32(self.body, zlib.crc32(self.kind))))


def read_chunks(file: BinaryIO, *, pixels: bool) -> Iterator[Chunk]:
    """Every chunk up to the end marker. Like libpng, pass over those whose checksum is wrong."""
    size = file.seek(0, os.SEEK_END)
    position = len(SIGNATURE)
    while True:
        check_length(position + 12, size)
        file.seek(position)
        length, kind = struct.unpack(">I4s", file.read(8))
        position += length + 12
        check_length(position, size)
        if kind == b"IEND":
            return
        if pixels or kind not in PIXEL_CHUNKS:
            body = file.read(length)
            if int.from_bytes(file.read(4)) == zlib.crc32(body, zlib.crc32(kind)):
                yield Chunk(kind, body)


def find(chunks: list[Chunk], kind: bytes, prefix: bytes = b"") -> bytes | None:
    """The body, less `prefix`, of the first such chunk."""
    matches = (chunk.body for chunk in chunks if chunk.kind == kind and chunk.body.startswith(prefix))
    return next((body.removeprefix(prefix) for body in matches), None)


def _inflate(packed: bytes) -> bytes | None:
    inflater = zlib.decompressobj()
    try:
        content = inflater.decompress(packed, _LARGEST_INFLATED)
    except zlib.error:
        return None
    return content if inflater.eof else None


def _text(chunks: list[Chunk], key: bytes) -> bytes | None:
    if (body := find(chunks, b"iTXt", key + b"\0")) is not None:
        text = body[2:].split(b"\0", 2)[-1]
        return _inflate(text) if body[:1] == b"\1" else text
    if (body := find(chunks, b"zTXt", key + b"\0\0")) is not None:
        return _inflate(body)
    return find(chunks, b"tEXt", key + b"\0")


def exif_in(chunks: list[Chunk]) -> bytes | None:
    block = find(chunks, b"eXIf")
    return block and block.removeprefix(EXIF_PREFIX)


def metadata_in(chunks: list[Chunk]) -> Metadata:
    dpi = None
    if (physical := find(chunks, b"pHYs")) and len(physical) == 9:
        across, down, in_metres = struct.unpack(">IIB", physical)
        if in_metres and across and down:
            dpi = (across / _INCHES_PER_METRE, down / _INCHES_PER_METRE)
    profile = find(chunks, b"iCCP")
    codes = find(chunks, b"cICP") or b""
    return Metadata(
        cicp=cicp_of(codes[0], codes[1]) if len(codes) == 4 else None,
        dpi=dpi,
        icc=profile and _inflate(profile.partition(b"\0")[2][1:]),
        exif=exif_in(chunks),
        xmp=_text(chunks, _XMP_KEY),
        comment=_text(chunks, b"Comment") or _text(chunks, b"Description"),
    )


def chunks_for(metadata: Metadata) -> Iterator[Chunk]:
    if metadata.icc:
        yield Chunk(b"iCCP", b"ICC profile\0\0" + zlib.compress(metadata.icc))
    if metadata.cicp:
        yield Chunk(b"cICP", bytes([*metadata.cicp, 0, 1]))
    if metadata.dpi:
        across, down = (min(round(dots * _INCHES_PER_METRE), 2**31 - 1) for dots in metadata.dpi)
        yield Chunk(b"pHYs", struct.pack(">IIB", across, down, 1))
    if metadata.exif:
        yield Chunk(b"eXIf", metadata.exif)
    for key, text in ((_XMP_KEY, metadata.xmp), (b"Comment", metadata.comment)):
        if text:
            yield Chunk(b"iTXt", key + b"\0" * 5 + _as_utf8(text))


def _as_utf8(text: bytes) -> bytes:
    try:
        return text.decode().encode()
    except UnicodeDecodeError:
        return text.decode("latin-1").encode()
