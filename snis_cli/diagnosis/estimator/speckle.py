"""Whether a noise multiplies the picture, and its number of looks.

Gaussian noise, photons and speckle are Tweedie laws: the variance goes as the level to the power 0, 1 or 2,
and the skewness is that power times the coefficient of variation. Speckle's cube root is nearly Gaussian
(Wilson and Hilferty), so the network reads that.
"""

import math

import numpy as np

from snis_cli.arrays import Array, Bools, Floats
from snis_cli.damage.noise import LOOKS
from snis_cli.diagnosis.estimator.reading import Reading, read
from snis_cli.patches import window_sums

# Misfits are mean absolute errors of the cells' log variances. Speckle must fit better than the line of
# photon noise by the second; and within the first, or half the line's.
MOST_MISFIT, BETTER = 0.25, 0.12
# Over a narrow range of levels both fit. The right skewness, to within this power, then counts for so much
# of a misfit; and for less beyond so many looks, where a picture's own skewness hides it.
SKEW_ERROR, SKEW_CREDIT, FEW_LOOKS = 0.2, 0.27, 16
# In cube roots, as a multiple of the picture's bright parts.
BRIGHTEST = 3.0
# The ratio of the brightest level to the darkest that few 8-bit pictures reach.
WIDE = 300


def roots_of(image: Array, known: Bools, offset: float) -> Reading | None:
    with np.errstate(invalid="ignore", over="ignore"):
        roots = np.cbrt(np.subtract(image, offset, dtype=np.float64))
    # A lamp or a reflector has no speckle to read.
    reading = read(roots, known & (roots <= BRIGHTEST * np.quantile(roots[known][::7], 0.9)))
    return None if reading is None or reading.levels.min() <= 0 else reading


def _misfits(levels: Floats, variations: Floats, weights: Floats) -> tuple[float, float]:
    """Of speckle and of the best line, to these variances over the squares of their levels."""
    levels, weights = levels / levels.min(), np.tile(weights, len(levels)) / len(levels)
    lines = (levels.ravel() - 1 + np.geomspace(0.01, 1000, 24)[:, None]) / levels.ravel() ** 2
    errors = np.log(variations).ravel() - np.log([np.ones(levels.size), *lines])
    misfits = np.abs(errors - np.median(errors, axis=1, keepdims=True)) @ weights
    return float(misfits[0]), float(misfits[1:].min())


def may_multiply(reading: Reading, offset: float) -> bool:
    """From the reading of the values as they are, which spares most images a second one."""
    levels = reading.levels - offset
    if reading.distinct[0] < offset or levels.min() <= 0:
        return False
    # Beyond such a range, the first reading sees nothing of the dark parts.
    if (wide := np.ptp(np.log(levels)) > math.log(WIDE)) or "present" not in reading.traits:
        return bool(wide)
    variations = (np.sqrt(reading.variances) / levels) ** 2
    speckle, line = _misfits(levels, variations, reading.weights)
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


def multiplies(roots: Reading) -> bool:
    speckle, line = _misfits(roots.levels**3, roots.variances / roots.levels**2, roots.weights)
    looks = looks_of(roots)
    # The cube root takes 2 from the power in the skewness.
    credit = _credit(looks) * math.exp(-looks * (_skewness(roots) / SKEW_ERROR) ** 2)
    return "present" in roots.traits and speckle < min(line - BETTER + credit, max(MOST_MISFIT, line / 2))


def looks_of(roots: Reading) -> float:
    """On a grid of 3%, so that the images of a batch share their prepared clusters."""
    seen = float(np.mean(np.log(roots.variances / roots.levels**2) @ roots.weights))
    grid = 1.03 ** np.arange(*np.log(LOOKS) // math.log(1.03) + (1, 0))
    moments = [
        math.lgamma(each + 2 / 3) + math.lgamma(each) - 2 * math.lgamma(each + 1 / 3)
        for each in grid[grid < 100]
    ]
    expected = np.r_[np.expm1(moments), 1 / (9 * grid[grid >= 100])]
    return float(f"{grid[np.abs(np.log(expected) - seen).argmin()]:.3g}")
