"""How coarsely a JPEG is coded, in a file of its own or inside a PDF."""

import io
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from PIL import Image
from PIL.JpegImagePlugin import get_sampling

from snis_cli.imagefile.output import Output
from snis_cli.imagefile.planes import BYTES, PlaneLayout
from snis_cli.imagefile.windows import LazyFrame

MOST_GROWTH = 1.2  # Of a result's size over its input's, for the same number of pixels.

_QUALITY = 98
_FULL_COLOUR_FROM = 90  # The quality from which colour keeps its resolution.
_FULL, _HALVED = 0, 2  # Pillow's numbers for 4:4:4 and 4:2:0.
_COARSE_STEP = 40  # The mean of the standard table at quality 65.
_COARSER = 1.1


@dataclass(frozen=True)
class Coding:
    """A quantisation table for each component, and Pillow's number for the subsampling."""

    tables: tuple[tuple[int, ...], ...]
    subsampling: int
    progressive: bool

    @classmethod
    def of(cls, image: Any) -> Self:
        known = image.quantization
        tables = [tuple(known.get(layer[3], (1,) * 64)) for layer in image.layer]
        while len(tables) > 1 and tables[-1] == tables[-2]:
            tables.pop()  # The last table serves all further components.
        subsampling = get_sampling(image)
        if subsampling < 0:
            subsampling = _HALVED if len({layer[1:3] for layer in image.layer}) > 1 else _FULL
        return cls(tuple(tables), subsampling, bool(image.info.get("progressive")))

    def coarser(self, factor: float) -> Self:
        steps = np.clip(np.rint(np.multiply(self.tables, factor)), 1, 255).astype(int).tolist()
        return replace(self, tables=tuple(map(tuple, steps)))


def picture_of(frame: LazyFrame, layout: PlaneLayout) -> Image.Image:
    if not layout.cmyk:
        return Image.fromarray(frame.whole().channels())
    inks = b"".join(band.inks(BYTES).tobytes() for band in frame.bands())
    return Image.frombytes("CMYK", (layout.shape[1], layout.shape[0]), inks)


def encoded(image: Image.Image, output: Output, source: Coding | None, size: int, **options: Any) -> bytes:
    """At the quality asked for, or else like the `source`, which took `size` bytes."""
    if output.quality is not None:
        usual = _FULL if output.quality >= _FULL_COLOUR_FROM else _HALVED
        subsampling = source.subsampling if source else usual
        return _saved(image, options | {"quality": output.quality, "subsampling": subsampling})
    if source is None or not output.compact:
        return _saved(image, options | {"quality": _QUALITY, "subsampling": _FULL})
    coding, factor, most = source, 1.0, MOST_GROWTH * size * output.zoom.factor**2
    while True:
        like = {
            "qtables": coding.tables,
            "subsampling": coding.subsampling,
            "progressive": coding.progressive,
        }
        content = _saved(image, options | like)
        if len(content) <= most or np.min(coding.tables) >= 255:
            break
        factor *= max(_COARSER, len(content) / most)
        coding = source.coarser(factor)
    if coding != source:
        output.warnings.append(
            f"its JPEG tables were coarsened, to grow by at most {MOST_GROWTH} times; --quality 90 keeps more"
        )
    elif np.mean(coding.tables[0]) > _COARSE_STEP:
        output.warnings.append(
            "it keeps its coarse JPEG tables, which undo part of the restoration; --quality 90 keeps more"
        )
    return content


def _saved(image: Image.Image, options: dict[str, Any]) -> bytes:
    plain, fitted = io.BytesIO(), io.BytesIO()
    image.save(plain, "JPEG", **options | {"progressive": False})
    # Pillow fails to fit Huffman tables to a picture that takes more than a byte a pixel.
    if plain.tell() > max(0.9 * image.width * image.height, 2**15):
        return plain.getvalue()
    image.save(fitted, "JPEG", optimize=True, **options)
    return fitted.getvalue()
