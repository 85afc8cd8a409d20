"""Write TIFF files: a copy of the source's pages with new pixels, or a plain new file."""

import itertools
import json
import math
import re
from collections.abc import Iterator
from dataclasses import replace
from typing import Any, BinaryIO

import numpy as np
from tifffile import COMPRESSION, DATATYPE, EXTRASAMPLE, PHOTOMETRIC, PREDICTOR, TIFF, TiffPage, TiffWriter

from snis_cli.arrays import Array
from snis_cli.imagefile import ome
from snis_cli.imagefile.faults import reading
from snis_cli.imagefile.formats.tiff import exif, geometry, tags
from snis_cli.imagefile.formats.tiff.companions import copy_companions
from snis_cli.imagefile.formats.tiff.overwrite import can_overwrite, overwrite
from snis_cli.imagefile.formats.tiff.pages import Model, PageKind
from snis_cli.imagefile.formats.tiff.reader import PageRun, TiffFile, is_whole_series
from snis_cli.imagefile.output import Output
from snis_cli.imagefile.planes import PlaneLayout, SampleType
from snis_cli.imagefile.source import flat_stack
from snis_cli.imagefile.windows import bands, spans
from snis_cli.imagefile.zoom import Zoom

_LOSSLESS = (
    COMPRESSION.NONE,
    COMPRESSION.LZW,
    COMPRESSION.ADOBE_DEFLATE,
    COMPRESSION.DEFLATE,
    COMPRESSION.PACKBITS,
    COMPRESSION.LZMA,
    COMPRESSION.ZSTD,
)
# Classic TIFF ends at 4 GiB. LZW can make noise half as large again.
_CLASSIC_BYTES = 2**32 - 2**26
_WORST_GROWTH = 1.5
_TAG_BYTES_PER_PLANE = 512
_STRIP_BYTES = 2**18  # As tifffile would choose.


def write(output: Output, file: BinaryIO) -> None:
    original = output.original if isinstance(output.original, TiffFile) else None
    if original:
        copy_companions(original.path, output)
    if original and can_overwrite(output, original):
        overwrite(output, original, file)
        return
    texts, directories = exif.split_exif(output.metadata.exif)
    size = sum(_bytes_of(layout) for layout in output.layouts)
    if original is None:
        big = size > _CLASSIC_BYTES
        with TiffWriter(file, bigtiff=big, ome=False) as writer:
            _write_new(writer, output, [*texts, *exif.placeholders(directories, big)])
    else:
        growth = 1 if original.page(0).compression == COMPRESSION.NONE else _WORST_GROWTH
        big = original.tiff.is_bigtiff or size * growth > _CLASSIC_BYTES
        # ImageJ reads no BigTIFF; it takes a large stack as one page followed by raw planes.
        one_page = big and _is_imagej_stack(original) and not original.tiff.is_bigtiff
        if one_page:
            big, directories = False, {}
        with TiffWriter(file, bigtiff=big, byteorder=original.tiff.byteorder, ome=False) as writer:
            _write_copy(writer, output, original, [*exif.placeholders(directories, big)], one_page)
    exif.append_directories(file, directories)


def _bytes_of(layout: PlaneLayout) -> int:
    channels = (3 if layout.colour else 1) + layout.alpha + layout.cmyk
    return math.prod(layout.shape[:2]) * channels * layout.sample.dtype.itemsize + _TAG_BYTES_PER_PLANE


def _write_new(writer: TiffWriter, output: Output, extra: list[tags.Tag]) -> None:
    """One series for each run of like planes."""
    metadata = output.metadata
    if metadata.xmp:
        extra.append((tags.XMP, 1, None, metadata.xmp, True))
    if metadata.comment:
        extra.append((tags.DESCRIPTION, 2, None, metadata.comment, True))
    for layout, run in itertools.groupby(output.layouts):
        count = sum(1 for _ in run)
        stack = output.stack if count == len(output.layouts) else flat_stack(count)
        samples = (3 if layout.colour else 1) + layout.alpha
        writer.write(
            (
                band.channels().tobytes()
                for frame in itertools.islice(output.frames, count)
                for band in frame.bands()
            ),
            shape=(*stack, *layout.shape[:2], *[samples] * (samples > 1)),
            dtype=layout.sample.dtype,
            photometric=PHOTOMETRIC.RGB if layout.colour else PHOTOMETRIC.MINISBLACK,
            planarconfig="contig" if samples > 1 else None,
            extrasamples=[EXTRASAMPLE.UNASSALPHA] * layout.alpha,
            resolution=metadata.dpi,
            iccprofile=metadata.icc,
            software=False,
            metadata={} if len(output.layouts) > 1 else None,
            extratags=extra,
        )
        extra = []


