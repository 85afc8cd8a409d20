"""AVIF. Pillow reads the metadata and serves animations, but cuts samples to 8 bits.

So imagecodecs handles still pixels. It knows no metadata, which is added to the boxes that it writes.
"""

import io
import math
import struct
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any, BinaryIO

import imagecodecs
import numpy as np
from PIL import Image
from PIL.AvifImagePlugin import AvifImageFile

from snis_cli.arrays import Array
from snis_cli.imagefile.faults import UnsupportedError
from snis_cli.imagefile.formats.boxes import Box, Heif, box, boxes_in, start_of_picture
from snis_cli.imagefile.formats.pillow import PillowFile, save_options
from snis_cli.imagefile.metadata import Metadata, exif_orientation
from snis_cli.imagefile.output import Output
from snis_cli.imagefile.planes import Frame, PlaneLayout, SampleType, plane_shape, to_upright

_QUALITY, _LOSSLESS, _SPEED = 90, 100, 8
_FULL_BOX = bytes(4)  # Version 0, and no flags.
_DEEP, _TWELVE_BITS, _GREY, _HALF_COLOUR = 0x40, 0x20, 0x10, 0x08  # In the third byte of av1C.
_SRGB = (1, 13)
_MOST_PIXELS = 16384**2
_TEMPORAL_DELIMITER, _SEQUENCE_HEADER = b"\x12\0", 0x0A


class AvifFile(PillowFile):
    """The container's rotation overrules EXIF's, so planes and metadata count as stored upright."""

    format = "AVIF"
    plugin = AvifImageFile
    displayed = True

    def __init__(self, path: Path) -> None:
        self._heif = Heif.of(content := path.read_bytes(), _MOST_PIXELS)
        self._coded_pixels = _coded_pixels(start_of_picture(content, 32))
        self.lossy, self._coding = self._heif.lossy, (self._heif.first(b"av1C") or bytes(3))[2]
        self.half_colour = bool(self._coding & _HALF_COLOUR)
        super().__init__(path)

    def _layout(self, image: Any) -> PlaneLayout:
        bits = 8 if not self._coding & _DEEP else 12 if self._coding & _TWELVE_BITS else 10
        if image.n_frames > 1 and bits > 8:
            raise UnsupportedError("animated AVIF of more than 8 bits is not supported; extract its frames")
        if image.height * image.width > self._coded_pixels:  # libavif would stretch them to fit.
            raise ValueError(f"its header says {image.width} x {image.height} pixels, but it holds fewer")
        self._turn = exif_orientation(super().metadata().exif)
        self._crop = _aperture(self._heif.first(b"clap"), image.height, image.width)
        height, width = (span.stop - span.start for span in self._crop)
        stored = PlaneLayout(
            plane_shape(height, width, not self._coding & _GREY),
            SampleType.of_depth(bits),
            alpha=image.has_transparency_data,
            orientation=self._turn,
        )
        return replace(stored, shape=stored.upright_shape, orientation=1)

    def _decode(self) -> Iterator[Frame]:
        for channels in self._stored():
            frame = Frame.from_channels(to_upright(channels[self._crop], self._turn))
            is_grey_as_rgb = frame.pixels.ndim > len(self.layouts[0].shape)
            yield replace(frame, pixels=frame.pixels[..., 0]) if is_grey_as_rgb else frame

    def _stored(self) -> Iterator[Array]:
        if not self.animated:
            yield imagecodecs.avif_decode(self.path.read_bytes(), numthreads=1)
            return
        with self.opened() as image:
            for number in range(len(self.layouts)):
                image.seek(number)
                yield np.asarray(image)

    def metadata(self) -> Metadata:
        return replace(super().metadata(), cicp=self._heif.cicp).unturned()

    def unportable(self) -> list[str]:
        others = any(kind == b"auxC" and b"alpha" not in body for kind, body in self._heif.properties)
        found = {
            "the gain map": self._heif.has_gain_map,
            "the depth map": others,
            "the motion photo's video": self._heif.has_video,
        }
        return [name for name, present in found.items() if present]


def _coded_pixels(item: bytes) -> float:
    """The most that a frame has, by AV1's sequence header. No limit for a grid of tiles, which has none."""
    unit = item.removeprefix(_TEMPORAL_DELIMITER)
    if len(unit) < 2 or unit[0] != _SEQUENCE_HEADER or unit[1] > 127:
        return math.inf
    bits = io.StringIO("".join(f"{byte:08b}" for byte in unit[2:]))

    def take(count: int) -> int:
        return int(bits.read(count), 2)

    if take(5) & 1:  # A still picture's short form has only a level.
        take(5)
    elif take(7):  # Timing, delays or layers, which are rare.
        return math.inf
    elif take(17) & 31 > 7:  # High levels have a tier.
        take(1)
    across, down = take(4) + 1, take(4) + 1
    return (take(across) + 1) * (take(down) + 1)


