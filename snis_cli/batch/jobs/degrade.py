"""Blur one file, add noise and remove some of its pixels, repeatably."""

import hashlib
import os
from collections.abc import Iterator
from contextlib import ExitStack, closing
from dataclasses import dataclass, replace

import numpy as np

from snis_cli.arrays import Array, Bools, Floats
from snis_cli.atomic import written_aside
from snis_cli.batch.inputs import Inputs
from snis_cli.batch.sample_types import clipping_warning, white_of
from snis_cli.batch.task import Outcome, Progress, Task, make_folder_for
from snis_cli.damage.model import Damage
from snis_cli.damage.operator import Operator, check_psf_fits
from snis_cli.errors import PsfError, SettingsError, SnisError
from snis_cli.imagefile import ImageFile, check_writable, open_image, write_like, write_planes
from snis_cli.imagefile.registry import JPEG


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
        warnings: dict[str, str] = {}
        with open_image(task.source) as image, ExitStack() as stack:
            dtype = np.dtype(self.dtype or image.dtype)
            damage, factor = self._with_psf(task, image), self.damage.operator.factor
            if min(min(shape[:2]) for shape in image.shapes) < factor:
                raise SnisError(f"is narrower than {factor} pixels; give a smaller --downscale")
            check_writable(image, task.output, dtype, downscale=factor)
            for output in task.outputs:
                make_folder_for(output)
            white = white_of(image)
            missing = self._missing(image)

            def planes() -> Iterator[Floats]:
                for number, clean in enumerate(image.planes()):
                    observed = damage.simulate(clean, self._rng(image, clean, 1 + number), white)
                    # Clipping noise to the input's own type is what a camera does too.
                    if (self.dtype or self.damage.noise.peak) and (
                        clipped := clipping_warning(observed, dtype)
                    ):
                        warnings.setdefault("clipping", clipped)
                    if missing is not None:
                        observed = observed.copy()
                        observed[missing] = 0
                    yield observed

            if task.output not in task.keep:
                aside = stack.enter_context(written_aside(task.output))
                write_like(
                    image,
                    planes(),
                    aside,
                    final=task.output,
                    dtype=dtype if self.dtype else None,
                    downscale=factor,
                )
            if missing is not None and (path := task.due("mask-out")):
                marks = missing * np.uint8(255)
                with written_aside(path) as aside:
                    write_planes([marks], [marks.shape], marks.dtype, aside, final=path)
        if any(output.suffix.lower() in JPEG.extensions for output in task.outputs):
            warnings["lossy"] = "JPEG compression alters the noise and the mask; write PNG or TIFF instead"
        return Outcome(warnings=tuple(warnings.values()))

    def _with_psf(self, task: Task, image: ImageFile) -> Damage:
        if task.psf is None:
            return self.damage
        with closing(Inputs(task, None)) as inputs:
            psf = inputs.psf
        try:
            for shape in set(image.shapes):
                check_psf_fits(psf, shape)
            return replace(self.damage, operator=Operator.of(None, psf, self.damage.operator.factor))
        except PsfError as error:
            raise PsfError(f"with {task.psf}: {error}") from error

    def _missing(self, image: ImageFile) -> Bools | None:
        """One mask for all the planes, as a sensor's dead pixels would be."""
        if self.keep is None:
            return None
        if len({shape[:2] for shape in image.shapes}) > 1:
            raise SnisError("its planes differ in size, so no one mask fits; split it before using --keep")
        first = next(iter(image.planes()))
        shape = [side // self.damage.operator.factor for side in first.shape[:2]]
        return self._rng(image, first, 0).random(shape) >= self.keep

    def _rng(self, image: ImageFile, plane: Array, stream: int) -> np.random.Generator:
        """Random numbers that depend on the seed and on this file, and on nothing else in the batch."""
        digest = hashlib.sha256(os.fsencode(image.path.name))
        digest.update(plane.tobytes())
        return np.random.default_rng([self.seed, stream, int.from_bytes(digest.digest())])
