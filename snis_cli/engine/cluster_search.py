"""Which clusters a patch may have come from: `alpha_k ~ m_k Normal(y; mu_k, Sigma_k + noise)`."""

from dataclasses import dataclass

import numpy as np

from snis_cli.arrays import Floats, Ints
from snis_cli.engine.density import Density
from snis_cli.engine.shelves import shelf_for
from snis_cli.index.model import Gaussians
from snis_cli.native.products import Contenders, Ranking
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


def _contenders(gaussians: Gaussians, run: slice, variance: float, rank: int) -> Contenders:
    """The `Density` of a run of clusters."""
    means = gaussians.means[run]
    visible = gaussians.variances[run] > VISIBLE * variance
    rank = max(min(int(visible.sum(axis=1).max()), rank, means.shape[1] - 1), 1)
    density = Density.of(gaussians, run, rank, variance)
    axes = gaussians.bases[run, :rank] * np.sqrt(np.maximum(density.precision_gaps[:, :rank], 0))[:, :, None]
    return Contenders(axes, means, density.constant, density.rest_precision)


@dataclass(frozen=True)
class Candidates:
    """Pairs of a patch and a cluster."""

    rows: Ints
    clusters: Ints
    places: Ints
    """0 for a patch's best cluster, 1 for its next, and so on."""


def best_few(scores: Floats, count: int, gap: float) -> Candidates:
    """The `count` best columns of each row, less those `gap` behind the best. Spoils `scores`."""
    rows, best, columns = np.arange(len(scores)), [], []
    for _ in range(min(count, scores.shape[1])):
        columns.append(scores.argmax(axis=1))
        best.append(scores[rows, columns[-1]])
        scores[rows, columns[-1]] = -np.inf
    return _close(np.transpose(best), np.transpose(columns), gap)


def _close(scores: Floats, numbers: Ints, gap: float) -> Candidates:
    """From each row's best scores, in falling order."""
    places, rows = np.nonzero(((scores >= scores[:, :1] - gap) & (scores > -np.inf)).T)
    return Candidates(rows, numbers[rows, places].astype(np.intp), places)


class ClusterSearch:
    """Searches the best branches first, and then only their clusters."""

    def __init__(self, prior: Prior, variance: float, search: Search) -> None:
        self._prior, self._variance, self._search = prior, variance, search
        self._branches = _contenders(prior.branches, slice(None), variance, search.rank)
        self._clusters: dict[int, Contenders] = {}
        self.nbytes = prior.clusters.means.nbytes * (search.rank + 2) // 2

    def __call__(self, patches: Floats) -> Candidates:
        search, starts = self._search, self._prior.patch_set.branch_starts
        first = Ranking(patches, search.clusters).enter(self._branches)
        branches, second = (
            _close(first.scores, first.numbers, search.gap + BRANCH_SLACK),
            Ranking(patches, search.clusters),
        )
        for branch, at in groups(branches.clusters):
            if branch not in self._clusters:
                run = slice(*starts[branch : branch + 2])
                self._clusters[branch] = _contenders(self._prior.clusters, run, self._variance, search.rank)
            second.enter(self._clusters[branch], branches.rows[at], starts[branch])
        return _close(second.scores, second.numbers, search.gap)


def cluster_search(prior: Prior, variance: float, search: Search) -> ClusterSearch:
    """One that may have been prepared already."""
    return shelf_for((prior, search), variance).kept(0, ClusterSearch, prior, variance, search)
