"""Cut what `build_index` is given, images and earlier indexes alike, into the pieces that become crops."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from snis_cli.arrays import Array, Floats, Pixels
from snis_cli.index.crops import UNKNOWN
from snis_cli.index.model import Atlas, Index
from snis_cli.index.provenance import digest_of
from snis_cli.levels import brightest

CROP = 128


@dataclass(frozen=True)
class Record:
    """One image's row of the `Provenance`."""

    digest: bytes
    rounds: int = 0
    shift: tuple[int, int] = (0, 0)
    rendered: bool = False


@dataclass(frozen=True, eq=False)
class Example:
    planes: tuple[Pixels, ...]
    """The clean image, and its registered degraded copy if it has one."""
    record: Record
    white: float | None = None
    """In the clean image's units, if it is known."""

    @classmethod
    def of(cls, plane: Pixels) -> "Example":
        return cls((plane,), Record(digest_of(plane)))


@dataclass(frozen=True)
class Units:
    """What is known of an image's scale before the other images are seen."""

    sample_type: str
    top: float
    white: float | None = None
    """If it is settled already."""

    @property
    def unit(self) -> float:
        """A power of two that brings any float into float32's range, and is 1 for ordinary values."""
        return float(2.0 ** (64 * int(math.log2(self.top or 1) / 64)))


@dataclass(frozen=True, eq=False)
class Piece:
    layers: Floats
    """(1 or 2, H, W): grey, the clean pixels and then the degraded, in multiples of their `Units.unit`."""
    owned: tuple[int, int]
    """The rows and columns in which patches start. The rest only completes them."""
    place: tuple[int, int]
    copies: float = 1


@dataclass(frozen=True, eq=False)
class Cut:
    """The pieces of one image."""

    units: tuple[Units, ...]
    """For each layer."""
    record: Record | None
    """None for the pieces of a format-1 index, which are of any of its images."""
    pieces: Iterator[Piece]


def cut_example(example: Example, margin: int) -> Cut:
    units = tuple(Units(plane.dtype.str[1:], brightest(plane), example.white) for plane in example.planes)

    def spans(length: int) -> list[tuple[slice, int]]:
        starts = range(0, max(length - margin, 1), CROP)
        return [(slice(at, at + CROP + margin), CROP if at != starts[-1] else length - at) for at in starts]

    def pieces() -> Iterator[Piece]:
        height, width = example.planes[0].shape[:2]
        for rows, down in spans(height):
            bands = [plane[rows, 0:width] for plane in example.planes]
            for columns, across in spans(width):
                layers = map(_grey, (band[:, columns] for band in bands), units)
                yield Piece(np.stack(list(layers)), (down, across), (rows.start, columns.start))

    return Cut(units, example.record, pieces())


def _grey(crop: Array, units: Units) -> Floats:
    if crop.dtype.kind == "f":
        # Stray values stop where sums of them still fit float32.
        limit = np.float64(min(2.0**100 * units.unit, 1e308))
        crop = np.where(np.isfinite(crop), crop.clip(-limit, limit) / units.unit, np.nan)
    crop = crop.astype(np.float32)
    return crop.mean(axis=2) if crop.ndim == 3 else crop


def cut_index(index: Index) -> Iterator[Cut]:
    crops, provenance = index.crops, index.provenance
    atlases = [(index.atlas, index.white)]
    if index.degraded is not None:
        atlases.append((index.degraded, index.degraded_white or 1.0))
    units, planes = zip(*(_in_own_units(*each) for each in atlases), strict=True)
    layers = np.stack(planes)
    layers.reshape(len(layers), -1)[:, crops.holes] = np.nan

    # The sample of a large folder counts as what it holds, or it would crowd out every other kind of image.
    weights = crops.weights / crops.weights.min()

    def piece(crop: int) -> Piece:
        owned, place = (tuple(each[crop].tolist()) for each in (crops.owned, crops.places))
        return Piece(layers[:, *crops.window(crop)].copy(), owned, place, float(weights[crop]))

    for source in range(UNKNOWN, len(provenance.rounds)):
        record = None
        if source != UNKNOWN:
            digest, shift = provenance.digests[source].tobytes(), tuple(provenance.shifts[source].tolist())
            record = Record(digest, int(provenance.rounds[source]), shift, provenance.rendered)
        yield Cut(units, record, map(piece, np.flatnonzero(crops.sources == source).tolist()))


def _in_own_units(atlas: Atlas, white: float) -> tuple[Units, Floats]:
    """8-bit pixels come back exactly, so that a crop is recognised if its image is given again."""
    if atlas.codes.itemsize == 1 and white == 255:
        return Units("u1", white, white), atlas.codes.astype(np.float32)
    units = Units("f4", white, white)
    return units, atlas.values() * np.float32(white / units.unit)
