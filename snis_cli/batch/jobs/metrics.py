"""How close an image is to its reference."""

import math

import numpy as np

from snis_cli.arrays import Bools, Floats

WINDOW = 7


def psnr(mean_squared_error: float, data_range: float) -> float:
    """Peak signal-to-noise ratio in dB; infinite for identical images."""
    if not mean_squared_error:
        return math.inf
    return 20 * math.log10(data_range) - 10 * math.log10(mean_squared_error)


def ssim_of_windows(
    image: Floats, reference: Floats, known: Bools, data_range: float, window: tuple[int, int]
) -> Floats:
    """The structural similarity of each uniform window that fits and holds only `known` pixels."""
    if known.shape[0] < window[0] or known.shape[1] < window[1]:
        return np.empty(0)
    first, second = image / data_range, reference / data_range
    samples = window[0] * window[1]
    unbiased = samples / max(samples - 1, 1)
    first_mean, second_mean = _window_means(first, window), _window_means(second, window)
    product, squares = first_mean * second_mean, first_mean**2 + second_mean**2
    variances = unbiased * (_window_means(first**2 + second**2, window) - squares)
    covariance = unbiased * (_window_means(first * second, window) - product)
    brightness = (2 * product + 0.01**2) / (squares + 0.01**2)
    structure = (2 * covariance + 0.03**2) / (variances + 0.03**2)
    similarity: Floats = brightness * structure
    return similarity if known.all() else similarity[_window_means(known.astype(float), window) == 1]


def _window_means(values: Floats, window: tuple[int, int]) -> Floats:
    height, width = (length - side + 1 for length, side in zip(values.shape, window, strict=False))
    down = sum(values[top : top + height] for top in range(window[0]))
    return np.asarray(
        sum(np.asarray(down)[:, left : left + width] for left in range(window[1])) / math.prod(window)
    )
