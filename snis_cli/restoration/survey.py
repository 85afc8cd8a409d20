"""Try the examples on a sample of an image's patches: whether they fit, and which steps will pay."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from snis_cli.arrays import Floats
from snis_cli.engine.posterior import Observed
from snis_cli.index.model import Index, Scale
from snis_cli.index.store import builtin_index
from snis_cli.patches import extract
from snis_cli.restoration.even import Denoiser, EvenNoise, cached_denoiser
from snis_cli.restoration.job import Job

SAMPLE = 200
# Nats a patch by which the examples must beat their own clusters' Gaussians to count as close:
# if they recur among themselves, and if they do not.
CLOSE, CLOSE_UNEXPECTEDLY = 0.04, 1.5
# Nats a patch by which a prior with no shapes must beat the clusters for them to count as unfit;
# more on an image that is only a rough fill, whose blur suits that prior.
UNFIT, UNFIT_FILL = 2.5, 10.0
# A larger patch is passed over if its Gaussians leave this many times the variance of a smaller one.
HOPELESS = 2.3
UNFIT_WARNING = (
    "the examples do not fit this image, so the built-in photographs were used instead; "
    "index examples of its kind, or check --peak"
)

ScalesOf = Callable[[Index], tuple[Scale, ...]]
"""An index's scales, seen as the plane at hand is."""


def untransformed(index: Index) -> tuple[Scale, ...]:
    return index.scales


def scales_within(scales: tuple[Scale, ...], plane: Floats) -> list[Scale]:
    """Those whose patches are no larger than the plane."""
    return [scale for scale in scales if scale.size <= min(plane.shape)]


def fitting_scales(
    plane: Floats, noise: EvenNoise, job: Job, scales_of: ScalesOf = untransformed, unfit: float = UNFIT
) -> list[Scale]:
    """The user's examples; or, with a warning, the built-in ones if those would draw the wrong shapes."""
    scales = scales_within(scales_of(job.index), plane)
    fit = any(_lead(*trial) > -unfit for trial in _trials(plane, scales, noise, job))
    if fit or job.index is builtin_index():
        return scales
    job.warn(UNFIT_WARNING)
    return scales_within(scales_of(builtin_index()), plane) or scales


def _lead(denoiser: Denoiser, sample: Observed) -> float:
    margins = denoiser.gaussians(sample).log_evidence - denoiser.smooth.log_evidence(sample.patches)
    # Bounded, so that a few odd patches do not speak for the image.
    return float(margins.clip(-30, 30).mean())


@dataclass(frozen=True)
class Findings:
    denoisers: list[Denoiser]
    """Those worth running."""
    close: bool
    """The examples themselves turn up in the image, not only their statistics."""


def survey(plane: Floats, scales: list[Scale], noise: EvenNoise, job: Job) -> Findings:
    denoisers: list[Denoiser] = []
    close, least_variance = False, np.inf
    for scale, (denoiser, sample) in zip(scales, _trials(plane, scales, noise, job), strict=True):
        fine = rough = denoiser.gaussians(sample)
        if rough.variances.mean() > HOPELESS * least_variance:
            break
        if not denoisers or (scale.examples_recur and not close):
            # Preparing examples is slow, and where they are not expected to matter a few patches show it.
            tried = slice(None if scale.examples_recur else SAMPLE // 5)
            fine = denoiser.examples(Observed(sample.patches[tried]))
            surplus = float(np.mean(fine.log_evidence - rough.log_evidence[tried]))
            close = surplus > (CLOSE if scale.examples_recur else CLOSE_UNEXPECTEDLY)
        denoisers.append(denoiser)
        least_variance = min(least_variance, float((fine if close else rough).variances.mean()))
    return Findings(denoisers, close)


def _trials(
    plane: Floats, scales: list[Scale], noise: EvenNoise, job: Job
) -> Iterator[tuple[Denoiser, Observed]]:
    """Each size's engines, with patches around the same random places."""
    rng, largest = np.random.default_rng(0), scales[-1].size
    rows, columns = (rng.integers(0, length - largest + 1, SAMPLE) for length in plane.shape)
    for scale in scales:
        denoiser, inset = cached_denoiser(scale, noise, job.search), (largest - scale.size) // 2
        patches = extract(plane, (rows + inset) * plane.shape[1] + columns + inset, scale.size)
        yield denoiser, Observed(denoiser.whitening.apply(patches))
