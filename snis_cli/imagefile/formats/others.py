"""The still formats that have no module of their own, through imageio. Only their pixels are kept."""

import struct
from collections.abc import Iterator
from pathlib import Path
from typing import Any, BinaryIO

import imageio.v3 as iio
import numpy as np
from PIL.Image import DecompressionBombError

from snis_cli.imagefile.faults import UnsupportedError
from snis_cli.imagefile.output import Output
from snis_cli.imagefile.planes import Frame, PlaneLayout, SampleType, plane_shape
from snis_cli.imagefile.source import DecodedFile

_CODESTREAM = b"\xff\x4f\xff\x51"
_CODESTREAM_WITHIN = 2**22  # Bytes of boxes, such as a colour profile, that may come before it.


class OtherFile(DecodedFile):
    """imageio gives some names a meaning, such as `http:`, so it is handed open files."""

    def __init__(self, path: Path, format_name: str) -> None:
        self.format = format_name
        with path.open("rb") as file:
            if format_name == "JPEG 2000":
                _check_depth(file.read(_CODESTREAM_WITHIN))
                file.seek(0)
            try:
                with iio.imopen(file, "r", plugin="pillow") as opened:
                    found, mode = opened.properties(index=0), opened.metadata(index=0)["mode"]
            except OSError as error:
                if not isinstance(error.__cause__, DecompressionBombError):
                    raise
                raise UnsupportedError(f"too many pixels for {format_name}; convert it to TIFF") from error
        if mode == "CMYK":
            raise UnsupportedError(f"CMYK {format_name} is not supported; convert it to TIFF")
        height, width, channels = (*found.shape, 1)[:3]
        shape = plane_shape(height, width, channels >= 3)
        super().__init__(path, [PlaneLayout(shape, SampleType.of(found.dtype), alpha=channels in (2, 4))])

    def _decode(self) -> Iterator[Frame]:
        with self.path.open("rb") as file:
            yield Frame.from_channels(self.sample.cast(iio.imread(file, plugin="pillow", index=0)))


def _check_depth(start: bytes) -> None:
    """Pillow silently stretches or cuts any other samples."""
    count, depth = struct.unpack_from(">HB", start, start.index(_CODESTREAM) + 40)
    if depth + 1 != 8 and (count, depth + 1) != (1, 16):
        raise UnsupportedError("JPEG 2000 must be unsigned 8-bit, or 16-bit grey; convert it to TIFF")


def read(path: Path) -> OtherFile:
    with path.open("rb") as file:
        start = file.read(8)
    return OtherFile(path, "JPEG 2000" if start.startswith(_CODESTREAM) or start[4:6] == b"jP" else "TGA")


def write(output: Output, file: BinaryIO) -> None:
    """Both formats are written without loss."""
    (frame,) = output.frames
    options: dict[str, Any] = {"extension": ".tga"}
    if output.format != "TGA":
        options = {"extension": ".jp2", "no_jp2": output.final.suffix.lower() == ".j2k"}
    channels = np.asarray(frame.whole().channels())
    file.write(iio.imwrite("<bytes>", channels, plugin="pillow", is_batch=False, **options))
