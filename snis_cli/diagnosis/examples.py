"""A small sample of an index's examples."""

from functools import lru_cache

import numpy as np

from snis_cli.arrays import Floats, Ints
from snis_cli.index.model import PatchSet

# The examples have a paper if this share of their pixels lie this close to one level.
PAPER_SHARE, PAPER_WIDTH = 0.5, 0.03


def fair_corners(patch_set: PatchSet, count: int) -> Ints:
    """Corners of `count` examples, each as likely as it was common in the clean images."""
    rng = np.random.default_rng(0)
    shares = patch_set.clusters.shares.astype(np.float64).cumsum()
    clusters = np.searchsorted(shares, (np.arange(count) + 0.5) / count * shares[-1])
    # The heaviest of a few tries, by priority: blank paper is stored once and stands for thousands.
    starts, stops = patch_set.cluster_starts[clusters], patch_set.cluster_starts[clusters + 1]
    tried = rng.integers(starts[:, None], stops[:, None], (count, 32))
    tried[:, 0] = starts
    chosen = (patch_set.weights[tried] / rng.exponential(size=tried.shape)).argmax(axis=1)
    return np.asarray(patch_set.corners[tried[np.arange(count), chosen]], np.intp)


def tones(groups: Floats, side: int) -> Floats:
    """Medians of 2 x 2 pixels, which no hot pixel moves; or the pixels, where they are scattered."""
    if not side:
        return groups.ravel()
    squares, even = groups.reshape(-1, side, side), side - side % 2
    four = np.stack([squares[:, i:even:2, j:even:2].ravel() for i in (0, 1) for j in (0, 1)])
    return np.asarray((four.sum(axis=0) - four.min(axis=0) - four.max(axis=0)) / 2)


@lru_cache(maxsize=1)
def example_patches(patch_set: PatchSet) -> tuple[Floats, Floats]:
    """A fair sample of the examples, and unit noise to go with it."""
    patches = patch_set.patches(fair_corners(patch_set, 32_000 // patch_set.size**2)).astype(np.float64)
    return patches, np.random.default_rng(0).standard_normal(patches.shape)


@lru_cache(maxsize=1)
def background_level(patch_set: PatchSet) -> float | None:
    """The level that most of the examples' pixels share, if there is one: the paper, or a black ground."""
    values = tones(example_patches(patch_set)[0], patch_set.size)
    level = float(np.median(values))
    return level if np.mean(np.abs(values - level) < PAPER_WIDTH) > PAPER_SHARE else None