def _is_imagej_stack(original: TiffFile) -> bool:
    """ImageJ finds the planes of an uncompressed stack by arithmetic, so no tags may come between them."""
    return (
        original.tiff.is_imagej
        and not original.tiff.is_ome
        and len({run.kind for run in original.runs}) == 1
        and original.page(0).compression == COMPRESSION.NONE
    )


def _joined_runs(original: TiffFile) -> list[PageRun]:
    """Join the pages whose pixels must lie side by side. tifffile, too, counts on that in its own series."""
    first, *others = original.runs
    imagej = _is_imagej_stack(original)
    shaped = original.tiff.is_shaped and original.page(0).compression == COMPRESSION.NONE
    joined = [first]
    for run in others:
        continues = imagej or (
            shaped and run.kind == joined[-1].kind and not original.page(run.index).description
        )
        if continues:
            joined[-1] = replace(joined[-1], count=joined[-1].count + run.count)
        else:
            joined.append(run)
    return joined


def _write_copy(
    writer: TiffWriter, output: Output, original: TiffFile, extra: list[tags.Tag], one_page: bool
) -> None:
    with reading(original.path, original.format):
        runs = _joined_runs(original)
    done = 0
    for run in runs:
        if run.kind.model is Model.MASK:
            with reading(original.path, original.format):
                mask = original.page(run.index)
                bits = output.zoom.resize(mask.asarray())
            writer.write(bits, photometric=PHOTOMETRIC.MASK, subfiletype=mask.subfiletype, metadata=None)
            continue
        sample = output.layouts[done].sample
        done += len(run.kind.layouts()) * run.count
        with reading(original.path, original.format), original.lock:
            page = original.page(run.index)
            options = _storage(page, run, sample, output.zoom) | tags.resolution_of(page, output.zoom)
            carried = _page_tags(page, run.kind, output, original, sample)
            if run.index == 0 and (original.tiff.is_lsm or original.tiff.is_stk) and len(output.layouts) > 1:
                carried.insert(0, _axes_description(original, output.zoom))
        truncate = run.count > 1 and (one_page or is_whole_series(page))
        writer.write(
            _segments(output, run, sample, options, original.tiff.byteorder),
            **options,
            software=False,
            metadata=None,
            extratags=[*carried, *extra],
            truncate=truncate,
        )
        extra = []


def _axes_description(original: TiffFile, zoom: Zoom) -> tags.Tag:
    """A description in tifffile's form, in place of a microscope's own tags, which cannot be moved."""
    series = original.tiff.series[0]
    shape = [
        zoom.side(size) if name in "YX" else size
        for size, name in zip(series.shape, series.axes, strict=True)
    ]
    return (tags.DESCRIPTION, 2, None, json.dumps({"shape": shape, "axes": series.axes}), True)


def _segments(
    output: Output, run: PageRun, sample: SampleType, options: dict[str, Any], order: Any
) -> Iterator[Any]:
    """The run's pixels as tifffile takes them from an iterator: tiles as arrays, or strips as bytes.

    Given arrays for strips, it would want each page whole.
    """
    height, width = shape = output.zoom.shape(run.kind.first.shape[:2])
    rows, columns = options["tile"] or (options["rowsperstrip"], width)
    windows = list(itertools.product(spans(height, rows), spans(width, columns))) if rows else bands(shape)
    for _ in range(run.count):
        for piece in run.kind.pieces(output.frames, sample, windows):
            if options["tile"]:
                yield np.ascontiguousarray(piece, sample.dtype)
            elif bits := options["bitspersample"]:
                yield _packed(piece, bits)
            else:
                yield _encoded(np.ascontiguousarray(piece, sample.dtype.newbyteorder(order)), options)


def _encoded(strip: Array, options: dict[str, Any]) -> bytes:
    compression = options["compression"]
    if compression == COMPRESSION.NONE:
        return strip.tobytes()
    if options["predictor"]:
        predictor = PREDICTOR.FLOATINGPOINT if strip.dtype.kind == "f" else PREDICTOR.HORIZONTAL
        strip = TIFF.PREDICTORS[predictor](strip, axis=-2)
    by_row = {"axis": -2} if compression == COMPRESSION.PACKBITS else {}
    return bytes(TIFF.COMPRESSORS[compression](strip, **by_row))


