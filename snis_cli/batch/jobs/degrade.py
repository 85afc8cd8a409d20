"""Blur one file, add noise and remove some of its pixels, repeatably."""

import hashlib
import os
from contextlib import ExitStack, closing
from dataclasses import dataclass, replace

import numpy as np

from snis_cli.arrays import Array, Floats, Pixels
from snis_cli.atomic import written_aside
from snis_cli.batch.inputs import Inputs
from snis_cli.batch.jobs.nodata import is_nodata, white_of
from snis_cli.batch.sample_types import clipping_warning
from snis_cli.batch.task import Outcome, Progress, Task, make_folder_for
from snis_cli.damage.bands import bands_of, simulate_bands
from snis_cli.damage.model import Damage
from snis_cli.damage.operator import Operator, check_psf_fits
from snis_cli.errors import PsfError, SettingsError, SnisError
from snis_cli.imagefile import ImageFile, check_writable, write_like, write_planes
from snis_cli.imagefile.planes import SampleType
from snis_cli.imagefile.registry import JPEG
from snis_cli.imagefile.uncompressed import scratch_plane
from snis_cli.imagefile.windows import LazyPlane, bands
from snis_cli.imagefile.writing import cast, writing


@dataclass(frozen=True)
class DegradeJob:
    damage: Damage
    keep: float | None = None  # the share of pixels that stay; the others become 0
    seed: int = 0
    dtype: str | None = None

    def __post_init__(self) -> None:
        if self.keep is not None and not 0 < self.keep <= 1:
            raise SettingsError(f"--keep is a fraction above 0 and up to 1, such as 0.2, not {self.keep:g}")
        # Flags that define no noise are one usage error, not a failure of every file.
        self.damage.noise.simulate(np.ones((1, 1)), np.random.default_rng(0), 1.0)

    def __call__(self, task: Task, threads: int, progress: Progress | None) -> Outcome:
        with closing(Inputs(task, None)) as inputs:
            return _Degradation(self, inputs, progress).run()


class _Degradation:
    """One file's way through, a band of rows at a time."""

    def __init__(self, job: DegradeJob, inputs: Inputs, progress: Progress | None) -> None:
        self._job, self._inputs, self._progress = job, inputs, progress
        self._task, self._image = task, image = inputs.task, inputs.image
        self._dtype, self._factor = np.dtype(job.dtype or image.dtype), job.damage.operator.factor
        self._damage = job.damage if task.psf is None else self._with_psf()
        if min(min(shape[:2]) for shape in image.shapes) < self._factor:
            raise SnisError(f"is narrower than {self._factor} pixels; give a smaller --downscale")
        check_writable(image, task.output, self._dtype, downscale=self._factor)
        for output in task.outputs:
            make_folder_for(output)
        self._white = white_of(image, image.nodata)
        self._marks = None if job.keep is None else self._missing(job.keep)
        self._warnings: dict[str, str] = {}

    def run(self) -> Outcome:
        task, marks = self._task, self._marks
        with ExitStack() as renaming:
            if task.output not in task.keep:
                dropped = write_like(
                    self._image,
                    (self._plane(*numbered) for numbered in enumerate(self._image.lazy_planes())),
                    renaming.enter_context(written_aside(task.output)),
                    final=task.output,
                    dtype=self._dtype if self._job.dtype else None,
                    downscale=self._factor,
                )
                self._warnings |= {line: line for line in dropped}
            if marks is not None and (path := task.due("mask-out")):
                with written_aside(path) as aside:
                    write_planes([marks], [marks.shape], np.uint8, aside, final=path)
        if any(output.suffix.lower() in JPEG.extensions for output in task.outputs):
            self._warnings["lossy"] = (
                "JPEG compression alters the noise and the mask; write PNG or TIFF instead"
            )
        return Outcome(warnings=tuple(self._warnings.values()))

    def _plane(self, number: int, clean: LazyPlane) -> Pixels:
        image, spans = self._image, bands_of(clean.shape, self._damage.operator)
        observed = simulate_bands(
            self._damage, _blanked(clean, image), self._rng(clean, 1 + number), self._white
        )
        # The writer divides premultiplied colours by their alpha, which would magnify a rounding.
        sample = SampleType.of(float if len(spans) == 1 or image.premultiplied else self._dtype)
        shape = (spans[-1].stop, clean.shape[1] // self._factor, *clean.shape[2:])
        with writing(self._task.output):
            plane = scratch_plane(shape, sample.dtype, self._inputs.scratch)
            for rows, band in zip(spans, observed, strict=True):
                area = rows, slice(0, shape[1])
                plane[area] = cast(self._finished(band, area), sample, self._task.output)
                if self._progress:
                    self._progress(number * shape[0] + rows.stop, len(image.shapes) * shape[0])
        return plane

    def _finished(self, band: Floats, area: tuple[slice, slice]) -> Floats:
        job, nodata = self._job, self._image.nodata
        # Clipping noise to the input's own type is what a camera does too.
        if (job.dtype or job.damage.noise.peak) and (clipped := clipping_warning(band, self._dtype)):
            self._warnings.setdefault("clipping", clipped)
        finished = band.copy()
        if self._marks is not None:
            finished[self._marks[area] != 0] = 0
        if nodata is not None:
            finished[is_nodata(band, np.nan)] = nodata
        return finished

    def _with_psf(self) -> Damage:
        psf = self._inputs.psf
        try:
            for shape in set(self._image.shapes):
                check_psf_fits(psf, shape)
            return replace(self._job.damage, operator=Operator.of(None, psf, self._factor))
        except PsfError as error:
            raise PsfError(f"with {self._task.psf}: {error}") from error

    def _missing(self, keep: float) -> Pixels:
        """One mask for all the planes, as a sensor's dead pixels would be."""
        if len({shape[:2] for shape in self._image.shapes}) > 1:
            raise SnisError("its planes differ in size, so no one mask fits; split it before using --keep")
        first = next(self._image.lazy_planes())
        shape, rng = tuple(side // self._factor for side in first.shape[:2]), self._rng(first, 0)
        with writing(self._task.output):
            marks = scratch_plane(shape, np.dtype(np.uint8), self._inputs.scratch)
            for rows, columns in bands(shape):
                marks[rows, columns] = (rng.random((rows.stop - rows.start, shape[1])) >= keep) * np.uint8(
                    255
                )
        return marks

    def _rng(self, plane: LazyPlane, stream: int) -> np.random.Generator:
        """Random numbers that depend on the seed and on this file, and on nothing else in the batch."""
        digest = hashlib.sha256(os.fsencode(self._image.path.name))
        for rows in bands_of(plane.shape, Operator()):
            digest.update(plane[rows, :].tobytes())
        return np.random.default_rng([self._job.seed, stream, int.from_bytes(digest.digest())])


def _blanked(plane: LazyPlane, image: ImageFile) -> LazyPlane:
    """With NaN for no data, which then takes no noise and is not blurred into the picture."""

    def read(rows: slice, columns: slice) -> Array:
        pixels = plane[rows, columns]
        values = pixels.astype(float)
        values[is_nodata(pixels, image.nodata)] = np.nan
        return values

    return plane if image.nodata is None else LazyPlane(plane.shape, np.dtype(float), read)
