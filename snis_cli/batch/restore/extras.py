"""The further outputs of one file, gathered block by block: its uncertainty map and its preview."""

from pathlib import Path

import numpy as np

from snis_cli.arrays import Area, Array
from snis_cli.atomic import written_aside
from snis_cli.batch.inputs import Inputs
from snis_cli.batch.restore.pieces import Done
from snis_cli.batch.restore.scratch import Shelf
from snis_cli.damage.noise import Noise
from snis_cli.imagefile import write_planes
from snis_cli.imagefile.planes import Shape
from snis_cli.imagefile.windows import LazyPlane, moved
from snis_cli.imagefile.zoom import Zoom
from snis_cli.restoration.api import Restored

_UNCERTAINTY_TYPE = np.dtype(np.float32)
# A larger image shows its centre, because shrinking it would hide the noise.
_LARGEST_PANEL = 2048


class Uncertainty:
    """The result's writer drives the work, so the maps wait for their own."""

    def __init__(self, path: Path, shapes: list[Shape]) -> None:
        self._path, self._shapes, shelf = path, shapes, Shelf(shapes, path.parent)
        self._maps = [shelf.take(shape, _UNCERTAINTY_TYPE) for shape in shapes]

    def add(self, done: Done, factor: float) -> None:
        assert done.deviation is not None
        self._maps[done.number][done.area] = done.deviation * factor

    def write(self) -> None:
        with written_aside(self._path) as aside:
            write_planes(self._maps, self._shapes, _UNCERTAINTY_TYPE, aside, final=self._path)


class Preview:
    """Shows the middle plane: the ends of a stack are often empty or out of focus."""

    def __init__(self, path: Path, shapes: list[Shape]) -> None:
        self._path, self.number = path, len(shapes) // 2
        shape = shapes[self.number]
        rows, columns = (
            slice(at := max(0, (side - _LARGEST_PANEL) // 2), min(side, at + _LARGEST_PANEL))
            for side in shape[:2]
        )
        self._window = rows, columns
        self._mean = np.zeros((rows.stop - rows.start, columns.stop - columns.start, *shape[2:]))
        self._deviation = np.zeros_like(self._mean, np.float32)

    def shows(self, number: int, area: Area) -> bool:
        return number == self.number and all(span.start < span.stop for span in _overlap(area, self._window))

    def add(self, done: Done) -> None:
        if self.shows(done.number, done.area):
            assert done.mean is not None and done.deviation is not None
            shared = _overlap(done.area, self._window)
            here, there = _within(shared, self._window), _within(shared, done.area)
            self._mean[here], self._deviation[here] = done.mean[there], done.deviation[there]

    def write(self, inputs: Inputs, zoom: Zoom, noise: Noise) -> None:
        from snis_cli.batch.preview import preview, save_picture  # Loading fonts would slow every start.

        def shown(plane: LazyPlane) -> Array:
            rows, columns = self._window
            return zoom.resize_window(plane[zoom.source_span(rows), zoom.source_span(columns)], rows, columns)

        (observed,), (missing,) = inputs.select([self.number])
        restored = Restored(self._mean, self._deviation, noise, ())
        save_picture(
            preview(shown(observed), None if missing is None else shown(missing), restored), self._path
        )


def _overlap(first: Area, second: Area) -> Area:
    rows, columns = (
        slice(max(a.start, b.start), min(a.stop, b.stop)) for a, b in zip(first, second, strict=True)
    )
    return rows, columns


def _within(part: Area, whole: Area) -> Area:
    return moved(part[0], -whole[0].start), moved(part[1], -whole[1].start)
