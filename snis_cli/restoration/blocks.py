"""An image of any size as blocks that are restored one by one, and as a sample that speaks for all of it."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from snis_cli.arrays import Area, Array, Bools, Floats, Pixels
from snis_cli.damage.surface import places
from snis_cli.diagnosis import sampling

# In pixels: a multiple of a file's usual tiles, and a margin as wide as a patch and its search.
BLOCK, MARGIN = 768, 32
# Along a longer axis than they cover, the sample is this many windows, which bounds the cost of planning.
WINDOWS, WINDOW_SIDE = 8, sampling.WINDOW_SIDE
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

    @classmethod
    def read(cls, planes: Sequence[Pixels], masks: Sequence[Pixels | None], area: Area) -> "Window":
        values = np.stack([_channels_first(plane[area]) for plane in planes], axis=1)
        known = np.isfinite(values)
        for number, mask in enumerate(masks):
            if mask is not None:
                known[:, number] &= _channels_first(mask[area]) == 0
        return cls(values, known, (places(area[0], planes[0].shape[0]), places(area[1], planes[0].shape[1])))


def _channels_first(plane: Array) -> Array:
    return np.moveaxis(np.atleast_3d(plane), 2, 0)


def sample_of(pixels: Pixels, mask: Pixels | None) -> Window:
    """The image itself, or windows of a large one, side by side as they lie in it."""

    def spans(length: int) -> list[slice]:
        if length <= WINDOWS * WINDOW_SIDE:
            return [slice(0, length)]
        starts = ((np.arange(WINDOWS) + 0.5) * length / WINDOWS - WINDOW_SIDE / 2) // ALIGNMENT * ALIGNMENT
        return [slice(start, start + WINDOW_SIDE) for start in starts.astype(int).tolist()]

    height, width = pixels.shape[:2]
    grid = [
        [Window.read([pixels], [mask], (down, across)) for across in spans(width)] for down in spans(height)
    ]
    rows = np.concatenate([row[0].places[0] for row in grid])
    columns = np.concatenate([window.places[1] for window in grid[0]])
    values = np.block([[window.values for window in row] for row in grid])
    return Window(values, np.block([[window.known for window in row] for row in grid]), (rows, columns))
