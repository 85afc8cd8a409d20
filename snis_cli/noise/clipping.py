"""Noise that was cut off at the ends of the file's range."""

import math

import numpy as np

from snis_cli.arrays import Array, Bools, Floats
from snis_cli.noise.model import Noise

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


def clipped_ends(image: Array, known: Bools) -> tuple[Bools, Bools]:
    """The pixels that were clipped at the lowest value, and those at the highest."""
    values = image[known]
    low, high = piled_ends(values)
    return (
        known & (image == values.min()) if low else np.zeros_like(known),
        known & (image == values.max()) if high else np.zeros_like(known),
    )


def variance_kept(clipped: Floats) -> Floats:
    """The share of a Gaussian's variance left when this share of its values is clipped at one end."""
    cuts = np.linspace(4, -2, 61)
    beyond = np.array([math.erfc(cut / math.sqrt(2)) / 2 for cut in cuts])
    density = np.exp(-(cuts**2) / 2) / math.sqrt(2 * math.pi)
    mean = cuts * beyond - density
    square = 1 - beyond - cuts * density + cuts**2 * beyond
    return np.asarray(np.interp(clipped, beyond, square - mean**2))


def mean_excess(cut: float) -> float:
    """By how much a standard normal exceeds `cut` on average, where it does."""
    cut = min(max(cut, 0.0), 5.0)
    return HALF_NORMAL_MEAN * math.exp(-(cut**2) / 2) / math.erfc(cut / math.sqrt(2)) - cut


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
