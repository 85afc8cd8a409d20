"""TGA, through Pillow."""

from pathlib import Path
from typing import Any, BinaryIO

from PIL import Image
from PIL.TgaImagePlugin import TgaImageFile

from snis_cli.imagefile.formats.pillow import PillowFile
from snis_cli.imagefile.output import Output
from snis_cli.imagefile.planes import PlaneLayout
from snis_cli.imagefile.source import check_length

_MOST_PIXELS_PER_BYTE = 64  # A run of 128 takes two bytes.


class TgaFile(PillowFile):
    format = "TGA"
    plugin = TgaImageFile

    def _layout(self, image: Any) -> PlaneLayout:
        check_length(image.width * image.height / _MOST_PIXELS_PER_BYTE, self.path.stat().st_size)
        return super()._layout(image)


def read(path: Path) -> TgaFile:
    return TgaFile(path)


def write(output: Output, file: BinaryIO) -> None:
    (frame,) = output.frames
    Image.fromarray(frame.whole().channels()).save(file, "TGA")
