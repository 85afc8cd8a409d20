"""Read PNG files."""

import io
import struct
from collections.abc import Iterator
from pathlib import Path

import imagecodecs
import numpy as np

from snis_cli.arrays import Array
from snis_cli.imagefile.formats.png.chunks import SIGNATURE, Chunk, exif_in, find, metadata_in, read_chunks
from snis_cli.imagefile.metadata import Metadata, exif_orientation
from snis_cli.imagefile.planes import Frame, PlaneLayout, SampleType, plane_shape
from snis_cli.imagefile.source import Animation, DecodedFile, check_length, check_size

# Bits of the header's colour type.
PALETTE, COLOUR, ALPHA = 1, 2, 4

_BEST_DEFLATE_RATIO = 1032
_OWN = {
    b"gAMA": "gamma",
    b"cHRM": "chromaticities",
    b"mDCV": "mastering display",
    b"cLLI": "light level",
    b"pCAL": "calibration",
    b"sCAL": "pixel size",
}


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
        alpha = bool(self.colour_type & ALPHA or find(self.chunks, b"tRNS"))
        layout = PlaneLayout(
            plane_shape(height, width, colour),
            SampleType.of(np.uint16 if self.depth == 16 else np.uint8),
            alpha=alpha,
            orientation=exif_orientation(exif_in(self.chunks)),
            bilevel=self.depth == 1
            and not alpha
            and bool(np.isin(self.palette, (0, 255)).all())
            and not colour,
        )
        self._controls = [chunk.body for chunk in self.chunks if chunk.kind == b"fcTL"]
        self.animated = bool(find(self.chunks, b"acTL") and self._controls)
        self.has_default_image = self.animated and not _starts_with_frame(path)
        super().__init__(path, [layout] * (len(self._controls) if self.animated else 1))

    def _decode(self) -> Iterator[Frame]:
        return map(self._frame, self._animation_frames() if self.animated else self._still())

    def _frame(self, channels: Array) -> Frame:
        layout, frame = self.layouts[0], Frame.from_channels(channels)
        pixels = frame.pixels[..., 0] if frame.pixels.ndim > len(layout.shape) else frame.pixels
        alpha = frame.alpha
        if layout.alpha and alpha is None:  # libpng ignores a malformed tRNS chunk.
            alpha = np.full(layout.shape[:2], self.white, self.dtype)
        return Frame(pixels, alpha if layout.alpha else None)

    def default_image(self) -> Frame:
        """What viewers that cannot animate show."""
        still = io.BytesIO()
        still.write(SIGNATURE)
        with self.path.open("rb") as file:
            for chunk in [*read_chunks(file, pixels=True), Chunk(b"IEND", b"")]:
                if chunk.kind not in (b"acTL", b"fcTL", b"fdAT"):
                    chunk.write(still)
        return self._frame(imagecodecs.png_decode(still.getvalue()))

    def _still(self) -> Iterator[Array]:
        yield imagecodecs.png_decode(self.path.read_bytes())

    def _animation_frames(self) -> Iterator[Array]:
        if self.depth == 16:
            frames = imagecodecs.apng_decode(self.path.read_bytes())
            layout = self.layouts[0]
            channels = (3 if layout.colour else 1) + layout.alpha
            yield from frames.reshape(-1, *layout.shape[:2], channels)[-len(self.layouts) :]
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

    def unportable(self) -> list[str]:
        kinds = {chunk.kind for chunk in self.chunks}
        overridden = {b"gAMA", b"cHRM"} if kinds & {b"sRGB", b"iCCP", b"cICP"} else set()
        named = [f"{name} ({kind.decode()})" for kind, name in _OWN.items() if kind in kinds - overridden]
        return named + ["the default image"] * self.has_default_image

    def animation(self) -> Animation | None:
        if not self.animated:
            return None
        delays = (struct.unpack_from(">HH", control, 20) for control in self._controls)
        durations = tuple(1000 * count / (per_second or 100) for count, per_second in delays)
        return Animation(durations, int.from_bytes((find(self.chunks, b"acTL") or b"")[4:]))


def _starts_with_frame(path: Path) -> bool:
    with path.open("rb") as file:
        kinds = (chunk.kind for chunk in read_chunks(file, pixels=True))
        return next(kind for kind in kinds if kind in (b"IDAT", b"fcTL")) == b"fcTL"
