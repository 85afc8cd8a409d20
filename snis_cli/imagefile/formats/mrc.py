"""MRC. mrcfile parses the header; the pixels are streamed past it, since it would hold or map them all."""

import math
from collections.abc import Iterator
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
from mrcfile import utils
from mrcfile.dtypes import HEADER_DTYPE
from mrcfile.mrcfile import MrcFile

from snis_cli.imagefile.faults import UnsupportedError
from snis_cli.imagefile.output import Output
from snis_cli.imagefile.planes import DType, Frame, PlaneLayout, SampleType, Shape
from snis_cli.imagefile.source import ImageFile, check_length, check_numeric, check_size
from snis_cli.imagefile.uncompressed import RawArray
from snis_cli.imagefile.windows import LazyFrame
from snis_cli.imagefile.zoom import Zoom

_EXTENDED_LENGTH = slice(92, 96)
_IMOD_STAMP, _IMOD_WORDS, _IMOD_SIGNED = 1146047817, slice(152, 160), 1
_IMAGES, _VOLUME, _VOLUMES = 0, 1, 401  # Space groups.


class MrcImage(ImageFile):
    format = "MRC"

    def __init__(self, path: Path) -> None:
        size = path.stat().st_size
        with path.open("rb") as file:
            declared = file.read(HEADER_DTYPE.itemsize)[_EXTENDED_LENGTH]
        # mrcfile allocates the extended header before it looks whether it is there.
        check_length(min(int.from_bytes(declared, "little"), int.from_bytes(declared, "big")), size)
        with MrcFile(path, header_only=True, permissive=True) as opened:
            self.header = header = opened.header.copy()
        self.stored_type = _stored_type(header)
        height, width, count = int(header.ny), int(header.nx), int(header.nz)
        check_size(height, width, count)
        self.start = HEADER_DTYPE.itemsize + int(header.nsymbt)
        check_length(self.start + count * height * width * self.stored_type.itemsize, size)
        self._data = RawArray(path, self.start, (count, height, width), self.stored_type)
        super().__init__(path, [PlaneLayout((height, width), SampleType.of(self.stored_type))] * count)

    def _frames(self, start: int) -> Iterator[LazyFrame]:
        return map(self._section, range(start, len(self.layouts)))

    def _section(self, number: int) -> LazyFrame:
        return LazyFrame(self.shapes[0], lambda rows, columns: Frame(self._data[number, rows, columns]))

    def stack(self) -> Shape:
        count, depth = len(self.layouts), int(self.header.mz)
        several = utils.spacegroup_is_volume_stack(self.header.ispg) and depth > 0 and count % depth == 0
        return (count // depth, depth) if several else super().stack()

    def unportable(self) -> list[str]:
        return ["voxel size"] * bool(self.header.cella.x) + ["extended header"] * bool(self.header.nsymbt)

    def axes(self) -> str:
        # Images without depth are a movie or a tilt series, except in .mrcs, which holds picked particles.
        last = "P" if self.path.suffix.lower() == ".mrcs" else "Q" if self.header.ispg == _IMAGES else "Z"
        return ("", last, "QZ")[len(self.stack())]


def _stored_type(header: Any) -> DType:
    try:
        dtype: DType = utils.data_dtype_from_header(header)
    except ValueError as error:
        raise UnsupportedError(f"MRC mode {header.mode} is not supported; convert it to mode 2") from error
    check_numeric(dtype)
    if dtype != np.int8:
        return dtype
    # Bytes are signed by the standard, but IMOD and older programs write them unsigned.
    stamp, flags = np.frombuffer(header.tobytes()[_IMOD_WORDS], header.mode.dtype)
    unsigned = not flags & _IMOD_SIGNED if stamp == _IMOD_STAMP else header.dmax > 127 and header.dmin >= 0
    return np.dtype(np.uint8) if unsigned else dtype


def read(path: Path) -> MrcImage:
    return MrcImage(path)


def write(output: Output, file: BinaryIO) -> None:
    original = output.original if isinstance(output.original, MrcImage) else None
    header = _resized(original.header, output.zoom) if original else _new_header(output)
    if original and not output.retyped:
        stored_type = original.stored_type
    else:
        header.mode = utils.mode_from_dtype(output.layouts[0].sample.dtype)
        stored_type = utils.data_dtype_from_header(header)
        if stored_type == np.int8 and _stored_type(header) != np.int8:
            header.extra2 = bytes(header.extra2.nbytes)  # IMOD's flag would call the bytes unsigned.
    file.seek(HEADER_DTYPE.itemsize)
    if original:
        with original.path.open("rb") as source:
            source.seek(HEADER_DTYPE.itemsize)
            file.write(source.read(original.start - HEADER_DTYPE.itemsize))

    count, mean, squares, least, most = 0, 0.0, 0.0, math.inf, -math.inf
    for band in (band.pixels for frame in output.frames for band in frame.bands()):
        file.write(np.ascontiguousarray(band, stored_type).data)
        # Chan's update, which does not lose a small variance under a large mean.
        values = band.astype(np.float64)
        count += values.size
        step = values.mean() - mean
        squares += values.size * (values.var() + step**2 * (1 - values.size / count))
        mean += step * values.size / count
        least, most = min(least, values.min()), max(most, values.max())
    header.dmin, header.dmax, header.dmean, header.rms = least, most, mean, math.sqrt(squares / count)
    file.seek(0)
    file.write(header.tobytes())


def _resized(original: Any, zoom: Zoom) -> Any:
    """A voxel's size is the cell's length over the number of samples along it."""
    header = original.copy()
    if zoom:
        cell_axes = (int(header.mapc), int(header.mapr))
        for name, axis in zip("xy", cell_axes if {*cell_axes} < {1, 2, 3} else (1, 2), strict=True):
            header[f"n{name}"] = zoom.side(int(header[f"n{name}"]))
            header[f"n{name}start"] = zoom.side(int(header[f"n{name}start"]))
            along = "xyz"[axis - 1]
            if samples := int(header[f"m{along}"]):
                header[f"m{along}"] = resized = max(zoom.side(samples), 1)
                header.cella[along] *= resized / (samples * zoom.factor)
    return header


def _new_header(output: Output) -> Any:
    header = np.zeros((), HEADER_DTYPE).view(np.recarray)
    header.map, header.nversion = b"MAP ", 20141
    header.machst = utils.machine_stamp_from_byte_order("=")
    header.mapc, header.mapr, header.maps = 1, 2, 3
    header.cellb = (90, 90, 90)
    header.my, header.mx = header.ny, header.nx = output.layouts[0].shape
    header.nz = len(output.layouts)
    depth = output.stack[-1] if output.axes.endswith("Z") or len(output.stack) > 1 else None
    header.ispg = _IMAGES if depth is None else _VOLUME if len(output.stack) == 1 else _VOLUMES
    header.mz = depth or 1
    return header
