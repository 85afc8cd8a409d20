"""Find the values of an image that stand for the examples' black and white. In the sample's units."""

from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np

from snis_cli.arrays import Floats
from snis_cli.index.model import Index, Scale
from snis_cli.levels import USUAL_WHITES, usual_white
from snis_cli.noise.estimate import brightness_share
from snis_cli.noise.evidence import smooth_fits
from snis_cli.noise.model import Noise
from snis_cli.noise.sample import Sample
from snis_cli.restoration.calibration.clusters import ClusterEvidence
from snis_cli.restoration.calibration.examples import fair_corners

Levels = tuple[float, float]
"""Black and peak."""

ENDS, MATCHED_ENDS = (0.005, 0.995), (0.015, 0.985)
RARER_WHITES = (1023.0, 16383.0)
# Nats a patch that are too few to prefer one set of levels to another.
NUDGE = 0.3
TRIED_PATCHES = 250
# A picture that spans less than this share of a full scale was not recorded on it.
NARROW = 1 / 40
# Nats a patch. The examples fit if they lose no more than MISFIT to the smooth prior; other levels
# replace the usual ones only where those do not fit, and must beat the smooth prior by CONVINCING.
MISFIT, CONVINCING = 1.5, 0.5
# Examples that lead by this much are close enough to show an error of a hundredth in white.
CLOSE = 2.0
# What a move must also gain over the usual levels, if it is by more than FAR of the range and if it is not.
FAR, FAR_GAIN, NEAR_GAIN = 0.35, 4.5, 10.0
# No patch counts for more nats than this.
BOUND = 12.0


def _distance(levels: Levels, others: Levels) -> float:
    """As a share of the range of `levels`."""
    return max(abs(levels[0] - others[0]), abs(levels[1] - others[1])) / (levels[1] - levels[0])


def _tones(groups: Floats, side: int) -> Floats:
    """Medians of 2 x 2 pixels, which no hot pixel moves; or the pixels, where they are scattered."""
    if not side:
        return groups.ravel()
    squares, even = groups.reshape(-1, side, side), side - side % 2
    four = np.stack([squares[:, i:even:2, j:even:2].ravel() for i in (0, 1) for j in (0, 1)])
    return np.asarray((four.sum(axis=0) - four.min(axis=0) - four.max(axis=0)) / 2)


