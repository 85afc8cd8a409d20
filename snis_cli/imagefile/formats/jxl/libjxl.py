"""The calls of libjxl's C interface. imagecodecs gives only pixels, with no header and no colour profile."""

import ctypes
import importlib
from collections.abc import Iterator
from contextlib import contextmanager
from ctypes import Structure, byref, c_double, c_float, c_int, c_size_t, c_uint32, c_void_p
from functools import cache
from typing import Any

from snis_cli.imagefile.faults import UnsupportedError
from snis_cli.imagefile.planes import DType

SUCCESS, MORE_OUTPUT, NEEDS_BUFFER, BASIC_INFO, COLOUR, FULL_IMAGE = 0, 2, 5, 0x40, 0x100, 0x1000
AS_STORED = 0  # Whose colour profile: the file's, not the decoded pixels'.
_TYPES = {"float32": 0, "uint8": 2, "uint16": 3, "float16": 5}
_OLDEST = 9000  # 0.9, since when the calls below have had these arguments.


def _fields(kind: Any, names: str) -> list[tuple[str, Any]]:
    return [(name, kind) for name in names.split()]


class BasicInfo(Structure):
    _fields_ = (
        *_fields(c_uint32, "have_container xsize ysize bits_per_sample exponent_bits_per_sample"),
        *_fields(c_float, "intensity_target min_nits"),
        ("relative_to_max_display", c_int),
        ("linear_below", c_float),
        *_fields(
            c_uint32, "uses_original_profile have_preview have_animation orientation num_color_channels"
        ),
        *_fields(c_uint32, "num_extra_channels alpha_bits alpha_exponent_bits alpha_premultiplied"),
        ("rest", c_uint32 * 33),
    )


class ColourEncoding(Structure):
    _fields_ = (
        *_fields(c_int, "colour_space white_point"),
        ("white_point_xy", c_double * 2),
        ("primaries", c_int),
        ("primaries_xy", c_double * 6),
        ("transfer_function", c_int),
        ("gamma", c_double),
        ("rendering_intent", c_int),
    )


class PixelFormat(Structure):
    _fields_ = (*_fields(c_uint32, "channels data_type endianness"), ("align", c_size_t))


class BitDepth(Structure):
    _fields_ = _fields(c_uint32, "type bits_per_sample exponent_bits_per_sample")


class _ColourManager(Structure):
    _fields_ = _fields(c_void_p, "fields_data set_fields init_data init source target run destroy")


UNSCALED = BitDepth(1)  # Samples of 10 bits run to 1023, and not to 65535.


def pixel_format(channels: int, dtype: DType) -> Any:
    return byref(PixelFormat(channels, _TYPES[dtype.name]))


@cache
def library() -> Any:
    """Looking for a name in a loaded extension also searches the libraries that it links."""
    found = ctypes.CDLL(importlib.import_module("imagecodecs._jpegxl").__file__)
    if not hasattr(found, "JxlGetDefaultCms") or found.JxlDecoderVersion() < _OLDEST:
        raise UnsupportedError(
            "this build of imagecodecs hides its libjxl; convert JPEG XL with djxl and cjxl"
        )
    for name in ("JxlDecoderCreate", "JxlEncoderCreate", "JxlEncoderFrameSettingsCreate"):
        getattr(found, name).restype = c_void_p
    found.JxlGetDefaultCms.restype = ctypes.POINTER(_ColourManager)
    found.JxlEncoderDistanceFromQuality.restype = c_float
    return found


def call(name: str, *arguments: Any) -> None:
    if getattr(library(), f"Jxl{name}")(*arguments) != SUCCESS:
        raise ValueError(f"libjxl failed in {name}")


@contextmanager
def created(kind: str) -> Iterator[c_void_p]:
    """A Decoder or an Encoder."""
    handle = c_void_p(getattr(library(), f"Jxl{kind}Create")(None))
    try:
        yield handle
    finally:
        getattr(library(), f"Jxl{kind}Destroy")(handle)


def advance(decoder: c_void_p, event: int) -> None:
    if library().JxlDecoderProcessInput(decoder) != event:
        raise ValueError("libjxl cannot decode it")


def icc_profile(decoder: c_void_p, whose: int) -> bytes:
    size = c_size_t()
    call("DecoderGetICCProfileSize", decoder, whose, byref(size))
    profile = ctypes.create_string_buffer(size.value)
    call("DecoderGetColorAsICCProfile", decoder, whose, profile, size)
    return profile.raw


def encoded_bytes(encoder: c_void_p) -> Iterator[bytes]:
    library().JxlEncoderCloseInput(encoder)
    buffer, status = ctypes.create_string_buffer(2**20), MORE_OUTPUT
    while status == MORE_OUTPUT:
        at, room = c_void_p(ctypes.addressof(buffer)), c_size_t(len(buffer))
        status = library().JxlEncoderProcessOutput(encoder, byref(at), byref(room))
        yield buffer.raw[: len(buffer) - room.value]
    if status != SUCCESS:
        raise ValueError("libjxl cannot encode it")
