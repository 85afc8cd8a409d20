"""One image of a PDF: whether we can decode it, and the picture that a viewer shows for it."""

import io
import math
from dataclasses import dataclass, replace
from typing import Any, Self

import imagecodecs
import numpy as np
import pikepdf
from pikepdf import Name
from PIL.JpegImagePlugin import JpegImageFile

from snis_cli.arrays import Array
from snis_cli.imagefile.formats.jpeg.reader import MOST_PIXELS_PER_BYTE
from snis_cli.imagefile.formats.jpeg2000 import Header
from snis_cli.imagefile.planes import BYTES, Frame, PlaneLayout, SampleType, plane_shape
from snis_cli.imagefile.source import check_length, check_size

JPEG, JPEG_2000, FAX = "/DCTDecode", "/JPXDecode", "/CCITTFaxDecode"
# The filters that qpdf undoes, and how many bytes one of theirs can stand for.
_GENERAL = {
    "/FlateDecode": 1032,
    "/LZWDecode": 4096,
    "/RunLengthDecode": 64,
    "/ASCII85Decode": 4,
    "/ASCIIHexDecode": 1,
}
_CHANNELS = {"/DeviceGray": 1, "/CalGray": 1, "/DeviceRGB": 3, "/CalRGB": 3, "/DeviceCMYK": 4}


class LeftError(Exception):
    """The image stays as it is. The message names its kind."""


def _listed(value: Any) -> list[Any]:
    return [] if value is None else list(value) if isinstance(value, pikepdf.Array) else [value]


def _filters(stream: Any) -> list[tuple[str, Any]]:
    names, options = _listed(stream.get("/Filter")), _listed(stream.get("/DecodeParms"))
    options += [None] * len(names)
    return [(str(name), each or pikepdf.Dictionary()) for name, each in zip(names, options, strict=False)]


def coded_bytes(stream: Any) -> bytes:
    """The data, with every filter undone but a last one that is for images only."""
    general = [(name, options) for name, options in _filters(stream) if name in _GENERAL]
    if not general:
        return bytes(stream.read_raw_bytes())
    with pikepdf.new() as scratch:
        names, options = zip(*general, strict=True)
        numbers = [pikepdf.Dictionary({key: int(each[key]) for key in each}) or None for each in options]
        copy = scratch.make_stream(
            stream.read_raw_bytes(), Filter=[Name(name) for name in names], DecodeParms=numbers
        )
        return bytes(copy.read_bytes(pikepdf.StreamDecodeLevel.specialized))


def base_space(stream: Any) -> Any:
    """The colour space of the picture, which for an indexed one is that of its palette."""
    space = stream.get("/ColorSpace")
    return space[1] if _is_indexed(space) else space


def _is_indexed(space: Any) -> bool:
    return _listed(space)[:1] == [Name.Indexed]


def _channels_in(space: Any) -> int:
    family, *details = _listed(space)
    if family == Name.ICCBased and details[0].get("/Alternate") != Name.Lab:
        return int(details[0].N)
    if str(family) not in _CHANNELS:
        raise LeftError(f"an image in {str(family)[1:]} colours")
    return _CHANNELS[str(family)]


