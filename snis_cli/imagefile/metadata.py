"""The metadata that can pass from one format to another."""

import re
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Self

from snis_cli.imagefile.faults import no_warnings
from snis_cli.imagefile.planes import PlaneLayout, known_orientation
from snis_cli.imagefile.zoom import Zoom

if TYPE_CHECKING:
    from PIL.Image import Exif

ORIENTATION = 274
EXIF_PREFIX = b"Exif\0\0"
_CAMERA = 34665
_SIDES = (256, 257, 40962, 40963)
_DENSITIES = (282, 283, 41486, 41487)  # On paper, and on the sensor.
_NAMES = {
    "dpi": "resolution",
    "icc": "ICC profile",
    "exif": "EXIF",
    "xmp": "XMP",
    "comment": "comment",
    "cicp": "colour primaries and transfer (cICP)",
}
_SRGB_PRIMARIES, _SRGB_TRANSFERS = (1, 2), (1, 2, 6, 13)  # 2 is unspecified, and shown as sRGB.


@dataclass(frozen=True)
class Metadata:
    """`exif` is a bare TIFF structure. `cicp` is H.273's primaries and transfer, unless they are sRGB's."""

    dpi: tuple[float, float] | None = None
    icc: bytes | None = None
    exif: bytes | None = None
    xmp: bytes | None = None
    comment: bytes | None = None
    cicp: tuple[int, int] | None = None

    def missing_from(self, other: "Metadata") -> list[str]:
        return [name for key, name in _NAMES.items() if getattr(self, key) and not getattr(other, key)]

    def only(self, kept: tuple[str, ...], most_dpi: float) -> Self:
        """What a format with a place for the fields `kept` can hold. EXIF takes a resolution beyond it."""
        fitted = replace(self, **dict.fromkeys(set(_NAMES) - set(kept)))
        if fitted.dpi and not 0.5 < min(fitted.dpi) <= max(fitted.dpi) <= most_dpi:
            return replace(
                fitted, dpi=None, exif=exif_with(self.exif, fitted.dpi) if "exif" in kept else None
            )
        return fitted

    def for_upright(self, layout: PlaneLayout) -> Self:
        """The same facts, for a copy that is stored upright and as grey or RGB, with no video behind it."""
        describes = b"RGB " if layout.colour else b"GRAY"
        fitted = replace(
            self,
            icc=self.icc if self.icc and self.icc[16:20] == describes else None,
            xmp=self.xmp and re.sub(rb"""(:(?:MotionPhoto|MicroVideo)(?:=["']|>))1""", rb"\g<1>0", self.xmp),
        )
        if layout.orientation >= 5 and self.dpi:
            fitted = replace(fitted, dpi=(self.dpi[1], self.dpi[0]))
        return fitted if layout.orientation == 1 else fitted.unturned()

    def unturned(self) -> Self:
        """The same facts, for pixels that have been turned upright."""
        return replace(
            self,
            exif=self.exif if not self.exif or exif_orientation(self.exif) == 1 else _upright_exif(self.exif),
            xmp=self.xmp and re.sub(rb"""(tiff:Orientation(?:=["']|>))\d""", rb"\g<1>1", self.xmp),
        )

    def resized(self, zoom: Zoom) -> Self:
        """The same facts, for a picture of the same size on paper with other pixels."""
        if not zoom:
            return self
        return replace(
            self,
            dpi=self.dpi and (self.dpi[0] * zoom.factor, self.dpi[1] * zoom.factor),
            exif=self.exif and resized_exif(self.exif, zoom),
        )


def cicp_of(primaries: int, transfer: int) -> tuple[int, int] | None:
    return None if primaries in _SRGB_PRIMARIES and transfer in _SRGB_TRANSFERS else (primaries, transfer)


def exif_with(block: bytes | None, dpi: tuple[float, float]) -> bytes | None:
    """An EXIF block that states `dpi`."""
    try:
        exif = parse_exif(block or b"")
        exif.update({282: dpi[0], 283: dpi[1], 296: 2})
        with no_warnings():
            return exif.tobytes().removeprefix(EXIF_PREFIX)
    except Exception:
        return None


def resized_exif(block: bytes, zoom: Zoom) -> bytes | None:
    try:
        exif = parse_exif(block)
        with no_warnings():
            for entries in (exif, exif.get_ifd(_CAMERA)):
                entries.update({code: zoom.side(entries[code]) for code in _SIDES if code in entries})
                entries.update({code: entries[code] * zoom.factor for code in _DENSITIES if code in entries})
            return exif.tobytes().removeprefix(EXIF_PREFIX)
    except Exception:
        return None  # Kept as it is, a block that cannot be rewritten would state the old resolution.


def parse_exif(block: bytes) -> "Exif":
    from PIL.Image import Exif

    exif = Exif()
    with no_warnings():
        exif.load(block)
    return exif


def exif_orientation(block: bytes | None) -> int:
    """The orientation in an EXIF block. Viewers show a picture with damaged EXIF as it is stored."""
    try:
        return known_orientation(parse_exif(block).get(ORIENTATION)) if block else 1
    except Exception:
        return 1


def _upright_exif(block: bytes) -> bytes | None:
    try:
        exif = parse_exif(block)
        exif[ORIENTATION] = 1
        with no_warnings():
            return exif.tobytes().removeprefix(EXIF_PREFIX)
    except Exception:
        return None  # Kept as it is, a block that cannot be rewritten would turn the picture twice.
