"""An image of any size as blocks that are restored one by one."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from snis_cli.arrays import Area, Array, Bools, Floats, Pixels
from snis_cli.damage.stripes import Stripes
from snis_cli.damage.surface import places

# In pixels: a multiple of a file's usual tiles, and a margin as wide as a patch and its search.
BLOCK, MARGIN = 768, 32
# Windows start at multiples of so many pixels, which keeps the phase of a mosaic and of JPEG's blocks.
ALIGNMENT = 16


@dataclass(frozen=True)
class Block:
    area: Area
    """What it restores."""
    seen: Area
    """What it reads: that and a margin."""

    @property
    def inner(self) -> Area:
        """`area` within `seen`."""
        rows, columns = (
            slice(own.start - seen.start, own.stop - seen.start)
            for own, seen in zip(self.area, self.seen, strict=True)
        )
        return rows, columns


def blocks_of(shape: tuple[int, ...], margin: int = MARGIN, factor: int = 1) -> list[Block]:
    """Row by row. They depend on the shape alone, and so the result does not on who restores which."""
    side = max(BLOCK // factor // ALIGNMENT, 1) * ALIGNMENT  # Enlarged, they are as large as ever.

    def spans(length: int) -> list[tuple[slice, slice]]:
        return [
            (slice(at, min(at + side, length)), slice(max(at - margin, 0), min(at + side + margin, length)))
            for at in range(0, length, side)
        ]

    return [
        Block(*zip(rows, columns, strict=True)) for rows in spans(shape[0]) for columns in spans(shape[1])
    ]


@dataclass(frozen=True, eq=False)
class Window:
    """Part of an image as it was stored, with axes (channels, planes, rows, columns)."""

    values: Array
    known: Bools
    places: tuple[Floats, Floats]
    """Of its rows and its columns in the image, from 0 to 1."""
    transparent: Bools
    """(planes, rows, columns)"""
    origin: tuple[int, int] = (0, 0)
    """Of its first pixel in the image."""

    @classmethod
    def read(cls, planes: Sequence[Pixels], masks: Sequence[Pixels | None], area: Area) -> "Window":
        values = np.stack([_channels_first(plane[area]) for plane in planes], axis=1)
        known, transparent = np.isfinite(values), np.zeros(values.shape[1:], bool)
        for number, (plane, mask) in enumerate(zip(planes, masks, strict=True)):
            if mask is not None:
                known[:, number] &= _channels_first(mask[area]) == 0
            if (alpha := getattr(plane, "alpha", None)) is not None:
                transparent[number] = alpha[area] == 0
        down, across = (places(span, length) for span, length in zip(area, planes[0].shape, strict=False))
        return cls(values, known, (down, across), transparent, (area[0].start, area[1].start))

    def within(self, area: Area) -> "Window":
        return replace(
            self,
            values=self.values[..., *area],
            known=self.known[..., *area],
            places=(self.places[0][area[0]], self.places[1][area[1]]),
            transparent=self.transparent[:, *area],
            origin=(self.origin[0] + area[0].start, self.origin[1] + area[1].start),
        )


@dataclass(frozen=True, eq=False)
class Layer:
    """A plane with its opacity, and less the offsets of its rows and columns."""

    pixels: Pixels
    alpha: Pixels | None = None
    stripes: Stripes | None = None

    @property
    def shape(self) -> tuple[int, ...]:
        return self.pixels.shape

    @property
    def dtype(self) -> np.dtype[Any]:
        return np.result_type(self.pixels.dtype, np.float32) if self.stripes else self.pixels.dtype

    def __getitem__(self, area: Area, /) -> Any:
        return self.stripes.removed(self.pixels[area], area) if self.stripes else self.pixels[area]

    @classmethod
    def of(cls, plane: Pixels, stripes: Stripes | None) -> "Layer":
        return cls(plane, getattr(plane, "alpha", None), stripes)


def _channels_first(plane: Array) -> Array:
    return np.moveaxis(np.atleast_3d(plane), 2, 0)
