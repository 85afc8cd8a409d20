"""What the formats that Pillow serves have in common.

They use Pillow's plugin classes directly: `Image.open` would apply Pillow's own pixel limit, which
can only be raised for the whole process.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any, ClassVar

import numpy as np
from PIL import Image
from PIL.ImageFile import ImageFile as Plugin

from snis_cli.imagefile.metadata import EXIF_PREFIX, Metadata, exif_orientation
from snis_cli.imagefile.planes import BYTES, Frame, PlaneLayout, plane_shape
from snis_cli.imagefile.source import Animation, DecodedFile, check_size
from snis_cli.imagefile.windows import LazyFrame


class PillowFile(DecodedFile):
    plugin: ClassVar[type[Plugin]]

    def __init__(self, path: Path) -> None:
        self.path = path
        with self.opened() as image:
            check_size(image.height, image.width)
            self.info = dict(image.info)
            layout = self._layout(image)
            count = getattr(image, "n_frames", 1)
        self.animated = count > 1
        super().__init__(path, [layout] * count)

    @contextmanager
    def opened(self) -> Iterator[Plugin]:
        with self.path.open("rb") as file:
            yield self.plugin(file)

    def _layout(self, image: Plugin) -> PlaneLayout:
        colour = image.mode not in ("1", "L", "LA")
        if image.mode == "P" and image.palette is not None:
            swatch = Image.new("P", (1, 1))
            swatch.putpalette(image.palette.palette, image.palette.rawmode or image.palette.mode)
            colour = not is_grey(bytes(swatch.getpalette() or ()))
        return PlaneLayout(
            plane_shape(image.height, image.width, colour),
            BYTES,
            alpha=image.has_transparency_data,
            cmyk=image.mode == "CMYK",
            orientation=exif_orientation(self.metadata().exif),
            bilevel=image.mode == "1",
        )

    def _decode(self) -> Iterator[Frame]:
        with self.opened() as image:
            for number, layout in enumerate(self.layouts):
                image.seek(number)
                frame = LazyFrame(layout.shape, partial(_window, image, layout)).whole()
                if number == len(self.layouts) - 1:
                    image.close()  # Frees Pillow's copy of the pixels.
                yield frame

    def metadata(self) -> Metadata:
        dpi = self.info.get("dpi")
        return Metadata(
            dpi=(float(dpi[0]), float(dpi[1])) if dpi and min(dpi) > 0 else None,
            icc=self.info.get("icc_profile") or None,
            exif=self.info.get("exif", b"").removeprefix(EXIF_PREFIX) or None,
            xmp=self.info.get("xmp") or None,
            comment=self.info.get("comment") or None,
        )

    def animation(self) -> Animation | None:
        if not self.animated:
            return None
        durations = []
        with self.opened() as image:
            for number in range(len(self.layouts)):
                image.seek(number)
                image.load()  # WebP knows a frame's duration only once it is decoded.
                durations.append(image.info.get("duration", 0))
        return Animation(tuple(durations), self._plays())

    def _plays(self) -> int:
        return int(self.info.get("loop", 0))


def _window(image: Image.Image, layout: PlaneLayout, rows: slice, columns: slice) -> Frame:
    # `crop` would apply Pillow's pixel limit.
    size = (columns.stop - columns.start, rows.stop - rows.start)
    part = image.resize(size, Image.Resampling.NEAREST, (columns.start, rows.start, columns.stop, rows.stop))
    if layout.cmyk:
        return Frame.from_inks(np.asarray(part), BYTES)
    return Frame.from_channels(
        np.asarray(part.convert(("RGB" if layout.colour else "L") + "A" * layout.alpha))
    )


def is_grey(palette: bytes) -> bool:
    return palette[0::3] == palette[1::3] == palette[2::3]


def save_options(metadata: Metadata) -> dict[str, Any]:
    options = {
        "dpi": metadata.dpi,
        "icc_profile": metadata.icc,
        "exif": metadata.exif and EXIF_PREFIX + metadata.exif,
        "xmp": metadata.xmp,
        "comment": metadata.comment,
    }
    return {name: value for name, value in options.items() if value}
