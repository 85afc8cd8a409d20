"""Name a trend as simply as can be: whole photons, a constant, the line of photon noise, or a curve."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from snis_cli.arrays import Floats
from snis_cli.damage.clipping import piled_ends, variance_kept
from snis_cli.damage.noise import Noise
from snis_cli.damage.surface import as_table
from snis_cli.diagnosis.evidence import detail_energies
from snis_cli.diagnosis.kinds import FEW_PHOTONS, Profiles, agrees, simplest_fit, whole_photons
from snis_cli.diagnosis.profile import Evidence, Likelihoods, build_profile
from snis_cli.diagnosis.sample import Sample
from snis_cli.diagnosis.scattered import within_histogram
from snis_cli.diagnosis.ties import too_many_ties
from snis_cli.diagnosis.trend import Trend

# A patch with more of its pixels than this on the highest value is saturated, and shows no noise.
SATURATED = 0.8
# Single channels of patches that are weighed.
ROWS = 1500
# This share of the pixels may be dead.
STRAYS = 0.001
# Nats a patch by which a free curve must beat the line of photon noise.
CURVE_COST = 0.35
# Of drawn strokes, at least this share have the full value of the ink; and a ground is at least this share.
INK_SHARE, GROUND_SHARE = 0.05, 0.3
# Strokes hold their photons' noise if their finest detail has at least this share of its variance.
SHOWN = 0.7


@dataclass(frozen=True, eq=False)
class Usable:
    """The parts of a sample in which noise can show."""

    whole: Sample

    @cached_property
    def varied(self) -> Sample:
        return self.whole.only(np.ptp(self.whole.values, axis=1).max(axis=1) > 0)

    def unsaturated(self, sample: Sample) -> Sample:
        return sample.only((sample.values == self.whole.distinct[-1]).mean(axis=1).min(axis=1) <= SATURATED)

    @cached_property
    def patches(self) -> Sample:
        return self.unsaturated(self.varied)

    @property
    def channels(self) -> int:
        return int(self.whole.values.shape[2])

    @cached_property
    def rows(self) -> Sample:
        """Each patch's channels, one after another."""
        return self.patches.only(slice(ROWS // self.channels)).by_channel()

    @cached_property
    def kept(self) -> tuple[Floats, Floats]:
        """The share of each row's noise that clipping left: at both ends, and at the top alone."""
        ends = zip(self.whole.distinct[[0, -1]], piled_ends(self.whole.values), strict=True)
        low, high = (variance_kept((self.rows.brightness == end).mean(axis=1) * piled) for end, piled in ends)
        return low * high, high

    def mean_variance(self, noise: Noise) -> float:
        return float(noise.variance(self.varied.levels).mean())


def fit_curve(
    usable: Usable, evidence: Evidence, trend: Trend, given: Noise, share: float, toned: bool
) -> Noise:
    """`given` with its kind and level settled. The variance is `share` times what the evidence says.

    A picture that is `toned` has been through a tone curve, and has no line of photon noise.
    """
    rows, detail = usable.rows, detail_energies(usable.rows)
    shown = trend.by_place(rows.positions) * np.resize(trend.gains, len(rows.values))
    evidence, trend = (
        replace(evidence, knots=evidence.knots * share),
        replace(trend, variance=trend.variance * share),
    )
    clipped, counted = (
        build_profile(Likelihoods.of(evidence, kept * shown), rows.levels, detail * share / shown)
        for kept in usable.kept
    )
    darkest = float(usable.whole.distinct[0]), float(np.quantile(rows.values, STRAYS))
    profiles = Profiles(clipped, counted, len(rows.values), *darkest)
    noise, unequal = simplest_fit(profiles, given), bool(np.ptp(trend.gains))
    for photons in whole_photons(given, usable.whole) if given.is_independent and not unequal else ():
        if agrees(photons, noise, profiles) or _hidden_by_black(usable, photons, noise, detail[0]):
            return photons
    if not rows.side:
        return within_histogram(noise, given, usable.patches)
    line = (counted if noise.kind == "poisson" else clipped).score(noise.variance(clipped.levels) + 1e-30)
    bent = (
        np.ptp(trend.curve)
        and _levels_lie_apart(rows, trend)
        and clipped.score(trend.variance * trend.by_level(clipped.levels)) > line + CURVE_COST
    )
    if unequal or ((bent or toned) and given.implied_kind == "auto" and given.offset is None):
        factors = np.sqrt(np.outer(trend.gains if unequal else 1, trend.curve)).clip(1e-3)
        knots = slice(None if np.ptp(trend.curve) else 1)
        curve = (tuple(trend.levels[knots]), *as_table(factors[:, knots], 3))
        noise = replace(
            given,
            kind="gaussian",
            sigma=math.sqrt(trend.variance),
            curve=curve if unequal or np.ptp(trend.curve) else None,
        )
    elif share != 1 and given.spectrum:  # The spectrum's level was measured against the trend.
        ratios = trend.variance * trend.by_level(rows.levels) / (noise.variance(rows.levels) + 1e-30)
        ratio = float(np.clip(np.median(ratios), 0.25, 4))
        noise = replace(
            noise,
            sigma=noise.sigma and noise.sigma * math.sqrt(ratio),
            gain=noise.gain and noise.gain * ratio,
        )
    return (
        replace(noise, field=as_table(np.sqrt(trend.field).clip(0.01, 100), 2))
        if np.ptp(trend.field)
        else noise
    )


def _levels_lie_apart(rows: Sample, trend: Trend) -> bool:
    """Whether the loudest patches are further from the calmest in level than their own pixels spread.

    If not, they hold pixels of the calm level too, as print holds paper, and it is their marks that are loud.
    """
    factors = trend.by_level(rows.levels)
    calm, loud = factors <= np.quantile(factors, 0.25), factors >= np.quantile(factors, 0.75)
    apart = abs(np.median(rows.levels[loud]) - np.median(rows.levels[calm]))
    return bool(apart > np.median(rows.brightness[loud].std(axis=1)))


def _hidden_by_black(usable: Usable, counted: Noise, fitted: Noise, finest: Floats) -> bool:
    """Strokes on a ground that caught no photon leave part of every patch exact, and so look clean."""
    rows, (lowest, highest) = usable.rows, usable.whole.distinct[[0, -1]]
    expected, lit = counted.variance(rows.levels), rows.values[rows.values > lowest]
    if len(lit) > (1 - GROUND_SHARE) * rows.values.size:
        return False
    many = counted.counts(highest) > FEW_PHOTONS
    # Drawn strokes crowd up to their ink's value, where counts thin out.
    crowded = many and highest - np.quantile(lit, 1 - INK_SHARE) < np.sqrt(counted.variance(highest)) / 2
    louder = (many or rows.side) and fitted.variance(rows.levels).mean() > expected.mean()
    if crowded or (louder and not too_many_ties(usable.varied, fitted)):
        return False
    return bool(np.median(finest / (expected + 1e-30)) > SHOWN)
