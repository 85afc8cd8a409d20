"""Whether a noise multiplies the picture, and its number of looks.

Gaussian noise, photons and speckle are Tweedie laws: the variance goes as the level to the power 0, 1 or 2,
and the skewness is that power times the coefficient of variation. Speckle's cube root is nearly Gaussian
(Wilson and Hilferty), so the network reads that. It takes much of a coarse speckle for detail, so it is then
shown pixels that lie a grain apart, whose speckle is white.
"""

import math
from dataclasses import dataclass

import numpy as np

from snis_cli.arrays import Array, Bools, Floats, significant
from snis_cli.damage.noise import LOOKS
from snis_cli.diagnosis.estimator.reading import Reading, read
from snis_cli.diagnosis.estimator.variogram import Variogram
from snis_cli.patches import window_sums

# Misfits are mean absolute errors of the cells' log variances. Speckle must fit better than the line of
# photon noise by the second; and within the first, or half the line's.
MOST_MISFIT, BETTER = 0.25, 0.12
# Over a narrow range of levels both fit. The right skewness, to within this power, then counts for so much
# of a misfit; and for less beyond so many looks, where a picture's own skewness hides it.
SKEW_ERROR, SKEW_CREDIT, FEW_LOOKS = 0.2, 0.27, 16
# In cube roots, as a multiple of the picture's bright parts.
BRIGHTEST = 3.0
# The light that a whole number of 0 stands for. Its cube root is far from 0.
ROUNDED_AWAY = 0.25
# The ratio of the brightest level to the darkest that few 8-bit pictures reach.
WIDE = 300
# An amplitude is no more skewed than photons are. Against a line that needs an offset it is enough to come
# this near, with this share of the misfit of one that needs none. Its cube roots have such a skewness.
TIE, WITHOUT_OFFSET, LEAST_SKEW, MOST_SKEW = 0.04, 0.6, -0.6, 0.3
# Coarse speckle has at most so many looks, makes up this share of the variogram, and is read with this
# confidence: else it is a texture.
MOST_LOOKS, LEAST_SHARE, LEAST_CONFIDENCE = 100, 0.45, 0.75
# Beyond so many looks it is as faint as grass or fur, and removing those costs far more than leaving it.
PLAIN_LOOKS = 6
# A reading has missed grains if it gives less than this share of the variance that their pixels show.
MISSED = 0.65
# Channels whose finest detail is correlated by the first share one speckle. It counts as at most the second,
# since real colours are never quite clean.
SHARED, MOST_SHARED = 0.8, 0.97


@dataclass(frozen=True, eq=False)
class Speckle:
    looks: float
    confidence: float
    roots: Reading
    """Of all the pixels, for the spectrum."""
    correlation_colour: float | None = None
    """If those are of one channel, which spoke for all."""

    @property
    def may_be_texture(self) -> bool:
        return _is_coarse(self.roots) and self.looks > PLAIN_LOOKS


def read_speckle(image: Array, known: Bools, offset: float) -> Speckle | None:
    """Of an image that is known to have some."""
    if (roots := _roots_of(image, known, offset)) is None:
        return None
    if shared := _shared_speckle(image, known, offset, roots):
        return shared
    variogram = Variogram.of(_stored(roots))
    sparse = _thinned_roots(image, known, offset, variogram) if variogram and _is_coarse(roots) else None
    return _surer(roots, sparse or roots)


def find_speckle(
    image: Array, known: Bools, offset: float, reading: Reading, counted: bool
) -> Speckle | None:
    """The `reading` is of the values as they are, which spares most images another.

    If they may be `counted` photons, which are independent, only coarse speckle is a better account.
    """
    if reading.distinct[0] < offset or reading.levels.min() <= offset:
        return None
    rough, grey = _is_rough(reading, offset), len(image) == 1
    shared = _shared_speckle(image, known, offset, reading) if rough and not counted else None
    if shared and _multiplies(shared.roots):
        return shared
    variogram = _variogram(reading, offset) if rough else None
    # Radar and ultrasound are grey. A render's speckle is white, but its channels share it, as detail's do.
    sparse = _coarse_speckle(image, known, offset, reading, variogram) if variogram and grey else None
    may_be_white = not counted and _may_multiply(reading, offset)
    may_be_shared = not (counted or grey) and variogram is not None
    if not (sparse or may_be_white or may_be_shared) or (roots := _roots_of(image, known, offset)) is None:
        return None
    if sparse and _is_coarse(roots):
        return _surer(roots, sparse)
    may_be_white |= may_be_shared and not _is_coarse(roots)
    return _surer(roots, roots) if may_be_white and _multiplies(roots) else None


