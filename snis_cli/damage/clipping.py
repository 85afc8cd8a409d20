"""Noise that was cut off at the ends of the file's range."""

import math

import numpy as np

from snis_cli.arrays import Array, Floats
from snis_cli.damage.noise import Noise

# The mean of a standard normal, given that it is positive.
HALF_NORMAL_MEAN = math.sqrt(2 / math.pi)
FEW_STEPS = 16


def piled_ends(values: Array) -> tuple[bool, bool]:
    """Whether values pile up on the lowest and on the highest, which noise alone never does."""
    low, high = values.min(), values.max()
    inner = values[(values > low) & (values < high)]
    if not len(inner):
        return False, False

    def piled(end: float, nearest: float) -> bool:
        return bool(np.count_nonzero(values == end) > max(3, 1.5 * np.count_nonzero(values == nearest)))

    # Where a few steps span the range, as with a few photons, the lowest value is simply the commonest.
    coarse = float(inner.min()) - float(low) > float(high) / FEW_STEPS - float(low) / FEW_STEPS
    return piled(low, inner.min()) and not coarse, piled(high, inner.max())


def clipped_ends(values: Array) -> tuple[float | None, float | None]:
    """The lowest and the highest value, each if noise was cut off there."""
    low, high = piled_ends(values)
    return float(values.min()) if low else None, float(values.max()) if high else None


def unclip(values: Floats, ends: tuple[float | None, float | None], noise: Noise) -> None:
    """Move the values at `ends` out to where they would have been on average, in place.

    That is exact for a clean value at the very end, such as white paper, and within
    0.05 sigma for any value inside the range.
    """
    for end, outward in zip(ends, (-1, 1), strict=True):
        # No photons is a count like any other, not a clipped one.
        if end is not None and not (outward < 0 and noise.kind == "poisson"):
            values[values == end] += outward * HALF_NORMAL_MEAN * np.sqrt(noise.variance(np.array(end)))
