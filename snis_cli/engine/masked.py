"""A cluster's Gaussian, conditioned on the known pixels of each patch."""

import numpy as np

from snis_cli.arrays import Floats
from snis_cli.damage.noise import Noise
from snis_cli.engine.cluster_search import Search, cluster_search
from snis_cli.engine.posterior import Observed, Posterior
from snis_cli.index.model import Gaussians, PatchSet
from snis_cli.native.solve import solve_masked
from snis_cli.patches import groups
from snis_cli.prior.model import Prior

# Known pixels are trusted to half a grey level in 255, which keeps the systems regular.
LEAST_NOISE = (0.5 / 255) ** 2
# Rounds after which `missing_variance` has settled.
PROPAGATIONS = 8


def correction(
    clusters: Gaussians, number: int, width: float, misses: Floats, precisions: Floats, steps: int
) -> Floats:
    """`H (H + noise)^-1 misses` over the known pixels, with `H = width * Sigma` of one cluster.

    `precisions` is one over each pixel's noise variance, and 0 where the pixel is missing.
    """
    basis, mask = clusters.bases[number], (precisions > 0).astype(np.float32)
    rest = width * float(clusters.remainders[number]) / max(basis.shape[1] - len(basis), 1)
    main = np.maximum(width * clusters.variances[number] - rest, 0)
    diagonal = rest + mask / (precisions + (1 - mask))
    level = float(np.mean(diagonal * mask) / (mask.mean() + 1e-9)) + LEAST_NOISE
    solution, spread = solve_masked(basis, main, level, misses, mask, diagonal, steps)
    return np.asarray(spread + rest * solution)


def pixel_precisions(observed: Observed, variances: Floats) -> Floats:
    precisions = (1 / (variances + LEAST_NOISE)).astype(np.float32)
    return precisions if observed.known is None else precisions * observed.known


def missing_variance(clusters: Gaussians, number: int, precisions: Floats) -> Floats:
    """The posterior variance of a missing pixel in each patch, by expectation propagation.

    Pixels and directions take turns: each side sees the other as one Gaussian of equal variances.
    """
    spectrum, pixels = clusters.variances[number], precisions.shape[1]
    others = pixels - len(spectrum)
    spectrum = np.append(spectrum, np.full(others, clusters.remainders[number] / max(others, 1))) + 1e-9
    known = np.count_nonzero(precisions, axis=1, keepdims=True).clip(0.5, pixels - 0.5) / pixels
    precision = precisions.mean(axis=1, keepdims=True) / known + 1e-9
    cavity = np.full_like(precision, spectrum.mean())
    for _ in range(PROPAGATIONS):
        average = known / (1 / cavity + precision) + (1 - known) * cavity
        told = np.maximum(1 / average - 1 / cavity, 0)
        cavity = 1 / np.maximum(1 / np.mean(1 / (1 / spectrum + told), axis=1, keepdims=True) - told, 1)
    return np.asarray(cavity[:, 0])


class MaskedGaussians:
    """Width 1 with missing pixels: each patch under the one cluster that suits its pilot best."""

    STEPS = 12

    def __init__(self, patch_set: PatchSet, noise: Noise, pilot_error: float, search: Search) -> None:
        self._patch_set, self._noise = patch_set, noise
        self._propose = cluster_search(Prior.of(patch_set), pilot_error, search)

    def __call__(self, observed: Observed) -> Posterior:
        pilot = observed.patches if observed.pilot is None else observed.pilot
        found, clusters = self._propose(pilot), self._patch_set.clusters
        chosen = found.clusters[found.places == 0]
        # The cluster gives the shape and the pilot the brightness, which then holds far from known pixels.
        means = clusters.means[chosen]
        means += (pilot - means).mean(axis=1, keepdims=True)
        noise = self._noise.variance(np.maximum(means, 0.5 * means.mean(axis=1, keepdims=True)))
        precisions = pixel_precisions(observed, noise)
        variances = np.empty(len(means), np.float32)
        for cluster, rows in groups(chosen):
            misses = observed.patches[rows] - means[rows]
            means[rows] += correction(clusters, cluster, 1, misses, precisions[rows], self.STEPS)
            variances[rows] = missing_variance(clusters, cluster, precisions[rows])
        return Posterior(means, variances, np.zeros_like(variances))
