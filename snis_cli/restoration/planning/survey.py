"""One streaming pass over every pixel; and the windows, chosen by it, that speak for a large image."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from snis_cli.arrays import Area, Array, Bools, Floats, Pixels
from snis_cli.damage.defects import equal_to
from snis_cli.damage.surface import places
from snis_cli.diagnosis.frame import bounding_box
from snis_cli.diagnosis.sampling import WINDOW_SIDE
from snis_cli.restoration.blocks import ALIGNMENT, BLOCK, Window
from snis_cli.restoration.interpolate import Backdrop, smooth_fill

# Along a longer axis than they cover, the sample is this many windows, which bounds the cost of planning.
WINDOWS = 8
# A cell has the least of these sides in pixels that leaves at most so many cells along an axis.
CELL_SIDES, MOST_CELLS = (16, 32, 64), 256


@dataclass(frozen=True, eq=False)
class Survey:
    """Of the pixels that are known and inside the picture. Arrays are (channels, rows, columns) of cells."""

    shape: tuple[int, ...]
    side: int
    counts: Floats
    means: Floats
    lows: Floats
    highs: Floats
    complete: bool
    """Whether no pixel is missing."""

    @cached_property
    def varied(self) -> Bools:
        """The cells in which there is something to see."""
        return np.asarray((self.highs > self.lows).any(axis=0))

    def landmarks(self) -> list[tuple[int, ...]]:
        """The cells without which a sample would misjudge the colour, the range or a channel."""
        empty = self.counts == 0
        with np.errstate(invalid="ignore", over="ignore"):
            tints = sum(
                np.ptp(np.where(empty, 0, each), axis=0) for each in (self.means, self.lows, self.highs)
            )
        signs = [np.where(empty, -np.inf, self.means).max(axis=0), *self.highs, *-self.lows]
        signs = [np.asarray(tints), *signs] if np.any(tints) else signs
        return [tuple(map(int, np.unravel_index(each.argmax(), each.shape))) for each in signs]

    def backdrop(self) -> Backdrop | None:
        """For an image of several blocks, whose holes may be larger than a block can see."""
        if self.complete or max(self.shape[:2]) <= BLOCK or not self.counts.any(axis=(1, 2)).all():
            return None
        planes = zip(self.means, self.counts, strict=True)
        return Backdrop(np.stack([smooth_fill(means, counts > 0) for means, counts in planes]), self.side)


def survey_of(pixels: Pixels, mask: Pixels | None, nodata: float | None) -> Survey | None:
    """None for an image of one block, which is its own sample."""
    height, width = pixels.shape[:2]
    if max(height, width) <= BLOCK:
        return None
    side = next((side for side in CELL_SIDES if max(height, width) <= side * MOST_CELLS), CELL_SIDES[-1])
    cells = np.zeros((4, *(pixels.shape[2:] or (1,)), -(-height // side), -(-width // side)))
    complete = True
    for top, left in np.ndindex(-(-height // BLOCK), -(-width // BLOCK)):
        area = (
            slice(top * BLOCK, min((top + 1) * BLOCK, height)),
            slice(left * BLOCK, min((left + 1) * BLOCK, width)),
        )
        window = Window.read([pixels], [mask], area)
        values, known = window.values[:, 0], window.known[:, 0]
        complete &= bool(known.all())
        if window.transparent.any() or nodata is not None:
            known &= ~window.transparent & (nodata is None or ~equal_to(values, nodata))
        found, step = _summed_up(values, known, side), BLOCK // side
        cells[..., top * step : (top + 1) * step, left * step : (left + 1) * step] = found
    counts, sums, lows, highs = cells
    return Survey(pixels.shape, side, counts, sums / np.maximum(counts, 1), lows, highs, complete)


def _summed_up(values: Array, known: Bools, side: int) -> list[Floats]:
    def by_cell(how: np.ufunc, planes: Array, unknown: float, **options: Any) -> Floats:
        planes = planes if whole else np.where(known, planes, np.float32(unknown))
        rows = [
            how.reduce(planes[:, at : at + side], axis=1, **options) for at in range(0, planes.shape[1], side)
        ]
        return np.asarray(how.reduceat(np.stack(rows, axis=1), range(0, planes.shape[2], side), axis=2))

    whole, exact = bool(known.all()), np.result_type(values.dtype, np.float32).type
    with np.errstate(over="ignore"):
        sums = by_cell(np.add, values, 0, dtype=exact)
    sides = (np.minimum(length - np.arange(0, length, side), side) for length in values.shape[1:])
    counts = np.broadcast_to(np.outer(*sides), sums.shape) if whole else by_cell(np.add, known, 0)
    return [
        counts,
        np.nan_to_num(sums),
        by_cell(np.minimum, values, np.inf),
        by_cell(np.maximum, values, -np.inf),
    ]


def sample_of(pixels: Pixels, mask: Pixels | None, survey: Survey | None = None) -> Window:
    """The image itself, or windows of a large one, side by side as they lie in it.

    Without a `survey` they lie on an even grid.
    """
    box = _box(survey) if survey else (slice(0, pixels.shape[0]), slice(0, pixels.shape[1]))
    down, across = map(_even_spans, box)
    areas = {(i, j): (rows, columns) for i, rows in enumerate(down) for j, columns in enumerate(across)}
    if survey and len(areas) > 1:
        _move_windows(areas, box, survey)
    grid = [
        [Window.read([pixels], [mask], areas[i, j]) for j in range(len(across))] for i in range(len(down))
    ]
    rows, columns = (
        np.concatenate([places(span, length) for span in spans])
        for spans, length in zip((down, across), pixels.shape, strict=False)
    )
    values, known, transparent = (
        np.block([[getattr(window, name) for window in row] for row in grid])
        for name in ("values", "known", "transparent")
    )
    return Window(values, known, (rows, columns), transparent, (box[0].start, box[1].start))


def _box(survey: Survey) -> Area:
    """Round all that there is to see, with a rim that shows any padding."""
    shown = survey.varied.copy()
    for axis in (0, 1):  # Constant cells show an edge where they differ.
        steps = (np.diff(survey.means, axis=axis + 1, prepend=survey.means.take([0], axis + 1)) != 0).any(
            axis=0
        )
        shown |= steps
    rows, columns = (
        slice(max(span.start - 1, 0) * survey.side, min((span.stop + 1) * survey.side, length))
        for span, length in zip(bounding_box(shown), survey.shape, strict=False)
    )
    return rows, columns


def _even_spans(span: slice) -> list[slice]:
    length = span.stop - span.start
    if length <= WINDOWS * WINDOW_SIDE:
        return [span]
    starts = ((np.arange(WINDOWS) + 0.5) * length / WINDOWS - WINDOW_SIDE / 2) // ALIGNMENT * ALIGNMENT
    return [slice(start, start + WINDOW_SIDE) for start in (span.start + starts.astype(int)).tolist()]


def _move_windows(areas: dict[tuple[int, int], Area], box: Area, survey: Survey) -> None:
    """The nearest go to the landmarks; and one that shows little goes to the nearest cells that show more."""
    side = survey.side

    def cells(area: Area) -> Area:
        rows, columns = (slice(-(-span.start // side), -(-span.stop // side)) for span in area)
        return rows, columns

    def distance(area: Area, cell: tuple[int, ...]) -> float:
        return sum(
            ((span.start + span.stop) / 2 - (at + 0.5) * side) ** 2
            for span, at in zip(area, cell, strict=True)
        )

    def move(slot: tuple[int, int], cell: tuple[int, ...]) -> None:
        spans = []
        for span, bounds, at in zip(areas[slot], box, cell, strict=True):
            length = span.stop - span.start
            start = (at * side + side // 2 - length // 2) // ALIGNMENT * ALIGNMENT
            start = max(min(start, (bounds.stop - length) // 2 * 2), bounds.start)
            spans.append(slice(start, start + length))
        areas[slot] = spans[0], spans[1]
        unseen[cells(areas[slot])] = False
        free.remove(slot)

    free, unseen = list(areas), np.ones(survey.varied.shape, bool)
    for cell in survey.landmarks():
        if unseen[cell] and free:
            move(min(free, key=lambda slot: distance(areas[slot], cell)), cell)
    idle = [slot for slot in free if survey.varied[cells(areas[slot])].mean() < 0.5]
    for slot in set(free) - set(idle):
        unseen[cells(areas[slot])] = False
    for slot in idle:
        if len(left := np.argwhere(unseen & survey.varied)):
            middle = [(span.start + span.stop) / 2 / side for span in areas[slot]]
            move(slot, tuple(left[((left - middle) ** 2).sum(axis=1).argmin()].tolist()))
