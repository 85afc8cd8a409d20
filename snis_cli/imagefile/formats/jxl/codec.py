"""Read and write JPEG XL. libjxl turns the picture upright, whatever EXIF says."""

from collections.abc import Iterator
from contextlib import contextmanager
from ctypes import byref, c_float, c_size_t, c_void_p
from pathlib import Path
from typing import BinaryIO

import imagecodecs
import numpy as np

from snis_cli.imagefile.faults import UnsupportedError
from snis_cli.imagefile.formats.boxes import boxes_in, exif_in_box
from snis_cli.imagefile.formats.jxl import libjxl
from snis_cli.imagefile.formats.jxl.libjxl import BasicInfo, ColourEncoding, call, library
from snis_cli.imagefile.metadata import Metadata
from snis_cli.imagefile.output import Output
from snis_cli.imagefile.planes import Frame, PlaneLayout, SampleType, plane_shape
from snis_cli.imagefile.source import DecodedFile, check_length, check_size

_QUALITY, _EFFORT = 95, 5
_EFFORT_SETTING = 0
_BARE = b"\xff\x0a"
_D65 = 1
_MOST_PIXELS_PER_BYTE = 2**20  # A group of at most 1024 x 1024 takes 12 bits in the table of contents.
_EXPONENT_BITS = {"float16": 5, "float32": 8}
_LARGEST_UNPACKED = 64 << 20


class JxlFile(DecodedFile):
    format = "JPEG XL"
    displayed = True

    def __init__(self, path: Path) -> None:
        content = path.read_bytes()
        self._boxes = {} if content.startswith(_BARE) else _metadata_boxes(content)
        self.info, self.encoding = BasicInfo(), ColourEncoding()
        with self._decoder(content) as decoder:
            self._icc = libjxl.icc_profile(decoder, libjxl.AS_STORED)
        info = self.info
        if info.have_animation:
            raise UnsupportedError("animated JPEG XL is not supported; convert it to APNG with djxl")
        if self._icc[16:20] == b"CMYK" or (info.bits_per_sample > 16 and not info.exponent_bits_per_sample):
            raise UnsupportedError("JPEG XL in CMYK or of over 16 bits is not supported; convert it to TIFF")
        sample = SampleType.of_depth(max(info.bits_per_sample, 8))
        if info.exponent_bits_per_sample:
            sample = SampleType.of(np.float16 if info.bits_per_sample <= 16 else np.float32)
        self.premultiplied = bool(info.alpha_premultiplied)
        self.lossy = not info.uses_original_profile or b"jbrd" in self._boxes  # The latter was a JPEG.
        shape = plane_shape(info.ysize, info.xsize, info.num_color_channels == 3)
        super().__init__(path, [PlaneLayout(shape, sample, alpha=info.alpha_bits > 0)])

    @contextmanager
    def _decoder(self, content: bytes) -> Iterator[c_void_p]:
        """One that has read the headers."""
        with libjxl.created("Decoder") as decoder:
            call("DecoderSubscribeEvents", decoder, libjxl.BASIC_INFO | libjxl.COLOUR | libjxl.FULL_IMAGE)
            call("DecoderSetInput", decoder, content, c_size_t(len(content)))
            libjxl.advance(decoder, libjxl.BASIC_INFO)
            call("DecoderGetBasicInfo", decoder, byref(self.info))
            check_size(self.info.ysize, self.info.xsize)
            check_length(self.info.ysize * self.info.xsize / _MOST_PIXELS_PER_BYTE, len(content))
            libjxl.advance(decoder, libjxl.COLOUR)
            found = library().JxlDecoderGetColorAsEncodedProfile(
                decoder, libjxl.AS_STORED, byref(self.encoding)
            )
            self.by_profile = found != libjxl.SUCCESS
            yield decoder

    def _decode(self) -> Iterator[Frame]:
        layout, content = self.layouts[0], self.path.read_bytes()
        count = self.info.num_color_channels + layout.alpha
        channels = np.empty((*layout.shape[:2], count), self.dtype)
        with self._decoder(content) as decoder:
            if self.by_profile and not self.info.uses_original_profile:  # It would come out as linear sRGB.
                call("DecoderSetCms", decoder, library().JxlGetDefaultCms().contents)
                call("DecoderSetOutputColorProfile", decoder, None, self._icc, c_size_t(len(self._icc)))
            libjxl.advance(decoder, libjxl.NEEDS_BUFFER)
            buffer = (c_void_p(channels.ctypes.data), c_size_t(channels.nbytes))
            call("DecoderSetImageOutBuffer", decoder, libjxl.pixel_format(count, self.dtype), *buffer)
            if self.dtype == np.uint16:
                call("DecoderSetImageOutBitDepth", decoder, byref(libjxl.UNSCALED))
            libjxl.advance(decoder, libjxl.FULL_IMAGE)
        yield Frame.from_channels(channels)

    def metadata(self) -> Metadata:
        encoding, exif = self.encoding, exif_in_box(self._boxes.get(b"Exif", b""))
        codes = (encoding.primaries or 1, encoding.transfer_function)
        is_srgb = not self.by_profile and encoding.white_point == _D65 and codes == (1, 13)
        found = Metadata(icc=None if is_srgb else self._icc, exif=exif or None, xmp=self._boxes.get(b"xml "))
        return found.unturned()

    def unportable(self) -> list[str]:
        channels = self.info.num_extra_channels > self.has_alpha
        return ["the extra channels"] * channels + ["the gain map"] * (b"jhgm" in self._boxes)


