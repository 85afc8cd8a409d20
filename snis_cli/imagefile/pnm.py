"""PBM, PGM and PPM, plain and raw.

Parsed here because Pillow stretches the values to 8 or 16 bits, which ruins photon counts.
"""

import math
import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import BinaryIO

import numpy as np

from snis_cli.arrays import Array
from snis_cli.imagefile.metadata import Metadata
from snis_cli.imagefile.output import Output
from snis_cli.imagefile.planes import BYTES, Frame, Layout, SampleType, plane_shape
from snis_cli.imagefile.source import ImageFile, check_length, check_size

_COMMENT = rb"#[^\r\n]*+"
_NUMBER = rb"(?:\s|" + _COMMENT + rb")*+(\d{1,18}+)"
_END = rb"(?:" + _COMMENT + rb")?\s"
_HEADER = re.compile(rb"\s*P(?:([14])%b|([2356])%b)%b" % (_NUMBER * 2, _NUMBER * 3, _END))
_HEADER_BYTES = (512, 1 << 20)
_NUMBERS_PER_LINE = 11  # Plain files may have 70 characters a line.


@dataclass(frozen=True)
class Picture:
    """One of the pictures that may follow each other in a raw file."""

    kind: int
    layout: Layout
    start: int
    comment: bytes

    @property
    def plain(self) -> bool:
        return self.kind <= 3

    @property
    def length(self) -> int:
        """Bytes of pixels; for a plain picture, the fewest there can be."""
        height, width = self.layout.shape[:2]
        if self.kind == 4:
            return height * -(-width // 8)
        return math.prod(self.layout.shape) * (1 if self.plain else self.layout.sample.dtype.itemsize)


def _picture_at(file: BinaryIO, position: int) -> Picture | None:
    for count in _HEADER_BYTES:
        file.seek(position)
        text = file.read(count)
        if header := _HEADER.match(text):
            break
    else:
        return None
    kind, width, height, *maxval = (int(field) for field in header.groups() if field is not None)
    check_size(height, width)
    sample = BYTES
    if maxval:
        if not 0 < maxval[0] < 65536:
            raise ValueError(f"maxval {maxval[0]}")
        sample = SampleType(np.dtype(np.uint8 if maxval[0] < 256 else np.uint16), maxval[0])
    comment = b"\n".join(line[1:].strip() for line in re.findall(_COMMENT, header[0]))
    layout = Layout(plane_shape(height, width, kind in (3, 6)), sample)
    return Picture(kind, layout, position + header.end(), comment)


class PnmFile(ImageFile):
    format = "PNM"

    def __init__(self, path: Path) -> None:
        self.pictures: list[Picture] = []
        size, position = path.stat().st_size, 0
        with path.open("rb") as file:
            while position < size and (picture := _picture_at(file, position)):
                self.pictures.append(picture)
                check_length(picture.start + picture.length, size)
                position = size if picture.plain else picture.start + picture.length
        if not self.pictures:
            raise ValueError("no valid header")
        super().__init__(path, [picture.layout for picture in self.pictures])

    def _decode(self) -> Iterator[Frame]:
        with self.path.open("rb") as file:
            for picture in self.pictures:
                file.seek(picture.start)
                values = _values(picture, file.read(-1 if picture.plain else picture.length))
                if picture.kind in (1, 4):
                    values = np.where(values, 0, 255)  # In a bitmap, 1 is ink.
                elif values.max() > (picture.layout.sample.white or 0) or values.min() < 0:
                    raise ValueError("values outside 0 to maxval")
                yield Frame(values.astype(picture.layout.sample.dtype))

    def metadata(self) -> Metadata:
        return Metadata(comment=self.pictures[0].comment or None)


def _values(picture: Picture, raster: bytes) -> Array:
    shape = picture.layout.shape
    if picture.kind == 4:
        return np.unpackbits(np.frombuffer(raster, np.uint8).reshape(shape[0], -1), axis=1, count=shape[1])
    if not picture.plain:
        return np.frombuffer(raster, picture.layout.sample.dtype.newbyteorder(">")).reshape(shape)
    text = re.sub(_COMMENT, b"", raster)
    if picture.kind == 1:
        numbers: Array = np.frombuffer(b"".join(text.split()), np.uint8) == ord("1")
    else:
        numbers = np.fromstring(text, np.int64, sep=" ")
    return numbers[: math.prod(shape)].reshape(shape)


def read(path: Path) -> PnmFile:
    return PnmFile(path)


def write(output: Output, file: BinaryIO) -> None:
    plain = isinstance(output.original, PnmFile) and output.original.pictures[0].plain
    comments = b"".join(b"# " + line + b"\n" for line in (output.metadata.comment or b"").splitlines())
    for layout, frame in zip(output.layouts, output.frames, strict=True):
        kind = (2 if plain else 5) + layout.colour
        height, width = layout.shape[:2]
        maxval = int(layout.sample.white or 0)
        file.write(b"P%d\n%b%d %d\n%d\n" % (kind, comments, width, height, maxval))
        if not plain:
            file.write(frame.pixels.astype(">u1" if maxval < 256 else ">u2").tobytes())
            continue
        for row in frame.pixels.reshape(height, -1):
            numbers = [b"%d" % value for value in row.tolist()]
            starts = range(0, len(numbers), _NUMBERS_PER_LINE)
            file.writelines(b" ".join(numbers[at : at + _NUMBERS_PER_LINE]) + b"\n" for at in starts)
