"""Read FITS files."""

import itertools
import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from astropy.io import fits

from snis_cli.arrays import Pixels
from snis_cli.imagefile.formats.fits import cards
from snis_cli.imagefile.formats.fits.coding import Coding
from snis_cli.imagefile.planes import DType, Frame, PlaneLayout, SampleType, Shape
from snis_cli.imagefile.source import ImageFile, check_length, check_size
from snis_cli.imagefile.uncompressed import RawArray, scratch_plane
from snis_cli.imagefile.windows import LazyFrame, bands
from snis_cli.imagefile.zoom import Zoom

BLOCK = 2880


@dataclass(frozen=True)
class Unit:
    """A header and its data. One without `coding` is not an image, and is copied as it is."""

    header: Any
    extent: range
    data_start: int
    coding: Coding | None = None
    shape: Shape = ()
    compressed: bool = False

    @property
    def count(self) -> int:
        return math.prod(self.shape[:-2]) if self.coding else 0


class FitsFile(ImageFile):
    format = "FITS"

    def __init__(self, path: Path) -> None:
        self.path = path
        size = path.stat().st_size
        with self._opened() as hdus:
            self.units = [_survey(hdu, size) for hdu in hdus]
        # astropy only warns about an extension that is cut inside its header.
        with path.open("rb") as file:
            file.seek(self.units[-1].extent.stop)
            if (rest := file.read(8)) and b"XTENSION".startswith(rest):
                raise EOFError("an extension is incomplete")
        check_size(1, 1, sum(unit.count for unit in self.units) or 1)
        layouts: list[PlaneLayout] = []
        for unit in self.units:
            if unit.coding:
                layouts += [PlaneLayout(unit.shape[-2:], SampleType.of(unit.coding.dtype))] * unit.count
        super().__init__(path, layouts)
        self._images = [unit for unit in self.units if unit.coding]
        self.scaled = any(unit.coding and unit.coding.scaled for unit in self.units)
        self.mosaic = cards.mosaic_in(self._images[0].header, self._images[0].shape)

    @contextmanager
    def _opened(self) -> Iterator[Any]:
        with (
            self.path.open("rb") as file,
            fits.open(file, memmap=False, do_not_scale_image_data=True, ignore_missing_end=True) as hdus,
        ):
            yield hdus

    def _frames(self, start: int) -> Iterator[LazyFrame]:
        for index, unit in enumerate(self.units):
            if unit.coding and start < unit.count:
                for stored in self._stored(index, unit.coding.stored, max(start, 0)):
                    yield LazyFrame(stored.shape, partial(_window, stored, unit.coding))
            start -= unit.count

    def _stored(self, index: int, dtype: DType, start: int) -> Iterator[Pixels]:
        unit = self.units[index]
        shape = unit.shape[-2:]
        if not unit.compressed:
            size = math.prod(shape) * dtype.itemsize
            yield from (
                RawArray(self.path, unit.data_start + at * size, shape, dtype)
                for at in range(start, unit.count)
            )
            return
        with self._opened() as hdus:
            # Tiles are usually whole rows, which every window along them would decompress again.
            for at in itertools.islice(np.ndindex(unit.shape[:-2]), start, None):
                unpacked = scratch_plane(shape, dtype, self.scratch)
                for band in bands(shape):
                    unpacked[band] = hdus[index].section[(*at, *band)]
                yield unpacked

    def stack(self) -> Shape:
        return self._images[0].shape[:-2] if len(self._images) == 1 else super().stack()

    def axes(self) -> str:
        return cards.axes_in(self._images[0].header, len(self.stack())) if len(self._images) == 1 else "P"

    def unportable(self) -> list[str]:
        return ["the FITS header"]

    def misfit(self, dtype: DType, zoom: Zoom, rescaled: bool) -> str | None:
        if zoom and any(cards.has_fixed_size(unit.header) for unit in self._images):
            return (
                "its distortion tables cannot follow a change of size; resample it first, as with reproject"
            )
        return None


def _window(stored: Pixels, coding: Coding, rows: slice, columns: slice) -> Frame:
    return Frame(coding.decode(stored[rows, columns]))


def _survey(hdu: Any, size: int) -> Unit:
    if not hasattr(hdu, "fileinfo"):
        raise ValueError("an unreadable header")
    place = hdu.fileinfo()
    unit = Unit(
        cards.mended(hdu.header), range(place["hdrLoc"], place["datLoc"] + place["datSpan"]), place["datLoc"]
    )
    compressed = isinstance(hdu, fits.CompImageHDU)
    is_picture = hdu.is_image and not isinstance(hdu, fits.GroupsHDU)
    if is_picture and not cards.is_distortion_table(unit.header) and len(hdu.shape) >= 2 and all(hdu.shape):
        unit = replace(unit, coding=Coding.of(hdu.header), shape=tuple(hdu.shape), compressed=compressed)
        check_size(unit.shape[-2], unit.shape[-1], unit.count)
    # Some writers leave out the padding after the last data.
    check_length(unit.extent.stop - BLOCK + 1 if compressed else unit.data_start + hdu.size, size)
    return unit
