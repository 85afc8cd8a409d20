"""The default method on an image with every pixel known."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import lru_cache, partial, reduce

import numpy as np

from snis_cli.arrays import Floats
from snis_cli.engine.guided import T
from snis_cli.engine.posterior import Engine, Observed, Posterior
from snis_cli.engine.smooth import with_fallback
from snis_cli.engine.transform import warped, warped_sheet
from snis_cli.index.model import Index, Scale
from snis_cli.index.store import builtin_index
from snis_cli.noise.model import Noise
from snis_cli.noise.stabilise import Stabiliser
from snis_cli.restoration.assemble import Estimate, Planes, assemble
from snis_cli.restoration.fuse import fuse
from snis_cli.restoration.job import Job
from snis_cli.restoration.refine import refine
from snis_cli.restoration.survey import Denoiser, EvenNoise, Findings, survey

# Orthonormal; the first row is the brightness that the index knows.
OPPONENT = (np.array([[1, 1, 1], [1, 0, -1], [1, -2, 1]]) / np.sqrt([[3], [2], [6]])).astype(np.float32)
SMOOTH_SHARE = 1e-3
# A patch whose variance is below this share of the noise's gains no more say.
CONFIDENCE = 0.003
SECOND_PASS_SHARE = T("AL",0.9)
UNFIT = (
    "the examples do not fit this image, so the built-in photographs were used instead; "
    "index examples of its kind, or check --peak"
)


@dataclass(frozen=True)
class Denoised:
    estimate: Estimate
    """For a colour image, the mean is (H, W, 3) and the variance that of one channel."""
    close_sizes: tuple[int, ...]
    """The patch sizes used, if the examples recur in the image."""


def denoise(image: Floats, noise: Noise, job: Job) -> Denoised:
    """`noise` is normalised and complete. Photon noise is first made even."""
    lags = (noise.correlation_x or (), noise.correlation_y or ())
    shared = noise.correlation_colour or 0.0
    if not noise.counts_photons:
        return _denoise_even(image, EvenNoise(noise.sigma or 0.0, lags), shared, job, lambda index: index.scales)
    stabiliser = Stabiliser(noise)
    result = _denoise_even(
        stabiliser.observed(image), EvenNoise(stabiliser.sigma, lags), shared, job, partial(_stabilised, stabiliser)
    )
    mean = stabiliser.inverse(result.estimate.mean)
    level = mean if mean.ndim == 2 else mean.mean(axis=2)
    # The transform divided the noise's variance, and so the estimate's, by this. Black is never quite certain.
    stretch = (noise.variance(level) + 0.1 * (noise.gain or 1) ** 2) / stabiliser.sigma**2
    return replace(result, estimate=Estimate(mean, result.estimate.variance * stretch))


@lru_cache(maxsize=1)
def _stabilised(stabiliser: Stabiliser, index: Index) -> tuple[Scale, ...]:
    sheet = warped_sheet(index.sheet, stabiliser.clean)
    return tuple(warped(scale, sheet) for scale in index.scales)


def _denoise_even(
    image: Floats, noise: EvenNoise, shared: float, job: Job, scales_of: Callable[[Index], tuple[Scale, ...]]
) -> Denoised:
    if image.ndim == 2:
        channels, sigmas = image[None], np.array([noise.sigma], np.float32)
    else:
        channels = np.einsum("kc,hwc->khw", OPPONENT / np.float32(np.sqrt(3)), image, order="C")
        sigmas = (noise.sigma * np.sqrt(np.array([1 + 2 * shared, 1 - shared, 1 - shared]) / 3)).astype(np.float32)
    brightness = replace(noise, sigma=float(sigmas[0]))

    def examine(index: Index) -> Findings:
        scales = [scale for scale in scales_of(index) if scale.size <= min(image.shape[:2])]
        return survey(channels[0], scales, brightness, job.search)

    findings = examine(job.index)
    if not findings.fit and job.index is not builtin_index() and builtin_index().scales[0].size <= min(image.shape[:2]):
        job.warn(UNFIT)
        findings = examine(builtin_index())
    first = reduce(fuse, (_first_pass(channels[0], each, findings.close, brightness, job) for each in findings.denoisers))
    pilot = [first.mean, *(_colour_pilot(c, replace(noise, sigma=float(s)), job) for c, s in zip(channels[1:], sigmas[1:]))]
    means = np.stack(pilot)
    if job.effort.passes and (len(channels) > 1 or not findings.close):
        units = sigmas[:, None, None]
        raw, second = channels / units, means / units
        for plan in job.effort.passes:
            second = refine(raw, second, plan, noise.lags, job.workshop)
        shares = np.array([0 if findings.close else SECOND_PASS_SHARE, 1, 1], np.float32)[: len(units), None, None]
        means += shares * (second * units - means)
    if image.ndim == 2:
        estimate = Estimate(means[0], first.variance)
    else:
        colours = np.einsum("kc,khw->hwc", OPPONENT * np.float32(np.sqrt(3)), means)
        estimate = Estimate(colours, first.variance * T("CV",1.5))
    return Denoised(estimate, tuple(each.size for each in findings.denoisers) if findings.close else ())


def _first_pass(plane: Floats, denoiser: Denoiser, close: bool, noise: EvenNoise, job: Job) -> Estimate:
    engine = with_fallback(denoiser.full if close else denoiser.light, denoiser.smooth, SMOOTH_SHARE)
    overlap = job.effort.overlap if close else job.effort.pilot_overlap
    layout = job.layout(denoiser.size, overlap, plane.size, CONFIDENCE * noise.sigma**2)
    return assemble(partial(_whitened, denoiser, engine), Planes(plane), layout, job.workshop)


def _whitened(denoiser: Denoiser, engine: Engine, observed: Observed) -> Posterior:
    return denoiser.unwhiten(engine(denoiser.whiten(observed.patches)))


def _colour_pilot(plane: Floats, noise: EvenNoise, job: Job) -> Floats:
    """Colour differences are smoother than any brightness example, so they start from the smooth prior."""
    from snis_cli.engine.smooth import Smooth
    size = min(int(T("CS",12)), *plane.shape)
    layout = job.layout(size, job.effort.pilot_overlap, plane.size, CONFIDENCE * noise.sigma**2)
    return assemble(Smooth(size, noise.sigma), Planes(plane), layout, job.workshop).mean
