"""Register the degraded image of a training pair with its clean one.

It moves by whole pixels only: resampling would change the very damage that it shows.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from snis_cli.arrays import Area, Array, Floats, Pixels
from snis_cli.errors import SnisError
from snis_cli.index.building.pieces import Example, Record
from snis_cli.index.provenance import digest_of
from snis_cli.patches import local_mean

MAX_SHIFT = 8
# Blur spreads the peak of a correlation about this far.
SPREAD = 6
# The shift is read from the window of this side with the most contrast.
WINDOW = 512
# Standard deviations by which the phase correlation must peak, if the two look nothing alike. Two pages of
# one font and layout reach 8. A small image cannot reach so many: an exact copy gives about half its side.
SAME_SCENE, SAME_SCENE_BY_SIDE = 16.0, 1 / 6


@dataclass(frozen=True, eq=False)
class _Overlap:
    """What is left of a plane that has moved up and to the left by `shift`."""

    plane: Pixels
    shift: tuple[int, int]

    @property
    def shape(self) -> tuple[int, ...]:
        height, width, *channels = self.plane.shape
        return height - abs(self.shift[0]), width - abs(self.shift[1]), *channels

    @property
    def dtype(self) -> np.dtype[Any]:
        return self.plane.dtype

    def __getitem__(self, area: Area, /) -> Any:
        rows, columns = (
            range(max(by, 0), max(by, 0) + length)[span]
            for span, by, length in zip(area, self.shift, self.shape, strict=False)
        )
        return self.plane[rows.start : rows.stop : rows.step, columns.start : columns.stop : columns.step]


def paired(clean: Pixels, damaged: Pixels) -> Example:
    """The part that both show, with how far down and to the right the degraded scene lay."""
    (height, width), other = clean.shape[:2], damaged.shape[:2]
    if other != (height, width):
        raise SnisError(
            f"the damaged copy is {other[1]} x {other[0]} and the clean image {width} x {height}; "
            "give pairs of one size"
        )
    window = _busiest(clean)
    down, right = _shift(_centred(clean[window]), _centred(damaged[window]))
    planes = _Overlap(clean, (-down, -right)), _Overlap(damaged, (down, right))
    return Example(planes, Record(digest_of(clean, damaged), shift=(down, right)))


def _busiest(plane: Pixels) -> tuple[slice, slice]:
    rows, columns = (
        [
            slice(start, start + WINDOW)
            for start in {*range(0, length - WINDOW, WINDOW), max(length - WINDOW, 0)}
        ]
        for length in plane.shape[:2]
    )
    windows = [(down, across) for down in rows for across in columns]
    return max(
        windows,
        key=lambda window: float(np.nan_to_num(plane[window][::2, ::2] * 1.0, posinf=0, neginf=0).std()),
    )


def _centred(plane: Array) -> Floats:
    """Grey, with mean 0 and a sum of squares of 1, unless it is flat."""
    grey = np.atleast_3d(plane).mean(axis=2, dtype=np.float64)
    known = np.isfinite(grey)
    if not known.any():
        return np.zeros(grey.shape)
    # Hot pixels must not speak for the image.
    low, middle, high = np.quantile(grey[known], [1e-4, 0.5, 1 - 1e-4])
    grey = np.where(known, grey.clip(low, high) - middle, 0)
    grey -= grey.mean()
    return np.asarray(grey / (np.linalg.norm(grey) or 1))


def _detail(grey: Floats) -> Floats:
    """Without the finest grain, which is mostly noise, nor shading and stains."""
    return local_mean(grey, 3) - local_mean(grey, 9)


def _shift(clean: Floats, degraded_image: Floats) -> tuple[int, int]:
    if not clean.any():
        return 0, 0  # Blank paper shows its damage wherever it lies.
    taper = np.sqrt(np.outer(*(np.hanning(length + 2)[1:-1] for length in clean.shape)))
    first, second = (np.fft.rfft2(taper * _detail(plane)) for plane in (clean, degraded_image))
    cross = np.conj(first) * second
    reach = min(MAX_SHIFT, min(clean.shape) // 4)

    def near_zero(surface: Floats, radius: int) -> Floats:
        lags = np.arange(-radius, radius + 1)
        return np.asarray(surface[np.ix_(lags % len(surface), lags % surface.shape[1])])

    phase = local_mean(np.fft.fftshift(np.fft.irfft2(cross / (np.abs(cross) + 1e-12), clean.shape)), 3)
    overall = np.fft.irfft2(np.conj(np.fft.rfft2(clean)) * np.fft.rfft2(degraded_image), clean.shape)
    likeness = np.abs(near_zero(overall, reach)).max()
    needed = min(SAME_SCENE, SAME_SCENE_BY_SIDE * np.sqrt(clean.size)) * (1 - likeness) * phase.std()
    if np.abs(near_zero(np.fft.ifftshift(phase), reach + 1)).max() <= needed:
        raise SnisError(
            f"the damaged copy shows another scene, or lies over {reach} pixels out of register; "
            "check the names, or align it first"
        )
    # The centre of the correlation's symmetry, not its peak, which a smear splits and a negative inverts.
    correlation = near_zero(np.fft.irfft2(cross, clean.shape), reach + SPREAD)
    around = np.lib.stride_tricks.sliding_window_view(correlation, (2 * SPREAD + 1,) * 2)
    nearness = np.hanning(2 * SPREAD + 3)[1:-1]
    symmetry = (around * around[..., ::-1, ::-1]) @ nearness @ nearness
    down, right = np.unravel_index(symmetry.argmax(), symmetry.shape)
    return int(down) - reach, int(right) - reach
