"""The `Denoise` pass."""

from dataclasses import replace
from functools import reduce

import numpy as np

from snis_cli.arrays import Floats
from snis_cli.engine.denoiser import kde_engine, smooth_engine
from snis_cli.engine.kde import GAUSSIANS, Smoothing
from snis_cli.prior.model import seen_through
from snis_cli.restoration.assemble import Estimate, Layout, Planes, assemble
from snis_cli.restoration.gaussianise import Gaussianised, gaussianised, known_share
from snis_cli.restoration.interpolate import doubled
from snis_cli.restoration.observation import Observation
from snis_cli.restoration.passes.context import Context
from snis_cli.restoration.passes.fuse import MATCHED_VARIANCE_SHARE, fuse
from snis_cli.restoration.passes.guided_filter import colour_detail, without_blotches
from snis_cli.restoration.passes.nlbayes import nlbayes
from snis_cli.restoration.passes.temporal import keep_means, nlbayes_across_planes
from snis_cli.restoration.plan import FEW_MISSING, Denoise, ExactLikelihood

# NL-Bayes cannot know of the detail that its pilot lost, so this share of the pilot's further variance stays.
LOST_DETAIL = 0.2
# Colour is smoothed more than brightness. Where that keeps the share `g` of its noise, as it does on fine
# detail, colour loses this times `g^2` of the noise's variance.
LOST_COLOUR = 0.3
# Kernels so wide that many examples share the weight of any patch.
DETAIL = Smoothing(width=0.5, negligible=0.15)


def denoise(step: Denoise, before: Estimate, context: Context) -> Estimate:
    observation, known = context.observation, context.observation.known
    step = step.within(min(known.shape[-2:]))
    if step.colours == "separate":
        parts = [
            _denoised(step, observation.of_channel(c), before.mean[c : c + 1], context)
            for c in range(len(known))
        ]
        after = Estimate.stacked(parts)
    else:
        after = _denoised(step, observation, before.mean, context)
    if not observation.missing.any():
        return after
    estimated, missing = np.isfinite(before.variance), 1 - known_share(observation)
    kept = estimated & (missing > FEW_MISSING) & step.keeps_filled
    # To this pass a filled pixel looks like a known one, so the filling's errors pass into its result.
    variance = after.variance + missing * np.where(estimated, before.variance, 0)
    variance = np.maximum(variance, np.where(known, 0, before.variance))
    return Estimate(np.where(kept, before.mean, after.mean), np.where(kept, before.variance, variance))


def _denoised(step: Denoise, part: Observation, filled: Floats, context: Context) -> Estimate:
    if step.binning:
        binned = part.binned(filled)
        coarse = _denoised(replace(step, binning=step.binning - 1), binned, binned.values, context)
        return Estimate(doubled(coarse.mean, filled.shape), doubled(coarse.variance, filled.shape))
    noisy = gaussianised(part, filled, step.strength, step.colour_strength)
    estimate = _denoise_gaussian(step, noisy, context)
    if step.across_planes:
        joint = nlbayes_across_planes(noisy, estimate, step.across_planes, context.executor)
        estimate = fuse(estimate, joint) if step.engine == "examples" else joint
    if step.blotches:
        estimate.mean[...] = without_blotches(estimate.mean, noisy, step.blotches)
    # The exact likelihood is steered by the variance, and was tuned without this term.
    if step.groupings and not any(isinstance(each, ExactLikelihood) for each in context.plan.passes):
        _add_lost_colour(estimate.variance, noisy.sigmas)
    return keep_means(noisy.undo(estimate), part) if step.across_planes else noisy.undo(estimate)


def _add_lost_colour(variances: Floats, sigmas: list[float]) -> None:
    for variance, sigma in zip(variances[1:], sigmas[1:], strict=True):
        variance += LOST_COLOUR * sigma**2 * np.minimum(variances[0] / sigmas[0] ** 2, 1) ** 2


def _denoise_gaussian(step: Denoise, noisy: Gaussianised, context: Context) -> Estimate:
    first = _pilot(step, noisy, context)
    if not step.groupings:
        return first
    second = nlbayes(noisy, first.mean, step.groupings, context.executor)
    second.variance[...] += LOST_DETAIL * np.maximum(first.variance - second.variance, 0)
    for ours, theirs in ((second.mean, first.mean), (second.variance, first.variance)):
        ours[0] += step.examples_share * (theirs[0] - ours[0])
    # Groups and Gaussians both know only second moments. What the examples know beyond those adds to either,
    # and averaging overlapping patches has shrunk it.
    for layout, gain in zip(step.layouts, step.detail_gains, strict=False):
        for plane, mean in enumerate(second.mean[0]):
            for sign, smoothing in ((1, DETAIL), (-1, GAUSSIANS)):
                mean += sign * gain * _from_examples(step, layout, smoothing, noisy, (0, plane), context).mean
    return second


def _pilot(step: Denoise, noisy: Gaussianised, context: Context) -> Estimate:
    """The brightness from the examples. What colour has beyond it is smoother than any of them."""
    smoothing, shape = Smoothing() if step.engine == "examples" else GAUSSIANS, noisy.planes.shape

    def of_brightness(at: tuple[int, ...]) -> Estimate:
        return reduce(
            fuse, (_from_examples(step, each, smoothing, noisy, at, context) for each in step.layouts)
        )

    def of_colour(at: tuple[int, ...]) -> Estimate:
        sigma, layout = noisy.sigmas[at[0] + 1], step.colour_layout
        engine = smooth_engine(layout.size, noisy.spectra[at[0] + 1], sigma)
        planes = Planes(noisy.planes[1:][at] - detail[at], noise_map=noisy.noise_map, origin=noisy.origin)
        return assemble(engine, planes, layout, context.executor, sigma**2)

    brightness = Estimate.gathered((1, *shape[1:]), of_brightness)
    if step.engine == "examples":
        brightness.variance[...] *= MATCHED_VARIANCE_SHARE
    if shape[0] == 1:
        return brightness
    detail = colour_detail(brightness.mean[0], noisy)
    colour = Estimate.gathered(detail.shape, of_colour)
    colour.mean[...] += detail
    return Estimate.stacked([brightness, colour])


def _from_examples(
    step: Denoise,
    layout: Layout,
    smoothing: Smoothing,
    noisy: Gaussianised,
    at: tuple[int, ...],
    context: Context,
) -> Estimate:
    sigma, spectrum = noisy.sigmas[0], noisy.spectra[0]
    prior = seen_through(context.patch_set(layout.size), noisy.stabiliser, spectrum)
    engine = kde_engine(prior, sigma, step.search or context.plan.search, smoothing)
    return assemble(
        engine,
        Planes(noisy.planes[at], noise_map=noisy.noise_map, origin=noisy.origin),
        layout,
        context.executor,
        sigma**2,
    )
