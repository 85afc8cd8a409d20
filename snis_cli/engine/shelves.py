"""Prepared clusters, kept for the tiles and images to come, in a bounded room. They change no result."""

import threading
from collections.abc import Callable, Hashable
from operator import attrgetter
from typing import Any, Protocol, TypeVar

# Of all shelves together; and of those that neither this image nor the last had a use for.
ROOM, STALE_ROOM = 120_000_000, 20_000_000
# A shelf's key keeps a prior alive.
EMPTY = 1_000_000


class Sized(Protocol):
    @property
    def nbytes(self) -> int: ...


Item = TypeVar("Item", bound=Sized)


class Shelf:
    """What was prepared for one prior under one noise."""

    def __init__(self, family: Hashable) -> None:
        self.items: dict[Hashable, Any] = {}
        self.family, self.bytes, self.age = family, EMPTY, 0
        self.reused = False
        """Whether an earlier image used it too."""

    def kept(self, name: Hashable, prepare: Callable[..., Item], *arguments: object) -> Item:
        """Other shelves make room for it. If that is not enough, it is prepared anew each time."""
        item: Item | None = self.items.get(name)
        if item is None:
            item = prepare(*arguments)
            with _lock:
                if sum(map(_BYTES, _shelves.values())) + item.nbytes > ROOM:
                    room = ROOM - item.nbytes - sum(map(_BYTES, filter(self._alternates, _shelves.values())))
                    if room < 0:
                        return item
                    _drop(lambda shelf: not self._alternates(shelf), room)
                self.items[name] = item
                self.bytes += item.nbytes
        return item

    def _alternates(self, other: "Shelf") -> bool:
        """Shelves that are used by turns would drive each other out.

        Each tile goes through the noises of a noise-level map, and like images go through the same shelves.
        """
        return (other.age == 0 and other.family == self.family) or (self.reused and other.age <= 1)


_shelves: dict[Hashable, Shelf] = {}  # The least recently used first.
_lock = threading.Lock()
_BYTES = attrgetter("bytes")


def shelf_for(family: Hashable, noise: float) -> Shelf:
    key = family, noise
    with _lock:
        shelf = _shelves[key] = _shelves.pop(key) if key in _shelves else Shelf(family)
        shelf.reused, shelf.age = shelf.reused or shelf.age > 0, 0
        return shelf


def next_image() -> None:
    with _lock:
        for shelf in _shelves.values():
            shelf.age += 1
        _drop(lambda shelf: shelf.age > 1, STALE_ROOM)


def _drop(which: Callable[[Shelf], bool], room: int) -> None:
    """From the oldest of those shelves, what it took last, until the rest fits."""
    keys = [key for key, shelf in _shelves.items() if which(shelf)]
    excess = sum(_shelves[key].bytes for key in keys) - room
    for key in keys:
        shelf = _shelves[key]
        while excess > 0 and shelf.items:
            freed = shelf.items.popitem()[1].nbytes
            shelf.bytes, excess = shelf.bytes - freed, excess - freed
        if excess > 0:
            excess -= _shelves.pop(key).bytes
