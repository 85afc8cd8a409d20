"""The files that one task reads, opened once in each process that works on it."""

import os
import threading
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from pathlib import Path

import numpy as np

from snis_cli.arrays import Array
from snis_cli.batch.masks import check_mask, looks_inverted, marks_anything, marks_of, missing_in
from snis_cli.batch.task import Task
from snis_cli.errors import SnisError
from snis_cli.imagefile import ImageFile, open_image
from snis_cli.imagefile.source import DecodedFile
from snis_cli.imagefile.windows import LazyPlane, bands
from snis_cli.restoration.stacks.slabs import Run

Planes = Callable[[ImageFile, int], Iterator[LazyPlane]]
"""Those of a file, from a number on."""


def _pixels_of(image: ImageFile, start: int) -> Iterator[LazyPlane]:
    return image.lazy_planes(start)


class PlaneReader:
    """A file's planes by number. The latest stay at hand, since they may have had to be decoded whole."""

    def __init__(self, path: Path, scratch: Path, planes: Planes = _pixels_of) -> None:
        self._path, self._scratch, self._planes, self._room = path, scratch, planes, 0
        self._open()
        self.release()

    def _open(self) -> None:
        self.image = open_image(self._path, scratch=self._scratch)
        self._owner = os.getpid()
        self._following, self._next = self._planes(self.image, 0), 0

    def release(self) -> None:
        self._held: dict[int, LazyPlane] = {}
        self._following, self._next = self._planes(self.image, 0), 0

    def select(self, numbers: Sequence[int]) -> list[LazyPlane]:
        for number in numbers:
            self._held[number] = self._held.pop(number) if number in self._held else self._read(number)
        self._room = max(self._room, len(numbers) + 1)
        self._held = dict(list(self._held.items())[-self._room :])
        return [self._held[number] for number in numbers]

    def _read(self, number: int) -> LazyPlane:
        if self._owner != os.getpid():
            self._open()  # A fork shares its position in an open file with its parent.
        if number < self._next or (number > self._next and not isinstance(self.image, DecodedFile)):
            self._following, self._next = self._planes(self.image, number), number
        following, skipped, self._next = self._following, number - self._next, len(self.image.layouts)
        for _ in range(skipped):
            next(following)
        plane = next(following)
        self._next = number + 1  # After a fault it stays past the end, so that reading starts afresh.
        return plane


class Inputs:
    """Travels to a worker as paths. Nothing is opened until it is needed."""

    def __init__(self, task: Task, marker: float | None, run: bytes | None = None) -> None:
        self.task, self._marker, self._run = task, marker, run or os.urandom(8)
        self.scratch = Path(os.path.realpath(task.output)).parent  # The temporary folder is often in memory.
        self._lock = threading.Lock()
        self._opened: list[PlaneReader] = []
        self.runs: dict[range, Run] = {}  # Each estimates its noise once, for all its chunks.

    def __reduce__(self) -> tuple[object, ...]:
        return _received, (type(self), self.task.absolute(), self._marker, self._run)

    def _open(self, path: Path, planes: Planes = _pixels_of) -> PlaneReader:
        self._opened.append(reader := PlaneReader(path, self.scratch, planes))
        return reader

    @cached_property
    def _planes(self) -> PlaneReader:
        return self._open(self.task.source)

    @cached_property
    def _marks(self) -> PlaneReader | None:
        if self.task.mask is None:
            return None
        marks = self._open(self.task.mask, marks_of)
        check_mask(marks.image, self._planes.image)
        return marks

    @property
    def image(self) -> ImageFile:
        with self._lock:
            return self._planes.image

    def select(self, numbers: Sequence[int]) -> tuple[list[LazyPlane], list[LazyPlane | None]]:
        """Those planes, and which pixels are missing in each. A mask of one plane serves a whole stack."""
        with self._lock:
            planes, marks = self._planes.select(numbers), self._marks
            masks = marks.select([number % len(marks.image.layouts) for number in numbers]) if marks else None
        return planes, [
            missing_in(plane, masks[at] if masks else None, self._marker) for at, plane in enumerate(planes)
        ]

    @cached_property
    def _written(self) -> PlaneReader:
        return self._open(self.task.output)

    def written(self, number: int) -> LazyPlane:
        """A plane of the output, once that is there."""
        with self._lock:
            return self._written.select([number])[0]

    @property
    def warnings(self) -> tuple[str, ...]:
        if self._marks is None:
            return ()
        if not marks_anything(self._marks.image):
            fault = "marks nothing"
        elif looks_inverted(self._marks.image):
            fault = "marks most of the picture, and may be inverted"
        else:
            return ()
        return (f"its mask {self.task.mask} {fault}; paint the missing pixels white on black",)

    @cached_property
    def psf(self) -> Array | None:
        if (path := self.task.psf) is None:
            return None
        with open_image(path) as image:
            if len(image.shapes) > 1:
                raise SnisError(f"its PSF {path} has {len(image.shapes)} planes; give one picture of a point")
            (psf,) = image.planes()
        if not (np.isfinite(psf).all() and psf.sum(dtype=np.float64) > 0):
            raise SnisError(f"its PSF {path} holds no light, or NaN; give a bright point on black")
        return psf

    def release(self) -> None:
        """Let go of decoded planes. They are read again if they are needed after all."""
        for planes in self._opened:
            planes.release()

    def close(self) -> None:
        self.runs.clear()
        for planes in self._opened:
            planes.image.close()


