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
# Paler print has edges of this share of the usual steepness; what shows through is both pale and blurred.
_LEAST_STEEPNESS = 0.25
# At these shares of the print's depth, a stroke ends at those of its own. Hairlines are paler than stems.
_PALE, _FLANKS = (0.7, 1.0), (0.4, 0.5)
_GRAIN_STEP, _GRAIN_DEPTH = 2, 6  # What the paper's grain adds to an edge and to a mark, in its deviations.
_LIGHT_STROKES = 0.5  # The skewness of a negative's detail, at least.

_Reader = Callable[[slice, slice], Array]


def at_half(page: LazyFrame, white: float) -> LazyFrame:
    """For a page that was black and white already."""
    return _marked(page, lambda rows, columns: _grey(page.read(rows, columns), white) > white / 2)


def thresholded(page: LazyFrame, white: float) -> LazyFrame:
    """`page` as 0 and 255. What is transparent is paper."""
    cell = max(2, math.ceil(math.sqrt(math.prod(page.shape[:2]) / _MOST_CELLS)))
    shape = page.shape[:2]

    def grey(rows: slice, columns: slice) -> Array:
        return _grey(page.read(rows, columns), white)

    reduced = np.concatenate([_cells(grey(*band), cell, np.mean) for band in _bands(shape, cell)])
    if not _is_negative(reduced, cell):
        return _marked(page, _paper(grey, reduced, shape, cell))
    top = reduced.max()
    is_ground = _paper(lambda rows, columns: top - grey(rows, columns), top - reduced, shape, cell)
    return _marked(page, lambda rows, columns: ~is_ground(rows, columns))


def _is_negative(reduced: Array, cell: int) -> bool:
    """Most of it is dark, and its strokes are light. A dark border round a page is only the first."""
    darkest, usual, lightest = np.percentile(reduced, [0, 50, 99.9])
    if usual - min(darkest, 0) >= lightest - usual:
        return False
    detail = (reduced - _filtered(reduced, _FIRST_WINDOW // cell, np.mean)).astype(np.float64)
    return bool(np.mean(detail**3) > _LIGHT_STROKES * np.mean(detail**2) ** 1.5)


def _paper(grey: _Reader, reduced: Array, shape: tuple[int, ...], cell: int) -> _Reader:
    black = min(float(reduced.min()), 0.0)
    background, stroke = _background(reduced - black, cell)

    def share(rows: slice, columns: slice) -> Array:
        return np.asarray((grey(rows, columns) - black) / _enlarged(background, cell, rows, columns))

    thresholds = _thresholds(share, background, shape, cell, stroke)
    return lambda rows, columns: share(rows, columns) >= _enlarged(thresholds, cell, rows, columns)


def _thresholds(share: _Reader, background: Array, shape: tuple[int, ...], cell: int, stroke: float) -> Array:
    """For each cell: the page's own, or that of a paler stroke that has sharp edges."""
    counts, parts = [], []
    for rows, columns in _bands(shape, cell):
        above = min(rows.start, 1)
        shares = np.pad(
            share(slice(rows.start - above, rows.stop), columns), [(1 - above, 0), (1, 0)], "edge"
        )
        own = shares[1:, 1:]
        steps = np.hypot(own - shares[:-1, 1:], own - shares[1:, :-1])
        counts.append(_histogram(own))
        parts.append([_cells(own, cell, np.min), _cells(steps, cell, np.max)])
    (darkest, steps), total = np.concatenate(parts, axis=1), np.sum(counts, axis=0)
    threshold = _split(total).threshold
    paper, deviation = _paper_and_grain(total, threshold)
    grain = deviation * np.maximum(np.median(background) / background, 1)  # It grows in a shadow.
    window = 2 * math.ceil(min(stroke, _FIRST_WINDOW) / 2 / cell)
    # The wider window finds the core that belongs to an edge.
    depths, steps = paper - _filtered(darkest, window + 2, np.min), _filtered(steps, window, np.max)
    printed = (darkest < threshold) & (steps > _GRAIN_DEPTH * grain)
    usual = float(np.median(steps[printed])) if printed.any() else math.inf
    sharp = steps > _LEAST_STEEPNESS * usual + _GRAIN_STEP * grain
    flanks = depths * np.interp(depths, np.multiply(_PALE, 2 * (paper - threshold)), _FLANKS)
    return np.where(sharp & (depths > _GRAIN_DEPTH * grain), np.maximum(paper - flanks, threshold), threshold)


def _paper_and_grain(counts: Array, threshold: float) -> tuple[float, float]:
    """The median, and the deviation on the light side, where no flank of a stroke adds to it."""
    levels = (np.arange(_LEVELS) + 0.5) * (_BRIGHTEST / _LEVELS)
    below = np.cumsum(counts * (levels >= threshold))
    middle, light = levels[np.searchsorted(below, below[-1] * np.array([0.5, 0.977]))]
    return float(middle), float(light - middle) / 2


def _marked(page: LazyFrame, is_paper: _Reader) -> LazyFrame:
    return LazyFrame(page.shape[:2], lambda rows, columns: Frame(is_paper(rows, columns) * np.uint8(255)))


def _grey(frame: Frame, white: float) -> Array:
    values = np.nan_to_num(frame.pixels.astype(np.float32), nan=white, posinf=white, neginf=0)
    grey: Array = (values * _LUMA).sum(axis=-1) if values.ndim == 3 else values
    return grey if frame.alpha is None else white + (grey - white) * (frame.alpha / np.float32(white))


def _bands(shape: tuple[int, ...], cell: int) -> list[tuple[slice, slice]]:
    """Of whole cells."""
    height = cell * math.ceil(bands(shape)[0][0].stop / cell)
    return [(rows, slice(0, shape[1])) for rows in spans(shape[0], height)]


def _cells(values: Array, cell: int, statistic: Callable[..., Array]) -> Array:
    values = np.pad(values, [(0, -side % cell) for side in values.shape], "edge")
    return statistic([values[i::cell, j::cell] for i, j in np.ndindex(cell, cell)], axis=0)


def _background(reduced: Array, cell: int) -> tuple[Array, float]:
    """The paper, and the strokes' width in pixels.

    A closing removes the strokes. A first one, of a fixed size, tells how wide and how dark they are.
    """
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
    edges = _filtered(closed, _EDGE_CELLS, np.max) > _EDGE_STEP * closed
    dark &= ~_filtered(printed & ~edges, 2 * window, np.max)  # What has strokes within it is paper.
    solid = _joined(edges | (closed < _DEEPEST_SHADOW * paper), dark)  # Ink too wide for the closing.
    smooth = _filtered(np.where(solid, paper, closed), window // 2, np.mean)
    return np.asarray(np.maximum(smooth, 1e-3 * paper), np.float32), stroke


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
