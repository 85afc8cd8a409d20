"""Diagnose an image against the examples as its blur would leave them; and find the width of that blur."""

import math
from dataclasses import dataclass, replace
from functools import cache, partial

import numpy as np

from snis_cli.arrays import Array, Bools
from snis_cli.damage.defects import specks
from snis_cli.damage.model import Damage
from snis_cli.damage.noise import Noise
from snis_cli.damage.operator import Operator
from snis_cli.damage.surface import at_places
from snis_cli.diagnosis.clusters import ClusterEvidence
from snis_cli.diagnosis.diagnose import diagnose, within_picture
from snis_cli.diagnosis.sample import Sample, draw_sample
from snis_cli.diagnosis.units import in_units
from snis_cli.index.model import Index
from snis_cli.index.store import builtin_index
from snis_cli.patches import local_mean
from snis_cli.prior.degraded import degraded_index

# The widths that are tried rise by this ratio, and the search starts from 1 pixel. The narrowest only
# bounds it: pictures that were never blurred differ by so much.
RATIO, NARROWEST, WIDEST = 2 ** (1 / 3), -3, 7
# Estimates fall on this many steps between two widths, so that the images of a batch share their keys.
STEPS = 4
# Nats a patch by which a blur must beat none.
CONVINCING = 1.0
# Black and white are sought again at the width found, this many times at most.
ROUNDS = 3
PIXELS = 64_000
# No patch is clean to better than this share of the range.
GRAIN = 0.002
# White noise that an image may have beyond its twins', as shares of the range. The first counts as none.
EXTRA_SIGMAS = np.geomspace(0.02, 0.32, 9)
# Without the twins, up to this factor of it may pass for the picture.
HIDDEN = 2.5
UNSEEN = "too little of the picture shows to estimate the blur, so none was undone; give --blur S"
AT_LIMIT = "the blur is as wide as can be estimated, or wider; give --blur S"


def diagnose_through(image: Array, known: Bools, index: Index, given: Damage) -> Damage:
    """As `diagnose`, for any operator and any index."""
    trial = _Trial(image, known, index, given)
    if given.operator.blur is not None:
        return trial.diagnosis(given.operator)
    width, warnings = trial.width()
    damage = trial.diagnosis(replace(given.operator, blur=width))
    return replace(damage, blur_estimated=True, warnings=damage.warnings + warnings)


@dataclass(frozen=True, eq=False)
class _Trial:
    image: Array
    known: Bools
    index: Index
    given: Damage

    def diagnosis(self, operator: Operator) -> Damage:
        index, given = self.index, replace(self.given, operator=operator)
        # Examples that do not recur tell only that pictures are smooth, which a blur leaves true.
        shapes = index.degraded is not None or (index.patch_sets[0].redundant and not operator.is_identity)
        seen = degraded_index(index, operator) if shapes else None
        if (
            index.degraded is None
            or given.likelihood
            or replace(given.noise, peak=None, black=None) != Noise()
        ):
            return diagnose(self.image, self.known, index, given, seen)
        # The twins hold their own noise already, and only what the image has beyond it counts.
        damage = diagnose(
            self.image, self.known, index, replace(given, noise=replace(given.noise, kind="none")), seen
        )
        (black, peak), sample = damage.noise.levels, self._sample(damage)
        tried = [
            replace(damage, noise=Noise("gaussian", float(f"{sigma:.3g}"), peak=peak, black=black))
            for sigma in EXTRA_SIGMAS * (peak - black)
        ]
        if not (best := int(np.argmax([self._evidence(sample, each, operator) for each in tried]))):
            return damage
        # Noise would explain any unlikeness to the twins, so it must also show without them.
        plain = diagnose(self.image, self.known, builtin_index(), given).noise
        shown = math.sqrt(plain.variance(sample.unit * sample.levels).mean())
        return tried[best] if EXTRA_SIGMAS[best] * (peak - black) < HIDDEN * shown else damage

    def width(self) -> tuple[float, tuple[str, ...]]:
        """Of the Gaussian under which the examples explain the image best; and any doubts."""
        step, trial = 0, self
        for _ in range(ROUNDS):
            damage = trial.diagnosis(self._blurred(step))
            evidence = cache(partial(self._evidence_at, self._sample(damage), damage))
            noise = replace(damage.noise, peak=self.given.noise.peak, black=self.given.noise.black)
            # At a wrong width the picture itself can pass for blotchy noise, so only white noise is kept.
            trial = replace(self, given=replace(self.given, noise=noise)) if noise.is_independent else self
            if not math.isfinite(evidence(start := step)):
                return 0.0, (UNSEEN,)
            for move in (1, -1):
                while NARROWEST <= step + move <= WIDEST and evidence(step + move) > evidence(step):
                    step += move
            if step == start:
                break
        if step == NARROWEST or evidence(step) < evidence(None) + CONVINCING:
            return 0.0, ()
        if step == WIDEST:
            return _rounded(step), (AT_LIMIT,)
        below, best, above = (evidence(step + move) for move in (-1, 0, 1))
        return _rounded(step + (above - below) / (4 * best - 2 * (above + below) + 1e-9)), ()

    def _blurred(self, step: int | None) -> Operator:
        return replace(self.given.operator, blur=0.0 if step is None else RATIO**step)

    def _sample(self, damage: Damage) -> Sample:
        """Of the picture alone: the edge of padding, or a speck, is sharp under any blur."""
        inside, _ = within_picture(self.image, self.known, damage.nodata)
        image, known = self.image[list(damage.channels)], inside[list(damage.channels)]
        if damage.despeckle:
            values = np.where(known, image, np.nan).astype(np.float32)
            least = GRAIN * np.ptp(damage.noise.levels)
            known = known & ~specks(values, np.sqrt(damage.noise.variance(local_mean(values, 3)) + least**2))
        size = degraded_index(self.index, damage.operator).patch_sets[0].size
        return draw_sample(np.moveaxis(image, 0, 2), np.moveaxis(known, 0, 2), size, PIXELS)

    def _evidence_at(self, sample: Sample, damage: Damage, step: int | None) -> float:
        return self._evidence(sample, damage, self._blurred(step))

    def _evidence(self, sample: Sample, damage: Damage, operator: Operator) -> float:
        """Nats a patch; NaN if no patch is whole, or none shows anything."""
        if not (sample.side and np.ptp(sample.values, axis=1).any()):
            return math.nan
        black, peak = (level / sample.unit for level in damage.noise.levels)
        factor, spectrum = damage.noise.spectra(sample.values.shape[2])[0]
        variances = in_units(damage.noise, sample.unit).variance(sample.levels) * factor**2
        if damage.illumination:
            variances = variances / at_places(damage.illumination, sample.positions) ** 2
            sample = sample.under(damage.illumination)
        variances = variances[None] + (GRAIN * (peak - black)) ** 2
        evidence = ClusterEvidence(degraded_index(self.index, operator).patch_sets[0], black, peak)
        return float(evidence(sample, variances, variances.mean(), spectrum).mean())


def _rounded(step: float) -> float:
    return float(round(RATIO ** (round(step * STEPS) / STEPS), 2))
