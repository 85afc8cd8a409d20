"""Choose which patches of the atlas become examples."""

from dataclasses import dataclass

import numpy as np

from snis_cli.arrays import Array, Bools, Floats, Ints
from snis_cli.index.building.collect import Collection
from snis_cli.index.crops import all_orientations, within_one_crop
from snis_cli.patches import window_sums


@dataclass(frozen=True, eq=False)
class Selection:
    size: int
    corners: Ints
    weights: Floats
    duplicated: Bools
    """Whether the patch has an exact copy."""


def select_patches(collection: Collection, size: int, budget: int, rng: np.random.Generator) -> Selection:
    """At most `budget` distinct patches.

    Copies merge into one heavier example. Beyond the budget, flat patches are
    thinned first, and those that stay carry the weight of the rest.
    """
    whole = _whole_patches(collection, size)
    rows, columns = np.nonzero(whole)
    pixels = collection.atlas.pixels
    # A clean patch that was damaged in two ways is two examples.
    paired = (
        pixels if collection.degraded is None else collection.degraded.pixels.astype(np.uint32) << 16 | pixels
    )
    _, distinct, copy_of, copies = np.unique(
        _fingerprints(paired, size)[whole], return_index=True, return_inverse=True, return_counts=True
    )
    weights = np.bincount(copy_of, collection.crops.weights[collection.numbers[rows, columns]])
    corners = rows[distinct] * pixels.shape[1] + columns[distinct]
    if len(corners) > budget:
        contrast = _contrast(pixels, size)[whole][distinct]
        typical = contrast.mean() or 1.0
        interest = np.clip(contrast / typical, 0.25, 1)
        priority = weights * interest / (1 - rng.random(len(weights)))
        order = np.argpartition(-priority, budget)
        # The order within a partition differs from one vector unit to another.
        kept, threshold = np.sort(order[:budget]), priority[order[budget]]
        corners, copies = corners[kept], copies[kept]
        weights = np.maximum(weights[kept], threshold / interest[kept])
    return Selection(size, corners, weights.astype(np.float32), copies > 1)


def _whole_patches(collection: Collection, size: int) -> Bools:
    """Where in `atlas.pixels` a patch starts that lies in one crop and belongs to no other."""
    whole = within_one_crop(collection.numbers[: len(collection.owned)], size)
    whole &= collection.owned[: whole.shape[0], : whole.shape[1]]
    if not collection.atlas.augmented:
        return whole
    # Turning the patches found keeps those across a margin, and makes none across two orientations.
    turned = all_orientations(whole).reshape(8, *whole.shape)
    return np.pad(turned, ((0, 0), (0, size - 1), (0, 0))).reshape(-1, whole.shape[1])[: 1 - size]


def _fingerprints(pixels: Array, size: int) -> Array:
    """A 64-bit hash of every patch: a separable sum with random factors, wrapping around."""
    hashes = pixels.astype(np.uint64)
    for factors in np.random.default_rng(0).integers(0, 2**64, (2, size), np.uint64) | np.uint64(1):
        count = len(hashes) - size + 1
        total = np.zeros_like(hashes[:count])
        for shift, factor in enumerate(factors):
            total += factor * hashes[shift : shift + count]
        hashes = total.T
    return hashes


def _contrast(pixels: Array, size: int) -> Floats:
    values = pixels.astype(np.float64)
    mean = window_sums(values, size) / size**2
    return np.asarray(np.sqrt(np.maximum(window_sums(values**2, size) / size**2 - mean**2, 0)))
