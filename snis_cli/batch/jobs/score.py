"""Compare files with their references."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from snis_cli.batch.jobs.metrics import psnr, squared_error, ssim
from snis_cli.batch.masks import size_text
from snis_cli.batch.partners import Partners
from snis_cli.batch.sample_types import white_of
from snis_cli.batch.sources import find_images
from snis_cli.batch.task import Outcome, failure
from snis_cli.errors import SettingsError, SnisError
from snis_cli.imagefile import ImageFile, open_image

# No restoration changes an image's mean by this factor; other units do.
_OTHER_UNITS = 2.0


@dataclass(frozen=True)
class Score:
    source: Path
    reference: Path | None
    outcome: Outcome
    psnr: float | None = None
    ssim: float | None = None


def score_files(inputs: Sequence[Path], reference: Path, peak: float | None = None) -> Iterator[Score]:
    """Score each image. `peak` is the value in the inputs that stands for the reference's white."""
    if peak is not None and not 0 < peak < math.inf:
        raise SettingsError(f"--peak must be a positive number, not {peak:g}")
    sources = find_images(inputs, avoid=[reference]).sources
    references = Partners(reference, sources, "reference")
    for source in sources:
        partner = None
        try:
            if source.problem:
                raise SnisError(source.problem)
            partner = references.of(source)
            with open_image(source.path) as image, open_image(partner) as truth:
                score = _score(image, truth, peak)
        except Exception as error:
            score = Score(source.path, partner, failure(source.path, error))
        yield score


def _score(image: ImageFile, reference: ImageFile, peak: float | None) -> Score:
    if list(image.shapes) != list(reference.shapes):
        raise SnisError(
            f"is {_layout(image)} but {reference.path} is {_layout(reference)}; give its own reference"
        )
    white = reference.white or white_of(reference)
    factor = None if peak is None else np.float64(white_of(reference) / peak)
    error = similarity = image_sum = reference_sum = 0.0
    count = 0
    for plane, truth in zip(image.planes(), reference.planes(), strict=True):
        if not (np.isfinite(plane).all() and np.isfinite(truth).all()):
            raise SnisError(f"it or {reference.path} holds NaN or infinity; restore those pixels first")
        values = plane if factor is None else plane * factor
        error += squared_error(values, truth)
        similarity += ssim(values, truth, white) * truth.size
        image_sum += float(np.abs(values, dtype=float).sum())
        reference_sum += float(np.abs(truth, dtype=float).sum())
        count += truth.size
    apart = max(image_sum, reference_sum) > _OTHER_UNITS * min(image_sum, reference_sum)
    warning = "its mean is far from the reference's; if its units differ, give its white as --peak"
    outcome = Outcome(warnings=(warning,) if apart else ())
    return Score(image.path, reference.path, outcome, psnr(error / count, white), similarity / count)


def _layout(image: ImageFile) -> str:
    sizes = " and ".join(dict.fromkeys(map(size_text, image.shapes)))
    return sizes if len(image.shapes) == 1 else f"{len(image.shapes)} planes of {sizes}"
