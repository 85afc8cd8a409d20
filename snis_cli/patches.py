"""Square patches of a plane: where they lie, taking them out, and adding them back.

A patch is named by its corner: the flat position of its top left pixel.
"""

from functools import cache
from itertools import pairwise

import numpy as np

from snis_cli.arrays import Array, Floats, Ints


def grid(length: int, size: int, stride: int) -> Ints:
    """Starts of patches along one axis; the last lies flush with the end."""
    last = length - size
    return np.append(np.arange(0, last, min(stride, size)), last)


def lattice(
    rows: range, columns: range, shape: tuple[int, ...], size: int, spacing: int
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
    i, j = np.nonzero((down * _stagger(spacing) % spacing)[:, None] == across % spacing)
    inside = down[i].clip(0, shape[0] - size) * shape[1] + across[j].clip(0, shape[1] - size)
    inside.sort()
    return np.divmod(inside[np.diff(inside, prepend=-1) > 0], shape[1])


@cache
def _stagger(spacing: int) -> int:
    """The shift from row to row that keeps the nearest points of the lattice furthest apart."""

    def nearest(shift: int) -> int:
        return min(i * i + min(i * shift % spacing, -i * shift % spacing) ** 2 for i in range(1, spacing + 1))

    return max(range(spacing), key=nearest)


def extract(plane: Array, corners: Ints, size: int) -> Array:
    """The patches at `corners`, one a row, in the plane's own type."""
    plane = np.ascontiguousarray(plane)
    # Seen as one item, a row of a patch is copied in one move and not pixel by pixel.
    width, item = plane.shape[1], plane.itemsize
    count = plane.size - (size - 1) * (width + 1)
    every_patch: Array = np.ndarray((count, size), f"V{size * item}", plane, strides=(item, width * item))
    return every_patch[corners.ravel()].view(plane.dtype).reshape(-1, size * size)


def overlap_add(patches: Floats, corners: Ints, size: int, shape: tuple[int, ...]) -> Floats:
    """The adjoint of `extract`: every patch added at its place."""
    within = (np.arange(size)[:, None] * shape[1] + np.arange(size)).ravel()
    total = np.zeros(shape[0] * shape[1], patches.dtype)
    for start in range(0, len(corners), 1024):
        block = slice(start, start + 1024)
        np.add.at(total, (corners[block, None] + within).ravel(), patches[block].ravel())
    return total.reshape(shape)


def spread(values: Floats, corners: Ints, taper: Floats, shape: tuple[int, ...]) -> Floats:
    """`overlap_add` of patches that are each a value times `outer(taper, taper)`."""
    total = np.bincount(corners, values, shape[0] * shape[1]).astype(taper.dtype).reshape(shape)
    for _ in range(2):
        source, total = total, np.zeros_like(total)
        for shift, factor in enumerate(taper):
            total[shift:] += factor * source[: len(source) - shift]
        total = total.T
    return total


def window_sums(plane: Array, size: int) -> Array:
    """The sum of every `size` x `size` patch, by its top left pixel."""
    for _ in range(2):
        count = len(plane) - size + 1
        total = plane[:count].copy()
        for shift in range(1, size):
            total += plane[shift : shift + count]
        plane = total.T
    return plane


def local_mean(plane: Floats, size: int) -> Floats:
    """The mean of the odd `size` x `size` neighbourhood of every pixel."""
    return window_sums(np.pad(plane, size // 2, mode="symmetric"), size) / size**2


def cosine_basis(size: int) -> Floats:
    """The orthonormal DCT-II, one frequency a row."""
    basis = np.cos(np.pi * np.outer(np.arange(size), np.arange(size) + 0.5) / size)
    return np.asarray(basis / np.linalg.norm(basis, axis=1, keepdims=True), np.float32)


def groups(labels: Ints) -> list[tuple[int, Ints]]:
    """Each label that occurs, with the places where it does."""
    order = np.argsort(labels, kind="stable")
    bounds = np.flatnonzero(np.diff(labels[order], prepend=-1, append=-1)).tolist()
    return [(int(labels[order[a]]), order[a:b]) for a, b in pairwise(bounds)]
