"""A millisecond's look for lines of print, which spares nearly all photographs the test of the evidence."""

import numpy as np

from snis_cli.arrays import Array, Bools, Floats, Pixels

# Up to so many tiles along each side, of so many pixels; and twice that on a page of more than so many.
TILES, TILE, LARGE = 6, 64, 1024
# Even blurred or faded, ink is darker than this share of its paper.
FAINT_INK = 0.78
# Of the tiles that show anything, this share must hold lines.
LETTERED = 0.3
# Paper shows all over a tile, to within this share of its contrast.
EVEN = 0.14
# A line is darker than the gaps on both sides, by so many of the tile's standard deviations. Rows then
# differ so many times as much as columns.
DEPTH, ALONG = 1.15, 1.5
# Along a line, letters make at least this share of the tile's variance; and a gap at most this of a line's.
BUSY, CALM = 0.3, 0.6
# Beyond this, sums of values would not fit float32.
LARGEST = 1e30


def finite_planes(values: Array) -> Floats:
    """With the channels first."""
    planes = np.moveaxis(np.atleast_3d(values), 2, 0)
    if planes.dtype.kind == "f":
        planes = np.nan_to_num(planes.astype(np.result_type(planes, np.float32)).clip(-LARGEST, LARGEST))
    return np.asarray(planes, np.float32)


def looks_like_print(pixels: Pixels) -> bool:
    sides = pixels.shape[:2]
    if (side := min(TILE * (1 + (max(sides) > LARGE)), *sides) // 8 * 8) < TILE // 2:
        return False
    rows, columns = (
        [int((at + 0.5) * length / count - side / 2) for at in range(count)]
        for length in sides
        for count in [min(length // side, TILES)]
    )
    column = np.concatenate([pixels[i : i + side, j : j + side] for i in rows for j in columns])
    read = finite_planes(column).mean(axis=0).reshape(-1, side, side).astype(np.float64)
    a, b, c, d = (read[:, i::2, j::2] for i, j in np.ndindex(2, 2))
    # Noise is as strong in the finest chequer as in the means.
    tiles, noise = (a + b + c + d) / 4, np.var((a - b - c + d) / 4, axis=(1, 2))
    dark, light = np.quantile(tiles, [0.02, 0.9], axis=(1, 2))
    busy = (dark < FAINT_INK * light) & (tiles.var(axis=(1, 2)) > 2 * noise)
    grounds = tiles.reshape(len(tiles), 4, side // 8, 4, -1).max(axis=(2, 4)).reshape(len(tiles), -1)
    on_paper = busy & (np.sort(grounds)[:, 1] > light - EVEN * (light - dark)) & (light > light.max() / 2)
    lettered = (np.sum(on_paper & _in_lines(each, noise)) for each in (tiles, tiles.swapaxes(1, 2)))
    return bool(max(lettered) > LETTERED * busy.sum())


def _in_lines(tiles: Floats, noise: Floats) -> Bools:
    means, variance = tiles.mean(axis=2), tiles.var(axis=(1, 2))
    gaps = np.minimum(np.maximum.accumulate(means, 1), np.maximum.accumulate(means[:, ::-1], 1)[:, ::-1])
    by_level = np.take_along_axis(tiles.var(axis=2), np.argsort(means, axis=1), axis=1)
    in_lines, in_gaps = (each.mean(axis=1) for each in np.array_split(by_level, 6, axis=1)[::5])
    return np.asarray(
        ((gaps - means).max(axis=1) > DEPTH * np.sqrt(variance))
        & (means.var(axis=1) > ALONG * tiles.mean(axis=1).var(axis=1))
        & (in_lines > BUSY * variance)
        & (in_gaps - noise < CALM * (in_lines - noise))
    )
