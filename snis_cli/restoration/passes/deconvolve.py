"""The `Deconvolve` pass: half-quadratic splitting round the `Denoise` pass, as in DPIR (Zhang, 2021)."""

from dataclasses import replace

import numpy as np

from snis_cli.arrays import Floats
from snis_cli.damage.noise import Noise
from snis_cli.damage.operator import Operator, surround
from snis_cli.patches import local_mean
from snis_cli.restoration.assemble import Estimate
from snis_cli.restoration.enlarge import interpolated, with_hole_variance
from snis_cli.restoration.observation import Observation
from snis_cli.restoration.passes.context import Context
from snis_cli.restoration.passes.data_step import DataStep
from snis_cli.restoration.passes.denoise import denoise
from snis_cli.restoration.plan import Deconvolve

# The noise follows the mean level of a square of so many pixels a side. A few dark pixels by chance must not
# count as certain, so no variance is below this share of the mean.
NEIGHBOURHOOD, LEAST_SHARE = 5, 0.1
# Detail is the difference of the means over squares of these sides. Where there is none, the noise's variance
# counts so many times; and half as much more where it has so many times the noise's energy.
BAND, DAMPING, FAINT = (5, 11), 2.5, 1.5
# What is lost is reckoned for a scene whose power falls as the square of the frequency, above the lowest one,
# and whose root-mean-square gradient is this share of white.
LOWEST_FREQUENCY, GRADIENT = 1 / 64, 0.08
# The weights of an edge's squared gradient: after a blur, and after sampling, which also misplaces it. And
# that of a texture's, which hides far more.
BLURRED_EDGE, SAMPLED_EDGE, TEXTURE = 0.1, 0.38, 4.4
# Faint detail is lost more fully than strong, so the loss grows as this power of the squared gradient.
CONTRAST_POWER = 0.73
# Pixels a side of the structure tensor, and of the area over which a texture is taken to go on.
TENSOR_SIDE, TEXTURE_SIDE = 7, 21
# No place has less texture than this gradient, as a share of white.
FLAT = 8e-4
# What counts of the last denoiser's variance, whose sigma is above the noise's.
DENOISER_SHARE = 0.85


def deconvolve(step: Deconvolve, before: Estimate, context: Context) -> Estimate:
    observation = context.observation
    operator, (channels, planes) = observation.operator, observation.values.shape[:2]
    noises = {at: _noise_variances(step, observation, *at) for at in np.ndindex(channels, planes)}
    fits = {at: _data_step(observation, variances, *at) for at, variances in noises.items()}
    noise = float(np.mean([noises.pop(at).mean() for at in fits])) / channels
    # The data cannot gainsay a start of blocks, and the denoiser would keep their steps as edges.
    scene, reach = surround(interpolated(before.mean, operator.factor), operator.reach), operator.reach
    for sigma in step.sigmas:
        for at, fit in fits.items():
            scene[at] = fit(scene[at], sigma**2 * step.guess_variance)
        seen = Observation(scene, np.ones(scene.shape, bool), Noise("gaussian", sigma, peak=1, black=0))
        denoiser = step.last if sigma == step.sigmas[-1] else step.each
        estimate = denoise(denoiser, Estimate(scene, scene), replace(context, observation=seen))
        scene = estimate.mean
    variance = _variance(estimate, operator, noise)
    inner = np.s_[..., reach : scene.shape[-2] - reach, reach : scene.shape[-1] - reach]
    return with_hole_variance(Estimate(scene[inner], variance[inner]), observation)


def _noise_variances(step: Deconvolve, observation: Observation, channel: int, plane: int) -> Floats:
    noise = observation.noise.of_channel(channel, len(observation.values))
    ((factor, _),) = noise.spectra(1)
    variances = noise.variance(local_mean(observation.filled[channel, plane], NEIGHBOURHOOD))
    variances = np.maximum(variances, LEAST_SHARE * variances.mean()) * (factor * step.strength) ** 2
    if observation.noise_map is not None:
        variances *= observation.noise_map**2
    return np.asarray(variances + step.least_sigma**2, np.float32)


