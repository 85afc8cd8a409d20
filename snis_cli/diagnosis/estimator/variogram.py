"""How far apart two pixels must lie for their speckle to be independent."""

from dataclasses import dataclass

import numpy as np

from snis_cli.arrays import Array, Bools, Floats

# Grains end where the variogram has reached this share of its next value, which is within so many pixels.
LEVELLED, WIDEST = 0.88, 6


@dataclass(frozen=True, eq=False)
class Variogram:
    """Half the mean squared difference of two pixels of a cell, over the square of its level."""

    ranges: tuple[int, ...]
    """Down and across: the distances at which it levels off in the calmer cells."""
    sills: Floats
    """(channels, N): its values there."""
    levels: Floats
    """(channels, N)"""

    @classmethod
    def of(cls, cells: Floats) -> "Variogram | None":
        """They are (channels, N, rows, columns). None if it goes on rising, or is level from the start."""
        levels = cells.mean(axis=(2, 3))
        if not (lit := (levels > 0).all(axis=0)).any():
            return None
        cells = (cells[:, lit] / levels[:, lit, None, None]).astype(np.float32)
        calm = (spreads := cells.var(axis=(2, 3))) <= np.median(spreads)
        ranges, sills = [], []
        for lines in (cells, cells.swapaxes(2, 3)):
            lags = range(1, WIDEST + 2)
            halves = [np.mean((lines[:, :, lag:] - lines[:, :, :-lag]) ** 2, axis=(2, 3)) / 2 for lag in lags]
            means = np.array([each[calm].mean() for each in halves])
            if not (level := means[:-1] > LEVELLED * means[1:]).any():
                return None
            ranges.append(int(level.argmax()) + 1)
            sills.append(halves[ranges[-1] - 1])
        return cls(tuple(ranges), np.mean(sills, axis=0) + 1e-12, levels[:, lit]) if max(ranges) > 1 else None

    def thinned(self, image: Array, known: Bools) -> tuple[Array, Bools]:
        """The pixels that lie a range apart."""
        down, across = self.ranges
        return image[:, ::down, ::across], known[:, ::down, ::across]
