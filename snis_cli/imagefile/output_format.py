"""Choose an output's format, and check that it can hold the result."""

from dataclasses import replace
from pathlib import Path

from snis_cli.errors import SnisError
from snis_cli.imagefile.faults import reading
from snis_cli.imagefile.planes import BYTES, DType, PlaneLayout
from snis_cli.imagefile.registry import (
    BY_EXTENSION,
    BY_NAME,
    FORMATS,
    NPY,
    PDF,
    PNG,
    TIFF,
    ZARR,
    Format,
)
from snis_cli.imagefile.source import ImageFile
from snis_cli.imagefile.zoom import Zoom

_MOST_ZARR_AXES = 3  # Besides y and x.


def format_for(
    source: ImageFile, dtype: DType, zoom: Zoom, final: Path, *, rescaled: bool, bilevel: bool
) -> Format:
    resized = {layout: replace(layout, shape=zoom.shape(layout.shape)) for layout in set(source.layouts)}
    if any(0 in layout.shape for layout in resized.values()):
        raise SnisError(f"{source.path}: has a side of under {zoom.down} pixels; lower --downscale")
    if bilevel:
        resized, dtype = {before: after.at_one_bit() for before, after in resized.items()}, BYTES.dtype
    layouts = [resized[layout] for layout in source.layouts]
    target = choose_format(layouts, dtype, final, source)
    if bilevel and not target.one_bit:
        fitting = "png or tif" if len(layouts) == 1 else "tif"
        raise SnisError(f"{final}: {target.name} cannot hold one bit a pixel; give --format {fitting}")
    with reading(source.path, source.format):
        misfit = source.misfit(dtype, zoom, rescaled or bilevel) if target.name == source.format else None
    if misfit:
        raise SnisError(f"{final}: {misfit}")
    return target


def choose_format(layouts: list[PlaneLayout], dtype: DType, final: Path, source: ImageFile | None) -> Format:
    extension = final.suffix.lower()
    named = BY_EXTENSION.get(extension)
    candidates = [named] if named else []
    if source is not None and extension == source.path.suffix.lower():
        candidates.insert(0, BY_NAME[source.format])
    if not candidates:
        known = ", ".join(each.extensions[0] for each in FORMATS)
        raise SnisError(f"{final}: the extension names no image format; use one of {known}")
    for candidate in candidates:
        if (misfit := _misfit(candidate, layouts, dtype, source)) is None:
            candidate.codec(final)  # A missing extra should show before any work.
            return candidate
    fitting = [each.extensions[0] for each in (PNG, TIFF, NPY) if not _misfit(each, layouts, dtype, source)]
    remedy = f"use {' or '.join(fitting)}"
    if source and source.displayed and source.white and not _misfit(candidate, layouts, BYTES.dtype, source):
        remedy += f", or give --dtype uint8 --rescale --black 0 --peak {source.white:g}"
    raise SnisError(f"{final}: {candidate.name} cannot hold {misfit}; {remedy}")


def _misfit(target: Format, layouts: list[PlaneLayout], dtype: DType, source: ImageFile | None) -> str | None:
    """What `target` cannot hold, if anything."""
    if target.dtypes and dtype.name not in target.dtypes:
        return f"{dtype.name} samples"
    kinds = {(layout.upright_shape, layout.alpha) for layout in set(layouts)}
    if max(max(shape[:2]) for shape, _ in kinds) > target.longest_side:
        return f"a side of over {target.longest_side} pixels"
    if source is not None and source.format == target.name:
        return None
    if target.only_copies:
        return "an image from another format"
    if len(layouts) > 1 and not (target.stacks or (target.animations and source and source.animated)):
        return f"a stack of {len(layouts)} planes"
    if len(kinds) > 1 and target not in (TIFF, PDF):
        return "planes of different shapes"
    if any(alpha for _, alpha in kinds) and not target.alpha:
        return "an alpha channel"
    if layouts[0].colour and not target.colour:
        return "colour"
    if target is ZARR and source and len(source.stack()) + layouts[0].colour > _MOST_ZARR_AXES:
        return "more than five axes"
    return None
