"""The cells of an image that the estimate reads: a bounded number of small squares."""

import math
from dataclasses import dataclass

import numpy as np

from snis_cli.arrays import Array, Bools, Floats, Ints
from snis_cli.diagnosis.sampling import near_bulk, without_faults

# In pixels: a cell's side, and the least distance between two cells.
SIDE, LEAST_STRIDE = 16, 4
# Round each cell, 8 x 8 means of this many pixels a side show noise that is coarser than the cell.
BINNING = 4
# More cells than this no longer change the estimate.
MOST_CELLS = 441
# A square with this share of its pixels known is filled in. Known pixels are packed together instead
# unless such squares hold the second share of them.
FILLABLE, ENOUGH = 0.85, 0.3
# In spreads from the median: anything further is a fault of the sensor, and would overflow when squared.
FARTHEST = 1e4
# A cell that reaches this many spans beyond the bulk of the picture would drown all the others' statistics.
# So many of its pixels may be faults instead.
OUTLYING, HOT = 30, 4

_TAPER = np.sin(np.pi * (np.arange(SIDE) + 0.5) / SIDE) ** 1.5
WEIGHTS = (np.outer(_TAPER, _TAPER) ** 2 / (_TAPER**2).sum() ** 2).astype(np.float32)
"""Of a cell's pixels, in its level and its variance. They sum to 1."""


@dataclass(frozen=True, eq=False)
class Cells:
    """Values are `(stored - origin) / spread`, so that no estimate depends on the units."""

    values: Floats
    """(channels, N, SIDE, SIDE)"""
    binned: Floats
    """(channels, N, 8, 8)"""
    origin: float
    spread: float
    pixels: Ints
    """(N, SIDE, SIDE): where each value lies in the flattened image."""
    positions: Floats
    """(N, 2), from 0 to 1 down and across."""
    known: Floats
    """(N,): the share of each cell that was not filled in."""
    density: float | None
    """The share of the pixels that is known, if they were packed."""

    @property
    def levels(self) -> Floats:
        """(channels, N)"""
        return np.asarray(self.values.reshape(*self.values.shape[:2], -1) @ WEIGHTS.ravel())


def cells_of(image: Array, known: Bools, most: int = MOST_CELLS) -> Cells | None:
    """`image` is (channels, rows, columns), and `known` one plane. None if too few pixels are known."""
    pixels, density = _squares(known.shape, most), None
    usable = known.take(pixels).mean(axis=(1, 2)) >= FILLABLE
    if not usable.any() or usable.mean() < ENOUGH * known.mean():
        pixels, density = _packed(known, most), float(known.mean())
    else:
        pixels = pixels[usable]
    if not len(pixels):
        return None
    seen, stored = known.take(pixels), image.reshape(len(image), -1).take(pixels, axis=1).astype(np.float64)
    stored[:, ~seen] = np.median(stored[0, seen][::16])
    flat = stored.reshape(*stored.shape[:2], -1)
    sigma = float(np.median(np.abs(np.diff(flat[0, :, :SIDE]))))
    reach = np.sort(flat[len(flat) // 2], axis=1)[:, [HOT, -1 - HOT]]
    kept = near_bulk(reach[:, 0], OUTLYING, sigma / 2) & near_bulk(reach[:, 1], OUTLYING, sigma / 2)
    stored, pixels, seen = (
        without_faults(flat[:, kept].transpose(1, 2, 0)).transpose(2, 0, 1),
        pixels[kept],
        seen[kept],
    )
    some = np.sort(stored[:, seen.reshape(len(seen), -1)].ravel()[::7])
    low, origin, high = some[(np.array([0.005, 0.5, 0.995]) * len(some)).astype(int)].tolist()
    ends = stored.min(), stored.max()
    spread = max(high - low or float(ends[1] - ends[0]) or 1.0, 1e-130)

    def scaled(values: Array, seen: Bools) -> Floats:
        with np.errstate(over="ignore", invalid="ignore"):
            values = ((np.clip(values, *ends) - origin) / spread).clip(-FARTHEST, FARTHEST).astype(np.float32)
        return values if seen.all() else np.where(seen, values, 0)

    values = _filled(scaled(stored.reshape(-1, *seen.shape), seen), seen)
    centres = np.stack(np.divmod(pixels[:, SIDE // 2, SIDE // 2], known.shape[1]), axis=1)
    if density is None and min(known.shape) >= 8 * BINNING:
        binned = _binned_round(centres, scaled(image, known), known, values.mean(axis=(2, 3), keepdims=True))
    else:
        binned = block_sums(values, 2) / 4
    return Cells(
        values, binned, origin, spread, pixels, centres / known.shape, seen.mean(axis=(1, 2)), density
    )


def block_sums(planes: Floats, side: int) -> Floats:
    """Over whole squares of the last two axes."""
    height, width = (length // side * side for length in planes.shape[-2:])
    rows = sum(planes[..., at:height:side, :] for at in range(side))
    return np.asarray(sum(np.asarray(rows)[..., at:width:side] for at in range(side)))


def _squares(shape: tuple[int, ...], most: int) -> Ints:
    """On an even grid."""
    room = np.array(shape) - SIDE
    if room.min() < 0:
        return np.zeros((0, SIDE, SIDE), np.intp)
    counts = room // LEAST_STRIDE + 1
    rows = int(np.clip(round(math.sqrt(most * counts[0] / counts[1])), 1, min(counts[0], most)))
    tops, lefts = (
        np.linspace(0, last, count).round().astype(np.intp)
        for last, count in zip(room, (rows, min(most // rows, counts[1])), strict=True)
    )
    within = np.arange(SIDE)[:, None] * shape[1] + np.arange(SIDE)
    return np.asarray((tops[:, None] * shape[1] + lefts).reshape(-1, 1, 1) + within)


def _packed(known: Bools, most: int) -> Ints:
    """Known pixels pushed together, roughly as they lie. Independent noise stays as it was."""
    height = round(SIDE / math.sqrt(known.mean() or 1))
    rows, columns = np.nonzero(known)
    order = np.argsort(rows // height * known.shape[1] + columns, kind="stable")
    flat = (rows * known.shape[1] + columns)[order]
    ribbon = np.sort(flat[: len(flat) // SIDE * SIDE].reshape(-1, SIDE), axis=1)
    room = len(ribbon) - SIDE
    starts = np.linspace(0, room, max(min(most, room // LEAST_STRIDE + 1), 0)).astype(np.intp)
    return np.asarray(ribbon[starts[:, None] + np.arange(SIDE)].swapaxes(1, 2))


def _filled(values: Floats, seen: Bools) -> Floats:
    """Missing pixels, which hold 0, take the mean of their known neighbours, or else of their cell."""
    if seen.all():
        return values
    near = np.maximum(1.01 - np.abs(np.subtract.outer(*[np.arange(SIDE)] * 2)) / 2, 1e-4).astype(np.float32)
    return np.where(seen, values, (near @ values @ near) / (near @ seen.astype(np.float32) @ near))


def _binned_round(centres: Ints, values: Floats, known: Bools, otherwise: Floats) -> Floats:
    sums, counts = block_sums(values, BINNING), block_sums(known.astype(np.float32), BINNING)
    corners = np.clip(centres // BINNING - 4, 0, np.array(counts.shape) - 8)
    rows, columns = corners[:, :1, None] + np.arange(8)[:, None], corners[:, 1:, None] + np.arange(8)
    counts = counts[rows, columns]
    return np.where(counts > 0, sums[:, rows, columns] / np.maximum(counts, 1), otherwise)
