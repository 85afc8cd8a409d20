"""Find the values of an image that stand for the examples' black and white. In the sample's units."""

import numpy as np

from snis_cli.diagnosis.background import levels_from_background
from snis_cli.diagnosis.level_fit import BEYOND, MISFIT, NUDGE, LevelFit, Levels, example_patches
from snis_cli.levels import USUAL_WHITES, usual_white

# The full scales of 10 and 14 bits.
RARER_WHITES = (1023.0, 16383.0)
# A picture that spans less than this share of a full scale was not recorded on it.
NARROW = 1 / 40
# Nats a patch by which other levels must beat the smooth prior to replace usual ones that do not fit.
CONVINCING = 0.5
# Nats that a move must also gain over the usual levels: if it is by more than FAR of the range, and if not.
FAR, FAR_GAIN, NEAR_GAIN = 0.35, 4.5, 10.0


def find_levels(fit: LevelFit, sample_type: np.dtype[np.generic], black: float, told_counts: bool) -> Levels:
    """The usual full scale from this `black`, unless the picture or the examples clearly say otherwise."""
    usual, fixed = _usual(fit, sample_type, black), fit.noise.black is not None
    eight_bit = (
        sample_type == np.uint8
        and not (told_counts or fit.examples.redundant)
        and fit.sample.values.max() * fit.sample.unit >= 128
    )
    if fit.noise.kind == "poisson" and fit.noise.gain == 1 / fit.sample.unit and not eight_bit:
        black = black if fixed else fit.noise.offset or 0.0
        return levels_from_background(fit, (black, _peak_of_counts(fit, black, usual[1])))
    low, high = usual[0] if fixed else fit.ends[0], fit.ends[1]
    span, step = high - low, 0 if sample_type.kind == "f" else 1 / fit.sample.unit
    sliver = NARROW * (usual[1] - usual[0]) > span > 30 * step and sample_type.itemsize > 1
    if sliver and fit.index.degraded is not None:  # Short exposures are slivers in the pairs too.
        sliver = np.ptp(np.quantile(example_patches(fit.examples), [BEYOND, 1 - BEYOND])) > 4 * NARROW
    if fit.has_contrast and span > 0 and (sliver or low < usual[0] - 0.15 * span):
        return fit.refined(fit.matched, fixed)
    if (moved := levels_from_background(fit, usual)) != usual:
        return moved
    if not (fit.can_compare and fit.has_contrast) or fit.ratio(usual) > -MISFIT:
        return usual
    best = fit.refined(fit.matched, fixed)
    # A full scale is the likelier cause, if it does nearly as well.
    for white in (fit.index.white, *RARER_WHITES):
        full = usual[0], white / fit.sample.unit
        if not _is_far(best, full) and fit.ratio(full) > fit.ratio(best) - NUDGE:
            best = full
    needed = fit.ratio(usual) + (FAR_GAIN if _is_far(usual, best) else NEAR_GAIN)
    return best if fit.ratio(best) > max(CONVINCING, needed) else usual


def _is_far(levels: Levels, others: Levels) -> bool:
    return bool(np.abs(np.subtract(levels, others)).max() > FAR * (levels[1] - levels[0]))


def _usual(fit: LevelFit, sample_type: np.dtype[np.generic], black: float) -> Levels:
    """The full scale that the values were most likely recorded on."""
    unit, (low, high), whole = fit.sample.unit, fit.ends, sample_type.kind != "f"
    reach = 3 * float(np.sqrt(fit.variance(high)))
    top = (max(high, 0.0) if fit.has_contrast else max(abs(high), reach)) * unit
    white = usual_white(sample_type, top / 1.1 if whole else top)
    if sample_type.itemsize > 1:
        if fit.index.white not in USUAL_WHITES and top / 1.5 < fit.index.white < 6 * top:
            white = fit.index.white
        elif whole and 0 < top < 5000 and not (fit.sample.values * unit % 257).any():
            white = 65535.0  # Eight bits, widened.
    if low < -reach and fit.noise.black is None and not fit.has_contrast:
        return 2 * low, 0.0  # Flat and negative: halfway up a scale of its own.
    return black, white / unit if white / unit > black else black + max(high - black, abs(black), 1.0)


def _peak_of_counts(fit: LevelFit, black: float, usual: float) -> float:
    """Counts have no full scale, so match the rate that an average photon came from.

    That is `E[x^2] / E[x]`, which does not depend on how much of either is black.
    """
    examples, counts = example_patches(fit.examples).clip(0), fit.noise.counts(fit.sample.values).clip(0)
    rate = max(float((counts * (counts - 1)).sum() / max(counts.sum(), 1)), float(counts.mean()))
    if not rate or not examples.any():
        return usual
    span = rate / fit.sample.unit * float(examples.sum() / (examples**2).sum())
    peak = fit.refined((black, black + span), fixed=True)[1]
    # For dim floats `usual` is only the picture's brightest, which is no reason to prefer it.
    full_scale = np.isclose(usual * fit.sample.unit, (*USUAL_WHITES, fit.index.white)).any()
    if not (full_scale and 0.85 < peak / usual < 1.15):
        return peak
    return peak if fit.can_compare and fit.ratio((black, peak)) > fit.ratio((black, usual)) + NUDGE else usual
