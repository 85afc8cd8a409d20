"""Patches of an array with any number of axes: where they lie, taking them out, and adding them back.

A patch is named by its corner: the flat position of its first pixel. Its size is one side for all
axes, or a side for each.
"""

from functools import cache
from itertools import pairwise

import numpy as np

from snis_cli.arrays import Array, Floats, Ints
from snis_cli.native.overlap import gather

Size = int | tuple[int, ...]


def grid(length: int, size: int, stride: int) -> Ints:
    """Starts of patches along one axis; the last lies flush with the end."""
    last = length - size
    return np.append(np.arange(0, last, min(stride, size)), last)


def lattice(
    rows: range,
    columns: range,
    shape: tuple[int, ...],
    size: int,
    spacing: int,
    origin: tuple[int, int] = (0, 0),
) -> tuple[Ints, Ints]:
    """Rows and columns of the patches that start in a tile, one to every `spacing` pixels.

    Staggered rows cover more evenly than a square grid does. Patches that would
    hang over an edge are pushed inside, so the border is covered as well as the rest.
    """
    spacing = max(1, min(spacing, size * size // 3))

    def reach(starts: range, length: int) -> Ints:
        last = length - size
        return np.arange(starts.start or 1 - size, starts.stop if starts.stop <= last else length)

    down, across = reach(rows, shape[0]), reach(columns, shape[1])
    i, j = np.nonzero(
        ((down + origin[0]) * _stagger(spacing) % spacing)[:, None] == (across + origin[1]) % spacing
    )
    inside = down[i].clip(0, shape[0] - size) * shape[1] + across[j].clip(0, shape[1] - size)
    inside.sort()
    return np.divmod(inside[np.diff(inside, prepend=-1) > 0], shape[1])


@cache
def _stagger(spacing: int) -> int:
    """The shift from row to row that keeps the nearest points of the lattice furthest apart."""

    def nearest(shift: int) -> int:
        return min(i * i + min(i * shift % spacing, -i * shift % spacing) ** 2 for i in range(1, spacing + 1))

    return max(range(spacing), key=nearest)


def _sides(size: Size, axes: int) -> tuple[int, ...]:
    return size if isinstance(size, tuple) else (size,) * axes


def extract(array: Array, corners: Ints, size: Size) -> Array:
    """The patches at `corners`, one a row, in the array's own type."""
    return gather(array, corners, _sides(size, array.ndim))


def window_sums(array: Array, size: Size) -> Array:
    """The sum of every patch, by its first pixel."""
    for side in _sides(size, array.ndim):
        count = len(array) - side + 1
        total = array[:count].copy()
        for shift in range(1, side):
            total += array[shift : shift + count]
        array = np.moveaxis(total, 0, -1)
    return array


def local_mean(planes: Floats, size: int) -> Floats:
    """The mean of the odd `size` x `size` neighbourhood of every pixel, in the last two axes."""
    sides = (1,) * (planes.ndim - 2) + (size, size)
    return (
        window_sums(np.pad(planes, [(side // 2,) * 2 for side in sides], mode="symmetric"), sides) / size**2
    )


def cosine_basis(size: int) -> Floats:
    """The orthonormal DCT-II, one frequency a row."""
    basis = np.cos(np.pi * np.outer(np.arange(size), np.arange(size) + 0.5) / size)
    return np.asarray(basis / np.linalg.norm(basis, axis=1, keepdims=True), np.float32)


def groups(labels: Ints) -> list[tuple[int, Ints]]:
    """Each label that occurs, with the places where it does."""
    found, order, ends = sorted_by_label(labels)
    return [(label, order[a:b]) for label, (a, b) in zip(found, pairwise([0, *ends.tolist()]), strict=True)]


def sorted_by_label(labels: Ints) -> tuple[list[int], Ints, Ints]:
    """The labels that occur, which are small and not negative; their places in order; and where each ends."""
    counts = np.bincount(labels)
    found = np.flatnonzero(counts)
    # Sixteen bits are sorted by radix.
    order = np.argsort(labels.astype(np.uint16) if len(counts) <= 2**16 else labels, kind="stable")
    return found.tolist(), order, counts[found].cumsum()
