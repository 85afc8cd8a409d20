"""How well a cluster's examples foretell a patch that they have not seen."""

from dataclasses import dataclass

import numpy as np

from snis_cli.arrays import Bools, Floats, Ints

PROBES = 64


@dataclass(frozen=True)
class NearestDistances:
    """Mean squared distances to the nearest example of another image, as shares of the cluster's variance."""

    unseen: float
    decoy: float
    """For the same patches mirrored about the cluster's mean: as likely under its Gaussian, but not real."""


def nearest_distances(
    centred: Floats, shares: Floats, origins: Ints, duplicated: Bools, rng: np.random.Generator
) -> NearestDistances:
    """`origins` numbers each example's image. A `duplicated` one has an exact copy, at distance 0."""
    energies = np.vecdot(centred, centred)
    variance = float(shares @ energies) + 1e-12
    probes = rng.choice(len(shares), PROBES, p=shares.astype(np.float64) / shares.sum(dtype=np.float64))
    products = 2 * centred[probes] @ centred.T
    lengths = np.where(origins[probes, None] == origins, np.inf, energies[probes, None] + energies)
    # With no other image in the cluster, the gap is that to a random member.
    unseen, decoy = (
        (lengths + p).min(axis=1).clip(0, energies[probes] + variance) for p in (-products, products)
    )
    unseen[duplicated[probes]] = 0
    return NearestDistances(float(unseen.mean()) / variance, float(decoy.mean()) / variance)
