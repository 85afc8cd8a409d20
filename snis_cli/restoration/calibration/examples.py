"""A small sample of an index's examples."""

import numpy as np

from snis_cli.arrays import Ints
from snis_cli.index.model import Scale


def fair_corners(scale: Scale, count: int) -> Ints:
    """Corners of `count` examples, each as likely as it was common in the clean images."""
    rng = np.random.default_rng(0)
    shares = scale.clusters.shares.astype(np.float64).cumsum()
    clusters = np.searchsorted(shares, (np.arange(count) + 0.5) / count * shares[-1])
    # The heaviest of a few tries, by priority: blank paper is stored once and stands for thousands.
    starts, stops = scale.cluster_starts[clusters], scale.cluster_starts[clusters + 1]
    tried = rng.integers(starts[:, None], stops[:, None], (count, 32))
    tried[:, 0] = starts
    chosen = (scale.weights[tried] / rng.exponential(size=tried.shape)).argmax(axis=1)
    return np.asarray(scale.corners[tried[np.arange(count), chosen]], np.intp)
