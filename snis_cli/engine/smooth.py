"""The smooth prior: a Gaussian scale mixture with a power-law spectrum, which knows no shapes.

It restores colour differences and the patches that no example fits, and is what examples are tested against.
"""

import math
from functools import lru_cache

import numpy as np

from snis_cli.arrays import Floats
from snis_cli.damage.operator import Operator, fast_length
from snis_cli.damage.spectrum import Spectrum
from snis_cli.engine.kernel import softmax
from snis_cli.engine.posterior import Mixture, Posterior

# The mixture's standard deviations, as shares of white, within a patch of so many pixels a side.
CONTRASTS, CONTRAST_SIDE = np.geomspace(0.001, 0.5, 12), 8
# Power falls as this power of the frequency, above the lowest one, in cycles a pixel.
SPECTRAL_SLOPE, LOWEST_FREQUENCY = 2.6, 1 / 64
# The prior share of patches that belong to no cluster, and the log odds below which that changes nothing.
FALLBACK_SHARE, NEGLIGIBLE_ODDS = 1e-3, -4.0


class Smooth:
    """Takes whitened patches of `size`, and returns clean ones of `operator.factor` times that side.

    Any brightness between black and white is as likely. A `noise` is a variance.
    """

    def __init__(self, size: int, spectrum: Spectrum = Spectrum(), operator: Operator = Operator()) -> None:  # noqa: B008 (frozen)
        own, cross, clean = _covariances(operator, size)
        whitening = spectrum.whitening(size)
        seen = np.eye(size * size) if whitening is None else whitening.forward.astype(np.float64)
        own, cross, flat = seen @ own @ seen, seen @ cross, seen.sum(axis=0)
        # The clean patch is measured from the brightness of the degraded one.
        level, brightness = flat / (flat @ flat), np.outer(flat, flat) / (flat @ flat)
        clean += level @ own @ level - 2 * (level @ cross).mean()
        cross -= (own @ level)[:, None]
        shape = np.eye(size * size) - brightness
        # Brightness is given the one negative eigenvalue, so that it is the first axis.
        variances, axes = np.linalg.eigh(shape @ own @ shape - brightness)
        variances = variances[1:].clip(1e-9)
        readout = np.vstack(
            [np.full(cross.shape[1], axes[:, 0] @ level), axes.T[1:] @ cross / variances[:, None]]
        )
        self._axes, self._readout = axes.astype(np.float32), readout.astype(np.float32)
        self._gains = np.mean(self._readout**2, axis=1)
        self._variances = np.outer(CONTRASTS**2, variances).astype(np.float32)
        self._constant = math.log(2 * math.pi / (flat @ flat)) / 2 - math.log(len(CONTRASTS))
        self._lost = (CONTRASTS**2 * max(clean - variances @ self._gains[1:], 0)).astype(np.float32)
        """The variance of what the operator removes."""

    def _weigh(self, coordinates: Floats, noise: float) -> tuple[Floats, Floats]:
        totals = self._variances + noise
        scores = np.pad(-0.5 / totals, ((0, 0), (1, 0))) @ np.square(coordinates).T
        scores += self._constant - 0.5 * np.log(totals).sum(axis=1, keepdims=True)
        return softmax(scores, axis=0)

    def log_evidence(self, degraded: Floats, noise: float) -> Floats:
        return self._weigh(degraded @ self._axes, noise)[0]

    def __call__(self, degraded: Floats, noise: float) -> Posterior:
        coordinates = degraded @ self._axes
        log_evidence, shares = self._weigh(coordinates, noise)
        kept = shares.T @ (self._variances / (self._variances + noise))
        coordinates[:, 1:] *= kept
        variances = noise * (self._gains[0] + kept @ self._gains[1:]) + self._lost @ shares
        return Posterior(coordinates @ self._readout, variances, log_evidence)

    def mix_into(self, posterior: Posterior, degraded: Floats, noise: float) -> Posterior:
        """Add a little of this prior to the one that gave `posterior`, in place."""
        log_evidence = self.log_evidence(degraded, noise) + math.log(FALLBACK_SHARE)
        rows = np.flatnonzero(log_evidence - posterior.log_evidence > NEGLIGIBLE_ODDS)
        if len(rows):
            own, mixture = self(degraded[rows], noise), Mixture(posterior.means[rows].shape)
            parts = posterior.means, posterior.variances, posterior.log_evidence
            mixture.add(slice(None), Posterior(*(part[rows] for part in parts)))
            mixture.add(slice(None), Posterior(own.means, own.variances, log_evidence[rows]))
            both = mixture.posterior()
            for part, mixed in zip(parts, (both.means, both.variances, both.log_evidence), strict=True):
                part[rows] = mixed
        return posterior


smooth_prior = lru_cache(maxsize=16)(Smooth)


def _covariances(operator: Operator, size: int) -> tuple[Floats, Floats, float]:
    """Among a degraded patch's pixels; between them and the clean patch's; and a clean pixel's variance."""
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
