"""Cluster the chosen patches of one size: first into branches, then each branch into clusters."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from snis_cli.arrays import Floats, Ints
from snis_cli.index.building.cluster import split
from snis_cli.index.building.collect import Collection
from snis_cli.index.building.gaussians import Moments, diagonalised, joined, moments, pooled
from snis_cli.index.building.novelty import NearestDistances, nearest_distances
from snis_cli.index.building.select import Selection
from snis_cli.index.crops import UNKNOWN
from snis_cli.index.model import FITTED_EXAMPLES, Gaussians, PatchSet, sample_shares
from snis_cli.parallel import ordered_map
from snis_cli.patches import groups

# With fewer images than this, another crop of the same image counts as unseen.
ENOUGH_IMAGES = 8
# So it does where one image, of that many crops, holds this share of a cluster: it is alone of its kind.
ONLY_ONE = 0.75


@dataclass(frozen=True)
class _Branch:
    members: tuple[Ints, ...]
    gaps: tuple[NearestDistances, ...]
    clusters: Gaussians
    whole: Gaussians


@dataclass(frozen=True)
class PatchSetBuilder:
    collection: Collection
    selection: Selection
    clustering: str
    seed: int

    def build(self, clusters: int | None, jobs: int, advance: Callable[[int], None]) -> PatchSet:
        """Fewer `clusters` come out where the patches do not fall into so many."""
        count = len(self.selection.corners)
        # Proposing costs with the number of clusters and weighing with their size: the root balances the two.
        wanted = min(clusters or int(np.clip(0.4 * np.sqrt(count), 1, 1024)), count)
        parts = self._split(np.arange(count), round(np.sqrt(wanted)))
        quotas = _apportion(wanted, np.array([len(rows) for rows in parts]))
        branches = []
        for branch in ordered_map(lambda part: self._grow(*part), zip(parts, quotas, strict=True), jobs):
            branches.append(branch)
            advance(sum(map(len, branch.members)))
        return self._patch_set(branches)

    def measure(self, tree: Iterable[list[Ints]]) -> PatchSet:
        """For patches that are in clusters already: `tree` holds the rows of each, branch by branch."""
        return self._patch_set([self._branch(clusters) for clusters in tree])

    def _patch_set(self, branches: list[_Branch]) -> PatchSet:
        members = [rows for branch in branches for rows in branch.members]
        unseen, decoy = np.array([(gaps.unseen, gaps.decoy) for branch in branches for gaps in branch.gaps]).T
        order, nn_ratios = np.concatenate(members), unseen / (decoy + 1e-3)
        return PatchSet(
            atlas=self.collection.atlas,
            size=self.selection.size,
            corners=self.selection.corners[order],
            weights=self.selection.weights[order],
            cluster_starts=np.cumsum([0, *map(len, members)]),
            clusters=joined([branch.clusters for branch in branches]),
            branch_starts=np.cumsum([0, *(len(branch.members) for branch in branches)]),
            branches=joined([branch.whole for branch in branches]),
            novelty=unseen.clip(max=1).astype(np.float32),
            nn_ratio=float(np.median(nn_ratios).astype(np.float32)),
            nn_ratios=nn_ratios.astype(np.float32),
        )

    def _read(self, corners: Ints) -> Floats:
        return self.collection.atlas.patches(corners, self.selection.size)

    @cached_property
    def _contrast(self) -> float:
        corners = self.selection.corners
        return float(self._read(corners[:: len(corners) // 4000 + 1]).std()) or 1.0

    def _origins(self, numbers: Ints, shares: Floats) -> Ints:
        """For a cluster's examples in these crops: equal where one cannot count as unseen beside another."""
        crops = self.collection.crops
        sources = crops.sources[numbers]
        alone = (sources == UNKNOWN) | (self.collection.images < ENOUGH_IMAGES)
        held = np.bincount(sources - UNKNOWN, shares)
        main = int(held.argmax()) + UNKNOWN
        placed = (crops.sources == main) & (crops.places[:, 0] != UNKNOWN)
        if held.max() > ONLY_ONE and placed.sum() >= ENOUGH_IMAGES:
            alone |= sources == main
        return np.where(alone, -1 - numbers, sources)

    def _split(self, rows: Ints, count: int) -> list[Ints]:
        labels = split(
            self._read, self.selection.corners[rows], count, self.clustering, self._contrast, self.seed
        )
        return [rows[members] for _, members in groups(labels)]

    def _grow(self, rows: Ints, quota: int) -> _Branch:
        return self._branch(self._split(rows, quota))

    def _branch(self, clusters: list[Ints]) -> _Branch:
        members, summaries, gaps = zip(*map(self._summarise, clusters), strict=True)
        return _Branch(members, gaps, diagonalised(list(summaries)), diagonalised([pooled(list(summaries))]))

    def _summarise(self, rows: Ints) -> tuple[Ints, Moments, NearestDistances]:
        """Shuffles a cluster, with heavy examples tending to come first, and measures it."""
        selection, rng = self.selection, np.random.default_rng([self.seed, rows[0]])
        rows = rows[np.argsort(rng.random(len(rows)) / selection.weights[rows], kind="stable")]
        weights, fitted = selection.weights[rows], rows[:FITTED_EXAMPLES]
        patches, shares = self._read(selection.corners[fitted]), sample_shares(weights, FITTED_EXAMPLES)
        summary = moments(float(weights.sum(dtype=np.float64)), patches, shares)
        origins = self._origins(self.collection.numbers.ravel()[selection.corners[fitted]], shares)
        return (
            rows,
            summary,
            nearest_distances(patches - summary.mean, shares, origins, selection.duplicated[fitted], rng),
        )


def _apportion(total: int, sizes: Ints) -> list[int]:
    """Share `total` clusters among branches by their sizes, at least one each."""
    bounds = np.round(np.cumsum(sizes) / sizes.sum() * (total - len(sizes))).astype(int)
    return [int(share) + 1 for share in np.diff(bounds, prepend=0)]
