"""An open image file, whatever its format."""

import itertools
from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Self

import numpy as np

from snis_cli.arrays import Array
from snis_cli.imagefile.faults import UnsupportedError, reading
from snis_cli.imagefile.metadata import Metadata
from snis_cli.imagefile.planes import DType, Frame, PlaneLayout, SampleType, Shape
from snis_cli.imagefile.windows import LazyFrame, LazyPlane
from snis_cli.imagefile.zoom import Zoom

MAX_PIXELS = 4_000_000_000
MAX_PLANES = 10_000_000


def check_size(height: int, width: int, planes: int = 1) -> None:
    """Refuse what a header declares before anything is allocated for it."""
    if min(height, width, planes) < 1:
        raise UnsupportedError("the image has no pixels; export it again")
    if height * width > MAX_PIXELS:
        raise UnsupportedError(
            f"{width} x {height} pixels is over the limit of {MAX_PIXELS:,} a plane; split it into tiles"
        )
    if planes > MAX_PLANES:
        raise UnsupportedError(f"{planes:,} planes is over the limit of {MAX_PLANES:,}; split the stack")


def check_length(needed: float, present: int) -> None:
    if present < needed:
        raise EOFError(f"{present:,} bytes where its header needs at least {needed:,.0f}")


def check_numeric(dtype: DType | None) -> None:
    if dtype is None or dtype.kind not in "buif":
        raise UnsupportedError(f"samples of type {dtype} are not intensities; save integers or real floats")


def flat_stack(planes: int) -> Shape:
    return (planes,) if planes > 1 else ()


@dataclass(frozen=True)
class Animation:
    """Milliseconds for each frame, and how often it plays: 0 is for ever."""

    durations: tuple[float, ...]
    plays: int


class ImageFile(ABC):
    """The planes of one file. A subclass reads the header when made, and pixels only when asked."""

    format: str
    animated = False
    premultiplied = False
    lossy = False
    true_is_black = False  # Whether it is an array of booleans that viewers show as a negative.
    displayed = False  # Whether its `white` is white to the eye, as in a photograph of 10 bits.
    scaled = False  # Whether the floats that it yields are stored as integers.
    scratch: Path | None = None  # The folder for large planes that have to be unpacked.
    mosaic: str | None = None  # The Bayer pattern, such as RGGB, of the planes that `planes` yields.
    nodata: float | None = None  # The value, possibly NaN, of pixels that are outside the picture.

    def __init__(self, path: Path, layouts: list[PlaneLayout]) -> None:
        distinct = set(layouts)
        if not distinct:
            raise UnsupportedError("the file holds no image; export it again")
        for layout in distinct:
            check_size(layout.shape[0], layout.shape[1], len(layouts))
        self.path = path
        self.layouts = layouts
        self.dtype: DType = np.result_type(*{layout.sample.dtype for layout in distinct})
        whites = [layout.sample.white or 0 for layout in distinct]
        self.white: float | None = None if self.dtype.kind == "f" else max(whites)
        self.has_alpha = any(layout.alpha for layout in distinct)

    @cached_property
    def shapes(self) -> list[Shape]:
        return [layout.upright_shape for layout in self.layouts]

    @property
    def sample(self) -> SampleType:
        return SampleType(self.dtype, self.white)

    def planes(self) -> Iterator[Array]:
        """Each plane in turn: (H, W) or (H, W, 3), upright, without alpha. Every call starts afresh."""
        return (plane[:, :] for plane in self.lazy_planes())

    def lazy_planes(self, start: int = 0) -> Iterator[LazyPlane]:
        """The same planes from number `start` on, to be sliced. Threads and forks may share one."""
        return map(self._pixels_of, self.frames(start), self.layouts[start:])

    def _pixels_of(self, frame: LazyFrame, layout: PlaneLayout) -> LazyPlane:
        def read(rows: slice, columns: slice) -> Array:
            return np.array(frame.read(rows, columns).pixels, self.dtype, order="C")

        def opacity(rows: slice, columns: slice) -> Array:
            return np.asarray(frame.read(rows, columns).alpha)

        alpha = LazyPlane(frame.shape[:2], self.dtype, opacity) if layout.alpha else None
        return LazyPlane(frame.shape, self.dtype, read, alpha)

    def frames(self, start: int = 0) -> Iterator[LazyFrame]:
        """Each plane upright, with its alpha."""
        stored = self._frames(start)
        for number in range(start, len(self.layouts)):
            yield self._next_frame(stored, self.layouts[number])

    def _next_frame(self, stored: Iterator[LazyFrame], layout: PlaneLayout) -> LazyFrame:
        with reading(self.path, self.format):
            frame = next(stored, None)
            if frame is None or frame.shape != layout.shape:
                raise ValueError("the pixels do not match the header")

        def read(rows: slice, columns: slice) -> Frame:
            with reading(self.path, self.format):
                return frame.read(rows, columns)

        return LazyFrame(frame.shape, read).turned(layout.orientation)

    @abstractmethod
    def _frames(self, start: int) -> Iterator[LazyFrame]:
        """One frame for each layout from `start` on, as stored. Several of these may be under way at once."""

    def metadata(self) -> Metadata:
        return Metadata()

    def stack(self) -> Shape:
        """The lengths of the axes that the planes run along."""
        return flat_stack(len(self.layouts))

    def axes(self) -> str:
        """A letter for each entry of `stack`.

        T is time, Z depth, C channel and Q unnamed. P is pages, or any planes that are not neighbours.
        """
        return ("T" if self.animated else "P") * len(self.stack())

    def name_of(self, plane: int) -> str:
        """As the user would look it up."""
        return f"plane {plane + 1}"

    def unportable(self) -> list[str]:
        """The names of what it holds besides `metadata`, which another format will not get."""
        return []

    def misfit(self, dtype: DType, zoom: Zoom, rescaled: bool) -> str | None:
        """What a copy of this very file cannot hold, although its format can: the cause and the remedy."""
        return None

    def animation(self) -> Animation | None:
        return None

    def close(self) -> None:  # noqa: B027 (most formats hold nothing open)
        """Release the file."""

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()


class DecodedFile(ImageFile):
    """A file whose frames can only be decoded whole, and one after the other."""

    def _frames(self, start: int) -> Iterator[LazyFrame]:
        return map(LazyFrame.of, itertools.islice(self._decode(), start, None))

    @abstractmethod
    def _decode(self) -> Iterator[Frame]: ...
