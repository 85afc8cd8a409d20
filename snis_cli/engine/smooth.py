"""A prior that knows no shapes, only that pictures are smooth: the fallback where no example fits."""

import math
from functools import cache

import numpy as np

from snis_cli.arrays import Floats
from snis_cli.damage.spectrum import Whitening
from snis_cli.engine.kernel import softmax
from snis_cli.engine.posterior import Mixture, Posterior
from snis_cli.patches import cosine_basis

# A mixture of stationary Gaussians: one falling spectrum, at these standard deviations of a pixel.
CONTRASTS = np.geomspace(0.001, 0.5, 12)
SPECTRAL_SLOPE = 2.6
# The prior share of patches that belong to no cluster, and the log odds below which that changes nothing.
FALLBACK_SHARE, NEGLIGIBLE_ODDS = 1e-3, -4.0


@cache
def _shape_covariance(size: int) -> Floats:
    """Of a patch without its mean, with variance 1 in the average pixel."""
    frequencies = np.hypot(*np.indices((size, size))).ravel()
    power = np.append(0, frequencies[1:] ** -SPECTRAL_SLOPE)
    basis = np.kron(cosine_basis(size), cosine_basis(size))
    return np.asarray((basis.T * power / power.mean()) @ basis)


class Smooth:
    """Takes patches under white Gaussian noise. Any brightness between black and white is as likely."""

    def __init__(self, size: int, whitening: Whitening | None = None) -> None:
        seen = np.eye(size * size) if whitening is None else whitening.forward.astype(np.float64)
        flat = seen.sum(axis=0)
        brightness = np.outer(flat, flat) / (flat @ flat)
        seen = seen - seen @ brightness
        # Brightness is given the one negative eigenvalue, so that it is the first axis.
        spectrum, axes = np.linalg.eigh(seen.T @ _shape_covariance(size) @ seen - brightness)
        self._axes = axes.astype(np.float32)
        self._readout = self._axes.T if whitening is None else self._axes.T @ whitening.inverse
        self._gains = np.mean(self._readout**2, axis=1)
        self._variances = np.outer(CONTRASTS**2, spectrum[1:].clip(0)).astype(np.float32)
        self._constant = math.log(2 * math.pi / (flat @ flat)) / 2 - math.log(len(CONTRASTS))

    def _weigh(self, coordinates: Floats, noise: float) -> tuple[Floats, Floats]:
        totals = self._variances + noise
        scores = (-0.5 / totals) @ (coordinates[:, 1:] ** 2).T
        scores += self._constant - 0.5 * np.log(totals).sum(axis=1, keepdims=True)
        return softmax(scores, axis=0)

    def log_evidence(self, degraded: Floats, noise: float) -> Floats:
        return self._weigh(degraded @ self._axes, noise)[0]

    def __call__(self, degraded: Floats, noise: float) -> Posterior:
        """`noise` is a variance."""
        coordinates = degraded @ self._axes
        log_evidence, shares = self._weigh(coordinates, noise)
        kept = shares.T @ (self._variances / (self._variances + noise))
        coordinates[:, 1:] *= kept
        variances = noise * (self._gains[0] + kept @ self._gains[1:])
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
