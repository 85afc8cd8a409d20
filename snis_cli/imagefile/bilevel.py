"""From a grey or colour page to ink and paper: a threshold on the page divided by its background.

Both come from the whole plane, so no pixel depends on the window that asks for it.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from snis_cli.arrays import Array
from snis_cli.imagefile.planes import Frame
from snis_cli.imagefile.windows import LazyFrame, bands, spans

_LUMA = np.array([0.299, 0.587, 0.114], np.float32)
_MOST_CELLS = 2**20  # Of the reduced page on which the background is estimated.
_FIRST_WINDOW, _SMALLEST_WINDOW, _STROKES_A_WINDOW = 31, 15, 5  # Pixels, pixels, widths of a stroke.
_LIGHTEST_SOLID, _DEEPEST_SHADOW = 0.6, 0.1  # Of the paper's brightness.
_EDGE_CELLS, _EDGE_STEP = 5, 1.5  # A shadow does not brighten by that factor within so few cells.
_LEVELS, _BRIGHTEST = 512, 2.0  # The histogram of brightness over background.
_CORE = 0.4  # The quantile of ink's brightness that stands for a stroke's core.
# Otsu's method splits blank paper too, into halves 2.7 of their deviations apart.
_LEAST_SEPARATION, _LEAST_CONTRAST = 3.5, 0.08


def at_half(page: LazyFrame, white: float) -> LazyFrame:
    """For a page that was black and white already."""
    return _marked(page, lambda rows, columns: _grey(page.read(rows, columns), white) > white / 2)


def thresholded(page: LazyFrame, white: float) -> LazyFrame:
    """`page` as 0 and 255. What is transparent is paper."""
    cell = max(2, math.ceil(math.sqrt(math.prod(page.shape[:2]) / _MOST_CELLS)))
    reduced = _reduced(page, white, cell)
    black = min(float(reduced.min()), 0.0)
    background = _background(reduced - black, cell)

    def share(rows: slice, columns: slice) -> Array:
        return np.asarray(
            (_grey(page.read(rows, columns), white) - black) / _enlarged(background, cell, rows, columns)
        )

    split = _split(np.sum([_histogram(share(*band)) for band in bands(page.shape)], axis=0))
    return _marked(page, lambda rows, columns: share(rows, columns) >= split.threshold)


def _marked(page: LazyFrame, is_paper: Callable[[slice, slice], Array]) -> LazyFrame:
    return LazyFrame(page.shape[:2], lambda rows, columns: Frame(is_paper(rows, columns) * np.uint8(255)))


def _grey(frame: Frame, white: float) -> Array:
    values = np.nan_to_num(frame.pixels.astype(np.float32), nan=white, posinf=white, neginf=0)
    grey: Array = (values * _LUMA).sum(axis=-1) if values.ndim == 3 else values
    return grey if frame.alpha is None else white + (grey - white) * (frame.alpha / np.float32(white))


def _reduced(page: LazyFrame, white: float, cell: int) -> Array:
    height, width = page.shape[:2]
    parts = []
    for rows in spans(height, cell * math.ceil(bands(page.shape)[0][0].stop / cell)):
        grey = _grey(page.read(rows, slice(0, width)), white)
        grey = np.pad(grey, [(0, -side % cell) for side in grey.shape], "edge")
        parts.append(grey.reshape(-1, cell, grey.shape[1] // cell, cell).mean(axis=(1, 3)))
    return np.concatenate(parts)


def _background(reduced: Array, cell: int) -> Array:
    """A closing removes the strokes. A first one, of a fixed size, tells how wide and how dark they are."""
    paper = float(np.percentile(reduced, 99)) or 1.0
    shares = reduced / np.maximum(_closed(reduced, _FIRST_WINDOW // cell), 1e-3 * paper)
    split = _split(_histogram(shares))
    ink = shares < split.threshold
    outline = np.count_nonzero(np.diff(ink, axis=0)) + np.count_nonzero(np.diff(ink, axis=1))
    stroke = 2 * cell * int(ink.sum()) / max(int(outline), 1)
    window = int(np.clip(_STROKES_A_WINDOW * stroke, _SMALLEST_WINDOW, 4 * _FIRST_WINDOW)) // cell
    closed = _closed(reduced, window)
    dark = closed < paper * min((split.ink + split.threshold) / 2, _LIGHTEST_SOLID)
    printed = dark & (reduced < split.threshold * closed) & (closed - reduced > _DEEPEST_SHADOW * paper)
    dark &= ~_filtered(printed, 2 * window, np.max)  # What has strokes on it is paper.
    edges = _filtered(closed, _EDGE_CELLS, np.max) > _EDGE_STEP * closed
    solid = _joined(edges | (closed < _DEEPEST_SHADOW * paper), dark)  # Ink too wide for the closing.
    smooth = _filtered(np.where(solid, paper, closed), window // 2, np.mean)
    return np.asarray(np.maximum(smooth, 1e-3 * paper), np.float32)


def _joined(seeds: Array, region: Array) -> Array:
    """The part of `region` that a few straight moves within it reach from `seeds`."""
    for _ in range(4):
        runs = np.cumsum(~np.pad(region, [(0, 0), (1, 0)])).reshape(len(region), -1)[:, 1:]
        seeds, region = (np.isin(runs, runs[seeds & region]) & region).T, region.T
    return seeds


def _closed(values: Array, window: int) -> Array:
    return _filtered(_filtered(values, window, np.max), window, np.min)


def _filtered(values: Array, window: int, statistic: Callable[..., Array]) -> Array:
    reach = max(window // 2, 1)
    for _ in range(2):
        padded = np.pad(values, [(reach, reach), (0, 0)], "edge")
        values = np.ascontiguousarray(statistic(sliding_window_view(padded, len(values), 0), axis=0))
    return values


def _enlarged(cells: Array, cell: int, rows: slice, columns: slice) -> Array:
    """Bilinear interpolation between the cells' centres."""
    for span in (rows, columns):
        at = np.clip((np.arange(span.start, span.stop) + 0.5) / cell - 0.5, 0, len(cells) - 1)
        weight = (at % 1).astype(np.float32)[:, None]
        cells = (cells[at.astype(int)] * (1 - weight) + cells[np.ceil(at).astype(int)] * weight).T
    return cells