def _shared_speckle(image: Array, known: Bools, offset: float, reading: Reading) -> Speckle | None:
    """The network takes much of a speckle that three channels share for detail, so it reads the brightest."""
    cells = reading.cells.values.astype(np.float64)
    if len(cells) != 3:
        return None
    finest = np.diff(np.diff(cells, axis=2), axis=3).reshape(3, cells.shape[1], -1)
    finest /= np.linalg.norm(finest, axis=2, keepdims=True) + 1e-30
    correlation = float(np.median(np.sum(finest * np.roll(finest, 1, axis=0), axis=2).mean(axis=0)))
    one = [int(reading.levels.mean(axis=1).argmax())]
    grey = _roots_of(image[one], known[one], offset) if correlation > SHARED else None
    if grey is None or _is_coarse(grey):
        return None
    return Speckle(_looks_of(grey), grey.confidence, grey, round(min(correlation, MOST_SHARED), 2))


def _is_coarse(roots: Reading) -> bool:
    return not {"present", "white"} <= roots.traits


def _surer(roots: Reading, sparse: Reading) -> Speckle:
    """Thinning whitens a picture's detail too, which the network then doubts."""
    best = roots if "present" in roots.traits and roots.confidence > sparse.confidence else sparse
    return Speckle(_looks_of(best), best.confidence, roots)


def _is_rough(reading: Reading, offset: float) -> bool:
    """Whether even the calm, bright cells vary as much as speckle does."""
    cells = _stored(reading) - offset
    levels = cells.mean(axis=(1, 2))
    bright = cells[levels >= np.median(levels)]
    return bool(np.quantile(bright.var(axis=(1, 2)) * MOST_LOOKS - bright.mean(axis=(1, 2)) ** 2, 0.1) >= 0)


def _variogram(reading: Reading, offset: float) -> Variogram | None:
    """Of the brightness's roots, if it could be speckle's."""
    if (variogram := Variogram.of(np.cbrt(_stored(reading) - offset))) is None:
        return None
    speckle, _, plain = _misfits(variogram.levels[None] ** 3, variogram.sills, np.ones(len(variogram.sills)))
    # In colour, that margin would cost many noisy photographs a second reading.
    return variogram if speckle < plain + BETTER * (len(reading.levels) == 1) else None


def _coarse_speckle(
    image: Array, known: Bools, offset: float, reading: Reading, variogram: Variogram
) -> Reading | None:
    """The roots of pixels a grain apart, if they show speckle."""
    sparse = _thinned_roots(image, known, offset, variogram)
    if sparse is None or sparse.confidence < LEAST_CONFIDENCE:
        return None
    looks = _looks_of(sparse)
    if looks > MOST_LOOKS or _variation(sparse) < LEAST_SHARE * np.quantile(variogram.sills, 0.25):
        return None
    # Over a narrow range of levels photons fit as well, and so does a mesh of fibres. Speckle then serves
    # only where the first reading saw a noise, and too little of it.
    seen = np.median(reading.variances / (reading.levels - offset) ** 2)
    missed = "present" in reading.traits and seen < MISSED / looks
    fits = _misfits_of(sparse)[0] < MOST_MISFIT and _skewness(sparse) > LEAST_SKEW
    return sparse if (missed and fits) or _multiplies(sparse) else None


