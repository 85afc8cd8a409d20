"""The `Deconvolve` pass: half-quadratic splitting round the `Denoise` pass, as in DPIR (Zhang, 2021)."""

from dataclasses import replace

import numpy as np

from snis_cli.arrays import Floats
from snis_cli.damage.noise import Noise
from snis_cli.damage.operator import Operator, surround
from snis_cli.patches import local_mean
from snis_cli.restoration.assemble import Estimate
from snis_cli.restoration.enlarge import enlarged, with_hole_variance
from snis_cli.restoration.observation import Observation
from snis_cli.restoration.passes.context import Context
from snis_cli.restoration.passes.data_step import DataStep
from snis_cli.restoration.passes.denoise import denoise
from snis_cli.restoration.plan import Deconvolve

# The noise follows the mean level of a square of so many pixels a side. A few dark pixels by chance must not
# count as certain, so no variance is below this share of the mean.
NEIGHBOURHOOD, LEAST_SHARE = 5, 0.1


def deconvolve(step: Deconvolve, before: Estimate, context: Context) -> Estimate:
    observation = context.observation
    operator, (channels, planes) = observation.operator, observation.values.shape[:2]
    fits = {at: _data_step(step, observation, *at) for at in np.ndindex(channels, planes)}
    scene, reach = surround(enlarged(before.mean, operator.factor), operator.reach), operator.reach
    variance, noise = np.zeros_like(scene), float(np.mean([fit.variance for fit in fits.values()]))
    for sigma, share in zip(step.sigmas, _shares(operator, noise, step.sigmas), strict=True):
        for at, fit in fits.items():
            scene[at] = fit(scene[at], sigma**2 * step.guess_variance)
        seen = Observation(scene, np.ones(scene.shape, bool), Noise("gaussian", sigma, peak=1, black=0))
        denoiser = step.last if sigma == step.sigmas[-1] else step.each
        estimate = denoise(denoiser, Estimate(scene, scene), replace(context, observation=seen))
        scene = estimate.mean
        variance += share * estimate.variance
    inner = np.s_[..., reach : scene.shape[-2] - reach, reach : scene.shape[-1] - reach]
    return with_hole_variance(Estimate(scene[inner], variance[inner]), observation)


def _data_step(step: Deconvolve, observation: Observation, channel: int, plane: int) -> DataStep:
    noise = observation.noise.of_channel(channel, len(observation.values))
    ((factor, spectrum),) = noise.spectra(1)
    variances = noise.variance(local_mean(observation.filled[channel, plane], NEIGHBOURHOOD))
    variances = np.maximum(variances, LEAST_SHARE * variances.mean()) * (factor * step.strength) ** 2
    if observation.noise_map is not None:
        variances *= observation.noise_map**2
    deviations = np.sqrt(variances + step.least_sigma**2).astype(np.float32)
    values, known = observation.values[channel, plane], observation.known[channel, plane]
    return DataStep(observation.operator, values, known, deviations, spectrum)


def _shares(operator: Operator, noise: float, sigmas: tuple[float, ...]) -> list[float]:
    """Of the frequencies, those whose noise is nearest to each sigma once the blur is divided out.

    They are as uncertain as that step's denoiser left them.
    """
    side = max(64, 2 * len(operator.footprint))
    gains: Floats = np.abs(np.fft.fft2(operator.footprint, (side, side))).ravel() / operator.factor
    nearest = np.abs(np.log(np.outer(gains + 1e-9, sigmas) / np.sqrt(noise))).argmin(axis=1)
    return [float(count) / len(gains) for count in np.bincount(nearest, minlength=len(sigmas))]
