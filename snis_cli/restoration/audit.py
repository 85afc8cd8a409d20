"""A last look at a result: what was removed should be about as strong as the noise."""

import math

import numpy as np

from snis_cli.arrays import Array, Bools, Floats
from snis_cli.noise.model import Noise

SAMPLE, FEWEST = 250_000, 400
# As ratios of the root mean square removed to the noise's.
TOO_MUCH, TOO_LITTLE = 1.4, 0.02


def removal_warning(observed: Array, restored: Floats, known: Bools, noise: Noise) -> str | None:
    step = int(math.sqrt(observed.size / SAMPLE)) + 1
    seen = known[::step, ::step]
    before, after = (image[::step, ::step][seen].astype(np.float64) for image in (observed, restored))
    expected = float(noise.variance(after).mean()) if len(before) >= FEWEST else 0
    if not expected:
        return None
    ratio = math.sqrt(np.mean((before - after) ** 2) / expected)
    if ratio > TOO_MUCH:
        return (
            "much more was removed than the noise explains, so detail may be lost; "
            "check the noise flags, --peak and --method, and look at a --preview"
        )
    if ratio < TOO_LITTLE:
        return "the image has far less noise than the flags say; give them in the file's own units"
    return None
