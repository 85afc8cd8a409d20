"""A cluster's Gaussian, conditioned on the known pixels of each patch."""

import numpy as np

from snis_cli.arrays import Floats
from snis_cli.engine.posterior import Observed, Posterior
from snis_cli.engine.proposal import Proposal, Search
from snis_cli.index.model import Gaussians, Scale
from snis_cli.noise.model import Noise
from snis_cli.patches import groups

# Known pixels are trusted to half a grey level in 255, which keeps the systems regular.
LEAST_NOISE = (0.5 / 255) ** 2
# About this share of the noise variance stays in an estimate.
NOISE_KEPT = 0.1


def correction(
    clusters: Gaussians, number: int, width: float, misses: Floats, precisions: Floats, steps: int
) -> Floats:
    """`H (H + noise)^-1 misses` over the known pixels, with `H = width * Sigma` of one cluster.

    `precisions` is one over each pixel's noise variance, and 0 where the pixel is missing. Every
    patch has its own system. Conjugate gradients solve them all with shared products,
    preconditioned by the solution for a patch with even noise and nothing missing.
    """
    basis, mask = clusters.bases[number], (precisions > 0).astype(np.float32)
    rest = width * float(clusters.remainders[number]) / max(basis.shape[1] - len(basis), 1)
    main = np.maximum(width * clusters.variances[number] - rest, 0)
    diagonal = rest + mask / (precisions + (1 - mask))
    level = float(np.mean(diagonal * mask) / (mask.mean() + 1e-9)) + LEAST_NOISE
    scaled, shrunk = basis * main[:, None], basis * (main / (main + level))[:, None]
    residual = misses * mask
    solution, direction = np.zeros_like(residual), np.zeros_like(residual)
    size = np.ones((len(residual), 1), np.float32)
    for _ in range(steps):
        eased = (residual - (residual @ basis.T) @ shrunk) * mask
        previous, size = size, _dot(residual, eased)
        direction = eased + size / previous * direction
        image = ((direction @ basis.T) @ scaled + diagonal * direction) * mask
        step = size / _dot(direction, image)
        solution += step * direction
        residual -= step * image
    return np.asarray((solution @ basis.T) @ scaled + rest * solution)


def _dot(left: Floats, right: Floats) -> Floats:
    return np.asarray(np.maximum(np.vecdot(left, right), 1e-25)[:, None])


def pixel_precisions(observed: Observed, variances: Floats) -> Floats:
    precisions = (1 / (variances + LEAST_NOISE)).astype(np.float32)
    return precisions if observed.known is None else precisions * observed.known


class MaskedGaussians:
    """Width 1 with missing pixels: each patch under the one cluster that suits its guide best."""

    STEPS = 12

    def __init__(self, scale: Scale, noise: Noise, guide_error: float, search: Search) -> None:
        self._scale, self._noise = scale, noise
        self._propose = Proposal(scale, guide_error, search)

    def __call__(self, observed: Observed) -> Posterior:
        guide = observed.patches if observed.guide is None else observed.guide
        found, clusters = self._propose(guide), self._scale.clusters
        chosen = found.clusters[found.places == 0]
        # The cluster gives the shape and the guide the brightness, which then holds far from known pixels.
        means = clusters.means[chosen]
        means += (guide - means).mean(axis=1, keepdims=True)
        noise = self._noise.variance(np.maximum(means, 0.5 * means.mean(axis=1, keepdims=True)))
        precisions = pixel_precisions(observed, noise)
        for cluster, rows in groups(chosen):
            misses = observed.patches[rows] - means[rows]
            means[rows] += correction(clusters, cluster, 1, misses, precisions[rows], self.STEPS)
        # The solver gives no variance. What the cluster's examples leave unforeseen stands in for it.
        unforeseen = self._scale.novelty * clusters.pixel_variances.mean(axis=1)
        variances = unforeseen[chosen] / np.sqrt(
            (precisions > 0).mean(axis=1) + 0.01
        ) + NOISE_KEPT * noise.mean(axis=1)
        return Posterior(means, variances.astype(np.float32), np.zeros(len(means), np.float32))
