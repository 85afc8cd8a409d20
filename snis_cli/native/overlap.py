"""Take overlapping patches out of an array, and add their estimates back with second moments."""

import math
from functools import lru_cache

import numpy as np

from snis_cli.arrays import Array, Floats, Ints
from snis_cli.native import library
from snis_cli.native.library import BYTES, BYTES_OUT, FLOATS, FLOATS_OUT, SIZE, SIZES

_GATHER_PATCHES = library.Function("gather_patches", BYTES_OUT, BYTES, SIZES, SIZE, SIZES, SIZE, SIZE, SIZE)
_ADD_MOMENTS = library.Function(
    "add_moments", FLOATS, FLOATS, FLOATS, FLOATS, SIZES, SIZE, FLOATS, SIZE, SIZE, SIZE, FLOATS_OUT
)


def gather(array: Array, corners: Ints, sides: tuple[int, ...]) -> Array:
    """The patches whose first pixels are at the flat `corners`, one a row, in the array's own type."""
    array, width = np.ascontiguousarray(array), sides[-1]
    rows = _row_offsets(sides, array.shape)
    corners = library.places(corners.ravel(), array.size - int(rows[-1]) - width + 1)
    if not (code := library.compiled()):
        return array.ravel()[corners[:, None] + (rows[:, None] + np.arange(width)).ravel()]
    out = np.empty((len(corners), math.prod(sides)), array.dtype)
    _GATHER_PATCHES(code, out, array, corners, len(corners), rows, len(rows), array.itemsize, width)
    return out


@lru_cache(maxsize=16)
def _row_offsets(sides: tuple[int, ...], shape: tuple[int, ...]) -> Ints:
    return np.ravel(np.ravel_multi_index(tuple(np.indices((*sides[:-1], 1))), shape))


def add_moments(
    means: Floats,
    origins: Floats,
    variances: Floats,
    weights: Floats,
    corners: Ints,
    window: Floats,
    shape: tuple[int, ...],
) -> Floats:
    """(3, H, W): the sums of `w`, `w d` and `w (d^2 + variance)`, in the type of the square `window`.

    `d` is `means - origins` (P, D), and `w` is each patch's weight times the window.
    """
    side, pixels = len(window), shape[0] * shape[1]
    if not means.shape == origins.shape == (len(corners), side * side):
        raise ValueError(f"shapes {means.shape} and {origins.shape} are not of {len(corners)} patches")
    corners = library.places(corners, pixels - (side - 1) * (shape[1] + 1))
    variances, weights = (np.broadcast_to(each, corners.shape) for each in (variances, weights))
    if (code := library.compiled()) and window.dtype == np.float32:
        sums = np.zeros((3, *shape), np.float32)
        patches = map(library.floats, (means, origins, variances, weights))
        plane = side, shape[1], pixels, sums
        _ADD_MOMENTS(code, *patches, corners, len(corners), library.floats(window), *plane)
        return sums
    places = (corners[:, None] + np.add.outer(np.arange(side) * shape[1], np.arange(side)).ravel()).ravel()
    change, each = means - origins, np.outer(weights, window)
    moments = each, each * change, each * (change * change + variances[:, None])
    return np.array(
        [np.bincount(places, part.ravel(), pixels).reshape(shape) for part in moments], window.dtype
    )