@dataclass(frozen=True)
class Scan:
    """It holds no object of the document, so that forks can share it. `page` is the first that shows it."""

    number: tuple[int, int]
    layout: PlaneLayout
    coding: str | None
    samples: int
    bits: int
    page: int = 0
    dpi: tuple[float, float] | None = None

    @classmethod
    def of(cls, stream: Any) -> Self:
        height, width = int(stream.Height), int(stream.Width)
        check_size(height, width)
        filters = _filters(stream)
        coding, options = filters[-1] if filters and filters[-1][0] not in _GENERAL else (None, None)
        _refuse_the_rest(stream, coding, options)
        space, bits = stream.get("/ColorSpace"), int(stream.get("/BitsPerComponent", 1))
        if coding == JPEG_2000:
            found = Header.of(coded_bytes(stream))
            channels, bits = 3 if found.layout.colour else 1, found.bits
            if (
                found.layout.alpha
                or bits != 8
                or _is_indexed(space)
                or (space and _channels_in(space) != channels)
            ):
                raise LeftError("a JPEG 2000 image that is not plain 8-bit grey or RGB")
        else:
            channels = 1 if stream.get("/ImageMask") else _channels_in(base_space(stream))
        samples, palette = 1 if _is_indexed(space) else channels, _palette(space)
        if bits not in (1, 2, 4, 8, 16) or channels not in (1, 3, 4):
            raise ValueError(f"an image of {channels} channels of {bits} bits")
        least = {None: width * samples * bits / 8, JPEG: width / MOST_PIXELS_PER_BYTE, FAX: 1 / 8}.get(
            coding, 0
        )
        check_length(
            height * least / math.prod(_GENERAL.get(name, 1) for name, _ in filters), int(stream.Length)
        )
        pure = palette is None or all(set(colour) in ({0}, {255}) for colour in palette.tolist())
        bilevel = (bits, samples) == (1, 1) and pure and channels != 4
        sample = SampleType.of_depth(16) if bits == 16 else BYTES
        shape = plane_shape(height, width, channels > 1 and not bilevel)
        return cls(
            stream.objgen,
            PlaneLayout(shape, sample, cmyk=channels == 4, bilevel=bilevel),
            coding,
            samples,
            bits,
        )

    def decode(self, stream: Any) -> Frame:
        samples, sample = self._samples(stream), self.layout.sample
        palette, largest = _palette(stream.get("/ColorSpace")), 2**self.bits - 1
        stated = [float(end) for end in _listed(stream.get("/Decode"))] if self.coding != JPEG_2000 else []
        ends = np.reshape(stated or [0, 1 if palette is None else largest] * self.samples, (-1, 2))
        tables = [np.linspace(low, high, largest + 1) for low, high in ends]
        if palette is not None:
            shown = palette[np.clip(np.rint(tables[0]), 0, len(palette) - 1).astype(int)][samples[..., 0]]
        elif stated or self.bits < 8:
            tables = [sample.cast(table * (sample.white or 1)) for table in tables]
            shown = np.dstack([tables[at][samples[..., at]] for at in range(self.samples)])
        else:
            shown = samples
        if self.layout.cmyk:
            return Frame.from_inks(shown, sample)
        return Frame(shown if self.layout.colour else shown[..., 0])

    def _samples(self, stream: Any) -> Array:
        """As stored, with shape (H, W, samples)."""
        content, (height, width) = coded_bytes(stream), self.layout.shape[:2]
        if self.coding == JPEG:
            image = JpegImageFile(io.BytesIO(content))
            if image.size != (width, height):
                raise ValueError("a JPEG of another size than its dictionary says")
            found = (
                255 - np.asarray(image) if image.mode == "CMYK" else np.asarray(image)
            )  # Pillow inverts inks.
        elif self.coding == JPEG_2000:
            found = imagecodecs.jpeg2k_decode(content)
        elif self.coding == FAX:
            options = _filters(stream)[-1][1]
            columns, kind = int(options.get("/Columns", 1728)), int(options.get("/K", 0))
            check_size(height, columns)
            if kind < 0:
                black = imagecodecs.ccittfax4_decode(content, height, columns)
            else:
                black = imagecodecs.ccittfax3_decode(content, height, columns, t4options=int(kind > 0))
            found = ((black[:, :width] > 0) == bool(options.get("/BlackIs1"))).view(np.uint8)
        else:
            found = _unpacked(content, height, width * self.samples, self.bits)
        return found.reshape(height, width, self.samples)

    def placed(self, page: int, orientation: int, dpi: tuple[float, float] | None) -> Self:
        return replace(self, page=page, dpi=dpi, layout=replace(self.layout, orientation=orientation))


def _refuse_the_rest(stream: Any, coding: str | None, options: Any) -> None:
    if coding not in (None, JPEG, JPEG_2000, FAX):
        raise LeftError(f"an image in {str(coding)[1:].removesuffix('Decode')}, which snis cannot decode")
    if coding == FAX:
        is_group_4 = int(options.get("/K", 0)) < 0
        # imagecodecs finds Group 3's rows by their end-of-line codes, which are eleven zeros and a one.
        if options.get("/EncodedByteAlign") if is_group_4 else int.from_bytes(coded_bytes(stream)[:2]) >> 5:
            raise LeftError("a fax coding that snis cannot decode")
    if coding == JPEG and options.get("/ColorTransform") == 0 and _channels_in(base_space(stream)) > 1:
        raise LeftError("a JPEG in untransformed colours")
    if "/F" in stream:
        raise LeftError("an image in another file")
    if "/Mask" in stream or "/Matte" in stream.get("/SMask", {}):
        raise LeftError("a scan in layers, or a masked image")


def _palette(space: Any) -> Array | None:
    if not _is_indexed(space):
        return None
    table = space[3].read_bytes() if isinstance(space[3], pikepdf.Stream) else bytes(space[3])
    count, channels = min(int(space[2]) + 1, 256), _channels_in(space[1])
    return np.frombuffer(table.ljust(count * channels, b"\0"), np.uint8, count * channels).reshape(
        count, channels
    )


def _unpacked(content: bytes, height: int, count: int, bits: int) -> Array:
    """Rows of `count` samples, each row starting at a whole byte."""
    length = height * math.ceil(count * bits / 8)
    check_length(length, len(content))
    rows = np.frombuffer(content, np.uint8, length).reshape(height, -1)
    if bits >= 8:
        return rows.view(">u2").astype(np.uint16) if bits == 16 else rows
    shifts = np.arange(8 - bits, -1, -bits, dtype=np.uint8)
    return np.asarray((rows[..., None] >> shifts) & (2**bits - 1)).reshape(height, -1)[:, :count]
