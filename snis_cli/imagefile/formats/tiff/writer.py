"""Write TIFF files: a copy of the source's pages with new pixels, or a plain new file."""

import itertools
import json
import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Any, BinaryIO

import numpy as np
from tifffile import COMPRESSION, EXTRASAMPLE, PHOTOMETRIC, PREDICTOR, TIFF, TiffPage, TiffWriter

from snis_cli.arrays import Array
from snis_cli.imagefile.faults import reading
from snis_cli.imagefile.formats.fax import group_4
from snis_cli.imagefile.formats.tiff import amend, exif, tags
from snis_cli.imagefile.formats.tiff.companions import copy_companions
from snis_cli.imagefile.formats.tiff.overwrite import can_overwrite, overwrite
from snis_cli.imagefile.formats.tiff.pages import Model
from snis_cli.imagefile.formats.tiff.reader import PageRun, TiffFile, is_whole_series
from snis_cli.imagefile.formats.tiff.truth import true_tags
from snis_cli.imagefile.output import Output
from snis_cli.imagefile.planes import PlaneLayout, SampleType
from snis_cli.imagefile.source import flat_stack
from snis_cli.imagefile.windows import LazyFrame, bands, spans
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
_FAX_STRIP_PIXELS = 2**26  # A page in one strip can go into a PDF as it is.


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
        faxes = [number for number, layout in enumerate(output.layouts) if layout.bilevel]
    else:
        growth = 1 if original.page(0).compression == COMPRESSION.NONE else _WORST_GROWTH
        big = original.tiff.is_bigtiff or size * growth > _CLASSIC_BYTES
        # ImageJ reads no BigTIFF; it takes a large stack as one page followed by raw planes.
        one_page = big and _is_imagej_stack(original) and not original.tiff.is_bigtiff
        if one_page:
            big, directories = False, {}
        with TiffWriter(file, bigtiff=big, byteorder=original.tiff.byteorder, ome=False) as writer:
            faxes, unlike = _write_copy(
                writer, output, original, [*exif.placeholders(directories, big)], one_page
            )
        if unlike:
            amend.retag(file, unlike, lambda index: _true_tags(*unlike[index], output, original))
    if faxes:
        amend.declare_fax(file, faxes)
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
        if layout.bilevel:
            for frame in itertools.islice(output.frames, count):
                _write_fax(writer, frame, extra, resolution=metadata.dpi)
                extra = []
            continue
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


