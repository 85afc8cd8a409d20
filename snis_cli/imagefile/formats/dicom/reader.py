"""Read DICOM files."""

import logging
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pydicom
from pydicom import uid
from pydicom.pixels.decoders.base import get_decoder
from pydicom.pixels.processing import apply_color_lut
from pydicom.pixels.utils import get_expected_length, iter_pixels

from snis_cli.arrays import Array
from snis_cli.imagefile.faults import NoPictureError, UnsupportedError
from snis_cli.imagefile.formats.dicom import plugin
from snis_cli.imagefile.metadata import Metadata
from snis_cli.imagefile.planes import DType, Frame, PlaneLayout, SampleType, plane_shape
from snis_cli.imagefile.source import ImageFile, check_length, check_size
from snis_cli.imagefile.windows import LazyFrame
from snis_cli.imagefile.zoom import Zoom

PIXEL_DATA = 0x7FE00010
_DEFERRED_BYTES = 2**16
_BEST_RUN_LENGTH_RATIO, _LEAST_FRAME_BYTES = 64, 8
# What states places or sizes in pixels, beside the plain spacing and position that follow a change of size.
_IN_PIXELS = (
    "SequenceOfUltrasoundRegions",
    "SharedFunctionalGroupsSequence",
    "PerFrameFunctionalGroupsSequence",
    "DetectorInformationSequence",
    "ShutterShape",
    "CollimatorShape",
)
_OVERLAY_GROUPS = range(0x6000, 0x6020, 2)

logging.getLogger("pydicom").addHandler(logging.NullHandler())


class DicomFile(ImageFile):
    format = "DICOM"

    def __init__(self, path: Path) -> None:
        self.path = path
        self.header = header = self.dataset()
        syntax = header.file_meta.TransferSyntaxUID
        _check_kind(header, path)
        height, width, count = int(header.Rows), int(header.Columns), int(header.get("NumberOfFrames") or 1)
        check_size(height, width, count)
        _check_length(header, count, path.stat().st_size)
        self._plugin = plugin.NAME if syntax in plugin.SYNTAXES else ""
        if self._plugin:
            plugin.register(syntax)
        self.palette = header.PhotometricInterpretation == "PALETTE COLOR"
        dtype = np.dtype(f"{'i' if header.PixelRepresentation else 'u'}{header.BitsAllocated // 8}")
        sample = SampleType(dtype, 2 ** (header.BitsStored - header.PixelRepresentation) - 1)
        if self.palette:
            sample = SampleType.of(apply_color_lut(np.zeros((1, 1), dtype), header).dtype)
        colour = self.palette or header.SamplesPerPixel == 3
        super().__init__(path, [PlaneLayout(plane_shape(height, width, colour), sample)] * count)
        self.lossy = header.get("LossyImageCompression") == "01"
        self.padding = None if colour else _padding(header, dtype)
        self.nodata = self.padding and self.padding[0]

    def dataset(self) -> Any:
        """A new copy of the attributes. Long ones, such as the pixels, are read when they are used."""
        found = pydicom.dcmread(self.path, defer_size=_DEFERRED_BYTES, force=True)
        if "TransferSyntaxUID" not in found.file_meta:  # Old files are bare.
            implicit, little = found.original_encoding
            explicit = uid.ExplicitVRLittleEndian if little else uid.ExplicitVRBigEndian
            found.file_meta.TransferSyntaxUID = uid.ImplicitVRLittleEndian if implicit else explicit
        return found

    def stored(self, start: int = 0) -> Iterator[Array]:
        """Each frame, as grey or RGB."""
        header = self.header
        is_plain = header.preamble is not None and not header.file_meta.TransferSyntaxUID.is_deflated
        streams = is_plain and len(self.layouts) > 1
        numbers = range(start, len(self.layouts))
        for pixels in iter_pixels(
            self.path if streams else header, indices=numbers, decoding_plugin=self._plugin
        ):
            yield (apply_color_lut(pixels, header) if self.palette else pixels).astype(self.dtype, copy=False)

    def _frames(self, start: int) -> Iterator[LazyFrame]:
        for pixels in self.stored(start):
            yield LazyFrame.of(
                Frame(np.where(self.is_padding(pixels), self.padding[0], pixels) if self.padding else pixels)
            )

    def is_padding(self, pixels: Array) -> Array:
        low, high = sorted(self.padding or ())
        return (pixels >= low) & (pixels <= high)

    def metadata(self) -> Metadata:
        return Metadata(icc=self.header.get("ICCProfile") or None)

    def axes(self) -> str:
        timed = "FrameTime" in self.header or "FrameTimeVector" in self.header
        return ("T" if timed else "Q") * len(self.stack())

    def unportable(self) -> list[str]:
        inverted = self.header.PhotometricInterpretation == "MONOCHROME1"
        return ["DICOM's attributes, rescale and windows"] + ["its display as a negative"] * inverted

    def misfit(self, dtype: DType, zoom: Zoom, rescaled: bool) -> str | None:
        if dtype != self.dtype or rescaled:
            return "a DICOM keeps its stored units; leave out --dtype and --rescale, or give --format tif"
        fixed = [name for name in _IN_PIXELS if self.header.get(name)]
        fixed += ["overlay" for tag in self.header.keys() if tag.group in _OVERLAY_GROUPS]  # noqa: SIM118
        if zoom and fixed:
            return f"its {fixed[0]} cannot follow a change of size; give --format tif"
        return None


def _check_kind(header: Any, path: Path) -> None:
    kind = header.get("SOPClassUID") or header.file_meta.get("MediaStorageSOPClassUID")
    name, syntax = kind.name if kind else "", header.file_meta.TransferSyntaxUID
    if "FloatPixelData" in header or "DoubleFloatPixelData" in header:
        raise UnsupportedError("DICOM with float samples is not supported; export it as TIFF")
    if PIXEL_DATA not in header:
        if name in ("", kind) or "Image Storage" in name or "Rows" in header:
            raise EOFError("it has no pixels")
        raise NoPictureError(path, f"it is a DICOM of the class {name}, with no image")
    if "Segmentation" in name or header.BitsAllocated % 8:
        raise UnsupportedError(
            "a DICOM segmentation holds ids, not intensities; name the image that it belongs to"
        )
    if header.SamplesPerPixel not in (1, 3):
        raise UnsupportedError("a DICOM must be grey or have three colours; export it as TIFF")
    try:
        get_decoder(syntax)
    except NotImplementedError as error:
        raise UnsupportedError(
            f"the DICOM syntax {syntax.name} is not supported; unpack it with gdcmconv"
        ) from error


def _check_length(header: Any, count: int, size: int) -> None:
    syntax, needed = header.file_meta.TransferSyntaxUID, get_expected_length(header)
    if syntax.is_deflated:
        check_length(needed, len(header.PixelData))
    elif syntax.is_encapsulated:
        check_length(
            needed / _BEST_RUN_LENGTH_RATIO if syntax == uid.RLELossless else count * _LEAST_FRAME_BYTES, size
        )
    else:
        stored = header.get_item(PIXEL_DATA, keep_deferred=True)
        check_length(needed, min(stored.length, size - stored.value_tell))


def _padding(header: Any, dtype: DType) -> tuple[int, int] | None:
    """The value of pixels outside the picture, and the other end of their range. Writers mistake the sign."""
    value = header.get("PixelPaddingValue")
    if not isinstance(value, int):
        return None
    limit = header.get("PixelPaddingRangeLimit")
    first, last = np.array([value, limit if isinstance(limit, int) else value]).astype(dtype).tolist()
    return first, last
