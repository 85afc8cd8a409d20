"""Group 4 fax coding, for TIFF and PDF. Only Pillow's libtiff encodes it."""

import io

from snis_cli.arrays import Array


def group_4(pixels: Array) -> bytes:
    """One strip, in which the zeros of `pixels` are the black runs."""
    from PIL import Image
    from PIL.TiffImagePlugin import STRIPBYTECOUNTS, STRIPOFFSETS, TiffImageFile

    encoded = io.BytesIO()
    Image.fromarray(pixels == 0).save(encoded, "TIFF", compression="group4", strip_size=2**31 - 1)
    encoded.seek(0)
    tags = TiffImageFile(encoded).tag_v2
    (start,), (length,) = tags[STRIPOFFSETS], tags[STRIPBYTECOUNTS]
    return encoded.getvalue()[start : start + length]
