"""Restore one file: stream its blocks from the reader, through the workers, to the writer."""

from collections import deque
from collections.abc import Generator, Iterator
from contextlib import ExitStack, closing
from dataclasses import dataclass, field
from itertools import chain
from typing import TYPE_CHECKING, Any

import numpy as np

from snis_cli.arrays import Pixels
from snis_cli.atomic import written_aside
from snis_cli.batch.inputs import Inputs
from snis_cli.batch.restore.extras import Preview, Uncertainty
from snis_cli.batch.restore.pieces import Chunk, Done, Piece, Target, Work
from snis_cli.batch.restore.scratch import Shelf, Slot
from snis_cli.batch.restore.storing import Storing
from snis_cli.batch.runners.spread import OnCores, OnScheduler, Spreader
from snis_cli.batch.sample_types import full_scale
from snis_cli.batch.shared_index import SharedIndex
from snis_cli.batch.task import Outcome, Progress, Task, make_folder_for
from snis_cli.damage.noise import Noise
from snis_cli.imagefile import NoPictureError, open_image
from snis_cli.imagefile.output import ChunkWriter
from snis_cli.imagefile.planes import SampleType, Shape
from snis_cli.imagefile.writing import Copy, write, writing
from snis_cli.imagefile.zoom import Zoom
from snis_cli.restoration.audit import Audit
from snis_cli.restoration.blocks import Block, blocks_of
from snis_cli.restoration.pipeline import Prepared
from snis_cli.restoration.settings import RestoreSettings

if TYPE_CHECKING:
    from snis_cli.batch.runners.dask_cluster import Scheduler

_PROGRESS_STEPS = 1_000_000


@dataclass(frozen=True)
class RestoreJob:
    index: SharedIndex
    noise: Noise
    settings: RestoreSettings
    missing: float | None = None
    dtype: str | None = None
    rescale: bool = False
    bilevel: bool = False
    quality: int | None = None

    def __call__(self, task: Task, threads: int, progress: Progress | None) -> Outcome:
        return self._run(task, OnCores(threads), progress)

    def on_scheduler(
        self, cluster: "Scheduler", task: Task, threads: int, progress: Progress | None
    ) -> Outcome:
        return self._run(task, OnScheduler(cluster), progress)

    def pieces(self, task: Task) -> int:
        with open_image(task.source) as image:
            return len(image.shapes) * self.blocks_in(image.shapes[0])

    def blocks_in(self, shape: Shape) -> int:
        return len(blocks_of(shape, factor=self.settings.upscale))

    def _run(self, task: Task, spreader: Spreader, progress: Progress | None) -> Outcome:
        with closing(Inputs(task, self.missing)) as inputs:
            try:
                inputs.image  # noqa: B018 (opens it)
            except NoPictureError as error:
                if task.output.suffix.lower() != task.source.suffix.lower():
                    raise
                return _copied(task, error.reason)
            return _Restoration(self, inputs, spreader, progress).run()


def _copied(task: Task, reason: str) -> Outcome:
    """A document with no picture in it is still wanted among the results."""
    import shutil

    if task.output not in task.keep:
        make_folder_for(task.output)
        with written_aside(task.output) as aside, writing(task.output):
            shutil.copyfile(task.source, aside)
    return Outcome(warnings=(f"unchanged: {reason}",), changed=False)


@dataclass
class _Plane:
    """A plane that is under way."""

    prepared: Prepared
    blocks_left: int
    values: Slot | None = None
    audit: Audit = field(default_factory=Audit)
    warnings: dict[str, str] = field(default_factory=dict)


