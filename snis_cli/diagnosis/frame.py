"""Where in an image the picture lies: inside its surround and its bars, and off a scanner's bed."""

from dataclasses import replace

import numpy as np

from snis_cli.arrays import Area, Array, Bools, Floats
from snis_cli.damage.defects import dilated, opened
from snis_cli.damage.model import Damage
from snis_cli.damage.surface import Table, as_table, surface
from snis_cli.diagnosis.estimator.cells import block_sums
from snis_cli.diagnosis.level_fit import background_level
from snis_cli.index.model import Index
from snis_cli.patches import local_mean

# A bar's lines vary by less than this share of the picture's range, and this share of its finest detail.
CONSTANT, CALMER = 0.012, 0.3
# In pixels: the thinnest bar, the least picture, and the most that are read of each line.
THINNEST, LEAST, ALONG = 4, 16, 128
TALLEST_CAPTION = 32
# Under this share of the paper's level is no paper, however deep the shadow. An area is no page if such
# pixels are this share of a square of so many cells, of so many pixels a side.
NO_PAPER, MOSTLY, SQUARE, CELL = 0.22, 0.6, 5, 4
# The most knots along a side of a table that was moved.
KNOTS = 17


def bounding_box(pixels: Bools) -> Area:
    """Of those that are set, or else of all."""
    lines = (np.flatnonzero(pixels.any(axis=axis) | ~pixels.any()) for axis in (1, 0))
    rows, columns = (slice(int(each[0]), int(each[-1]) + 1) for each in lines)
    return rows, columns


def picture_area(image: Array, known: Bools, period: int) -> Area:
    """Round the known pixels of (channels, rows, columns), less any bars. It keeps a mosaic's `period`."""
    area = list(bounding_box(np.asarray(known.any(axis=0))))
    for axis in (0, 1):
        # The middle of the lines, which bars along the other sides leave to the picture.
        length = area[1 - axis].stop - area[1 - axis].start
        rim = min(length // 4, max(length // 2 - LEAST, 0))
        some = np.s_[rim : length - rim : (length - 2 * rim) // ALONG + 1]
        lines, seen = (each[:, *area].swapaxes(1, axis + 1)[..., some] for each in (image, known))
        if seen.all() and min(lines.shape[1:]) >= 2 * LEAST and _may_have_bars(lines[0]):
            with np.errstate(over="ignore", invalid="ignore"):
                before, after = _bars(lines.mean(axis=0, dtype=np.float64))
            area[axis] = slice(area[axis].start + before, area[axis].stop - after)
    rows, columns = (slice(span.start // period * period, span.stop) for span in area)
    return rows, columns


def _may_have_bars(lines: Array) -> bool:
    """Whether most of the first or last line is nearly constant."""
    with np.errstate(over="ignore", invalid="ignore"):
        steps = np.sort(np.abs(np.diff(lines[[0, -1]].astype(np.float64))), axis=1)[:, lines.shape[1] // 2]
        return bool(steps.min() <= 3 * CONSTANT * (float(lines[::4].max()) - float(lines[::4].min())))


def _bars(lines: Floats) -> tuple[int, int]:
    """The nearly constant lines at each end, if the others are all plainly busier."""
    # Quantiles, since a caption may lie on a bar.
    middle, most = lines.shape[1] // 2, lines.shape[1] * 7 // 10
    ordered = np.sort(lines, axis=1)
    spreads = np.sort(np.abs(lines - ordered[:, middle, None]), axis=1)[:, most]
    busy = spreads > CONSTANT * (ordered[:, -3].max() - ordered[:, 2].min())
    # A caption's lines are busy too, but too few for a picture.
    busy = np.flatnonzero(opened(busy[:, None], TALLEST_CAPTION + 1))
    if len(busy) < LEAST:
        return 0, 0
    # The calmest quarter of the differences between lines: the picture's noise, if it has any.
    finest = np.sort(np.abs(np.diff(lines, axis=0)), axis=1)[:, lines.shape[1] * 2 // 5]
    inner = float(np.quantile(finest[busy[0] : busy[-1]], 0.05))

    def thickness(calm: Floats, most: int) -> int:
        """Up to the last of the calm lines, if most lines before it are calm too."""
        bar = np.flatnonzero(calm[:most] < CALMER * inner)
        whole = len(bar) >= THINNEST and bar[0] == 0 and 2 * len(bar) > bar[-1]
        return min(int(bar[-1]) + 2, most) if whole else 0

    return thickness(finest, int(busy[0])), thickness(finest[::-1], len(lines) - 1 - int(busy[-1]))


def are_pages(index: Index) -> bool:
    return (background_level(index.patch_sets[0]) or 0) > 0.5 and index.patch_sets[0].redundant


def on_page(image: Array, known: Bools, index: Index, given: Damage) -> Bools:
    """If the examples are pages: the known pixels, less a scanner's bed, a black band or a dark plate."""
    black = given.noise.level_of_black
    if not are_pages(index) or given.pattern or min(image.shape[1:]) < CELL * SQUARE:
        return known
    with np.errstate(over="ignore", invalid="ignore"):
        counts = block_sums(known.astype(np.float32), CELL).sum(axis=0)
        tones = block_sums(np.where(known, image - np.float64(black), 0), CELL).sum(axis=0) / np.maximum(
            counts, 1
        )
        dark = (tones < NO_PAPER * np.quantile(tones, 0.95)) & (counts > 0)
    off = dilated(local_mean(dark.astype(np.float32), SQUARE) > MOSTLY, SQUARE + 2)
    if not 0 < off.mean() < 0.9:
        return known
    off = off.repeat(CELL, axis=0).repeat(CELL, axis=1)
    page = known & ~np.pad(off, [(0, side % CELL) for side in image.shape[1:]], "edge")
    return page if page.any(axis=(1, 2)).all() else known


def over_whole_image(damage: Damage, given: Damage, places: tuple[Floats, Floats]) -> Damage:
    """Its tables were found on rows and columns at these `places`, and must run from corner to corner."""

    def moved(table: Table | None, digits: int) -> Table | None:
        extents = [each[-1] - each[0] for each in places]
        # The windows of a sample stop short of the corners too.
        if table is None or min(extents) > 0.85:
            return table
        rows, columns = (
            np.interp(
                np.linspace(0, 1, min(round((knots - 1) / max(extent, 0.01)) + 1, KNOTS)),
                each,
                np.linspace(0, 1, len(each)),
            )
            for knots, extent, each in zip(np.shape(table), extents, places, strict=True)
        )
        return as_table(surface(table, rows, columns), digits)

    noise = replace(damage.noise, field=given.noise.field or moved(damage.noise.field, 2))
    return replace(damage, noise=noise, illumination=moved(damage.illumination, 3))
