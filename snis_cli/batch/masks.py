"""Which pixels of each plane are missing, from a mask file and a marker value."""

from collections.abc import Iterator
from itertools import repeat
from pathlib import Path

import numpy as np

from snis_cli.arrays import Array, Bools
from snis_cli.errors import SnisError
from snis_cli.imagefile import ImageFile, open_image


def size_text(shape: tuple[int, ...]) -> str:
    return f"{shape[1]} x {shape[0]}" + (" colour" if len(shape) == 3 else "")


def mask_planes(path: Path | None, image: ImageFile) -> Iterator[Bools | None]:
    """One mask for each plane of `image`. A mask of a single plane serves a whole stack."""
    count = len(image.shapes)
    if path is None:
        yield from repeat(None, count)
        return
    with open_image(path) as mask:
        if len(mask.shapes) not in (1, count):
            raise SnisError(
                f"its mask {path} has {len(mask.shapes)} planes and the image has {count}; "
                "give one plane for all, or one for each"
            )
        for number, shape in enumerate(image.shapes):
            mask_shape = mask.shapes[number % len(mask.shapes)]
            if mask_shape[:2] != shape[:2]:
                raise SnisError(
                    f"is {size_text(shape[:2])} pixels but its mask {path} is "
                    f"{size_text(mask_shape[:2])}; give a mask of the same size"
                )
        # A mark painted in any colour counts.
        marks = (np.asarray(np.atleast_3d(plane != 0).any(axis=2)) for plane in mask.planes())
        yield from repeat(next(marks), count) if len(mask.shapes) == 1 else marks


def with_marker(mask: Bools | None, plane: Array, marker: float | None) -> Bools | None:
    """Add the pixels that equal `marker` in every channel: pure red is not missing when 0 marks holes."""
    if marker is None:
        return mask
    with np.errstate(over="ignore"):
        marked = np.asarray(np.atleast_3d(plane == marker).all(axis=2))
    return marked if mask is None else mask | marked
