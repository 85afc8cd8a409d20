"""Let the planes of a slab inform each other, by groups of patches that span several, as VNLB does."""

from dataclasses import replace

import numpy as np

from snis_cli.arrays import Floats
from snis_cli.damage.defects import dilated
from snis_cli.native.nlbayes import Grouping
from snis_cli.patches import local_mean
from snis_cli.restoration.assemble import Estimate, Executor
from snis_cli.restoration.gaussianise import Gaussianised
from snis_cli.restoration.passes.nlbayes import nlbayes

# A plane's own estimate has lost the faint detail that its neighbours repeat, so wide patches first find
# that in the noisy planes. Deep patches then follow each spot through the planes, and broad ones take out
# the noise that these let through. Each chain's factors were fitted as a whole, by least
# squares, to crops of a video, a scan of a brain, drifting cells, a pan and a still, at sigma 15 to 35.
_WIDE = Grouping((1, 12, 12), 9, (9, 7, 7), 24, from_noisy=True, threshold=1.29, guide_share=0.7, step=1.36)
_DEEP = Grouping(
    (8, 3, 3), 3, (3, 7, 7), 40, plane_stride=4, noise_factor=0.94, noisy_mean_share=1.1,
    pilot_share=0.09, guide_share=0.2, step=1.14,
)  # fmt: skip
_BROAD = Grouping(
    (3, 7, 7), 6, (6, 7, 7), 32, plane_stride=2, noise_factor=1.83, noisy_mean_share=0.34,
    pilot_share=-0.31, guide_share=0.1, step=1.11, variance_growth=24, mean_variance=0.7,
)  # fmt: skip
# One pass over all channels ends every chain. It calms what is flat, and is enough for colour
# differences, which hide little detail under the noise.
_LAST = Grouping(
    (3, 6, 6), 6, (3, 7, 7), 48, plane_stride=2, noisy_mean_share=0, guide_share=0.1, step=0.6,
    variance_growth=18, mean_variance=0.45,
)  # fmt: skip
SCHEDULES = {
    "fast": (
        replace(_WIDE, patch=(2, 9, 9), stride=7, plane_stride=2, members=32, step=1.16),
        Grouping(
            (5, 5, 5), 5, (3, 7, 7), 32, plane_stride=3, noise_factor=1.04, noisy_mean_share=0.52,
            pilot_share=-0.18, guide_share=0.2, step=1.21, variance_growth=24, mean_variance=0.7,
        ),
        replace(_LAST, members=32),
    ),
    "default": (_WIDE, _DEEP, _BROAD, _LAST),
    "best": (
        replace(_WIDE, stride=6, threshold=1.21),
        replace(_DEEP, stride=2, plane_stride=2, noisy_mean_share=1.16, pilot_share=0.11, step=1.07),
        replace(_BROAD, stride=5, plane_stride=1, noise_factor=1.3, noisy_mean_share=0.46, pilot_share=-0.35),
        replace(_LAST, stride=4, step=0.4),
    ),
}  # fmt: skip
"""For each `--effort`. All but the last filter only the brightness: their factors hold for one channel."""

# The share of the joint estimate in a slab of 2, 3 and 4 planes, which have too little to learn from.
SHALLOW = {2: 0.4, 3: 0.7, 4: 0.9}
# A flash stands out from the planes on both sides by so many sigmas, over a square of one of these sides.
FLASH_SIGMAS, FLASH_SIDES = 4.5, (1, 3, 7, 15)
# Beyond so many, a single pixel is one, though a plane's own estimate drops it.
POINT_SIGMAS = 6
# Its strength is fitted over squares of this side. A loss of so many sigmas is half made good.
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
