"""NumPy's .npy files. The pixels are read through memory maps, so nothing is ever unpickled.

They are written as a stream: in a map, a full disk would end the process.
"""

import itertools
import math
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import BinaryIO

import numpy as np
from numpy.lib import format as npy_format

from snis_cli.imagefile.faults import UnsupportedError
from snis_cli.imagefile.output import Output
from snis_cli.imagefile.planes import Frame, PlaneLayout, SampleType, Shape, plane_shape
from snis_cli.imagefile.source import ImageFile, check_length, check_numeric, check_size
from snis_cli.imagefile.uncompressed import RawArray
from snis_cli.imagefile.windows import LazyFrame

_MOST_CHANNELS = 4


class NpyFile(ImageFile):
    """The array has no named axes. A last axis of up to 4, after two others, is taken for channels."""

    format = "NPY"

    def __init__(self, path: Path) -> None:
        with path.open("rb") as file:
            first_version = npy_format.read_magic(file) == (1, 0)
            read_header = (
                npy_format.read_array_header_1_0 if first_version else npy_format.read_array_header_2_0
            )
            self.shape, self._fortran, self.stored_type = read_header(file)
            self._start = file.tell()
        check_numeric(self.stored_type)
        if len(self.shape) < 2:
            raise UnsupportedError(
                f"an array of shape {self.shape} is not an image; give it two axes or more"
            )
        has_channels = len(self.shape) > 2 and self.shape[-1] <= _MOST_CHANNELS
        self._picture = self.shape[-3:] if has_channels else self.shape[-2:]
        self._outer = self.shape[: -len(self._picture)]
        height, width = self._picture[:2]
        channels = self.shape[-1] if has_channels else 1

        sample = SampleType.of(self.stored_type)
        rgba = channels == 4 and self.stored_type.name in ("uint8", "uint16")
        colour = channels == 3 or rgba
        self.planes_per_picture = 1 if colour else channels
        count = math.prod(self._outer) * self.planes_per_picture
        check_size(height, width, count)
        check_length(self._start + math.prod(self.shape) * self.stored_type.itemsize, path.stat().st_size)
        super().__init__(path, [PlaneLayout(plane_shape(height, width, colour), sample, rgba)] * count)

    def _frames(self, start: int) -> Iterator[LazyFrame]:
        shape = self.layouts[0].shape
        return (LazyFrame(shape, partial(self._window, number)) for number in range(start, len(self.layouts)))

    def _window(self, number: int, rows: slice, columns: slice) -> Frame:
        picture, channel = divmod(number, self.planes_per_picture)
        channels = [slice(None) if self.layouts[0].colour else channel] * (len(self._picture) - 2)
        index = (*map(int, np.unravel_index(picture, self._outer)), rows, columns, *channels)
        if self._fortran:
            values = RawArray(self.path, self._start, self.shape[::-1], self.stored_type)[index[::-1]].T
        else:
            values = RawArray(self.path, self._start, self.shape, self.stored_type)[index]
        return Frame.from_channels(self.sample.cast(values))

    def stack(self) -> Shape:
        return (*self._outer, *[self.planes_per_picture] * (self.planes_per_picture > 1))

    def axes(self) -> str:
        return "Q" * len(self._outer) + "C" * (self.planes_per_picture > 1)

    def shape_with(self, sides: Shape) -> Shape:
        return (*self._outer, *sides, *self._picture[2:])


def read(path: Path) -> NpyFile:
    return NpyFile(path)


def write(output: Output, file: BinaryIO) -> None:
    layout = output.layouts[0]
    dtype = layout.sample.dtype
    channels = (3 if layout.colour else 1) + layout.alpha
    shape, together = (*output.stack, *layout.shape[:2], *[channels] * (channels > 1)), 1
    if isinstance(original := output.original, NpyFile):
        shape, together = original.shape_with(layout.shape[:2]), original.planes_per_picture
        dtype = dtype.newbyteorder(original.stored_type.byteorder)
    header = {"descr": npy_format.dtype_to_descr(dtype), "fortran_order": False, "shape": shape}
    npy_format.write_array_header_1_0(file, header)
    while frames := list(itertools.islice(output.frames, together)):
        for parts in zip(*(frame.bands() for frame in frames), strict=True):
            file.write(np.ascontiguousarray(np.dstack([part.channels() for part in parts]), dtype).data)
