"""How well a cluster's examples foretell a patch that they have not seen."""

from dataclasses import dataclass

import numpy as np

from snis_cli.arrays import Bools, Floats, Ints

PROBES = 64


@dataclass(frozen=True)
class Gaps:
    """Mean squared distances to the nearest example of another image, as shares of the cluster's variance."""

    unseen: float
    decoy: float
    """For the same patches mirrored about the cluster's mean: as likely under its Gaussian, but not real."""


def measure_gaps(
    centred: Floats, shares: Floats, origins: Ints, recurring: Bools, rng: np.random.Generator
) -> Gaps:
    """`origins` numbers each example's image. A `recurring` one has an exact copy, so no gap."""
    energies = np.vecdot(centred, centred)
    variance = float(shares @ energies) + 1e-12
    probes = rng.choice(len(shares), PROBES, p=shares.astype(np.float64) / shares.sum(dtype=np.float64))
    products = 2 * centred[probes] @ centred.T
    lengths = np.where(origins[probes, None] == origins, np.inf, energies[probes, None] + energies)
    # With no other image in the cluster, the gap is that to a random member.
    unseen, decoy = (
        (lengths + p).min(axis=1).clip(0, energies[probes] + variance) for p in (-products, products)
    )
    unseen[recurring[probes]] = 0
    return Gaps(float(unseen.mean()) / variance, float(decoy.mean()) / variance)
