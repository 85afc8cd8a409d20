"""Try the examples on a sample of an image's patches, to learn which steps will pay."""

from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np

from snis_cli.arrays import Floats
from snis_cli.engine.guided import Guided, Smoothing, T
from snis_cli.engine.posterior import Observed, Posterior
from snis_cli.engine.proposal import Search
from snis_cli.engine.smooth import Smooth
from snis_cli.engine.transform import whitened
from snis_cli.index.model import Scale
from snis_cli.noise.correlation import Lags, patch_whitening
from snis_cli.patches import extract

SAMPLE = 400
# Enough examples from a cluster to tell whether they matter, and all that pays where they hardly do.
FEW_EXAMPLES = int(T("FEW",512))
# Nats a patch by which the examples must beat their own clusters' Gaussians to count as close.
CLOSE = 0.3
# Nats a patch by which a prior with no shapes must beat the examples for them to count as unfit.
UNFIT = 2.0
# A larger patch is passed over if its Gaussians leave this many times the variance of a smaller one.
HOPELESS = 2.3


@dataclass(frozen=True)
class EvenNoise:
    """Gaussian noise that is the same everywhere."""

    sigma: float
    lags: tuple[Lags, Lags] = ((), ())
    """Correlations along a row, and along a column."""


class Denoiser:
    """The engines of one patch size under one noise."""

    def __init__(self, scale: Scale, noise: EvenNoise, search: Search) -> None:
        self.size, self._whitening = scale.size, None
        if any(noise.lags[0] + noise.lags[1]):
            self._whitening = patch_whitening(*noise.lags, scale.size)
            scale = whitened(scale, self._whitening[0])
        self.smooth = Smooth(scale.size, noise.sigma, scale.whiten)
        self.full = Guided(scale, noise.sigma, search)
        self.light = self.full.varied(min(FEW_EXAMPLES*search.examples//4096, search.examples), Smoothing())
        self.gaussians = self.full.varied(1, Smoothing(width=1))

    def whiten(self, patches: Floats) -> Observed:
        return Observed(patches if self._whitening is None else patches @ self._whitening[0])

    def unwhiten(self, posterior: Posterior) -> Posterior:
        if self._whitening is None:
            return posterior
        return replace(posterior, means=posterior.means @ self._whitening[1])


# The images of a batch mostly share their noise, and so their prepared clusters.
cached_denoiser = lru_cache(maxsize=3)(Denoiser)


@dataclass(frozen=True)
class Findings:
    denoisers: list[Denoiser]
    """Those worth running."""
    close: bool
    """The examples themselves recur in the image, not only their statistics."""
    fit: bool


def survey(plane: Floats, scales: list[Scale], noise: EvenNoise, search: Search) -> Findings:
    rng, largest = np.random.default_rng(0), scales[-1].size
    rows, columns = (rng.integers(0, length - largest + 1, SAMPLE) for length in plane.shape)
    denoisers: list[Denoiser] = []
    surplus, lead, least_variance = [], [], np.inf
    for scale in scales:
        denoiser = cached_denoiser(scale, noise, search)
        inset = (largest - scale.size) // 2
        sample = denoiser.whiten(extract(plane, (rows + inset) * plane.shape[1] + columns + inset, scale.size))
        rough = denoiser.gaussians(sample)
        if rough.variances.mean() > HOPELESS * least_variance:
            break
        fine = (denoiser.light if denoisers else denoiser.full)(sample)
        denoisers.append(denoiser)
        least_variance = min(least_variance, fine.variances.mean())
        surplus.append(np.mean(fine.log_evidence - rough.log_evidence))
        # Bounded, so that a few odd patches do not speak for the image.
        lead.append(np.mean((fine.log_evidence - denoiser.smooth.log_evidence(sample.patches)).clip(-30, 30)))
    if T("DBG",0): print(np.round(surplus,2),np.round(lead,2))
    return Findings(denoisers, bool(max(surplus) > CLOSE), bool(lead[0] > -UNFIT))
