"""A prior that knows no shapes, only that pictures are smooth: the fallback where no example fits."""

import math
from functools import cache

import numpy as np

from snis_cli.arrays import Floats
from snis_cli.engine.posterior import Engine, Mixture, Observed, Posterior
from snis_cli.patches import cosine_basis

# A mixture of stationary Gaussians: one falling spectrum, at these standard deviations of a pixel.
CONTRASTS = np.geomspace(0.001, 0.5, 12)
SPECTRAL_SLOPE = 2.6


@cache
def _shape_covariance(size: int) -> Floats:
    """Of a patch without its mean, with variance 1 in the average pixel."""
    frequencies = np.hypot(*np.indices((size, size))).ravel()
    power = np.append(0, frequencies[1:] ** -SPECTRAL_SLOPE)
    basis = np.kron(cosine_basis(size), cosine_basis(size))
    return np.asarray((basis.T * power / power.mean()) @ basis)


class Smooth:
    """Posterior patches under white Gaussian noise, with any brightness between black and white alike."""

    def __init__(self, size: int, sigma: float, whiten: Floats | None = None) -> None:
        pixels = size * size
        seen = np.eye(pixels) if whiten is None else whiten.astype(np.float64)
        flat = seen.sum(axis=0)
        brightness = np.outer(flat, flat) / (flat @ flat)
        seen = seen - seen @ brightness
        values, vectors = np.linalg.eigh(seen.T @ _shape_covariance(size) @ seen - brightness)
        # Brightness was given the one negative eigenvalue, so it is the first axis.
        totals = (np.outer(CONTRASTS**2, values[1:].clip(0)) + sigma**2).astype(np.float32)
        self._axes = vectors[:, 1:].astype(np.float32)
        self._precisions, self._noise = 1 / totals, float(sigma) ** 2
        uniform = math.log(2 * math.pi / (flat @ flat)) / 2 - math.log(len(CONTRASTS))
        self._constants = uniform - 0.5 * np.log(totals).sum(axis=1)

    def log_evidence(self, patches: Floats) -> Floats:
        return self._weigh(patches @ self._axes)[0]

    def _weigh(self, coordinates: Floats) -> tuple[Floats, Floats]:
        scores = self._constants[:, None] - 0.5 * (self._precisions @ (coordinates * coordinates).T)
        highest = scores.max(axis=0)
        weights = np.exp(np.maximum(scores - highest, -30))
        totals = weights.sum(axis=0)
        return highest + np.log(totals), (weights / totals).T

    def __call__(self, observed: Observed) -> Posterior:
        coordinates = observed.patches @ self._axes
        log_evidence, shares = self._weigh(coordinates)
        removed = shares @ (self._noise * self._precisions)
        variances = self._noise * (1 - removed.sum(axis=1) / observed.patches.shape[1])
        return Posterior(observed.patches - (coordinates * removed) @ self._axes.T, variances, log_evidence)


def with_fallback(engine: Engine, smooth: Smooth, share: float) -> Engine:
    """`engine`'s prior, mixed with this `share` of the smooth one."""

    def mixed(observed: Observed) -> Posterior:
        posterior = engine(observed)
        lead = smooth.log_evidence(observed.patches) + math.log(share) - posterior.log_evidence
        rows = np.flatnonzero(lead > -4)
        if len(rows):
            fallback, mixture, within = (
                smooth(Observed(observed.patches[rows])),
                Mixture(len(rows)),
                np.arange(len(rows)),
            )
            mixture.add(
                within, Posterior(posterior.means[rows], posterior.variances[rows], np.zeros_like(lead[rows]))
            )
            mixture.add(within, Posterior(fallback.means, fallback.variances, lead[rows]))
            both = mixture.posterior()
            posterior.means[rows], posterior.variances[rows] = both.means, both.variances
            posterior.log_evidence[rows] += both.log_evidence
        return posterior

    return mixed
