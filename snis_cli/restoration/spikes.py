"""Single pixels that stand far out from all their neighbours: hot pixels, or stars.

No example explains them, so a filter would spread them into rings. They are lifted out
before denoising and put back afterwards, since only the user knows whether they are data.
"""

import numpy as np

from snis_cli.arrays import Floats, Ints
from snis_cli.patches import extract

# A spike is this many sigmas from its neighbours' median, and this many times their own spread.
SIGMAS, SPREADS = 12, 4
STRIP = 256


def find_spikes(plane: Floats, sigma: float) -> tuple[Ints, Floats]:
    """The spikes' flat positions, and how far each stands out."""
    places, heights, width = [], [], plane.shape[1]
    for top in range(0, len(plane), STRIP):
        above, below = top > 0, top + STRIP < len(plane)
        strip = np.pad(plane[top - above : top + STRIP + 1], ((1 - above, 1 - below), (1, 1)), mode="reflect")
        steps = np.abs(np.diff(strip[1:-1], axis=1))
        rows, columns = np.nonzero(np.minimum(steps[:, :-1], steps[:, 1:]) > SIGMAS * sigma)
        around = extract(strip, rows * (width + 2) + columns, 3)
        neighbours = np.sort(np.delete(around, 4, axis=1), axis=1)
        height = around[:, 4] - neighbours[:, 4]
        alone = np.abs(height) > SPREADS * (neighbours[:, -1] - neighbours[:, 0])
        places.append(((top + rows) * width + columns)[alone])
        heights.append(height[alone])
    return np.concatenate(places), np.concatenate(heights)
