"""What each `--effort` spends."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from snis_cli.engine.cluster_search import Search
from snis_cli.native.nlbayes import Grouping

# Sides are given for this sigma. They grow as this power of it, within these factors.
USUAL_SIGMA, GROWTH, FACTORS = 0.1, 0.2, (0.8, 1.2)
# Colour gets as many values from smaller patches; and a mosaic's four planes have half its resolution.
COLOUR_FACTOR, MOSAIC_FACTOR = 0.8, 0.6
# Colour differences are smooth, so their patches are large. Those between a mosaic's sites are not.
COLOUR_PATCH, SITE_PATCH = 16, 3
# A narrower image has too few patches to learn from, as it is or when halved.
LEAST_GROUPED, LEAST_HALVED = 16, 64


class Filter(NamedTuple):
    """The fields of a `Grouping` that depend on neither the noise nor the channels."""

    reach: int
    """A row of the search is `2 reach + 1` wide, and fills whole vectors at 15, 23 and 31."""
    members: int
    noise_factor: float
    noisy_mean_share: float
    noisy_share: float
    pilot_share: float
    guide_share: float
    step: float
    variance_growth: float = 0
    mean_variance: float = 0
    """Only the last pass of a chain has these two."""

    def grouping(self, side: int, stride: int, channels: int) -> Grouping:
        fields: dict[str, Any] = self._asdict() | {"reach": (0, self.reach, self.reach)}
        # Colour differences hide little detail under the noise.
        fields["mean_variance"] /= channels**0.5
        return Grouping((1, side, side), stride, unfinished=not self.variance_growth, **fields)


@dataclass(frozen=True)
class Effort:
    search: Search
    overlap: float
    """Patches of 8 x 8 over each pixel, where the examples carry the result."""
    pilot_overlap: float
    """The same where the groups do."""
    sides_and_strides: tuple[tuple[int, int], ...]
    """Of each pass over the groups."""
    filters: tuple[Filter, ...]
    fill_rounds: int
    pilot_search: Search
    """For a mere pilot, this and the smallest size do: the groups end within 0.02 dB."""
    detail_gains: tuple[float, ...] = ()
    """See `Denoise`; for examples that recur, but not in the image."""

    def groupings(self, sigma: float, channels: int) -> tuple[Grouping, ...]:
        factor = float(np.clip((sigma / USUAL_SIGMA) ** GROWTH, *FACTORS))
        factor *= MOSAIC_FACTOR if channels == 4 else COLOUR_FACTOR if channels > 1 else 1
        return tuple(
            self.filters[number].grouping(round(side * factor), round(stride * factor), channels)
            for number, (side, stride) in enumerate(self.sides_and_strides)
        )

    def plain_groupings(self, channels: int) -> tuple[Grouping, ...]:
        """For blotchy noise, whose spectrum is known too roughly to let any of it through on purpose."""
        stride_factor = self.sides_and_strides[0][1] / self.sides_and_strides[0][0]
        sides = [round(side * (COLOUR_FACTOR if channels > 1 else 1)) for side in PLAIN_SIDES]
        return tuple(
            PLAIN.grouping(side, round(side * stride_factor), channels)
            for side in (sides if len(self.filters) > 1 else sides[1:2])
        )


# Each chain was fitted as a whole, by least squares, to crops of photographs, faces and fingerprints at
# sigma 10 to 50. Its first pass lets detail and noise through, and the later ones take that noise out,
# so only the end of a chain is a good estimate.
FAST = (Filter(15, 24, 1.54, 0.23, 1, 0.04, 0.3, 1.43, 16, 1.5),)
DEFAULT = (
    Filter(23, 32, 0.85, 0.87, 1, 0.21, 0.42, 1.29),
    Filter(23, 24, 1.17, 0.06, 1, -0.32, 0.11, 1.03),
    Filter(23, 24, 2.02, 0.07, 1, 0.04, 0.31, 0.92, 24, 1.5),
)
BEST = (
    Filter(31, 32, 1.5, 1.2, 1.16, 0.32, 0.45, 1.2),
    Filter(31, 32, 0.46, 0.28, 0.79, -0.49, 0.01, 1.15),
    Filter(31, 32, 0.8, 0.25, 0.59, -0.04, 0.26, 1.15),
    Filter(31, 48, 0.18, -0.83, 0.42, 0.21, 0.18, 1.29),
    Filter(31, 32, 0.4, -0.05, 0.14, -0.14, 0.43, 1.03, 8, 1.3),
)
PLAIN, PLAIN_SIDES = Filter(23, 32, 1.1, 0.3, 1, 0, 0.25, 1, 8, 1.3), (5, 8, 10)

EFFORTS = {
    "fast": Effort(Search(2, 4, 1024, 16), 5, 3, ((8, 8),), FAST, 2, Search(1, 4, 1024, 12)),
    "default": Effort(
        Search(3, 6, 4096, 24), 13, 3, ((5, 5), (8, 8), (12, 12)), DEFAULT, 2, Search(2, 4, 1024, 16)
    ),
    "best": Effort(
        Search(6, 9, 16384, 48),
        64,
        8,
        ((5, 3), (8, 4), (11, 6), (6, 3), (14, 7)),
        BEST,
        4,
        Search(4, 7, 4096, 24),
        (1.8, 1.1),
    ),
}
