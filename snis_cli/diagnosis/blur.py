"""Calibrate an image against the examples as its blur would leave them; and find the width of that blur."""

import math
from dataclasses import dataclass, replace
from functools import cache, partial

import numpy as np

from snis_cli.arrays import significant
from snis_cli.damage.defects import specks
from snis_cli.damage.model import Damage
from snis_cli.damage.noise import Noise
from snis_cli.damage.surface import at_places
from snis_cli.diagnosis.calibrate import Calibration
from snis_cli.diagnosis.level_fit import SEARCH
from snis_cli.diagnosis.sampling import Sample, draw_sample
from snis_cli.engine.likelihood_ratio import log_evidence
from snis_cli.index.model import Index
from snis_cli.patches import local_mean
from snis_cli.prior.degraded import degraded_index
from snis_cli.prior.model import seen_through

# The widths that are tried rise by this ratio, and the search starts from 1 pixel. The narrowest only
# bounds it: pictures that were never blurred differ by so much.
RATIO = 2 ** (1 / 3)
WIDTHS = {step: RATIO**step for step in range(-3, 8)}
# Estimates fall on this many steps between two widths, so that the images of a batch share their examples.
STEPS = 4
# Nats a patch by which a blur must beat none.
CONVINCING = 1.0
# Black and white are sought again at the width found, this many times at most; on so many pixels.
ROUNDS, PIXELS = 3, 64_000
# No patch is clean to better than this share of the range.
GRAIN = 0.002
# White noise that an image may have beyond its training pairs', as shares of the range. The first is none.
EXTRA_SIGMAS = np.geomspace(0.02, 0.32, 9)
UNSEEN = "too little of the picture shows to estimate the blur, so none was undone; try --blur 1.5"
AT_LIMIT = f"the blur is as wide as can be estimated, or wider; try --blur {RATIO ** (max(WIDTHS) + 1):.2g}"


@dataclass(frozen=True, eq=False)
class LevelsAndBlur:
    calibration: Calibration
    index: Index
    damage: Damage
    """With its noise, but without black and white."""

    def settled(self) -> Damage:
        if self.damage.operator.blur is not None:
            return self._calibrated(self.damage.operator.blur)
        width, warnings = self._width()
        return replace(self._calibrated(width), blur_estimated=True, warnings=warnings)

    def _calibrated(self, width: float) -> Damage:
        index, damage = self.index, _blurred(self.damage, width)
        # Examples that are not redundant tell only that pictures are smooth, which a blur leaves true.
        shapes = index.degraded or (index.patch_sets[0].redundant and not damage.operator.is_identity)
        seen = degraded_index(index, damage.operator) if shapes else index
        unstated = replace(self.calibration.given, peak=None, black=None) == Noise()
        if index.degraded is None or damage.likelihood or not unstated:
            return self.calibration(damage, seen)
        # Training pairs hold their own noise already, and only what the image has beyond it counts.
        plain = self.calibration(replace(damage, noise=Noise("none", black=damage.noise.black)), seen)
        (black, peak), sample = plain.noise.levels, self._sample(plain)
        # Noise would explain any unlikeness to the pairs, so there is no more than the image itself shows.
        most = math.sqrt(damage.noise.variance(sample.unit * sample.levels).mean()) * 2
        tried = [
            replace(plain, noise=Noise("gaussian", significant(sigma, 3), peak=peak, black=black))
            for sigma in EXTRA_SIGMAS * (peak - black)
        ]
        best = int(np.argmax([self._evidence(sample, each, width) for each in tried]))
        return tried[best] if best and EXTRA_SIGMAS[best] * (peak - black) < most else plain

    def _width(self) -> tuple[float, tuple[str, ...]]:
        """Of the Gaussian under which the examples explain the image best; and any warnings."""
        step = 0
        for _ in range(ROUNDS):
            damage = self._calibrated(WIDTHS[step])
            evidence = cache(partial(self._evidence, self._sample(damage), damage))
            if not math.isfinite(evidence(WIDTHS[start := step])):
                return 0.0, (UNSEEN,)
            for move in (1, -1):
                while step + move in WIDTHS and evidence(WIDTHS[step + move]) > evidence(WIDTHS[step]):
                    step += move
            if step == start:
                break
        if step == min(WIDTHS) or evidence(WIDTHS[step]) < evidence(0.0) + CONVINCING:
            return 0.0, ()
        if step == max(WIDTHS):
            return round(WIDTHS[step], 2), (AT_LIMIT,)
        below, best, above = (evidence(WIDTHS[step + move]) for move in (-1, 0, 1))
        summit = step + (above - below) / (4 * best - 2 * (above + below) + 1e-9)
        # The evidence falls faster on the wide side, which pulls a parabola's summit to the narrow one.
        near = (round(RATIO ** ((round(summit * STEPS) + move) / STEPS), 2) for move in (0, 1))
        return float(max(near, key=evidence)), ()

    def _sample(self, damage: Damage) -> Sample:
        """Without the specks, which are sharp under any blur."""
        image, known = self.calibration.image, self.calibration.known
        if damage.despeckle:
            values = np.where(known, image, np.nan).astype(np.float32)
            least = GRAIN * np.ptp(damage.noise.levels)
            known = known & ~specks(values, np.sqrt(damage.noise.variance(local_mean(values, 3)) + least**2))
        side = degraded_index(self.index, damage.operator).patch_sets[0].size
        return draw_sample(image, known, side, PIXELS)

    def _evidence(self, sample: Sample, damage: Damage, width: float) -> float:
        """Nats a patch; NaN if no patch is whole, or none shows anything."""
        if not (sample.side and np.ptp(sample.values, axis=1).any()):
            return math.nan
        noise, (black, peak) = damage.noise.normalised(), damage.noise.levels
        factor, spectrum = noise.spectra(sample.values.shape[2])[0]
        light = at_places(damage.illumination, sample.positions)[:, None] if damage.illumination else 1
        patches = ((sample.unit * sample.brightness - black) / (peak - black)).clip(-100, 100)
        variance = np.mean(noise.variance(patches.mean(axis=1, keepdims=True)) * (factor / light) ** 2)
        examples = degraded_index(self.index, _blurred(damage, width).operator).patch_sets[0]
        prior = seen_through(examples, None, spectrum)
        return float(log_evidence(patches / light, float(variance) + GRAIN**2, prior, SEARCH).mean())


def _blurred(damage: Damage, width: float) -> Damage:
    return replace(damage, operator=replace(damage.operator, blur=width))
