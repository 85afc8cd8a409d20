"""Matrix products fused with what follows them, so that the large matrix between never leaves the cache."""

import ctypes

import numpy as np

from snis_cli.arrays import Array, Floats, Ints
from snis_cli.native import library
from snis_cli.native.library import BYTES, FLOAT_ROWS, FLOATS, FLOATS_OUT, NUMBERS_OUT, SIZE, SIZES
from snis_cli.native.overlap import gather

# numpy's scores of one block stay in the second-level cache.
BLOCK_SCORES = 160_000
# Weights below exp(-30) change nothing, and smaller ones would become slow denormal numbers.
LOWEST = np.float32(-30)
# The compiled products take rows in fours.
ROWS = 4

_WEIGH = library.Function(
    "weigh", FLOATS, SIZE, SIZE, FLOAT_ROWS, SIZE, FLOAT_ROWS, SIZE, SIZE, SIZE, FLOATS_OUT, FLOATS_OUT
)
_TABULATE = library.Function("tabulate", BYTES, SIZE, SIZE, SIZE, SIZES, SIZE, FLOATS, SIZE, SIZE, FLOATS_OUT)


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


def tabulate(
    codes: Array, corners: Ints, side: int, projection: Floats, offsets: Floats, weights: Floats
) -> Floats:
    """Rows `[c^2 @ weights[0], c, c^2 @ weights[1], 1]`, with `c = patch @ projection + offsets`.

    The patches lie at the flat `corners` of the plane `codes`.
    """
    rank, table = len(offsets), np.empty((len(corners), len(offsets) + 3), np.float32)
    if projection.shape != (side * side, rank) or weights.shape != (2, rank):
        raise ValueError(f"shapes {projection.shape} and {weights.shape} do not suit a side of {side}")
    if (code := library.compiled()) and codes.dtype in (np.uint8, np.uint16):
        width = codes.shape[1]
        corners = library.places(corners, codes.size - (side - 1) * (width + 1))
        model = np.zeros((len(projection) + 3, rank + -rank % library.LANES), np.float32)
        model[:-3, :rank], model[-3, :rank], model[-2:, :rank] = projection, offsets, weights
        atlas = np.ascontiguousarray(codes), codes.itemsize, width, side
        _TABULATE(code, *atlas, corners, len(corners), model, model.shape[1], rank, table)
        return table
    table[:, 1:-2] = centres = gather(codes, corners, (side, side)).astype(np.float32) @ projection + offsets
    table[:, [0, -2]], table[:, -1] = (centres * centres) @ weights.T, 1
    return table


class Contenders(ctypes.Structure):
    """K scores of a patch `y`: `constant - precision |y - mean|^2 / 2 + |axes (y - mean)|^2`.

    `axes` is (K, R, D), and R may be 0.
    """

    _fields_ = library.fields("axes_at centres_at linear_at constants_at precisions_at", "count rank pixels")

    def __init__(self, axes: Floats, means: Floats, constants: Floats, precisions: Floats) -> None:
        count, rank, pixels = axes.shape
        self._axes = np.zeros((count, rank + -rank % ROWS, pixels), np.float32)
        self._axes[:, :rank] = axes
        self._centres = library.floats(self._axes @ means[:, :, None])
        self._precisions = library.floats(np.broadcast_to(precisions, count))
        self._linear = np.zeros((count + -count % ROWS, pixels), np.float32)
        np.multiply(means, self._precisions[:, None], out=self._linear[:count])
        self._constants = library.floats(constants - 0.5 * np.vecdot(self._linear[:count], means))
        arrays = self._axes, self._centres, self._linear, self._constants, self._precisions
        super().__init__(*(each.ctypes.data for each in arrays), *self._axes.shape)

    def scores(self, patches: Floats) -> Floats:
        along = patches @ self._axes.reshape(-1, self.pixels).T - self._centres.ravel()
        squares = np.square(along, out=along).reshape(len(patches), self.count, self.rank).sum(axis=2)
        squares += patches @ self._linear[: self.count].T + self._constants
        return np.asarray(squares - 0.5 * np.outer(np.vecdot(patches, patches), self._precisions))


class Ranking:
    """For each patch, its `wanted` best scores among the contenders entered so far, and their numbers."""

    def __init__(self, patches: Floats, wanted: int) -> None:
        self._patches = library.floats(patches)
        self.scores = np.full((len(patches), max(wanted, 1)), -np.inf, np.float32)
        self.numbers = np.zeros(self.scores.shape, np.int32)

    def enter(self, contenders: Contenders, rows: Ints | None = None, first: int = 0) -> "Ranking":
        """For these distinct `rows` of the patches, or all. The contenders are numbered from `first`."""
        patches, wanted = self._patches, self.scores.shape[1]
        rows = np.arange(len(patches)) if rows is None else library.places(rows, len(patches))
        if contenders.pixels != patches.shape[1]:
            raise ValueError("the contenders are of another patch size")
        if code := library.compiled():
            given = patches, rows, len(rows), int(first), wanted
            _RANK(code, contenders, *given, self.scores, self.numbers)
            return self
        step = BLOCK_SCORES // (contenders.count * max(contenders.rank, 1)) + 8
        for some in (rows[start : start + step] for start in range(0, len(rows), step)):
            scores = np.hstack([self.scores[some], np.fmax(contenders.scores(patches[some]), -np.inf)])
            numbers = np.hstack(
                [self.numbers[some], np.tile(first + np.arange(contenders.count), (len(some), 1))]
            )
            for place in range(wanted):
                best = np.arange(len(some)), scores.argmax(axis=1)
                self.scores[some, place], self.numbers[some, place] = scores[best], numbers[best]
                scores[best] = -np.inf
        return self


_RANK = library.Function(
    "rank_gaussians", ctypes.POINTER(Contenders), FLOATS, SIZES, SIZE, SIZE, SIZE, FLOATS_OUT, NUMBERS_OUT
)
