"""Planes that are read a window at a time, so that none has to fit in memory."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from snis_cli.arrays import Area, Array
from snis_cli.imagefile.planes import DType, Frame, Shape, to_upright, window_in_stored

# Small enough that a band's float64 copies do not show beside the interpreter's own memory.
_BAND_PIXELS = 2**18


def spans(length: int, step: int) -> list[slice]:
    return [slice(start, min(start + step, length)) for start in range(0, length, step)]


def bands(shape: Shape) -> list[Area]:
    """Whole rows, from the top: the wider the plane, the fewer in a band."""
    return [(rows, slice(0, shape[1])) for rows in spans(shape[0], max(1, _BAND_PIXELS // shape[1]))]


def moved(span: slice, distance: int) -> slice:
    return slice(span.start + distance, span.stop + distance)


@dataclass(frozen=True)
class LazyPlane:
    """Slices like an array. `read` is given slices that lie inside the plane, and have no step."""

    shape: Shape
    dtype: DType
    read: Callable[[slice, slice], Array]
    alpha: "LazyPlane | None" = None

    def __getitem__(self, window: Area) -> Array:
        rows, columns = (range(*span.indices(side)) for span, side in zip(window, self.shape, strict=False))
        if not (rows and columns):
            return np.empty((len(rows), len(columns), *self.shape[2:]), self.dtype)
        across = slice(columns.start, columns[-1] + 1)
        if rows.step == 1:
            return self.read(slice(rows.start, rows.stop), across)[:, :: columns.step]
        parts = (rows[band] for band, _ in bands((len(rows), self.shape[1] * rows.step)))
        return np.concatenate(
            [
                self.read(slice(part[0], part[-1] + 1), across)[:: rows.step, :: columns.step].copy()
                for part in parts
            ]
        )


@dataclass(frozen=True)
class LazyFrame:
    """A frame of `shape`, whose `read` gives one window of it."""

    shape: Shape
    read: Callable[[slice, slice], Frame]

    @classmethod
    def of(cls, frame: Frame) -> "LazyFrame":
        return cls(frame.pixels.shape, lambda rows, columns: frame.map(lambda part: part[rows, columns]))

    def bands(self) -> Iterator[Frame]:
        return (self.read(*band) for band in bands(self.shape))

    def part(self, rows: slice) -> "LazyFrame":
        shape = (rows.stop - rows.start, *self.shape[1:])
        return LazyFrame(shape, lambda inner, columns: self.read(moved(inner, rows.start), columns))

    def whole(self) -> Frame:
        """Put together band by band, since reading may pass through wider types."""
        whole = None
        for band, frame in zip(bands(self.shape), self.bands(), strict=True):
            whole = whole or frame.map(lambda part: np.empty((self.shape[0], *part.shape[1:]), part.dtype))
            for target, part in zip(whole.parts, frame.parts, strict=True):
                target[band] = part
        assert whole is not None
        return whole

    def turned(self, orientation: int) -> "LazyFrame":
        """The frame as `to_upright` would turn it."""
        if orientation == 1:
            return self

        def read(rows: slice, columns: slice) -> Frame:
            stored = self.read(*window_in_stored(rows, columns, self.shape, orientation))
            return stored.map(lambda part: to_upright(part, orientation))

        height, width, *channels = self.shape
        return LazyFrame((width, height, *channels) if orientation >= 5 else self.shape, read)
