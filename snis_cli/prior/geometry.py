"""How examples may be moved: off their pixel grid, resized, skewed and turned."""

import math
from dataclasses import dataclass

import numpy as np

from snis_cli.arrays import Floats, Ints
from snis_cli.index.crops import UNKNOWN, Crops

# Lanczos interpolation reads this many pixels each way.
LOBES = 3
# Multiples of these fill the unit square evenly, however many are taken (the plastic number's powers).
PHASE_STEPS = np.array([0.7548776662, 0.5698402910])


@dataclass(frozen=True)
class Geometry:
    """How an image lies, relative to the examples."""

    turns: int = 0
    """Quarter turns anticlockwise."""
    skew: float = 0.0
    """Degrees anticlockwise, beyond those."""
    size: float = 1.0
    """The image's pixels to one of the examples'."""
    phases: bool = False
    """Whether the examples are also shifted by fractions of a pixel, as they are with any skew or size."""

    @property
    def resampled(self) -> bool:
        return self.phases or self.skew != 0 or self.size != 1

    @property
    def matrix(self) -> Floats:
        """Takes a step (down, right) among the examples to one in the image, quarter turns aside."""
        cosine, sine = math.cos(math.radians(self.skew)), math.sin(math.radians(self.skew))
        return np.asarray(self.size * np.array([[cosine, -sine], [sine, cosine]]))

    @property
    def words(self) -> str:
        angle = (90 * self.turns + self.skew + 180) % 360 - 180
        way = "anticlockwise" if angle > 0 else "clockwise"
        parts = [f"turned {abs(angle):g} degrees {way}"] * bool(angle)
        parts += [f"resized to {self.size:.0%}"] * (self.size != 1)
        return " and ".join(parts + ["shifted by fractions of a pixel"] * self.resampled)


def phases(count: int) -> Floats:
    """(count, 2) shifts of up to half a pixel. The first is none."""
    return np.asarray((np.arange(count)[:, None] * PHASE_STEPS + 0.5) % 1 - 0.5)


def oriented_box(box: tuple[Ints | int, ...], shape: tuple[int, ...], orientation: int) -> tuple[Ints, ...]:
    """Where the box (top, left, height, width) of a picture lies in `oriented(picture, orientation)`."""
    (top, left, height, width), (rows, columns) = map(np.asarray, box), shape
    if orientation > 3:
        top, left, height, width, rows, columns = left, top, width, height, columns, rows
    for _ in range(orientation % 4):
        top, left, height, width, rows, columns = columns - left - width, top, width, height, columns, rows
    return top, left, height, width


def unplaced(boxes: Ints, weights: Floats, sources: Ints) -> Crops:
    return Crops(
        boxes, boxes[:, 2:], weights, sources, np.full((len(boxes), 2), UNKNOWN), np.zeros(0, np.intp)
    )
