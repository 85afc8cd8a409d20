"""PBM, PGM and PPM, through netpbmfile. Pillow stretches the values, which ruins photon counts.

The headers are ours: netpbmfile refuses blank lines between comments, keeps one short comment, and takes
a second picture's header for pixels. So are plain numbers, for each of which it makes an object.
"""

import io
import math
import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import BinaryIO

import netpbmfile
import numpy as np

from snis_cli.arrays import Array
from snis_cli.imagefile.metadata import Metadata
from snis_cli.imagefile.output import Output
from snis_cli.imagefile.planes import BYTES, Frame, PlaneLayout, SampleType, plane_shape
from snis_cli.imagefile.source import DecodedFile, check_length, check_size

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
    layout: PlaneLayout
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
    layout = PlaneLayout(plane_shape(height, width, kind in (3, 6)), sample, bilevel=kind in (1, 4))
    return Picture(kind, layout, position + header.end(), comment)


class PnmFile(DecodedFile):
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
                    values = ~values * np.uint8(255)  # In a bitmap, 1 is ink.
                elif values.max() > (picture.layout.sample.white or 0) or values.min() < 0:
                    raise ValueError("values outside 0 to maxval")
                yield Frame(values.astype(picture.layout.sample.dtype))

    def metadata(self) -> Metadata:
        return Metadata(comment=self.pictures[0].comment or None)


def _values(picture: Picture, raster: bytes) -> Array:
    shape = picture.layout.shape
    if picture.kind in (2, 3):
        numbers = np.fromstring(re.sub(_COMMENT, b"", raster), np.int64, sep=" ")
        return numbers[: math.prod(shape)].reshape(shape)
    if picture.plain:
        raster = b"".join(re.sub(_COMMENT, b"", raster).split())[: picture.length]
    maxval = b"" if picture.kind in (1, 4) else b" %d" % int(picture.layout.sample.white or 0)
    header = b"P%d\n%d %d%b\n" % (picture.kind, shape[1], shape[0], maxval)
    return netpbmfile.imread(io.BytesIO(header + raster)).reshape(shape)


def read(path: Path) -> PnmFile:
    return PnmFile(path)


def write(output: Output, file: BinaryIO) -> None:
    plain = isinstance(output.original, PnmFile) and output.original.pictures[0].plain
    comments = b"".join(b"# " + line + b"\n" for line in (output.metadata.comment or b"").splitlines())
    for layout, frame in zip(output.layouts, output.frames, strict=True):
        kind = (2 if plain else 5) + layout.colour
        height, width = layout.shape[:2]
        if layout.bilevel:
            file.write(b"P%d\n%b%d %d\n" % (kind - 1, comments, width, height))
            for ink in (band.pixels == 0 for band in frame.bands()):
                file.write(_plain_raster(ink) if plain else np.packbits(ink, axis=1).tobytes())
            continue
        maxval = int(layout.sample.white or 0)
        file.write(b"P%d\n%b%d %d\n%d\n" % (kind, comments, width, height, maxval))
        for band in frame.bands():
            file.write(_plain_raster(band.pixels) if plain else _raw_raster(band.pixels, maxval))


def _raw_raster(pixels: Array, maxval: int) -> bytes:
    encoded = io.BytesIO()
    picture = netpbmfile.NetpbmFile.fromdata(
        pixels, magicnumber="P6" if pixels.ndim == 3 else "P5", maxval=maxval
    )
    picture.write(encoded)
    return encoded.getvalue()[len(picture.header) :]


def _plain_raster(pixels: Array) -> bytes:
    rows = ([b"%d" % value for value in row.tolist()] for row in pixels.reshape(len(pixels), -1))
    lines = (row[at : at + _NUMBERS_PER_LINE] for row in rows for at in range(0, len(row), _NUMBERS_PER_LINE))
    return b"".join(b" ".join(line) + b"\n" for line in lines)
