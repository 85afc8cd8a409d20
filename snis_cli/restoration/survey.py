"""Try the examples on a sample of an image's patches, to learn which steps will pay."""

from dataclasses import dataclass

import numpy as np

from snis_cli.arrays import Floats
from snis_cli.engine.posterior import Observed
from snis_cli.engine.proposal import Search
from snis_cli.index.model import Scale
from snis_cli.patches import extract
from snis_cli.restoration.even import Denoiser, EvenNoise, cached_denoiser

SAMPLE = 200
# Nats a patch by which the examples must beat their own clusters' Gaussians to count as close:
# if they recur among themselves, and if they do not.
CLOSE, CLOSE_UNEXPECTEDLY = 0.04, 1.5
# Nats a patch by which a prior with no shapes must beat the examples for them to count as unfit.
UNFIT = 2.0
# A larger patch is passed over if its Gaussians leave this many times the variance of a smaller one.
HOPELESS = 2.3


@dataclass(frozen=True)
class Findings:
    denoisers: list[Denoiser]
    """Those worth running."""
    close: bool
    """The examples themselves turn up in the image, not only their statistics."""
    fit: bool


def survey(plane: Floats, scales: list[Scale], noise: EvenNoise, search: Search) -> Findings:
    rng, largest = np.random.default_rng(0), scales[-1].size
    rows, columns = (rng.integers(0, length - largest + 1, SAMPLE) for length in plane.shape)
    denoisers: list[Denoiser] = []
    close, lead, least_variance = False, -np.inf, np.inf
    for scale in scales:
        denoiser = cached_denoiser(scale, noise, search)
        inset = (largest - scale.size) // 2
        patches = extract(plane, (rows + inset) * plane.shape[1] + columns + inset, scale.size)
        sample = Observed(denoiser.whitening.apply(patches))
        fine = rough = denoiser.gaussians(sample)
        if rough.variances.mean() > HOPELESS * least_variance:
            break
        if scale.examples_recur or not denoisers:
            fine = denoiser.examples(sample)
            surplus = float(np.mean(fine.log_evidence - rough.log_evidence))
            close |= surplus > (CLOSE if scale.examples_recur else CLOSE_UNEXPECTEDLY)
        denoisers.append(denoiser)
        least_variance = min(least_variance, float(fine.variances.mean()))
        margins = (fine if close else rough).log_evidence - denoiser.smooth.log_evidence(sample.patches)
        # Bounded, so that a few odd patches do not speak for the image.
        lead = max(lead, float(margins.clip(-30, 30).mean()))
    return Findings(denoisers, close, lead > -UNFIT)
