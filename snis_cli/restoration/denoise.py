"""The default method on an image with every pixel known."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import lru_cache, partial, reduce

import numpy as np

from snis_cli.arrays import Floats, Ints
from snis_cli.engine.smooth import Smooth, with_fallback
from snis_cli.engine.transform import warped, warped_sheet
from snis_cli.index.model import Index, Scale
from snis_cli.noise.model import Noise
from snis_cli.noise.stabilise import Stabiliser
from snis_cli.restoration.assemble import Estimate, Planes, assemble
from snis_cli.restoration.colour import from_opponent, opponent_sigmas, to_opponent
from snis_cli.restoration.even import Denoiser, EvenNoise
from snis_cli.restoration.fuse import fuse
from snis_cli.restoration.job import Job
from snis_cli.restoration.refine import refine
from snis_cli.restoration.spikes import find_spikes
from snis_cli.restoration.survey import ScalesOf, fitting_scales, survey, untransformed

# The prior share of patches that belong to no cluster.
SMOOTH_SHARE = 1e-3
COLOUR_PATCH = 16
# The error of a colour channel is that of the brightness plus that of the colour differences.
COLOUR_VARIANCE = 1.5
# Overlapping patches share their noise, so their mean keeps all of their variance, not 1 / count of it.
# With close examples their errors are partly those of picking different ones, which do average out.
CLOSE_VARIANCE_SHARE = 0.6
STRIP_PIXELS = 1_000_000


@dataclass(frozen=True)
class Denoised:
    estimate: Estimate
    close_sizes: tuple[int, ...]
    """The patch sizes used, if the examples themselves turn up in the image."""


def denoise(image: Floats, noise: Noise, job: Job) -> Denoised:
    """`noise` is normalised and complete. Photon noise is first made even."""
    even = EvenNoise(noise.sigma or 0.0, *noise.lags)
    shared = noise.correlation_colour or 0.0
    if not noise.counts_photons:
        return _denoise_even(image, even, shared, job, untransformed)
    stabiliser = Stabiliser(noise)
    even = replace(even, sigma=stabiliser.sigma)
    result = _denoise_even(
        _in_strips(stabiliser.observed, image), even, shared, job, partial(_stabilised, stabiliser)
    )
    mean = _in_strips(stabiliser.inverse, result.estimate.mean)
    # The transform divided all variances by this. Even black is never quite certain.
    stretch = (noise.variance(mean) + 0.1 * (noise.gain or 1) ** 2) / stabiliser.sigma**2
    return replace(result, estimate=Estimate(mean, result.estimate.variance * stretch))


def _in_strips(transform: Callable[[Floats], Floats], image: Floats) -> Floats:
    """Keeps the transform's float64 intermediates small."""
    return np.concatenate(
        [transform(strip) for strip in np.array_split(image, image.size // STRIP_PIXELS + 1)]
    )


@lru_cache(maxsize=1)
def _stabilised(stabiliser: Stabiliser, index: Index) -> tuple[Scale, ...]:
    sheet = warped_sheet(index.sheet, stabiliser.clean)
    return tuple(warped(scale, sheet) for scale in index.scales)


def _denoise_even(image: Floats, noise: EvenNoise, shared: float, job: Job, scales_of: ScalesOf) -> Denoised:
    if image.ndim == 2:
        planes, noises = [image], [noise]
    else:
        planes = to_opponent(image)
        noises = [replace(noise, sigma=sigma) for sigma in opponent_sigmas(noise.sigma, shared)]
    spikes = [find_spikes(plane, each.sigma) for plane, each in zip(planes, noises, strict=True)]
    planes = [_plus(plane, places, -heights) for plane, (places, heights) in zip(planes, spikes, strict=True)]
    first, trust = _first_pass(planes[0], noises[0], job, scales_of)
    means = [first.estimate.mean, *map(partial(_colour_pilot, job=job), planes[1:], noises[1:])]
    if trust < 1 or len(planes) > 1:
        refined = means
        for plan in job.effort.passes:
            refined = refine(planes, refined, noises, plan, job.workshop)
        means[0] *= trust
        means = [means[0] + (1 - trust) * refined[0], *refined[1:]]
    means = [_plus(mean, *found) for mean, found in zip(means, spikes, strict=True)]
    if image.ndim == 2:
        return replace(first, estimate=Estimate(means[0], first.estimate.variance))
    variance = np.broadcast_to(COLOUR_VARIANCE * first.estimate.variance[..., None], image.shape)
    return replace(first, estimate=Estimate(from_opponent(means), variance))


def _plus(plane: Floats, places: Ints, amounts: Floats) -> Floats:
    if len(places):
        plane = plane.copy()
        plane.flat[places] += amounts
    return plane


def _first_pass(plane: Floats, noise: EvenNoise, job: Job, scales_of: ScalesOf) -> tuple[Denoised, float]:
    """The estimate from the examples, and its share beside that from the image's own patches."""
    scales = fitting_scales(plane, noise, job, scales_of)
    findings = survey(plane, scales, noise, job)
    close, effort = findings.close, job.effort

    def run(denoiser: Denoiser) -> Estimate:
        prior = denoiser.examples if close else denoiser.gaussians
        engine = denoiser.whitening.around(with_fallback(prior, denoiser.smooth, SMOOTH_SHARE))
        overlap = effort.overlap if close else effort.pilot_overlap
        layout = job.layout(denoiser.size, overlap, plane.size, noise.sigma**2)
        return assemble(engine, Planes(plane), layout, job.workshop)

    estimate = reduce(fuse, map(run, findings.denoisers))
    if close:
        estimate.variance[...] *= CLOSE_VARIANCE_SHARE
    sizes = tuple(denoiser.size for denoiser in findings.denoisers if close)
    return Denoised(estimate, sizes), 1 if close else 0.5 if scales[0].examples_recur else 0


def _colour_pilot(plane: Floats, noise: EvenNoise, job: Job) -> Floats:
    """Colour differences are smoother than any example of brightness, so they start from the smooth prior."""
    size = min(COLOUR_PATCH, *plane.shape)
    whitening = noise.whitening(size)
    engine = whitening.around(Smooth(size, noise.sigma, whitening.matrix))
    layout = job.layout(size, job.effort.pilot_overlap, plane.size, noise.sigma**2)
    return assemble(engine, Planes(plane), layout, job.workshop).mean
