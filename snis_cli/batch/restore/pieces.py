"""The pieces into which the work on one file falls. Each can be done in any process, on any machine."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from snis_cli.arrays import Area, Array, Floats
from snis_cli.batch.inputs import Inputs
from snis_cli.batch.restore.storing import Storing
from snis_cli.batch.sample_types import in_input_units
from snis_cli.batch.shared_index import SharedIndex
from snis_cli.damage.defects import opened
from snis_cli.damage.likelihood import Likelihood
from snis_cli.damage.noise import Noise
from snis_cli.errors import PsfError
from snis_cli.imagefile.output import Place
from snis_cli.imagefile.planes import SampleType
from snis_cli.imagefile.windows import LazyPlane
from snis_cli.imagefile.writing import writing
from snis_cli.imagefile.zoom import Zoom
from snis_cli.restoration.assemble import Executor
from snis_cli.restoration.audit import Audit
from snis_cli.restoration.blocks import Block
from snis_cli.restoration.pages.prepare import prepare
from snis_cli.restoration.pipeline import Prepared, RestoredBlock
from snis_cli.restoration.residual import Residual, residual_of
from snis_cli.restoration.settings import RestoreSettings
from snis_cli.restoration.stacks.slabs import Run, Slab, runs_of


@dataclass(frozen=True)
class Chunk:
    """Some planes of a run of neighbours, which are diagnosed in one go."""

    run: range
    planes: range


@dataclass(frozen=True)
class Target:
    """What is wanted of one plane."""

    number: int
    sample: SampleType
    place: Place | None
    """Where the worker itself writes the result. With None, it is sent back."""
    in_full: bool
    """Whether the unrounded result and its uncertainty are sent back, for the further outputs."""
    earlier: bool = False
    """Whether it is only to be measured, as an earlier run wrote it."""
    bilevel: bool = False


@dataclass(frozen=True)
class Piece:
    """One block of the planes `seen`, of which the `targets` are kept."""

    prepared: Prepared
    block: Block
    seen: tuple[int, ...]
    targets: tuple[Target, ...]


@dataclass(frozen=True)
class Done:
    """One block of one plane."""

    number: int
    area: Area
    values: Array | None = None
    """As they are to be stored."""
    mean: Floats | None = None
    deviation: Floats | None = None
    audit: Audit = Audit()  # noqa: RUF009 (frozen)
    warnings: tuple[tuple[str, str], ...] = ()
    """Each with its kind."""
    residual: Residual = Residual()  # noqa: RUF009 (frozen)
    overflow: float = -math.inf
    """The highest value, if --rescale clips."""

    def renumbered(self, number: int) -> "Done":
        most, _, row, column = self.residual.worst
        return replace(
            self, number=number, residual=replace(self.residual, worst=(most, number, row, column))
        )


@dataclass(frozen=True)
class Work:
    inputs: Inputs
    index: SharedIndex
    noise: Noise
    settings: RestoreSettings
    storing: Storing
    measuring: bool

    def chunks(self) -> list[Chunk]:
        """In the order of their first planes."""
        image = self.inputs.image
        mode = self.settings.planes if len(set(image.shapes)) == 1 else "apart"
        runs = runs_of(image.stack(), image.axes(), mode)
        chunks = (Chunk(numbers, planes) for numbers in runs for planes in self._run(numbers).chunks)
        return sorted(chunks, key=lambda chunk: chunk.planes[0])

    def slabs(self, chunk: Chunk, executor: Executor) -> list[Slab]:
        return list(self.inputs.runs.setdefault(chunk.run, self._run(chunk.run)).slabs(chunk.planes))

    def _run(self, numbers: range) -> Run:
        return Run(numbers, self._select, self._prepare, self._stated, self.settings.planes == "together")

    @property
    def _stated(self) -> Noise:
        """A photograph of 10 or 12 bits says what its white is, which --rescale would otherwise guess."""
        image = self.inputs.image
        deep = image.displayed and image.white and image.white != np.iinfo(image.dtype).max
        rescaled = self.storing.white and self.noise.peak is None
        return replace(self.noise, peak=image.white) if deep and rescaled else self.noise

    def _select(self, number: int) -> tuple[LazyPlane, LazyPlane | None]:
        (pixels,), (mask,) = self.inputs.select([number])
        return pixels, mask

    def _prepare(self, number: int, noise: Likelihood | None, others: Sequence[int]) -> Prepared:
        rest, (pixels, mask) = self.inputs.select(others)[0], self._select(number)
        psf, settings = self.inputs.psf, self._settings_for(pixels.shape)
        try:
            return prepare(
                pixels, self.index.get(), noise, mask=mask, psf=psf, settings=settings, others=rest
            )
        except PsfError as error:
            raise PsfError(f"with {self.inputs.task.psf}: {error}") from error

    def _settings_for(self, shape: tuple[int, ...]) -> RestoreSettings:
        """A header's pattern is that of the raw frame, not of a colour preview beside it."""
        mosaic = self.inputs.image.mosaic if len(shape) == 2 else None
        return replace(self.settings, mosaic=self.settings.mosaic or mosaic, nodata=self.storing.nodata)

    def restore(self, piece: Piece, executor: Executor) -> list[Done]:
        zoom = Zoom(self.settings.upscale)
        area = zoom.window(piece.block.area)
        if all(each.place and not each.in_full and each.place.holds(area) for each in piece.targets):
            return [
                Done(target.number, area, audit=Audit(changed=bool(piece.prepared.plan.passes)))
                for target in piece.targets
            ]
        planes, masks = self.inputs.select(piece.seen)
        if not all(target.earlier for target in piece.targets):
            blocks = piece.prepared.restore_planes(piece.block, planes, masks, self.index.get(), executor)
        results = []
        for target in piece.targets:
            at = piece.seen.index(target.number)
            if target.earlier:
                results.append(self._measured(piece, target, planes[at], masks[at]))
                continue
            block, plane = blocks[at], planes[at]
            observed = None if self.storing.nodata is None else zoom.resize(plane[piece.block.area])
            values, warnings = self.storing.stored(block.mean, observed, piece.prepared.noise, target.sample)
            if target.place:
                with writing(self.storing.final):
                    target.place.write(area, values)
            done = Done(
                target.number,
                area,
                None if target.place else values,
                audit=block.audit,
                warnings=warnings,
                overflow=self.storing.overflow(block.mean, piece.prepared.noise),
            )
            if self.measuring:
                residual = residual_of(
                    block, target.number, (plane, masks[at]), piece.prepared, self.settings
                )
                done = replace(done, residual=residual)
            results.append(
                replace(done, mean=block.mean, deviation=block.deviation) if target.in_full else done
            )
        return results

    def _measured(self, piece: Piece, target: Target, plane: LazyPlane, mask: LazyPlane | None) -> Done:
        zoom, noise = Zoom(self.settings.upscale), piece.prepared.noise
        area, observed = zoom.window(piece.block.area), zoom.resize(plane[piece.block.area])
        factor = self.storing.white and self.storing.factor(noise)
        samples = self.inputs.written(target.number)[area]
        mean = in_input_units(samples, observed.shape, noise.levels, factor, target.bilevel)
        # No uncertainty was kept. All that is asked of it is to be zero where nothing was estimated.
        moved = ~opened(np.asarray(np.atleast_3d(mean == observed).all(axis=2)), 5)
        block = RestoredBlock(area, mean, moved.astype(np.float32), Audit(changed=bool(moved.any())))
        settings = replace(self.settings, flatten=True) if target.bilevel else self.settings
        residual = residual_of(block, target.number, (plane, mask), piece.prepared, settings)
        return Done(target.number, area, audit=block.audit, residual=residual)
