"""What the network says of an image, in the image's own units."""

import math
from dataclasses import dataclass

import numpy as np

from snis_cli.arrays import Array, Bools, Floats
from snis_cli.diagnosis.estimator.cells import cells_of
from snis_cli.diagnosis.estimator.features import features_of
from snis_cli.diagnosis.estimator.network import TRAITS, Outputs, shipped_network

# The confidence is the chance that sigma is right within this ratio.
TOLERANCE = 1.25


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
    """The sigma of a white noise that would explain all the finest detail of the calmer cells."""
    outputs: Outputs


def read(image: Array, known: Bools) -> Reading | None:
    """Both are (channels, rows, columns). None if too few pixels are known, or they are all alike."""
    channels = len(image)
    if channels == 2:  # The network knows grey and colour. Turned round, a channel has a noise of its own.
        image, known = (np.stack([*each, each[0, ::-1, ::-1]]) for each in (image, known))
    seen = np.asarray(known.all(axis=0))
    cells = cells_of(image, seen)
    if cells is None:
        return read(image[:1], known[:1]) if channels > 1 else None
    varied = np.ptp(cells.values, axis=(2, 3)).any(axis=0)
    if not varied.any():
        return None
    some = cells.pixels[:: len(varied) // 200 + 1]
    distinct = np.unique(image.reshape(len(image), -1)[:, some[seen.take(some)]]).astype(np.float64)
    gaps = np.diff(distinct) if len(distinct) > 1 else np.ones(1)
    step = float(
        gaps[gaps <= 1.5 * np.quantile(gaps, 0.3)].mean() if (gaps % gaps.min()).any() else gaps.min()
    )
    features, levels = features_of(cells, image, seen, step), cells.levels
    outputs = shipped_network()(
        features.cells, features.image, cells.positions.astype(np.float32), levels.mean(axis=0)
    )
    variances = np.exp(outputs.variances[varied, :channels].T.astype(np.float64).clip(-30, 30))
    weights = 1 / (np.exp(outputs.errors[varied].clip(-9, 9)) + 0.1)
    error = math.exp(min(outputs.summary[1] - 1, 9)) + 0.02
    low, high = cells.origin + cells.spread * np.quantile(cells.binned[:channels], [0.002, 0.998])
    return Reading(
        cells.origin + cells.spread * levels[:channels, varied].astype(np.float64),
        np.maximum(variances - features.floor, features.floor / 4) * features.reference * cells.spread**2,
        weights / weights.sum(),
        cells.positions[varied],
        (float(low), float(high)),
        distinct,
        step,
        frozenset(trait for trait, odds in zip(TRAITS, outputs.traits, strict=True) if odds > 0),
        round(1 - math.exp(-2 * math.log(TOLERANCE) / error), 2),
        cells.spread * max(math.sqrt(features.reference * len(image)), 0.01),
        outputs,
    )
