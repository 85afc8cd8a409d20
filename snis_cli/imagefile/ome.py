"""Edit OME-XML as text, so that all that is not named here stays as it was, byte for byte."""

import html
import os
import re
from pathlib import Path, PurePath

from snis_cli.errors import SnisError
from snis_cli.imagefile.planes import DType
from snis_cli.imagefile.zoom import Zoom

TYPES = {"float32": "float", "float64": "double"}
TYPES |= {f"{sign}int{bits}": f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32)}
# An attribute that names a file, its quoted value, and that file's UUID if it follows.
_REFERENCE = rb"""(\s(?:FileName|MetadataFile)=)("[^"]*"|'[^']*')(?=\s*>\s*([^<\s]+)|)"""


def is_ome(description: bytes) -> bool:
    return description.rstrip(b"\0 \r\n").endswith(b"OME>")


def updated(xml: bytes, dtype: DType | None, zoom: Zoom) -> bytes:
    """OME-XML for resized pixels, and for samples that fill `dtype` if one is given."""
    if dtype is not None:
        if dtype.name not in TYPES:
            raise SnisError(f"OME cannot hold {dtype.name} samples; use --dtype float32")
        kind = TYPES[dtype.name].encode()
        xml = re.sub(rb"""(<(?:\w+:)?Pixels\b[^>]*?\s(?:Pixel)?Type=["'])\w+""", rb"\g<1>" + kind, xml)
        xml = re.sub(rb"""\sSignificantBits=["']\d+["']""", b"", xml)
    if zoom:
        xml = re.sub(rb"<(?:\w+:)?Pixels\b[^>]*", lambda pixels: _resized(pixels[0], zoom), xml)
    return xml


def file_names(xml: bytes) -> set[str]:
    return {_unescaped(found[2]) for found in re.finditer(_REFERENCE, xml)}


def stems(xml: bytes) -> set[str]:
    """What a set's files are called, whatever extension they have been given."""
    return {PurePath(name).stem for name in file_names(xml)}


def renamed(xml: bytes, source: Path, final: Path) -> bytes:
    """Follow `source` to its new name. If only the extension is new, the rest of its set gets that too."""
    own = re.search(rb"""<(?:\w+:)?OME\b[^>]*?\sUUID=["']([^"']+)""", xml)
    whole_set = source.stem == final.stem and source.suffix != final.suffix

    def follow(found: re.Match[bytes]) -> bytes:
        old = name = _unescaped(found[2])
        if name == source.name or (own and own[1] == found[3]):
            name = final.name
        elif whole_set and not name.lower().endswith((".ome", ".xml")):
            name = os.path.splitext(name)[0] + final.suffix
        quoted = f'"{html.escape(name)}"'.encode("ascii", "xmlcharrefreplace")
        return found[0] if name == old else found[1] + quoted

    return re.sub(_REFERENCE, follow, xml)


def _unescaped(quoted: bytes) -> str:
    return html.unescape(quoted[1:-1].decode(errors="replace"))


def _resized(element: bytes, zoom: Zoom) -> bytes:
    sides, steps = rb"""(\sSize[XY]=["'])(\d+)""", rb"""(\sPhysicalSize[XY]=["'])([^"']+)"""
    element = re.sub(sides, lambda found: b"%b%d" % (found[1], zoom.side(int(found[2]))), element)
    return re.sub(steps, lambda found: b"%b%r" % (found[1], float(found[2]) / zoom.factor), element)
