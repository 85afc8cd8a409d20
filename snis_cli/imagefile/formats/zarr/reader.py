"""Read the full-size level of each image in an OME-Zarr folder."""

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from snis_cli.imagefile.faults import UnsupportedError
from snis_cli.imagefile.formats.zarr import store
from snis_cli.imagefile.planes import Frame, PlaneLayout, SampleType, Shape
from snis_cli.imagefile.source import ImageFile, check_size
from snis_cli.imagefile.windows import LazyFrame

# Absent chunks read as a constant, so a header can declare any size. Past the first of these, the files
# must hold a share of it that even an empty image reaches when its chunks are written.
_ANY_BYTES, _BEST_RATIO = 2**30, 100_000


@dataclass(frozen=True)
class Pyramid:
    """One image: its arrays' paths below the root, from the largest on, and a letter for each axis."""

    levels: tuple[Path, ...]
    axes: str
    labels: bool
    scales: tuple[tuple[float, ...], ...]  # Of each level. Empty where none is stated.

    @classmethod
    def of(cls, root: Path, group: Path, attributes: store.Json, multiscale: store.Json) -> "Pyramid":
        datasets = multiscale["datasets"]
        levels = tuple(store.inside(root, group / dataset["path"]) for dataset in datasets)
        axes = "".join(map(_letter, multiscale.get("axes", "tczyx")))
        labels = "labels" in group.relative_to(root).parts or _is_label_image(group, attributes)
        first_steps = ((dataset.get("coordinateTransformations") or [{}])[0] for dataset in datasets)
        return cls(
            levels, axes, labels, tuple(tuple(map(float, step.get("scale", ()))) for step in first_steps)
        )


def _is_label_image(group: Path, attributes: store.Json) -> bool:
    if "image-label" in attributes.get("ome", attributes):
        return True
    above = group.absolute().parent
    listing = store.attributes_of(above) if above.name == "labels" else {}
    return group.name in listing.get("ome", listing).get("labels", ())


def _letter(axis: store.Json | str) -> str:
    """Before version 0.4, an axis is only a name."""
    name, kind = (axis, None) if isinstance(axis, str) else (axis.get("name"), axis.get("type"))
    by_name = {"t": "T", "c": "C", "z": "Z", "y": "Z", "x": "Z"}.get(str(name).lower(), "Q")
    return {"time": "T", "channel": "C", "space": "Z"}.get(str(kind), by_name)


class ZarrFile(ImageFile):
    format = "OME-Zarr"

    def __init__(self, path: Path) -> None:
        present = store.stored_bytes(path, path)
        self.groups = {group: store.attributes_of(group) for group in store.groups_under(path)}
        found = (
            Pyramid.of(path, group, attributes, multiscale)
            for group, attributes in self.groups.items()
            for multiscale in store.multiscales_in(attributes)
        )
        self.pyramids = list(dict.fromkeys(found))
        # Several pyramids may start from one array, or from a lower level of another.
        lower = {level for pyramid in self.pyramids for level in pyramid.levels[1:]}
        sources = (each for each in self.pyramids if not each.labels and each.levels[0] not in lower)
        self.images = list({pyramid.levels[0]: pyramid for pyramid in sources}.values())
        if self.pyramids and all(pyramid.labels for pyramid in self.pyramids):
            raise UnsupportedError(
                "a label image holds ids, not intensities; name the image that it belongs to"
            )
        if not self.images:
            raise UnsupportedError(
                "not an OME-Zarr image, or an unfinished one; name a folder with multiscales"
            )
        self.arrays = {
            level: store.open_array(path / level) for each in self.pyramids for level in each.levels
        }
        for pyramid in self.pyramids:
            _check_levels(pyramid, [self.arrays[level].shape for level in pyramid.levels])
        self._largest = [self.arrays[image.levels[0]] for image in self.images]
        check_size(1, 1, sum(math.prod(array.shape[:-2]) for array in self._largest))
        declared = sum(math.prod(array.shape) * array.dtype.itemsize for array in self.arrays.values())
        if declared > max(_ANY_BYTES, _BEST_RATIO * present):
            raise EOFError(f"{present:,} bytes where its header declares {declared:,}")
        layouts: list[PlaneLayout] = []
        for array in self._largest:
            layouts += [PlaneLayout(array.shape[-2:], SampleType.of(array.dtype))] * math.prod(
                array.shape[:-2]
            )
        super().__init__(path, layouts)

    def _frames(self, start: int) -> Iterator[LazyFrame]:
        places = ((array, at) for array in self._largest for at in np.ndindex(array.shape[:-2]))
        return itertools.starmap(_frame, itertools.islice(places, start, None))

    def stack(self) -> Shape:
        return tuple(self._largest[0].shape[:-2]) if len(self.images) == 1 else super().stack()

    def axes(self) -> str:
        return self.images[0].axes[:-2] if len(self.images) == 1 else super().axes()

    def unportable(self) -> list[str]:
        return ["OME-Zarr's scales and attributes"] + ["labels"] * any(each.labels for each in self.pyramids)


def _frame(array: Any, at: Shape) -> LazyFrame:
    sample = SampleType.of(array.dtype)
    return LazyFrame(array.shape[-2:], lambda rows, columns: Frame(sample.cast(array[(*at, rows, columns)])))


def _check_levels(pyramid: Pyramid, shapes: list[Shape]) -> None:
    if not pyramid.axes.endswith("ZZ"):
        raise UnsupportedError("its last two axes are not in space; save it in the order t, c, z, y, x")
    for larger, shape in zip([shapes[0], *shapes], shapes, strict=False):
        if len(shape) != len(pyramid.axes) or any(np.greater(shape, larger)):
            raise ValueError(f"a level of shape {shape} does not fit the axes or the level above")
        check_size(shape[-2], shape[-1], math.prod(shape[:-2]))
