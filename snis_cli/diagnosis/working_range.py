"""The range of values that examples of no particular scale are laid on."""

import math

import numpy as np

from snis_cli.arrays import Array, Bools
from snis_cli.damage.noise import Noise
from snis_cli.diagnosis.level_fit import BEYOND, Levels
from snis_cli.diagnosis.sampling import draw_sample, near_bulk

# Tones are the means of so many squares, of so many pixels a side.
TONES, SIDE = 2000, 4
# Tones this many spans beyond the bulk's are outliers, which the smooth prior serves.
OUTLYING = 4.0
# A range that is too wide by less than this costs under 0.1 dB.
TOO_WIDE = 5.0
# In sigmas of the noise: the range of a flat picture, and the least and the most of any other.
FLAT, LEAST, MOST = 200.0, 6.0, 1000.0


def working_range(image: Array, known: Bools, noise: Noise) -> Levels | None:
    """The picture's own ends, if its noise's black and peak are far too wide for it, or it has speckle."""
    sample, (black, peak) = draw_sample(image, known, SIDE, TONES * SIDE**2), noise.levels
    tones, pixels = sample.levels * sample.unit, sample.values.shape[1]
    if noise.looks:
        zero = noise.offset or 0.0
        logs = np.log(lit) if len(lit := tones[tones > zero] - zero) else np.zeros(1)
        low, high = np.quantile(logs[near_bulk(logs, 1, 0)], [BEYOND, 1 - BEYOND])
        reach = max(LEAST / math.sqrt(noise.looks) - (high - low), 0) / 2
        return zero + math.exp(low - reach), zero + math.exp(high + reach)
    sigma = float(np.sqrt(noise.variance(np.array(np.median(tones)))))
    scatter = sigma / math.sqrt(pixels if noise.is_independent else 2)
    low, high = np.quantile(tones[near_bulk(tones, OUTLYING, scatter)], [BEYOND, 1 - BEYOND]).tolist()
    span = (
        FLAT * sigma
        if high - low < 8 * scatter
        else float(np.clip(1.2 * (high - low), LEAST * sigma, MOST * sigma))
    )
    if not 1e-6 * abs(high) < span < (peak - black) / TOO_WIDE or high - low > TOO_WIDE * span:
        return None
    span = 2 ** (round(2 * math.log2(span)) / 2)  # The images of a batch then share their prepared clusters.
    start = low - max(span - (high - low), 0) / 2
    start = max(start, noise.offset or 0.0) if noise.counts_photons else start
    return start, start + span
