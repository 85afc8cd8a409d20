"""Noise that neighbouring pixels share. Its correlation is that along a row times that along a column."""

import numpy as np

from snis_cli.arrays import Floats

Lags = tuple[float, ...]
# No direction is trusted to hold less than this share of the noise variance:
# real noise is never quite the product of two correlations, and whitening magnifies the difference.
FLOOR = 0.15


def is_correlated(lags: tuple[Lags, Lags]) -> bool:
    return any(lags[0] + lags[1])


def patch_whitening(across: Lags, down: Lags, size: int) -> tuple[Floats, Floats]:
    """The symmetric matrix that makes the noise of a patch independent, and its inverse."""
    (row_values, row_vectors), (column_values, column_vectors) = (
        np.linalg.eigh(_toeplitz(lags, size)) for lags in (across, down)
    )
    deviations = np.sqrt(np.maximum(np.kron(column_values.clip(0), row_values.clip(0)), FLOOR))
    vectors = np.kron(column_vectors, row_vectors)
    whiten, colour = (vectors / deviations) @ vectors.T, (vectors * deviations) @ vectors.T
    return whiten.astype(np.float32), colour.astype(np.float32)


def _toeplitz(lags: Lags, size: int) -> Floats:
    by_distance = np.pad([1.0, *lags], (0, size))
    return by_distance[np.abs(np.subtract.outer(np.arange(size), np.arange(size)))]


def correlate(noise: Floats, across: Lags, down: Lags, colour: float) -> Floats:
    """Give independent noise these correlations, keeping its variance."""
    for axis, lags in enumerate((down, across)):
        angles = 2 * np.pi * np.fft.fftfreq(noise.shape[axis])
        power = (1 + 2 * np.cos(np.outer(angles, np.arange(1, len(lags) + 1))) @ np.array(lags)).clip(1e-9)
        spectrum = np.fft.fft(np.moveaxis(noise, axis, -1)) * np.sqrt(power / power.mean())
        noise = np.moveaxis(np.fft.ifft(spectrum).real, -1, axis)
    if noise.ndim == 3:
        common = noise.mean(axis=2, keepdims=True)
        noise = np.sqrt(1 + 2 * colour) * common + np.sqrt(1 - colour) * (noise - common)
    return noise
