"""Stream examples into an atlas of bounded size."""

import hashlib
import heapq
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from snis_cli.arrays import Bools, Floats, Ints
from snis_cli.errors import SnisError
from snis_cli.index.building.pieces import CROP, Cut, Example, Piece, Record, Units, cut_example, cut_index
from snis_cli.index.crops import UNKNOWN, Crops, all_orientations
from snis_cli.index.model import Atlas, Index
from snis_cli.index.provenance import DIGEST_BYTES, Provenance
from snis_cli.levels import usual_white

# Images of one sample type share a white unless one is this many times brighter than the next.
UNIT_GAP = 6.0
# A stray huge value must not use up the codes, so values stop this many whites from zero.
FARTHEST = 4


@dataclass(frozen=True, eq=False)
class Collection:
    atlas: Atlas
    crops: Crops
    white: float
    images: int
    provenance: Provenance
    degraded: Atlas | None = None
    degraded_white: float | None = None

    @cached_property
    def numbers(self) -> Ints:
        """For each pixel of `atlas.pixels`, its crop, or -1 for none."""
        numbers = self.crops.numbers(self.atlas.codes.shape)
        return all_orientations(numbers) if self.atlas.augmented else numbers

    @cached_property
    def owned(self) -> Bools:
        """For each pixel of `atlas.codes`, whether a patch may start there."""
        owned = np.zeros(self.atlas.codes.shape, bool)
        for (top, left), (down, across) in zip(self.crops.boxes[:, :2], self.crops.owned, strict=True):
            owned[top : top + down, left : left + across] = True
        return owned


@dataclass(order=True)
class _Kept:
    priority: float
    """`copies * luck`, as it was when the piece took its place in the heap."""
    luck: float = field(compare=False)
    piece: Piece = field(compare=False)
    interest: float = field(compare=False)
    source: int = field(compare=False)
    digest: bytes = field(compare=False)
    copies: float = field(compare=False)


class _Reservoir:
    """A weighted random sample of pieces, favouring those that are not blank."""

    def __init__(self, max_pixels: int, rng: np.random.Generator) -> None:
        self.kept: list[_Kept] = []
        self.threshold = 0.0
        self._by_digest: dict[bytes, _Kept] = {}
        self._room, self._rng = max_pixels, rng

    def offer(self, piece: Piece, units: tuple[Units, ...], source: int) -> None:
        known = piece.layers[0][np.isfinite(piece.layers).all(axis=0)]
        if not known.size:
            return
        kinds = [(each.sample_type, each.unit) for each in units]
        digest = hashlib.sha256(
            repr((piece.layers.shape, kinds, piece.owned)).encode() + piece.layers.tobytes()
        ).digest()
        if digest in self._by_digest:
            self._by_digest[digest].copies += piece.copies
            return
        interest = 0.01 + min(float(known.std(dtype=np.float64)) / (units[0].top / units[0].unit or 1.0), 0.1)
        luck = interest / (1 - self._rng.random())
        entry = _Kept(piece.copies * luck, luck, piece, interest, source, digest, piece.copies)
        if entry.priority <= self.threshold:
            return
        heapq.heappush(self.kept, self._by_digest.setdefault(digest, entry))
        self._room -= piece.layers[0].size
        while self._room < 0 and len(self.kept) > 1:
            dropped = self._by_digest.pop(self._pop_lowest().digest)
            self._room += dropped.piece.layers[0].size
            self.threshold = dropped.priority

    def _pop_lowest(self) -> _Kept:
        """A piece that has gained copies is as hard to drop as all of them together."""
        while (lowest := self.kept[0]).priority < lowest.copies * lowest.luck:
            lowest.priority = lowest.copies * lowest.luck
            heapq.heapreplace(self.kept, lowest)
        return heapq.heappop(self.kept)


