"""FITS. astropy parses the headers and decompresses; plain pixels are streamed past it."""

import itertools
import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, BinaryIO, Self

import numpy as np
from astropy.io import fits

from snis_cli.arrays import Array
from snis_cli.imagefile.faults import no_warnings, reading
from snis_cli.imagefile.output import Output
from snis_cli.imagefile.planes import DType, Frame, Layout, SampleType, Shape
from snis_cli.imagefile.source import ImageFile, check_length, check_size

_BLOCK = 2880
_STORED_TYPES = {8: "u1", 16: ">i2", 32: ">i4", 64: ">i8", -32: ">f4", -64: ">f8"}


@dataclass(frozen=True)
class Coding:
    """How stored numbers stand for values: `value = zero + scale * stored`, and NaN where `blank`."""

    bitpix: int
    scale: float = 1
    zero: float = 0
    blank: int | None = None

    @classmethod
    def of(cls, header: Any) -> Self:
        blank = header.get("BLANK") if header["BITPIX"] > 0 else None
        return cls(header["BITPIX"], header.get("BSCALE", 1), header.get("BZERO", 0), blank)

    @classmethod
    def holding(cls, dtype: DType) -> Self:
        bits = 8 * dtype.itemsize
        if dtype.kind == "f":
            return cls(-bits)
        return cls(bits, zero=int(np.iinfo(dtype).min) - int(np.iinfo(np.dtype(_STORED_TYPES[bits])).min))

    @property
    def stored(self) -> DType:
        return np.dtype(_STORED_TYPES[self.bitpix])

    @property
    def dtype(self) -> DType:
        """FITS has one signedness for each size, and stores the other as an offset."""
        for kind in "f" if self.bitpix < 0 else "iu":
            if self == self.holding(exact := np.dtype(f"{kind}{self.stored.itemsize}")):
                return exact
        return np.result_type(self.stored, np.float32)

    def decode(self, stored: Array) -> Array:
        if self.dtype.kind != "f":
            # Integers wrap around, which makes the offset exact even for 64 bits.
            return np.asarray(stored.astype(self.dtype) + self.dtype.type(self.zero))
        values: Array = (stored * np.float64(self.scale) + self.zero).astype(self.dtype)
        if self.blank is not None:
            values[stored == self.blank] = np.nan
        return values

    def encode(self, values: Array) -> Array:
        if self.dtype.kind != "f":
            return np.asarray(values - self.dtype.type(self.zero)).astype(self.stored)
        numbers = (values.astype(np.float64) - self.zero) / self.scale
        if self.bitpix < 0:
            return numbers.astype(self.stored)
        stored = SampleType.of(self.stored).cast(np.nan_to_num(numbers))
        if self.blank is not None:
            stored[stored == self.blank] ^= 1
            stored[np.isnan(values)] = self.blank
        return stored.astype(self.stored)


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
        layouts: list[Layout] = []
        for unit in self.units:
            if unit.coding:
                layouts += [Layout(unit.shape[-2:], SampleType.of(unit.coding.dtype))] * unit.count
        super().__init__(path, layouts)

    @contextmanager
    def _opened(self) -> Iterator[Any]:
        with (
            self.path.open("rb") as file,
            fits.open(file, memmap=False, do_not_scale_image_data=True, ignore_missing_end=True) as hdus,
        ):
            yield hdus

    def _decode(self) -> Iterator[Frame]:
        for index, unit in enumerate(self.units):
            if unit.coding:
                for stored in self._stored(index, unit.coding.stored):
                    yield Frame(unit.coding.decode(stored))

    def _stored(self, index: int, dtype: DType) -> Iterator[Array]:
        unit = self.units[index]
        if unit.compressed:
            with self._opened() as hdus:
                yield from (hdus[index].section[(*at, ...)] for at in np.ndindex(unit.shape[:-2]))
            return
        with self.path.open("rb") as file:
            file.seek(unit.data_start)
            for _ in range(unit.count):
                yield np.fromfile(file, dtype, math.prod(unit.shape[-2:])).reshape(unit.shape[-2:])

    def stack(self) -> Shape:
        images = [unit for unit in self.units if unit.coding]
        return images[0].shape[:-2] if len(images) == 1 else super().stack()


