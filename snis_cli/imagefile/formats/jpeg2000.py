"""JPEG 2000. imagecodecs handles the pixels at any depth; the boxes with metadata are copied around them."""

import math
import struct
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import BinaryIO, Self

import imagecodecs
import numpy as np

from snis_cli.arrays import Array
from snis_cli.imagefile.faults import UnsupportedError
from snis_cli.imagefile.formats.boxes import Box, box, boxes_in
from snis_cli.imagefile.metadata import EXIF_PREFIX, Metadata
from snis_cli.imagefile.output import Change, Output
from snis_cli.imagefile.planes import Frame, PlaneLayout, SampleType, plane_shape
from snis_cli.imagefile.source import DecodedFile, check_length, check_size

_CODESTREAM, _END, _CODING_STYLE = b"\xff\x4f\xff\x51", b"\xff\xd9", b"\xff\x52"
_EXIF, _XMP = b"JpgTiffExif->JP2", bytes.fromhex("be7acfcb97a942e89c71999491e3afac")
_BY_PROFILE = b"\2\0\0"
_SRGB, _GREY, _YCC = 16, 17, 18
_METADATA_BOXES = (b"uuid", b"xml ", b"asoc", b"uinf", b"jp2i")
_INCH = 0.0254
_TILE_BYTES = 14  # The least that a tile takes.
# No length is wrong for a codestream, but only a blank or damaged tile is this large and this short.
_LARGE_TILE, _MOST_PIXELS_A_BYTE = 2**27, 1000


