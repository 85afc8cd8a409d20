"""Read TIFF files, one page at a time."""

import itertools
import json
import math
import mmap
import struct
import threading
from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import dataclass
from functools import cached_property, partial
from pathlib import Path

import numpy as np
import tifffile
from tifffile import COMPRESSION, EXTRASAMPLE, FILETYPE, TiffPage

from snis_cli.arrays import Array, Pixels
from snis_cli.imagefile import ome
from snis_cli.imagefile.faults import UnsupportedError, reading
from snis_cli.imagefile.formats.tiff import instruments, segments
from snis_cli.imagefile.formats.tiff.geometry import GEO_TAGS
from snis_cli.imagefile.formats.tiff.pages import Model, PageKind, palette_of
from snis_cli.imagefile.formats.tiff.tags import PHOTOSHOP_LAYERS, metadata_of
from snis_cli.imagefile.metadata import Metadata
from snis_cli.imagefile.planes import DType, Frame, Shape
from snis_cli.imagefile.source import ImageFile, check_length, check_size
from snis_cli.imagefile.uncompressed import fits_memory
from snis_cli.imagefile.windows import LazyFrame, moved
from snis_cli.imagefile.zoom import Zoom

_PAGE_NUMBER = 297
_LOSSY = (COMPRESSION.JPEG, COMPRESSION.OJPEG, COMPRESSION.JPEG_LOSSY)


@dataclass(frozen=True)
class PageRun:
    """A page, and how many pictures follow each other in the file under its one set of tags.

    `start` is the position of the pixels, if restored ones can simply take their place.
    """

    index: int
    kind: PageKind
    count: int = 1
    start: int | None = None


