"""Local linear models between channels, as in He, Sun and Tang's guided filter."""

import math

import numpy as np

from snis_cli.arrays import Floats
from snis_cli.patches import local_mean
from snis_cli.restoration.gaussianise import Gaussianised
from snis_cli.restoration.interpolate import blurred, doubled, halved

# Pixels a side, at half size, of the squares that are averaged twice for a colour's slope.
WINDOW = 7
# The ridge on that slope, over the noise's power: a slope is about 0.1 before any is seen.
SLOPE_RIDGE = 0.2
# In cycles a pixel: where the noise's power is read for the slope, and for the blotches.
DETAIL_FREQUENCY, BLOTCH_FREQUENCY = 0.08, 0.04


def _power(noisy: Gaussianised, channel: int, frequency: float) -> float:
    """Of the noise, averaged over directions."""
    at = np.array([-1, 1]) * frequency / math.sqrt(2)
    return noisy.sigmas[channel] ** 2 * float(noisy.spectra[channel].power_at(at, at).mean())


def colour_detail(brightness: Floats, noisy: Gaussianised) -> Floats:
    """The detail of the colour differences that follows this estimate of the brightness.

    Across an edge or a shadow, colour is nearly a linear function of the brightness, which is far less noisy.
    """

    def smooth(planes: Floats) -> Floats:
        return local_mean(local_mean(planes, WINDOW), WINDOW)

    small = halved(np.concatenate([brightness[None], noisy.planes[1:]]))
    coarse = smooth(small)
    moments = smooth((small - coarse) * (small[0] - coarse[0]))
    ridges = [SLOPE_RIDGE * _power(noisy, channel, DETAIL_FREQUENCY) for channel in range(1, len(small))]
    slopes = moments[1:] / (moments[0] + np.array(ridges, np.float32).reshape(-1, 1, 1, 1) + 1e-12)
    return np.asarray(doubled(slopes, brightness.shape) * (brightness - doubled(coarse[0], brightness.shape)))


def without_blotches(estimate: Floats, noisy: Gaussianised, share: float) -> Floats:
    """Correlated noise leaves blotches as large as a patch, which no patch can tell from the picture.

    The estimate guides itself: what varies by less than this share of the noise's amplitude is flattened.
    """

    def mean(planes: Floats) -> Floats:
        return blurred(blurred(halved(halved(planes))))

    def spread(planes: Floats) -> Floats:
        half = [(side + 1) // 2 for side in estimate.shape[-2:]]
        return doubled(doubled(blurred(blurred(planes)), tuple(half)), estimate.shape)

    count, means = len(estimate), mean(estimate)
    blotches = np.diag([share**2 * _power(noisy, channel, BLOTCH_FREQUENCY) for channel in range(count)])
    if noisy.noise_map is not None:
        blotches = blotches * halved(halved(noisy.noise_map**2))[..., None, None]
    covariances = np.moveaxis(
        np.stack([mean(estimate * plane) - means * at for plane, at in zip(estimate, means, strict=True)]),
        (0, 1),
        (-2, -1),
    )
    # With the covariance C and the blotches' B, the share B (C + B)^-1 of each departure from the mean goes.
    shares = blotches @ np.linalg.inv(covariances + blotches + 1e-7 * np.eye(count))
    shares = np.moveaxis(shares, (-2, -1), (0, 1)).astype(np.float32)
    removed = [(spread(row) * estimate).sum(axis=0) - spread((row * means).sum(axis=0)) for row in shares]
    return np.asarray(estimate - removed)
