"""Where a page has print, where it has pictures, and the colour of its paper from place to place."""

from dataclasses import dataclass

import numpy as np

from snis_cli.arrays import Area, Array, Bools, Floats, Pixels
from snis_cli.damage.defects import dilated
from snis_cli.levels import usual_white
from snis_cli.patches import local_mean
from snis_cli.restoration.interpolate import smooth_fill
from snis_cli.restoration.pages.glance import FAINT_INK, LARGEST, finite_planes

# Ink is darker than this share of its paper.
INK = 0.6
# Or it has this share of the depth of the darkest so many cells; which is so many grains, and at least this.
FADED, DARKEST, MARK_GRAINS, PALEST_PRINT = 0.6, 0.01, 3.5, 0.08
# Paper differs from its own level by about this share at most.
GRAIN = 0.12
# A page has at least this share of paper.
LEAST_PAPER = 0.15
# Under this `lightness`, the marks are light and their ground is dark.
NEGATIVE = 0.48
# This share of its margins is paper, of at least this share of white.
MARGINS, DIMMEST = 0.8, 0.4
# It has marks on under this share, or they have the `skewness` of strokes, or the `lightness` of fine ones.
BLANK, STROKED, FINELY_STROKED = 0.01, 0.9, 0.6
# Round a plate, they take less than this share of the page's rim.
BARE_RIM = 0.05
# Pixels a side of a cell, at least, and the most cells along a page. Strokes may be three cells wide.
CELL, MOST_CELLS = 8, 512
# Logarithms of brightness. A shadow deepens by at most the first a cell, and a picture by the second more.
SHADOW_SLOPE, PICTURE_EDGE = 0.15, 0.2
# The same for the rest of a picture, against the paper round it.
PAPER_SLOPE, PICTURE_DEPTH, NO_PAPER_DEPTH = 0.003, 0.09, 1.0
# Cells in from its edge to which a light part of a picture belongs to it.
HIGHLIGHT = 2
# A row or column of the type area has marks on this share of what the fullest has.
FULL = 0.55
# A mark counts in full if it darkens its cells by this share, as print does from the other side.
FAINT_LINE = 0.04
# As a share of the page's side.
WIDEST_MARGIN = 0.25


