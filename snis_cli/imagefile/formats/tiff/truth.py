"""Which tags stay true when a page's values, type, units or size change, and what becomes of the rest."""

import re
from collections.abc import Iterable, Iterator
from typing import Any

from tifffile import DATATYPE, PHOTOMETRIC, TIFF, TiffPage, imagej_metadata_tag

from snis_cli.imagefile import ome
from snis_cli.imagefile.formats.tiff import geometry, tags
from snis_cli.imagefile.formats.tiff.pages import Model, PageKind
from snis_cli.imagefile.formats.tiff.reader import TiffFile
from snis_cli.imagefile.output import Change, Output
from snis_cli.imagefile.planes import PlaneLayout

_GDAL, _IMAGEJ_COUNTS, _IMAGEJ = 42112, 50838, 50839
_FIRST_PRIVATE = 32768

# The changes that make a tag false.
_FALSE_AFTER = {
    # DNG's digests and identifier of the raw data, and its noise profile.
    **dict.fromkeys((50781, 50935, 50972, 51041, 51111), Change.VALUES),
    # The range of the samples, and tables that they index.
    **dict.fromkeys((280, 281, 290, 291, 301, tags.COLOUR_MAP, 340, 341), Change.TYPE | Change.UNITS),
    # Black and white levels, a linearisation, and a scale from values to grey levels.
    **dict.fromkeys((50712, 50713, 50714, 50715, 50716, 50717, 33445, 33446), Change.UNITS),
    # A colour filter, a fax's damaged lines, and regions in pixels.
    **dict.fromkeys(
        (326, 327, 328, 343, 33421, 33422, 33300, 33301, 50719, 50720, 50829, 50830), Change.SIZE
    ),
}
# The private tags that are brought up to date below, or describe the picture and not its pixels: rights,
# captions, exposure, Windows' properties, the map projection and the no-data value.
_UNDERSTOOD = {
    *geometry.GEO_TAGS,
    _GDAL,
    _IMAGEJ_COUNTS,
    _IMAGEJ,
    tags.ICC,
    33432,
    33723,
    34377,
    33434,
    33437,
}
_UNDERSTOOD |= {34855, 36867, 36868, 37386, *range(40091, 40096), 50341, 34735, 34736, 34737, 42113, 42016}

_GDAL_ITEMS = {
    Change.VALUES: rb"STATISTICS_\w+",
    Change.TYPE: rb"NBITS",
    Change.UNITS: rb"SCALE|OFFSET|UNITTYPE|units|scale_factor|add_offset|valid_range|valid_min|valid_max",
}
_IMAGEJ_LINES = {
    Change.TYPE | Change.UNITS: ("display range", rb"min|max"),
    Change.UNITS: ("calibration", rb"cf|c\d|vunit|zeroclip"),
}
_IMAGEJ_FIELDS = {"Ranges": Change.TYPE | Change.UNITS, "ROI": Change.SIZE, "Overlays": Change.SIZE}


def states_old_values(page: TiffPage) -> bool:
    """Whether any tag would be false in a copy that differs only in its values."""
    stale = any(Change.VALUES in _FALSE_AFTER.get(tag.code, Change.SIZE) for tag in page.tags)
    return stale or "STATISTICS_" in str(page.tags.valueof(_GDAL, ""))