def _metadata_boxes(content: bytes) -> dict[bytes, bytes]:
    found = {}
    for kind, body in boxes_in(content):
        if kind == b"brob":
            kind, body = body[:4], bytes(imagecodecs.brotli_decode(body[4:], out=_LARGEST_UNPACKED))
        found[kind] = body if kind in (b"Exif", b"xml ") else b""
    return found


def write(output: Output, file: BinaryIO) -> None:
    (layout,), (frame,) = output.layouts, output.frames
    original = output.original if isinstance(output.original, JxlFile) else None
    output.drop_unheld(original.unportable() if original else ())
    channels, metadata = np.atleast_3d(frame.whole().channels()), output.metadata
    lossless = output.quality == 100 or (output.quality is None and not output.may_lose)
    with libjxl.created("Encoder") as encoder:
        if metadata.exif or metadata.xmp:
            call("EncoderUseBoxes", encoder)
        call("EncoderSetBasicInfo", encoder, byref(_basic_info(layout, original, lossless)))
        if original and not original.by_profile:
            call("EncoderSetColorEncoding", encoder, byref(original.encoding))
        elif metadata.icc:
            call("EncoderSetICCProfile", encoder, metadata.icc, c_size_t(len(metadata.icc)))
        else:
            library().JxlColorEncodingSetToSRGB(byref(srgb := ColourEncoding()), not layout.colour)
            call("EncoderSetColorEncoding", encoder, byref(srgb))
        for kind, body in ((b"Exif", metadata.exif and bytes(4) + metadata.exif), (b"xml ", metadata.xmp)):
            if body:
                call("EncoderAddBox", encoder, kind, body, c_size_t(len(body)), False)
        settings = c_void_p(library().JxlEncoderFrameSettingsCreate(encoder, None))
        call("EncoderFrameSettingsSetOption", settings, _EFFORT_SETTING, c_size_t(_EFFORT))
        if lossless:
            call("EncoderSetFrameLossless", settings, True)
        else:
            distance = library().JxlEncoderDistanceFromQuality(c_float(output.quality or _QUALITY))
            call("EncoderSetFrameDistance", settings, c_float(distance))
        if channels.dtype == np.uint16:
            call("EncoderSetFrameBitDepth", settings, byref(libjxl.UNSCALED))
        buffer = (c_void_p(channels.ctypes.data), c_size_t(channels.nbytes))
        call(
            "EncoderAddImageFrame", settings, libjxl.pixel_format(channels.shape[2], channels.dtype), *buffer
        )
        file.writelines(libjxl.encoded_bytes(encoder))


def _basic_info(layout: PlaneLayout, original: JxlFile | None, lossless: bool) -> BasicInfo:
    library().JxlEncoderInitBasicInfo(byref(info := BasicInfo()))
    size = 8 * layout.sample.dtype.itemsize
    info.ysize, info.xsize = layout.shape[:2]
    info.bits_per_sample = max(layout.sample.bits, 9) if layout.sample.dtype == np.uint16 else size
    info.exponent_bits_per_sample = _EXPONENT_BITS.get(layout.sample.dtype.name, 0)
    info.num_color_channels, info.uses_original_profile = 3 if layout.colour else 1, lossless
    if layout.alpha:
        info.num_extra_channels, info.alpha_premultiplied = 1, bool(original and original.premultiplied)
        info.alpha_bits, info.alpha_exponent_bits = info.bits_per_sample, info.exponent_bits_per_sample
    if original:
        info.intensity_target, info.min_nits = original.info.intensity_target, original.info.min_nits
    return info