def _survey(hdu: Any, size: int) -> Unit:
    if not hasattr(hdu, "fileinfo"):
        raise ValueError("an unreadable header")
    place = hdu.fileinfo()
    unit = Unit(
        hdu.header.copy(), range(place["hdrLoc"], place["datLoc"] + place["datSpan"]), place["datLoc"]
    )
    compressed = isinstance(hdu, fits.CompImageHDU)
    if hdu.is_image and not isinstance(hdu, fits.GroupsHDU) and len(hdu.shape) >= 2 and all(hdu.shape):
        unit = replace(unit, coding=Coding.of(hdu.header), shape=tuple(hdu.shape), compressed=compressed)
        check_size(unit.shape[-2], unit.shape[-1], unit.count)
    # Some writers leave out the padding after the last data.
    check_length(unit.extent.stop - _BLOCK + 1 if compressed else unit.data_start + hdu.size, size)
    return unit


def read(path: Path) -> FitsFile:
    return FitsFile(path)


def write(output: Output, file: BinaryIO) -> None:
    original = output.original
    if not isinstance(original, FitsFile):
        _write_new(output, file)
        return
    for unit in original.units:
        if unit.coding is None:
            _copy(original, unit.extent, file)
            continue
        coding = Coding.holding(output.layouts[0].sample.dtype) if output.retyped else unit.coding
        header = unit.header.copy()
        # Checksums and extremes describe the old pixels.
        for stale in ("CHECKSUM", "DATASUM", "DATAMIN", "DATAMAX"):
            header.remove(stale, ignore_missing=True, remove_all=True)
        if unit.compressed:
            with no_warnings():
                header = _as_extension(header)
        planes = (frame.pixels for frame in itertools.islice(output.frames, unit.count))
        _write_image(file, header, coding, planes)


def _as_extension(header: Any) -> Any:
    """A compressed image may carry the header of the primary image that it once was."""
    if "SIMPLE" in header:
        for key in ("SIMPLE", "EXTEND"):
            header.remove(key, ignore_missing=True)
        header.insert(0, ("XTENSION", "IMAGE"))
        header.set("PCOUNT", 0, after=f"NAXIS{header['NAXIS']}")
        header.set("GCOUNT", 1, after="PCOUNT")
    return header


def _write_new(output: Output, file: BinaryIO) -> None:
    """Colour becomes an axis of three planes, as astronomers' viewers expect."""
    layout = output.layouts[0]
    shape = (*output.stack, *[3] * layout.colour, *layout.shape[:2])
    axes = [(f"NAXIS{number}", length) for number, length in enumerate(reversed(shape), 1)]
    header = fits.Header([("SIMPLE", True), ("BITPIX", 8), ("NAXIS", len(shape)), *axes])
    planes = (plane for frame in output.frames for plane in np.moveaxis(np.atleast_3d(frame.pixels), -1, 0))
    _write_image(file, header, Coding.holding(layout.sample.dtype), planes)


def _write_image(file: BinaryIO, header: Any, coding: Coding, planes: Iterator[Array]) -> None:
    with no_warnings():
        if Coding.of(header) != coding:
            header["BITPIX"] = coding.bitpix
            for key in ("BSCALE", "BZERO", "BLANK"):
                header.remove(key, ignore_missing=True)
            if coding.zero:
                header.update(BSCALE=1, BZERO=coding.zero)
        file.write(header.tostring().encode("ascii", "replace"))
    for plane in planes:
        file.write(coding.encode(plane).tobytes())
    file.write(bytes(-file.tell() % _BLOCK))


def _copy(original: FitsFile, extent: range, file: BinaryIO) -> None:
    step = 1024 * _BLOCK
    for start in extent[::step]:
        length = min(step, extent.stop - start)
        with reading(original.path, original.format), original.path.open("rb") as source:
            source.seek(start)
            content = source.read(length)
        file.write(content.ljust(length, b"\0"))
