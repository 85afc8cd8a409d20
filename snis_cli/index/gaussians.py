"""The Gaussian that summarises a cluster."""

from collections.abc import Iterable

import numpy as np

from snis_cli.arrays import Floats
from snis_cli.index.model import Gaussians
from snis_cli.index.schema import as_stored

Moments = tuple[float, Floats, Floats]
"""Total weight, mean and covariance."""


def moments(patches: Floats, weights: Floats) -> Moments:
    total = float(weights.sum(dtype=np.float64))
    shares = weights / np.float32(total)
    mean = shares @ patches
    spread = (patches - mean) * np.sqrt(shares)[:, None]
    return total, mean, spread.T @ spread


def pooled(parts: list[Moments]) -> Moments:
    """The moments of several clusters taken together."""
    weights = np.array([weight for weight, _, _ in parts], np.float32)
    total, mean, between = moments(np.array([mean for _, mean, _ in parts]), weights)
    return total, mean, between + sum(weight / total * covariance for weight, _, covariance in parts)


def diagonalised(clusters: Iterable[Moments], rank: int) -> Gaussians:
    """Keep the `rank` main directions of each covariance."""
    totals, means, bases, variances, remainders = [], [], [], [], []
    for total, mean, covariance in clusters:
        values, vectors = np.linalg.eigh(covariance)
        values = np.maximum(values[::-1], 0)
        totals.append(total)
        means.append(mean)
        bases.append(as_stored(vectors.T[::-1][:rank]))
        variances.append(values[:rank])
        remainders.append(values[rank:].sum())
    shares = np.array(totals) / sum(totals)
    return Gaussians(*(np.array(part, np.float32) for part in (shares, means, bases, variances, remainders)))
