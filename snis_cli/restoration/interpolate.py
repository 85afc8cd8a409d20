"""A first guess at missing pixels."""

from dataclasses import dataclass

import numpy as np

from snis_cli.arrays import Bools, Floats
from snis_cli.damage.defects import dilated
from snis_cli.damage.surface import linear_basis

# A pixel with nothing known within so many pixels, half a usual patch, lies inside a hole.
REACH = 4
# The share of the known pixels that are hidden to try a fill, too few to spoil it; and the variance assumed
# where none can be, as a share of white's square.
HIDDEN_SHARE, USUAL_ERROR = 0.1, 0.01
# Pixels this far inside a hole take the whole image's backdrop. It is well within a block's margin.
DEEP = 12


@dataclass(frozen=True, eq=False)
class Backdrop:
    """The means of an image's cells, with its holes filled: the same for every block."""

    means: Floats
    """(channels, rows, columns)"""
    side: int

    def under(self, origin: tuple[int, int], shape: tuple[int, ...]) -> Floats:
        """Interpolated for a window."""
        down, across = (
            linear_basis((start + np.arange(length) + 0.5) / self.side - 0.5, np.arange(cells))
            for start, length, cells in zip(origin, shape, self.means.shape[1:], strict=True)
        )
        return np.asarray(down @ self.means @ across.T)


def smooth_fill(plane: Floats, known: Bools, backdrop: Floats | None = None) -> Floats:
    """Missing pixels as the mean of the nearest known ones, looking twice as far until there are some."""
    if backdrop is not None:
        deep = ~dilated(known, 2 * DEEP + 1)
        plane, known = np.where(deep, backdrop, plane), known | deep

    def pyramid(sums: Floats, weights: Floats) -> Floats:
        sums, weights = blurred(sums), blurred(weights)
        if weights.min() > 1e-3 or sums.size == 1:
            return np.asarray(sums / weights)
        coarse = doubled(pyramid(halved(sums), halved(weights)), sums.shape)
        trust = 0.03 * weights.max()
        return np.asarray((sums + trust * coarse) / (weights + trust))

    return np.where(known, plane, pyramid(np.where(known, plane, 0), known.astype(np.float32)))


def blurred(planes: Floats) -> Floats:
    """By (1, 2, 1) / 4 along the last two axes."""
    for _ in range(2):
        padded = np.concatenate([planes[..., :1, :], planes, planes[..., -1:, :]], axis=-2)
        planes = (0.5 * planes + 0.25 * (padded[..., :-2, :] + padded[..., 2:, :])).swapaxes(-1, -2)
    return planes


def halved(planes: Floats) -> Floats:
    """The means of 2 x 2 pixels."""
    even = np.pad(
        planes, [(0, 0)] * (planes.ndim - 2) + [(0, side % 2) for side in planes.shape[-2:]], mode="edge"
    )
    rows = even[..., ::2, :] + even[..., 1::2, :]
    return np.asarray((rows[..., ::2] + rows[..., 1::2]) / 4)


def doubled(planes: Floats, shape: tuple[int, ...]) -> Floats:
    """Interpolated linearly to the `shape` that they were halved from."""
    return blurred(planes.repeat(2, axis=-2).repeat(2, axis=-1)[..., : shape[-2], : shape[-1]])


def within_reach(pixels: Bools) -> Bools:
    return dilated(pixels, 2 * REACH + 1)


def fill_error(plane: Floats, known: Bools) -> float:
    """The mean squared error of `smooth_fill` at known pixels hidden from it, noise included."""
    hidden = known & (np.random.default_rng(0).random(known.shape, np.float32) < HIDDEN_SHARE)
    if not hidden.any() or (hidden == known).all():
        return USUAL_ERROR
    return float(np.mean((smooth_fill(plane, known & ~hidden) - plane)[hidden] ** 2)) + 1e-5
