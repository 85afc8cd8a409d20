"""A noise too faint for the network, which learnt from pictures of about 8 bits.

A thermal frame's ramp can span a thousand sigmas. With most of that trend taken away, the noise shows.
"""

from dataclasses import replace

import numpy as np

from snis_cli.arrays import Array, Bools, Floats
from snis_cli.diagnosis.estimator.reading import Reading, read
from snis_cli.patches import local_mean

# A picture that spans between so many sigmas of its finest detail is read again, spanning the third number.
LEAST_SPAN, MOST_SPAN, NEW_SPAN = 120, 5000, 30
# Pixels a side of the means that give the trend; and the share of the picture that must follow it.
SIDE, SMOOTH_SHARE = 15, 0.5
# A Gaussian's median absolute value.
MEDIAN = 0.6745


def magnified(image: Array, known: Bools, reading: Reading) -> Reading:
    """`reading`, or a better one if the picture is deep and smooth."""
    spread, cells = reading.cells.spread, reading.cells.values[:, ::4]
    if spread <= 256 * reading.step:
        return reading
    sigma = spread * float(np.median(np.abs(np.diff(np.diff(cells, axis=2), axis=3)))) / 2 / MEDIAN
    if not LEAST_SPAN * sigma < spread < MOST_SPAN * sigma:
        return reading
    with np.errstate(over="ignore", invalid="ignore"):
        values = np.where(known, image - np.float64(reading.cells.origin), 0)
    trend = _trend(values, known) * (1 - NEW_SPAN * sigma / spread)
    values -= trend
    smooth = known & (np.abs(values) < NEW_SPAN * sigma)
    closer = read(values, smooth) if smooth.sum() > SMOOTH_SHARE * known.sum() else None
    if closer is None or "present" not in closer.traits or len(closer.levels) != len(image):
        return reading
    # A faint noise is only ever understated. Rare photons, though, would have been left out as edges.
    first, second = (np.mean(each.variances @ each.weights) for each in (reading, closer))
    if "present" in reading.traits and first >= second:
        return reading
    rows, columns = (closer.positions * image.shape[1:]).round().astype(np.intp).T
    return replace(
        reading,
        levels=closer.levels + trend[:, rows, columns] + reading.cells.origin,
        variances=closer.variances,
        weights=closer.weights,
        positions=closer.positions,
        traits=closer.traits,
        confidence=closer.confidence,
        outputs=closer.outputs,
    )


def _trend(values: Floats, known: Bools) -> Floats:
    """By Tukey's twicing, which follows curves as well as slopes."""
    shares = np.maximum(local_mean(known.astype(np.float32), SIDE), 1e-6)
    first = local_mean(values, SIDE) / shares
    return np.asarray(first + local_mean((values - first) * known, SIDE) / shares)