@lru_cache(maxsize=1)
def _example_patches(scale: Scale) -> tuple[Floats, Floats]:
    """A fair sample of the examples, and unit noise to go with it."""
    patches = scale.patches(fair_corners(scale, 32_000 // scale.size**2)).astype(np.float64)
    return patches, np.random.default_rng(0).standard_normal(patches.shape)


@dataclass(frozen=True, eq=False)
class Exposure:
    sample: Sample
    noise: Noise
    """Complete, with `black` set only if it is fixed."""
    index: Index
    sample_type: np.dtype[np.generic]

    def levels(self, default_black: float) -> Levels:
        usual = self._usual(default_black)
        if self._counts_photons:
            return default_black, self._peak_of_counts(default_black, usual[1])
        if not self._has_contrast:
            return usual
        if self._out_of_scale(usual):
            return self._refined(self._matched())
        if not self._can_compare or self._lead(usual) > -MISFIT:
            return usual
        best = self._refined(self._matched())
        # A full scale is the likelier cause, if it does nearly as well.
        for white in (self.index.white, *RARER_WHITES):
            full = default_black, white / self.sample.unit
            if _distance(best, full) < FAR and self._lead(full) > self._lead(best) - NUDGE:
                best = full
        far = _distance(usual, best) > FAR
        gain = self._lead(best) - self._lead(usual)
        return best if self._lead(best) > CONVINCING and gain > (FAR_GAIN if far else NEAR_GAIN) else usual

    def _variance(self, clean: Floats) -> Floats:
        return self.noise.variance(clean) * brightness_share(self.sample, self.noise)

    @cached_property
    def _seen_ends(self) -> Floats:
        return np.asarray(np.quantile(_tones(self.sample.brightness, self.sample.side), ENDS))

    @cached_property
    def _ends(self) -> Levels:
        """The darkest and brightest of the picture, less what noise adds to them."""
        reach = (1.4 if self.sample.side else 2.5) * np.sqrt(self._variance(self._seen_ends))
        middle = float(np.median(self.sample.levels))
        return min(float(self._seen_ends[0] + reach[0]), middle), max(
            float(self._seen_ends[1] - reach[1]), middle
        )

    @property
    def _has_contrast(self) -> bool:
        low, high = self._ends
        return bool(high - low > np.sqrt(self._variance(np.array((low + high) / 2))))

    @property
    def _counts_photons(self) -> bool:
        return self.noise.kind == "poisson" and self.noise.gain == 1 / self.sample.unit

    def _usual(self, black: float) -> Levels:
        """The full scale that the values were most likely recorded on."""
        unit, (low, high) = self.sample.unit, self._ends
        reach = 3 * float(np.sqrt(self._variance(np.array(high))))
        top = (max(high, 0.0) if self._has_contrast else max(abs(high), reach)) * unit
        white = usual_white(self.sample_type, top if self.sample_type.kind == "f" else top / 1.1)
        if self.sample_type.itemsize > 1:
            if self.index.white not in USUAL_WHITES and top / 1.5 < self.index.white < 6 * top:
                white = self.index.white
            elif (
                self.sample_type.kind != "f"
                and 0 < top < 5000
                and not (self.sample.values * unit % 257).any()
            ):
                white = 65535.0  # Eight bits, widened.
        if low < -reach and self.noise.black is None and not self._has_contrast:
            return 2 * low, 0.0  # Flat and negative: halfway up a scale of its own.
        return black, white / unit if white / unit > black else black + max(high - black, abs(black), 1.0)

    def _out_of_scale(self, usual: Levels) -> bool:
        (black, peak), (low, high) = usual, self._ends
        if self.noise.black is not None:
            low = black
        span = high - low
        sliver = NARROW * (peak - black) > span > 30 * self.sample.step and self.sample_type.itemsize > 1
        return span > 0 and (sliver or low < black - 0.15 * span)

    def _matched(self) -> Levels:
        """The levels at which the examples, under the same noise, have the image's darkest and brightest."""
        patches, draws = _example_patches(self.index.scales[0])
        wanted = np.quantile(self.sample.brightness, MATCHED_ENDS)
        fixed = self.noise.black is not None
        low, high = self._ends
        black = self.noise.level_of_black if fixed else low
        span = max(high - black, 1e-3)
        for _ in range(4):
            clean = black + span * patches
            ends = np.quantile(clean + np.sqrt(self._variance(clean)) * draws, MATCHED_ENDS)
            ratio = (
                (wanted[1] - black) / max(ends[1] - black, 1e-9)
                if fixed
                else np.ptp(wanted) / max(np.ptp(ends), 1e-9)
            )
            ratio = float(np.clip(ratio, 0.6, 1.6))
            span *= ratio
            black = black if fixed else float(wanted[0] - (ends[0] - black) * ratio)
        return black, black + span

    def _peak_of_counts(self, black: float, usual: float) -> float:
        """Counts have no full scale, so match the rate that an average photon came from.

        That is `E[x^2] / E[x]`, which does not depend on how much of either is black.
        """
        examples = _example_patches(self.index.scales[0])[0].clip(0)
        counts = self.noise.counts(self.sample.values).clip(0)
        rate = max(float((counts * (counts - 1)).sum() / max(counts.sum(), 1)), float(counts.mean()))
        if not rate or not examples.any():
            return usual
        span = rate / self.sample.unit * float(examples.sum() / (examples**2).sum())
        peak = self._refined((black, black + span))[1]
        if not 0.85 < peak / usual < 1.15:
            return peak
        better = self._can_compare and self._lead((black, peak)) > self._lead((black, usual)) + NUDGE
        return peak if better else usual

    def _refined(self, start: Levels) -> Levels:
        """Nudge each end while the examples fit better for it; if they fit closely, settle it exactly."""
        if not self._can_compare:
            return start
        levels, fixed = start, self.noise.black is not None or self._counts_photons
        for share in (0.08, 0.04):
            step = share * (levels[1] - levels[0])
            levels = max([(levels[0], levels[1] + move) for move in (0, -step, step)], key=self._lead)
            if not fixed:
                levels = max([(levels[0] + move, levels[1]) for move in (0, -step, step)], key=self._lead)
        if self._lead(levels) < max(self._lead(start) + NUDGE, -MISFIT):
            levels = start
        if self._lead(levels) > CLOSE:
            variance = float(self._trial[1].mean())
            for count in (TRIED_PATCHES, TRIED_PATCHES, 4 * TRIED_PATCHES):
                examples = ClusterEvidence(self.index.scales[0], *levels)
                levels = examples.regressed(self.sample.only(slice(count)), variance, fixed)
        return levels

    @property
    def _can_compare(self) -> bool:
        return self.sample.side == self.index.scales[0].size

    @cached_property
    def _trial(self) -> tuple[Sample, Floats, Floats]:
        """Some patches, the variance of their noise, and their evidence under the smooth prior."""
        sample = self.sample.only(slice(TRIED_PATCHES))
        # No patch is clean to better than the examples' own rounding and grain.
        grain = (self._ends[1] - self._ends[0]) ** 2 * 1e-4 + 1e-12
        variances = self._variance(sample.levels)[None] + grain
        return sample, variances, smooth_fits(sample, sample.brightness).log_evidence(variances)

    @cached_property
    def _leads(self) -> dict[Levels, float]:
        return {}

    def _lead(self, levels: Levels) -> float:
        """Nats a patch by which the examples at these levels beat the smooth prior."""
        if levels not in self._leads:
            sample, variances, smooth = self._trial
            examples = ClusterEvidence(self.index.scales[0], *levels)(
                sample, variances, float(variances.mean())
            )
            self._leads[levels] = float((examples - smooth).clip(-BOUND, BOUND).mean())
        return self._leads[levels]