class TiffFile(ImageFile):
    format = "TIFF"

    def __init__(self, path: Path) -> None:
        with ExitStack() as opened:
            self.file = opened.enter_context(path.open("rb"))
            # Other files of a multi-file OME set are inputs of their own. For ScanImage,
            # tifffile would guess where the pages are instead of reading their tags.
            self.tiff = opened.enter_context(
                tifffile.TiffFile(self.file, _multifile=False, is_scanimage=False)
            )
            self.lock = threading.RLock()
            self.runs = self._survey()
            planes = {kind: kind.layouts() for kind in {run.kind for run in self.runs}}
            check_size(1, 1, sum(len(planes[run.kind]) * run.count for run in self.runs))
            super().__init__(path, [layout for run in self.runs for layout in planes[run.kind] * run.count])
            self.mosaic = instruments.mosaic_of(self.page(0), self.layouts[0])
            self.lossy = self.page(0).compression in _LOSSY
            self.true_is_black = _is_negative_of_booleans(self.page(0), self.runs[0].kind)
            self.nodata = instruments.nodata_of(self.page(0), self.layouts[0])
            self._opened = opened.pop_all()

    def close(self) -> None:
        self._opened.close()

    def page(self, index: int) -> TiffPage:
        with self.lock:
            return self.tiff.pages.get(index, cache=False).aspage()

    def _survey(self) -> list[PageRun]:
        tiff = self.tiff
        if not tiff.pages:
            raise EOFError("no page")
        self.file.seek(0)
        header = self.file.read(16)
        instruments.refuse_thumbnail(self.page(0), header)
        if tiff.is_lsm and tiff.filehandle.size >= 2**32:
            raise UnsupportedError("LSM files of 4 GB or more are not supported; export it as OME-TIFF")
        palette_is_display = tiff.is_imagej or tiff.is_ome or tiff.is_stk or tiff.is_lsm
        kinds: dict[PageKind, PageKind] = {}
        runs = []
        for index in range(len(tiff.pages)):
            page = self.page(index)
            if tiff.is_lsm and page.is_reduced:
                continue
            kind = PageKind.of(page, palette_is_display=palette_is_display)
            run = PageRun(index, kinds.setdefault(kind, kind), self._pictures_under(page), _start(page, kind))
            check_length(_end_of_pixels(page, run.count), tiff.filehandle.size)
            self.premultiplied |= EXTRASAMPLE.ASSOCALPHA in page.extrasamples
            runs.append(run)
            if run.count > 1 and tiff.is_imagej:
                return runs
        # tifffile stops without an error at a link that leads outside the file.
        self.file.seek(tiff.pages.next_page_offset or 0)
        (link,) = struct.unpack(tiff.tiff.offsetformat, self.file.read(tiff.tiff.offsetsize))
        if link:
            raise EOFError(f"pages after the first {len(tiff.pages)} are missing")
        return runs

    def _pictures_under(self, page: TiffPage) -> int:
        """ImageJ beyond 4 GB, MetaMorph and tifffile can store a whole stack under one page."""
        tiff = self.tiff
        if page.index == 0 and tiff.is_imagej and page.is_final:
            declared = int((tiff.imagej_metadata or {}).get("images", 1))
            # Other programs copy the description onto a few slices, so the bytes must be there too.
            if 1 < len(tiff.pages) < declared and self.page(1).offset < _end_of_pixels(page, declared):
                return 1
            if len(tiff.pages) < declared and _end_of_pixels(page, 2) <= tiff.filehandle.size:
                return declared
        elif page.index == 0 and tiff.is_stk and len(tiff.pages) == 1 and page.is_final:
            return page.tags[33629].count if 33629 in page.tags else 1
        elif is_whole_series(page):
            return int(math.prod(json.loads(page.shaped_description or "")["shape"]) // page.size)
        return 1

    def _samples(self, run: PageRun, number: int) -> Pixels:
        """One picture of a run, laid out as `segments` describes."""
        with self.lock:
            page = self.page(run.index)
            if run.kind.model is Model.RENDERED:
                return self._rendered(run)[..., :3]
            if number > 0 or (page.is_final and not fits_memory(page.nbytes)):
                return segments.plain(page, self.path, number)
            if fits_memory(page.nbytes):
                return page.asarray(squeeze=False, maxworkers=1).reshape(segments.tall_shape(page))
            # Interleaved channels would have each tile decoded again for every one of them.
            if page.is_tiled and page.imagedepth == 1 and (run.kind.planar or not run.kind.further):
                return segments.tiled(page, self.path)
            return segments.unpacked(page, self.scratch)

    def _rendered(self, run: PageRun) -> Array:
        import imagecodecs

        with mmap.mmap(self.file.fileno(), 0, access=mmap.ACCESS_READ) as content:
            rendered: Array = imagecodecs.tiff_decode(content, index=run.index, asrgb=True)
        # libtiff has applied the flips of the orientation, though never its transposition.
        rows, columns = ((1, 1), (1, -1), (-1, -1), (-1, 1))[(run.kind.first.orientation - 1) % 4]
        return rendered[::rows, ::columns]

    def _frames(self, start: int) -> Iterator[LazyFrame]:
        for run in self.runs:
            if not (planes := len(run.kind.layouts())):
                continue
            for number in range(start // planes, run.count):
                palette = palette_of(self.page(run.index)) if run.kind.model is Model.PALETTE else None
                frames = _frames_in(self._samples(run, number), run.kind, palette)
                yield from itertools.islice(frames, max(start - number * planes, 0), None)
            start = max(start - run.count * planes, 0)

    def metadata(self) -> Metadata:
        with self.lock:
            return metadata_of(self.page(0), self.file)

    def stack(self) -> Shape:
        return tuple(size for size, _ in self._outer_axes)

    def axes(self) -> str:
        return "".join(name for _, name in self._outer_axes)

    @cached_property
    def _outer_axes(self) -> list[tuple[int, str]]:
        count = len(self.layouts)
        if count == 1 or len(set(self.layouts)) > 1:
            return [(count, "P")] * (count > 1)
        with self.lock, reading(self.path, self.format):
            series, first = self.tiff.series[0], self.page(0)
        # Scanners and fax programs number their pages; cameras do not number their frames.
        unnamed = "P" if first.subfiletype & FILETYPE.PAGE or _PAGE_NUMBER in first.tags else "Q"
        names = {"T": "T", "Z": "Z", "C": "C", "S": "C", "E": "C", "Q": "Q", "I": unnamed}
        inside = "YXS" if self.layouts[0].colour or self.has_alpha else "YX"
        outer = [
            (size, names.get(name, "P"))
            for size, name in zip(series.shape, series.axes, strict=True)
            if name not in inside
        ]
        # One file of an OME set holds only the innermost of the set's axes.
        for first_axis in range(len(outer) if len(self.tiff.series) == 1 else min(len(outer), 1)):
            if math.prod(size for size, _ in outer[first_axis:]) == count:
                return outer[first_axis:]
        # Frames that were appended one by one are a series each.
        return [(count, "P" if outer or self.tiff.is_ome else unnamed)]

    def unportable(self) -> list[str]:
        with self.lock:
            page = self.page(0)
            own = {
                "OME-XML": page.is_ome,
                "ImageJ's metadata": page.is_imagej,
                "georeferencing": any(code in page.tags for code in GEO_TAGS),
                "the no-data value": self.nodata is not None,
                "the colour filter's pattern": self.mosaic,
                "DNG's tags": page.is_dng,
            }
        return [name for name, present in own.items() if present]

    def misfit(self, dtype: DType, zoom: Zoom, rescaled: bool) -> str | None:
        if self.tiff.is_ome and dtype != self.dtype and dtype.name not in ome.TYPES:
            return f"OME-TIFF cannot hold {dtype.name} samples; use --dtype float32"
        if self.tiff.is_dng and (zoom or rescaled or dtype != self.dtype):
            changed = "size" if zoom else "units or sample type"
            return f"a DNG cannot change its {changed}; convert it to a plain TIFF, as with darktable"
        return None


def _frames_in(stored: Pixels, kind: PageKind, palette: Array | None) -> Iterator[LazyFrame]:
    height, width = kind.first.shape[:2]

    def samples(z: int, wanted: range, rows: slice, columns: slice) -> Array:
        if stored.shape[2] > 1:
            interleaved: Array = stored[moved(rows, z * height), columns]
            return interleaved[..., wanted.start : wanted.stop]
        return np.dstack(
            [stored[moved(rows, (index * kind.depth + z) * height), columns] for index in wanted]
        )

    def first(z: int, rows: slice, columns: slice) -> Frame:
        return kind.first_frame(samples(z, range(kind.first_samples), rows, columns), palette)

    def further(z: int, index: int, rows: slice, columns: slice) -> Frame:
        return Frame(kind.grey(samples(z, range(index, index + 1), rows, columns)[..., 0]))

    for z in range(kind.depth):
        yield LazyFrame(kind.first.shape, partial(first, z))
        yield from (LazyFrame((height, width), partial(further, z, index)) for index in kind.further)


def is_whole_series(page: TiffPage) -> bool:
    """Whether tifffile wrote a stack with this as its only page."""
    return '"truncated": true' in (page.shaped_description or "")


def _is_negative_of_booleans(page: TiffPage, kind: PageKind) -> bool:
    """tifffile marks booleans as min-is-white. A fax only inherits its name from the file it was made of."""
    from_array = page.software == "tifffile.py" and page.compression != COMPRESSION.CCITTFAX4
    return from_array and kind.first.bilevel and kind.model is Model.INVERTED


def _start(page: TiffPage, kind: PageKind) -> int | None:
    as_stored = kind.model in (Model.GREY, Model.INVERTED, Model.RGB, Model.CMYK)
    whole_bytes = page.bitspersample == 8 * kind.first.sample.dtype.itemsize
    # A pyramid or Photoshop's layers would go on showing the old pixels.
    second_copy = bool(page.subifds) or PHOTOSHOP_LAYERS in page.tags
    replaceable = as_stored and whole_bytes and page.is_final and not second_copy
    return page.dataoffsets[0] if replaceable else None


def _end_of_pixels(page: TiffPage, count: int) -> int:
    if not page.dataoffsets:
        raise ValueError("a page without pixels")
    # Byte counts of uncompressed pages are often wrong, and are not needed.
    if page.compression == COMPRESSION.NONE and page.is_contiguous:
        return page.dataoffsets[0] + count * page.nbytes
    # tifffile would fill the rest with zeros.
    if page.compression != COMPRESSION.NONE and len(page.dataoffsets) < math.prod(page.chunked):
        raise EOFError("strips or tiles are missing")
    return max(map(sum, zip(page.dataoffsets, page.databytecounts, strict=False)))