def _data_step(observation: Observation, variances: Floats, channel: int, plane: int) -> DataStep:
    ((_, spectrum),) = observation.noise.of_channel(channel, len(observation.values)).spectra(1)
    deviations = np.sqrt(variances * _damping(observation.filled[channel, plane], variances))
    values, known = observation.values[channel, plane], observation.known[channel, plane]
    return DataStep(observation.operator, values, known, deviations, spectrum)


def _damping(plane: Floats, variances: Floats) -> Floats:
    """The factor on the noise's variance. Where a plane shows no more detail than its noise has, the guess is
    good already: a full step would only amplify that noise, and the denoiser would make ripples of it."""
    band = local_mean(plane, BAND[0]) - local_mean(plane, BAND[1])
    ratios = local_mean(band**2 / variances, TEXTURE_SIDE) / (BAND[0] ** -2 - BAND[1] ** -2)
    return np.asarray(1 + (DAMPING - 1) / (1 + np.maximum(ratios - 1, 0) / FAINT), np.float32)


def _variance(estimate: Estimate, operator: Operator, noise: float) -> Floats:
    """The last denoiser's, plus the detail at the frequencies that were lost.

    No denoiser sees that detail. It follows the detail that the result has nearby.
    """
    padded = surround(estimate.mean, 1)
    down, across = np.diff(padded[..., 1:-1], axis=-2) ** 2, np.diff(padded[..., 1:-1, :], axis=-1) ** 2
    squares = (down[..., 1:, :] + down[..., :-1, :] + across[..., 1:] + across[..., :-1]) / 2
    edge = BLURRED_EDGE if operator.factor == 1 else SAMPLED_EDGE
    squares = edge * local_mean(squares, NEIGHBOURHOOD) + TEXTURE * _texture(padded.mean(axis=0))
    contrast = np.maximum(squares / GRADIENT**2, 0) ** CONTRAST_POWER
    lost = _lost_detail(operator, noise) * GRADIENT**2
    return np.asarray(DENOISER_SHARE * estimate.variance + lost * contrast, np.float32)


def _texture(padded: Floats) -> Floats:
    """The structure tensor's smaller eigenvalue: the squared gradient in the calmest direction.

    It is none at a straight edge. Its geometric mean is taken, so that a corner counts for little.
    """
    down = (padded[..., 2:, 1:-1] - padded[..., :-2, 1:-1]) / 2
    across = (padded[..., 1:-1, 2:] - padded[..., 1:-1, :-2]) / 2
    yy, xx, xy = (local_mean(each, TENSOR_SIDE) for each in (down**2, across**2, down * across))
    least = np.maximum((yy + xx) / 2 - np.hypot((yy - xx) / 2, xy), 0)
    return np.asarray(np.exp(local_mean(np.log(least + FLAT**2), TEXTURE_SIDE)))


def _lost_detail(operator: Operator, noise: float) -> float:
    """The error of a Wiener filter, over the squared gradient of its result."""
    factor = operator.factor
    side = factor * -(-max(64, 2 * len(operator.footprint)) // factor)
    frequencies = np.fft.fftfreq(side)
    power = 1 / (np.add.outer(frequencies**2, frequencies**2) + LOWEST_FREQUENCY**2)
    slopes = np.add.outer(*[4 * np.sin(np.pi * frequencies) ** 2] * 2)
    power *= GRADIENT**2 / np.mean(power * slopes)
    shown = np.abs(np.fft.fft2(operator.footprint, (side, side))) ** 2 * power
    aliased = np.tile(shown.reshape(factor, -1, factor, side // factor).sum(axis=(0, 2)), (factor, factor))
    wiener = shown / (aliased + noise * factor**2)
    return float(np.sum(power * (1 - wiener)) / np.sum(power * slopes * wiener))
