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
# What is lost is reckoned for a scene whose power falls as the square of the frequency, above the lowest one,
# and whose root-mean-square gradient is this share of white.
LOWEST_FREQUENCY, GRADIENT = 1 / 64, 0.08
# The factor on that scene's lost detail after a blur, and after sampling, which also misplaces sharp edges.
LOST_TO_BLUR, LOST_TO_SAMPLING = 0.42, 1.05
# Faint texture is lost more fully than edges are, so the loss grows as this power of the squared gradient.
CONTRAST_POWER = 0.8
# The grain of a picture, as a share of white; and what counts of the last denoiser's variance, whose sigma
# is above the noise's.
GRAIN, DENOISER_SHARE = 0.013, 0.85


def deconvolve(step: Deconvolve, before: Estimate, context: Context) -> Estimate:
    observation = context.observation
    operator, (channels, planes) = observation.operator, observation.values.shape[:2]
    fits = {at: _data_step(step, observation, *at) for at in np.ndindex(channels, planes)}
    scene, reach = surround(enlarged(before.mean, operator.factor), operator.reach), operator.reach
    for sigma in step.sigmas:
        for at, fit in fits.items():
            scene[at] = fit(scene[at], sigma**2 * step.guess_variance)
        seen = Observation(scene, np.ones(scene.shape, bool), Noise("gaussian", sigma, peak=1, black=0))
        denoiser = step.last if sigma == step.sigmas[-1] else step.each
        estimate = denoise(denoiser, Estimate(scene, scene), replace(context, observation=seen))
        scene = estimate.mean
    noise = float(np.mean([fit.variance for fit in fits.values()])) / channels
    variance = _variance(estimate, operator, noise)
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


def _variance(estimate: Estimate, operator: Operator, noise: float) -> Floats:
    """The last denoiser's, plus the detail at the frequencies that were lost.

    No denoiser sees that detail. It follows the detail that the result has nearby.
    """
    lost, detail = _losses(operator, noise)
    padded = surround(estimate.mean, 1)
    down, across = np.diff(padded[..., 1:-1], axis=-2) ** 2, np.diff(padded[..., 1:-1, :], axis=-1) ** 2
    squares = (down[..., 1:, :] + down[..., :-1, :] + across[..., 1:] + across[..., :-1]) / 2
    contrast = np.maximum(local_mean(squares, NEIGHBOURHOOD) / GRADIENT**2, 0) ** CONTRAST_POWER
    detail *= GRADIENT**2 * (LOST_TO_BLUR if operator.factor == 1 else LOST_TO_SAMPLING)
    return np.asarray(DENOISER_SHARE * estimate.variance + lost * GRAIN**2 + detail * contrast, np.float32)


def _losses(operator: Operator, noise: float) -> tuple[float, float]:
    """The share of frequencies that a Wiener filter loses, and its error over its squared gradient."""
    factor = operator.factor
    side = factor * -(-max(64, 2 * len(operator.footprint)) // factor)
    frequencies = np.fft.fftfreq(side)
    power = 1 / (np.add.outer(frequencies**2, frequencies**2) + LOWEST_FREQUENCY**2)
    slopes = np.add.outer(*[4 * np.sin(np.pi * frequencies) ** 2] * 2)
    power *= GRADIENT**2 / np.mean(power * slopes)
    shown = np.abs(np.fft.fft2(operator.footprint, (side, side))) ** 2 * power
    aliased = np.tile(shown.reshape(factor, -1, factor, side // factor).sum(axis=(0, 2)), (factor, factor))
    wiener = shown / (aliased + noise * factor**2)
    return float(1 - wiener.mean()), float(np.sum(power * (1 - wiener)) / np.sum(power * slopes * wiener))
