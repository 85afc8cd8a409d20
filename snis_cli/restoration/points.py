"""Points of light on a sky: stars, or beads."""

import math
from dataclasses import dataclass

import numpy as np

from snis_cli.arrays import Bools, Floats
from snis_cli.damage.defects import standing_out
from snis_cli.patches import local_mean
from snis_cli.restoration.interpolate import Backdrop, blurred
from snis_cli.restoration.observation import Observation

# Pixels a side of the cells whose medians give the sky.
CELL = 8
# A point ends within this many spreads of the kernel, and two pixels.
SPREADS = 3.0
# It stands out from its surround by this many sigmas of a pixel, and by this share of its height on the sky.
SIGMAS, SHARE = 2.0, 0.6
# In a crowd, detail of a point's size exceeds a sigma by this share of the light, at this share of the
# pixels nearby. A galaxy or a nebula is smoother, and must not be broken into stars.
CONTRAST, ROUGH = 0.1, 0.3


@dataclass(frozen=True, eq=False)
class Points:
    sky: Floats
    """Smooth, and rather too low."""
    peaks: Bools
    smooth: Floats
    """The picture, a little blurred."""
    sigmas: Floats
    """Of a pixel of the sky."""
    reach: int
    """Pixels within which a point ends."""

    @classmethod
    def of(cls, observation: Observation, plane: int) -> "Points":
        """In the first channel."""
        values, operator = observation.filled[0, plane], observation.operator
        cells = np.pad(values, [(0, -side % CELL) for side in values.shape], "symmetric")
        medians = np.median(cells.reshape(len(cells) // CELL, CELL, -1, CELL), axis=(1, 3))
        around = np.lib.stride_tricks.sliding_window_view(np.pad(medians, 1, "edge"), (3, 3))
        sky = Backdrop(blurred(around.min(axis=(2, 3)))[None], CELL).under((0, 0), values.shape)[0]
        smooth, reach = blurred(blurred(values)), math.ceil(SPREADS * operator.spread / operator.factor) + 2
        sigmas = np.sqrt(observation.variance(sky))
        margins = np.maximum(SIGMAS * sigmas, SHARE * (smooth - sky)) + 1e-4
        peaks = np.zeros(values.shape, bool)
        # Part of the surround may be another star.
        peaks[standing_out(smooth, margins, reach, (1, 0), spared=5 * reach // 2)[0]] = True
        return cls(sky.astype(np.float32), peaks & (smooth > sky), smooth, sigmas, reach)

    def crowd(self) -> Bools:
        """The lit pixels among points that lie too close to stand out."""
        light = self.smooth - self.sky
        detail = np.abs(self.smooth - local_mean(self.smooth, self.reach // 2 * 2 + 1))
        rough = (detail > self.sigmas + CONTRAST * light).astype(np.float32)
        return np.asarray((local_mean(rough, 2 * self.reach + 1) > ROUGH) & (light > SIGMAS * self.sigmas))
