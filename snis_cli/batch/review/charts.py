"""The mean of each plane, before and after, as the points of two lines."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

# The side of the square that the points lie in, which the page stretches.
SIDE = 1000


@dataclass(frozen=True)
class Chart:
    before: str
    after: str
    """As the `points` of an SVG polyline."""
    low: float
    high: float
    numbers: range
    noun: str
    largest_shift: float


def chart_of(means: Sequence[tuple[float, float] | None], numbers: range, noun: str) -> Chart | None:
    """Of the planes with these numbers. None if there is no line to draw."""
    means = [means[number] for number in numbers]
    places = [at for at, pair in enumerate(means) if pair and np.isfinite(pair).all()]
    if len(places) < 2:
        return None
    values = np.array([means[at] for at in places])
    low, high = float(values.min()), float(values.max())
    across, down = np.array(places) / (len(means) - 1), (high - values) / ((high - low) or 1)
    before, after = (
        " ".join(f"{SIDE * x:.1f},{SIDE * y:.0f}" for x, y in zip(across, line, strict=True))
        for line in down.T
    )
    return Chart(before, after, low, high, numbers, noun, float(np.ptp(values, axis=1).max()))
