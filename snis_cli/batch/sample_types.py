"""The value of white in a file, and what its sample type does to the values written there."""

from typing import Any

import numpy as np

from snis_cli.arrays import Array, Floats
from snis_cli.imagefile import ImageFile

# With fewer levels from black to white, rounding adds error comparable to a good result's own.
_FEW_LEVELS = 50


def full_scale(image: ImageFile, dtype: np.dtype[Any]) -> float:
    """White in an output of type `dtype` made from `image`."""
    if dtype == image.dtype and image.white is not None:
        return float(image.white)
    return 1.0 if dtype.kind == "f" else float(np.iinfo(dtype).max)


def in_input_units(
    samples: Array, shape: tuple[int, ...], levels: tuple[float, float], factor: float | None, bilevel: bool
) -> Floats:
    """An output's samples, as values of this shape. `factor` is what rescaling multiplied them by."""
    black, peak = levels
    values = samples.astype(np.result_type(samples.dtype, np.float32))
    if bilevel:
        lit = np.atleast_3d(samples)[..., :1] > 0
        return np.broadcast_to(np.where(lit if len(shape) == 3 else lit[..., 0], peak, black), shape)
    return values if factor is None else black + values / factor


def rounding_warning(values: Floats, dtype: np.dtype[Any], levels: float) -> str | None:
    """A warning if `dtype` is too coarse for values that span `levels` from black to white."""
    if dtype.kind == "f" or levels >= _FEW_LEVELS:
        return None
    sample = _sample(values)
    if np.abs(sample - np.rint(sample)).max() < 1e-3:
        return None
    return (
        f"rounding to {dtype} leaves only {round(levels) + 1} grey levels and throws away much of the "
        "result; add --rescale, or --dtype float32 with a TIFF output"
    )


def clipping_warning(values: Floats, dtype: np.dtype[Any]) -> str | None:
    """A warning if many values lie far outside the range of `dtype`; a little overshoot is normal."""
    if dtype.kind == "f":
        return None
    low, high = float(np.iinfo(dtype).min), float(np.iinfo(dtype).max)
    margin = 0.1 * (high - low)
    sample = _sample(values)
    if np.mean((sample < low - margin) | (sample > high + margin)) < 0.001:
        return None
    largest = np.abs(sample).max()
    return f"values up to {largest:.6g} are clipped to fit {dtype}; give --dtype float32 with a TIFF output"


def _sample(values: Array) -> Array:
    step = max(1, round((values.size / 1e6) ** 0.5))
    return values[::step, ::step]