def collect(
    inputs: Iterable[Example | Index], margin: int, max_pixels: int, augment: bool, rng: np.random.Generator
) -> Collection:
    """An image that an index among the inputs was made from counts once."""
    reservoir = _Reservoir(max_pixels, rng)
    units: list[tuple[Units, ...]] = []
    records: list[Record | None] = []
    indexed: set[bytes] = set()
    images, grown = 0, False

    def take(cut: Cut, known: set[bytes]) -> bool:
        if units and len(cut.units) != len(units[0]):
            raise SnisError(
                "one index cannot hold examples with damaged copies and without; make one of each"
            )
        if cut.record and cut.record.digest in known:
            return False
        for piece in cut.pieces:
            reservoir.offer(piece, cut.units, len(records))
        units.append(cut.units)
        records.append(cut.record)
        return True

    for given in inputs:
        if isinstance(given, Index):
            known = {record.digest for record in records if record}
            images += given.images - sum(not take(cut, known) for cut in cut_index(given))
            indexed.update(digest.tobytes() for digest in given.provenance.digests)
            grown = True
        else:
            images += take(cut_example(given, margin), indexed)
    if not reservoir.kept:
        raise SnisError("the examples hold no pixels with a value; give at least one clean image")

    kept = sorted(reservoir.kept, key=lambda each: (-each.piece.layers.shape[1], each.source, each.priority))
    whites = np.array([whites_of(layer) for layer in zip(*units, strict=True)])
    scales = whites / np.array([[each.unit for each in image] for image in units]).T
    values, boxes = pack([_normalised(each.piece, scales[:, each.source]) for each in kept], margin, augment)
    recorded = np.array([record is not None for record in records])
    crops = Crops(
        boxes=boxes,
        owned=np.array([each.piece.owned for each in kept]),
        weights=np.array(
            [max(each.copies, reservoir.threshold / each.interest) for each in kept], np.float32
        ),
        sources=np.where(recorded, np.cumsum(recorded) - 1, UNKNOWN)[[each.source for each in kept]],
        places=np.array([each.piece.place for each in kept]),
        holes=np.zeros(0, np.intp),
    )
    holes = np.flatnonzero((crops.numbers(values.shape[1:]) >= 0) & ~np.isfinite(values).all(axis=0))
    white, *degraded_white = np.sort(whites)[:, len(records) // 2].tolist()
    return Collection(
        atlas=Atlas.of(values[0], augment),
        crops=replace(crops, holes=holes),
        white=white,
        images=images,
        provenance=_provenance([record for record in records if record], grown),
        degraded=Atlas.of(values[1], augment) if degraded_white else None,
        degraded_white=degraded_white[0] if degraded_white else None,
    )


def whites_of(units: Sequence[Units]) -> Floats:
    """The white of each image, so that a dim frame stays dim and mixed units still agree."""
    whites = np.array([each.white or 1.0 for each in units])
    unsettled = [(each.sample_type, each.top, at) for at, each in enumerate(units) if each.white is None]
    last_type, last_top, white = "", 0.0, 1.0
    for sample_type, top, number in sorted(unsettled, reverse=True):
        if sample_type != last_type or 0 < top * UNIT_GAP < last_top:
            white = usual_white(np.dtype(sample_type), top)
        whites[number], last_type, last_top = white, sample_type, top
    return whites


def _normalised(piece: Piece, whites: Floats) -> Floats:
    whites = whites[:, None, None]
    return np.asarray(piece.layers.clip(-FARTHEST * whites, FARTHEST * whites) / whites, np.float32)


def pack(pictures: Sequence[Floats], margin: int, square: bool) -> tuple[Floats, Ints]:
    """Lay pictures (L, H, W), tallest first, on shelves. Returns them, with NaN between, and their boxes."""
    sides = [picture.shape[1:] for picture in pictures]
    width = max(
        int(np.sqrt(np.prod(sides, axis=1).sum()) * 1.04), CROP + margin, *(side[1] for side in sides)
    )
    boxes, top, left, height = [], 0, 0, 0
    for down, across in sides:
        if left + across > width:
            top, left = height, 0
        boxes.append((top, left, down, across))
        left += across
        height = max(height, top + down)
    shape = (max(height, width),) * 2 if square else (max(height, margin + 1), width)
    values = np.full((len(pictures[0]), *shape), np.nan, np.float32)
    for picture, (top, left, down, across) in zip(pictures, boxes, strict=True):
        values[:, top : top + down, left : left + across] = picture
    return values, np.array(boxes)


def _provenance(records: list[Record], grown: bool) -> Provenance:
    return Provenance(
        np.frombuffer(b"".join(record.digest for record in records), np.uint8).reshape(-1, DIGEST_BYTES),
        np.array([record.rounds for record in records], np.intp),
        np.array([record.shift for record in records], np.intp).reshape(-1, 2),
        grown,
        any(record.rendered for record in records),
    )
