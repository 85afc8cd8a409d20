"""The smooth prior, seen through an operator: for colour, and for the patches that no example fits."""

import math
from functools import lru_cache

import numpy as np

from snis_cli.arrays import Floats
from snis_cli.damage.operator import Operator, fast_length
from snis_cli.damage.spectrum import Spectrum, Whitening
from snis_cli.engine.posterior import Posterior
from snis_cli.engine.smooth import CONTRASTS, SPECTRAL_SLOPE, Smooth

# The scene's spectrum stops rising below this frequency, in cycles a pixel.
LOWEST_FREQUENCY = 1 / 64
# `CONTRASTS` are those of a patch of this side.
CONTRAST_SIDE = 8


class SmoothScene(Smooth):
    """Takes keys of `size`, and returns the scene under them, which has `factor` times the side."""

    def __init__(self, operator: Operator, size: int, whitening: Whitening | None) -> None:
        degraded, cross, scene = _covariances(operator, size)
        seen = np.eye(size * size) if whitening is None else whitening.forward.astype(np.float64)
        degraded, cross, flat = seen @ degraded @ seen, seen @ cross, seen.sum(axis=0)
        # Any brightness is as likely, so the scene is measured from that of the keys.
        level, brightness = flat / (flat @ flat), np.outer(flat, flat) / (flat @ flat)
        scene += level @ degraded @ level - 2 * (level @ cross).mean()
        cross -= (degraded @ level)[:, None]
        shape = np.eye(size * size) - brightness
        spectrum, axes = np.linalg.eigh(shape @ degraded @ shape - brightness)
        spectrum = spectrum[1:].clip(1e-9)
        readout = np.vstack(
            [np.full(cross.shape[1], axes[:, 0] @ level), axes.T[1:] @ cross / spectrum[:, None]]
        )
        self._axes, self._readout = axes.astype(np.float32), readout.astype(np.float32)
        self._gains = np.mean(self._readout**2, axis=1)
        self._variances = np.outer(CONTRASTS**2, spectrum).astype(np.float32)
        self._constant = math.log(2 * math.pi / (flat @ flat)) / 2 - math.log(len(CONTRASTS))
        self._lost = (CONTRASTS**2 * max(scene - spectrum @ self._gains[1:], 0)).astype(np.float32)

    def __call__(self, degraded: Floats, noise: float) -> Posterior:
        posterior = super().__call__(degraded, noise)
        posterior.variances[...] += self._lost @ self._weigh(degraded @ self._axes, noise)[1]
        return posterior


@lru_cache(maxsize=8)
def smooth_scene(operator: Operator, size: int, spectrum: Spectrum) -> SmoothScene:
    return SmoothScene(operator, size, spectrum.whitening(size))


def _covariances(operator: Operator, size: int) -> tuple[Floats, Floats, float]:
    """Among the pixels of a key; between them and the scene's; and the variance of one of those."""
    factor, reach = operator.factor, operator.reach
    side = fast_length(max(2 * (len(operator.footprint) + size * factor), round(2 / LOWEST_FREQUENCY)))
    squares = np.fft.fftfreq(side)[:, None] ** 2 + np.fft.rfftfreq(side) ** 2
    power = (squares + LOWEST_FREQUENCY**2) ** (-SPECTRAL_SLOPE / 2)
    transfer = np.fft.rfft2(operator.footprint, (side, side))

    def between(spectrum: Floats, first: Floats, second: Floats) -> Floats:
        lags = second[:, None] - first[:, :, None]
        return np.asarray(np.fft.irfft2(spectrum, (side, side))[lags[0], lags[1]])

    patch, starts, scene = (np.indices((n, n)).reshape(2, -1) for n in (CONTRAST_SIDE, size, size * factor))
    own = between(power, patch, patch)
    power /= own[0, 0] - own.mean()
    starts = starts * factor - reach
    return (
        between(power * np.abs(transfer) ** 2, starts, starts),
        between(power * transfer, starts, scene),
        float(own[0, 0] / (own[0, 0] - own.mean())),
    )