@dataclass(frozen=True, eq=False)
class Page:
    """Maps with a value for each cell. They are of the whole page, so its blocks agree."""

    cell: int
    paper: Floats
    """(channels, rows, columns), in the image's units. It goes on under the pictures."""
    grain: Floats
    """The standard deviation of the paper, as a share of it."""
    pictures: Bools
    inked: Bools
    type_area: Bools
    """Of both sides of the leaf."""
    ink: float
    """The level of the print, as a share of the paper's."""
    lightness: float
    """Where the mean of a marked cell lies, from 0 at its darkest to 1 at its lightest."""

    skewness: float
    """Of the pixels about their surroundings, towards the dark. A texture deviates both ways."""

    @classmethod
    def of(cls, pixels: Pixels) -> "Page":
        cell = max(CELL, -(-max(pixels.shape[:2]) // MOST_CELLS))
        lightest, usual, darkest, some = _cells(pixels, cell)
        floor = 0.02 * max(float(lightest.max()), 0) or 1.0
        ground = _extreme(_extreme(np.maximum(lightest, floor), np.maximum), np.minimum)
        marked = darkest.mean(axis=0) < INK * ground.mean(axis=0)
        bare = usual.mean(axis=0) > FAINT_INK * ground.mean(axis=0)
        # Print leaves most of its paper bare, at one level.
        like_print = (local_mean(marked * 1.0, 5) > 0.3) & (local_mean(bare * 1.0, 5) > 0.75)
        pictures = _pictures(np.log(ground), like_print)
        known = ~pictures | pictures.all()
        paper = np.array([local_mean(smooth_fill(each, known), 3) for each in ground])
        # The lightest of a cell is too light, by the paper's grain.
        for each, shares in zip(paper, (some / paper)[:, known], strict=True):
            each *= _mode(shares)
        for _ in range(2):
            off = (some / paper).mean(axis=0) - 1
            paper *= 1 + _mean_where(off, known & (np.abs(off) < 1.5 * GRAIN))
        # No mark is lighter than its paper, so that side shows the grain alone.
        off = (some / paper).mean(axis=0) - 1
        grain = np.sqrt(_mean_where(off.clip(0, 0.5) ** 2, known & (off > 0)))
        shares = (darkest / paper).min(axis=0)
        inked = (shares < FAINT_INK) & ~pictures
        # Faded print is judged against its own darkest marks, if those stand out from the grain.
        depth = 1 - float(np.quantile(shares[known], DARKEST))
        faded = 1 - FADED * depth if depth > max(MARK_GRAINS * float(np.median(grain)), PALEST_PRINT) else 0
        solid = shares[~pictures & (shares < max(INK, faded))]
        ink = max(float(np.quantile(solid, 0.2)), 0) if solid.size else 0.0
        spans = (lightest - darkest)[:, known].astype(np.float64) + floor / 100
        lightness = float(np.sum(((usual - darkest)[:, known] + floor / 200) * spans) / np.sum(spans**2))
        type_area = _type_area((usual / paper).mean(axis=0), float(np.median(grain)))
        detail = (local_mean(usual / paper, 3) - some / paper).mean(axis=0)[known].astype(np.float64)
        skewness = float(np.mean(detail**3) / (np.mean(detail**2) + 1e-12) ** 1.5)
        return cls(cell, paper, grain, pictures, inked, type_area, ink, lightness, skewness)

    @property
    def has_print(self) -> bool:
        return bool(self.inked.any() and 1 - self.pictures.mean() > LEAST_PAPER)

    @property
    def is_blank(self) -> bool:
        return bool(self.inked.mean() < BLANK)

    def white(self, sample_type: np.dtype[np.generic], peak: float | None, lettered: bool) -> float | None:
        """The full scale, which flattened paper takes; None if this is no page.

        A page shows two of three signs: lines of print, margins of paper, and only strokes or a plate.
        """
        level = float(np.median(self.paper))
        if self.lightness < NEGATIVE or level > LARGEST / 4:
            return None
        white = peak or usual_white(sample_type, level)
        framed = 1 - _rim(self.pictures).mean() > MARGINS and level > DIMMEST * white
        # Hatching is a texture, but stops at the margins.
        plate = _rim(self.inked | self.pictures).mean() < BARE_RIM
        strokes = self.skewness > STROKED or self.lightness > FINELY_STROKED
        signs = lettered, framed, self.is_blank or strokes or plate
        return white if sum(signs) >= 2 else None

    def at(self, cells: Array, area: Area) -> Floats:
        """A map, interpolated to the pixels of an area."""
        for axis, span in zip((-2, -1), area, strict=True):
            last = cells.shape[axis] - 1
            places = ((np.arange(span.start, span.stop) + 0.5) / self.cell - 0.5).clip(0, last)
            before = places.astype(np.intp)
            share = (places - before).astype(np.float32).reshape((-1, 1) if axis == -2 else -1)
            cells = (
                cells.take(before, axis) * (1 - share) + cells.take((before + 1).clip(0, last), axis) * share
            )
        return cells

    def busiest(self, shape: tuple[int, ...], side: int) -> Area:
        """The square with the most print and the least picture."""
        marks = self.type_area if self.is_blank and self.ink > INK else self.inked
        scores = local_mean(marks - 3.0 * self.pictures, side // self.cell | 1)
        middle = np.unravel_index(scores.argmax(), scores.shape)
        starts = (
            max(min(int(at) * self.cell - side // 2, length - side), 0)
            for at, length in zip(middle, shape, strict=False)
        )
        rows, columns = (slice(at, min(at + side, length)) for at, length in zip(starts, shape, strict=False))
        return rows, columns


def _cells(pixels: Pixels, cell: int) -> Floats:
    """(4, channels, rows, columns): each cell's lightest, mean and darkest, and one of its pixels."""
    (height, width), side = pixels.shape[:2], max(1024 // cell, 1) * cell

    def part(top: int, left: int) -> Floats:
        planes = finite_planes(pixels[top : min(top + side, height), left : min(left + side, width)])
        planes = np.pad(planes, [(0, 0), *((0, -length % cell) for length in planes.shape[1:])], "symmetric")
        smooth = local_mean(planes, 3)

        def each(reduce: np.ufunc, values: Floats) -> Floats:
            rows = reduce.reduce(values.reshape(len(values), -1, cell, values.shape[2]), axis=2)
            return np.asarray(reduce.reduceat(rows, range(0, rows.shape[2], cell), axis=2))

        # Thin strokes are too narrow for the mean of nine pixels.
        darkest = each(np.minimum, (planes + smooth) / 2)
        rows, columns = np.indices(darkest.shape[1:])
        some = planes[:, rows * cell + columns % cell, columns * cell + rows % cell]
        return np.array([each(np.maximum, smooth), each(np.add, planes) / cell**2, darkest, some])

    return np.block([[part(top, left) for left in range(0, width, side)] for top in range(0, height, side)])


def _rim(cells: Bools) -> Bools:
    return np.concatenate([cells[[0, -1]].ravel(), cells[:, [0, -1]].ravel()])


def _type_area(means: Floats, grain: float) -> Bools:
    """Lines of print fill their rows and columns, on whichever side of the leaf they are. Notes do not."""
    closed = means
    for pick in (np.maximum,) * 3 + (np.minimum,) * 3:
        closed = _extreme(closed, pick)
    marks = _extreme(local_mean(closed - means - grain / 3, 3).clip(0, FAINT_LINE), np.maximum)

    def span(filled: Floats) -> Bools:
        filled = local_mean(filled[None], len(filled) // 20 | 1)[0]
        middle = np.abs(np.linspace(-0.5, 0.5, len(filled))) <= 0.5 - WIDEST_MARGIN
        full = middle | (filled >= FULL * filled.max())
        runs = np.cumsum(~full)
        return np.asarray(dilated(full[None] & (runs == runs[len(runs) // 2]), len(full) // 100 * 2 + 3)[0])

    return np.outer(span(marks.mean(axis=1)), span(marks.mean(axis=0)))


def _mean_where(cells: Floats, where: Bools) -> Floats:
    """Over a neighbourhood large enough to hold some paper."""
    sums, counts = (local_mean(local_mean(each, 9), 7) for each in (cells * where, where.astype(np.float32)))
    return np.asarray(sums / (counts + 0.01), np.float32)


def _mode(shares: Floats) -> float:
    """The commonest value at or below 1, by the median of a moving window."""
    mode = float(np.clip(np.quantile(shares, 0.65), INK, 1))
    for _ in range(5):
        if (near := shares[np.abs(shares - mode) < GRAIN]).size:
            mode = float(np.median(near))
    return mode


def _extreme(cells: Array, pick: np.ufunc) -> Array:
    """Of each cell and its eight neighbours."""
    padded = np.pad(cells, [(0, 0)] * (cells.ndim - 2) + [(1, 1)] * 2, "edge")
    rows = pick(pick(padded[..., :-2, :], padded[..., 2:, :]), padded[..., 1:-1, :])
    return np.asarray(pick(pick(rows[..., :-2], rows[..., 2:]), rows[..., 1:-1]))


def _roof(logs: Floats, slope: float, axis: int) -> Floats:
    """The lowest that lies over all cells and is no steeper than `slope` along an axis."""
    ramp = slope * np.arange(logs.shape[axis]).reshape((-1, 1) if axis == 1 else -1)
    for _ in range(2):
        logs = np.flip(np.maximum.accumulate(logs + ramp, axis) - ramp, axis)
    return logs


def _pictures(logs: Floats, like_print: Bools) -> Bools:
    """They start at edges that are too steep for a shadow, and take in what is darker than paper nearby."""
    found = (_roof(_roof(logs, SHADOW_SLOPE, 1), SHADOW_SLOPE, 2) - logs).max(axis=0) > PICTURE_EDGE
    # A binding's shadow runs the length of the page, so it is darker along one axis only.
    depths = np.sort([(_roof(logs, PAPER_SLOPE, axis) - logs).max(axis=0) for axis in (1, 2)], axis=0)
    allowed = ((depths[0] > PICTURE_DEPTH) | (depths[1] > NO_PAPER_DEPTH)) & ~like_print
    while (grown := found | (_extreme(found, np.maximum) & allowed)).sum() > found.sum():
        found = grown
    # Highlights are as light as paper.
    for pick in (np.maximum,) * (HIGHLIGHT + 1) + (np.minimum,) * HIGHLIGHT:
        found = _extreme(found, pick)
    return np.asarray(found)
