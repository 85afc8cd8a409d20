"""BMP, through Pillow. Pillow writes alpha in a form that readers ignore, so imagecodecs writes that."""

from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
from PIL import Image
from PIL.BmpImagePlugin import BmpImageFile

from snis_cli.imagefile.formats.pillow import PillowFile
from snis_cli.imagefile.output import Output
from snis_cli.imagefile.planes import PlaneLayout
from snis_cli.imagefile.source import check_length

_RESOLUTION_OFFSET = 38
_INCHES_PER_METRE = 1 / 0.0254


class BmpFile(PillowFile):
    format = "BMP"
    plugin = BmpImageFile

    def _layout(self, image: Any) -> PlaneLayout:
        decoder, _, start, arguments = image.tile[0]
        if decoder == "raw":
            check_length(start + arguments[1] * (image.height - 1), self.path.stat().st_size)
        return super()._layout(image)


def read(path: Path) -> BmpFile:
    return BmpFile(path)


def write(output: Output, file: BinaryIO) -> None:
    (frame,) = (frame.whole() for frame in output.frames)
    dpi = output.metadata.dpi or (0, 0)
    if frame.alpha is None:
        Image.fromarray(frame.pixels > 0 if output.layouts[0].bilevel else frame.channels()).save(
            file, "BMP", dpi=dpi
        )
        return
    import imagecodecs

    file.write(imagecodecs.bmp_encode(np.asarray(Image.fromarray(frame.channels()).convert("RGBA"))))
    # imagecodecs takes one resolution for both directions.
    file.seek(_RESOLUTION_OFFSET)
    file.write(np.rint(np.multiply(dpi, _INCHES_PER_METRE)).astype("<i4").tobytes())
