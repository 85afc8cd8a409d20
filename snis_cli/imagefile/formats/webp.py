"""WebP, still and animated, through Pillow."""

import os
import struct
from pathlib import Path
from typing import Any, BinaryIO

from PIL import Image
from PIL.WebPImagePlugin import WebPImageFile

from snis_cli.imagefile.faults import UnsupportedError
from snis_cli.imagefile.formats.pillow import PillowFile, save_options
from snis_cli.imagefile.output import Output
from snis_cli.imagefile.source import check_length

# In lossless mode this is effort, not fidelity.
_EFFORT = 25
_FRAME_HEADER = 16


class WebpFile(PillowFile):
    format = "WebP"
    plugin = WebPImageFile


def read(path: Path) -> WebpFile:
    with path.open("rb") as file:
        (declared,) = struct.unpack("<4xI", file.read(8))
        check_length(declared + 8, path.stat().st_size)
        lossy = _is_lossy(file)
    try:
        image = WebpFile(path)
    except Image.DecompressionBombError as error:
        raise UnsupportedError(
            f"a WebP of over {2 * (Image.MAX_IMAGE_PIXELS or 0):,} pixels is over the limit; "
            "convert it with 'dwebp -tiff'"
        ) from error
    image.lossy = lossy
    return image


def _is_lossy(file: BinaryIO) -> bool:
    """Whether the first frame is."""
    file.seek(12)
    while len(header := file.read(8)) == 8:
        kind, length = struct.unpack("<4sI", header)
        if kind in (b"VP8 ", b"VP8L"):
            return bool(kind == b"VP8 ")
        file.seek(_FRAME_HEADER if kind == b"ANMF" else length + length % 2, os.SEEK_CUR)
    return False


def write(output: Output, file: BinaryIO) -> None:
    """Lossless unless a quality is given: lossy WebP halves the colour's resolution at any quality."""
    first, *others = (Image.fromarray(frame.whole().channels()) for frame in output.frames)
    options: dict[str, Any] = save_options(output.metadata)
    if not output.layouts[0].colour and options.pop("icc_profile", None):
        output.drop(["grey ICC profile"], "WebP holds only RGB")
    if output.animation:
        durations = [round(duration) for duration in output.animation.durations]
        options |= {"save_all": True, "append_images": others, "duration": durations}
        options["loop"] = min(output.animation.plays, 65535)
    lossless = output.quality is None
    first.save(file, "WEBP", lossless=lossless, exact=True, quality=output.quality or _EFFORT, **options)
