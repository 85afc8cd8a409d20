"""Write OME-Zarr: first empty arrays, then chunks in any order and from anywhere, and the groups last.

Without its groups' attributes the folder is no image to any reader.
"""

import copy
import itertools
import math
import shutil
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import zarr
from zarr.storage import LocalStore

from snis_cli.arrays import Area, Array
from snis_cli.imagefile import ome
from snis_cli.imagefile.formats.zarr import levels, store
from snis_cli.imagefile.formats.zarr.reader import ZarrFile
from snis_cli.imagefile.output import Change, Output
from snis_cli.imagefile.planes import DType, Shape
from snis_cli.imagefile.windows import spans
from snis_cli.imagefile.zoom import Zoom

_CHUNK = (512, 512)
_SMALLEST_LEVEL = 1024  # A new pyramid ends with a level that fits a screen.
_AXIS_TYPES = {"t": "time", "c": "channel", "z": "space", "y": "space", "x": "space"}
# Consolidated metadata would go on describing the source's arrays.
_GROUP_FILES = ("zarr.json", ".zgroup", ".zattrs", ".zmetadata")


@dataclass(frozen=True)
class ZarrPlace:
    """`outer` indexes the axes before y and x, with None for the one that holds red, green and blue."""

    array: Path
    outer: tuple[int | None, ...]

    def _index(self, window: Area) -> tuple[int | slice, ...]:
        return (*(slice(None) if at is None else at for at in self.outer), *window)

    def write(self, window: Area, values: Array) -> None:
        array = store.open_array(self.array, writable=True)
        for span, side, step in zip(window, array.shape[-2:], array.chunks[-2:], strict=True):
            # Two writers of one chunk would undo each other's work.
            if span.start % step or span.stop != min(span.start + step, side):
                raise ValueError(f"{window} is not one chunk of {array.chunks}")
        array[self._index(window)] = np.moveaxis(values, -1, 0) if None in self.outer else values

    def holds(self, window: Area) -> bool:
        array = store.open_array(self.array)
        corner = [*(at or 0 for at in self.outer), *(span.start for span in window)]
        key = array.metadata.encode_chunk_key(tuple(np.floor_divide(corner, array.chunks).tolist()))
        try:
            return (self.array / key).is_file() and array[self._index(window)] is not None
        except Exception:  # A power failure has cut it short.
            (self.array / key).unlink()
            return False


