"""How the samples of one TIFF page become planes, and planes become samples again."""

import itertools
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from enum import Enum, auto
from functools import partial
from typing import Self

import numpy as np
from tifffile import COMPRESSION, EXTRASAMPLE, PHOTOMETRIC, TiffPage

from snis_cli.arrays import Area, Array
from snis_cli.imagefile.faults import UnsupportedError
from snis_cli.imagefile.metadata import ORIENTATION
from snis_cli.imagefile.planes import BYTES, Frame, PlaneLayout, SampleType, known_orientation, plane_shape
from snis_cli.imagefile.source import check_numeric, check_size
from snis_cli.imagefile.windows import LazyFrame

Part = Callable[[slice, slice], Array]

_JPEG = (COMPRESSION.JPEG, COMPRESSION.ALT_JPEG, COMPRESSION.JPEG_LOSSY)
_JPEG_2000 = (COMPRESSION.APERIO_JP2000_YCBC, COMPRESSION.APERIO_JP2000_RGB, COMPRESSION.JPEG2000)
_INK_SET = 332


class Model(Enum):
    """What a page's first samples mean."""

    GREY = auto()
    INVERTED = auto()
    RGB = auto()
    CMYK = auto()
    PALETTE = auto()
    RENDERED = auto()  # YCbCr or L*a*b*, which libtiff turns into RGB.
    MASK = auto()  # Another page's transparency: copied, not restored.


@dataclass(frozen=True)
class PageKind:
    """A page gives `first`, then a grey plane for each further sample, all of it `depth` times."""

    model: Model
    first: PlaneLayout
    samples: int
    alpha_index: int | None
    depth: int
    bits: int
    planar: bool

    @classmethod
    def of(cls, page: TiffPage, *, palette_is_display: bool) -> Self:
        check_size(page.imagelength, page.imagewidth * page.imagedepth, page.samplesperpixel)
        check_numeric(page.dtype)
        model = _model(page, palette_is_display)
        bits = page.bitspersample if isinstance(page.bitspersample, int) else 8  # RGB565 is expanded.
        sample = SampleType.of(page.dtype)
        if sample.dtype.kind == "u" and bits > 8:
            sample = replace(sample, white=2**bits - 1)
        samples = page.samplesperpixel
        colour = model in (Model.RGB, Model.CMYK, Model.RENDERED)
        if model is Model.RENDERED:
            sample, samples, bits = BYTES, 3, 8
        if model is Model.PALETTE:
            colour = bool(np.ptp(palette_of(page), axis=1).any())
        alpha_index = _alpha_index(page, model)
        first = PlaneLayout(
            plane_shape(page.imagelength, page.imagewidth, colour),
            sample,
            alpha=alpha_index is not None,
            cmyk=model is Model.CMYK,
            orientation=known_orientation(page.tags.valueof(ORIENTATION)),
            bilevel=(bits, samples, page.imagedepth) == (1, 1, 1) and model in (Model.GREY, Model.INVERTED),
        )
        return cls(model, first, samples, alpha_index, page.imagedepth, bits, page.planarconfig == 2)

    @property
    def further(self) -> list[int]:
        """The samples that are grey planes of their own."""
        return [index for index in range(_leading(self.model), self.samples) if index != self.alpha_index]

    def layouts(self) -> list[PlaneLayout]:
        if self.model is Model.MASK:
            return []
        grey = PlaneLayout(self.first.shape[:2], self.first.sample, orientation=self.first.orientation)
        return [self.first, *[grey] * len(self.further)] * self.depth

    def first_frame(self, samples: Array, palette: Array | None) -> Frame:
        """The first plane, from a window of the samples up to `first_samples`."""
        sample, levels = self.first.sample, self._stretched(samples)
        alpha = None if self.alpha_index is None else levels[..., self.alpha_index]
        if palette is not None:
            shown = palette[samples[..., 0].astype(sample.dtype)]
            return Frame(shown if self.first.colour else shown[..., 0], alpha)
        if self.model is Model.CMYK:
            return Frame.from_inks(levels[..., :4], sample, alpha)
        return Frame(levels[..., :3] if self.first.colour else self.grey(samples[..., 0]), alpha)

    @property
    def first_samples(self) -> int:
        return max(_leading(self.model), (self.alpha_index or 0) + 1)

    def grey(self, stored: Array) -> Array:
        levels = self._stretched(stored)
        return int(self.first.sample.white or 0) - levels if self.model is Model.INVERTED else levels

    def _stretched(self, stored: Array) -> Array:
        if self.bits >= 8 or self.first.sample != BYTES:
            return stored
        levels: Array = np.arange(2**self.bits) * 255 // (2**self.bits - 1)
        return np.asarray(levels.astype(np.uint8)[stored.view("u1")])

    def pieces(self, frames: Iterator[LazyFrame], sample: SampleType, windows: list[Area]) -> Iterator[Array]:
        """The next page's `windows`, each of shape (H, W, interleaved samples), in the order of the file."""
        slices: Iterable[list[Part]] = (self._parts(frames, sample) for _ in range(self.depth))
        if not self.planar:
            for parts, window in ((parts, window) for parts in slices for window in windows):
                yield np.dstack([part(*window) for part in parts])
            return
        leading = 4 if self.first.cmyk else 3 if self.first.colour else 1
        for number, column in enumerate(zip(*slices, strict=True)):
            for channel, part, window in itertools.product(range(1 if number else leading), column, windows):
                yield np.atleast_3d(part(*window))[..., channel, None]

    def _parts(self, frames: Iterator[LazyFrame], sample: SampleType) -> list[Part]:
        """What gives the first plane's samples, and then what gives each of the others."""

        def stored(frame: LazyFrame, rows: slice, columns: slice) -> Array:
            window = frame.read(rows, columns)
            if window.black is not None:
                return window.inks(sample)
            return int(sample.white or 0) - window.pixels if self.inverts(sample) else window.pixels

        first = next(frames)
        parts: list[Part] = [partial(stored, first), *(partial(stored, next(frames)) for _ in self.further)]
        if self.alpha_index is not None:
            at = self.alpha_index - _leading(self.model) + 1
            parts.insert(at, lambda rows, columns: np.asarray(first.read(rows, columns).alpha))
        return parts

    def inverts(self, sample: SampleType) -> bool:
        """Whether the copy is stored with zero as white. It is only where the samples keep their depth."""
        return self.model is Model.INVERTED and self.bits >= 8 and sample == self.first.sample


