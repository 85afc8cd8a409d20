"""Read PNG files."""

import struct
from collections.abc import Iterator
from pathlib import Path

import imagecodecs
import numpy as np

from snis_cli.arrays import Array
from snis_cli.imagefile.formats.png.chunks import exif_in, find, metadata_in, read_chunks
from snis_cli.imagefile.metadata import Metadata, exif_orientation
from snis_cli.imagefile.planes import Frame, PlaneLayout, SampleType, plane_shape
from snis_cli.imagefile.source import Animation, DecodedFile, check_length, check_size

# Bits of the header's colour type.
PALETTE, COLOUR, ALPHA = 1, 2, 4

_BEST_DEFLATE_RATIO = 1032


class PngFile(DecodedFile):
    format = "PNG"

    def __init__(self, path: Path) -> None:
        with path.open("rb") as file:
            self.chunks = list(read_chunks(file, pixels=False))
            size = file.tell()
        if not self.chunks or self.chunks[0].kind != b"IHDR":
            raise ValueError("no valid header")
        width, height, self.depth, self.colour_type = struct.unpack_from(">IIBB", self.chunks[0].body)
        check_size(height, width)
        check_length(width * height * self.depth / 8 / _BEST_DEFLATE_RATIO, size)

        self.palette = np.frombuffer(find(self.chunks, b"PLTE") or b"", np.uint8).reshape(-1, 3)
        colour = bool(self.colour_type & COLOUR)
        # A grey PNG may not carry the RGB profile that a palette file has.
        if self.colour_type & PALETTE and find(self.chunks, b"iCCP") is None:
            colour = bool((self.palette != self.palette[:, :1]).any())
        layout = PlaneLayout(
            plane_shape(height, width, colour),
            SampleType.of(np.uint16 if self.depth == 16 else np.uint8),
            alpha=bool(self.colour_type & ALPHA or find(self.chunks, b"tRNS")),
            orientation=exif_orientation(exif_in(self.chunks)),
        )
        self._controls = [chunk.body for chunk in self.chunks if chunk.kind == b"fcTL"]
        self.animated = bool(find(self.chunks, b"acTL") and self._controls)
        super().__init__(path, [layout] * (len(self._controls) if self.animated else 1))

    def _decode(self) -> Iterator[Frame]:
        layout = self.layouts[0]
        for channels in self._animation_frames() if self.animated else self._still():
            frame = Frame.from_channels(channels)
            pixels = frame.pixels[..., 0] if frame.pixels.ndim > len(layout.shape) else frame.pixels
            alpha = frame.alpha
            if layout.alpha and alpha is None:  # libpng ignores a malformed tRNS chunk.
                alpha = np.full(layout.shape[:2], self.white, self.dtype)
            yield Frame(pixels, alpha if layout.alpha else None)

    def _still(self) -> Iterator[Array]:
        yield imagecodecs.png_decode(self.path.read_bytes())

    def _animation_frames(self) -> Iterator[Array]:
        if self.depth == 16:
            frames = imagecodecs.apng_decode(self.path.read_bytes())
            yield from frames.reshape(len(self.layouts), *self.layouts[0].shape[:2], -1)
            return
        from PIL.PngImagePlugin import PngImageFile

        with self.path.open("rb") as file:
            image = PngImageFile(file)
            # A first picture may be there only for viewers that cannot animate.
            for number in range(image.n_frames - len(self.layouts), image.n_frames):
                image.seek(number)
                yield np.array(image.convert("RGBA"))

    def metadata(self) -> Metadata:
        return metadata_in(self.chunks)

    def animation(self) -> Animation | None:
        if not self.animated:
            return None
        delays = (struct.unpack_from(">HH", control, 20) for control in self._controls)
        durations = tuple(1000 * count / (per_second or 100) for count, per_second in delays)
        return Animation(durations, int.from_bytes((find(self.chunks, b"acTL") or b"")[4:]))
