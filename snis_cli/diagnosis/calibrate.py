"""Settle what the flags left open: the noise, and how the input's values relate to the examples'."""

import math
from dataclasses import replace

import numpy as np

from snis_cli.arrays import Array, Bools
from snis_cli.damage.noise import Noise
from snis_cli.damage.surface import Table
from snis_cli.diagnosis.clusters import ClusterEvidence
from snis_cli.diagnosis.examples import paper_level
from snis_cli.diagnosis.exposure import FAR, Exposure, distance
from snis_cli.diagnosis.fit import NUDGE, Fit, Levels
from snis_cli.diagnosis.kinds import FEW_PHOTONS
from snis_cli.diagnosis.noise import WIDE, Fitted, NoiseEstimator
from snis_cli.diagnosis.sample import PIXELS, Sample, draw_sample, draw_wide
from snis_cli.diagnosis.scattered import is_detail
from snis_cli.diagnosis.signs import looks_compressed
from snis_cli.diagnosis.units import in_units, tidied
from snis_cli.errors import SnisError
from snis_cli.index.model import Index
from snis_cli.index.store import builtin_index
from snis_cli.levels import usual_white

# Patches of other sizes are too small to show the noise's spectrum, or too few in a sample.
PATCH_SIDES, USUAL_SIDE = range(6, 13), 8
# Noise below this share of the range is no more than the rounding of an 8-bit file.
NEGLIGIBLE = 1e-3
# Unless this share of the patches vary by no more than this many times the noise's variance.
PLAIN_SHARE, PLAIN = 0.25, 2.0
# With so few values in so few levels, a drawing cannot be told from noise, and is left alone.
ICON_VALUES, ICON_LEVELS = 500, 8
# Levels are sought again if the examples change the noise's variance by more than this ratio.
ALIKE = 1.2
# Noise is judged against the full scale, or against this many times what is visible in a dim picture.
DIM = 4
SMALLEST, LARGEST = 1e-120, 1e120
NOT_COUNTS = (
    "these values are not photon counts, which are whole numbers from 0 up; "
    "give --gain, the value of one photon, or leave out --noise to have it estimated"
)
OUT_OF_RANGE = "the values are too large or too small to weigh, so no noise was removed; rescale them"