@dataclass(frozen=True)
class Header:
    """`boxes` are those around the codestream and those in the header box. A bare codestream has none."""

    layout: PlaneLayout
    bits: int
    reversible: bool
    boxes: list[Box]

    @classmethod
    def of(cls, content: bytes) -> Self:
        boxes, code = [], content
        if not content.startswith(_CODESTREAM):
            boxes = list(boxes_in(content))
            code = dict(boxes)[b"jp2c"]
            boxes = [*boxes_in(dict(boxes)[b"jp2h"]), *(each for each in boxes if each[0] != b"jp2c")]
        length, right, bottom, left, top, *tile, count = struct.unpack_from(">4xH2x6I8xH", code)
        check_size(bottom - top, right - left)
        check_length(_TILE_BYTES * ((right - left) // tile[0]) * ((bottom - top) // tile[1]), len(code))
        if (area := min(tile[0], right - left) * min(tile[1], bottom - top)) > _LARGE_TILE:
            check_length(area / _MOST_PIXELS_A_BYTE, len(code))
        if _END not in code[-16:]:
            raise EOFError("the end marker is missing")
        found, depths = dict(reversed(boxes)), code[42 : 42 + 3 * count : 3]
        if b"ihdr" in found and struct.unpack_from(">II", found[b"ihdr"]) != (bottom - top, right - left):
            raise ValueError("its two headers disagree")
        if palette := found.get(b"pclr"):
            depths = palette[3 : 3 + palette[2]]
        colour = found.get(b"colr", b"")
        space = int.from_bytes(colour[3:7]) if colour[:1] == b"\1" else None
        bits, signed = (depths[0] & 127) + 1, depths[0] > 127
        if space not in (None, _SRGB, _GREY, _YCC) or colour[19:23] == b"CMYK" or len(depths) > 4:
            raise UnsupportedError("JPEG 2000 must be grey or RGB; convert it to TIFF")
        if len(set(depths)) > 1 or bits > 16:
            raise UnsupportedError("JPEG 2000 must have one depth, of up to 16 bits; convert it to TIFF")
        sample = SampleType.of_depth(max(bits, 8))
        if signed:
            sample = SampleType(np.dtype(f"i{sample.dtype.itemsize}"), 2 ** (bits - 1) - 1)
        shape = plane_shape(bottom - top, right - left, len(depths) >= 3)
        reversible = code[code.index(_CODING_STYLE, 4 + length) + 13] == 1
        return cls(PlaneLayout(shape, sample, alpha=len(depths) in (2, 4)), bits, reversible, boxes)

    def find(self, kind: bytes, start: bytes = b"") -> bytes | None:
        bodies = (body for each, body in self.boxes if each == kind and body.startswith(start))
        return next((body.removeprefix(start) for body in bodies), None)

    def decode(self, content: bytes) -> Frame:
        channels = imagecodecs.jpeg2k_decode(content)
        if self.bits < 8 and channels.dtype.kind == "u":
            channels = self.layout.sample.cast(channels * (255 / (2**self.bits - 1)))
        return Frame.from_channels(channels)


class Jpeg2000File(DecodedFile):
    format = "JPEG 2000"

    def __init__(self, path: Path) -> None:
        self.header = Header.of(path.read_bytes())
        self.lossy = not self.header.reversible
        super().__init__(path, [self.header.layout])

    def _decode(self) -> Iterator[Frame]:
        yield self.header.decode(self.path.read_bytes())

    def metadata(self) -> Metadata:
        find, dpi = self.header.find, None
        resolutions = dict(boxes_in(find(b"res ") or b""))
        if stated := resolutions.get(b"resc") or resolutions.get(b"resd"):
            down, per_down, across, per_across, power_down, power_across = struct.unpack(">4H2b", stated)
            if down and per_down and across and per_across:
                dpi = (
                    across / per_across * 10**power_across * _INCH,
                    down / per_down * 10**power_down * _INCH,
                )
        profile, exif = find(b"colr", b"\2") or find(b"colr", b"\3"), find(b"uuid", _EXIF)
        return Metadata(
            dpi, profile and profile[2:], exif and exif.removeprefix(EXIF_PREFIX), find(b"uuid", _XMP)
        )

    def own_boxes(self) -> list[Box]:
        """Such as GeoJP2 and GML, which place the pixels on the ground."""
        return [
            each
            for each in self.header.boxes
            if each[0] in _METADATA_BOXES and each[1][:16] not in (_EXIF, _XMP)
        ]

    def unportable(self) -> list[str]:
        return [f"{kind.decode().strip()} boxes" for kind, _ in self.own_boxes()]


def read(path: Path) -> Jpeg2000File:
    return Jpeg2000File(path)


def encoded(channels: Array, bits: int, quality: int | None, container: str = "jp2") -> bytes:
    """Without loss, or at a PSNR of 25 to 50 dB."""
    colour = channels.ndim == 3 and channels.shape[2] >= 3
    return bytes(
        imagecodecs.jpeg2k_encode(
            channels,
            0 if quality is None else 25 + quality // 4,
            codecformat=container,
            colorspace=imagecodecs.JPEG2K.CLRSPC.SRGB if colour else imagecodecs.JPEG2K.CLRSPC.GRAY,
            planar=False,
            bitspersample=bits,
            reversible=quality is None,
        )
    )


def write(output: Output, file: BinaryIO) -> None:
    (layout,), (frame,) = output.layouts, output.frames
    channels, sample = frame.whole().channels(), layout.sample
    bits = max(sample.bits + (sample.dtype.kind == "i"), 8 * sample.dtype.itemsize - 7)
    if sample.dtype.kind == "i":
        channels = np.maximum(channels, -(2 ** (bits - 1)))
    original = output.original if isinstance(output.original, Jpeg2000File) else None
    metadata, own = output.metadata, original.own_boxes() if original else []
    if output.final.suffix.lower() == ".j2k":
        output.drop_unheld([*metadata.missing_from(Metadata()), *(original.unportable() if original else ())])
        file.write(encoded(channels, bits, output.quality, "j2k"))
        return
    if original and output.changes & (Change.UNITS | Change.SIZE):
        output.drop(original.unportable(), "snis cannot bring it to the new size or units")
        own = []
    for kind, body in boxes_in(encoded(channels, bits, output.quality)):
        if kind == b"jp2c":
            known = [
                (b"uuid", key + value)
                for key, value in ((_EXIF, metadata.exif), (_XMP, metadata.xmp))
                if value
            ]
            file.writelines(box(*each) for each in (*known, *own))
        file.write(box(kind, *_header_boxes(body, metadata)) if kind == b"jp2h" else box(kind, body))


def _header_boxes(plain: bytes, metadata: Metadata) -> Iterator[bytes]:
    for kind, body in boxes_in(plain):
        yield box(kind, _BY_PROFILE + metadata.icc if kind == b"colr" and metadata.icc else body)
    if metadata.dpi:
        # Dots a metre are a fraction times a power of ten. Over 254, whole dots an inch are exact.
        powers = [math.ceil(math.log10(dots / 65535)) for dots in metadata.dpi[::-1]]
        down, across = (
            round(dots / 10**power) for dots, power in zip(metadata.dpi[::-1], powers, strict=True)
        )
        stated = struct.pack(">4H2b", down, 254, across, 254, *(power + 4 for power in powers))
        yield box(b"res ", box(b"resc", stated))
