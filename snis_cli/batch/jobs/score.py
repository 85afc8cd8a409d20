"""Compare files with their references."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import product
from pathlib import Path

import numpy as np

from snis_cli.arrays import Bools, Floats
from snis_cli.batch.jobs.metrics import WINDOW, psnr, ssim_of_windows
from snis_cli.batch.jobs.nodata import is_nodata, white_of
from snis_cli.batch.masks import size_text
from snis_cli.batch.partners import Partners
from snis_cli.batch.sources import find_images
from snis_cli.batch.task import Outcome, failure
from snis_cli.errors import SettingsError, SnisError
from snis_cli.imagefile import ImageFile, open_image
from snis_cli.imagefile.windows import spans

# No restoration changes an image's mean by this factor; other units do.
_OTHER_UNITS = 2.0
# Rows and columns that are compared at once.
_BLOCK = 256, 1024


@dataclass(frozen=True)
class Score:
    source: Path
    reference: Path | None
    outcome: Outcome
    psnr: float | None = None
    ssim: float | None = None
    """None too if every window holds a pixel that was left out."""
    data_range: float | None = None
    left_out: int | None = None


@dataclass(frozen=True)
class Units:
    peak: float | None = None
    """The value in the inputs that stands for the reference's white."""
    data_range: float | None = None
    nodata: float | None = None
    """In place of what the files' headers say."""

    def __post_init__(self) -> None:
        for flag, value in (("--peak", self.peak), ("--data-range", self.data_range)):
            if value is not None and not 1e-100 < value < 1e100:
                raise SettingsError(f"{flag} must be a positive number, not {value:g}")

    def nodata_of(self, image: ImageFile) -> float | None:
        return image.nodata if self.nodata is None else self.nodata


def score_files(inputs: Sequence[Path], reference: Path, units: Units | None = None) -> Iterator[Score]:
    found = find_images(inputs, avoid=[reference])
    references = Partners(reference, found.sources, "reference")
    for unread in found.unread:
        yield Score(unread.path, None, Outcome("skipped", warnings=(unread.why,)))
    for source in found.sources:
        partner = None
        try:
            if source.problem:
                raise SnisError(source.problem)
            partner = references.of(source)
            with open_image(source.path) as image, open_image(partner) as truth:
                score = _Comparison(image, truth, units or Units()).score()
        except Exception as error:
            score = Score(source.path, partner, failure(source.path, error))
        yield score


class _Comparison:
    """Sums over the pixels that have data in both files, block by block."""

    def __init__(self, image: ImageFile, reference: ImageFile, units: Units) -> None:
        if list(image.shapes) != list(reference.shapes):
            raise SnisError(
                f"is {_layout(image)} but {reference.path} is {_layout(reference)}; give its own reference"
            )
        self._image, self._reference, self._units = image, reference, units
        nodata = units.nodata_of(reference)
        self._range = float(units.data_range or reference.white or white_of(reference, nodata))
        self._factor = 1.0 if units.peak is None else white_of(reference, nodata) / units.peak
        self._error = self._similarity = self._image_sum = self._reference_sum = 0.0
        self._values = self._windows = self._left_out = self._lost = 0

    def score(self) -> Score:
        for plane, frame in zip(self._image.lazy_planes(), self._reference.frames(), strict=True):
            height, width = plane.shape[:2]
            window = min(WINDOW, height), min(WINDOW, width)
            for rows, columns in product(spans(height, _BLOCK[0]), spans(width, _BLOCK[1])):
                # With the rest of the windows that start in it.
                seen = (
                    slice(rows.start, min(rows.stop + window[0] - 1, height)),
                    slice(columns.start, min(columns.stop + window[1] - 1, width)),
                )
                pixels, truth = plane[seen], frame.read(*seen)
                lost = is_nodata(pixels, self._units.nodata_of(self._image))
                outside = is_nodata(truth.pixels, self._units.nodata_of(self._reference))
                outside |= ~np.atleast_3d(np.isfinite(truth.pixels)).all(axis=2)
                if truth.alpha is not None:
                    outside |= truth.alpha == 0
                own = slice(rows.stop - rows.start), slice(columns.stop - columns.start)
                self._lost += int((lost & ~outside)[own].sum())
                values = np.multiply(pixels, self._factor, dtype=float)
                self._add(values, truth.pixels.astype(float), ~(lost | outside), own, window)
        if not self._values:
            raise SnisError(f"no pixel has data both here and in {self._reference.path}; check --nodata")
        return Score(
            self._image.path,
            self._reference.path,
            Outcome(warnings=tuple(self._warnings())),
            psnr(self._error / self._values, self._range),
            self._similarity / self._windows if self._windows else None,
            self._range,
            self._left_out,
        )

    def _add(
        self, values: Floats, truth: Floats, known: Bools, own: tuple[slice, slice], window: tuple[int, int]
    ) -> None:
        values[~known] = truth[~known] = 0
        if not np.isfinite(values).all():
            raise SnisError("it holds NaN or infinity; restore those pixels first, or give --nodata nan")
        similarities = ssim_of_windows(values, truth, known, self._range, window)
        self._similarity += float(similarities.sum())
        self._windows += similarities.size
        values, truth, known = values[own], truth[own], known[own]
        self._error += float(np.sum((values - truth) ** 2))
        self._image_sum += float(np.abs(values).sum())
        self._reference_sum += float(np.abs(truth).sum())
        self._values += int(known.sum()) * (truth.size // known.size)
        self._left_out += int((~known).sum())

    def _warnings(self) -> Iterator[str]:
        sums = self._image_sum, self._reference_sum
        if max(sums) > _OTHER_UNITS * min(sums):
            yield "its mean is far from the reference's; if its units differ, give its white as --peak"
        if self._lost:
            yield f"{self._lost:,} pixels are no data here but not in the reference; they were left out"
        if not self._windows:
            yield "it has no SSIM, since every window holds a pixel that is no data"


def _layout(image: ImageFile) -> str:
    sizes = " and ".join(dict.fromkeys(map(size_text, image.shapes)))
    return sizes if len(image.shapes) == 1 else f"{len(image.shapes)} planes of {sizes}"
