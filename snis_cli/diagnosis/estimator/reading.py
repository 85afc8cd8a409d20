"""What the network says of an image, in the image's own units."""

import math
from dataclasses import dataclass, replace

import numpy as np

from snis_cli.arrays import Array, Bools, Floats
from snis_cli.diagnosis.estimator.cells import Cells, cells_of
from snis_cli.diagnosis.estimator.features import Features, features_of
from snis_cli.diagnosis.estimator.network import TRAITS, Outputs, shipped_network

# The confidence is the chance that sigma is right within this ratio.
TOLERANCE = 1.25
# A part is added to the model only at these log odds, about 4 to 1: a false one costs more than a missed one.
SIMPLER = 1.4
PLAIN = frozenset(TRAITS) - {"present", "white", "linear_in_level"}
# Channels with such noises, and unequal ones, are stains. Each is read best on its own.
STAINED = {"white", "level_independent", "independent_channels"}


@dataclass(frozen=True, eq=False)
class Reading:
    """Of the cells that vary: a burnt-out one says nothing of the noise."""

    levels: Floats
    """(channels, N)"""
    variances: Floats
    """(channels, N)"""
    weights: Floats
    """(N,): higher where the network is surer. They sum to 1."""
    positions: Floats
    ends: tuple[float, float]
    """The darkest and the brightest of the picture."""
    distinct: Floats
    """The values that occur, rising."""
    step: float
    """The usual distance between two of them."""
    traits: frozenset[str]
    confidence: float
    detail: float
    """A sigma to try: that of the finest detail in the calmer cells, but one that shows and does no harm."""
    outputs: Outputs
    cells: Cells


def read(image: Array, known: Bools) -> Reading | None:
    """Both are (channels, rows, columns). None if too few pixels are known, or they are all alike."""
    channels, seen = len(image), np.asarray(known.all(axis=0))
    cells = cells_of(image, seen)
    if cells is None:
        return read(image[:1], known[:1]) if channels > 1 else None
    varied, levels = np.ptp(cells.values, axis=(2, 3)).any(axis=0), cells.levels
    if not varied.any():
        return None
    some = cells.pixels[:: len(varied) // 200 + 1]
    distinct = np.unique(image.reshape(channels, -1)[:, some[seen.take(some)]].astype(np.float64))
    gaps = np.diff(distinct) if len(distinct) > 1 else np.ones(1)
    usual = gaps[gaps <= 1.5 * np.quantile(gaps, 0.3)].mean()
    step = float(usual if (gaps % gaps.min()).any() else gaps.min())

    def of_channels(part: slice) -> tuple[Floats, Features, Outputs]:
        own = replace(cells, values=cells.values[part], binned=cells.binned[part])
        features, places = features_of(own, image[part], seen, step), cells.positions.astype(np.float32)
        outputs = shipped_network()(features.cells, features.image, places, levels[part].mean(axis=0))
        found = np.exp(outputs.variances[varied, : len(own.values)].T.astype(np.float64).clip(-30, 30))
        return np.maximum(found - features.floor, features.floor / 4) * features.reference, features, outputs

    # The network knows grey and colour, so the first of two channels speaks for both.
    variances, features, outputs = of_channels(slice(1 if channels == 2 else channels))
    traits = {name for at, name in enumerate(TRAITS) if outputs.traits[at] > -SIMPLER * (name in PLAIN)}
    if channels == 2 or (channels == 3 and traits >= STAINED and "equal_channels" not in traits):
        variances = np.concatenate([of_channels(slice(at, at + 1))[0] for at in range(channels)])
        traits.discard("equal_channels")
    weights = 1 / (np.exp(outputs.errors[varied].clip(-9, 9)) + 0.1)
    error = math.exp(min(outputs.summary[1] - 1, 9)) + 0.02
    # A picture's own grain passes for noise, and lost detail costs more than noise that is left. So a plain
    # noise, which has no inflation to make up for that, is lowered by half the expected error.
    variances *= math.exp(-min(error, 1) / 2) if traits >= {"white", "level_independent"} else 1
    low, high = cells.origin + cells.spread * np.quantile(cells.binned, [0.002, 0.998])
    return Reading(
        cells.origin + cells.spread * levels[:, varied].astype(np.float64),
        variances * cells.spread**2,
        weights / weights.sum(),
        cells.positions[varied],
        (float(low), float(high)),
        distinct,
        step,
        frozenset(traits),
        round(1 - math.exp(-2 * math.log(TOLERANCE) / error), 2),
        cells.spread * float(np.clip(math.sqrt(features.reference * channels), 0.01, 0.04)),
        outputs,
        cells,
    )