def palette_of(page: TiffPage) -> Array:
    """The colour of each index, in the type of the indices."""
    if page.colormap is None:
        raise ValueError("a palette image without a palette")
    colours: Array = page.colormap.T
    if page.bitspersample > 8:
        return (colours >> (16 - page.bitspersample)).astype(np.uint16)
    # Old writers store 8-bit colours unscaled; libtiff makes the same guess.
    return (colours >> 8 if colours.max() > 255 else colours).astype(np.uint8)


def _leading(model: Model) -> int:
    return {Model.RGB: 3, Model.RENDERED: 3, Model.CMYK: 4}.get(model, 1)


def _model(page: TiffPage, palette_is_display: bool) -> Model:
    samples = page.samplesperpixel
    unsigned = page.dtype is not None and page.dtype.kind in "bu"
    match page.photometric:
        # tifffile reports min-is-white when the tag is absent.
        case PHOTOMETRIC.MINISWHITE if unsigned and 262 in page.tags:
            return Model.INVERTED
        case PHOTOMETRIC.RGB if samples >= 3:
            return Model.RGB
        case PHOTOMETRIC.PALETTE if unsigned and not palette_is_display:
            return Model.PALETTE
        case PHOTOMETRIC.MASK:
            return Model.MASK
        case PHOTOMETRIC.SEPARATED if samples >= 4 and page.tags.valueof(_INK_SET, 1) == 1:
            return Model.CMYK
        case PHOTOMETRIC.YCBCR if samples == 3:
            decoded_to_rgb = page.compression in (*_JPEG, *_JPEG_2000) and page.planarconfig == 1
            return Model.RGB if decoded_to_rgb else Model.RENDERED
        case PHOTOMETRIC.CIELAB if samples == 3 and page.bitspersample == 8:
            return Model.RENDERED
        case (
            PHOTOMETRIC.CIELAB
            | PHOTOMETRIC.ICCLAB
            | PHOTOMETRIC.ITULAB
            | PHOTOMETRIC.LOGL
            | PHOTOMETRIC.LOGLUV
        ):
            name = PHOTOMETRIC(page.photometric).name
            raise UnsupportedError(f"this kind of {name} TIFF is not supported; export it as RGB or grey")
    return Model.GREY


def _alpha_index(page: TiffPage, model: Model) -> int | None:
    if model is Model.RENDERED:
        return None
    first_extra = page.samplesperpixel - len(page.extrasamples)
    for index, meaning in enumerate(page.extrasamples, first_extra):
        if meaning != EXTRASAMPLE.UNSPECIFIED and index >= _leading(model):
            return index
    # Some writers, OpenCV among them, leave the alpha of RGBA unmarked.
    return 3 if model is Model.RGB and page.samplesperpixel == 4 else None
