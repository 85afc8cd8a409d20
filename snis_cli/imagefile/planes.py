"""One plane of a file: its layout, its samples, and the conversions between stored and shown."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from snis_cli.arrays import Array

DType = np.dtype[Any]
Shape = tuple[int, ...]


@dataclass(frozen=True)
class SampleType:
    """A numeric type and its full-scale value, which may be below the type's largest."""

    dtype: DType
    white: float | None

    @classmethod
    def of(cls, dtype: Any) -> Self:
        """The whole range of `dtype`. One-bit samples become bytes, which can hold a restored value."""
        native = np.dtype(dtype).newbyteorder("=")
        if native.kind == "b":
            native = np.dtype(np.uint8)
        return cls(native, np.iinfo(native).max if native.kind in "iu" else None)

    @classmethod
    def of_depth(cls, bits: int) -> Self:
        return cls(np.dtype(np.uint8 if bits <= 8 else np.uint16), 2**bits - 1)

    @property
    def bits(self) -> int:
        """How many an unsigned sample needs."""
        return int(self.white or 0).bit_length()

    def cast(self, values: Array) -> Array:
        """Round and clip `values` to this type. Floats keep their NaN and infinities."""
        if values.dtype.kind == "b":
            return (values * (self.white or 1)).astype(self.dtype)
        if self.white is None:
            if np.can_cast(values.dtype, self.dtype):
                return values.astype(self.dtype, copy=False)
            largest = float(np.finfo(self.dtype).max)
            return np.where(np.isinf(values), values, np.clip(values, -largest, largest)).astype(self.dtype)
        low, high = np.iinfo(self.dtype).min, int(self.white)
        if values.dtype.kind in "iu":
            held = np.iinfo(values.dtype)
            clipped: Array = np.clip(values, max(low, held.min), min(high, held.max))
            return clipped.astype(self.dtype, copy=False)
        exact = np.result_type(values.dtype, np.float32 if self.dtype.itemsize <= 2 else np.float64)
        rounded: Array = np.rint(values, dtype=exact)
        # The largest 64-bit integer rounds up as a float, and would wrap around when cast.
        top = float(high) if float(high) <= high else np.nextafter(float(high), 0)
        np.clip(rounded, low, top, out=rounded)
        return rounded.astype(self.dtype)


BYTES = SampleType.of(np.uint8)


@dataclass(frozen=True)
class PlaneLayout:
    """What a header says about one plane. `shape` is (H, W) or (H, W, 3), as stored."""

    shape: Shape
    sample: SampleType
    alpha: bool = False
    cmyk: bool = False
    orientation: int = 1
    bilevel: bool = False  # Stored at one bit a pixel.

    @property
    def colour(self) -> bool:
        return len(self.shape) == 3

    def at_one_bit(self) -> "PlaneLayout":
        return PlaneLayout(self.shape[:2], BYTES, orientation=self.orientation, bilevel=True)

    @property
    def upright_shape(self) -> Shape:
        height, width, *channels = self.shape
        return (width, height, *channels) if self.orientation >= 5 else self.shape


def plane_shape(height: int, width: int, colour: bool) -> Shape:
    return (height, width, 3) if colour else (height, width)


@dataclass(frozen=True)
class Frame:
    """One plane as stored, with the parts that restoration does not touch.

    `black` is, for a CMYK file, the share of each pixel's darkness that is printed in black ink.
    """

    pixels: Array
    alpha: Array | None = None
    black: Array | None = None

    @classmethod
    def from_channels(cls, channels: Array) -> Self:
        """Split a grey, grey+alpha, RGB or RGBA array."""
        count = channels.shape[2] if channels.ndim == 3 else 0
        if count == 0:
            return cls(channels)
        pixels = channels[..., :3] if count >= 3 else channels[..., 0]
        return cls(pixels, channels[..., -1] if count in (2, 4) else None)

    @classmethod
    def from_inks(cls, inks: Array, sample: SampleType, alpha: Array | None = None) -> Self:
        """The RGB picture that CMYK `inks` show."""
        white = sample.white or 1.0
        cover = inks.astype(np.float32) / white
        shown = (1 - cover[..., :3]) * (1 - cover[..., 3:])
        darkness = 1 - shown.max(axis=-1)
        black = np.divide(cover[..., 3], darkness, out=np.ones_like(darkness), where=darkness > 0)
        return cls(sample.cast(shown * white), alpha, np.minimum(black, 1))

    @property
    def parts(self) -> list[Array]:
        return [part for part in (self.pixels, self.alpha, self.black) if part is not None]

    def map(self, change: Callable[[Array], Array]) -> "Frame":
        alpha, black = (None if part is None else change(part) for part in (self.alpha, self.black))
        return Frame(change(self.pixels), alpha, black)

    def channels(self) -> Array:
        """The pixels with alpha as a last channel."""
        return np.ascontiguousarray(
            self.pixels if self.alpha is None else np.dstack([self.pixels, self.alpha])
        )

    def inks(self, sample: SampleType) -> Array:
        """CMYK that shows the pixels. Keeping the share of black, not its amount, leaves its noise out."""
        white = sample.white or 1.0
        shown = self.pixels.astype(np.float32) / white
        black = sample.cast((1 - shown.max(axis=-1)) * self.black * white)
        paper = 1 - black[..., None].astype(np.float32) / white
        passed = np.divide(shown, paper, out=np.ones_like(shown), where=paper > 0)
        return np.dstack([sample.cast((1 - passed) * white), black])


# EXIF and TIFF orientation: whether to transpose, then the direction of rows and of columns.
_TURNS = {
    1: (False, 1, 1),
    2: (False, 1, -1),
    3: (False, -1, -1),
    4: (False, -1, 1),
    5: (True, 1, 1),
    6: (True, 1, -1),
    7: (True, -1, -1),
    8: (True, -1, 1),
}


def known_orientation(value: object) -> int:
    """Viewers ignore an orientation outside 1 to 8; cameras do write 0."""
    return int(value) if isinstance(value, int) and value in _TURNS else 1


def to_upright(stored: Array, orientation: int) -> Array:
    transpose, rows, columns = _TURNS[orientation]
    return (stored.swapaxes(0, 1) if transpose else stored)[::rows, ::columns]


def undoing(orientation: int) -> int:
    """The orientation that turns an upright picture back."""
    return {6: 8, 8: 6}.get(orientation, orientation)


def window_in_stored(rows: slice, columns: slice, stored: Shape, orientation: int) -> tuple[slice, slice]:
    """Where a window of the upright picture lies in the stored one."""
    transpose, *directions = _TURNS[orientation]
    sides = stored[1::-1] if transpose else stored[:2]
    down, across = (
        span if direction > 0 else slice(side - span.stop, side - span.start)
        for span, side, direction in zip((rows, columns), sides, directions, strict=True)
    )
    return (across, down) if transpose else (down, across)
