"""A page's samples, a window at a time, whether they are stored plain, in strips or in tiles.

Each kind is presented as tifffile lays a page out: the rows of every separate sample and every slice
of depth one below the other, with shape (rows, width, interleaved samples).
"""

import itertools
from pathlib import Path

import numpy as np
from tifffile import TiffPage

from snis_cli.arrays import Array, Pixels
from snis_cli.imagefile.uncompressed import RawArray, scratch_plane
from snis_cli.imagefile.windows import LazyPlane, moved

_READ_AHEAD_BYTES = 2**20


def tall_shape(page: TiffPage) -> tuple[int, int, int]:
    separate, depth, height, width, interleaved = page.shaped
    return separate * depth * height, width, interleaved


def plain(page: TiffPage, path: Path, number: int) -> RawArray:
    """One of the uncompressed pictures that follow each other under `page`."""
    dtype = np.dtype(page.dtype).newbyteorder(page.parent.byteorder)
    return RawArray(path, page.dataoffsets[0] + number * page.nbytes, tall_shape(page), dtype)


def tiled(page: TiffPage, path: Path) -> Pixels:
    """Decodes the tiles that a window touches. A window lies within one sample's rows."""
    height, width = page.imagelength, page.imagewidth
    down, across = -(-height // page.tilelength), -(-width // page.tilewidth)
    decode, dtype = page.decode, np.dtype(page.dtype)
    tables = {"jpegtables": page.jpegtables, "jpegheader": page.jpegheader}

    def read(rows: slice, columns: slice) -> Array:
        layer, top = divmod(rows.start, height)
        left, bottom = columns.start, top + rows.stop - rows.start
        window = np.full((bottom - top, columns.stop - left, page.shaped[-1]), page.nodata, dtype)
        # Forks would share the position in a file that stayed open.
        with path.open("rb") as file:
            for row, column in itertools.product(
                range(top // page.tilelength, -(-bottom // page.tilelength)),
                range(left // page.tilewidth, -(-columns.stop // page.tilewidth)),
            ):
                index = (layer * down + row) * across + column
                file.seek(page.dataoffsets[index])
                content = file.read(page.databytecounts[index]) if page.dataoffsets[index] else None
                tile = decode(content or None, index, **tables)[0]
                if tile is not None:
                    y, x = row * page.tilelength - top, column * page.tilewidth - left
                    part = tile[0, max(-y, 0) : len(window) - y, max(-x, 0) : window.shape[1] - x]
                    window[max(y, 0) :, max(x, 0) :][: len(part), : part.shape[1]] = part
        return window

    return LazyPlane(tall_shape(page), dtype, read)


def unpacked(page: TiffPage, folder: Path | None) -> Pixels:
    """Decodes everything once, to disk. A strip would be decoded again for each window along it."""
    _, depth, height, width, _ = page.shaped
    target = scratch_plane(tall_shape(page), np.dtype(page.dtype), folder)
    for decoded, (sample, front, top, left, _), shape in page.segments(
        maxworkers=1, buffersize=_READ_AHEAD_BYTES
    ):
        segment = np.full(shape, page.nodata, page.dtype) if decoded is None else decoded
        for z, part in enumerate(segment[: depth - front, : height - top, : width - left], front):
            rows = moved(slice(top, top + len(part)), (sample * depth + z) * height)
            target[rows, slice(left, left + part.shape[1])] = part
    return target
