"""What one output file gathers while its blocks stream through, and what is then said of it."""

import re
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from snis_cli.arrays import Pixels
from snis_cli.atomic import written_aside
from snis_cli.batch.inputs import Inputs
from snis_cli.batch.restore.extras import Preview, Uncertainty
from snis_cli.batch.restore.pieces import Done, Target
from snis_cli.batch.restore.scratch import Shelf, Slot
from snis_cli.batch.restore.storing import Storing
from snis_cli.batch.sample_types import full_scale
from snis_cli.batch.task import Outcome, make_folder_for
from snis_cli.damage.noise import Noise
from snis_cli.errors import SnisError
from snis_cli.imagefile import open_image
from snis_cli.imagefile.output import ChunkWriter
from snis_cli.imagefile.planes import SampleType
from snis_cli.imagefile.writing import Copy, write, writing
from snis_cli.imagefile.zoom import Zoom
from snis_cli.restoration.audit import Audit
from snis_cli.restoration.blocks import Block
from snis_cli.restoration.pipeline import Prepared
from snis_cli.restoration.residual import Residual
from snis_cli.restoration.settings import RestoreSettings
from snis_cli.restoration.stacks.slabs import WHY_APART, Slab, idle_flag

LONE_FRAME = f"--sequence had no effect on this frame; {WHY_APART}"


@dataclass(frozen=True)
class Saving:
    """How results are stored."""

    dtype: str | None = None
    rescale: bool = False
    bilevel: bool = False
    quality: int | None = None
    white: float | None = None
    """Without `rescale`, that which the index gives its results, if any."""


@dataclass
class _Plane:
    """A plane that is under way."""

    prepared: Prepared
    blocks_left: int
    values: Slot | None = None
    audit: Audit = field(default_factory=Audit)
    residual: Residual = field(default_factory=Residual)
    warnings: dict[str, str] = field(default_factory=dict)


