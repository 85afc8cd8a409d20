"""Restore one file, or some frames of a sequence: stream the blocks through the workers to the writers."""

from collections import deque
from collections.abc import Generator, Iterator, Mapping
from contextlib import closing
from dataclasses import dataclass, field, replace
from itertools import chain
from typing import TYPE_CHECKING

from snis_cli.arrays import Pixels
from snis_cli.atomic import written_aside
from snis_cli.batch.inputs import Frames, Inputs
from snis_cli.batch.restore.pieces import Chunk, Done, Piece, Work
from snis_cli.batch.restore.result import Result, Saving
from snis_cli.batch.runners.spread import Advance, OnCores, OnScheduler, Spreader
from snis_cli.batch.shared_index import SharedIndex
from snis_cli.batch.task import ClusterError, Excerpt, Outcome, Progress, Task, failure, make_folder_for
from snis_cli.damage.noise import Noise
from snis_cli.errors import SnisError
from snis_cli.imagefile import NoPictureError, open_image
from snis_cli.imagefile.planes import Shape
from snis_cli.imagefile.writing import writing
from snis_cli.restoration.blocks import blocks_of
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
    saving: Saving = Saving()  # noqa: RUF009 (frozen)
    measuring: bool = field(default=True, repr=False)
    """Whether anyone will see the measures of what was removed, which take a few percent of the time."""

    def __call__(self, task: Task, threads: int, progress: Progress | None) -> Outcome:
        return self._run(task, OnCores(threads), progress)

    def on_scheduler(
        self, cluster: "Scheduler", task: Task, threads: int, progress: Progress | None
    ) -> Outcome:
        return self._run(task, OnScheduler(cluster), progress)

    def pieces(self, task: Task) -> int:
        with open_image(task.source) as image:
            return len(image.shapes) * self._blocks_in(image.shapes[0])

    def _blocks_in(self, shape: Shape) -> int:
        return len(blocks_of(shape, factor=self.settings.upscale))

    def _run(self, task: Task, spreader: Spreader, progress: Progress | None) -> Outcome:
        try:
            return self._restored(task, spreader, progress)
        except SnisError as error:
            if isinstance(error, ClusterError) or not all(file.due("report") for file in task.files):
                raise
            return _failure(task.files[0], error)

    def _restored(self, task: Task, spreader: Spreader, progress: Progress | None) -> Outcome:
        if task.excerpt:
            with closing(Frames(task, self.missing)) as frames:
                return self._excerpt(frames, task.excerpt, spreader, progress)
        with closing(Inputs(task, self.missing)) as inputs:
            try:
                inputs.image  # noqa: B018 (opens it)
            except NoPictureError as error:
                if task.output.suffix.lower() != task.source.suffix.lower():
                    raise
                return _copied(task, error.reason)
            return self._file(inputs, spreader, progress)

    def _result(self, inputs: Inputs, frame: int | None = None) -> Result:
        return Result(inputs, self.settings, replace(self.saving, white=self.index.get().result_white), frame)

    def _file(self, inputs: Inputs, spreader: Spreader, progress: Progress | None) -> Outcome:
        result, shapes = self._result(inputs), inputs.image.shapes
        work = Work(inputs, self.index, self.noise, self.settings, result.storing, self.measuring)
        results, advance = dict.fromkeys(range(len(shapes)), result), _advancing(progress)

        def planes() -> Generator[Pixels, None, None]:
            chunks = deque(work.chunks())
            while chunks:
                count = spreader.chunks_per_round(self._blocks_in(shapes[chunks[0].planes[0]]))
                some = [chunks.popleft() for _ in range(min(count, len(chunks)))]
                for done in _round(work, some, results, spreader, advance):
                    result.add(done)
                    yield from result.finished()

        with closing(planes()) as restored:
            return result.write(restored, lambda: self._identity(inputs))

    def _excerpt(
        self, frames: Frames, excerpt: Excerpt, spreader: Spreader, progress: Progress | None
    ) -> Outcome:
        """Each frame is a file of its own, which fails alone."""
        results: dict[int, Result] = {}
        outcomes = dict.fromkeys(excerpt.kept, Outcome("skipped"))
        for number in excerpt.kept:
            if not (task := excerpt.frames[number]).keep.issuperset(task.outputs):
                try:
                    results[number] = self._result(frames.checked(number), number)
                except SnisError as error:
                    outcomes[number] = _failure(task, error)
        if results:
            work = Work(
                frames, self.index, self.noise, self.settings, results[min(results)].storing, self.measuring
            )
            chunk = Chunk(excerpt.numbers, excerpt.kept)
            for done in _round(work, [chunk], results, spreader, _advancing(progress)):
                results[done.number].add(done)
        while results:
            number, result = results.popitem()
            try:
                outcomes[number] = result.write(result.finished())
            except (SnisError, OSError) as error:
                outcomes[number] = _failure(excerpt.frames[number], error)
        return Outcome(parts=tuple(outcomes.values()))

    def _identity(self, inputs: Inputs) -> str | None:
        """All that the result depends on, if an interrupted run could leave anything worth resuming."""
        from snis_cli.batch.identity import source_digest, stamp

        task, shapes = inputs.task, inputs.image.shapes
        if len(shapes) == self._blocks_in(shapes[0]) == 1:
            return None
        stamps = [path and stamp(path) for path in (task.source, task.mask, task.psf)]
        return repr((source_digest(), self, stamps))


def _round(
    work: Work, chunks: list[Chunk], results: Mapping[int, Result], spreader: Spreader, advance: Advance
) -> Iterator[Done]:
    """The blocks of those planes of the chunks that have a result to go to."""
    pieces, planes = [], 0
    for slab in chain.from_iterable(spreader.map(work.slabs, chunks, lambda share: None)):
        wanted = [results[number].begin(number, slab) for number in slab.kept if number in results]
        for targets, block in zip(zip(*wanted, strict=True), slab.prepared.blocks, strict=False):
            pieces.append(Piece(slab.prepared, block, slab.seen, targets))
        planes += len(wanted)
    for dones in spreader.map(work.restore, pieces, lambda share: advance(share * planes / len(results))):
        yield from dones


def _advancing(progress: Progress | None) -> Advance:
    done = 0.0

    def advance(share: float) -> None:
        nonlocal done
        done += share
        if progress:
            progress(int(min(done, 1) * _PROGRESS_STEPS), _PROGRESS_STEPS)

    return advance


def _failure(task: Task, error: Exception) -> Outcome:
    """A file that was done before stays done, even if it cannot be measured for the report."""
    if task.due("report"):
        return Outcome("skipped", warnings=(f"it could not be measured: {error}",))
    return failure(task.source, error)


def _copied(task: Task, reason: str) -> Outcome:
    """A document with no picture in it is still wanted among the results."""
    import shutil

    if task.output not in task.keep:
        make_folder_for(task.output)
        with written_aside(task.output) as aside, writing(task.output):
            shutil.copyfile(task.source, aside)
    warnings = (f"unchanged: {reason}",)
    return (
        Outcome("skipped", warnings=warnings)
        if task.due("report")
        else Outcome(warnings=warnings, changed=False)
    )
