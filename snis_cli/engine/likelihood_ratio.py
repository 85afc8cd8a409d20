"""The one test of whether examples fit an image, a log-likelihood ratio:

log p(y | the examples' clusters) - log p(y | the smooth prior)
"""

import numpy as np

from snis_cli.arrays import Floats
from snis_cli.damage.operator import Operator
from snis_cli.engine.cluster_search import Search
from snis_cli.engine.denoiser import noise_levels
from snis_cli.engine.kde import GAUSSIANS, KernelDensity
from snis_cli.engine.smooth import smooth_prior
from snis_cli.prior.model import Prior

# No patch counts for more nats than this, so that a few odd ones do not speak for the image.
BOUND = 30.0


def log_likelihood_ratio(
    patches: Floats,
    variance: Floats | float,
    prior: Prior,
    operator: Operator = Operator(),  # noqa: B008 (frozen)
    search: Search = Search(),  # noqa: B008 (frozen)
) -> Floats:
    """(P,), the nats by which the prior's clusters explain each patch better than the smooth prior does.

    `patches` is (P, D), from black 0 to white 1, and not whitened. Their noise has the prior's spectrum, and
    one positive `variance` or (P,) of them. `operator` is the one that degraded the prior's examples.
    """
    degraded = prior.whitened(np.asarray(patches, np.float32))
    clusters = KernelDensity(prior, search, GAUSSIANS)
    smooth = smooth_prior(prior.patch_set.size, prior.spectrum, operator)
    ratios, usual = np.empty(len(patches), np.float32), float(np.median(variance))
    for factor, rows in noise_levels(np.broadcast_to(np.sqrt(variance / usual), len(patches))):
        some, noise = degraded[rows], usual * factor**2
        ratios[rows] = clusters(some, noise).log_evidence - smooth.log_evidence(some, noise)
    return ratios


def log_evidence(patches: Floats, variance: float, prior: Prior, search: Search) -> Floats:
    """The first term alone, which compares one blur or one noise with another."""
    degraded = prior.whitened(np.asarray(patches, np.float32))
    return KernelDensity(prior, search, GAUSSIANS)(degraded, variance).log_evidence


def bounded_mean(ratios: Floats) -> float:
    """The verdict of many patches, in nats a patch."""
    return float(ratios.clip(-BOUND, BOUND).mean())
