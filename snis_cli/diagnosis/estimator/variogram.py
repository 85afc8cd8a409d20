"""How far apart two pixels must lie for their speckle to be independent."""

from dataclasses import dataclass

import numpy as np

from snis_cli.arrays import Floats

# Grains end where the variogram has reached this share of its next value, which is within so many pixels.
LEVELLED, WIDEST = 0.88, 6
# A rise by this share beyond two pixels would make the network understate speckle. So it takes three, unless
# the rise goes on, as a texture's does.
SLIGHT = 0.05


@dataclass(frozen=True, eq=False)
class Variogram:
    """Half the mean squared difference of two pixels of a cell, over the square of its level."""

    ranges: tuple[int, ...]
    """Down and across: the distances at which it levels off in the calmer cells."""
    sills: Floats
    """(N,): its values there."""
    levels: Floats
    """(N,)"""

    @classmethod
    def of(cls, cells: Floats) -> "Variogram | None":
        """They are (N, rows, columns). None if it goes on rising."""
        levels = cells.mean(axis=(1, 2))
        if not (lit := levels > 0).any():
            return None
        cells = (cells[lit] / levels[lit, None, None]).astype(np.float32)
        calm = (spreads := cells.var(axis=(1, 2))) <= np.median(spreads)
        ranges, sills = [], []
        for lines in (cells, cells.swapaxes(1, 2)):
            lags = range(1, WIDEST + 2)
            halves = [np.mean((lines[:, lag:] - lines[:, :-lag]) ** 2, axis=(1, 2)) / 2 for lag in lags]
            means = np.array([each[calm].mean() for each in halves])
            if not (level := means[:-1] > LEVELLED * means[1:]).any():
                return None
            at = int(level.argmax())
            rise, *further = np.diff(means[at : at + 3])
            unfinished = at == 1 and rise > max(SLIGHT * means[at], 2 * sum(further))
            ranges.append(at + 1 + int(unfinished))
            sills.append(halves[ranges[-1] - 1])
        return cls(tuple(ranges), np.mean(sills, axis=0) + 1e-12, levels[lit])
