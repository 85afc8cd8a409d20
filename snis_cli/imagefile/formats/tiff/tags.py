"""Carry tags from a page to its restored copy, and between TIFF and other formats."""

import json
from collections.abc import Iterator
from fractions import Fraction
from typing import Any, BinaryIO

from tifffile import DATATYPE, TiffPage, TiffTag

from snis_cli.imagefile.formats.tiff.exif import exif_of
from snis_cli.imagefile.metadata import Metadata
from snis_cli.imagefile.zoom import SAME_SIZE, Zoom

# tifffile's form: code, type, count, value, and whether it is for the first page only.
Tag = tuple[int, int, int | None, Any, bool]

DESCRIPTION, COLOUR_MAP, XMP, ICC, PHOTOSHOP_LAYERS = 270, 320, 700, 34675, 37724

# Tags on how the pixels are stored; the writer sets its own.
_STORAGE = {256, 257, 258, 259, 262, 266, 273, 277, 278, 279, 284, 288, 289, 292, 293, 317, 322, 323, 324}
_STORAGE |= {325, 338, 339, 347, *range(512, 522), 529, 530, 531, 532, 32995, 32996, 32997, 32998, 50674}
WRITTEN_ANEW = _STORAGE | {282, 283, 296}  # With the resolution.
# Tags that hold positions in the old file, or (Photoshop's layers) a second copy of the old pixels.
_POINTERS = {330, 400, 33628, 33629, 33630, 33631, 34412, 34665, 34853, 40965, PHOTOSHOP_LAYERS}
_IMMOVABLE = {
    330: "the pyramid levels or previews in sub-directories",
    33628: "MetaMorph's tags",
    34412: "Zeiss LSM's tag",
    PHOTOSHOP_LAYERS: "Photoshop's layers",
}
# The description and ImageJ's binary metadata.
_ONCE_A_STACK = {DESCRIPTION, 50838, 50839}


def raw_value(tag: TiffTag, file: BinaryIO) -> bytes:
    """A tag's bytes, untouched by the parsing that tifffile gives known tags."""
    file.seek(tag.valueoffset)
    return file.read(tag.valuebytecount)


def carried_tags(page: TiffPage, file: BinaryIO) -> Iterator[Tag]:
    """The tags of `page` that can move to another file, in the page's byte order."""
    dropped = WRITTEN_ANEW | _POINTERS
    for tag in page.tags:
        if tag.code not in dropped and tag.dtype not in (DATATYPE.IFD, DATATYPE.IFD8) and tag.count:
            value: Any = raw_value(tag, file)
            # tifffile miscounts rationals that are given as bytes.
            if tag.dtype in (DATATYPE.RATIONAL, DATATYPE.SRATIONAL):
                order: Any = "little" if page.parent.byteorder == "<" else "big"
                signed = tag.dtype == DATATYPE.SRATIONAL
                value = [
                    int.from_bytes(value[at : at + 4], order, signed=signed) for at in range(0, len(value), 4)
                ]
            yield (tag.code, int(tag.dtype), tag.count, value, tag.code in _ONCE_A_STACK)


def immovable(page: TiffPage) -> list[str]:
    """The names of what a page loses when it is written anew."""
    return [name for code, name in _IMMOVABLE.items() if code in page.tags]


def resolution_of(page: TiffPage, zoom: Zoom = SAME_SIZE) -> dict[str, Any]:
    """The page's resolution as arguments for tifffile's writer."""
    pair = [page.tags.valueof(code) for code in (282, 283)]
    if not all(isinstance(ratio, tuple) and len(ratio) == 2 and ratio[1] for ratio in pair):
        return {}
    unit = page.tags.valueof(296, 2)
    # Without a unit the pair is only the pixels' shape, except to ImageJ, which has its unit elsewhere.
    if zoom and (unit != 1 or page.parent.is_imagej or pair != [(1, 1)] * 2):
        scaled = [Fraction(*ratio) * zoom.ratio for ratio in pair]
        pair = [
            each.limit_denominator((2**32 - 1) // (int(each) + 1) or 1).as_integer_ratio() for each in scaled
        ]
    return {"resolution": tuple(pair), "resolutionunit": unit if unit in range(1, 6) else 1}


def metadata_of(page: TiffPage, file: BinaryIO) -> Metadata:
    def raw(code: int) -> bytes | None:
        return raw_value(page.tags[code], file) if code in page.tags else None

    dpi = None
    resolution = resolution_of(page)
    if per_inch := {2: 1.0, 3: 2.54}.get(resolution.get("resolutionunit", 1)):
        across, down = (per_inch * count / length for count, length in resolution["resolution"])
        dpi = (across, down) if across > 0 and down > 0 else None
    structural = page.is_imagej or page.is_ome or page.is_shaped
    comment = None if structural else (raw(DESCRIPTION) or b"").rstrip(b"\0") or None
    return Metadata(dpi, raw(ICC), exif_of(page, file), raw(XMP), comment)


def with_colour_axis(description: bytes) -> bytes:
    """tifffile's own description of an array, for a palette image that has become RGB."""
    if not description.startswith(b"{"):
        return b""
    fields = json.loads(description.rstrip(b"\0"))
    fields["shape"].append(3)
    if "axes" in fields:
        fields["axes"] += "S"
    return json.dumps(fields).encode()
