"""Feed a format's writer with planes, and with all that is kept of their source."""

import itertools
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from pathlib import Path

import numpy as np
from numpy.typing import DTypeLike

from snis_cli.arrays import Array, Pixels
from snis_cli.errors import SnisError
from snis_cli.imagefile import bilevel
from snis_cli.imagefile.faults import one_line, reading
from snis_cli.imagefile.metadata import Metadata
from snis_cli.imagefile.output import CheckedFile, ChunkWriter, Output
from snis_cli.imagefile.output_format import choose_format, format_for
from snis_cli.imagefile.planes import DType, Frame, PlaneLayout, SampleType, Shape, undoing
from snis_cli.imagefile.registry import BY_NAME, PNG, TIFF, ZARR, Format
from snis_cli.imagefile.source import ImageFile, flat_stack
from snis_cli.imagefile.windows import LazyFrame
from snis_cli.imagefile.zoom import SAME_SIZE, Zoom


def check_writable(
    source: ImageFile, final: Path, dtype: DType | None = None, *, upscale: int = 1, downscale: int = 1
) -> None:
    """Raise, naming a format that fits, if `final` cannot hold the restored `source`."""
    Copy(source, final, dtype, zoom=Zoom(upscale, downscale)).format  # noqa: B018 (choosing it is the check)


def write_like(
    source: ImageFile,
    planes: Iterable[Pixels],
    destination: Path,
    *,
    final: Path,
    dtype: DType | None = None,
    white: float | None = None,
    upscale: int = 1,
    downscale: int = 1,
) -> tuple[str, ...]:
    """Write `planes` to `destination` with everything else taken from `source`, which must be open.

    `planes` has the order and shapes of `source.planes()`, with the sides times `upscale`, or over
    `downscale` and rounded down. They are only sliced, so they need not be in memory. The extension of
    `final`, the name that the file will get, picks the format. `white` is full scale if the values were
    rescaled. Gives a line for whatever was dropped.
    """
    copy = Copy(source, final, dtype, white, Zoom(upscale, downscale), compact=False)
    write(copy.output(planes), destination)
    return copy.warnings


def write_planes(
    planes: Iterable[Pixels], shapes: Sequence[Shape], dtype: DTypeLike, destination: Path, *, final: Path
) -> None:
    """Write a new image that has no source. Boolean planes become black and white."""
    sample = SampleType.of(dtype)
    layouts = [PlaneLayout(tuple(shape), sample) for shape in shapes]
    target = choose_format(layouts, sample.dtype, final, None)

    def window(plane: Pixels, rows: slice, columns: slice) -> Frame:
        return Frame(cast(plane[rows, columns], sample, final))

    frames = (LazyFrame(plane.shape, partial(window, plane)) for plane in _checked(planes, shapes))
    stack = flat_stack(len(layouts))
    write(Output(final, target.name, layouts, frames, stack=stack, axes="Q" * len(stack)), destination)


