"""What counts as an image, and which of its values is white."""

import numpy as np

from snis_cli.arrays import Array, Bools, Pixels
from snis_cli.errors import SnisError

USUAL_WHITES = (1.0, 255.0, 4095.0, 65535.0)
# This share of the pixels may be hot, and so many values are enough to find the rest's top.
HOT_SHARE, SAMPLED_VALUES = 0.001, 250_000


def as_plane(image: Array) -> Array:
    """`image` as a checked grey (H, W) or colour (H, W, 3) array of real numbers."""
    plane = np.asarray(image)
    if plane.ndim == 3 and plane.shape[2] == 1:
        plane = plane[..., 0]
    if plane.ndim < 2 or plane.shape[2:] not in ((), (3,)) or not plane.size:
        raise SnisError(
            f"an image of shape {plane.shape} is not (H, W) or (H, W, 3); name the axes of a stack"
        )
    if plane.dtype.kind not in "buif":
        raise SnisError(f"samples of type {plane.dtype} are not real numbers; convert them to float")
    return plane


def narrowest(values: Array, known: Bools) -> Array:
    """In the narrowest type that holds those `known`, so that no decision depends on how they were stored."""
    some = values.ravel()[::97][known.ravel()[::97]]
    if values.dtype.kind == "b" or np.any(some != np.floor(some)):
        return values
    seen = values if known.all() else np.where(known, values, 0)
    low, high = seen.min().item(), seen.max().item()
    if low < -(2**31) or high >= 2**31 or (values.dtype.kind == "f" and (seen != np.floor(seen)).any()):
        return values
    if low >= 0 and high <= 1:
        return seen.astype(np.float32)
    return seen.astype(np.min_scalar_type(int(high)) if low >= 0 else np.int32, copy=False)


def brightest(plane: Pixels) -> float:
    """The top of an image's values, hot pixels aside."""
    step = max(1, int(np.sqrt(np.prod(plane.shape) / SAMPLED_VALUES)))
    sample = plane[::step, ::step].astype(np.float64)
    sample = np.abs(sample[np.isfinite(sample)])
    return float(np.quantile(sample, 1 - HOT_SHARE, method="lower") or sample.max()) if sample.size else 0.0


def usual_white(sample_type: np.dtype[np.generic], top: float) -> float:
    """The full scale that values up to `top` were most likely recorded on."""
    if sample_type.kind == "b":
        return 1.0
    if sample_type.itemsize == 1:
        return 255.0
    for white in USUAL_WHITES:
        # Floats overshoot their white a little, and can be in units of any size.
        if top <= white * (1.5 if sample_type.kind == "f" else 1):
            if top * 64 > white or not top:
                return white
            return top if sample_type.kind == "f" else white
    return top


def rescaling(levels: tuple[float, float], white: float | None) -> tuple[float, float]:
    """What to subtract and then multiply by, to lay these levels on 0 and `white`, if there is one."""
    black, peak = levels
    return (0.0, 1.0) if white is None else (black, white / ((peak - black) or 1.0))