def _packed(strip: Array, bits: int) -> bytes:
    """Rows of `bits` a sample. tifffile's own packing scrambles them in a big-endian file."""
    octets = np.ascontiguousarray(strip, strip.dtype.newbyteorder(">"))[..., None].view(np.uint8)
    return np.packbits(np.unpackbits(octets, axis=-1)[..., -bits:].reshape(len(strip), -1), axis=1).tobytes()


def _storage(page: TiffPage, run: PageRun, sample: SampleType, zoom: Zoom) -> dict[str, Any]:
    """Arguments that store the result as `page` was stored, as far as that loses nothing."""
    kind = run.kind
    photometric = PHOTOMETRIC.RGB if kind.first.colour else PHOTOMETRIC.MINISBLACK
    if kind.model is Model.CMYK:
        photometric = PHOTOMETRIC.SEPARATED
    elif kind.inverts(sample):
        photometric = PHOTOMETRIC.MINISWHITE
    elif kind.model is Model.GREY and page.photometric == PHOTOMETRIC.PALETTE and sample == kind.first.sample:
        photometric = PHOTOMETRIC.PALETTE
    elif page.photometric == PHOTOMETRIC.CFA and run.count == 1:
        photometric = PHOTOMETRIC.CFA

    leading = 4 if kind.first.cmyk else 3 if kind.first.colour else 1
    extras = len(kind.further) + kind.first.alpha
    meanings = [*page.extrasamples, *[EXTRASAMPLE.UNSPECIFIED] * extras][:extras]
    if extras == 1 and kind.first.alpha and not page.extrasamples:
        meanings = [EXTRASAMPLE.UNASSALPHA]
    samples = leading + extras
    planar = None if samples == 1 else "separate" if kind.planar else "contig"
    shape = [*[kind.depth] * (kind.depth > 1), *zoom.shape(kind.first.shape[:2])]
    if planar:
        shape.insert(0 if planar == "separate" else len(shape), samples)

    bits = int(sample.white or 0).bit_length() if sample != SampleType.of(sample.dtype) else None
    compression = page.compression if page.compression in _LOSSLESS else COMPRESSION.ADOBE_DEFLATE
    if bits:
        compression = COMPRESSION.NONE  # tifffile allows odd depths only without compression.
    predictable = compression not in (COMPRESSION.NONE, COMPRESSION.PACKBITS) and page.predictor != 1
    tiled = page.is_tiled and kind.depth == 1 and not (page.tilelength % 16 or page.tilewidth % 16 or bits)
    rows = max(1, _STRIP_BYTES // (zoom.side(page.imagewidth) * samples * sample.dtype.itemsize))
    return {
        "shape": (*[run.count] * (run.count > 1), *shape),
        "dtype": sample.dtype,
        "photometric": photometric,
        "colormap": page.colormap if photometric == PHOTOMETRIC.PALETTE else None,
        "planarconfig": planar,
        "extrasamples": meanings or None,
        "volumetric": kind.depth > 1,
        "tile": (page.tilelength, page.tilewidth) if tiled else None,
        "bitspersample": bits,
        "rowsperstrip": None if tiled or (compression == COMPRESSION.NONE and not bits) else rows,
        "compression": compression,
        "predictor": predictable and (sample.dtype.kind == "f" or sample.dtype.itemsize < 8),
        "maxworkers": 1,
    }


def _page_tags(
    page: TiffPage, kind: PageKind, output: Output, original: TiffFile, sample: SampleType
) -> list[tags.Tag]:
    widened = output.retyped or kind.bits < 8 or kind.model in (Model.PALETTE, Model.RENDERED)
    carried: list[tags.Tag] = []
    for code, datatype, count, value, once in tags.carried_tags(page, original.file, retyped=widened):
        if code == tags.COLOUR_MAP and page.photometric == PHOTOMETRIC.PALETTE:
            continue
        if output.zoom and code in geometry.GEO_TAGS and datatype == DATATYPE.DOUBLE:
            value = geometry.resized_geo_tag(page, code, value, output.zoom)
        if code == tags.DESCRIPTION and isinstance(value, bytes):
            if output.zoom:
                value = geometry.resized_description(value, page, output.zoom)
            if ome.is_ome(value):
                value = ome.updated(value, sample.dtype if widened else None, output.zoom)
                value = ome.renamed(value, original.path, output.final)
            elif value.startswith(b"ImageJ=") and output.retyped:
                value = re.sub(rb"(?m)^(min|max)=.*\n", b"", value)  # The display range is in the old units.
            elif page.is_shaped and b'"shape"' in value and kind.model is Model.PALETTE and kind.first.colour:
                value = tags.with_colour_axis(value)
        carried.append((code, datatype, count, value, once))
    return carried
