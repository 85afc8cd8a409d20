"""The engines for Gaussian noise of any spectrum, whose strength may differ from patch to patch."""

from collections.abc import Callable
from functools import lru_cache

import numpy as np

from snis_cli.arrays import Floats
from snis_cli.damage.spectrum import Spectrum
from snis_cli.engine.cluster_search import Search
from snis_cli.engine.kde import Guided, Smoothing
from snis_cli.engine.posterior import Engine, Observed, Posterior
from snis_cli.engine.smooth import Smooth
from snis_cli.patches import groups
from snis_cli.prior.model import Prior

# Clusters are prepared for one noise, so a field is rounded to powers of this.
FIELD_STEP = 1.25

# The images of a batch mostly share their noise, and so their prepared clusters.
cached_guided = lru_cache(maxsize=6)(Guided)


@lru_cache(maxsize=8)
def cached_smooth(size: int, spectrum: Spectrum) -> Smooth:
    return Smooth(size, spectrum.whitening(size))


def guided_engine(prior: Prior, smooth: Smooth, sigma: float, search: Search, smoothing: Smoothing) -> Engine:
    """The prior's clusters, with the smooth prior for patches that belong to none."""
    guided = cached_guided(prior, search, smoothing)

    def posterior(patches: Floats, noise: float) -> Posterior:
        keys = prior.keys_of(patches)
        return smooth.mix_into(guided(keys, noise), keys, noise)

    return following_the_field(posterior, sigma)


def smooth_engine(size: int, spectrum: Spectrum, sigma: float) -> Engine:
    smooth, whitening = cached_smooth(size, spectrum), spectrum.whitening(size)
    return following_the_field(
        lambda patches, noise: smooth(patches @ whitening.forward if whitening else patches, noise), sigma
    )


def following_the_field(posterior: Callable[[Floats, float], Posterior], sigma: float) -> Engine:
    def engine(observed: Observed) -> Posterior:
        patches = observed.patches
        if observed.field is None:
            return posterior(patches, sigma**2)
        steps = np.rint(np.log(observed.field) / np.log(FIELD_STEP)).astype(np.intp)
        whole = Posterior(np.empty_like(patches), *np.empty((2, len(patches)), np.float32))
        for step, rows in groups(steps - steps.min()):
            part = posterior(patches[rows], (sigma * FIELD_STEP ** (step + int(steps.min()))) ** 2)
            whole.means[rows], whole.variances[rows] = part.means, part.variances
            whole.log_evidence[rows] = part.log_evidence
        return whole

    return engine
