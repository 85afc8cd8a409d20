"""Which pixels of a plane are no data, and which value is white among the others."""

import math

import numpy as np

from snis_cli.arrays import Array, Bools
from snis_cli.imagefile import ImageFile
from snis_cli.imagefile.windows import LazyPlane
from snis_cli.levels import SAMPLED_VALUES, brightest, usual_white


def is_nodata(pixels: Array, nodata: float | None) -> Bools:
    """(H, W). One channel at that value may be a pure colour."""
    if nodata is None:
        return np.zeros(pixels.shape[:2], bool)
    with np.errstate(over="ignore"):
        return np.asarray(
            np.atleast_3d(np.isnan(pixels) if math.isnan(nodata) else pixels == nodata).all(axis=2)
        )


def white_of(image: ImageFile, nodata: float | None) -> float:
    """A clean image's white, by the rule that an index uses, so that --peak has one meaning."""

    def top(plane: LazyPlane) -> float:
        step = max(1, int(math.sqrt(math.prod(plane.shape) / SAMPLED_VALUES)))
        sample = plane[::step, ::step]
        return brightest(sample[~is_nodata(sample, nodata)].reshape(1, -1))

    return usual_white(image.dtype, 0 if image.dtype.itemsize == 1 else max(map(top, image.lazy_planes())))
