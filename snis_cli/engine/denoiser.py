"""The engines for Gaussian noise of any spectrum, whose strength may differ from patch to patch."""

from collections.abc import Callable

import numpy as np

from snis_cli.arrays import Floats, Ints
from snis_cli.damage.spectrum import Spectrum
from snis_cli.engine.cluster_search import Search
from snis_cli.engine.kde import KernelDensity, Smoothing
from snis_cli.engine.posterior import Engine, Observed, Posterior
from snis_cli.engine.smooth import smooth_prior
from snis_cli.patches import groups
from snis_cli.prior.model import Prior

# Clusters are prepared for one noise, so a noise-level map is rounded to powers of this.
NOISE_MAP_STEP = 1.25


def kde_engine(prior: Prior, sigma: float, search: Search, smoothing: Smoothing) -> Engine:
    """The prior's clusters, with the smooth prior for patches that belong to none."""
    kde, smooth = KernelDensity(prior, search, smoothing), smooth_prior(prior.patch_set.size, prior.spectrum)

    def posterior(patches: Floats, noise: float) -> Posterior:
        degraded = prior.whitened(patches)
        return smooth.mix_into(kde(degraded, noise), degraded, noise)

    return following_noise_map(posterior, sigma)


def smooth_engine(size: int, spectrum: Spectrum, sigma: float) -> Engine:
    smooth, whitening = smooth_prior(size, spectrum), spectrum.whitening(size)
    return following_noise_map(
        lambda patches, noise: smooth(patches @ whitening.forward if whitening else patches, noise), sigma
    )


def noise_levels(factors: Floats) -> list[tuple[float, Ints]]:
    """The distinct factors on a sigma, once rounded, each with its rows."""
    steps = np.rint(np.log(factors) / np.log(NOISE_MAP_STEP)).astype(np.intp)
    lowest = int(steps.min())
    return [(NOISE_MAP_STEP ** (step + lowest), rows) for step, rows in groups(steps - lowest)]


def following_noise_map(posterior: Callable[[Floats, float], Posterior], sigma: float) -> Engine:
    def engine(observed: Observed) -> Posterior:
        patches = observed.patches
        if observed.noise_map is None:
            return posterior(patches, sigma**2)
        whole = Posterior(np.empty_like(patches), *np.empty((2, len(patches)), np.float32))
        for factor, rows in noise_levels(observed.noise_map):
            part = posterior(patches[rows], (sigma * factor) ** 2)
            whole.means[rows], whole.variances[rows] = part.means, part.variances
            whole.log_evidence[rows] = part.log_evidence
        return whole

    return engine
