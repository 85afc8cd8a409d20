"""Uncompressed arrays on disk: those in image files, and our own temporary ones."""

import math
import tempfile
import weakref
from dataclasses import dataclass, replace
from pathlib import Path
from typing import IO

import numpy as np

from snis_cli.arrays import Area, Array
from snis_cli.imagefile.planes import DType, Shape

# Up to this size a plane is simply held. The restorer's own buffers are several times as large.
HELD_BYTES = 2**23
# The pages of a map count as the process's memory until it is closed, so maps are small and brief.
_MAPPED_BYTES = 2**22


def fits_memory(size: int) -> bool:
    return size <= HELD_BYTES


@dataclass(frozen=True)
class RawArray:
    """An array in C order. Indexing copies, and is safe from threads and forks."""

    file: Path | IO[bytes]
    offset: int
    shape: Shape
    dtype: DType

    def __getitem__(self, index: tuple[int | slice, ...]) -> Array:
        first, *others = index or (slice(None),)
        stride = math.prod(self.shape[1:]) * self.dtype.itemsize
        if not isinstance(first, slice):
            return replace(self, offset=self.offset + first * stride, shape=self.shape[1:])[(*others,)]
        start, stop, _ = first.indices(self.shape[0])
        if stride > _MAPPED_BYTES:
            return np.stack([self[(at, *others)] for at in range(start, stop)])
        step, parts = _MAPPED_BYTES // stride, []
        for at in range(start, stop, step):
            shape = (min(step, stop - at), *self.shape[1:])
            mapped = np.memmap(self.file, self.dtype, "r", self.offset + at * stride, shape)
            parts.append(np.array(mapped[(slice(None), *others)]))
        return np.concatenate(parts) if len(parts) > 1 else parts[0]


class Spool:
    """A plane in a nameless file, which the system removes however the process ends.

    It grows as it is written, and only whole rows that have been written can be read.
    """

    def __init__(self, shape: Shape, dtype: DType, folder: Path | None) -> None:
        self.shape, self.dtype = shape, dtype
        self._file = tempfile.TemporaryFile(dir=folder, buffering=0)  # noqa: SIM115 (closed with the spool)
        weakref.finalize(self, self._file.close)

    def __getitem__(self, window: Area) -> Array:
        return RawArray(self._file, 0, self.shape, self.dtype)[window]

    def __setitem__(self, window: Area, values: Array) -> None:
        """Not through a map, where a full disk ends the process instead of raising."""
        top, left = (span.start or 0 for span in window)
        pixel = math.prod(self.shape[2:]) * self.dtype.itemsize
        stored = np.ascontiguousarray(values, self.dtype).reshape(len(values), -1).view(np.uint8)
        for row, content in enumerate(stored, top):
            self._file.seek((row * self.shape[1] + left) * pixel)
            while content.size:
                content = content[self._file.write(content.data) :]


def scratch_plane(shape: Shape, dtype: DType, folder: Path | None) -> Array | Spool:
    """Room for a plane: in memory if it is small, and else in `folder`."""
    small = fits_memory(math.prod(shape) * dtype.itemsize)
    return np.zeros(shape, dtype) if small else Spool(shape, dtype, folder)