def calibrate(
    image: Array, known: Bools, given: Noise, index: Index, light: Table | None
) -> tuple[Noise, tuple[str, ...]]:
    """`given` with every field filled in, and any doubts. `image` is (H, W) or (H, W, channels)."""
    if given.kind == "poisson" and given.gain is None and not given.offset:
        _check_counts(image, known)
        given = replace(given, gain=1.0, offset=0.0)
    if _level_is_given(given) and given.peak is not None:
        return replace(_completed(given), black=given.level_of_black), ()

    to_estimate = not _level_is_given(given) or (given.counts_photons and given.offset is None)
    side = index.patch_sets[0].size if index.patch_sets[0].size in PATCH_SIDES else USUAL_SIDE
    sample = draw_sample(image, known, side, PIXELS if to_estimate else PIXELS // 4)
    if not SMALLEST < sample.unit < LARGEST / (np.abs(sample.values).max() + 1):
        return Noise("none", peak=1.0, black=0.0), (OUT_OF_RANGE,)
    own = in_units(given, sample.unit)
    if not to_estimate:
        noise = _completed(own)
        return tidied(noise, _levels(sample, noise, given, index, image, light), given, sample), ()

    top = float(np.quantile(np.abs(sample.values[:400]), 0.99))
    span = min(usual_white(image.dtype, top * sample.unit) / sample.unit, _visible(sample) * DIM) + 1e-9
    estimator = NoiseEstimator(
        sample, draw_wide(image, known, sample, 2 * WIDE), own, span, looks_compressed(image, known)
    )
    icon = given.implied_kind == "auto" and image.size < ICON_VALUES and len(sample.distinct) <= ICON_LEVELS
    found = Fitted(None) if icon else estimator.estimate()
    noise = found.noise or _without_noise(own)
    levels = _levels(sample, noise, given, index, image, light)
    # Laid over far more than the picture's range, the examples' grain would grow to pass for its noise.
    patch_set = index.patch_sets[0]
    marks = patch_set.redundant or paper_level(patch_set) is not None
    telling = (marks or (noise.kind != "none" and noise.is_independent)) and noise.gain != sample.step

    def with_examples(levels: Levels, recur: bool) -> Fitted:
        return estimator.estimate(ClusterEvidence(patch_set, *levels), recur)

    comparable = not icon and sample.side == patch_set.size and _visible(sample) > levels[1] - levels[0]
    if comparable and not (telling or noise.is_independent or image.ndim > 2 or index is builtin_index()):
        # Ridges and weaves pass for blotches, which only examples of their kind can set right.
        second = with_examples(levels, recur=True)
        if second.noise and (second.noise.is_independent or not _is_alike(second.noise, noise, sample)):
            found, noise = second, second.noise
            levels = _levels(sample, noise, given, index, image, light)
    elif comparable and telling:
        found = with_examples(levels, marks and not light)
        rough, noise = noise, found.noise or _without_noise(own)
        if not _is_alike(noise, rough, sample):
            before, levels = levels, _levels(sample, noise, given, index, image, light)
            if distance(levels, before) > FAR and _visible(sample) > levels[1] - levels[0]:
                # The examples were laid wrongly over the picture, and have misled that estimate.
                found = with_examples(levels, marks and not light)
                noise = found.noise or _without_noise(own)
    if _is_negligible(noise, sample, levels):
        noise = _without_noise(own)
    return tidied(noise, levels, given, sample), found.warnings


def fits_under(light: Table, image: Array, known: Bools, noise: Noise, index: Index) -> bool:
    """Whether the examples fit the image in this light, and better than in an even one."""
    sample = draw_sample(image, known, index.patch_sets[0].size, PIXELS // 4)
    black, peak = (level / sample.unit for level in noise.levels)
    fits = (Fit(each, in_units(noise, sample.unit), index) for each in (sample.under(light), sample))
    lit, even = (fit.lead((black, peak)) if fit.can_compare else 0 for fit in fits)
    return lit > max(even, 0) + NUDGE


def _check_counts(image: Array, known: Bools) -> None:
    stride = int(math.sqrt(image.size / PIXELS)) + 1
    values = image[::stride, ::stride][known[::stride, ::stride]].astype(np.float64)
    if np.count_nonzero((values < 0) | (np.abs(values - values.round()) > 1e-3)) > 0.01 * np.count_nonzero(
        values
    ):
        raise SnisError(NOT_COUNTS)


def _level_is_given(given: Noise) -> bool:
    kind = given.implied_kind
    has_sigma, has_gain = given.sigma is not None, given.gain is not None
    return kind != "auto" and (has_sigma or "gaussian" not in kind) and (has_gain or "poisson" not in kind)


def _completed(noise: Noise) -> Noise:
    return replace(
        noise, kind=noise.implied_kind, offset=(noise.offset or 0.0) if noise.counts_photons else None
    )


def _without_noise(given: Noise) -> Noise:
    """The least noise that agrees with what was given."""
    kind = given.implied_kind
    if kind == "auto" and given.offset is None:
        correlated = given.correlation_x or given.correlation_y or given.correlation_colour
        return replace(given, kind="gaussian", sigma=0.0) if correlated else Noise("none", black=given.black)
    sigma = (given.sigma or 0.0) if "gaussian" in kind else None
    gain = None if kind == "gaussian" else given.gain or 1e-9
    return _completed(replace(given, sigma=sigma, gain=gain))


def _levels(
    sample: Sample, noise: Noise, given: Noise, index: Index, image: Array, light: Table | None
) -> Levels:
    if given.peak is not None:
        return given.level_of_black / sample.unit, given.peak / sample.unit
    exposure = Exposure(Fit(sample.under(light), noise, index), image.dtype)
    return exposure.levels(in_units(given, sample.unit).level_of_black)


def _is_alike(noise: Noise, other: Noise, sample: Sample) -> bool:
    """Whether the levels found under one noise hold for the other."""
    variance, others = (float(each.variance(sample.levels).mean()) for each in (noise, other))
    same_kind = noise.kind == other.kind and (noise.gain == sample.step) == (other.gain == sample.step)
    return same_kind and others / ALIKE <= variance <= others * ALIKE


def _visible(sample: Sample) -> float:
    """The widest range on which the picture would not be called dim."""
    return 4 * float(np.ptp(np.quantile(sample.brightness[:500], [0.01, 0.99])))


def _is_negligible(noise: Noise, sample: Sample, levels: Levels) -> bool:
    """Compared with the range; or with the picture's own, which shows what is visible in a dim one."""
    if noise.kind == "none":
        return False
    variance, span = float(noise.variance(sample.levels).mean()), levels[1] - levels[0]
    visible = min(span, _visible(sample))
    if sample.places is None:
        # A few bright objects set the range, but the noise shows wherever there is little else.
        plain = np.quantile(sample.brightness.var(axis=1), PLAIN_SHARE) < PLAIN * variance
        return variance < (NEGLIGIBLE * visible) ** 2 and not plain
    few_photons = noise.gain == sample.step and noise.counts(sample.distinct[-1]) < FEW_PHOTONS
    return not few_photons and is_detail(noise, sample, sample.places, visible)
