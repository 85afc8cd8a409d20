"""The pictures of one file, cut from its input and from its output as that was written."""

import math
from base64 import b64encode
from contextlib import closing
from dataclasses import dataclass
from io import BytesIO

from PIL import Image

from snis_cli.arrays import Array
from snis_cli.batch.inputs import Inputs
from snis_cli.batch.preview import as_bytes, compared
from snis_cli.batch.restore.job import RestoreJob
from snis_cli.batch.sample_types import in_input_units
from snis_cli.batch.task import Task
from snis_cli.imagefile.zoom import Zoom
from snis_cli.restoration.stacks.slabs import runs_of

# Pixels a side. A smaller picture would show nothing.
LARGEST, SMALLEST = 256, 16
# Of the page, for a sample of each of three pictures: noise does not compress, and base 64 adds a third.
BYTES_A_SAMPLE = 4


@dataclass(frozen=True)
class Pictures:
    panels: dict[str, str]
    """PNG in base 64, by caption."""
    size: tuple[int, int]
    """Width and height."""
    corner: tuple[int, int]
    """Column and row in the output."""
    series: list[range]
    """The planes along which means are drawn: those of each channel, say."""


@dataclass(frozen=True)
class Cut:
    """What is to be shown of one file."""

    task: Task
    place: tuple[int, int, int]
    levels: tuple[float, float]
    """The input's black and peak."""
    factor: float | None
    """What the output was multiplied by, after black was taken off. None if it has the input's units."""
    room: float
    """In bytes."""


def pictures_of(cut: Cut, job: RestoreJob) -> Pictures:
    (number, *middle), zoom = cut.place, Zoom(job.settings.upscale)
    with closing(Inputs(cut.task, job.missing)) as inputs:
        (plane,), (missing,) = inputs.select([number])
        result, series = (
            inputs.written(number),
            runs_of(inputs.image.stack(), inputs.image.axes(), "together"),
        )
        side = min(int(math.sqrt(cut.room / BYTES_A_SAMPLE / math.prod(plane.shape[2:]))), LARGEST)
        if side < SMALLEST:
            return Pictures({}, (0, 0), (0, 0), series)
        rows, columns = (
            slice(start := max(min(at * zoom.up - side // 2, length - side), 0), min(start + side, length))
            for at, length in zip(middle, result.shape, strict=False)
        )

        def enlarged(source: Array) -> Array:
            return zoom.resize_window(source, rows, columns)

        area = zoom.source_span(rows), zoom.source_span(columns)
        before, after = enlarged(plane[area]), result[rows, columns]
        holes = None if missing is None else enlarged(missing[area])
    after = in_input_units(after, before.shape, cut.levels, cut.factor, job.saving.bilevel)
    panels = compared(before, after, holes, cut.levels)
    return Pictures(
        {caption: _embedded(panel) for caption, panel in panels.items()},
        (after.shape[1], after.shape[0]),
        (columns.start, rows.start),
        series,
    )


def _embedded(panel: Array) -> str:
    Image.fromarray(as_bytes(panel)).save(file := BytesIO(), "PNG", compress_level=1)
    return b64encode(file.getvalue()).decode()