class ZarrWriter:
    """Creates the arrays in `folder` as they are needed, and leaves those of an interrupted run."""

    def __init__(self, output: Output, folder: Path) -> None:
        self._output, self._folder = output, folder.absolute()
        self._arrays: dict[Path, dict[str, Any]] = {}  # The arguments of those that are not there yet.
        self._original = output.original if isinstance(output.original, ZarrFile) else None
        self._lower: dict[Path, tuple[Path, list[float]]] = {}  # The level above each, and their shrinkage.
        self._names = axis_names(output.axes + "C" * output.layouts[0].colour)
        folder.mkdir(exist_ok=True)
        for name in _GROUP_FILES:
            (folder / name).unlink(missing_ok=True)
        self._places = self._declare_copy(self._original) if self._original else self._declare_new()

    def place(self, number: int, chunk: Shape) -> ZarrPlace:
        self._create(self._places[number].array, chunk)
        return self._places[number]

    def _declare(self, path: Path, shape: Shape, dtype: DType, outer: Shape = (), **options: Any) -> None:
        chunks = outer or (1,) * (len(shape) - 2)
        self._arrays[self._folder / path] = {"shape": shape, "dtype": dtype, "chunks": chunks, **options}

    def _create(self, folder: Path, chunk: Shape) -> None:
        if (options := self._arrays.pop(folder, None)) and not store.is_array(folder):
            options["chunks"] += tuple(np.minimum(chunk, options["shape"][-2:]).tolist())
            zarr.create_array(LocalStore(folder), **options, overwrite=True)

    def _array(self, path: Path) -> Any:
        self._create(self._folder / path, _CHUNK)
        return store.open_array(self._folder / path, writable=True)

    def _declare_like(self, path: Path, source: Any, dtype: DType) -> None:
        zoom, version = self._output.zoom, source.metadata.zarr_format
        shape = (*source.shape[:-2], *(max(zoom.side(side), 1) for side in source.shape[-2:]))
        options: dict[str, Any] = {"zarr_format": version, "attributes": dict(source.attrs)}
        if version == 3:
            options["dimension_names"] = source.metadata.dimension_names
        else:
            options["chunk_key_encoding"] = {"name": "v2", "separator": source.metadata.dimension_separator}
        if dtype == source.dtype:
            options["fill_value"] = source.fill_value
        self._declare(path, shape, dtype, compressors=source.compressors or "auto", **options)

    def _declare_copy(self, original: ZarrFile) -> list[ZarrPlace]:
        places: list[ZarrPlace] = []
        for image in original.images:
            dtype = self._output.layouts[len(places)].sample.dtype
            self._declare_like(image.levels[0], original.arrays[image.levels[0]], dtype)
            outer = original.arrays[image.levels[0]].shape[:-2]
            places += [ZarrPlace(self._folder / image.levels[0], at) for at in np.ndindex(outer)]
        pyramids = [pyramid for pyramid in original.pyramids if not pyramid.labels]
        # From the largest on, so that each level is there before another is made of it.
        for pyramid in sorted(pyramids, key=lambda each: -math.prod(original.arrays[each.levels[0]].shape)):
            for at, (above, level) in enumerate(itertools.pairwise(pyramid.levels)):
                larger, smaller = original.arrays[above], original.arrays[level]
                factors = levels.shrinkage(larger.shape, smaller.shape, pyramid.scales[at : at + 2])
                if self._lower.setdefault(level, (above, factors))[0] == above:
                    self._declare_like(level, smaller, self._arrays[self._folder / above]["dtype"])
        return places

    def _declare_new(self) -> list[ZarrPlace]:
        layout, stack = self._output.layouts[0], self._output.stack
        order = sorted(range(len(self._names)), key=lambda axis: "tcz".index(self._names[axis]))
        lengths = [(*stack, 3)[axis] for axis in order]
        outer = tuple(3 if axis == len(stack) else 1 for axis in order)
        count = 1 + max(0, math.ceil(math.log2(max(layout.shape[:2]) / _SMALLEST_LEVEL)))
        paths = [Path(str(level)) for level in range(count)]
        halving = [1.0] * len(order) + [2, 2]
        self._lower = {level: (above, halving) for above, level in itertools.pairwise(paths)}
        for level, path in enumerate(paths):
            shape = (*lengths, *(-(-side // 2**level) for side in layout.shape[:2]))
            names = [*(self._names[axis] for axis in order), "y", "x"]
            self._declare(path, shape, layout.sample.dtype, outer, dimension_names=names, zarr_format=3)
        indices = ((*at, None) for at in np.ndindex(stack))
        return [ZarrPlace(self._folder / "0", tuple(at[axis] for axis in order)) for at in indices]

    def finish(self) -> None:
        for folder in {place.array for place in self._places}:
            self._create(folder, _CHUNK)
        for level, (above, factors) in self._lower.items():
            levels.average_into(self._array(level), self._array(above), factors)
        for leftover in self._folder.rglob("*.partial"):  # zarr's own, from writers that were killed.
            leftover.unlink(missing_ok=True)
        if self._original:
            self._copy_the_rest(self._original)
        else:
            store.write_group(self._folder, 3, _new_attributes(self._names, 1 + len(self._lower)))

    def _copy_the_rest(self, original: ZarrFile) -> None:
        output, zoom = self._output, self._output.zoom
        written = {*self._lower, *(image.levels[0] for image in original.images)}
        for level in set(original.arrays) - written if zoom else ():
            source = original.arrays[level]
            self._declare_like(level, source, source.dtype)
            levels.pick_into(self._array(level), source, zoom.factor)
            written.add(level)
        for group, attributes in reversed(original.groups.items()):  # The root comes last.
            target = self._folder / group.relative_to(original.path)
            target.mkdir(parents=True, exist_ok=True)
            for entry in group.iterdir():
                if entry in original.groups or entry.relative_to(original.path) in written:
                    continue
                if entry.name.endswith(".ome.xml"):
                    dtype = output.layouts[0].sample.dtype if output.retyped else None
                    (target / entry.name).write_bytes(ome.updated(entry.read_bytes(), dtype, zoom))
                elif entry.name not in _GROUP_FILES:
                    if output.changes & (Change.UNITS | Change.SIZE) and store.is_array(entry):
                        output.warnings.append("arrays outside its multiscales are copied as they were")
                    _copy(entry, target / entry.name)
            if attributes or any((group / name).is_file() for name in _GROUP_FILES):
                for name in _GROUP_FILES:
                    (target / name).unlink(missing_ok=True)
                store.write_group(
                    target, store.version_of(group), _rescaled(_resized(attributes, zoom), output)
                )


def _copy(source: Path, target: Path) -> None:
    """Contents only: the copy of a read-only folder could not be cleared away."""
    if source.is_dir():
        target.mkdir(exist_ok=True)
        for entry in source.iterdir():
            _copy(entry, target / entry.name)
    else:
        shutil.copyfile(source, target)


def axis_names(axes: str) -> list[str]:
    """OME-Zarr's names for a stack's axes. Those without one of their own take what is left."""
    spare = [name for name in "ztc" if name.upper() not in axes]
    last = {letter: at for at, letter in enumerate(axes) if letter in "TCZ"}
    names = [
        axes[at].lower() if at in last.values() else spare.pop(0) if spare else ""
        for at in reversed(range(len(axes)))
    ]
    return names[::-1]


def _new_attributes(names: list[str], count: int) -> store.Json:
    axes = [{"name": name, "type": kind} for name, kind in _AXIS_TYPES.items() if name in (*names, "y", "x")]
    datasets = [
        {
            "path": str(level),
            "coordinateTransformations": [
                {"type": "scale", "scale": [1.0] * len(names) + [2.0**level] * 2},
                {"type": "translation", "translation": [0.0] * len(names) + [(2**level - 1) / 2] * 2},
            ],
        }
        for level in range(count)
    ]
    return {"ome": {"version": "0.5", "multiscales": [{"axes": axes, "datasets": datasets, "type": "mean"}]}}


def _resized(attributes: store.Json, zoom: Zoom) -> store.Json:
    """Coordinates are those of pixels' centres, so the first one moves as the pixels change size."""
    resized = copy.deepcopy(attributes)
    for multiscale in store.multiscales_in(resized) if zoom else ():
        for steps in (dataset.get("coordinateTransformations") for dataset in multiscale["datasets"]):
            if steps and (scale := steps[0].get("scale")):
                if len(steps) == 1:
                    steps.append({"type": "translation", "translation": [0.0] * len(scale)})
                for axis in (-2, -1):
                    scale[axis] /= zoom.factor
                    if "translation" in steps[1]:
                        steps[1]["translation"][axis] -= scale[axis] * zoom.position(0)
    return resized


def _rescaled(attributes: store.Json, output: Output) -> store.Json:
    """A viewer's windows are in the units of the values."""
    channels = attributes.get("ome", attributes).get("omero", {}).get("channels", [])
    for channel in channels if output.white is not None else ():
        if "window" in channel:
            channel["window"] = {"min": 0, "start": 0, "end": output.white, "max": output.white}
    return attributes


def write(output: Output, folder: Path) -> None:
    writer = ZarrWriter(output, folder)
    for number, frame in enumerate(output.frames):
        place = writer.place(number, _CHUNK)
        for rows, columns in itertools.product(*map(spans, frame.shape, _CHUNK)):
            place.write((rows, columns), frame.read(rows, columns).pixels)
    writer.finish()
