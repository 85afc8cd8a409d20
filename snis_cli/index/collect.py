"""Stream clean images into a sheet of bounded size."""

import hashlib
import heapq
import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field

import numpy as np

from snis_cli.arrays import Array, Floats, Ints
from snis_cli.errors import SnisError
from snis_cli.index.model import Sheet, all_orientations
from snis_cli.levels import as_plane, usual_white

CROP = 128
# Images of one sample type share a white unless one is this many times brighter than the next.
UNIT_GAP = 6.0
# A stray huge value must not use up the codes, so values stop this many whites from zero.
FARTHEST = 4


@dataclass(order=True)
class _Crop:
    priority: float
    """`copies * luck`, as it was when the crop took its place in the heap."""
    luck: float = field(compare=False)
    pixels: Floats = field(compare=False)
    """In multiples of `unit`."""
    unit: float = field(compare=False)
    interest: float = field(compare=False)
    source: int = field(compare=False)
    digest: bytes = field(compare=False)
    shared: tuple[bool, bool] = field(compare=False)
    """Whether the bottom and right margins belong to the next crop."""
    copies: int = field(default=1, compare=False)


@dataclass(frozen=True, eq=False)
class Collection:
    sheet: Sheet
    crops: Ints
    """For each pixel of `sheet.pixels`, the crop that it came from, or -1 for none."""
    owned: Array
    """For each pixel of `sheet.codes`; False in margins, which only complete the patches before them."""
    weights: Floats
    """For each crop, how many it stands for."""
    sources: Ints
    """For each crop, the number of its image."""
    white: float
    images: int


