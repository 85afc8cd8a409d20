"""Read JPEG files, and find what phones put behind the picture."""

import mmap
import re
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import Any

from PIL.JpegImagePlugin import JpegImageFile

from snis_cli.imagefile.faults import UnsupportedError
from snis_cli.imagefile.formats.jpeg.coding import Coding
from snis_cli.imagefile.formats.pillow import PillowFile
from snis_cli.imagefile.metadata import Metadata
from snis_cli.imagefile.planes import PlaneLayout
from snis_cli.imagefile.source import check_length

# Each 8 x 8 block of the brightness takes at least one bit.
MOST_PIXELS_PER_BYTE = 8 * 64
PICTURE_LIST = b"MPF\0"

_MARKER = re.compile(rb"\xff[^\x00\x01\xd0-\xd8\xff]")
_OWN_SEGMENTS = {b"Photoshop 3.0\0": "IPTC", b"http://ns.adobe.com/xmp/extension/\0": "extended XMP"}


class JpegFile(PillowFile):
    format = "JPEG"
    plugin = JpegImageFile
    lossy = True

    def _layout(self, image: Any) -> PlaneLayout:
        self.segments: list[tuple[str, bytes]] = image.applist
        self.coding = Coding.of(image)
        # libjpeg would allocate the whole picture and fill what is missing with grey.
        check_length(image.width * image.height / MOST_PIXELS_PER_BYTE, self.path.stat().st_size)
        return super()._layout(image)

    def metadata(self) -> Metadata:
        found = super().metadata()
        # Pillow makes up 72 dpi for EXIF that has no resolution.
        return replace(found, dpi=None) if found.dpi == (72, 72) and not self.info.get("jfif_unit") else found

    @cached_property
    def trailer(self) -> bytes:
        """What follows the picture, but for padding: a motion photo's video, a gain map, a second view."""
        with self.path.open("rb") as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as content:
            at = 2
            while (marker := _MARKER.search(content, at)) and marker[0] != b"\xff\xd9":
                at = marker.end() + int.from_bytes(content[marker.end() : marker.end() + 2])
            rest = content[marker.end() :] if marker else b""
        return rest if rest.strip(b"\0\xff\r\n ") else b""

    def unportable(self) -> list[str]:
        own = [
            name
            for start, name in _OWN_SEGMENTS.items()
            for _, body in self.segments
            if body.startswith(start)
        ]
        if b"ftyp" in self.trailer:
            own.append("the motion photo's video")
        if self.trailer.startswith(b"\xff\xd8") or (self.trailer and b"ftyp" not in self.trailer):
            own.append("what follows the picture, such as a gain map or further pictures")
        return own


def read(path: Path) -> JpegFile:
    try:
        return JpegFile(path)
    except SyntaxError as error:
        if "-bit layers" not in str(error):
            raise
        raise UnsupportedError("JPEG of more than 8 bits is not supported; convert it to TIFF") from error
