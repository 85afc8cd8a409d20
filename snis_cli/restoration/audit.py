"""A last look at a result: what was removed should be about as strong as the noise."""

import math
from dataclasses import dataclass

import numpy as np

from snis_cli.arrays import Floats
from snis_cli.restoration.observation import Observation

# Every so many rows and columns are looked at, and fewer pixels than this say nothing.
STRIDE, FEWEST = 2, 100
# Ratios of the root mean square removed to the noise's. A right model gives a little under 1.
TOO_MUCH, TOO_LITTLE = 1.4, 0.02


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

    @classmethod
    def of(cls, observation: Observation, restored: Floats) -> "Audit":
        some = np.s_[..., ::STRIDE, ::STRIDE]
        known, noise_map = observation.known[some], observation.noise_map
        before, after = (each[some].astype(np.float64) for each in (observation.values, restored))
        expected = observation.noise.variance(after) * (1 if noise_map is None else noise_map[some] ** 2)
        return cls(
            int(known.sum()),
            float(np.sum((before - after) ** 2, where=known)),
            float(expected.sum(where=known)),
        )

    def __add__(self, other: "Audit") -> "Audit":
        sums = self.pixels + other.pixels, self.removed + other.removed, self.expected + other.expected
        return Audit(*sums, self.changed or other.changed, self.ink + other.ink, self.unsure + other.unsure)

    @property
    def warnings(self) -> tuple[str, ...]:
        ratio = math.sqrt(self.removed / self.expected) if self.expected and self.pixels >= FEWEST else 1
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