@dataclass(frozen=True)
class Copy:
    """A file like `source`, with other pixels.

    `dtype` is None unless one was asked for, and `white` unless the values were rescaled to it. A `compact`
    copy is coded like its source: at one bit, or with a JPEG's tables. That would spoil simulated damage.
    """

    source: ImageFile
    final: Path
    dtype: DType | None = None
    white: float | None = None
    zoom: Zoom = SAME_SIZE
    bilevel: bool = False
    quality: int | None = None
    compact: bool = True
    _warnings: list[str] = field(default_factory=list, init=False, compare=False)

    @property
    def warnings(self) -> tuple[str, ...]:
        """Once it is written: what was dropped or left as it was, and which flag had no effect."""
        return tuple(dict.fromkeys(self._warnings))

    @property
    def result_type(self) -> DType:
        return self.source.dtype if self.dtype is None else SampleType.of(self.dtype).dtype

    @cached_property
    def format(self) -> Format:
        return format_for(
            self.source,
            self.result_type,
            self.zoom,
            self.final,
            rescaled=self.white is not None,
            bilevel=self.bilevel,
        )

    @property
    def _native(self) -> bool:
        return self.format.name == self.source.format

    @property
    def _retyped(self) -> bool:
        rescaled = self.white not in (None, self.source.white)
        return (
            self.result_type != self.source.dtype
            or rescaled
            or (self.source.scaled and self.dtype is not None)
        )

    @cached_property
    def layouts(self) -> list[PlaneLayout]:
        """Those of the planes that it takes."""
        source, native, retyped = self.source, self._native, self._retyped
        sample = SampleType.of(self.result_type)
        full_scale = self.white if retyped else source.white
        if self.format.depths and full_scale and sample.white:
            sample = replace(sample, white=min(max(round(full_scale), 1), sample.white))

        def written(layout: PlaneLayout) -> PlaneLayout:
            layout = replace(layout, shape=self.zoom.shape(layout.shape), bilevel=False)
            if not native:
                return PlaneLayout(layout.upright_shape, sample, layout.alpha)
            return replace(layout, sample=sample) if retyped else layout

        changed = {layout: written(layout) for layout in set(source.layouts)}
        return [changed[layout] for layout in source.layouts]

    def _at_one_bit(self, layout: PlaneLayout) -> bool:
        stays = layout.bilevel and self.compact and self.dtype is None and self.format.one_bit
        return self.bilevel or stays

    @property
    def _gain(self) -> float:
        """PNG and TIFF viewers take the largest sample for white, so 10 bits would look black."""
        stretched = self.source.displayed and not self._retyped and self.format in (PNG, TIFF)
        return (self.layouts[0].sample.white or 1) / (self.source.white or 1) if stretched else 1

    @property
    def in_chunks(self) -> bool:
        return self.format is ZARR

    def chunk_writer(self, destination: Path) -> ChunkWriter:
        """For a copy that is `in_chunks`. What `destination` holds of an interrupted run stays."""
        from snis_cli.imagefile.formats.zarr.writer import ZarrWriter

        return ZarrWriter(self.output(()), destination)

    def output(self, planes: Iterable[Pixels]) -> Output:
        source, native = self.source, self._native
        layouts = [
            after.at_one_bit() if self._at_one_bit(before) else after
            for before, after in zip(source.layouts, self.layouts, strict=True)
        ]
        with reading(source.path, source.format):
            found = source.metadata().resized(self.zoom)
            output = Output(
                self.final,
                self.format.name,
                layouts,
                self._frames(planes),
                found if native else self._portable(found, layouts[0]),
                source.animation() if native or self.format.animations else None,
                source if native else None,
                self._retyped,
                () if native else source.stack(),
                "" if native else source.axes(),
                self.zoom,
                self.quality,
                self._warnings,
                self.white,
                self.compact,
                source,
            )
            if not native:
                # EXIF has its own record of the resolution.
                found = replace(found, dpi=None) if output.metadata.exif else found
                output.drop_unheld([*found.missing_from(output.metadata), *source.unportable()])
        if self.bilevel and source.has_alpha:
            output.drop(["alpha"], "one bit a pixel cannot hold it")
        if self.quality is not None and (self.bilevel or not self.format.has_quality):
            self._warnings.append(f"--quality has no effect: this {self.format.name} is written without loss")
        return output

    def _portable(self, found: Metadata, written: PlaneLayout) -> Metadata:
        turned = replace(written, orientation=self.source.layouts[0].orientation)
        return found.for_upright(turned).only(self.format.keeps, self.format.most_dpi)

    def _frames(self, planes: Iterable[Pixels]) -> Iterator[LazyFrame]:
        """Join each plane to its alpha and black ink, which are read again rather than held for a stack."""
        source, layouts = self.source, self.layouts
        reread = source.has_alpha or any(layout.cmyk for layout in layouts)
        originals = source.frames() if reread else itertools.repeat(None)
        checked = _checked(planes, [layout.upright_shape for layout in layouts])
        for plane, before, after, original in zip(checked, source.layouts, layouts, originals, strict=False):
            frame = LazyFrame(plane.shape, partial(self._window, plane, original, before, after))
            if self._at_one_bit(before):
                divide = bilevel.at_half if before.bilevel else bilevel.thresholded
                frame = divide(frame, self.white or (before.sample.white or 1) * self._gain)
            yield frame.turned(undoing(after.orientation))

    def _window(
        self,
        plane: Pixels,
        original: LazyFrame | None,
        before: PlaneLayout,
        after: PlaneLayout,
        rows: slice,
        columns: slice,
    ) -> Frame:
        pixels, alpha, black = plane[rows, columns], None, None
        if original:
            kept = original.read(*map(self.zoom.reach, (rows, columns), original.shape))
            alpha, black = (
                None if part is None else self._resized(part, top, rows, columns)
                for part, top in ((kept.alpha, before.sample.white), (kept.black if after.cmyk else None, 1))
            )
        if alpha is not None and self.source.premultiplied and not self._native:
            cover = np.where(alpha > 0, alpha / (before.sample.white or 1), 1)
            pixels = pixels / (cover[..., None] if before.colour else cover)
        if alpha is not None and before.sample != after.sample:
            opaque = after.sample.white or self.white or 1
            alpha = after.sample.cast(alpha.astype(np.float64) * (opaque / (before.sample.white or 1)))
        if (gain := self._gain) != 1:
            pixels = pixels * float(gain)
        return Frame(cast(pixels, after.sample, self.final), alpha, black)

    def _resized(self, part: Array, top: float | None, rows: slice, columns: slice) -> Array:
        if not self.zoom:
            return part
        # Floats are opaque at 1, unless they plainly go further.
        smooth = np.clip(self.zoom.smooth_window(part, rows, columns), 0, top or max(part.max(), 1))
        return SampleType.of(part.dtype).cast(smooth)


def _checked(planes: Iterable[Pixels], shapes: Sequence[Shape]) -> Iterator[Pixels]:
    for plane, shape in zip(planes, shapes, strict=True):
        if plane.shape != tuple(shape):
            raise ValueError(f"a plane of shape {plane.shape} was given where {shape} is due")
        yield plane


def cast(values: Array, sample: SampleType, final: Path) -> Array:
    if sample.white is not None and values.dtype.kind == "f" and np.isnan(values.min()):
        raise SnisError(f"{final}: {sample.dtype.name} samples cannot hold NaN; use --dtype float32")
    return sample.cast(values)


@contextmanager
def writing(final: Path) -> Iterator[None]:
    """Guard a step that takes room on the disk."""
    try:
        yield
    except OSError as error:
        cause = error.strerror or one_line(error)
        raise SnisError(f"{final}: cannot write ({cause}); check free space and permissions") from error


def write(output: Output, destination: Path) -> None:
    target = BY_NAME[output.format]
    codec = target.codec(output.final)
    with writing(output.final):
        if target is ZARR:
            codec.write(output, destination)
        else:
            with CheckedFile(destination) as file:
                codec.write(output, file)
    # Run the caller's generator to its end: it may have work after its last plane, or a plane too many.
    if next(output.frames, None) is not None:
        raise ValueError(f"the {target.name} writer left planes unwritten")