def collect(
    images: Iterable[Array], margin: int, max_pixels: int, augment: bool, rng: np.random.Generator
) -> Collection:
    """Keep a weighted random sample of crops, favouring those that are not blank."""
    kept: list[_Crop] = []
    by_digest: dict[bytes, _Crop] = {}
    brightest: list[tuple[str, float]] = []
    pixels, threshold = 0, 0.0
    for source, image in enumerate(images):
        plane = as_plane(image)
        top = _brightest(plane)
        brightest.append((plane.dtype.str[1:], top))
        # A power of two that brings any float into float32's range, and is 1 for ordinary values.
        unit = 2.0 ** (64 * int(math.log2(top or 1) / 64))
        for grey, shared in _crops(plane, margin, unit):
            known = grey[np.isfinite(grey)]
            if not known.size:
                continue
            digest = hashlib.sha256(
                repr((grey.shape, plane.dtype, unit, shared)).encode() + grey.tobytes()
            ).digest()
            if digest in by_digest:
                by_digest[digest].copies += 1
                continue
            interest = 0.01 + min(float(known.std(dtype=np.float64)) / (top / unit or 1.0), 0.1)
            luck = interest / (1 - rng.random())
            crop = _Crop(luck, luck, grey, unit, interest, source, digest, shared)
            if crop.priority <= threshold:
                continue
            heapq.heappush(kept, by_digest.setdefault(digest, crop))
            pixels += grey.size
            while pixels > max_pixels and len(kept) > 1:
                dropped = by_digest.pop(_pop_lowest(kept).digest)
                pixels -= dropped.pixels.size
                threshold = dropped.priority
    if not kept:
        raise SnisError("the examples hold no pixels with a value; give at least one clean image")
    whites = _whites(brightest)
    kept.sort(key=lambda crop: (-crop.pixels.shape[0], crop.source, crop.priority))
    values, crops, owned = _pack(kept, whites, margin, square=augment)
    return Collection(
        sheet=_quantise(values, augment),
        crops=all_orientations(crops) if augment else crops,
        owned=owned,
        weights=np.array([max(crop.copies, threshold / crop.interest) for crop in kept]),
        sources=np.array([crop.source for crop in kept]),
        white=float(np.sort(whites)[len(whites) // 2]),
        images=len(brightest),
    )


def _pop_lowest(heap: list[_Crop]) -> _Crop:
    """A crop that has gained copies is as hard to drop as all of them together."""
    while (lowest := heap[0]).priority < lowest.copies * lowest.luck:
        lowest.priority = lowest.copies * lowest.luck
        heapq.heapreplace(heap, lowest)
    return heapq.heappop(heap)


def _brightest(plane: Array) -> float:
    """The top of an image's values, hot pixels aside."""
    step = max(1, int(np.sqrt(plane.size / 250_000)))
    sample = plane[::step, ::step].astype(np.float64)
    sample = np.abs(sample[np.isfinite(sample)])
    return float(np.quantile(sample, 0.999) or sample.max()) if sample.size else 0.0


def _crops(plane: Array, margin: int, unit: float) -> Iterator[tuple[Floats, tuple[bool, bool]]]:
    def spans(length: int) -> list[tuple[slice, bool]]:
        starts = range(0, max(length - margin, 1), CROP)
        return [(slice(start, start + CROP + margin), start != starts[-1]) for start in starts]

    for rows, more_below in spans(plane.shape[0]):
        for columns, more_right in spans(plane.shape[1]):
            crop = plane[rows, columns]
            if crop.dtype.kind == "f":
                # Stray values stop where sums of them still fit float32.
                limit = np.float64(min(2.0**100 * unit, 1e308))
                crop = np.where(np.isfinite(crop), crop.clip(-limit, limit) / unit, np.nan)
            crop = crop.astype(np.float32)
            yield crop.mean(axis=2) if crop.ndim == 3 else crop, (more_below, more_right)


def _whites(brightest: list[tuple[str, float]]) -> Floats:
    """The white of each image, so that a dim frame stays dim and mixed units still agree."""
    whites = np.ones(len(brightest))
    last_type, last_top, white = "", 0.0, 1.0
    for number in sorted(range(len(brightest)), key=brightest.__getitem__, reverse=True):
        sample_type, top = brightest[number]
        if sample_type != last_type or 0 < top * UNIT_GAP < last_top:
            white = usual_white(np.dtype(sample_type), top)
        whites[number], last_type, last_top = white, sample_type, top
    return whites


def _pack(kept: list[_Crop], whites: Floats, margin: int, square: bool) -> tuple[Floats, Ints, Array]:
    """Lay the crops, tallest first, on shelves."""
    width = max(int(np.sqrt(sum(crop.pixels.size for crop in kept)) * 1.04), CROP + margin)
    places, top, left, height = [], 0, 0, 0
    for crop in kept:
        if left + crop.pixels.shape[1] > width:
            top, left = height, 0
        places.append((top, left))
        left += crop.pixels.shape[1]
        height = max(height, top + crop.pixels.shape[0])
    shape = (max(height, width),) * 2 if square else (max(height, margin + 1), width)
    values = np.full(shape, np.nan, np.float32)
    crops, owned = np.full(shape, -1, np.int32), np.zeros(shape, bool)
    for number, (crop, (top, left)) in enumerate(zip(kept, places, strict=True)):
        bottom, right = top + crop.pixels.shape[0], left + crop.pixels.shape[1]
        white = whites[crop.source] / crop.unit
        values[top:bottom, left:right] = crop.pixels.clip(-FARTHEST * white, FARTHEST * white) / white
        crops[top:bottom, left:right] = number
        owned[top : bottom - margin * crop.shared[0], left : right - margin * crop.shared[1]] = True
    crops[~np.isfinite(values)] = -1
    return values, crops, owned


def _quantise(values: Floats, augment: bool) -> Sheet:
    """8 bits where they lose nothing, else 16."""
    known = np.isfinite(values)
    values = np.where(known, values, values[known].min())
    low, high = float(values.min()), float(values.max())
    codes = values * 255
    if low >= 0 and high <= 1 and np.abs(codes - codes.round()).max() < 1e-3:
        return Sheet(codes.round().astype(np.uint8), 0.0, 1 / 255, augment)
    step = (high - low) / 65535 or 1.0
    return Sheet(((values - low) / step).round().clip(0, 65535).astype(np.uint16), low, step, augment)
