"""Noise that was cut off at the ends of the file's range."""

import math

import numpy as np

from snis_cli.arrays import Array, Bools, Floats
from snis_cli.noise.model import Noise

# The mean of a standard normal, given that it is positive.
HALF_NORMAL_MEAN = math.sqrt(2 / math.pi)


def clipped_ends(image: Array, known: Bools) -> tuple[Bools, Bools]:
    """Pixels piled up on the lowest value and on the highest, which noise alone never does."""
    values = image[known]

    def piled(end: float, others: Array, nearest: np.ufunc) -> Bools:
        count = len(values) - len(others)
        if count < 4 or not len(others) or count <= 1.5 * np.count_nonzero(others == nearest.reduce(others)):
            return np.zeros_like(known)
        return np.asarray(known & (image == end))

    low, high = values.min(), values.max()
    return piled(low, values[values > low], np.minimum), piled(high, values[values < high], np.maximum)


def unclip(normalised: Floats, ends: tuple[Bools, Bools], noise: Noise) -> None:
    """Move clipped pixels out to where they would have been on average, in place.

    That is exact for a clean value at the very end, such as white paper, and within
    0.05 sigma for any value inside the range.
    """
    for pixels, outward in zip(ends, (-1, 1), strict=True):
        # No photons is a count like any other, not a clipped one.
        if pixels.any() and not (outward < 0 and noise.counts_photons and not noise.sigma):
            end = normalised[pixels][:1]
            normalised[pixels] = end + outward * HALF_NORMAL_MEAN * np.sqrt(noise.variance(end))