class Result:
    """For a `frame` of a sequence, its one plane goes by that number."""

    def __init__(
        self, inputs: Inputs, settings: RestoreSettings, saving: Saving, frame: int | None = None
    ) -> None:
        self._inputs, self._settings, self._saving, self._frame = inputs, settings, saving, frame
        task, image = inputs.task, inputs.image
        dtype = np.dtype(saving.dtype or image.dtype)
        white = full_scale(image, dtype) if saving.rescale else saving.white
        if white and not saving.dtype and dtype.kind != "f" and white > np.iinfo(dtype).max:
            dtype = np.dtype(np.uint16 if white < 2**16 else np.float32)
        nodata = image.nodata if settings.nodata is None else settings.nodata
        self.storing = Storing(task.output, dtype, dtype != image.dtype, white, nodata)
        self.storing.check()
        self._zoom, asked = Zoom(settings.upscale), dtype if saving.dtype or dtype != image.dtype else None
        self._copy = Copy(image, task.output, asked, white, self._zoom, saving.bilevel, saving.quality)
        self._shapes = [layout.upright_shape for layout in self._copy.layouts]
        self._earlier = bool(task.due("report"))
        for output in () if self._earlier else task.outputs:
            make_folder_for(output)
        if self._earlier:
            self._check_written()
        self._uncertainty = Uncertainty(path, self._shapes) if (path := task.due("uncertainty")) else None
        self._preview = Preview(path, self._shapes) if (path := task.due("preview")) else None
        self._shelf = Shelf(self._shapes, inputs.scratch)
        self._chunks: ChunkWriter | None = None
        self._under_way: dict[int, _Plane] = {}
        self._changed = self._joined = False
        self._first: Prepared | None = None
        self._noises: list[Noise] = []
        self._residual, self._overflow = Residual(), -np.inf
        self._means: list[tuple[float, float] | None] = []
        self._plans: list[dict[str, Any]] = []
        self._notes: dict[str, None] = {}
        self._warnings: dict[str, str] = {}  # by kind, so that a stack does not repeat them

    def _check_written(self) -> None:
        with open_image(self._inputs.task.output) as written:
            if [shape[:2] for shape in written.shapes] != [shape[:2] for shape in self._shapes]:
                raise SnisError(f"{written.path} has another size than this command gives it; delete it")

    def begin(self, number: int, slab: Slab) -> list[Target]:
        """What is wanted of each block of a plane."""
        blocks, own = slab.prepared.blocks, number - (self._frame or 0)
        self._under_way[own] = _Plane(slab.prepared, len(blocks))
        self._joined |= slab.is_joint
        rows, columns = self._zoom.window(blocks[0].area)
        place = self._chunks.place(own, (rows.stop, columns.stop)) if self._chunks else None
        # The writer divides such colours by their alpha, which would magnify a rounding.
        sample = SampleType.of(float) if self._inputs.image.premultiplied else self._copy.layouts[own].sample

        def in_full(block: Block) -> bool:
            previewed = self._preview and self._preview.shows(own, self._zoom.window(block.area))
            return bool(previewed or self._uncertainty)

        return [
            Target(number, sample, place, in_full(block), self._earlier, self._saving.bilevel)
            for block in blocks
        ]

    def add(self, done: Done) -> None:
        done = done.renumbered(done.number - (self._frame or 0))
        plane = self._under_way[done.number]
        if done.values is not None:
            if plane.values is None:
                plane.values = self._shelf.take(self._shapes[done.number], done.values.dtype)
            plane.values[done.area] = done.values
        if self._uncertainty:
            self._uncertainty.add(done, self.storing.factor(plane.prepared.noise))
        if self._preview:
            self._preview.add(done)
        plane.audit += done.audit
        plane.residual += done.residual
        plane.warnings = dict(done.warnings) | plane.warnings
        plane.blocks_left -= 1
        self._overflow = max(self._overflow, done.overflow)

    def finished(self) -> Iterator[Pixels]:
        """The next planes, as far as all their blocks are in. None come where the workers write them."""
        while (plane := self._under_way.get(len(self._noises))) and not plane.blocks_left:
            self._record(self._under_way.pop(len(self._noises)))
            if len(self._noises) == len(self._shapes):
                self._inputs.release()  # An encoder may need the room.
            if plane.values is not None:
                yield plane.values

    def write(self, planes: Iterator[Pixels], identity: Callable[[], str | None] | None = None) -> Outcome:
        """`planes` drives the work. With an `identity` of it, workers may write chunks, and resume."""
        task, copy = self._inputs.task, self._copy
        # The result is renamed last, so that a result on disk means that its extras are there too.
        with ExitStack() as renaming:
            if task.output in task.keep:
                deque(planes, maxlen=0)
            elif copy.in_chunks and identity:
                aside = renaming.enter_context(written_aside(task.output, resume=identity()))
                with writing(task.output):
                    self._chunks = copy.chunk_writer(aside)
                    deque(planes, maxlen=0)
                    self._chunks.finish()
            else:
                write(copy.output(planes), renaming.enter_context(written_aside(task.output)))
            if self._uncertainty:
                self._uncertainty.write()
            if self._preview:
                self._preview.write(self._inputs, self._zoom, self._noises[self._preview.number])
        return self._outcome()

    def _record(self, plane: _Plane) -> None:
        prepared, plan = plane.prepared, plane.prepared.plan.as_dict()
        self._first = self._first or prepared
        self._changed |= plane.audit.changed
        self._noises.append(prepared.noise)
        self._residual += plane.residual
        self._means.append(plane.residual.means)
        self._plans.append(self._plans[-1] if self._plans[-1:] == [plan] else plan)
        self._notes |= dict.fromkeys(prepared.notes)
        name = self._inputs.image.name_of(len(self._noises) - 1)
        place = f"first in {name}: " if len(self._shapes) > 1 else ""
        for warning in prepared.warnings(plane.audit):
            self._warnings.setdefault(re.sub(r"[\d.]+", "", warning), place + warning)
        for kind, warning in plane.warnings.items():
            self._warnings.setdefault(kind, warning)

    def _outcome(self) -> Outcome:
        assert self._first is not None
        damage, idle = self._first.damage, idle_flag(self._settings.planes, len(self._shapes), self._joined)
        if self._frame is not None:
            idle = () if self._joined else (LONE_FRAME,)
        said = (
            *self._inputs.warnings,
            *idle,
            *self._of_scale(),
            *self._warnings.values(),
            *self._copy.warnings,
        )
        place = self._residual.worst[1:]
        return Outcome(
            "skipped" if self._earlier else "done",
            noises=tuple(self._noises),
            plans=tuple(self._plans),
            notes=tuple(self._notes),
            warnings=tuple(sorted(said, key=lambda line: "unchanged: " in line)),
            changed=None if self._earlier else self._changed,
            confidence=self._first.confidence,
            blur=(damage.operator.blur or 0.0) if damage.blur_estimated else None,
            measures=self._residual.measures,
            means=tuple(self._means),
            place=place,
            factor=self.storing.white and self.storing.factor(self._noises[place[0]]),
        )

    def _of_scale(self) -> Iterator[str]:
        lows, highs = zip(*(noise.levels for noise in self._noises), strict=True)
        advice = f"give --black {min(lows):g} --peak {max(*highs, self._overflow):g}"
        if self._saving.rescale and len(set(zip(lows, highs, strict=True))) > 1:
            yield f"its planes were rescaled differently; {advice}"
        if self._saving.rescale and np.isfinite(self._overflow):
            yield f"what lies above {min(highs):g} is clipped by --rescale; {advice}"
