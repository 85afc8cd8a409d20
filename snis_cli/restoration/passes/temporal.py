"""Video NL-Bayes (VNLB): the planes of a slab inform each other, by groups of patches that span several.

A plane's own estimate has lost the faint detail that its neighbours repeat, so wide patches first find that
in the noisy planes. Deep ones follow each spot through the planes, and broad ones take out the noise that
these let through. Those steps filter the brightness; the last calms what is flat, in all channels.
"""

from dataclasses import replace
from itertools import pairwise

import numpy as np

from snis_cli.arrays import Floats
from snis_cli.damage.defects import dilated
from snis_cli.native.nlbayes import Grouping
from snis_cli.patches import local_mean, window_sums
from snis_cli.restoration.assemble import Estimate, Executor
from snis_cli.restoration.gaussianise import Gaussianised
from snis_cli.restoration.interpolate import blurred, doubled, halved
from snis_cli.restoration.observation import Observation
from snis_cli.restoration.passes.nlbayes import nlbayes

# The share of the joint estimate in a slab of 2, 3 and 4 planes, which have too little to learn from.
SHALLOW = {2: 0.4, 3: 0.7, 4: 0.9}
# A flash stands out from the planes on both sides, over a square of so many pixels a side. By so many sigmas,
# it is as likely as noise, which has a try at every pixel; with under these odds, it is not looked at.
FLASH_SIDES, FLASH_SIGMAS, LEAST_ODDS = (1, 3, 5, 7, 11, 15), 5.2, 0.05
# Beyond so many sigmas, a single pixel is one, though a plane's own estimate drops it.
POINT_SIGMAS = 6
# Its strength is fitted over so many pixels a side. A loss of so many sigmas may be noise: half is made good.
FIT_SIDE, LOSS_SIGMAS = 13, 2.5
# A pixel's level is the estimate's mean over so many pixels a side, which holds little of its own noise.
LEVEL_SIDE = 5
# A place is featureless if, over so many pixels a side, it varies by less than this share of the noise's
# variance; and, over a small spot, by less than so many times that.
BROAD_SIDE, LEAK, SPOT_SIDE, SPOT_LEAKS = 44, 0.012, 5, 2.5
# Unless the mean of the planes stands out by so many sigmas, over a square of so many pixels a side.
STILL_SIGMAS, STILL_SIDES = 3.8, (3, 7, 15)
# Planes that differ by more than this many times their correlated noise do so by motion.
UNDERSTATED = 1.5


def nlbayes_across_planes(
    noisy: Gaussianised, apart: Estimate, groupings: tuple[Grouping, ...], executor: Executor
) -> Estimate:
    """`apart` is each plane's own estimate."""
    brightness = replace(noisy, planes=noisy.planes[:1], sigmas=noisy.sigmas[:1], spectra=noisy.spectra[:1])
    pilot = nlbayes(brightness, apart.mean[:1], groupings[:-1], executor)
    joint = nlbayes(noisy, np.concatenate([pilot.mean, apart.mean[1:]]), groupings[-1:], executor)
    # The last pass takes only a step, so the pilot's errors stay in part.
    joint.variance[:1] += (1 - groupings[-1].step) * (pilot.variance - joint.variance[:1])
    del pilot
    if share := SHALLOW.get(noisy.planes.shape[1]):
        for ours, theirs in ((joint.mean, apart.mean), (joint.variance, apart.variance)):
            ours += (1 - share) * (theirs - ours)
    for channel in range(len(noisy.planes)):
        sigma = _sigma_of(noisy, channel)
        _calm(noisy, apart, joint, channel, sigma)
        _keep_flashes(noisy, apart, joint, channel, sigma)
    return joint


def _sigma_of(noisy: Gaussianised, channel: int) -> Floats:
    """An estimated spectrum is least sure of the broad noise. The planes' differences show if it is more."""
    spectrum = noisy.spectra[channel]
    sigma = np.float32(noisy.sigmas[channel]) * (1 if noisy.noise_map is None else noisy.noise_map)
    if spectrum.is_white:
        return np.asarray(sigma)
    steps = (spectrum.filtered(one - other, -0.5) / sigma for one, other in pairwise(noisy.planes[channel]))
    broad = float(np.median([local_mean(step, FIT_SIDE).std() for step in steps])) * FIT_SIDE / 2**0.5
    return np.asarray(sigma * min(max(broad, 1), UNDERSTATED))


