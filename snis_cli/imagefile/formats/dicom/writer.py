"""Write the derived copy of a DICOM file, uncompressed."""

import hashlib
import io
import math
import struct
from typing import Any, BinaryIO

import numpy as np
import pydicom
from pydicom import uid
from pydicom.dataset import Dataset, FileMetaDataset
from pydicom.valuerep import format_number_as_ds

from snis_cli.errors import SnisError
from snis_cli.imagefile.faults import reading
from snis_cli.imagefile.formats.dicom.reader import PIXEL_DATA, DicomFile
from snis_cli.imagefile.output import Output
from snis_cli.imagefile.zoom import Zoom

_DERIVATION = "Restored by snis. Not for diagnosis."
_LONGEST_PIXELS = 2**32 - 2
# What describes the old values, or the way they were stored.
_FALSE = (
    "SmallestImagePixelValue",
    "LargestImagePixelValue",
    "SmallestPixelValueInSeries",
    "LargestPixelValueInSeries",
    "HistogramSequence",
    "IconImageSequence",
    "MACParametersSequence",
    "ExtendedOffsetTable",
    "ExtendedOffsetTableLengths",
    "EncapsulatedPixelDataValueTotalLength",
)
_SPACINGS = ("PixelSpacing", "ImagerPixelSpacing", "NominalScannedPixelSpacing", "ImagePlanePixelSpacing")
_PALETTE = range(0x00281100, 0x00281300)


def write(output: Output, file: BinaryIO) -> None:
    """The instance's UID follows from the pixels, so the attributes are written again after them."""
    original, layout = output.original, output.layouts[0]
    assert isinstance(original, DicomFile)
    dtype = layout.sample.dtype.newbyteorder("<")
    length = len(output.layouts) * math.prod(layout.shape) * dtype.itemsize
    if length > _LONGEST_PIXELS:
        raise SnisError(f"{output.final}: an uncompressed DICOM cannot hold over 4 GB; give --format tif")
    with reading(original.path, original.format):
        header = _derived(original, output)
        file.write(_serialised(header, _uid(b"")))
        digest = hashlib.sha256(str(original.header.get("SOPInstanceUID")).encode())
    file.write(
        struct.pack("<HH2s2xI", 0x7FE0, 0x0010, b"OB" if dtype.itemsize == 1 else b"OW", length + length % 2)
    )
    before = original.stored()
    lowest = -int(layout.sample.white or 0) - 1 if dtype.kind == "i" else 0
    for frame in output.frames:
        pixels = np.maximum(frame.whole().pixels, lowest)
        if original.padding:
            with reading(original.path, original.format):
                pixels = _padded(pixels, next(before), original, output.zoom)
        digest.update(content := pixels.astype(dtype).tobytes())
        file.write(content)
    file.write(bytes(length % 2))
    file.seek(0)
    with reading(original.path, original.format):
        content = _serialised(header, _uid(digest.digest()))
    file.write(content)


def _padded(pixels: Any, before: Any, original: DicomFile, zoom: Zoom) -> Any:
    """Padding keeps its values, and no other pixel comes to have one of them."""
    low, high = sorted(original.padding or ())
    before = zoom.resize(before)
    beside = np.where(before < low, low - 1, high + 1)
    return np.where(
        original.is_padding(before), before, np.where(original.is_padding(pixels), beside, pixels)
    )


def _uid(name: bytes) -> uid.UID:
    """A UUID made from `name`, as a number that always has 39 digits."""
    return uid.UID(f"2.25.{int.from_bytes(hashlib.sha256(name).digest()[:16]) | 1 << 127}")


def _derived(original: DicomFile, output: Output) -> Any:
    source = original.dataset()
    header: Any = Dataset()
    for tag in (tag for tag in source.keys() if tag < PIXEL_DATA and tag.element and tag.group > 2):  # noqa: SIM118
        header[tag] = source[tag]
    if not source.original_encoding[1]:
        header.walk(_to_little_endian)
    output.drop(["the digital signatures"] * ("DigitalSignaturesSequence" in source))
    output.drop(["the icon"] * ("IconImageSequence" in source))
    for name in _FALSE:
        header.pop(name, None)
    kinds = header.get("ImageType") or []
    header.ImageType = [
        "DERIVED",
        *(["SECONDARY"] if isinstance(kinds, str) or len(kinds) < 2 else kinds[1:]),
    ]
    for element in header.iterall():  # An enhanced image says it again for its frames.
        if element.keyword == "FrameType" and element.VM > 1:
            element.value = ["DERIVED", *element.value[1:]]
    header.DerivationDescription = " ".join(filter(None, [_DERIVATION, header.get("DerivationDescription")]))[
        :1024
    ]
    header.SeriesInstanceUID = _uid(f"snis {output.zoom.ratio} {header.get('SeriesInstanceUID')}".encode())
    header.SOPClassUID = (
        header.get("SOPClassUID")
        or source.file_meta.get("MediaStorageSOPClassUID")
        or uid.SecondaryCaptureImageStorage
    )
    if "SOPInstanceUID" in header:
        reference = Dataset()
        reference.ReferencedSOPClassUID, reference.ReferencedSOPInstanceUID = (
            header.SOPClassUID,
            header.SOPInstanceUID,
        )
        header.SourceImageSequence = [reference]
    if source.file_meta.TransferSyntaxUID in (uid.JPEGBaseline8Bit, uid.JPEGExtended12Bit):
        header.LossyImageCompression = "01"
    if output.layouts[0].colour:
        header.PhotometricInterpretation, header.SamplesPerPixel, header.PlanarConfiguration = "RGB", 3, 0
    if original.palette:
        del header[_PALETTE.start : _PALETTE.stop]
        header.BitsAllocated = header.BitsStored = 8 * original.dtype.itemsize
        header.PixelRepresentation = 0
    header.HighBit = header.BitsStored - 1
    if output.zoom:
        _resize(header, output.zoom)
    return header


def _to_little_endian(dataset: Any, element: Any) -> None:
    """pydicom turns numbers round, but not the words of tables and overlays."""
    if (size := {"OW": 2, "OF": 4, "OL": 4, "OD": 8, "OV": 8}.get(element.VR)) and element.value:
        element.value = np.frombuffer(element.value, f"u{size}").byteswap().tobytes()


def _resize(header: Any, zoom: Zoom) -> None:
    """The position is that of the first pixel's centre, which moves as the pixels change size."""
    header.Rows, header.Columns = zoom.shape((header.Rows, header.Columns))
    for name in (name for name in _SPACINGS if header.get(name)):
        header[name].value = [format_number_as_ds(float(step) / zoom.factor) for step in header[name].value]
    if all(map(header.get, ("ImagePositionPatient", "ImageOrientationPatient", "PixelSpacing"))):
        directions = np.array(header.ImageOrientationPatient, float).reshape(2, 3)
        shift = np.array(header.PixelSpacing, float)[::-1] @ directions * zoom.position(0)
        position = np.array(header.ImagePositionPatient, float) - shift
        header.ImagePositionPatient = [format_number_as_ds(value) for value in position.tolist()]


def _serialised(header: Any, instance: uid.UID) -> bytes:
    header.SOPInstanceUID, header.file_meta = instance, FileMetaDataset()
    header.file_meta.TransferSyntaxUID = uid.ExplicitVRLittleEndian
    pydicom.dcmwrite(content := io.BytesIO(), header, enforce_file_format=True)
    return content.getvalue()