class _Restoration:
    """What one file gathers while its blocks stream through."""

    def __init__(
        self, job: RestoreJob, inputs: Inputs, spreader: Spreader, progress: Progress | None
    ) -> None:
        self._job, self._inputs, self._spreader, self._progress = job, inputs, spreader, progress
        task, image = inputs.task, inputs.image
        dtype, white = (
            np.dtype(job.dtype or image.dtype),
            None if job.rescale else job.index.get().result_white,
        )
        if white and not job.dtype and dtype.kind != "f" and white > np.iinfo(dtype).max:
            dtype = np.dtype(np.uint16 if white < 2**16 else np.float32)
        white = full_scale(image, dtype) if job.rescale else white
        nodata = image.nodata if job.settings.nodata is None else job.settings.nodata
        storing = Storing(task.output, dtype, dtype != image.dtype, white, nodata)
        storing.check()
        self._work = Work(inputs, job.index, job.noise, job.settings, storing)
        self._zoom = Zoom(job.settings.upscale)
        self._copy = Copy(
            image,
            task.output,
            dtype if job.dtype or dtype != image.dtype else None,
            white,
            self._zoom,
            job.bilevel,
            job.quality,
        )
        self._shapes = [layout.upright_shape for layout in self._copy.layouts]
        for output in task.outputs:
            make_folder_for(output)
        self._uncertainty = Uncertainty(path, self._shapes) if (path := task.due("uncertainty")) else None
        self._preview = Preview(path, self._shapes) if (path := task.due("preview")) else None
        self._shelf = Shelf(self._shapes, inputs.scratch)
        self._chunks: ChunkWriter | None = None
        self._under_way: dict[int, _Plane] = {}
        self._share_done, self._changed = 0.0, False
        self._first: Prepared | None = None
        self._noises: list[Noise] = []
        self._levels: set[tuple[float, float]] = set()
        self._plans: list[dict[str, Any]] = []
        self._notes: dict[str, None] = {}
        self._warnings: dict[str, str] = {}  # by kind, so that a stack does not repeat them

    def run(self) -> Outcome:
        task, copy = self._inputs.task, self._copy
        # The result is renamed last, so that a result on disk means that its extras are there too.
        with ExitStack() as renaming, closing(self._planes()) as planes:
            if task.output in task.keep:
                deque(planes, maxlen=0)
            elif copy.in_chunks:
                aside = renaming.enter_context(written_aside(task.output, resume=self._identity()))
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
        assert self._first is not None
        damage = self._first.damage
        return Outcome(
            noises=tuple(self._noises),
            plans=tuple(self._plans),
            notes=tuple(self._notes),
            warnings=(*self._inputs.warnings, *self._warnings.values(), *copy.warnings),
            changed=self._changed,
            confidence=self._first.confidence,
            blur=(damage.operator.blur or 0.0) if damage.blur_estimated else None,
        )

    def _identity(self) -> str | None:
        """All that the result depends on, if an interrupted run could leave anything worth resuming."""
        from snis_cli.batch.identity import source_digest, stamp

        task = self._inputs.task
        if len(self._shapes) == self._job.blocks_in(self._inputs.image.shapes[0]) == 1:
            return None
        stamps = [path and stamp(path) for path in (task.source, task.mask, task.psf)]
        return repr((source_digest(), self._job, stamps))

    def _planes(self) -> Generator[Pixels, None, None]:
        """Each plane in turn, once all its blocks are in. None come where the workers write them."""
        shapes, chunks = self._inputs.image.shapes, deque(self._work.chunks())
        while chunks:
            count = self._spreader.chunks_per_round(self._job.blocks_in(shapes[chunks[0].planes[0]]))
            for done in self._round([chunks.popleft() for _ in range(min(count, len(chunks)))]):
                self._add(done)
                while (plane := self._under_way.get(len(self._noises))) and not plane.blocks_left:
                    self._record(self._under_way.pop(len(self._noises)))
                    if len(self._noises) == len(shapes):
                        self._inputs.release()  # An encoder may need the room.
                    if plane.values is not None:
                        yield plane.values

    def _round(self, chunks: list[Chunk]) -> Iterator[Done]:
        planes = sum(len(chunk.planes) for chunk in chunks)

        def advance(share: float) -> None:
            self._share_done += share * planes / len(self._shapes)
            if self._progress:
                self._progress(int(min(self._share_done, 1) * _PROGRESS_STEPS), _PROGRESS_STEPS)

        pieces = []
        for slab in chain.from_iterable(self._spreader.map(self._work.slabs, chunks, lambda share: None)):
            blocks = slab.prepared.blocks
            self._under_way |= {number: _Plane(slab.prepared, len(blocks)) for number in slab.kept}
            for block in blocks:
                targets = tuple(self._target(number, block, blocks[0]) for number in slab.kept)
                pieces.append(Piece(slab.prepared, block, slab.seen, targets))
        for results in self._spreader.map(self._work.restore, pieces, advance):
            yield from results

    def _target(self, number: int, block: Block, first: Block) -> Target:
        rows, columns = self._zoom.window(first.area)
        place = self._chunks.place(number, (rows.stop, columns.stop)) if self._chunks else None
        previewed = self._preview is not None and self._preview.shows(number, self._zoom.window(block.area))
        # The writer divides such colours by their alpha, which would magnify a rounding.
        sample = (
            SampleType.of(float) if self._inputs.image.premultiplied else self._copy.layouts[number].sample
        )
        return Target(number, sample, place, previewed or self._uncertainty is not None)

    def _add(self, done: Done) -> None:
        plane = self._under_way[done.number]
        if done.values is not None:
            if plane.values is None:
                plane.values = self._shelf.take(self._shapes[done.number], done.values.dtype)
            plane.values[done.area] = done.values
        if self._uncertainty:
            self._uncertainty.add(done, self._work.storing.factor(plane.prepared.noise))
        if self._preview:
            self._preview.add(done)
        plane.audit += done.audit
        plane.warnings = dict(done.warnings) | plane.warnings
        plane.blocks_left -= 1

    def _record(self, plane: _Plane) -> None:
        prepared, plan = plane.prepared, plane.prepared.plan.as_dict()
        self._first = self._first or prepared
        self._changed |= plane.audit.changed
        self._noises.append(prepared.noise)
        self._plans.append(self._plans[-1] if self._plans[-1:] == [plan] else plan)
        self._notes |= dict.fromkeys(prepared.notes)
        place = f"first in plane {len(self._noises)}: " if len(self._shapes) > 1 else ""
        for warning in prepared.warnings(plane.audit):
            self._warnings.setdefault(warning, place + warning)
        for kind, warning in plane.warnings.items():
            self._warnings.setdefault(kind, warning)
        self._levels.add(prepared.noise.levels)
        if self._job.rescale and len(self._levels) > 1:
            lows, highs = zip(*self._levels, strict=True)
            advice = f"give --black {min(lows):g} --peak {max(highs):g}"
            self._warnings["scale"] = f"its planes were rescaled differently; {advice}"
