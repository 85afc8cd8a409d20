"""Black and peak for examples that have a paper: one level that most of their pixels share."""

import numpy as np

from snis_cli.diagnosis.fit import BOUND, MISFIT, WELL_MATCHED, Fit, Levels

# The nats a patch that a new peak must gain, and then a new black.
PEAK_GAIN, BLACK_GAIN = 0.4, 0.4
# What a move must also gain over all the patches, which decides in small images.
CHANCE = 40.0
# Smaller moves, as shares of the range, are not made: paper is measured well, but ink varies with the font.
PAPER_MOVE, INK_MOVE = 0.008, 0.05
# Of this many patches of a page, this share are taken to be blank.
CALM_PATCHES, CALM_SHARE = 1000, 0.1
# The share of the range by which a picture may reach beyond its paper.
OVERSHOOT = 0.5
# The means of a marked page's patches vary this many times as much as white noise makes them.
MARKED = 4.0
# Clipping lowers the mean of white paper by less than this many sigmas.
SMEARED = 0.45


def pinned(fit: Fit, levels: Levels) -> Levels:
    """Examples with a paper show an error of a few per cent, and would paint it over the whole page."""
    if fit.paper is None or not (fit.can_compare and _has_marks(fit)):
        return levels
    start = _by_paper(fit, levels)
    if fit.has_contrast:
        start = max(start, _by_paper(fit, fit.matched), key=fit.ratio)
    if fit.ratio(start) < -MISFIT or _snapped(fit, start, levels) == levels:
        return levels
    fitted = fit.regressed(start, fit.fixed_black)
    if _is_smeared_white(fit, fitted[1], levels[1]):
        fitted = fitted[0], levels[1]
    free = _snapped(fit, fitted, levels)
    if free == levels or max(fit.ratio(start), fit.ratio(fitted)) < WELL_MATCHED:
        return levels
    sample = fit.unclipped(fit.trial[0])
    dimmed = levels[0], free[1]
    if dimmed not in (free, levels):
        dimmed = _snapped(fit, fit.regressed(dimmed, fixed_black=True), levels)
    chance = CHANCE / len(sample.values)
    for moved, cost in ((dimmed, PEAK_GAIN), (free, BLACK_GAIN)):
        if moved != levels:
            gains = fit.evidence(sample, moved) - fit.evidence(sample, levels)
            if gains.clip(-BOUND, BOUND).mean() > cost + chance:
                levels = moved
    return levels


def _by_paper(fit: Fit, levels: Levels) -> Levels:
    """`levels` with the paper's end moved to where the calmest patches put it."""
    (black, peak), paper = levels, fit.paper or 0.0
    sample = fit.unclipped(fit.sample.first(CALM_PATCHES))
    spreads = fit.sample.brightness[: len(sample.values)].var(axis=1)
    seen = float(np.median(sample.levels[spreads <= np.quantile(spreads, CALM_SHARE)]))
    if paper > 0.5:
        peak = black + (seen - black) / paper
    elif not fit.fixed_black:
        black = (seen - paper * peak) / (1 - paper)
    # The ground of a negative is calm too, but its marks lie on the wrong side.
    (low, high), slack = fit.ends, OVERSHOOT * (peak - black)
    holds = high < peak + slack if paper > 0.5 else low > black - slack
    return (black, peak) if peak > black and holds else levels


def _is_smeared_white(fit: Fit, seen: float, peak: float) -> bool:
    """Whether paper `seen` just below `peak` may have been clipped there, and then compressed or resized."""
    sigma = float(np.sqrt(fit.variance(np.array(peak))))
    return bool(fit.sample.values.max() == peak and 0 < peak - seen < SMEARED * sigma)


def _has_marks(fit: Fit) -> bool:
    """Faint ones show in the patches' means, where most of the noise has cancelled."""
    means = fit.sample.levels
    return fit.has_contrast or bool(means.var() * fit.sample.side**2 > MARKED * fit.variance(means).mean())


def _snapped(fit: Fit, moved: Levels, levels: Levels) -> Levels:
    """Each end of `levels`, unless `moved` clearly differs. Ink beyond its end is only a bolder font."""
    (black, peak), span = levels, moved[1] - moved[0]
    raised, lowered = (moved[0] - black) / span, (peak - moved[1]) / span
    if (fit.paper or 0) > 0.5:
        return moved[0] if raised > INK_MOVE else black, moved[1] if abs(lowered) > PAPER_MOVE else peak
    return moved[0] if abs(raised) > PAPER_MOVE else black, moved[1] if lowered > INK_MOVE else peak
