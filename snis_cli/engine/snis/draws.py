"""Random examples for the sampling methods, as a function of the seed and a patch's position alone.

Draws are systematic: `count` evenly spaced points, shifted by one random offset, on the examples
laid end to end by their weights. Each is a draw from the prior, and none is wasted on a repeat
that the weights do not call for.
"""

import numpy as np

from snis_cli.arrays import Floats, Ints
from snis_cli.engine.posterior import Observed
from snis_cli.index.model import PatchSet
from snis_cli.patches import groups

# Patches on one random stream share their draws from the prior, so weighing them is a matrix product.
# With this many streams, overlapping patches seldom do, so averaging them still cancels sampling error.
STREAMS = 64


def random_fractions(keys: Ints, *seeds: int) -> Floats:
    """A number in [0, 1) for each key, by a hash (SplitMix64's finaliser) of it and of the `seeds`."""
    state = np.atleast_1d(keys).astype(np.uint64) * np.uint64(0x9E3779B97F4A7C15)
    state += np.random.SeedSequence([len(seeds), *seeds]).generate_state(1, np.uint64)
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        state = (state ^ (state >> np.uint64(shift))) * np.uint64(factor)
    return np.asarray(((state ^ (state >> np.uint64(31))) >> np.uint64(11)) / 2.0**53)


def positions_of(observed: Observed) -> Ints:
    """Patches that come from no plane are told apart by their order."""
    return np.arange(len(observed.patches)) if observed.positions is None else observed.positions


def streams(observed: Observed, seed: int) -> list[tuple[int, Ints]]:
    """Each random stream's number, with the rows of its patches."""
    return groups((random_fractions(positions_of(observed), seed) * STREAMS).astype(np.intp))


class ExampleSampler:
    """The weighted examples of one patch size, to draw from. Draws are rows of `patch_set.corners`."""

    def __init__(self, patch_set: PatchSet) -> None:
        self._patch_set = patch_set
        self._ends = np.cumsum(patch_set.weights, dtype=np.float64)
        self._ends /= self._ends[-1]
        self._bounds = np.append(0, self._ends[patch_set.cluster_starts[1:] - 1])
        self.shares = np.diff(self._bounds)
        """Each cluster's mass `m_k`, equation 17."""

    def from_prior(self, count: int, offset: float) -> Ints:
        """`count` draws from all the examples, in the order of their clusters."""
        return self._at((np.arange(count) + offset) / count)

    def from_clusters(self, counts: Ints, offsets: Floats) -> tuple[Ints, Ints]:
        """`counts[p, k]` draws from `g_k` (equation 18) for patch `p`, and their clusters: (P, N) each."""
        flat = counts.ravel()
        cells = np.repeat(np.arange(flat.size), flat)
        ranks = np.arange(len(cells)) - (np.cumsum(flat) - flat)[cells]
        patches, clusters = np.divmod(cells, counts.shape[1])
        within = (ranks + offsets[patches]) / flat[cells]
        drawn = self._at(self._bounds[clusters] + within * self.shares[clusters])
        return drawn.reshape(len(counts), -1), clusters.reshape(len(counts), -1)

    def clusters_of(self, drawn: Ints) -> Ints:
        return np.searchsorted(self._patch_set.cluster_starts, drawn, side="right") - 1

    def patches(self, drawn: Ints) -> Floats:
        return self._patch_set.patches(self._patch_set.corners[drawn.ravel()])

    def _at(self, points: Floats) -> Ints:
        return np.asarray(np.searchsorted(self._ends[:-1], points, side="right"))
