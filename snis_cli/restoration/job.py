"""What every step of one restoration shares."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np

from snis_cli.arrays import Bools, Floats
from snis_cli.engine.proposal import Search
from snis_cli.index.model import Index
from snis_cli.noise.likelihood import Likelihood
from snis_cli.noise.model import Noise
from snis_cli.restoration.assemble import Estimate, Layout, Workshop
from snis_cli.restoration.effort import EFFORTS, Effort
from snis_cli.restoration.settings import RestoreSettings

# A small image costs little more with this many patches than with few: preparing clusters dominates.
AFFORDABLE_PATCHES = 300
# A patch whose variance is below this share of the noise's gains no more say in the average.
CONFIDENCE = 0.003
# Noise this faint, as a share of the range, is left alone: float32 cannot weigh it.
FAINTEST = 3e-4


@dataclass(frozen=True)
class Problem:
    """An image and its noise, in the index's units: black 0, white 1."""

    image: Floats
    """(H, W) or (H, W, 3), finite everywhere."""
    known: Bools
    noise: Noise
    own_likelihood: Likelihood | None = None
    """A user's, which `noise` then only approximates."""

    @property
    def likelihood(self) -> Likelihood:
        return self.own_likelihood or self.noise

    @property
    def noisy(self) -> bool:
        return self.own_likelihood is not None or float(self.noise.variance(np.array(1.0))) > FAINTEST**2

    def padded_to(self, side: int) -> "Problem":
        """With missing pixels added, if need be, so that a patch fits."""
        if min(self.image.shape[:2]) >= side:
            return self
        extra = [(0, max(side - length, 0) * (axis < 2)) for axis, length in enumerate(self.image.shape)]
        return replace(self, image=np.pad(self.image, extra, mode="edge"), known=np.pad(self.known, extra))

    def by_channel(self, solve: Callable[["Problem"], Estimate]) -> Estimate:
        if self.image.ndim == 2:
            return solve(self)
        planes = zip(*(np.moveaxis(array, 2, 0).copy() for array in (self.image, self.known)), strict=True)
        parts = [solve(replace(self, image=image, known=known)) for image, known in planes]
        return Estimate(
            np.dstack([part.mean for part in parts]), np.dstack([part.variance for part in parts])
        )


@dataclass(frozen=True)
class Job:
    index: Index
    settings: RestoreSettings
    workshop: Workshop
    warnings: list[str] = field(default_factory=list)

    @property
    def effort(self) -> Effort:
        return EFFORTS[self.settings.effort]

    @property
    def search(self) -> Search:
        return replace(self.effort.search, examples=self.settings.samples or self.effort.search.examples)

    def layout(self, size: int, overlap: float, pixels: int, error: float) -> Layout:
        """About `overlap` patches over each pixel, and more where that comes almost free.

        `error` is the variance of the image that the patches are cut from.
        """
        spacing = min(size * size / overlap, pixels * size / 8 / (AFFORDABLE_PATCHES * overlap))
        centres = self.settings.estimate == "center"
        return Layout(size, max(round(spacing), 1), self.settings.stride, centres, CONFIDENCE * error)

    def warn(self, message: str) -> None:
        if message not in self.warnings:
            self.warnings.append(message)
