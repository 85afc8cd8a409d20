"""Video NL-Bayes (VNLB): the planes of a slab inform each other, by groups of patches that span several.

A plane's own estimate has lost the faint detail that its neighbours repeat, so wide patches first find that
in the noisy planes. Deep ones follow each spot through the planes, and broad ones take out the noise that
these let through. Those steps filter the brightness; the last calms what is flat, in all channels.
"""

from dataclasses import replace

import numpy as np

from snis_cli.arrays import Floats
from snis_cli.damage.defects import dilated
from snis_cli.native.nlbayes import Grouping
from snis_cli.patches import local_mean
from snis_cli.restoration.assemble import Estimate, Executor
from snis_cli.restoration.gaussianise import Gaussianised
from snis_cli.restoration.passes.nlbayes import nlbayes

# The share of the joint estimate in a slab of 2, 3 and 4 planes, which have too little to learn from.
SHALLOW = {2: 0.4, 3: 0.7, 4: 0.9}
# A flash stands out from the planes on both sides by so many sigmas, which noise seldom does, over a square
# of so many pixels a side.
FLASH_SIGMAS, FLASH_SIDES = 4.5, (1, 3, 7, 15)
# Beyond so many sigmas, a single pixel is one, though a plane's own estimate drops it.
POINT_SIGMAS = 6
# Its strength is fitted over so many pixels a side. A loss of so many sigmas may be noise: half is made good.
FIT_SIDE, LOSS_SIGMAS = 13, 2.5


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
        _keep_flashes(noisy, apart, joint, channel)
    return joint


def _keep_flashes(noisy: Gaussianised, apart: Estimate, joint: Estimate, channel: int) -> None:
    """Groups dim what only one plane holds. Give it back the strength that was observed, in place."""
    spectrum = noisy.spectra[channel]
    sigma = noisy.sigmas[channel] * (1 if noisy.noise_map is None else noisy.noise_map)
    observed, own, mean = noisy.planes[channel], apart.mean[channel], joint.mean[channel]

    def whitened(plane: Floats) -> Floats:
        return np.asarray(spectrum.filtered(plane, -0.5) / sigma, np.float32)

    before = mean[1]  # The planes at the ends have their one neighbour on both sides.
    for at in range(len(mean)):
        after = mean[at + 1] if at + 1 < len(mean) else before
        steps = np.stack([whitened(observed[at] - each) for each in (before, after)])
        found = np.zeros(steps.shape[1:], bool)
        for side in FLASH_SIDES:
            found |= dilated(np.abs(_shared(*local_mean(steps, side))) > FLASH_SIGMAS / side, side)
        lit = np.where(np.abs(_shared(*steps)) > POINT_SIGMAS, observed[at], own[at])
        flash, before = _shared(lit - before, lit - after) * found, mean[at].copy()
        if not found.any():
            continue
        shape, removed = whitened(flash), whitened(observed[at] - mean[at])
        overlap, energy = local_mean(np.stack([removed * shape, shape * shape]), FIT_SIDE) * FIT_SIDE**2
        energy = np.maximum(energy, 0) + 1  # Running sums round, and a shape this faint is all noise.
        sure = 1 - 1 / (1 + (overlap**2 / energy / LOSS_SIGMAS**2) ** 2)
        mean[at] += sure * overlap / energy * flash
        variance = joint.variance[channel, at]
        variance += sure * found * np.maximum(apart.variance[channel, at] - variance, 0)


def _shared(one: Floats, other: Floats) -> Floats:
    """The smaller of two steps that go the same way, and else nothing."""
    return np.asarray(np.clip(0, np.minimum(one, other), np.maximum(one, other)))
