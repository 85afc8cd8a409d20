"""Find the values of an image that stand for the examples' black and white. In the sample's units."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from snis_cli.diagnosis.examples import example_patches
from snis_cli.diagnosis.fit import MISFIT, NUDGE, Fit, Levels
from snis_cli.diagnosis.background import pinned
from snis_cli.levels import USUAL_WHITES, usual_white

RARER_WHITES = (1023.0, 16383.0)
# A picture that spans less than this share of a full scale was not recorded on it.
NARROW = 1 / 40
# Nats a patch by which other levels must beat the smooth prior to replace usual ones that do not fit.
CONVINCING = 0.5
# What a move must also gain over the usual levels, if it is by more than FAR of the range and if it is not.
FAR, FAR_GAIN, NEAR_GAIN = 0.35, 4.5, 10.0


def distance(levels: Levels, others: Levels) -> float:
    """As a share of the range of `levels`."""
    return max(abs(levels[0] - others[0]), abs(levels[1] - others[1])) / (levels[1] - levels[0])


def find_levels(fit, sample_type, black):
    return Exposure(fit, sample_type).levels(black)


@dataclass(frozen=True, eq=False)
class Exposure:
    fit: Fit
    sample_type: np.dtype[np.generic]

    def levels(self, default_black: float) -> Levels:
        usual = self._usual(default_black)
        if self._counts_photons:
            return pinned(self.fit, (default_black, self._peak_of_counts(default_black, usual[1])))
        if self.fit.has_contrast and self._out_of_scale(usual):
            return self._fitted
        moved = pinned(self.fit, usual)
        return self._plausible(usual) if moved == usual else moved

    def _plausible(self, usual: Levels) -> Levels:
        """`usual`, unless the examples do not fit there and clearly do elsewhere."""
        if not (self.fit.can_compare and self.fit.has_contrast) or self.fit.ratio(usual) > -MISFIT:
            return usual
        best = self._fitted
        # A full scale is the likelier cause, if it does nearly as well.
        for white in (self.fit.index.white, *RARER_WHITES):
            full = usual[0], white / self.fit.sample.unit
            if distance(best, full) < FAR and self.fit.ratio(full) > self.fit.ratio(best) - NUDGE:
                best = full
        far = distance(usual, best) > FAR
        gain = self.fit.ratio(best) - self.fit.ratio(usual)
        return best if self.fit.ratio(best) > CONVINCING and gain > (FAR_GAIN if far else NEAR_GAIN) else usual

    @cached_property
    def _fitted(self) -> Levels:
        return self.fit.refined(self.fit.matched, self.fit.fixed_black)

    @property
    def _step(self) -> float:
        return 0 if self.sample_type.kind == "f" else 1 / self.fit.sample.unit

    @property
    def _counts_photons(self) -> bool:
        return self.fit.noise.kind == "poisson" and self.fit.noise.gain == 1 / self.fit.sample.unit

    def _usual(self, black: float) -> Levels:
        """The full scale that the values were most likely recorded on."""
        unit, (low, high) = self.fit.sample.unit, self.fit.ends
        reach = 3 * float(np.sqrt(self.fit.variance(np.array(high))))
        top = (max(high, 0.0) if self.fit.has_contrast else max(abs(high), reach)) * unit
        white = usual_white(self.sample_type, top if self.sample_type.kind == "f" else top / 1.1)
        if self.sample_type.itemsize > 1:
            if self.fit.index.white not in USUAL_WHITES and top / 1.5 < self.fit.index.white < 6 * top:
                white = self.fit.index.white
            elif (
                self.sample_type.kind != "f"
                and 0 < top < 5000
                and not (self.fit.sample.values * unit % 257).any()
            ):
                white = 65535.0  # Eight bits, widened.
        if low < -reach and self.fit.noise.black is None and not self.fit.has_contrast:
            return 2 * low, 0.0  # Flat and negative: halfway up a scale of its own.
        return black, white / unit if white / unit > black else black + max(high - black, abs(black), 1.0)

    def _out_of_scale(self, usual: Levels) -> bool:
        (black, peak), (low, high) = usual, self.fit.ends
        if self.fit.noise.black is not None:
            low = black
        span = high - low
        sliver = NARROW * (peak - black) > span > 30 * self._step and self.sample_type.itemsize > 1
        return span > 0 and (sliver or low < black - 0.15 * span)

    def _peak_of_counts(self, black: float, usual: float) -> float:
        """Counts have no full scale, so match the rate that an average photon came from.

        That is `E[x^2] / E[x]`, which does not depend on how much of either is black.
        """
        examples = example_patches(self.fit.index.patch_sets[0])[0].clip(0)
        counts = self.fit.noise.counts(self.fit.sample.values).clip(0)
        rate = max(float((counts * (counts - 1)).sum() / max(counts.sum(), 1)), float(counts.mean()))
        if not rate or not examples.any():
            return usual
        span = rate / self.fit.sample.unit * float(examples.sum() / (examples**2).sum())
        peak = self.fit.refined((black, black + span), fixed=True)[1]
        # For dim floats `usual` is only the picture's brightest, which is no reason to prefer it.
        full_scale = np.isclose(usual * self.fit.sample.unit, (*USUAL_WHITES, self.fit.index.white)).any()
        if not (full_scale and 0.85 < peak / usual < 1.15):
            return peak
        better = self.fit.can_compare and self.fit.ratio((black, peak)) > self.fit.ratio((black, usual)) + NUDGE
        return peak if better else usual
