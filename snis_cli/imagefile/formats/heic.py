"""HEIC, through pillow-heif. libheif turns the picture upright, whatever EXIF says."""

import math
from collections.abc import Iterator
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
import pillow_heif

from snis_cli.imagefile.formats.boxes import Heif
from snis_cli.imagefile.metadata import EXIF_PREFIX, Metadata
from snis_cli.imagefile.output import Change, Output
from snis_cli.imagefile.planes import Frame, PlaneLayout, SampleType, plane_shape
from snis_cli.imagefile.source import DecodedFile

_QUALITY, _LOSSLESS = 80, -1
_AS_RGB, _BT_601 = 0, 6  # Matrices. Only the first can be lossless.
_SRGB = (1, 13)
_MOST_PIXELS = 32768**2
# Phones decode large pictures only as grids of tiles, and libheif reads at most 1000 of those.
_LONGEST_UNTILED, _TILE, _MOST_TILES_A_SIDE = 4096, 512, 30
_STILL_TRUE = (
    "pixel_aspect_ratio",
    "mastering_display_colour_volume",
    "ambient_viewing_environment",
    "content_light_level",
    "nominal_diffuse_white_luminance",
)


class HeicFile(DecodedFile):
    format = "HEIC"
    displayed = True

    def __init__(self, path: Path) -> None:
        content = path.read_bytes()
        self._heif = heif = Heif.of(content, _MOST_PIXELS)
        opened = _opened(content)
        self.info: dict[str, Any] = opened.info
        self._others = {
            "the further pictures": len(opened) > 1 or b"moov" in heif.kinds,
            "the depth map": self.info.get("depth_images"),
            "the gain map or other auxiliary images": self.info.get("aux") or heif.has_gain_map,
            "the motion photo's video": heif.has_video,
        }
        self.premultiplied = opened.premultiplied_alpha
        self.lossy = heif.lossy
        shape = plane_shape(opened.size[1], opened.size[0], opened.mode.startswith("RGB"))
        super().__init__(
            path, [PlaneLayout(shape, SampleType.of_depth(self.info["bit_depth"]), opened.has_alpha)]
        )

    def _decode(self) -> Iterator[Frame]:
        opened = _opened(self.path.read_bytes())
        yield Frame.from_channels(np.array(opened))  # A view would not keep its pixels from being freed.

    def metadata(self) -> Metadata:
        exif = (self.info.get("exif") or b"").removeprefix(EXIF_PREFIX) or None
        icc, xmp = self.info.get("icc_profile") or None, self.info.get("xmp") or None
        return Metadata(icc=icc, exif=exif, xmp=xmp, cicp=self._heif.cicp).unturned()

    def unportable(self) -> list[str]:
        return [name for name, present in self._others.items() if present]


def _opened(content: bytes) -> Any:
    return pillow_heif.open_heif(content, convert_hdr_to_8bit=False, hdr_to_16bit=False)


def read(path: Path) -> HeicFile:
    return HeicFile(path)


def write(output: Output, file: BinaryIO) -> None:
    (layout,), (frame,) = output.layouts, output.frames
    original = output.original if isinstance(output.original, HeicFile) else None
    info, metadata = original.info if original else {}, output.metadata.for_upright(layout)
    output.drop_unheld(original.unportable() if original else ())
    channels, bits = output.in_depth(frame.whole().channels(), (8, 10, 12))
    alpha = "a" if original and original.premultiplied else "A"
    mode = ("RGB" if layout.colour else "L") + alpha * layout.alpha + f";{bits}" * (bits > 8)
    lossless = output.quality is None and not (output.may_lose and layout.colour)
    primaries, transfer = metadata.cicp or ((2, 2) if metadata.icc else _SRGB)
    options = {key: info[key] for key in _STILL_TRUE if key in info and Change.UNITS not in output.changes}
    options |= {"icc_profile": metadata.icc, "xmp": metadata.xmp}
    options |= {"exif": metadata.exif and EXIF_PREFIX + metadata.exif, "bit_depth": bits}
    if (side := max(layout.shape[:2])) > _LONGEST_UNTILED or "tiling" in info:
        options["tile_size"] = _TILE * math.ceil(side / (_TILE * _MOST_TILES_A_SIDE))
    pillow_heif.encode(
        mode,
        (layout.shape[1], layout.shape[0]),
        channels.tobytes(),
        file,
        quality=_LOSSLESS if lossless else output.quality or _QUALITY,
        chroma=444 if lossless else info.get("chroma", 420),
        color_primaries=primaries,
        transfer_characteristics=transfer,
        matrix_coefficients=_AS_RGB if lossless and layout.colour else _BT_601,
        full_range_flag=1,
        enc_params={"preset": "fast", "tu-intra-depth": 1},
        **options,
    )
