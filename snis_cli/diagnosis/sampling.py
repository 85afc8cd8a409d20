"""A bounded sample of an image's patches, on which the examples are tried."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from snis_cli.arrays import Array, Bools, Floats, Ints
from snis_cli.damage.surface import Table, at_places

# With fewer whole patches than this, an image with holes is sampled by runs of its known pixels.
ENOUGH_PATCHES = 150
# In units from the median: anything further would overflow when squared.
FARTHEST = 1e6
# In pixels: a large image is known only by windows of this side, laid side by side.
WINDOW_SIDE = 128
# A lone pixel this many times the picture's range away from its neighbours is a fault of the sensor.
FAULT = 4.0
# The bulk of a picture leaves out this share at each end.
BEYOND_BULK = 0.2


@dataclass(frozen=True, eq=False)
class Sample:
    values: Floats
    """(N, D, channels): N groups of D known pixels that lie together, in multiples of `unit`."""
    unit: float
    """A power of two near the spread of the values, so that their squares neither overflow nor vanish."""
    side: int
    """Of the groups if they are square patches, else 0."""
    positions: Floats
    """(N, 2): where each group lies in the image, from 0 to 1 down and across."""

    @cached_property
    def brightness(self) -> Floats:
        """(N, D)"""
        return np.asarray(np.einsum("ndc->nd", self.values) / self.values.shape[2])

    @cached_property
    def levels(self) -> Floats:
        """(N,), the mean of each group."""
        return np.asarray(self.brightness.mean(axis=1))

    def first(self, count: int) -> "Sample":
        return replace(self, values=self.values[:count], positions=self.positions[:count])

    def under(self, illumination: Table | None) -> "Sample":
        """With this uneven illumination divided out."""
        if illumination is None:
            return self
        return replace(self, values=self.values / at_places(illumination, self.positions)[:, None, None])


def draw_sample(image: Array, known: Bools, side: int, pixels: int) -> Sample:
    """About so many pixels of (channels, rows, columns), in a shuffled order."""
    seen, rng = np.asarray(known.all(axis=0)), np.random.default_rng(0)
    if not seen.any():  # No pixel has all its channels, so one channel speaks for the rest.
        return draw_sample(image[:1], known[:1], side, pixels)
    places = _whole_patches(seen, side, pixels // side**2, rng)
    if places is None:
        flat = np.flatnonzero(seen)
        length = min(side, len(flat))
        places, side = rng.permutation(flat[: len(flat) // length * length].reshape(-1, length)), 0
        places = places[: pixels // length]
    values = np.moveaxis(image.reshape(len(image), -1)[:, places], 0, 2).astype(np.float64)
    halves = values.ravel()[:: values.size // 4000 + 1] / 2
    spread = np.ptp(np.quantile(halves, [0.02, 0.98])) or np.ptp(values / 2) or np.abs(halves).max() or 1
    unit = math.ldexp(0.5, math.frexp(spread)[1])
    with np.errstate(over="ignore"):
        values /= unit
    centre = np.median(values[:, 0])
    corners = np.stack(np.divmod(places[:, 0], seen.shape[1]), axis=1)
    values = without_faults(values.clip(centre - FARTHEST, centre + FARTHEST))
    return Sample(values, unit, side, (corners + side / 2) / seen.shape)


def without_faults(values: Floats) -> Floats:
    """Hot and dead pixels, which lie far from all but a few of their group, take the group's median.

    `values` is (groups, pixels, channels).
    """
    some, size = values[:, :: values.size // 8000 + 1], values.shape[1]
    far = FAULT * np.ptp(np.quantile(some, [0.02, 0.98]))
    if not far or np.ptp(values) < far:
        return values
    few = min(size // 4, 4)
    low, median, high = np.moveaxis(np.sort(values, axis=1)[:, [few, size // 2, -1 - few], None], 1, 0)
    # A bead or a star is no fault, since its neighbours rise with it.
    faulty = (values > high + 2 * (high - median) + far) | (values < low - 2 * (median - low) - far)
    return np.where(faulty, median, values)


def near_bulk(levels: Floats, spans: float, sigma: float) -> Bools:
    """Those within so many spans of the bulk's: all but a lamp or a warm object.

    A bulk that spans no more than a noise of this `sigma` is only a background, and the rest is the picture.
    """
    low, high = np.quantile(levels, [BEYOND_BULK, 1 - BEYOND_BULK])
    reach = spans * (high - low) if high - low > 4 * sigma else np.inf
    return np.asarray((levels >= low - reach) & (levels <= high + reach))


def _whole_patches(known: Bools, side: int, count: int, rng: np.random.Generator) -> Ints | None:
    """(N, side^2) places in the flattened image."""
    room = np.array(known.shape) - side + 1
    if room.min() < 1 or room.prod() < 16:
        return None
    # Patches overlap only in an image too small to give enough otherwise.
    tries = count if known.all() else 6 * count
    stride = int(np.clip(math.sqrt(room.prod() / tries), 2, side))
    shape = (room - 1) // stride + 1
    chosen = rng.choice(shape.prod(), min(tries, shape.prod()), replace=False)
    corners = np.stack(np.divmod(chosen, shape[1]), axis=1) * stride
    # At any phase of a JPEG's blocks; and never across two windows of a large image's sample.
    corners = np.minimum(corners + rng.integers(0, stride, corners.shape), room - 1)
    corners = np.minimum(corners, (corners // WINDOW_SIDE + 1) * WINDOW_SIDE - side)
    down, across = np.divmod(np.arange(side * side), side)
    places = (corners[:, :1] + down) * known.shape[1] + corners[:, 1:] + across
    whole = places[known.take(places).all(axis=1)]
    return np.asarray(whole[:count]) if len(whole) >= min(ENOUGH_PATCHES, len(places) / 2) else None


def tones(groups: Floats, side: int) -> Floats:
    """Medians of 2 x 2 pixels, which no hot pixel moves; or the pixels, where they are scattered."""
    if not side:
        return groups.ravel()
    squares, even = groups.reshape(-1, side, side), side - side % 2
    four = np.stack([squares[:, i:even:2, j:even:2].ravel() for i in (0, 1) for j in (0, 1)])
    return np.asarray((four.sum(axis=0) - four.min(axis=0) - four.max(axis=0)) / 2)
