"""Black and peak for examples that have a background: one level that most of their pixels share."""

import numpy as np

from snis_cli.diagnosis.level_fit import BOUND, EXACT, MISFIT, LevelFit, Levels, background_level

# The nats that a move must gain: on each patch, and over all of them, which decides in small images.
GAIN, CHANCE = 0.4, 40.0
# Smaller moves, as shares of the range, are not made: a background is measured well, but ink varies by font.
BACKGROUND_MOVE, INK_MOVE = 0.008, 0.05
# This share of a page's patches are taken to be blank.
CALM_SHARE = 0.1
# The share of the range by which a picture may reach beyond its background.
OVERSHOOT = 0.5
# The means of a marked page's patches vary this many times as much as white noise makes them.
MARKED = 4.0
# Clipping lowers the mean of a white page by less than this many sigmas of the noise that it leaves,
# which is this share of a white noise's. A compressed noise is estimated as it was left.
SMEARED, CLIPPED = 0.75, 0.6


def levels_from_background(fit: LevelFit, levels: Levels) -> Levels:
    """Move black or peak to match the background: examples would paint even a small error all over it."""
    background, means = background_level(fit.examples), fit.sample.levels
    # Faint marks show in the patches' means, where most of the noise has cancelled.
    marked = fit.has_contrast or means.var() * fit.sample.side**2 > MARKED * fit.variance(means).mean()
    if background is None or not (fit.can_compare and marked):
        return levels
    starts = [_by_background(fit, each, background) for each in (levels, fit.matched)[: 1 + fit.has_contrast]]
    start = max(starts, key=fit.ratio)
    if fit.ratio(start) < -MISFIT or _snapped(start, levels, background) == levels:
        return levels
    black, peak = fit.regressed(start, fit.noise.black is not None)
    # A page just below the peak may have been clipped there, and then compressed or resized.
    smear = SMEARED * np.sqrt(fit.variance(peak)) * (1 if fit.noise.spectrum else CLIPPED)
    if fit.sample.values.max() == levels[1] and 0 < levels[1] - peak < smear:
        peak = levels[1]
    free = _snapped((black, peak), levels, background)
    if free == levels or max(fit.ratio(start), fit.ratio((black, peak))) < EXACT:
        return levels
    dimmed = levels[0], free[1]
    if dimmed not in (free, levels):
        dimmed = _snapped(fit.regressed(dimmed, fixed=True), levels, background)
    for moved in (dimmed, free):
        gains = (fit.ratios(moved) - fit.ratios(levels)).clip(-BOUND, BOUND)
        levels = moved if gains.mean() > GAIN + CHANCE / len(gains) else levels
    return levels


def _by_background(fit: LevelFit, levels: Levels, background: float) -> Levels:
    """`levels` with the background's end moved to where the calmest patches put it."""
    (black, peak), spreads = levels, fit.sample.brightness.var(axis=1)
    seen = float(np.median(fit.unclipped.levels[spreads <= np.quantile(spreads, CALM_SHARE)]))
    if background > 0.5:
        peak = black + (seen - black) / background
    elif fit.noise.black is None:
        black = (seen - background * peak) / (1 - background)
    # The background of a negative is calm too, but its marks lie on the wrong side.
    (low, high), slack = fit.ends, OVERSHOOT * (peak - black)
    holds = high < peak + slack if background > 0.5 else low > black - slack
    return (black, peak) if peak > black and holds else levels


def _snapped(moved: Levels, levels: Levels, background: float) -> Levels:
    """Each end of `levels`, unless `moved` clearly differs. Ink beyond its end is only a bolder font."""
    (black, peak), span = levels, moved[1] - moved[0]
    raised, lowered = (moved[0] - black) / span, (peak - moved[1]) / span
    if background > 0.5:
        return moved[0] if raised > INK_MOVE else black, moved[1] if abs(lowered) > BACKGROUND_MOVE else peak
    return moved[0] if abs(raised) > BACKGROUND_MOVE else black, moved[1] if lowered > INK_MOVE else peak
