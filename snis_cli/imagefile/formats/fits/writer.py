"""Write FITS files: a copy of the source's units with new pixels, or a plain new file."""

import itertools
from collections.abc import Iterator
from typing import Any, BinaryIO

import numpy as np
from astropy.io import fits

from snis_cli.arrays import Array
from snis_cli.imagefile.faults import no_warnings, reading
from snis_cli.imagefile.formats.fits import cards
from snis_cli.imagefile.formats.fits.coding import Coding
from snis_cli.imagefile.formats.fits.reader import BLOCK, FitsFile
from snis_cli.imagefile.output import Change, Output


def write(output: Output, file: BinaryIO) -> None:
    original = output.original
    if not isinstance(original, FitsFile):
        _write_new(output, file)
        return
    for unit in original.units:
        if unit.coding is None:
            if output.changes & (Change.UNITS | Change.SIZE) and unit.header.get("TFIELDS"):
                output.warnings.append("its tables are copied unread, and may state the old units or pixels")
            _copy(original, unit.extent, file)
            continue
        coding = Coding.holding(output.layouts[0].sample.dtype) if output.retyped else unit.coding
        header = unit.header.copy()
        output.drop(cards.remove_false(header, output.changes))
        with no_warnings():
            if unit.compressed:
                header = _as_extension(header)
            if output.zoom:
                cards.resize(header, output.zoom)
        frames = itertools.islice(output.frames, unit.count)
        _write_image(file, header, coding, (band.pixels for frame in frames for band in frame.bands()))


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
    bands = (
        np.atleast_3d(band.pixels)[..., channel]
        for frame in output.frames
        for channel in range(3 if layout.colour else 1)
        for band in frame.bands()
    )
    _write_image(file, header, Coding.holding(layout.sample.dtype), bands)


def _write_image(file: BinaryIO, header: Any, coding: Coding, bands: Iterator[Array]) -> None:
    with no_warnings():
        if Coding.of(header) != coding:
            header["BITPIX"] = coding.bitpix
            for key in ("BSCALE", "BZERO", "BLANK"):
                header.remove(key, ignore_missing=True)
            if coding.zero:
                header.update(BSCALE=1, BZERO=coding.zero)
        file.write(header.tostring().encode("ascii", "replace"))
    for band in bands:
        file.write(coding.encode(band).tobytes())
    file.write(bytes(-file.tell() % BLOCK))


def _copy(original: FitsFile, extent: range, file: BinaryIO) -> None:
    step = 1024 * BLOCK
    for start in extent[::step]:
        length = min(step, extent.stop - start)
        with reading(original.path, original.format), original.path.open("rb") as source:
            source.seek(start)
            content = source.read(length)
        file.write(content.ljust(length, b"\0"))
