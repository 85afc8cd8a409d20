"""Uneven light on a page, from the level of its background."""

import numpy as np

from snis_cli.arrays import Array, Bools, Floats
from snis_cli.damage.noise import Noise
from snis_cli.damage.surface import Table, as_table, linear_basis, places, roughness
from snis_cli.patches import local_mean

# Pixels between knots, and the most knots along a side.
SPACING, MOST_KNOTS = 11, 17
# The page is thinned to about this many pixels along a side.
SIDE = 256
# Light that varies by less than this share is even; and none is taken to fall below this share.
EVEN, DARKEST = 0.1, 0.15
# A pixel is blank if its neighbours are within this many of their sigmas, plus this share, of the surface.
SIGMAS, TOLERANCE = 1.5, 0.025
# Pixels' worth of weight against a bend in the surface.
STIFFNESS, ROUNDS = 3.0, 4
# Of the pixels, this share may be hot.
HOT_SHARE = 0.01


def find_illumination(image: Array, seen: Bools, noise: Noise) -> Table | None:
    """The light as a share of the brightest, with black at 0; None if it is even."""
    with np.errstate(invalid="ignore", over="ignore"):
        plane, known = image.mean(axis=0), seen.min(axis=0)
    if not known.any() or min(plane.shape) < 4 * SPACING:
        return None
    values, counts = np.where(known, plane, 0).astype(np.float32), known.astype(np.float32)
    values = np.minimum(values, np.quantile(values[::3, ::3], 1 - HOT_SHARE))
    # Judging a pixel by its neighbours leaves its own noise unbiased.
    around = (9 * local_mean(values, 3) - values) / np.maximum(9 * local_mean(counts, 3) - counts, 1)
    some = tuple(slice(None, None, length // SIDE or 1) for length in plane.shape)
    values, counts, around = values[some], counts[some], around[some]
    down, across = (
        linear_basis(places(slice(0, length), length), min(length // SPACING + 1, MOST_KNOTS))
        for length in values.shape
    )
    nearest = [np.flatnonzero(np.diff(each.argmax(axis=1), prepend=-1)) for each in (down, across)]
    knots = np.maximum.reduceat(np.maximum.reduceat(around, nearest[0]), nearest[1], axis=1)
    sigma = float(np.sqrt(noise.variance(knots).mean())) * noise.spectra(len(image))[0][0]
    if _is_even(knots, sigma):
        return None
    # The brightest of a cell is too bright, and more so on a slope.
    blank = around > 0.9 * (down @ knots @ across.T) - sigma
    for _ in range(ROUNDS):
        knots = _fitted(values, counts * blank, down, across)
        blank = around > (1 - TOLERANCE) * (down @ knots @ across.T) - SIGMAS * sigma / np.sqrt(8)
    if _is_even(knots, sigma):
        return None
    return as_table((knots / np.quantile(knots, 0.9)).clip(DARKEST, 1 / DARKEST), 3)


def _is_even(knots: Floats, sigma: float) -> bool:
    """Noise and the print's density ruffle single knots, so a shadow must show along a line of them."""
    lines = np.concatenate([np.median(knots, axis=axis) for axis in (0, 1)])
    return bool(lines.max() <= 0 or np.ptp(lines) < EVEN * lines.max() + sigma / 2)


def _fitted(values: Floats, weights: Floats, down: Floats, across: Floats) -> Floats:
    """The knots of the surface nearest to `values`, by least squares with a penalty on bends."""
    rows, columns = down.shape[1], across.shape[1]
    pairs = [(each[:, :, None] * each[:, None]).reshape(len(each), -1) for each in (down, across)]
    normal = (pairs[0].T @ weights @ pairs[1]).reshape(rows, rows, columns, columns).swapaxes(1, 2)
    target = (down.T @ (weights * values) @ across).ravel()
    penalty = STIFFNESS * (roughness(2, rows, columns) + 1e-6 * np.eye(len(target)))
    return np.linalg.solve(normal.reshape(penalty.shape) + penalty, target).reshape(rows, columns)
