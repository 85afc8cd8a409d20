"""What the cards of a FITS header say about the pixels, and how they follow a change of size."""

import re
import string
from typing import Any

from astropy.io import fits

from snis_cli.bayer.patterns import PATTERNS, shifted
from snis_cli.imagefile.output import Change
from snis_cli.imagefile.zoom import Zoom

_AXIS_NAMES = {"TIME": "T", "UTC": "T", "TAI": "T", "TT": "T", "MJD": "T", "STOKES": "C", "RGB": "C"}
_PIXEL_SIZES = ("XPIXSZ", "YPIXSZ", "PIXSIZE1", "PIXSIZE2", "PIXSCALE", "SECPIX", "SECPIX1", "SECPIX2")
_PLATE_PIXEL_SIZES = ("XPIXELSZ", "YPIXELSZ")  # Of a DSS plate solution, like CNPIX.
_SECTIONS = r"(DATA|TRIM|BIAS|CCD|DET|AMP)SEC\w?"
# What turns the sum of a star's pixels into its flux.
_PHOTOMETRY = r"PHOT(FLAM|FNU|ZP|MJSR|UJA2)|MAG_?Z(ERO|PT?)|ZEROPO?I?N?T|ZP|FLUXMAG0|PIXAR_(SR|A2)"
_LEVELS = r"BUNIT|E?GAIN|RDNOISE|SATURATE|SATLEVEL|MAXLIN|PEDESTAL|BLKLEVEL|C(BLACK|WHITE)|SKY(LEVEL|SIG)?"
_FALSE_AFTER = {
    Change.UNITS: f"{_LEVELS}|{_PHOTOMETRY}",
    Change.SIZE: f"{_SECTIONS}|{_PHOTOMETRY}|BAYERPAT|[XY]BAYROFF",
}
# Extensions that hold a distortion of the coordinates, and no picture.
_DISTORTION_TABLES = ("WCSDVARR", "D2IMARR")


def mended(header: Any) -> Any:
    """A copy with spaces for the control characters that cameras write and astropy refuses."""
    # Every public way to a card's text parses it first, and raises.
    images = (card._image or card.image for card in header.cards)
    return fits.Header([fits.Card.fromstring(re.sub(r"[^ -~]", " ", image)) for image in images])


def _number(header: Any, key: str, default: float) -> float:
    try:
        return float(header.get(key, default))
    except (TypeError, ValueError, fits.VerifyError):
        return default


def _text(header: Any, key: str) -> str:
    try:
        return str(header.get(key, "")).strip().upper()
    except fits.VerifyError:
        return ""


def mosaic_in(header: Any, shape: tuple[int, ...]) -> str | None:
    """The Bayer pattern in stored order. BAYERPAT starts at the top row, which may be stored last."""
    pattern = _text(header, "BAYERPAT")
    # Programs leave the card in the three planes that they have demosaiced.
    if pattern not in PATTERNS or shape[:-2] == (3,):
        return None
    rows = _number(header, "YBAYROFF", _number(header, "BAYOFFY", 0))
    columns = _number(header, "XBAYROFF", _number(header, "BAYOFFX", 0))
    if _text(header, "ROWORDER") == "BOTTOM-UP":
        rows += shape[-2] - 1
    return shifted(pattern, int(rows), int(columns))


def axes_in(header: Any, count: int) -> str:
    """A letter for each of the `count` axes beyond the first two, slowest first."""
    return "".join(_AXIS_NAMES.get(_text(header, f"CTYPE{axis}"), "Q") for axis in range(count + 2, 2, -1))


def is_distortion_table(header: Any) -> bool:
    return _text(header, "EXTNAME") in _DISTORTION_TABLES


def has_fixed_size(header: Any) -> bool:
    """Whether its sky positions go through a table or a function of pixels that `resize` cannot follow."""
    tabulated = any(_text(header, f"CTYPE{axis}").endswith("-TAB") for axis in (1, 2))
    return tabulated or any(re.fullmatch(r"(C[PQ]|D2IM)DIS\d[A-Z]?|AXISCORR", key) for key in header)


def remove_false(header: Any, changes: Change) -> list[str]:
    """Gives the keys that it removed, but for the checksums and extremes, which nobody will miss."""
    pattern = "|".join(keys for false_after, keys in _FALSE_AFTER.items() if changes & false_after)
    false = [key for key in header if key and re.fullmatch(pattern, key)]
    for key in ("CHECKSUM", "DATASUM", "DATAMIN", "DATAMAX", *false):
        header.remove(key, ignore_missing=True, remove_all=True)
    return false


def resize(header: Any, zoom: Zoom) -> None:
    """Change the sides, and keep every point of the picture at its place in the sky."""
    for key in ("NAXIS1", "NAXIS2"):
        header[key] = zoom.side(header[key])
    for version in ("", *string.ascii_uppercase):
        if any(f"{key}{version}" in header for key in ("CTYPE1", "CRPIX1", "CRVAL1", "CDELT1", "CD1_1")):
            for axis in (1, 2):
                centre, step = f"CRPIX{axis}{version}", f"CDELT{axis}{version}"
                header[centre] = zoom.position(_number(header, centre, 0), first=1)
                if not any(re.fullmatch(rf"CD\d_\d{version}|CD00\d00\d", key) for key in header):
                    header.setdefault(step, 1.0)
    for key in set(header):
        if power := _power(key):
            header[key] = _number(header, key, 0) * zoom.factor**power
        elif key in ("LTV1", "LTV2"):
            header[key] = zoom.position(_number(header, key, 0), first=1)


def _power(key: str) -> int:
    """The power of the zoom by which a card's value grows."""
    key = re.sub(r"^(CD|PC)00(\d)00(\d)$", r"\1\2_\3", key)  # The matrices as they were first named.
    if key in _PIXEL_SIZES + _PLATE_PIXEL_SIZES or re.fullmatch(r"CDELT[12][A-Z]?|CD\d_[12][A-Z]?", key):
        return -1
    if match := re.fullmatch(r"PC(\d)_(\d)[A-Z]?", key):  # CDELT has scaled its first two rows.
        return (match[1] in "12") - (match[2] in "12")
    if match := re.fullmatch(r"[AB]P?_(\d+)_(\d+)", key):  # SIP's polynomials, from pixels to pixels.
        return 1 - int(match[1]) - int(match[2])
    return 1 if re.fullmatch(r"LTM[12]_[12]|[AB]_DMAX|CNPIX[12]", key) else 0
