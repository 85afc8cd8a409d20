"""A last look at a result: what was removed should be about as strong as the noise."""

import math
from dataclasses import astuple, dataclass, replace

import numpy as np

from snis_cli.arrays import Bools, Floats
from snis_cli.damage.operator import Operator
from snis_cli.restoration.observation import Observation

# Every so many rows and columns are looked at, and fewer pixels than this say nothing.
STRIDE, FEWEST = 2, 100
# Ratios of the root mean square removed to the noise's. A right model gives a little under 1.
TOO_MUCH, TOO_LITTLE = 1.4, 0.02
# The root of the ratio that `sharpening` gives, beyond which a result rings.
RINGING = 4


@dataclass(frozen=True)
class Audit:
    """Sums over pixels, so that the blocks of an image add up."""

    pixels: int = 0
    removed: float = 0.0
    expected: float = 0.0
    changed: bool = False
    """Whether any pixel differs from the input's, once rounded as it was."""
    ink: float = 0.0
    unsure: float = 0.0
    """On a page: the sum of the result's squared contrast, and of its variance."""
    erased: float = 0.0
    """And that of the marks that flattening removed."""
    sharpened: float = 0.0
    softened: float = 0.0
    """See `sharpening`."""

    @classmethod
    def of(cls, observation: Observation, restored: Floats) -> "Audit":
        area = np.s_[0::STRIDE, 0::STRIDE]
        some, after = observation.within(area), restored[..., *area].astype(np.float64)
        return cls(
            int(some.known.sum()),
            float(np.sum((some.values - after) ** 2, where=some.known)),
            float(some.variance(after).sum(where=some.known)),
        )

    def __add__(self, other: "Audit") -> "Audit":
        sums = self.pixels + other.pixels, self.removed + other.removed, self.expected + other.expected
        more = (mine + its for mine, its in zip(astuple(self)[4:], astuple(other)[4:], strict=True))
        return Audit(*sums, self.changed or other.changed, *more)

    @property
    def ratio(self) -> float:
        """Of the root mean square removed to the noise's."""
        return math.sqrt(self.removed / self.expected) if self.expected and self.pixels >= FEWEST else 1

    @property
    def warnings(self) -> tuple[str, ...]:
        ratio = self.ratio
        if self.sharpened > RINGING**2 * self.softened:
            return ("the result rings, as under too wide a blur; try --blur auto, or a narrower blur",)
        if ratio > TOO_MUCH:
            return (
                f"much more was removed than the noise explains ({ratio:.1f} times), so detail may be lost; "
                f"check the noise flags and --peak, or try --strength {1 / ratio:.1g}",
            )
        if ratio < TOO_LITTLE:
            return (
                f"the image has far less noise than the flags say (about {ratio:.1g} of it); "
                "give them in the file's own units, or leave them out",
            )
        return ()


def sharpening(mean: Floats, inside: Bools, operator: Operator) -> tuple[float, float]:
    """The energy that the blur takes from a result's planes of colour, and that it takes a second time.

    Too wide a blur makes the result ring, at frequencies that the data can neither confirm nor deny.
    """
    blur = replace(operator, factor=1)
    if not blur.reach:
        return 0.0, 0.0
    once = blur.shown(brightness := mean.mean(axis=0, dtype=np.float64))
    gained, lost = (brightness - once) * inside, (once - blur.shown(once)) * inside
    return float(np.vdot(gained, gained)), float(np.vdot(lost, lost))
