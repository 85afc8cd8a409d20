"""Which pixels of each plane are missing, from a mask file and a marker value."""

from collections.abc import Callable, Iterator
from functools import cache
from itertools import cycle

import numpy as np

from snis_cli.arrays import Array, Bools
from snis_cli.errors import SnisError
from snis_cli.imagefile import ImageFile
from snis_cli.imagefile.planes import Frame
from snis_cli.imagefile.windows import LazyFrame, LazyPlane, bands

_HOLE = 8  # The side of a square that scattered marks, however many, seldom fill.


def size_text(shape: tuple[int, ...]) -> str:
    return f"{shape[1]} x {shape[0]}" + (" colour" if len(shape) == 3 else "")


def check_mask(mask: ImageFile, image: ImageFile) -> None:
    if len(mask.shapes) not in (1, len(image.shapes)):
        raise SnisError(
            f"its mask {mask.path} has {len(mask.shapes)} planes and the image has {len(image.shapes)}; "
            "give one plane for all, or one for each"
        )
    for shape, mask_shape in zip(image.shapes, cycle(mask.shapes)):
        if mask_shape[:2] != shape[:2]:
            raise SnisError(
                f"is {size_text(shape[:2])} pixels but its mask {mask.path} is "
                f"{size_text(mask_shape[:2])}; give a mask of the same size"
            )


def marks_of(mask: ImageFile, start: int = 0) -> Iterator[LazyPlane]:
    """For each plane of a mask from `start` on, which pixels it marks."""

    def marks(frame: LazyFrame) -> LazyPlane:
        rule = cache(lambda: _rule_for(frame, mask))
        return LazyPlane(frame.shape[:2], np.dtype(bool), lambda *area: rule()(frame.read(*area)))

    return map(marks, mask.frames(start))


def marks_anything(mask: ImageFile) -> bool:
    return any(plane[band].any() for plane in marks_of(mask) for band in bands(plane.shape))


def looks_inverted(mask: ImageFile) -> bool:
    """Whether most of its first plane is solid marks, as when they were painted black on white."""
    plane, solid = next(marks_of(mask)), 0
    for band in bands(plane.shape):
        marks = plane[band]
        down, across = (side // _HOLE for side in marks.shape)
        squares = marks[: down * _HOLE, : across * _HOLE].reshape(down, _HOLE, across, _HOLE)
        solid += int(squares.all(axis=(1, 3)).sum())
    return 2 * solid * _HOLE**2 > plane.shape[0] * plane.shape[1]


def _rule_for(frame: LazyFrame, mask: ImageFile) -> Callable[[Frame], Bools]:
    """A mark is what is not black; on a transparent layer, it is whatever was painted."""
    if mask.true_is_black:
        return lambda part: _brightness(part) == 0

    def ringing(values: Callable[[Frame], Array]) -> float:
        """Lossy compression rings round each mark, but never half as high as the mark."""
        return max(float(values(band).max()) for band in frame.bands()) / 2 if mask.lossy else 0

    least, faintest = ringing(_brightness), ringing(_opacity) if mask.has_alpha else 0

    def lit(part: Frame) -> Bools:
        return ~(_brightness(part) <= least)  # NaN too.

    def opaque(part: Frame) -> Bools:
        return ~(_opacity(part) <= faintest)

    if not mask.has_alpha:
        return lit
    clear, black, bright = sum(
        np.bincount((opaque(band) * (1 + lit(band))).ravel(), minlength=3) for band in frame.bands()
    ) + np.zeros(3)
    is_layer = clear and not (bright and black > clear)  # Else black is the background.
    return opaque if is_layer else lambda part: lit(part) & opaque(part)


def _brightness(part: Frame) -> Array:
    return np.asarray(np.abs(np.atleast_3d(part.pixels), dtype=np.float64).max(axis=2))


def _opacity(part: Frame) -> Array:
    return np.ones(part.pixels.shape[:2]) if part.alpha is None else part.alpha


def missing_in(plane: LazyPlane, mask: LazyPlane | None, marker: float | None) -> LazyPlane | None:
    """`mask` is one of `marks_of`. The marker must be in every channel: pure red is no hole at 0."""

    def read(rows: slice, columns: slice) -> Bools:
        missing = np.zeros((rows.stop - rows.start, columns.stop - columns.start), bool)
        if mask is not None:
            missing |= mask[rows, columns]
        if marker is not None:
            with np.errstate(over="ignore"):
                missing |= np.atleast_3d(plane[rows, columns] == marker).all(axis=2)
        return missing

    return None if mask is None and marker is None else LazyPlane(plane.shape[:2], np.dtype(bool), read)
