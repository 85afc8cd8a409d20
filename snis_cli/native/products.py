"""Matrix products fused with what follows them, so that the large matrix between never leaves the cache."""

import numpy as np

from snis_cli.arrays import Floats
from snis_cli.native import library
from snis_cli.native.library import FLOAT_ROWS, FLOATS, FLOATS_OUT, SIZE

# numpy's scores of one block stay in the second-level cache.
BLOCK_SCORES = 160_000
# Weights below exp(-30) change nothing, and smaller ones would become slow denormal numbers.
LOWEST = np.float32(-30)
# The compiled products take rows in fours.
ROWS = 4

_WEIGH = library.Function(
    "weigh", FLOATS, SIZE, SIZE, FLOAT_ROWS, SIZE, FLOAT_ROWS, SIZE, SIZE, SIZE, FLOATS_OUT, FLOATS_OUT
)
_SQUARED_PROJECTIONS = library.Function(
    "squared_projections", FLOATS, SIZE, SIZE, FLOATS, FLOATS, SIZE, SIZE, FLOATS_OUT
)


def weighted_sums(queries: Floats, examples: Floats, values: Floats) -> tuple[Floats, Floats]:
    """Each row's highest score in `queries @ examples.T`, and `exp(scores - highest) @ values`."""
    if queries.shape[1] != examples.shape[1] or not 0 < len(examples) == len(values):
        raise ValueError(
            f"shapes {queries.shape}, {examples.shape} and {values.shape} do not belong together"
        )
    highest = np.empty(len(queries), np.float32)
    sums = np.empty((len(queries), values.shape[1]), np.float32)
    if code := library.compiled():
        given = library.floats(queries), len(queries), queries.shape[1], *_rows(examples), *_rows(values)
        _WEIGH(code, *given, len(values), values.shape[1], highest, sums)
        return highest, sums
    step = max(BLOCK_SCORES // len(examples), 64)
    for block in (slice(start, start + step) for start in range(0, len(queries), step)):
        scores = queries[block] @ examples.T
        highest[block] = scores.max(axis=1)
        scores -= highest[block, None]
        sums[block] = np.exp(scores.clip(LOWEST, None, out=scores), out=scores) @ values
    return highest, sums


def _rows(matrix: Floats) -> tuple[Floats, int]:
    """With the step between its rows: some columns of a table need no copy."""
    if matrix.dtype == np.float32 and matrix.strides[1] == 4 and matrix.strides[0] >= 4 * matrix.shape[1]:
        return matrix, matrix.strides[0] // 4
    return library.floats(matrix), matrix.shape[1]


class SquaredProjections:
    """`|axes_k (y - mean_k)|^2` for each patch `y` (P, D) and each of K clusters, with axes (K, R, D)."""

    def __init__(self, axes: Floats, means: Floats) -> None:
        clusters, rank, pixels = axes.shape
        self._axes = np.zeros((clusters, rank + -rank % ROWS, pixels), np.float32)
        self._axes[:, :rank] = axes
        self._centres = library.floats(self._axes @ means[:, :, None])

    def __call__(self, patches: Floats) -> Floats:
        clusters, rank, pixels = self._axes.shape
        patches = library.floats(patches).reshape(len(patches), pixels)
        out = np.empty((len(patches), clusters), np.float32)
        if code := library.compiled():
            model = self._axes, self._centres, clusters, rank
            _SQUARED_PROJECTIONS(code, patches, *patches.shape, *model, out)
            return out
        step = BLOCK_SCORES // (clusters * rank) + 1
        for block in (slice(start, start + step) for start in range(0, len(patches), step)):
            along = patches[block] @ self._axes.reshape(-1, pixels).T - self._centres.ravel()
            out[block] = np.square(along, out=along).reshape(-1, clusters, rank) @ np.ones(rank, np.float32)
        return out
