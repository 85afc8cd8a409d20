"""Where the pieces of the example images lie in the atlas."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from snis_cli.arrays import Array, Bools, Floats, Ints
from snis_cli.patches import groups, window_sums

# The source and the place of a crop from a file that did not record them.
UNKNOWN = -1


def oriented(picture: Array, orientation: int) -> Array:
    """0 to 3 are quarter turns anticlockwise, and 4 to 7 the same of the transpose."""
    return np.rot90(picture.T if orientation > 3 else picture, orientation % 4)


def unoriented(picture: Array, orientation: int) -> Array:
    """The inverse of `oriented`."""
    turned = np.rot90(picture, -orientation)
    return turned.T if orientation > 3 else turned


def all_orientations(square: Array) -> Array:
    return np.concatenate([oriented(square, orientation) for orientation in range(8)])


def turned_patches(square: Array, corners: Ints, size: int) -> Array:
    """The patches at these corners of `all_orientations(square)`, without making that."""
    rows, columns = np.divmod(np.asarray(corners, np.intp), len(square))
    patches = np.empty((len(rows), size, size), square.dtype)
    for orientation, at in groups(rows // len(square)):
        windows = np.lib.stride_tricks.sliding_window_view(oriented(square, orientation), (size, size))
        patches[at] = windows[rows[at] % len(square), columns[at]]
    return patches.reshape(len(rows), size * size)


def within_one_crop(numbers: Ints, side: int) -> Bools:
    """For each place where a patch can start, whether it lies in one crop. See `Crops.numbers`."""
    last = numbers[side - 1 :, side - 1 :]
    return np.asarray((numbers[: len(last), : last.shape[1]] == last) & ~window_sums(numbers < 0, side))


@dataclass(frozen=True, eq=False)
class Crops:
    """C rectangles of `Atlas.codes` that do not overlap. Every example lies within one."""

    boxes: Ints
    """(C, 4): top, left, height and width."""
    owned: Ints
    """(C, 2): the rows and columns in which patches start. The rest repeats the image's next crop."""
    weights: Floats
    """(C,), how many crops of the images each stands for."""
    sources: Ints
    """(C,), the number of its image, or UNKNOWN."""
    places: Ints
    """(C, 2): the row and column of its top left pixel in that image, or UNKNOWN."""
    holes: Ints
    """Flat positions in the atlas of the pixels within crops that had no value. No example covers one."""

    def __len__(self) -> int:
        return len(self.boxes)

    def window(self, crop: int) -> tuple[slice, slice]:
        top, left, height, width = self.boxes[crop].tolist()
        return slice(top, top + height), slice(left, left + width)

    def numbers(self, shape: tuple[int, ...]) -> Ints:
        """For each pixel of an atlas of this shape, its crop, or -1 for none."""
        numbers = np.full(shape, -1, np.int32)
        for crop in range(len(self)):
            numbers[self.window(crop)] = crop
        numbers.flat[self.holes] = -1
        return numbers

    def surrounded(self, plane: Floats, crop: int, reach: int) -> Floats:
        """A crop of `plane` with `reach` pixels round it: its image's where they are kept, else mirrored."""
        canvas = np.pad(plane[self.window(crop)], reach, mode="symmetric")
        others = self._of_image.get(int(self.sources[crop])) if reach else None
        if others is None:
            return canvas
        starts = self.places[others] - self.places[crop] + reach
        first, last = starts.clip(0), np.minimum(starts + self.boxes[others, 2:], canvas.shape)
        near = np.flatnonzero((first < last).all(axis=1))
        for at in near:
            theirs = tuple(map(slice, first[at] - starts[at], last[at] - starts[at]))
            canvas[tuple(map(slice, first[at], last[at]))] = plane[self.window(others[at])][theirs]
        low, high = first[near].min(axis=0), last[near].max(axis=0)
        return np.pad(
            canvas[tuple(map(slice, low, high))], np.transpose([low, canvas.shape - high]), "symmetric"
        )

    def mapped(
        self, plane: Floats, function: Callable[[Floats], Floats], reach: int, orientation: int
    ) -> Floats:
        """`plane` in one orientation, with `function` applied to each crop as it then lies."""
        result = plane.copy()
        for crop in range(len(self)):
            seen = np.ascontiguousarray(oriented(self.surrounded(plane, crop, reach), orientation))
            made = unoriented(function(seen), orientation)
            result[self.window(crop)] = made[reach : len(made) - reach, reach : made.shape[1] - reach]
        return oriented(result, orientation)

    @cached_property
    def _of_image(self) -> dict[int, Ints]:
        """The crops of each image that has several."""
        placed = np.flatnonzero(self.places[:, 0] != UNKNOWN)
        return {image: placed[at] for image, at in groups(self.sources[placed]) if len(at) > 1}
