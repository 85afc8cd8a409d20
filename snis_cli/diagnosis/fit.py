"""How well the examples fit an image for a given black and peak. In the sample's units."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from snis_cli.arrays import Floats
from snis_cli.damage.clipping import piled_ends, unclip
from snis_cli.damage.noise import Noise
from snis_cli.damage.spectrum import Spectrum
from snis_cli.diagnosis.clusters import ClusterEvidence
from snis_cli.diagnosis.evidence import smooth_distances
from snis_cli.diagnosis.examples import example_patches, background_level, tones
from snis_cli.diagnosis.sampling import Sample
from snis_cli.index.model import Index

Levels = tuple[float, float]
"""Black and peak."""

ENDS, MATCHED_ENDS = (0.005, 0.995), (0.015, 0.985)
# So much of the picture may be clipped and its ends still be found.
MOST_CLIPPED = 0.6
TRIED_PATCHES, REGRESSED_PATCHES = 250, (250, 250, 1000)
# Nats a patch that are too few to prefer one set of levels to another.
NUDGE = 0.3
# The examples fit if they lose no more than this many nats a patch to the smooth prior.
MISFIT = 1.5
# Examples that lead by this much are close enough to show an error of a hundredth in white.
WELL_MATCHED = 2.0
# No patch counts for more nats than this.
BOUND = 12.0


@dataclass(frozen=True, eq=False)
class Fit:
    sample: Sample
    noise: Noise
    """Complete, with `black` set only if it is fixed."""
    index: Index

    def variance(self, clean: Floats) -> Floats:
        return self.noise.variance(clean) * self.noise.spectra(self.sample.values.shape[2])[0][0] ** 2

    @property
    def paper(self) -> float | None:
        return background_level(self.index.patch_sets[0])

    @property
    def fixed_black(self) -> bool:
        return self.noise.black is not None

    @property
    def can_compare(self) -> bool:
        return self.sample.side == self.index.patch_sets[0].size

    @cached_property
    def _seen_ends(self) -> Floats:
        return np.asarray(np.quantile(tones(self.sample.brightness, self.sample.side), ENDS))

    @cached_property
    def ends(self) -> Levels:
        """The darkest and brightest of the picture, less what noise adds to them."""
        reach = (1.4 if self.sample.side else 2.5) * np.sqrt(self.variance(self._seen_ends))
        middle = float(np.median(self.sample.levels))
        return min(float(self._seen_ends[0] + reach[0]), middle), max(
            float(self._seen_ends[1] - reach[1]), middle
        )

    @property
    def has_contrast(self) -> bool:
        low, high = self.ends
        return bool(high - low > np.sqrt(self.variance(np.array((low + high) / 2))))

    @cached_property
    def _piles(self) -> Floats:
        """The shares of the values that were clipped at the lowest and at the highest, if paper may be."""
        if self.paper is None:
            return np.zeros(2)
        values, counted = self.sample.values, self.noise.kind == "poisson"
        low, high = piled_ends(values)
        return np.array(
            [np.mean(values == values.min()) * (low and not counted), np.mean(values == values.max()) * high]
        )

    def unclipped(self, sample: Sample) -> Sample:
        values, (low, high) = sample.values.copy(), (self.sample.values.min(), self.sample.values.max())
        unclip(values, (low if self._piles[0] else None, high if self._piles[1] else None), self.noise)
        return replace(sample, values=values)

    @cached_property
    def matched(self) -> Levels:
        """The levels at which the examples, under the same noise, have the image's darkest and brightest."""
        patches, draws = example_patches(self.index.patch_sets[0])
        # Clipping moves no quantile that lies between the piles.
        shares = np.array(MATCHED_ENDS) + self._piles / max(self._piles.sum() / MOST_CLIPPED, 1) * (1, -1)
        wanted = np.quantile(self.sample.brightness, shares)
        fixed = self.fixed_black
        low, high = self.ends
        black = self.noise.level_of_black if fixed else low
        span = max(high - black, 1e-3)
        for _ in range(4):
            clean = black + span * patches
            ends = np.quantile(clean + np.sqrt(self.variance(clean)) * draws, shares)
            ratio = (
                (wanted[1] - black) / max(ends[1] - black, 1e-9)
                if fixed
                else np.ptp(wanted) / max(np.ptp(ends), 1e-9)
            )
            ratio = float(np.clip(ratio, 0.6, 1.6))
            span *= ratio
            black = black if fixed else float(wanted[0] - (ends[0] - black) * ratio)
        return black, black + span

    def refined(self, start: Levels, fixed: bool) -> Levels:
        """Nudge each end while the examples fit better for it; if they fit closely, settle it exactly."""
        if not self.can_compare:
            return start
        levels = start
        for share in (0.08, 0.04):
            step = share * (levels[1] - levels[0])
            levels = max([(levels[0], levels[1] + move) for move in (0, -step, step)], key=self.ratio)
            if not fixed:
                levels = max([(levels[0] + move, levels[1]) for move in (0, -step, step)], key=self.ratio)
        if self.ratio(levels) < max(self.ratio(start) + NUDGE, -MISFIT):
            levels = start
        return self.regressed(levels, fixed) if self.ratio(levels) > WELL_MATCHED else levels

    def regressed(self, levels: Levels, fixed_black: bool) -> Levels:
        variance = float(self.trial[1].mean())
        for count in REGRESSED_PATCHES:
            sample = self.unclipped(self.sample.first(count))
            levels = ClusterEvidence(self.index.patch_sets[0], *levels).regressed(
                sample, variance, fixed_black
            )
        return levels

    def evidence(self, sample: Sample, levels: Levels) -> Floats:
        variances = self.trial[1]
        return ClusterEvidence(self.index.patch_sets[0], *levels)(
            sample, variances, float(variances.mean()), Spectrum()
        )

    @cached_property
    def trial(self) -> tuple[Sample, Floats, Floats]:
        """Some patches, the variance of their noise, and their evidence under the smooth prior."""
        sample = self.sample.first(TRIED_PATCHES)
        # No patch is clean to better than the examples' own rounding and grain.
        grain = (self.ends[1] - self.ends[0]) ** 2 * 1e-4 + 1e-12
        variances = self.variance(sample.levels)[None] + grain
        return sample, variances, smooth_distances(sample, Spectrum()).log_evidence(variances)

    @cached_property
    def _ratios(self) -> dict[Levels, float]:
        return {}

    def ratio(self, levels: Levels) -> float:
        """Nats a patch by which the examples at these levels beat the smooth prior."""
        if levels not in self._ratios:
            sample, _, smooth = self.trial
            self._ratios[levels] = float((self.evidence(sample, levels) - smooth).clip(-BOUND, BOUND).mean())
        return self._ratios[levels]
