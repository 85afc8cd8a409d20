"""A colour camera's raw frame as four planes of half its sides: red, the two greens, and blue."""

from collections.abc import Callable

import numpy as np

from snis_cli.arrays import Array


def _sites(pattern: str) -> list[tuple[int, int]]:
    return [divmod(site, 2) for site in sorted(range(4), key=lambda site: "RGB".index(pattern[site]))]


def split_sites(frames: Array, pattern: str) -> Array:
    """(1, ..., H, W) to (4, ..., H / 2, W / 2). An odd side is mirrored by one pixel."""
    extra = [(0, 0)] * (frames.ndim - 3) + [(0, length % 2) for length in frames.shape[-2:]]
    even = np.pad(frames[0], extra, mode="reflect")
    return np.stack([even[..., row::2, column::2] for row, column in _sites(pattern)])


def join_sites(planes: Array, pattern: str) -> Array:
    frames = np.empty((1, *planes.shape[1:-2], 2 * planes.shape[-2], 2 * planes.shape[-1]), planes.dtype)
    for plane, (row, column) in zip(planes, _sites(pattern), strict=True):
        frames[0, ..., row::2, column::2] = plane
    return frames


def turned_pattern(pattern: str, shape: tuple[int, ...], turn: Callable[[Array], Array]) -> str:
    """The pattern of a frame of this shape once `turn` has flipped or transposed it.

    A flip moves the pattern only along a side of even length, so a corner of like parity tells.
    """
    height, width = (2 + side % 2 for side in shape[:2])
    corner = np.tile(np.reshape(list(pattern), (2, 2)), (2, 2))[:height, :width]
    return "".join(turn(corner)[:2, :2].flat)