def _stored(reading: Reading) -> Floats:
    """The brightness of some of its cells, in the image's units."""
    cells = reading.cells
    some = cells.values[:, :: len(cells.known) // 150 + 1].astype(np.float64)
    return np.asarray(cells.origin + cells.spread * some.mean(axis=0))


def _thinned_roots(image: Array, known: Bools, offset: float, variogram: Variogram) -> Reading | None:
    """Of the pixels that lie a range apart. None if those are all of them, or show no noise."""
    some = np.s_[:, :: variogram.ranges[0], :: variogram.ranges[1]]
    roots = _roots_of(image[some], known[some], offset) if max(variogram.ranges) > 1 else None
    return roots if roots and "present" in roots.traits else None


def _roots_of(image: Array, known: Bools, offset: float) -> Reading | None:
    with np.errstate(invalid="ignore", over="ignore"):
        light = np.subtract(image, offset, dtype=np.float64)
        roots = np.cbrt(light if image.dtype.kind == "f" else np.where(light == 0, ROUNDED_AWAY, light))
    # A lamp or a reflector has no speckle to read.
    reading = read(roots, known & (roots <= BRIGHTEST * np.quantile(roots[known][::7], 0.9)))
    return None if reading is None or reading.levels.min() <= 0 else reading


def _misfits(levels: Floats, variations: Floats, weights: Floats) -> tuple[float, float, float]:
    """To these variances over the squares of their levels: of speckle, of the best line, and of the best
    that needs no offset."""
    levels, weights = levels / levels.min(), np.tile(weights / weights.sum(), len(levels)) / len(levels)
    darkest = np.logspace(-2, 3, 26)
    lines = (levels.ravel() - 1 + darkest[:, None]) / levels.ravel() ** 2
    errors = np.log(variations).ravel() - np.log([np.ones(levels.size), *lines])
    misfits = np.abs(errors - np.median(errors, axis=1, keepdims=True)) @ weights
    return float(misfits[0]), float(misfits[1:].min()), float(misfits[1:][darkest >= 1].min())


def _misfits_of(roots: Reading) -> tuple[float, float, float]:
    return _misfits(roots.levels**3, roots.variances / roots.levels**2, roots.weights)


def _may_multiply(reading: Reading, offset: float) -> bool:
    levels = reading.levels - offset
    # Beyond such a range, the first reading sees nothing of the dark parts.
    if (wide := np.ptp(np.log(levels)) > math.log(WIDE)) or "present" not in reading.traits:
        return bool(wide)
    variations = (np.sqrt(reading.variances) / levels) ** 2
    speckle, line, _ = _misfits(levels, variations, reading.weights)
    return speckle < min(
        line - BETTER / 2 + _credit(1 / float(np.median(variations))), max(3 * MOST_MISFIT, line / 2)
    )


def _credit(looks: float) -> float:
    return SKEW_CREDIT * min(FEW_LOOKS / looks, 1)


def _skewness(roots: Reading) -> float:
    """Of the departures from the eight neighbours, in the calmer half of the cells."""
    cells = roots.cells.values.reshape(-1, *roots.cells.values.shape[2:]).astype(np.float64)
    departures = (9 * cells[:, 1:-1, 1:-1] - window_sums(cells, (1, 3, 3))).reshape(len(cells), -1) / 8
    variances = np.mean(departures**2, axis=1) + 1e-30
    calm = (ratios := cells.var(axis=(1, 2)) / variances) <= np.median(ratios)
    # The neighbours' own noise dilutes it.
    return float(np.median(np.mean(departures[calm] ** 3, axis=1) / variances[calm] ** 1.5)) / 0.825


def _multiplies(roots: Reading) -> bool:
    (speckle, line, plain), looks, skewness = _misfits_of(roots), _looks_of(roots), _skewness(roots)
    # The cube root takes 2 from the power in the skewness.
    credit = _credit(looks) * math.exp(-looks * (skewness / SKEW_ERROR) ** 2)
    intensity = speckle < line - BETTER + credit
    amplitude = (
        speckle < min(line + TIE, WITHOUT_OFFSET * plain) and skewness < MOST_SKEW and looks < MOST_LOOKS
    )
    return "present" in roots.traits and (intensity or amplitude) and speckle < max(MOST_MISFIT, line / 2)


def _variation(roots: Reading) -> float:
    """The variance over the square of the level."""
    return math.exp(np.mean(np.log(roots.variances / roots.levels**2) @ roots.weights))


def _looks_of(roots: Reading) -> float:
    """On a grid of 3%, so that the images of a batch share their prepared clusters."""
    grid = 1.03 ** np.arange(*np.log(LOOKS) // math.log(1.03) + (1, 0))
    moments = [
        math.lgamma(each + 2 / 3) + math.lgamma(each) - 2 * math.lgamma(each + 1 / 3)
        for each in grid[grid < 100]
    ]
    expected = np.r_[np.expm1(moments), 1 / (9 * grid[grid >= 100])]
    return significant(grid[np.abs(np.log(expected / _variation(roots))).argmin()], 3)
