"""The Gaussian that summarises a cluster."""

from dataclasses import dataclass, fields

import numpy as np

from snis_cli.arrays import Floats
from snis_cli.index.model import Gaussians
from snis_cli.index.schema import as_stored

RANK = 96


@dataclass(frozen=True)
class Moments:
    weight: float
    mean: Floats
    covariance: Floats


def moments(weight: float, patches: Floats, shares: Floats) -> Moments:
    mean = shares @ patches
    spread = (patches - mean) * np.sqrt(shares)[:, None]
    return Moments(weight, mean, spread.T @ spread)


def pooled(parts: list[Moments]) -> Moments:
    """The moments of several clusters taken together."""
    total = sum(part.weight for part in parts)
    shares = np.array([part.weight / total for part in parts], np.float32)
    between = moments(total, np.array([part.mean for part in parts]), shares)
    within = np.tensordot(shares, [part.covariance for part in parts], 1)
    return Moments(total, between.mean, between.covariance + within)


def diagonalised(clusters: list[Moments]) -> Gaussians:
    """Keeps the main directions of each covariance. The shares are still the weights."""
    values, vectors = np.linalg.eigh([cluster.covariance for cluster in clusters])
    values = np.maximum(values[:, ::-1], 0)
    return Gaussians(
        shares=np.array([cluster.weight for cluster in clusters], np.float32),
        means=np.array([cluster.mean for cluster in clusters]),
        bases=as_stored(vectors.transpose(0, 2, 1)[:, ::-1][:, :RANK]),
        variances=values[:, :RANK],
        remainders=values[:, RANK:].sum(axis=1),
    )


def joined(parts: list[Gaussians]) -> Gaussians:
    arrays = [np.concatenate([getattr(part, field.name) for part in parts]) for field in fields(Gaussians)]
    shares, *rest = map(np.ascontiguousarray, arrays)
    return Gaussians(shares / shares.sum(), *rest)
