"""Room for planes that are being filled, or that wait for their writer."""

import weakref
from collections import Counter
from dataclasses import dataclass
from pathlib import Path

from snis_cli.arrays import Area, Array
from snis_cli.imagefile.planes import DType, Shape
from snis_cli.imagefile.uncompressed import Spool, scratch_plane
from snis_cli.imagefile.windows import moved


@dataclass(frozen=True, eq=False)
class Slot:
    """One plane. Its windows must state both their ends."""

    shape: Shape
    dtype: DType
    rows: Array | Spool
    top: int

    def __getitem__(self, window: Area) -> Array:
        return self.rows[moved(window[0], self.top), window[1]]

    def __setitem__(self, window: Area, values: Array) -> None:
        self.rows[moved(window[0], self.top), window[1]] = values


class Shelf:
    """Like planes lie one below the other, so that thousands take neither memory nor a file each."""

    def __init__(self, shapes: list[Shape], folder: Path) -> None:
        self._counts, self._folder = Counter(shapes), folder
        self._kinds: weakref.WeakValueDictionary[tuple[Shape, DType], _Kind] = weakref.WeakValueDictionary()

    def take(self, shape: Shape, dtype: DType) -> Slot:
        """Its room is used again once nothing refers to it."""
        if (kind := self._kinds.get((shape, dtype))) is None:
            height = shape[0] * self._counts[shape]
            rows = scratch_plane((height, *shape[1:]), dtype, self._folder)
            kind = self._kinds[shape, dtype] = _Kind(rows, list(range(0, height, shape[0]))[::-1])
        slot = Slot(shape, dtype, kind.rows, kind.free.pop())
        weakref.finalize(slot, kind.give_back, slot.top)
        return slot


@dataclass
class _Kind:
    rows: Array | Spool
    free: list[int]

    def give_back(self, top: int) -> None:
        self.free.append(top)
