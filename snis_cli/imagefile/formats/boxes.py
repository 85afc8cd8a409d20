"""The boxes of which JPEG 2000, JPEG XL, AVIF and HEIC files are made."""

import io
import struct
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Self

from snis_cli.imagefile.faults import UnsupportedError
from snis_cli.imagefile.metadata import cicp_of
from snis_cli.imagefile.source import check_length

Box = tuple[bytes, bytes]


def boxes_in(content: bytes) -> Iterator[Box]:
    """The kind and the body of each. Raises where the last is cut short."""
    at = 0
    while at + 8 <= len(content):
        (length, kind), header = struct.unpack_from(">I4s", content, at), 8
        if length == 1:
            (length,), header = struct.unpack_from(">Q", content, at + 8), 16
        length = length or len(content) - at
        if length < header:
            raise ValueError("a box is shorter than its header")
        if at and not kind.isascii():
            return  # Phones append data of their own.
        check_length(at + length, len(content))
        yield kind, content[at + header : at + length]
        at += length


def box(kind: bytes, *parts: bytes) -> bytes:
    return struct.pack(">I4s", 8 + sum(map(len, parts)), kind) + b"".join(parts)


def exif_in_box(body: bytes) -> bytes:
    """It starts with the distance to the TIFF structure."""
    return body[4 + int.from_bytes(body[:4]) :]


def start_of_picture(content: bytes, length: int) -> bytes:
    """The first bytes of a HEIF's main item. Empty if it has none, or keeps it in its header."""
    meta = dict(boxes_in(dict(boxes_in(content)).get(b"meta", b"")[4:]))
    places = io.BytesIO(meta.get(b"iloc", b""))

    def take(size: int) -> int:
        return int.from_bytes(places.read(size))

    version, sizes = take(4) >> 24, take(2)
    offset_size, length_size, base_size, index_size = (sizes >> shift & 15 for shift in (12, 8, 4, 0))
    index_size, number_size = index_size * (version > 0), 4 if version > 1 else 2
    take(number_size)
    while number := places.read(number_size):
        elsewhere, base, extents = take(4 if version else 2), take(base_size), take(2)
        if int.from_bytes(number) == int.from_bytes(meta.get(b"pitm", b"")[4:]):
            take(index_size)
            start, stored = base + take(offset_size), take(length_size)
            return b"" if elsewhere else content[start : start + min(stored or length, length)]
        places.read(extents * (index_size + offset_size + length_size))
    return b""


@dataclass(frozen=True)
class Heif:
    """The header that AVIF and HEIC share. The main picture's properties come before its alpha's or maps'."""

    kinds: set[bytes]  # Of the file's outer boxes.
    has_gain_map: bool
    has_video: bool
    properties: list[Box]

    @classmethod
    def of(cls, content: bytes, most_pixels: int) -> Self:
        """`most_pixels` is the library's own limit, past which it would call the file damaged."""
        top = dict(boxes_in(content))
        meta = dict(boxes_in(top.get(b"meta", b"")[4:]))
        properties = list(boxes_in(dict(boxes_in(meta.get(b"iprp", b""))).get(b"ipco", b"")))
        for width, height in (struct.unpack(">4xII", body) for kind, body in properties if kind == b"ispe"):
            if width * height > most_pixels:
                raise UnsupportedError(
                    f"{width} x {height} pixels is over the limit of {most_pixels:,}; split it into tiles"
                )
        has_video = b"mpvd" in top or b"ftyp" in top.get(b"sefd", b"")  # Google's box, and Samsung's.
        return cls(set(top), b"tmap" in meta.get(b"iinf", b""), has_video, properties)

    def first(self, kind: bytes, start: bytes = b"") -> bytes | None:
        return next((body for each, body in self.properties if each == kind and body.startswith(start)), None)

    @property
    def cicp(self) -> tuple[int, int] | None:
        nclx = self.first(b"colr", b"nclx")
        return cicp_of(*struct.unpack_from(">4xHH", nclx)) if nclx else None

    @property
    def lossy(self) -> bool:
        """Only colour stored as RGB, with matrix 0, is known to be lossless. Grey does not tell."""
        return (self.first(b"colr", b"nclx") or b"")[8:10] != b"\0\0"