def _write_fax(writer: TiffWriter, frame: LazyFrame, extra: list[tags.Tag], **resolution: Any) -> None:
    """tifffile compresses no page of one bit, so `amend.declare_fax` must follow."""
    height, width = frame.shape
    rows = min(max(_FAX_STRIP_PIXELS // width, 1), height)
    writer.write(
        (group_4(frame.part(strip).whole().pixels) for strip in spans(height, rows)),
        shape=frame.shape,
        dtype=np.uint8,
        photometric=PHOTOMETRIC.MINISWHITE,
        compression=COMPRESSION.ADOBE_DEFLATE,
        rowsperstrip=rows,
        software=False,
        metadata=None,
        extratags=extra,
        **resolution,
    )


def _is_imagej_stack(original: TiffFile) -> bool:
    """ImageJ finds the planes of an uncompressed stack by arithmetic, so no tags may come between them."""
    return (
        original.tiff.is_imagej
        and not original.tiff.is_ome
        and len({run.kind for run in original.runs}) == 1
        and original.page(0).compression == COMPRESSION.NONE
    )


def _joined_runs(original: TiffFile, output: Output) -> list[list[PageRun]]:
    """Group the pages whose pixels must lie side by side. tifffile, too, counts on that in its own series."""
    if any(layout.bilevel for layout in output.layouts):
        return [[run] for run in original.runs]
    first, *others = original.runs
    imagej = _is_imagej_stack(original)
    shaped = original.tiff.is_shaped and original.page(0).compression == COMPRESSION.NONE
    joined = [[first]]
    for run in others:
        if imagej or (shaped and run.kind == joined[-1][0].kind and not original.page(run.index).description):
            joined[-1].append(run)
        else:
            joined.append([run])
    return joined


def _write_copy(
    writer: TiffWriter, output: Output, original: TiffFile, extra: list[tags.Tag], one_page: bool
) -> tuple[list[int], dict[int, tuple[PageRun, PlaneLayout]]]:
    """Gives the numbers of the fax pages, and the source of each page that got another page's tags."""
    with reading(original.path, original.format):
        groups = _joined_runs(original, output)
    planes, pages, faxes, unlike = 0, 0, list[int](), {}
    for first, *joined in groups:
        run = replace(first, count=first.count + sum(each.count for each in joined))
        if run.kind.model is Model.MASK:
            with reading(original.path, original.format):
                mask = original.page(run.index)
                bits = output.zoom.resize(mask.asarray())
            writer.write(bits, photometric=PHOTOMETRIC.MASK, subfiletype=mask.subfiletype, metadata=None)
            pages += 1
            continue
        layout, count = output.layouts[planes], len(run.kind.layouts()) * run.count
        planes += count
        carried = _true_tags(run, layout, output, original)
        with reading(original.path, original.format), original.lock:
            page = original.page(run.index)
            resolution = tags.resolution_of(page, output.zoom)
            options = _storage(page, run, layout.sample, output.zoom, dng=original.tiff.is_dng)
            output.drop(tags.immovable(page), "it cannot follow the pixels to a new place in the file")
        if layout.bilevel:
            for frame in itertools.islice(output.frames, count):
                _write_fax(writer, frame, [*carried, *extra], **resolution)
                carried, extra = [tag for tag in carried if not tag[-1]], []
            faxes += range(pages, pages + count)
            pages += count
            continue
        if run.index == 0 and (original.tiff.is_lsm or original.tiff.is_stk) and len(output.layouts) > 1:
            with reading(original.path, original.format), original.lock:
                carried.insert(0, _axes_description(original, output.zoom))
        truncate = run.count > 1 and (one_page or is_whole_series(page))
        writer.write(
            _segments(output, run, layout.sample, options, original.tiff.byteorder),
            **options,
            **resolution,
            software=False,
            metadata=None,
            extratags=[*carried, *extra],
            truncate=truncate,
        )
        repeated = [tag for tag in carried if not tag[-1]]
        for number, each in enumerate(joined, pages + first.count):
            # ImageJ's own later pages have no tags, and lose nothing by getting the first one's.
            if _true_tags(each, layout, output, original) in (repeated, []):
                continue
            if truncate:
                output.drop(["the tags of later pages"], "ImageJ's form for large stacks has one page")
            else:
                unlike[number] = (each, layout)
        pages += 1 if truncate else run.count
        extra = []
    return faxes, unlike


def _true_tags(run: PageRun, layout: PlaneLayout, output: Output, original: TiffFile) -> list[tags.Tag]:
    with reading(original.path, original.format), original.lock:
        return true_tags(original.page(run.index), run.kind, layout, output, original)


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


def _storage(page: TiffPage, run: PageRun, sample: SampleType, zoom: Zoom, *, dng: bool) -> dict[str, Any]:
    """Arguments that store the result as `page` was stored, as far as that loses nothing."""
    kind = run.kind
    photometric = PHOTOMETRIC.RGB if kind.first.colour else PHOTOMETRIC.MINISBLACK
    if kind.model is Model.CMYK:
        photometric = PHOTOMETRIC.SEPARATED
    elif kind.inverts(sample):
        photometric = PHOTOMETRIC.MINISWHITE
    elif kind.model is Model.GREY and page.photometric == PHOTOMETRIC.PALETTE and sample == kind.first.sample:
        photometric = PHOTOMETRIC.PALETTE
    elif page.photometric in (PHOTOMETRIC.CFA, PHOTOMETRIC.LINEAR_RAW) and run.count == 1:
        photometric = PHOTOMETRIC(page.photometric)

    leading = 4 if kind.first.cmyk else 3 if kind.first.colour else 1
    extras = len(kind.further) + kind.first.alpha
    meanings = [*page.extrasamples, *[EXTRASAMPLE.UNSPECIFIED] * extras][:extras]
    if extras == 1 and kind.first.alpha and not page.extrasamples:
        meanings = [EXTRASAMPLE.UNASSALPHA]
    samples = leading + extras
    if photometric == PHOTOMETRIC.LINEAR_RAW:
        meanings = []
    planar = None if samples == 1 else "separate" if kind.planar else "contig"
    shape = [*[kind.depth] * (kind.depth > 1), *zoom.shape(kind.first.shape[:2])]
    if planar:
        shape.insert(0 if planar == "separate" else len(shape), samples)

    bits = sample.bits if sample != SampleType.of(sample.dtype) else None
    compression = page.compression if page.compression in _LOSSLESS else COMPRESSION.ADOBE_DEFLATE
    # tifffile allows odd depths only without compression, and DNG allows Deflate only for floats.
    if bits or (dng and sample.dtype.kind != "f"):
        compression = COMPRESSION.NONE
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
