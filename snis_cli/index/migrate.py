"""Recover the crops of a format-1 index, which did not record them, from its examples' corners.

Crops were laid side by side on shelves, and no example crosses from one to the next. So a shelf can
end only at a line that no example straddles, and likewise a crop within its shelf. Where several
such lines lie together the examples are silent, as on blank paper, and the crop is cut short there.
"""

from collections.abc import Sequence

import numpy as np

from snis_cli.arrays import Floats, Ints
from snis_cli.index.crops import UNKNOWN, Crops, oriented
from snis_cli.patches import groups


def recover_crops(
    shape: tuple[int, ...], augmented: bool, examples: Sequence[tuple[int, Ints, Floats]]
) -> Crops:
    """`examples` holds the size, the corners and the weights of each patch set."""
    starts = [_unturned(corners, size, shape) if augmented else corners for size, corners, _ in examples]
    # The side of the largest example that starts at each pixel.
    sides = np.zeros(shape, np.uint8)
    for (size, _, _), corners in zip(examples, starts, strict=True):
        sides.reshape(-1)[corners] = size
    mass = np.bincount(starts[0], examples[0][2], sides.size).reshape(shape) / (8 if augmented else 1)
    found = []
    for top, bottom in _spans(sides.max(axis=1)):
        for left, right in _spans(sides[top:bottom].max(axis=0)):
            within = sides[top:bottom, left:right]
            rows = _spans(within.max(axis=1))
            first, last = top + rows[0][0], top + rows[-1][1]
            owned = [
                int(np.flatnonzero(sides[first:last, left:right].any(axis=axis))[-1]) + 1 for axis in (1, 0)
            ]
            weight = mass[first:last, left:right].sum() / (owned[0] * owned[1])
            box = (last - first, right - left)
            # If examples start as late as they can, no next crop repeats the rest.
            owned = [
                side if count + examples[0][0] > side else count
                for count, side in zip(owned, box, strict=True)
            ]
            found.append((first, left, *box, *owned, weight))
    table = np.array(found)
    return Crops(
        boxes=table[:, :4].astype(np.intp),
        owned=table[:, 4:6].astype(np.intp),
        weights=table[:, 6].clip(1).astype(np.float32),
        sources=np.full(len(table), UNKNOWN),
        places=np.full((len(table), 2), UNKNOWN),
        holes=np.zeros(0, np.intp),
    )


def _spans(sides: Ints) -> list[tuple[int, int]]:
    """The runs along an axis that examples of these sides, each at its own position, hold together."""
    starts = np.flatnonzero(sides)
    ends = np.maximum.accumulate(starts + sides[starts])
    breaks = np.flatnonzero(starts[1:] >= ends[:-1])
    return list(
        zip(starts[np.append(0, breaks + 1)].tolist(), ends[np.append(breaks, -1)].tolist(), strict=True)
    )


def _unturned(corners: Ints, size: int, shape: tuple[int, ...]) -> Ints:
    """Corners in the eight orientations, as those of the same pixels in the first."""
    count = shape[0] - size + 1
    positions = np.arange(shape[0] * shape[1], dtype=np.uint32).reshape(shape)[:count, :count]
    rows, columns = np.divmod(corners.astype(np.intp), shape[1])
    result = np.empty_like(rows)
    for orientation, at in groups(rows // shape[0]):
        within = np.minimum([rows[at] % shape[0], columns[at]], count - 1)
        result[at] = oriented(positions, orientation)[*within]
    return result