def _calm(noisy: Gaussianised, apart: Estimate, joint: Estimate, channel: int, sigma: Floats) -> None:
    """Groups let through more of the broad noise than a plane alone does. Where that is all there is, take
    the local mean of the plane's own estimate instead, in place, as Lee's filter does."""
    variance = sigma**2 * float(noisy.spectra[channel].power((32, 32)).max())  # Of its broad part.

    def broad(plane: Floats) -> Floats:
        half = halved(plane)
        return doubled(doubled(local_mean(halved(half), BROAD_SIDE // 4), half.shape), plane.shape)

    # What stays through the planes can be far fainter than that noise, and yet certain.
    count, still = noisy.planes.shape[1], noisy.planes[channel].mean(axis=0)
    still = (still - broad(still)) * np.sqrt(count / variance)
    certain = np.zeros(still.shape, bool)
    for side in STILL_SIDES:
        certain |= dilated(np.abs(_z_scores(still, side)) > STILL_SIGMAS, side + 4)
    empty = 1 - blurred(certain.astype(np.float32))
    for mean, own in zip(joint.mean[channel], apart.mean[channel], strict=True):
        squares = (mean - broad(mean)) ** 2
        energy = np.maximum(broad(squares), local_mean(squares, SPOT_SIDE) / SPOT_LEAKS)
        mean += empty * (broad(own) - mean) / (1 + (energy / variance / LEAK).clip(max=1e3) ** 4)


def keep_means(estimate: Estimate, observation: Observation) -> Estimate:
    """Give each plane, in place, the mean that was observed; and the contrast, if that differs beyond doubt.

    Groups draw the planes of a fading scene towards each other, and a stabiliser's inverse is unbiased only
    under the exact noise. Each pixel moves in proportion to its variance, as least squares would have it.
    """
    for at in np.ndindex(estimate.mean.shape[:2]):
        mean, known = estimate.mean[at], observation.known[at]
        level = local_mean(mean, LEVEL_SIDE).astype(np.float64)
        variance = observation.noise.variance(level)
        if not (total := variance.sum(where=known)):
            continue
        removed = (observation.values[at] - mean) * known
        level -= np.sum(variance * level, where=known) / total
        lost, spread = np.sum(removed * level), np.sum(variance * level**2, where=known)
        # James and Stein's shrinkage: `spread` is what noise alone would make the square of `lost`.
        slope = (lost - spread / lost) / spread if lost**2 > spread > 0 else 0
        contrast = np.sum(level**2, where=known)
        # The contrast of a featureless estimate is only the noise that it let through.
        slope *= max(1 - float(estimate.variance[at].sum(where=known)) / contrast, 0) if contrast else 0
        mean += variance * (removed.sum(dtype=np.float64) / total + slope * level)
    return estimate


def _keep_flashes(noisy: Gaussianised, apart: Estimate, joint: Estimate, channel: int, sigma: Floats) -> None:
    """Groups dim what only one plane holds. Give it back the strength that was observed, in place."""
    spectrum = noisy.spectra[channel]
    observed, own, mean = noisy.planes[channel], apart.mean[channel], joint.mean[channel]

    def whitened(plane: Floats) -> Floats:
        return np.asarray(spectrum.filtered(plane, -0.5) / sigma, np.float32)

    spreads = [_spread(mean.shape[1:], side) for side in FLASH_SIDES]
    before = mean[1]  # The planes at the ends have their one neighbour on both sides.
    for at in range(len(mean)):
        after = mean[at + 1] if at + 1 < len(mean) else before
        sides = [each + _offset(observed[at] - each) for each in (before, after)]
        steps = np.stack([whitened(observed[at] - each) for each in sides])
        odds, before = np.zeros(steps.shape[1:], np.float32), mean[at].copy()
        for side, spread in zip(FLASH_SIDES, spreads, strict=True):
            rise = _sums(steps[0], side) / spread
            if _odds(np.abs(rise).max()) > LEAST_ODDS:
                odds += _sums(_odds(_shared(rise, _sums(steps[1], side) / spread)), side)
        if not (found := odds > LEAST_ODDS).any():
            continue
        lit = np.where(np.abs(_shared(*steps)) > POINT_SIGMAS, observed[at], own[at])
        flash = _shared(*(lit - each for each in sides)) * found
        shape, removed = whitened(flash), observed[at] - mean[at]
        overlap, energy = _sums(shape * [whitened(removed - _offset(removed)), shape], FIT_SIDE)
        energy = np.maximum(energy, 0) + 1  # Running sums round, and a shape this faint is all noise.
        # The shape was cut from the same noise that it is fitted to, so a good fit alone proves nothing.
        sure = (1 - 1 / (1 + (overlap**2 / energy / LOSS_SIGMAS**2) ** 2)) * odds / (1 + odds)
        mean[at] += sure * overlap / energy * flash
        variance = joint.variance[channel, at]
        variance += sure * found * np.maximum(apart.variance[channel, at] - variance, 0)


def _odds(scores: Floats) -> Floats:
    """Of a flash against noise, at these z-scores."""
    return np.asarray(np.exp(np.minimum((scores**2 - FLASH_SIGMAS**2) / 2, 30)))


def _offset(difference: Floats) -> float:
    """What most of a plane has in common, as when it fades. That is no flash: `keep_means` restores it."""
    return float(np.median(halved(halved(difference))))


def _sums(planes: Floats, side: int) -> Floats:
    """Over a square round each pixel. A mirrored border would count its noise twice."""
    sides = (1,) * (planes.ndim - 2) + (side, side)
    return window_sums(np.pad(planes, [(each // 2,) * 2 for each in sides]), sides)


def _z_scores(planes: Floats, side: int) -> Floats:
    """Those sums in their own sigmas, for planes in theirs."""
    return np.asarray(_sums(planes, side) / _spread(planes.shape[-2:], side))


def _spread(shape: tuple[int, ...], side: int) -> Floats:
    """The sigma of such a sum of white noise."""
    return np.sqrt(_sums(np.ones(shape, np.float32), side))


def _shared(one: Floats, other: Floats) -> Floats:
    """The smaller of two steps that go the same way, and else nothing."""
    return np.asarray(np.clip(0, np.minimum(one, other), np.maximum(one, other)))
