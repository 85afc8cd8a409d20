"""Settle what the flags left open: the noise, and how the input's values relate to the examples'."""

from dataclasses import dataclass, replace

import numpy as np

from snis_cli.arrays import Array, Bools
from snis_cli.index.model import Index
from snis_cli.levels import usual_white
from snis_cli.noise.model import Noise


@dataclass(frozen=True)
class Calibration:
    noise: Noise
    """With its kind settled, every field of that kind filled in, and `peak` and `black` set."""
    warnings: tuple[str, ...] = ()


def calibrate(image: Array, known: Bools, given: Noise, index: Index) -> Calibration:
    """`image` is (H, W) or (H, W, 3) in the input's own type and units; `known` has its shape."""
    values = image[known].astype(np.float64)
    peak = given.peak or usual_white(image.dtype, float(np.quantile(values, 0.9)))
    noise = replace(given, kind=given.implied_kind, peak=peak, black=given.level_of_black)
    if noise.kind == "auto":
        noise = replace(noise, kind="gaussian")
    if noise.counts_photons:
        noise = replace(noise, gain=noise.gain or 1.0, offset=noise.offset or 0.0)
    if "gaussian" in noise.kind and noise.sigma is None:
        noise = replace(noise, sigma=float(np.median(np.abs(np.diff(values)))) / 0.954)
    return Calibration(noise)