def _aperture(clap: bytes | None, height: int, width: int) -> tuple[slice, slice]:
    """The part that viewers show: its sides, and its centre's distance from the middle."""
    if clap is None:
        return slice(0, height), slice(0, width)
    across, down, right, below = (count / per for count, per in struct.iter_unpack(">iI", clap))
    top, left = round((height - down) / 2 + below), round((width - across) / 2 + right)
    return slice(top, top + round(down)), slice(left, left + round(across))


def read(path: Path) -> AvifFile:
    return AvifFile(path)


def write(output: Output, file: BinaryIO) -> None:
    original = output.original if isinstance(output.original, AvifFile) else None
    output.drop_unheld(original.unportable() if original else ())
    half_colour = original is not None and original.half_colour
    if original and original.animated:
        _write_animation(output, file)
        return
    (layout,), (frame,) = output.layouts, output.frames
    channels, bits = output.in_depth(frame.whole().channels(), (8, 10, 12))
    quality = output.quality or (_QUALITY if output.may_lose and layout.colour else _LOSSLESS)
    options: dict[str, Any] = {}
    options["primaries"], options["transfer"] = output.metadata.cicp or (
        (2, 2) if output.metadata.icc else _SRGB
    )
    if half_colour and layout.colour and quality < _LOSSLESS:
        options["pixelformat"] = "yuv420"
    plain = imagecodecs.avif_encode(
        channels, quality, speed=_SPEED, bitspersample=bits, numthreads=1, **options
    )
    file.write(_with_metadata(bytes(plain), output.metadata.for_upright(layout)))


def _write_animation(output: Output, file: BinaryIO) -> None:
    first, *others = (Image.fromarray(frame.whole().channels()) for frame in output.frames)
    assert output.animation
    options = save_options(output.metadata) | {"duration": list(map(round, output.animation.durations))}
    options |= {"quality": output.quality or _QUALITY, "speed": _SPEED, "max_threads": 1}
    first.save(file, "AVIF", save_all=True, append_images=others, subsampling="4:4:4", **options)


def _with_metadata(plain: bytes, metadata: Metadata) -> bytes:
    """libavif's file, whose item 1 is the picture, with a profile and with items for EXIF and XMP."""
    top = dict(boxes_in(plain))
    meta = dict(boxes_in(top[b"meta"][4:]))
    places = struct.iter_unpack(">H4xII", meta[b"iloc"][8:])
    items = {number: plain[start : start + length] for number, start, length in places}
    described = (
        (b"ExifExif\0", metadata.exif and bytes(4) + metadata.exif),
        (b"mimeXMP\0application/rdf+xml\0", metadata.xmp),
    )
    entries, references = meta[b"iinf"][6:], meta.get(b"iref", _FULL_BOX)
    for name, content in described:
        if content:
            items[number := len(items) + 1] = content
            entries += box(b"infe", struct.pack(">B3xH2x", 2, number), name)
            references += box(b"cdsc", struct.pack(">HHH", number, 1, 1))
    meta[b"iinf"] = _FULL_BOX + len(items).to_bytes(2) + entries
    if references != _FULL_BOX:
        meta[b"iref"] = references
    if metadata.icc:
        meta[b"iprp"] = _with_property(meta[b"iprp"], (b"colr", b"prof" + metadata.icc))

    def header(start: int) -> bytes:
        meta[b"iloc"] = meta[b"iloc"][:6] + len(items).to_bytes(2)
        for number, content in items.items():
            meta[b"iloc"] += struct.pack(">H2xHII", number, 1, start, len(content))
            start += len(content)
        return box(b"ftyp", top[b"ftyp"]) + box(b"meta", _FULL_BOX, *(box(*each) for each in meta.items()))

    return header(len(header(0)) + 8) + box(b"mdat", *items.values())


def _with_property(properties: bytes, added: Box) -> bytes:
    """The first entry of ipma is the picture's: its number, a count, and that many places in ipco."""
    parts = dict(boxes_in(properties))
    listed, links = parts[b"ipco"] + box(*added), bytearray(parts[b"ipma"])
    links.insert(11 + links[10], len(list(boxes_in(listed))))
    links[10] += 1
    return box(b"ipco", listed) + box(b"ipma", bytes(links))
