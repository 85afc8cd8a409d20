"""Fit the one model of noise: a curve of the level, times a field, times a spectrum in each channel.

Everything here is in the sample's units.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from snis_cli.arrays import Floats
from snis_cli.damage.colour import to_opponent
from snis_cli.damage.noise import Noise
from snis_cli.damage.spectrum import Rolloff, Spectrum
from snis_cli.diagnosis.curve import Usable, fit_curve
from snis_cli.diagnosis.evidence import piecewise_evidence, smooth_distances
from snis_cli.diagnosis.flank import blurred_on_paper
from snis_cli.diagnosis.profile import Evidence, Likelihoods, knots_for
from snis_cli.diagnosis.sample import Sample
from snis_cli.diagnosis.spectra import ROLLOFF_COST, OpponentPatches
from snis_cli.diagnosis.ties import too_many_ties
from snis_cli.diagnosis.trend import Trend, fit_trend

FEWEST_PIXELS = 8
# Rounding to whole steps leaves a sigma of 0.29 steps.
ROUNDING = 0.45
# Small and wide patches for the spectrum, and the fewest wide ones that show one.
SMALL, WIDE, FEWEST_WIDE = 500, 200, 20
# An image that yields fewer patches, overlapping as they then do, cannot show a field.
FIELD_PATCHES = 1000
# A fit with less than this share of the variance that clipped paper shows has missed the noise.
MISSED = 0.7
# Quantisation erases faint noise and so exaggerates a curve, of which only this power is believed.
JPEG_CURVE = 0.3
# Tried under examples that recur, whose marks leave no patch to the noise alone; on so many patches.
USUAL_ROLLOFFS, TRIED = [Rolloff(corner, corner, 5, 0.01) for corner in (0.16, 0.23, 0.34)], 150
# Marks unlike the examples would pass for blotches, so only the calmest patch in this many is tried.
CALM = 3
DOUBTFUL = (
    "some of the grain of this image could be noise or texture, and was kept; "
    "if it is noise, give --sigma, with --correlation-x and --correlation-y if it is blotchy"
)

ShapeEvidence = Callable[[Sample, Floats, float, Spectrum], Floats]
"""A prior that knows shapes. From a sample, (G, 1) variances, a typical one and their spectrum: (G, N)."""


@dataclass(frozen=True)
class Fitted:
    noise: Noise | None
    """None if the sample shows none."""
    warnings: tuple[str, ...] = ()


class NoiseEstimator:
    """Fills in what `given` leaves open. All that does not depend on the examples is worked out once."""

    def __init__(self, sample: Sample, wide: Sample | None, given: Noise, span: float, jpeg: bool) -> None:
        """`span` is about the range from black to white."""
        self._usable, self._given, self._span, self._jpeg = Usable(sample), given, span, jpeg
        self._rows, self._channels = self._usable.rows, self._usable.channels
        self._wide = wide and self._usable.unsaturated(wide.only(np.ptp(wide.brightness, axis=1) > 0)).only(
            slice(WIDE)
        )
        # A given level comes with even white noise, unless more is given too.
        self._blind = given.sigma is None and given.gain is None
        self._evidences: dict[Spectrum, Evidence] = {}

    def estimate(self, shapes: ShapeEvidence | None = None, recur: bool = False) -> Fitted:
        if not len(self._rows.values) or self._rows.values.shape[1] < FEWEST_PIXELS:
            return Fitted(None)
        spectrum, doubtful = self._spectrum
        if shapes and recur and self._spectrum_is_open:
            spectrum = self._likeliest(spectrum, shapes)
        evidence = self._evidence(spectrum)
        if shapes and (recur or spectrum.is_white):
            known = shapes(self._rows, evidence.knots[:, None], evidence.typical, spectrum)
            trend = self._trend(evidence := evidence.with_prior(known))
        elif spectrum.rolloff and self._spectrum_is_open:
            evidence, trend = self._trend_under_rolloff(evidence)
        else:
            trend = self._trend(evidence)
        given, share = self._given, 1.0
        if self._spectrum_is_open and (
            spectrum.rolloff or (self._channels > 1 and given.correlation_colour is None)
        ):
            given, share = self._opponent(trend).described(given, spectrum.rolloff, refit=not recur)
        usable, warnings = self._usable, (DOUBTFUL,) if doubtful and spectrum.is_white and not recur else ()
        noise = fit_curve(usable, evidence, trend, given, share, self._jpeg and bool(given.spectrum))
        variance, counted = usable.mean_variance(noise), noise.gain == usable.whole.step
        # A JPEG makes neighbours equal under any noise.
        drawn = not (self._jpeg and noise.spectrum) and too_many_ties(usable.varied, noise)
        if drawn or (variance < (ROUNDING * usable.whole.step) ** 2 and not counted):
            return Fitted(self._flank, () if self._flank else warnings)
        if self._flank and not counted and variance < MISSED * usable.mean_variance(self._flank):
            return Fitted(self._flank)
        return Fitted(noise, warnings)

    @cached_property
    def _flank(self) -> Noise | None:
        gaussian = self._given.implied_kind in ("auto", "gaussian") and self._given.offset is None
        return (
            blurred_on_paper(self._usable.whole, self._given) if gaussian and self._spectrum_is_open else None
        )

    @property
    def _spectrum_is_open(self) -> bool:
        stated = (self._given.correlation_x, self._given.correlation_y, self._given.spectrum)
        return self._blind and stated == (None,) * 3 and bool(self._usable.patches.side)

    @cached_property
    def _spectrum(self) -> tuple[Spectrum, bool]:
        """That of the brightness; and whether a rolloff was nearly believed."""
        stated = self._given.spectra(self._channels)[0][1]
        if not (self._spectrum_is_open and self._wide and len(self._wide.values) >= FEWEST_WIDE):
            return stated, False
        rolloff, doubtful = self._opponent(self._trend(self._evidence(stated), simple=True)).rolloff()
        return Spectrum(rolloff=rolloff), doubtful

    def _likeliest(self, found: Spectrum, shapes: ShapeEvidence) -> Spectrum:
        """The spectrum under which the examples, or else the smooth prior, explain the patches best."""
        rows = self._rows.only(slice(CALM * TRIED))
        spreads = rows.brightness.var(axis=1)
        rows = rows.only(spreads <= np.quantile(spreads, 1 / CALM))
        merits = {}
        for spectrum in dict.fromkeys(
            [Spectrum(), found, *(Spectrum(rolloff=each) for each in USUAL_ROLLOFFS)]
        ):
            plain = self._plain_evidence(rows, spectrum)
            known = shapes(rows, plain.knots[:, None], plain.typical, spectrum)
            smooth, either = (
                float(table.mean(axis=1).max()) for table in (plain.table, np.maximum(plain.table, known))
            )
            # The smooth prior alone would take any smooth picture for one of the usual blotches.
            if either > smooth + ROLLOFF_COST or spectrum in (Spectrum(), found):
                merits[spectrum] = either - ROLLOFF_COST * (not spectrum.is_white)
        return max(merits, key=merits.__getitem__)

    def _evidence(self, spectrum: Spectrum) -> Evidence:
        if spectrum not in self._evidences:
            rows, evidence = self._rows, self._plain_evidence(self._rows, spectrum)
            if rows.side and rows.side % 2 == 0 and spectrum.is_white:
                evidence = evidence.with_prior(
                    piecewise_evidence(rows.brightness, rows.side, evidence.knots[:, None])
                )
            self._evidences[spectrum] = evidence
        return self._evidences[spectrum]

    @staticmethod
    def _plain_evidence(rows: Sample, spectrum: Spectrum) -> Evidence:
        distances = smooth_distances(rows, spectrum)
        knots = knots_for(distances)
        return Evidence(knots, distances.log_evidence(knots[:, None]))

    def _trend(self, evidence: Evidence, simple: bool = False) -> Trend:
        terms: set[str] = set()
        if self._blind and self._usable.patches.side:
            terms |= {"gains"} if self._given.implied_kind in ("auto", "gaussian") else set()
            terms |= (
                {"field"}
                if self._given.field is None
                and not simple
                and len(self._usable.whole.values) >= FIELD_PATCHES
                else set()
            )
        return fit_trend(Likelihoods.of(evidence, self._usable.kept[0]), self._rows, self._channels, terms)

    def _trend_under_rolloff(self, evidence: Evidence) -> tuple[Evidence, Trend]:
        """There texture passes for louder noise, so the finest detail is the safer guide to a field.

        Compression removes that detail, and demosaicing leaves it unlike the rest in level and channel.
        """
        finest = self._evidence(Spectrum())
        if not self._jpeg and (self._channels == 1 or np.ptp(self._trend(evidence).field)):
            trend = self._trend(finest)
            if self._channels == 1 or np.ptp(trend.field):
                return finest, trend
        trend = self._trend(evidence, simple=True)
        return evidence, replace(trend, curve=trend.curve**JPEG_CURVE) if self._jpeg else trend

    def _opponent(self, trend: Trend) -> OpponentPatches:
        def planes(sample: Sample) -> Floats:
            values = (sample.values - sample.values.mean(axis=1, keepdims=True)) / np.sqrt(trend.of(sample))[
                :, None
            ]
            return to_opponent(np.moveaxis(values, 2, 0).astype(np.float32)) * math.sqrt(self._channels)

        small = planes(self._usable.patches.only(slice(SMALL)))
        wide = planes(self._wide) if self._wide and len(self._wide.values) else small[:, :0]
        return OpponentPatches(small, wide, math.sqrt(trend.variance) / self._span, self._jpeg)
