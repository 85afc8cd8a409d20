"""What each `--effort` spends, and what else a plan is made from."""

import json
import math
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from snis_cli.engine.cluster_search import Search
from snis_cli.engine.snis.sampler import Budget
from snis_cli.native.nlbayes import Grouping
from snis_cli.restoration.assemble import Layout
from snis_cli.restoration.observation import Observation
from snis_cli.restoration.plan import ExactLikelihood, Examples, KeepGrain, Pass, Plan
from snis_cli.restoration.settings import RestoreSettings

# A schedule's sides are for this sigma, as a share of white. They grow as this power, within these factors.
USUAL_SIGMA, GROWTH, FACTORS = 0.1, 0.2, (0.8, 1.2)
# Factors on the sides: colour gets as many values from smaller patches, and a mosaic has half the resolution.
COLOUR_FACTOR, MOSAIC_FACTOR = 0.8, 0.6
# Pixels a side of the patches of colour differences, which are smooth.
COLOUR_PATCH = 16
# Pixels a side under which an image has too few patches for NL-Bayes to learn from.
LEAST_GROUPED = 16
# A small image costs little more with this many patches than with few: preparing clusters dominates.
AFFORDABLE_PATCHES = 300

Schedule = tuple[Grouping, ...]
"""Steps of NL-Bayes. Early ones may let noise through with the detail, so only the last result is good."""


def schedule_of(steps: list[dict[str, Any]]) -> Schedule:
    return tuple(
        replace(Grouping(**step), patch=tuple(step["patch"]), reach=tuple(step["reach"])) for step in steps
    )


def for_image(schedule: Schedule, channels: int, sigma: float | None = None) -> Schedule:
    """With patches and strides sized for this image. Without a `sigma`, only colour changes them."""
    factor = COLOUR_FACTOR if channels > 1 else 1
    if sigma is not None:
        factor = MOSAIC_FACTOR if channels == 4 else factor
        factor *= float(np.clip((sigma / USUAL_SIGMA) ** GROWTH, *FACTORS))

    def sized(step: Grouping) -> Grouping:
        side, stride = round(step.patch[1] * factor), round(step.stride * factor)
        # Colour differences hide little detail under the noise.
        return replace(
            step, patch=(1, side, side), stride=stride, mean_variance=step.mean_variance / channels**0.5
        )

    return tuple(map(sized, schedule))


@dataclass(frozen=True)
class Effort:
    search: Search
    pilot_search: Search
    """For a mere pilot, this and the smallest size do: NL-Bayes ends within 0.02 dB."""
    overlap: float
    """Patches of 8 x 8 over each pixel, where the examples carry the result."""
    pilot_overlap: float
    """The same where NL-Bayes does."""
    fill_rounds: int
    deconvolution_steps: int
    detail_gains: tuple[float, ...] = ()
    """See `Denoise`; for examples that are redundant, but not well matched."""
    detail_search: Search | None = None
    """For those, and for trials, in place of `search`."""


# Budgets, which trade time for quality. A pilot needs only a cheaper search.
_LEAST = Search(clusters=1, gap=4, examples=1024, rank=12)
_FAST = Search(clusters=2, gap=4, examples=1024, rank=16)
_DEFAULT = Search(clusters=3, gap=6, examples=4096, rank=24)
_WIDER = Search(clusters=4, gap=7, examples=4096, rank=24)
_BEST = Search(clusters=6, gap=9, examples=16384, rank=48)
EFFORTS = {
    "fast": Effort(_FAST, _LEAST, overlap=5, pilot_overlap=3, fill_rounds=2, deconvolution_steps=4),
    "default": Effort(_DEFAULT, _FAST, overlap=13, pilot_overlap=3, fill_rounds=2, deconvolution_steps=6),
    "best": Effort(
        _BEST,
        _WIDER,
        overlap=64,
        pilot_overlap=8,
        fill_rounds=4,
        deconvolution_steps=10,
        detail_gains=(1.8, 1.1),
        detail_search=Search(clusters=4, gap=7, examples=2048, rank=24),
    ),
}
SCHEDULES_PATH = Path(__file__).with_name("schedules.json")
SCHEDULES = {
    name: schedule_of(each["steps"]) for name, each in json.loads(SCHEDULES_PATH.read_text()).items()
}
"""By `kind:effort`. training/schedules.py fits them."""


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
    one_block: bool = True

    @property
    def effort(self) -> Effort:
        return EFFORTS[self.settings.effort]

    @property
    def search(self) -> Search:
        return replace(self.effort.search, examples=self.settings.samples or self.effort.search.examples)

    @property
    def unmatched_search(self) -> Search:
        """For examples that are not known to be well matched."""
        search = self.effort.detail_search or self.effort.search
        return replace(search, examples=self.settings.samples or search.examples)

    @property
    def strengths(self) -> tuple[float, float]:
        """For the brightness and for the colour differences."""
        settings, grey = self.settings, len(self.sample.values) == 1
        own = settings.colour_strength
        return settings.strength, settings.strength if grey or own is None else own

    @property
    def strength(self) -> float:
        """The factor on the noise. Under 1, `--strength` puts grain back instead."""
        return max(self.settings.strength, 1)

    @property
    def colour_strength(self) -> float:
        return max(self.strengths[1], 1)

    def schedule(self, kind: str) -> Schedule:
        return SCHEDULES[f"{kind}:{self.settings.effort}"]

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
        if passes and min(self.strengths) < 1 and not only_inpaints:
            passes = [*passes, KeepGrain(*(max(1.0 - each, 0.0) for each in self.strengths))]
        examples = Examples("built-in", rejected=True) if self.rejected else examples
        blur = None if settings.blur is None else self.sample.operator.blur
        return Plan(examples, tuple(passes), search or self.search, budget, settings.seed, blur)
