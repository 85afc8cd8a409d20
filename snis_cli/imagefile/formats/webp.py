"""WebP, still and animated, through Pillow."""

import struct
from pathlib import Path
from typing import Any, BinaryIO

from PIL import Image
from PIL.WebPImagePlugin import WebPImageFile

from snis_cli.imagefile.formats.pillow import PillowFile, save_options
from snis_cli.imagefile.output import Output
from snis_cli.imagefile.source import check_length

# In lossless mode this is effort, not fidelity.
_EFFORT = 25


class WebpFile(PillowFile):
    format = "WebP"
    plugin = WebPImageFile


def read(path: Path) -> WebpFile:
    with path.open("rb") as file:
        (declared,) = struct.unpack("<4xI", file.read(8))
    check_length(declared + 8, path.stat().st_size)
    return WebpFile(path)


def write(output: Output, file: BinaryIO) -> None:
    """Always lossless: lossy WebP halves the colour's resolution at any quality."""
    first, *others = (Image.fromarray(frame.whole().channels()) for frame in output.frames)
    options: dict[str, Any] = save_options(output.metadata)
    if output.animation:
        durations = [round(duration) for duration in output.animation.durations]
        options |= {"save_all": True, "append_images": others, "duration": durations}
        options["loop"] = min(output.animation.plays, 65535)
    first.save(file, "WEBP", lossless=True, exact=True, quality=_EFFORT, **options)
