"""Which clusters a patch may have come from: `alpha_k ~ m_k Normal(y; mu_k, Sigma_k + noise)`."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from snis_cli.arrays import Floats, Ints
from snis_cli.engine.density import Density
from snis_cli.engine.kernel import squared_norms
from snis_cli.index.model import Gaussians
from snis_cli.native.products import SquaredProjections
from snis_cli.patches import groups
from snis_cli.prior.model import Prior

# Directions with less than this share of the noise's variance tell no clusters apart.
VISIBLE = 0.2
# A branch is a cruder Gaussian than its clusters, so it may lag by this many nats more.
BRANCH_SLACK = 2.0


@dataclass(frozen=True)
class Search:
    """How much of an index to try for each patch."""

    clusters: int = 3
    gap: float = 6.0
    """Clusters this many nats behind the best are dropped."""
    examples: int = 4096
    """From each cluster, at most."""
    rank: int = 24
    """Directions of each Gaussian that the proposal looks at."""


class GaussianScores:
    """The `Density` of a run of clusters at once, in two matrix products."""

    def __init__(self, gaussians: Gaussians, run: slice, variance: float, rank: int) -> None:
        self._means = gaussians.means[run]
        pixels, visible = self._means.shape[1], gaussians.variances[run] > VISIBLE * variance
        rank = int(np.clip(visible.sum(axis=1).max(), 1, min(rank, pixels - 1)))
        self._density = Density.of(gaussians, run, rank, variance)
        axes = gaussians.bases[run, :rank] * np.sqrt(np.maximum(self._density.precision_gaps, 0))[:, :, None]
        self._projected = SquaredProjections(axes, self._means)

    def __call__(self, patches: Floats) -> Floats:
        energies = (
            squared_norms(patches)[:, None] - 2 * (patches @ self._means.T) + squared_norms(self._means)
        )
        return self._density.log(energies, self._projected(patches))


@dataclass(frozen=True)
class Candidates:
    """Pairs of a patch and a cluster."""

    rows: Ints
    clusters: Ints
    places: Ints
    """0 for a patch's best cluster, 1 for its next, and so on."""


def best_few(scores: Floats, count: int, gap: float) -> Candidates:
    """The `count` best columns of each row, less those `gap` behind the best. Spoils `scores`."""
    rows = np.arange(len(scores))
    found: list[tuple[Ints, Ints, Ints]] = []
    lowest = scores.max(axis=1) - gap
    for place in range(min(count, scores.shape[1])):
        columns = scores.argmax(axis=1)
        values = scores[rows, columns]
        close = (values >= lowest) & (values > -np.inf)
        found.append((rows[close], columns[close], np.full(np.count_nonzero(close), place)))
        scores[rows, columns] = -np.inf
    return Candidates(*(np.concatenate(part) for part in zip(*found, strict=True)))


class ClusterSearch:
    """Searches the best branches first, and then only their clusters."""

    def __init__(self, prior: Prior, variance: float, search: Search) -> None:
        self._search = search
        self._starts = prior.patch_set.branch_starts
        self._branches = GaussianScores(prior.branches, slice(None), variance, search.rank)
        self._clusters = [
            GaussianScores(prior.clusters, slice(start, stop), variance, search.rank)
            for start, stop in pairwise(self._starts)
        ]

    def __call__(self, patches: Floats) -> Candidates:
        count, gap = self._search.clusters, self._search.gap
        branches = best_few(self._branches(patches), count, gap + BRANCH_SLACK)
        # Each patch has one slot for each branch it chose, as wide as the widest branch.
        width = int(np.diff(self._starts).max())
        slots = branches.places
        scores = np.full((len(patches), slots[-1] + 1, width), -np.inf, np.float32)
        first = np.zeros(scores.shape[:2], np.intp)
        first[branches.rows, slots] = self._starts[branches.clusters]
        for branch, at in groups(branches.clusters):
            found = self._clusters[branch](patches[branches.rows[at]])
            scores[branches.rows[at], slots[at], : found.shape[1]] = found
        best = best_few(scores.reshape(len(patches), -1), count, gap)
        slot, within = np.divmod(best.clusters, width)
        return Candidates(best.rows, first[best.rows, slot] + within, best.places)
