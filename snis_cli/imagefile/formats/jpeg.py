"""JPEG, through Pillow."""

from dataclasses import replace
from pathlib import Path
from typing import Any, BinaryIO

from PIL import Image
from PIL.JpegImagePlugin import JpegImageFile

from snis_cli.imagefile.faults import UnsupportedError
from snis_cli.imagefile.formats.pillow import PillowFile, save_options
from snis_cli.imagefile.metadata import EXIF_PREFIX, Metadata, resized_exif
from snis_cli.imagefile.output import Output
from snis_cli.imagefile.planes import BYTES, PlaneLayout
from snis_cli.imagefile.source import check_length

_QUALITY = 98
_LONGEST_SEGMENT = 65_000
# Each 8 x 8 block of the brightness takes at least one bit.
_MOST_PIXELS_PER_BYTE = 8 * 64
# The encoder writes these anew; the last lists further pictures in the file, which are not copied.
_NOT_COPIED = (b"JFIF\0", b"JFXX\0", b"Adobe", b"MPF\0")


class JpegFile(PillowFile):
    format = "JPEG"
    plugin = JpegImageFile

    def _layout(self, image: Any) -> PlaneLayout:
        self.segments: list[tuple[str, bytes]] = image.applist
        # libjpeg would allocate the whole picture and fill what is missing with grey.
        check_length(image.width * image.height / _MOST_PIXELS_PER_BYTE, self.path.stat().st_size)
        return super()._layout(image)

    def metadata(self) -> Metadata:
        found = super().metadata()
        # Pillow makes up 72 dpi for EXIF that has no resolution.
        return replace(found, dpi=None) if found.dpi == (72, 72) and not self.info.get("jfif_unit") else found


def read(path: Path) -> JpegFile:
    try:
        return JpegFile(path)
    except SyntaxError as error:
        if "-bit layers" not in str(error):
            raise
        raise UnsupportedError("JPEG of more than 8 bits is not supported; convert it to TIFF") from error


def write(output: Output, file: BinaryIO) -> None:
    (layout,), (frame,) = output.layouts, output.frames
    if layout.cmyk:
        inks = b"".join(band.inks(BYTES).tobytes() for band in frame.bands())
        image = Image.frombytes("CMYK", (layout.shape[1], layout.shape[0]), inks)
    else:
        image = Image.fromarray(frame.whole().channels())
    original = output.original
    options = _carried(original, output) if isinstance(original, JpegFile) else _options(output)
    image.save(file, "JPEG", quality=_QUALITY, subsampling=0, **options)


def _options(output: Output) -> dict[str, Any]:
    """Pillow splits a profile over segments, but anything else has to fit in one."""
    return {
        name: value
        for name, value in save_options(output.metadata).items()
        if name == "icc_profile" or len(value) <= _LONGEST_SEGMENT
    }


def _carried(original: JpegFile, output: Output) -> dict[str, Any]:
    """The source's metadata, byte for byte, as segments for Pillow to write behind its own first one."""
    segments = []
    for name, body in original.segments:
        if output.zoom and body.startswith(EXIF_PREFIX):
            body = EXIF_PREFIX + (resized_exif(body, output.zoom) or b"")
        if not body.startswith(_NOT_COPIED) and len(body) < 0xFFFE:
            marker = 0xFE if name == "COM" else 0xE0 + int(name.removeprefix("APP"))
            segments.append(bytes([0xFF, marker]) + (len(body) + 2).to_bytes(2) + body)
    dpi = output.metadata.dpi if original.info.get("jfif_unit") else None
    return {"extra": b"".join(segments), "dpi": dpi or (0, 0)}
