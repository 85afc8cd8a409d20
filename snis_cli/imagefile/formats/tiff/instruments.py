"""What cameras and mapping programs say about the meaning of a page's values."""

import numpy as np
from tifffile import PHOTOMETRIC, TiffPage, TiffPages

from snis_cli.bayer.patterns import PATTERNS, shifted
from snis_cli.bayer.sites import turned_pattern
from snis_cli.imagefile.faults import UnsupportedError
from snis_cli.imagefile.planes import PlaneLayout, to_upright

_CFA_SIDES, _CFA_PATTERN, _CFA_COLOURS, _ACTIVE_AREA = 33421, 33422, 50710, 50829
_NO_DATA = 42113


def refuse_thumbnail(page: TiffPage, header: bytes) -> None:
    """Raw files are TIFFs that show a small preview first, and keep the picture where it is not copied."""
    hidden = any(inner.size > page.size or page.is_reduced > inner.is_reduced for inner in _sub_pages(page))
    if hidden or header[8:10] == b"CR":
        kind = "a DNG" if page.is_dng else "a camera's raw file, or another TIFF"
        raise UnsupportedError(
            f"{kind} whose first page is only a preview is not supported; "
            "convert it to a plain TIFF, as with 'dcraw -T -4' or darktable"
        )


def _sub_pages(page: TiffPage) -> list[TiffPage]:
    return [inner.aspage() for inner in TiffPages(page)] if page.subifds else []


def mosaic_of(page: TiffPage, layout: PlaneLayout) -> str | None:
    """The Bayer pattern of the upright plane."""
    if _CFA_PATTERN not in page.tags or page.samplesperpixel > 1:
        return None
    colours = list(page.tags.valueof(_CFA_COLOURS, (0, 1, 2)))
    pattern = "".join("RGBCMYW"[colours[number]] for number in page.tags.valueof(_CFA_PATTERN))
    if pattern in PATTERNS and tuple(page.tags.valueof(_CFA_SIDES, (2, 2))) == (2, 2):
        top, left = page.tags.valueof(_ACTIVE_AREA, (0, 0))[:2]
        stored = shifted(pattern, top, left)
        return turned_pattern(stored, layout.shape, lambda corner: to_upright(corner, layout.orientation))
    if page.photometric == PHOTOMETRIC.CFA:
        raise UnsupportedError("its colour filter is no Bayer pattern; demosaic it, as with darktable")
    return None


def nodata_of(page: TiffPage, layout: PlaneLayout) -> float | None:
    """GDAL's value for pixels outside the picture, as the samples hold it."""
    try:
        value = float(str(page.tags.valueof(_NO_DATA)).replace(",", "."))
    except ValueError:
        return None
    dtype = layout.sample.dtype
    if dtype.kind == "f":
        # The text is often the largest float, rounded outward or to six digits.
        largest = float(np.finfo(dtype).max)
        extreme = abs(abs(value) / largest - 1) < 1e-5
        return float(np.copysign(largest, value) if extreme else dtype.type(value))
    return value if value.is_integer() and np.iinfo(dtype).min <= value <= np.iinfo(dtype).max else None
