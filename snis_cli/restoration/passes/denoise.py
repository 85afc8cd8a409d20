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
from snis_cli.restoration.interpolate import blurred, doubled, halved
from snis_cli.restoration.observation import Observation
from snis_cli.restoration.passes.context import Context
from snis_cli.restoration.passes.fuse import MATCHED_VARIANCE_SHARE, fuse
from snis_cli.restoration.passes.nlbayes import nlbayes
from snis_cli.restoration.passes.temporal import nlbayes_across_planes
from snis_cli.restoration.plan import FEW_MISSING, Denoise

# NL-Bayes cannot know of the detail that its pilot lost, so this share of the pilot's further variance stays.
LOST_DETAIL = 0.2
# Kernels so wide that many examples share the weight of any patch.
DETAIL = Smoothing(width=0.5)


def denoise(step: Denoise, before: Estimate, context: Context) -> Estimate:
    observation, known = context.observation, context.observation.known
    step = step.within(min(known.shape[-2:]))
    if step.colours == "separate":
        parts = [
            _denoised(step, observation.of_channel(c), before.mean[c : c + 1], context)
            for c in range(len(known))
        ]
        after = Estimate(
            *(np.concatenate(each) for each in zip(*((p.mean, p.variance) for p in parts), strict=True))
        )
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
    noisy = gaussianised(part, filled, step.strength)
    estimate = _denoise_octaves(step, noisy, context)
    if step.across_planes:
        joint = nlbayes_across_planes(noisy, estimate, step.across_planes, context.executor)
        estimate = fuse(estimate, joint) if step.engine == "examples" else joint
    return noisy.undo(estimate)


def _denoise_octaves(step: Denoise, noisy: Gaussianised, context: Context) -> Estimate:
    """A patch cannot see noise correlated over its own size, so low frequencies come from half size."""
    fine = _denoise_gaussian(step, noisy, context)
    if step.coarse_groupings:
        change = _denoise_gaussian(step.at_half_size, noisy.halved(), context).mean - halved(fine.mean)
        fine.mean[...] += doubled(blurred(blurred(change)), fine.mean.shape)
    return fine


def _denoise_gaussian(step: Denoise, noisy: Gaussianised, context: Context) -> Estimate:
    first = Estimate.gathered(noisy.planes.shape, lambda at: _first_estimate(step, noisy, at, context))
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
                mean += sign * gain * _from_examples(layout, smoothing, noisy, (0, plane), context).mean
    return second


def _first_estimate(step: Denoise, noisy: Gaussianised, at: tuple[int, ...], context: Context) -> Estimate:
    """Of one channel of one plane."""
    plane: Floats = noisy.planes[at]
    sigma, spectrum = noisy.sigmas[at[0]], noisy.spectra[at[0]]
    if at[0]:  # Colour differences are smoother than any example of brightness.
        engine = smooth_engine(step.colour_layout.size, spectrum, sigma)
        return assemble(
            engine, Planes(plane, noise_map=noisy.noise_map), step.colour_layout, context.executor, sigma**2
        )

    smoothing = Smoothing() if step.engine == "examples" else GAUSSIANS
    estimate = reduce(
        fuse, (_from_examples(layout, smoothing, noisy, at, context) for layout in step.layouts)
    )
    if step.engine == "examples":
        estimate.variance[...] *= MATCHED_VARIANCE_SHARE
    return estimate


def _from_examples(
    layout: Layout, smoothing: Smoothing, noisy: Gaussianised, at: tuple[int, ...], context: Context
) -> Estimate:
    sigma, spectrum = noisy.sigmas[0], noisy.spectra[0]
    prior = seen_through(context.patch_set(layout.size), noisy.stabiliser, spectrum)
    engine = kde_engine(prior, sigma, context.plan.search, smoothing)
    return assemble(
        engine, Planes(noisy.planes[at], noise_map=noisy.noise_map), layout, context.executor, sigma**2
    )
