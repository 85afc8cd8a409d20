"""How close an image is to its reference."""

import math

import numpy as np

from snis_cli.arrays import Array, Floats

_WINDOW = 7
_STRIP_ROWS = 256  # A slide scan would not fit in memory several times over as float64.


def squared_error(image: Array, reference: Array) -> float:
    """The sum of the squared differences."""
    strips = (slice(top, top + _STRIP_ROWS) for top in range(0, len(image), _STRIP_ROWS))
    return sum(float(np.sum((image[rows].astype(float) - reference[rows]) ** 2)) for rows in strips)


def psnr(mean_squared_error: float, white: float) -> float:
    """Peak signal-to-noise ratio in dB; infinite for identical images."""
    return 10 * math.log10(white**2 / mean_squared_error) if mean_squared_error else math.inf


def ssim(image: Array, reference: Array, white: float) -> float:
    """Structural similarity, averaged over the channels and every uniform 7 x 7 window that fits.

    An image with a shorter side uses a window that is as short.
    """
    window = (min(_WINDOW, image.shape[0]), min(_WINDOW, image.shape[1]))
    total, count = 0.0, 0
    for top in range(0, len(image) - window[0] + 1, _STRIP_ROWS):
        rows = slice(top, top + _STRIP_ROWS + window[0] - 1)
        similarity = _similarity(
            image[rows].astype(float) / white, reference[rows].astype(float) / white, window
        )
        total += float(similarity.sum())
        count += similarity.size
    return total / count


def _similarity(first: Floats, second: Floats, window: tuple[int, int]) -> Floats:
    samples = window[0] * window[1]
    unbiased = samples / max(samples - 1, 1)
    first_mean, second_mean = _window_means(first, window), _window_means(second, window)
    product, squares = first_mean * second_mean, first_mean**2 + second_mean**2
    variances = unbiased * (_window_means(first**2 + second**2, window) - squares)
    covariance = unbiased * (_window_means(first * second, window) - product)
    brightness = (2 * product + 0.01**2) / (squares + 0.01**2)
    structure = (2 * covariance + 0.03**2) / (variances + 0.03**2)
    similarity: Floats = brightness * structure
    return similarity


def _window_means(values: Floats, window: tuple[int, int]) -> Floats:
    for axis, side in enumerate(window):
        values = np.lib.stride_tricks.sliding_window_view(values, side, axis=axis).mean(axis=-1)
    return values