def _histogram(shares: Array) -> Array:
    levels = np.clip(shares * (_LEVELS / _BRIGHTEST), 0, _LEVELS - 1).astype(np.intp)
    return np.bincount(levels.ravel(), minlength=_LEVELS)


@dataclass(frozen=True)
class _Split:
    threshold: float
    ink: float


def _split(counts: Array) -> _Split:
    """Halfway between paper and the cores of strokes. Otsu's own threshold lies higher, and fattens them.

    Where his method only halves the paper's grain, ink is what lies far below that grain.
    """
    levels = (np.arange(_LEVELS) + 0.5) * (_BRIGHTEST / _LEVELS)
    weights = counts / counts.sum()
    below, moment, mean = np.cumsum(weights), np.cumsum(weights * levels), float(weights @ levels)
    between = (mean * below - moment) ** 2 / np.maximum(below * (1 - below), 1e-12)
    best = np.flatnonzero(between >= between.max() * (1 - 1e-9))
    at = int(best[len(best) // 2])
    if 0 < counts[: at + 1].sum() < counts.sum():
        ink, paper = moment[at] / below[at], (mean - moment[at]) / (1 - below[at])
        grain = math.sqrt(np.average((levels[at + 1 :] - paper) ** 2, weights=weights[at + 1 :]))
        if paper - ink > max(_LEAST_SEPARATION * grain, _LEAST_CONTRAST):
            core = levels[np.searchsorted(below, _CORE * below[at])]
            return _Split(float(core + paper) / 2, float(ink))
    deviation = math.sqrt(weights @ (levels - mean) ** 2)
    return _Split(max(mean - max(5 * deviation, 0.25), 0.5), 0.2)