def true_tags(
    page: TiffPage, kind: PageKind, written: PlaneLayout, output: Output, original: TiffFile
) -> list[tags.Tag]:
    """The tags of the copy of `page`."""
    changes, thresholded = output.changes, written.bilevel and not kind.first.bilevel
    widened = (kind.bits < 8 and not written.bilevel) or kind.model in (Model.PALETTE, Model.RENDERED)
    if widened or thresholded:
        changes |= Change.TYPE | Change.UNITS if thresholded else Change.TYPE
    found = {tag[0]: tag for tag in tags.carried_tags(page, original.file)}
    if page.photometric == PHOTOMETRIC.PALETTE:
        found.pop(tags.COLOUR_MAP, None)  # Applied to the pixels, or written with them.
    false = {code for code in found if code in _FALSE_AFTER and changes & _FALSE_AFTER[code]}
    if thresholded:
        structural = page.is_imagej or page.is_ome or page.is_shaped
        false |= {tags.ICC, _IMAGEJ_COUNTS, _IMAGEJ, *[tags.DESCRIPTION] * structural} & set(found)
    unknown = {code for code in found if code >= _FIRST_PRIVATE} - _UNDERSTOOD - set(_FALSE_AFTER) - false
    output.drop(_names(false - {tags.DESCRIPTION} if page.is_shaped else false))
    if Change.SIZE in changes:
        output.drop(_names(unknown), "snis cannot bring it to the new size")
        false |= unknown
    elif Change.UNITS in changes and unknown:
        output.warnings.append(f"kept unread, and may state the old units: {', '.join(_names(unknown))}")

    carried = []
    for code, datatype, count, value, once in (tag for code, tag in found.items() if code not in false):
        if output.zoom and code in geometry.GEO_TAGS and datatype == DATATYPE.DOUBLE:
            value = geometry.resized_geo_tag(page, code, value, output.zoom)
        elif code == tags.DESCRIPTION and isinstance(value, bytes):
            value = _description(value, page, changes, written, output, original)
            if page.is_shaped and b'"shape"' in value and kind.model is Model.PALETTE and kind.first.colour:
                value = tags.with_colour_axis(value)
        elif code == _GDAL and isinstance(value, bytes):
            value = _gdal_metadata(value, changes, output)
        carried.append((code, datatype, count, value, once))
    return list(_with_imagej_fields(carried, page, changes, output))


def _names(codes: Iterable[int]) -> list[str]:
    return [TIFF.TAGS.get(code, f"tag {code}") for code in sorted(codes)]


def _description(
    text: bytes, page: TiffPage, changes: Change, written: PlaneLayout, output: Output, original: TiffFile
) -> bytes:
    if output.zoom:
        text = geometry.resized_description(text, page, output.zoom)
    if ome.is_ome(text):
        retyped = changes & (Change.TYPE | Change.UNITS) and not written.bilevel
        text = ome.updated(text, written.sample.dtype if retyped else None, output.zoom)
        if output.zoom and re.search(rb"<(\w+:)?ROI\b", text):
            output.warnings.append("its OME regions of interest stay in the old pixels")
        return ome.renamed(text, original.path, output.final)
    for false_after, (name, keys) in _IMAGEJ_LINES.items() if text.startswith(b"ImageJ=") else ():
        if changes & false_after:
            text, count = re.subn(rb"(?m)^(%b)=.*\n" % keys, b"", text)
            output.drop([f"ImageJ's {name}"] if count and Change.UNITS in changes else [])
    return text


def _gdal_metadata(xml: bytes, changes: Change, output: Output) -> bytes:
    names = b"|".join(keys for false_after, keys in _GDAL_ITEMS.items() if changes & false_after)
    item = re.compile(rb"""\s*<Item\b[^>]*?\sname=["'](%b)["'][^>]*?(?:/>|>[^<]*</Item>)""" % names)
    output.drop(
        f"GDAL's {name.decode().partition('STATISTICS_')[0] or 'STATISTICS'}" for name in item.findall(xml)
    )
    return item.sub(b"", xml)


def _with_imagej_fields(
    carried: list[tags.Tag], page: TiffPage, changes: Change, output: Output
) -> Iterator[tags.Tag]:
    """ImageJ packs its display ranges and regions into one tag with its labels and lookup tables."""
    has_fields = changes != Change.VALUES and any(tag[0] == _IMAGEJ for tag in carried)
    fields: Any = page.tags.valueof(_IMAGEJ) if has_fields else None
    false = [
        name
        for name, after in _IMAGEJ_FIELDS.items()
        if changes & after and isinstance(fields, dict) and name in fields
    ]
    yield from (tag for tag in carried if not false or tag[0] not in (_IMAGEJ_COUNTS, _IMAGEJ))
    if false:
        output.drop(f"ImageJ's {name}" for name in false)
        yield from imagej_metadata_tag(
            {name: fields[name] for name in fields if name not in false}, page.parent.byteorder
        )
