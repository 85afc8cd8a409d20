"""What each `--effort` spends, and what else a plan is made from."""

import math
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from snis_cli.engine.cluster_search import Search
from snis_cli.engine.snis.sampler import Budget
from snis_cli.native.nlbayes import Grouping
from snis_cli.restoration.assemble import Layout
from snis_cli.restoration.observation import Observation
from snis_cli.restoration.plan import ExactLikelihood, Examples, KeepGrain, Pass, Plan
from snis_cli.restoration.settings import RestoreSettings

# Sides are given for this sigma. They grow as this power of it, within these factors.
USUAL_SIGMA, GROWTH, FACTORS = 0.1, 0.2, (0.8, 1.2)
# Colour gets as many values from smaller patches; and a mosaic's four planes have half its resolution.
COLOUR_FACTOR, MOSAIC_FACTOR = 0.8, 0.6
# Pixels a side of the patches of colour differences, which are smooth.
COLOUR_PATCH = 16
# Pixels a side under which an image has too few patches for NL-Bayes to learn from.
LEAST_GROUPED = 16
# A small image costs little more with this many patches than with few: preparing clusters dominates.
AFFORDABLE_PATCHES = 300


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
    deconvolution_steps: int
    across_planes: tuple[Grouping, ...]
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

# A plane's own estimate has lost the faint detail that its neighbours repeat, so wide patches first find
# that in the noisy planes. Deep patches then follow each spot through the planes, and broad ones take out
# the noise that these let through. Each chain's factors were fitted as a whole, by least
# squares, to crops of a video, a scan of a brain, drifting cells, a pan and a still, at sigma 15 to 35.
_WIDE = Grouping((1, 12, 12), 9, (9, 7, 7), 24, from_noisy=True, threshold=1.29, guide_share=0.7, step=1.36)
_DEEP = Grouping(
    (8, 3, 3), 3, (3, 7, 7), 40, plane_stride=4, noise_factor=0.94, noisy_mean_share=1.1,
    pilot_share=0.09, guide_share=0.2, step=1.14,
)  # fmt: skip
_BROAD = Grouping(
    (3, 7, 7), 6, (6, 7, 7), 32, plane_stride=2, noise_factor=1.83, noisy_mean_share=0.34,
    pilot_share=-0.31, guide_share=0.1, step=1.11, variance_growth=24, mean_variance=0.7,
)  # fmt: skip
# One pass over all channels ends every chain. It calms what is flat, and is enough for colour
# differences, which hide little detail under the noise.
_LAST = Grouping(
    (3, 6, 6), 6, (3, 7, 7), 48, plane_stride=2, noisy_mean_share=0, guide_share=0.1, step=0.6,
    variance_growth=18, mean_variance=0.45,
)  # fmt: skip
SCHEDULES = {
    "fast": (
        replace(_WIDE, patch=(2, 9, 9), stride=7, plane_stride=2, members=32, step=1.16),
        Grouping(
            (5, 5, 5), 5, (3, 7, 7), 32, plane_stride=3, noise_factor=1.04, noisy_mean_share=0.52,
            pilot_share=-0.18, guide_share=0.2, step=1.21, variance_growth=24, mean_variance=0.7,
        ),
        replace(_LAST, members=32),
    ),
    "default": (_WIDE, _DEEP, _BROAD, _LAST),
    "best": (
        replace(_WIDE, stride=6, threshold=1.21),
        replace(_DEEP, stride=2, plane_stride=2, noisy_mean_share=1.16, pilot_share=0.11, step=1.07),
        replace(_BROAD, stride=5, plane_stride=1, noise_factor=1.3, noisy_mean_share=0.46, pilot_share=-0.35),
        replace(_LAST, stride=4, step=0.4),
    ),
}  # fmt: skip
"""For each `--effort`. All but the last filter only the brightness: their factors hold for one channel."""

EFFORTS = {
    "fast": Effort(
        Search(2, 4, 1024, 16), 5, 3, ((8, 8),), FAST, 2, Search(1, 4, 1024, 12), 4, SCHEDULES["fast"]
    ),
    "default": Effort(
        Search(3, 6, 4096, 24),
        13,
        3,
        ((5, 5), (8, 8), (12, 12)),
        DEFAULT,
        2,
        Search(2, 4, 1024, 16),
        6,
        SCHEDULES["default"],
    ),
    "best": Effort(
        Search(6, 9, 16384, 48),
        64,
        8,
        ((5, 3), (8, 4), (11, 6), (6, 3), (14, 7)),
        BEST,
        4,
        Search(4, 7, 4096, 24),
        10,
        SCHEDULES["best"],
        (1.8, 1.1),
    ),
}


@dataclass(frozen=True)
class Request:
    """What is to be restored, and how hard to work on it."""

    sample: Observation
    settings: RestoreSettings
    whole: bool
    """Whether the sample is all that the plan will serve, and not windows of it."""
    missing: bool
    """Whether any pixel may be missing, in the sample or beyond it."""
    slab: bool
    """Whether several planes are restored together."""
    rejected: bool = False
    """Whether the user's examples have already been found not to fit."""

    @property
    def effort(self) -> Effort:
        return EFFORTS[self.settings.effort]

    @property
    def search(self) -> Search:
        return replace(self.effort.search, examples=self.settings.samples or self.effort.search.examples)

    @property
    def strength(self) -> float:
        """The factor on the noise. Under 1, `--strength` puts grain back instead."""
        return max(self.settings.strength, 1)

    def layout(self, size: int, overlap: float) -> Layout:
        """About `overlap` patches over each pixel, and more where that comes almost free."""
        pixels = math.prod(self.sample.values.shape[-2:])
        spacing = min(size * size / overlap, pixels * size / 8 / (AFFORDABLE_PATCHES * overlap))
        return Layout(size, max(round(spacing), 1), self.settings.stride, self.settings.estimate == "center")

    def plan(
        self,
        examples: Examples,
        passes: list[Pass],
        search: Search | None = None,
        budget: Budget | None = None,
    ) -> Plan:
        """The one place where a plan is made."""
        settings = self.settings
        only_inpaints = not self.sample.noisy and all(isinstance(step, ExactLikelihood) for step in passes)
        if passes and settings.strength < 1 and not only_inpaints:
            passes = [*passes, KeepGrain(1 - settings.strength)]
        examples = Examples("built-in", rejected=True) if self.rejected else examples
        blur = None if settings.blur is None else self.sample.operator.blur
        return Plan(examples, tuple(passes), search or self.search, budget, settings.seed, blur)
