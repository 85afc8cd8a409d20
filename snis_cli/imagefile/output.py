"""What a format's writer is handed."""

import io
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from enum import Flag, auto
from pathlib import Path
from typing import Protocol

from snis_cli.arrays import Area, Array
from snis_cli.imagefile.metadata import Metadata
from snis_cli.imagefile.planes import PlaneLayout, SampleType, Shape
from snis_cli.imagefile.source import Animation, ImageFile
from snis_cli.imagefile.windows import LazyFrame
from snis_cli.imagefile.zoom import SAME_SIZE, Zoom


class Change(Flag):
    """What differs between a source and its copy. A format lists which change makes each header false."""

    VALUES = auto()
    TYPE = auto()
    UNITS = auto()
    SIZE = auto()


@dataclass(frozen=True)
class Output:
    """`frames` come one at a time, already in the type and orientation that `layouts` give.
    Each stays readable after the next has come.

    `original` is the source when it has the writer's own format, so that the writer can carry over
    more than `metadata`. `retyped` says that the sample type or the units are no longer the source's.
    `stack` and `axes` are those of the source, for a writer without an `original`.
    `zoom` has been applied to `layouts` and `metadata`, but not to what `original` holds.
    `white` is the new full scale if the values were rescaled.
    `compact` asks for a coding like that of the `source`, which may have any format.
    A writer adds a line to `warnings` for whatever it drops or leaves as it was.
    """

    final: Path
    format: str
    layouts: list[PlaneLayout]
    frames: Iterator[LazyFrame]
    metadata: Metadata = field(default_factory=Metadata)
    animation: Animation | None = None
    original: ImageFile | None = None
    retyped: bool = False
    stack: Shape = ()
    axes: str = ""
    zoom: Zoom = SAME_SIZE
    quality: int | None = None
    warnings: list[str] = field(default_factory=list)
    white: float | None = None
    compact: bool = False
    source: ImageFile | None = None

    @property
    def changes(self) -> Change:
        found = {Change.TYPE: self.retyped, Change.UNITS: self.white is not None, Change.SIZE: self.zoom}
        return Change(Change.VALUES.value + sum(change.value for change, made in found.items() if made))

    @property
    def may_lose(self) -> bool:
        """Whether the source was lossy, so that the copy may be."""
        return self.compact and self.source is not None and self.source.lossy

    def in_depth(self, channels: Array, depths: tuple[int, ...]) -> tuple[Array, int]:
        """`channels` in the least of `depths` that holds them, or else in the greatest; and that depth."""
        sample = self.layouts[0].sample
        fitting = [
            depth for depth in depths if depth >= sample.bits and (depth > 8) == (sample.dtype.itemsize > 1)
        ]
        held = SampleType.of_depth(bits := fitting[0] if fitting else depths[-1])
        if held != sample:
            self.warnings.append(
                f"its values of {sample.bits} bits are scaled to {bits}, which {self.format} can hold"
            )
            channels = held.cast(channels * ((held.white or 1) / (sample.white or 1)))
        return channels, bits

    def drop(self, names: Iterable[str], reason: str = "no longer true of the pixels") -> None:
        if listed := ", ".join(dict.fromkeys(names)):
            self.warnings.append(f"dropped, as {reason}: {listed}")

    def drop_unheld(self, names: Iterable[str]) -> None:
        self.drop(names, f"the {self.format} output has no place for it")


class Place(Protocol):
    """Where one plane goes, a chunk at a time. It is small, so that a worker elsewhere can be sent it."""

    def write(self, window: Area, values: Array) -> None:
        """`window` is one whole chunk, which appears at once or not at all."""

    def holds(self, window: Area) -> bool:
        """Whether that chunk is there already."""


class ChunkWriter(Protocol):
    """An output whose chunks may be written in any order, by any process."""

    def place(self, number: int, chunk: Shape) -> Place:
        """That of a plane, which is written in chunks with the sides `chunk`."""

    def finish(self) -> None:
        """Makes it an image. Call this once every chunk is written."""


class CheckedFile(io.BufferedRandom):
    """A file that hides its descriptor, so that all writes go through Python.

    Given a descriptor, numpy and Pillow write to it from C, where a full disk can pass unnoticed.
    """

    def __init__(self, path: Path) -> None:
        super().__init__(io.FileIO(str(path), "w+"))

    def fileno(self) -> int:
        raise io.UnsupportedOperation("fileno")