class Frames(Inputs):
    """The files of an excerpt, as the planes of its sequence. The first that it keeps speaks for all."""

    def __init__(self, task: Task, marker: float | None, run: bytes | None = None) -> None:
        assert task.excerpt
        super().__init__(task, marker, run)
        self._frames = {at: Inputs(frame, marker) for at, frame in task.excerpt.frames.items()}
        self._faults: dict[int, SnisError | None] = {}
        self._latest: list[int] = []
        self._room = 2

    def written(self, number: int) -> LazyPlane:
        return self._frames[number].written(0)

    def checked(self, number: int) -> Inputs:
        """One frame, unless its pixels or its mask cannot be read."""
        self.select([number])
        if fault := self._faults[number]:
            raise fault
        return self._frames[number]

    def select(self, numbers: Sequence[int]) -> tuple[list[LazyPlane], list[LazyPlane | None]]:
        """A frame that cannot be read is blank to its neighbours, which then do without it."""
        selected = [self._select(number) for number in numbers]
        with self._lock:
            self._room = max(self._room, len(numbers) + 1)
            self._latest = [*(each for each in self._latest if each not in numbers), *numbers]
            while len(self._latest) > self._room:
                self._frames[self._latest.pop(0)].release()
        return [plane for plane, _ in selected], [mask for _, mask in selected]

    def _select(self, number: int) -> tuple[LazyPlane, LazyPlane | None]:
        try:
            if not self._faults.get(number):
                (plane,), (mask,) = self._frames[number].select([0])
                for band in () if number in self._faults else bands(plane.shape):
                    plane[band], mask and mask[band]
                self._faults[number] = None
                return plane, mask
        except SnisError as error:
            self._faults[number] = error
        blank = np.broadcast_to(np.zeros((), self.image.dtype), self.image.shapes[0])
        return LazyPlane(blank.shape, blank.dtype, lambda *area: blank[area].copy()), None

    def close(self) -> None:
        super().close()
        for frame in self._frames.values():
            frame.close()


_latest: dict[bytes, Inputs] = {}


def _received(kind: type[Inputs], task: Task, marker: float | None, run: bytes) -> Inputs:
    """The blocks of one image come one after the other, and share what has been opened and decoded."""
    inputs = _latest.get(run) or kind(task, marker, run)
    for earlier in list(_latest.values()):
        if earlier is not inputs:
            earlier.runs.clear()  # They refer back to it, and would keep its files open.
    _latest.clear()
    _latest[run] = inputs
    return inputs
