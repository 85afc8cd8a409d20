"""Which clusters a patch may have come from: `alpha_k ~ m_k Normal(y; mu_k, Sigma_k + noise)`."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from snis_cli.arrays import Floats, Ints
from snis_cli.engine.kernel import squared_norms
from snis_cli.index.model import Gaussians, Scale
from snis_cli.patches import groups

BLOCK = 256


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
    """`log m_k + log Normal(y; mu_k, Sigma_k + variance)`, less `D/2 log(2 pi)`, for a run of clusters."""

    def __init__(self, gaussians: Gaussians, run: slice, variance: float, rank: int) -> None:
        means, spectrum = gaussians.means[run], gaussians.variances[run]
        pixels = means.shape[1]
        # Directions far below the noise are told apart by nothing, so they share one variance.
        rank = int(np.clip((spectrum > 0.2 * variance).sum(axis=1).max(), 1, min(rank, pixels - 1)))
        main = spectrum[:, :rank] + variance
        rest = (spectrum[:, rank:].sum(axis=1) + gaussians.remainders[run]) / (pixels - rank) + variance
        relief = np.sqrt(np.maximum(0.5 / rest[:, None] - 0.5 / main, 0))
        axes = gaussians.bases[run, :rank] * relief[:, :, None]
        self._axes = axes.reshape(-1, pixels).T
        self._ones = np.ones(rank, np.float32)
        self._centres = (axes @ means[:, :, None]).ravel()
        self._linear, self._quadratic = (means / rest[:, None]).T, -0.5 / rest
        log_determinant = np.log(main).sum(axis=1) + (pixels - rank) * np.log(rest)
        self._constant = np.log(gaussians.shares[run]) - 0.5 * (log_determinant + squared_norms(means) / rest)

    def __call__(self, patches: Floats) -> Floats:
        scores = patches @ self._linear + squared_norms(patches)[:, None] * self._quadratic + self._constant
        for start in range(0, len(patches), BLOCK):
            along = patches[start : start + BLOCK] @ self._axes
            along -= self._centres
            along *= along
            scores[start : start + BLOCK] += (along.reshape(-1, len(self._ones)) @ self._ones).reshape(
                len(along), -1
            )
        return np.asarray(scores)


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


class Proposal:
    """Searches the best branches first, and then only their clusters."""

    def __init__(self, scale: Scale, variance: float, search: Search) -> None:
        self._search = search
        self._starts = scale.branch_starts
        self._branches = GaussianScores(scale.branches, slice(None), variance, search.rank)
        self._clusters = [
            GaussianScores(scale.clusters, slice(start, stop), variance, search.rank)
            for start, stop in pairwise(self._starts)
        ]

    def __call__(self, patches: Floats) -> Candidates:
        count, gap = self._search.clusters, self._search.gap
        branches = best_few(self._branches(patches), count, gap + 2)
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
