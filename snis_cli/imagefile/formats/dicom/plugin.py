"""A decoder for pydicom, through imagecodecs. Its own need further libraries for most of these syntaxes."""

from contextlib import suppress
from typing import Any

import imagecodecs
import numpy as np
from pydicom import uid
from pydicom.pixels.decoders.base import get_decoder
from pydicom.pixels.utils import _get_jpg_parameters

from snis_cli.imagefile.formats.jpeg2000 import Header

NAME = "snis"
_LOSSY_JPEG = (uid.JPEGBaseline8Bit, uid.JPEGExtended12Bit)
_JPEG_2000 = (uid.JPEG2000Lossless, uid.JPEG2000, uid.HTJ2KLossless, uid.HTJ2KLosslessRPCL, uid.HTJ2K)
SYNTAXES = (*_LOSSY_JPEG, uid.JPEGLossless, uid.JPEGLosslessSV1, *uid.JPEGLSTransferSyntaxes, *_JPEG_2000)
_END = b"\xff\xd9"


def is_available(syntax: str) -> bool:
    return syntax in SYNTAXES


def register(syntax: uid.UID) -> None:
    with suppress(ValueError):  # It is there already.
        get_decoder(syntax).add_plugin(NAME, (__name__, "decode"))


def decode(content: bytes, runner: Any) -> bytearray:
    """One frame, interleaved. pydicom then sees to the sign and the colours."""
    syntax = runner.transfer_syntax
    if _END not in content[-16:]:
        raise EOFError("a frame's end marker is missing")
    if syntax in _JPEG_2000:
        sides = Header.of(content).layout.shape[:2]
    else:
        stated = _get_jpg_parameters(content)
        sides = (stated["height"], stated["width"])
    if sides != (runner.rows, runner.columns):
        raise ValueError("a frame has another size than the header says")
    if syntax in _JPEG_2000:
        pixels = imagecodecs.jpeg2k_decode(content)
        if runner.samples_per_pixel == 3 and runner.photometric_interpretation in ("YBR_ICT", "YBR_RCT"):
            runner.set_option("photometric_interpretation", "RGB")
    elif syntax in uid.JPEGLSTransferSyntaxes:
        pixels = imagecodecs.jpegls_decode(content)
    else:
        as_stored: Any = "RGB" if runner.samples_per_pixel == 3 else None
        pixels = imagecodecs.jpeg8_decode(content, colorspace=as_stored, outcolorspace=as_stored)
    runner.set_option("planar_configuration", 0)
    return bytearray(np.ascontiguousarray(pixels, f"<{pixels.dtype.kind}{runner.bits_allocated // 8}"))
