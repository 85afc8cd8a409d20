"""All that happened to an image."""

from dataclasses import dataclass, field, replace

import numpy as np

from snis_cli.arrays import Array, Floats
from snis_cli.damage.likelihood import Likelihood
from snis_cli.damage.noise import Noise
from snis_cli.damage.operator import Operator
from snis_cli.damage.surface import Table


@dataclass(frozen=True)
class NoiseEstimate:
    """What the image alone says of its noise, whatever the examples."""

    noise: Noise
    confidence: float | None = None
    """The chance that sigma is right within a quarter. None if too little of the image showed."""
    counted: bool = False
    """Whether the values are whole photons apart, which makes the gain exact."""
    why_none: str = ""
    """For the user, should the image come back as it was: the reason, and what to try."""
    may_be_speckle: bool = False
    """Whether a grain that was kept as texture could be speckle."""


@dataclass(frozen=True)
class Damage:
    """In the image's own units. `diagnose` takes one with what the user knows, and fills in the rest."""

    noise: Noise = field(default_factory=Noise)
    likelihood: Likelihood | None = None
    """A user's own, which `noise` then only approximates."""
    clipped: tuple[float | None, float | None] = (None, None)
    """The lowest and the highest value, if the noise was cut off there."""
    mosaic: str | None = None
    """The colours of the first 2 x 2 pixels of a raw frame; `none` if the image is known not to be one."""
    nodata: float | None = None
    """Pixels of this value are outside the picture."""
    padding: float | None = None
    """And so are constant areas of this one."""
    despeckle: bool = False
    """Whether lone outliers are faults."""
    flipped: bool = False
    """In place of that, for black and white: whether some pixels have the wrong one."""
    destripe: bool = False
    """Whether offsets of rows and columns have been removed."""
    illumination: Table | None = None
    """Uneven illumination of a page, as a share of the brightest."""
    channels: tuple[int, ...] = (0,)
    """Those to restore. The others are empty, or copies."""
    grey: bool = False
    """Whether the channels are copies of each other, and so share one noise."""
    warnings: tuple[str, ...] = ()
    """Warnings about the estimates."""
    operator: Operator = field(default_factory=Operator)
    """The blur and the sampling, which came before the noise."""
    blur_estimated: bool = False
    estimate: NoiseEstimate | None = None
    """None if the flags left nothing to estimate. One that is given is used again."""
    working_range: tuple[float, float] | None = None
    """The values that the passes take for black and white, if not the noise's."""
    saturation: float | None = None
    """Pixels of this value were at least as bright."""

    @property
    def working_noise(self) -> Noise:
        if self.working_range is None:
            return self.noise
        return replace(self.noise, black=self.working_range[0], peak=self.working_range[1])

    @property
    def pattern(self) -> str | None:
        return None if self.mosaic == "none" else self.mosaic

    @property
    def notes(self) -> tuple[str, ...]:
        """What was found that no flag says."""
        padding = () if self.padding is None else (f"constant areas of {self.padding:g} were left alone",)
        blur = (f"estimated --blur {self.operator.blur or 0:g}",) * self.blur_estimated
        return (
            blur
            + padding
            + ("the light on the page is uneven; the examples followed it",) * bool(self.illumination)
        )

    def simulate(self, clean: Array, rng: np.random.Generator, white: float) -> Floats:
        """The damage run forwards. `white` is that of `clean`."""
        return self.noise.simulate(self.operator.simulate(clean), rng, white)
