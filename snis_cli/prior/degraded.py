"""The examples as an operator, and the damage that training pairs show, would leave them.

Whole images are damaged, so that a patch sees what spills in from outside it. Each degraded patch stays in
the cluster of its clean one, which restores as well as clustering anew and takes a fraction of the time.
"""

from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from itertools import pairwise

import numpy as np

from snis_cli.arrays import Array, Bools, Floats, Ints
from snis_cli.damage.operator import Operator
from snis_cli.index.building.gaussians import diagonalised, joined, moments, pooled
from snis_cli.index.crops import all_orientations, within_one_crop
from snis_cli.index.model import Atlas, Index, PatchSet, sample_shares
from snis_cli.patches import window_sums

# Examples of each cluster to which its Gaussian is fitted; and so many serve to compare operators.
FITTED, SKETCHED = 2000, 250
# The side of the patches that a diagnosis looks at.
DIAGNOSED_SIZE = 8


@dataclass(frozen=True, eq=False)
class SampledAtlas(Atlas):
    """Each code is the pixel whose block starts there, so a patch takes one in `factor` each way."""

    factor: int = 1

    @cached_property
    def _phases(self) -> Array:
        """(factor, factor, rows, columns)"""
        codes = np.pad(self.codes, [(0, -side % self.factor) for side in self.codes.shape])
        blocks = codes.reshape(len(codes) // self.factor, self.factor, -1, self.factor)
        return np.ascontiguousarray(blocks.transpose(1, 3, 0, 2))

    def located(self, corners: Ints, size: int) -> tuple[Array, Ints]:
        if self.factor == 1:
            return super().located(corners, size)
        (rows, down), (columns, across) = (
            np.divmod(place, self.factor) for place in np.divmod(corners, self.codes.shape[1])
        )
        places = np.ravel_multi_index((down, across, rows, columns), self._phases.shape)
        return self._phases.reshape(-1, self._phases.shape[-1]), places


@lru_cache(maxsize=1)
def degraded_atlas(index: Index, operator: Operator) -> SampledAtlas:
    """Laid out as `index.atlas.pixels` is, so that corners serve both."""
    source, blur, factor = index.degraded or index.atlas, replace(operator, factor=1), operator.factor
    if operator.is_identity:
        return SampledAtlas(source.pixels, source.low, source.step, False)

    def blurred(crop: Floats) -> Floats:
        return np.pad(blur.forward(crop), blur.reach)

    # A round blur of a turned picture is the turned blur.
    turned = source.augmented and all(
        np.array_equal(blur.kernel, k) for k in (blur.kernel.T, blur.kernel[::-1])
    )
    plane = index.map_crops(blurred, blur.reach, replace(source, augmented=False) if turned else source)
    if factor > 1:
        plane, turned = all_orientations(plane) if turned else plane, False
        plane = window_sums(np.pad(plane, (0, factor - 1), "edge"), factor) / factor**2
    atlas = Atlas.of(plane, turned)
    return SampledAtlas(atlas.pixels, atlas.low, atlas.step, False, factor)


@lru_cache(maxsize=1)
def pairs_contrast(index: Index) -> float:
    """Of training pairs' damaged images, over that of an ordinary picture; at most 1."""
    assert index.degraded is not None
    corners = index.patch_sets[0].corners
    values = index.degraded.patches(corners[:: len(corners) // 2000 + 1].astype(np.intp), 2)
    return float(np.clip(2 * np.ptp(np.quantile(values, [0.005, 0.995])), 1e-3, 1))


@lru_cache(maxsize=2)
def degraded_examples(index: Index, operator: Operator, size: int) -> PatchSet | None:
    """Damaged examples of `size`, whose clean patches have `factor` times that side and the same corners.

    None if the example images are too small for them.
    """
    return _degraded(index, operator, size, None)


@lru_cache(maxsize=16)
def degraded_index(index: Index, operator: Operator) -> Index:
    """A small index of the damaged examples, against which a damaged image can be diagnosed."""
    for size in range(DIAGNOSED_SIZE, 1, -1):
        if degraded := _degraded(index, operator, size, SKETCHED):
            return replace(index, patch_sets=(degraded,), white=index.degraded_white or index.white)
    return index


def _degraded(index: Index, operator: Operator, size: int, limit: int | None) -> PatchSet | None:
    side = size * operator.factor
    patch_set = min(index.patch_sets, key=lambda patch_set: abs(patch_set.size - side))
    atlas, whole = degraded_atlas(index, operator), _whole_patches(index, side)
    shift = (patch_set.size - side) // 2 * (atlas.codes.shape[1] + 1)
    members, clusters, branches, kept = [], [], [], []
    # A branch at a time, since the covariances of all would be the largest thing in memory.
    for start, stop in pairwise(patch_set.branch_starts):
        summaries = []
        for cluster in range(start, stop):
            corners, weights = patch_set.members(cluster, limit)
            corners = corners.astype(np.intp) + shift
            inside = whole.take(corners, mode="clip") & (corners >= 0)
            if inside.any():
                corners, weights, share = corners[inside], weights[inside], patch_set.clusters.shares[cluster]
                shares = sample_shares(weights, FITTED)
                summaries.append(moments(float(share), atlas.patches(corners[:FITTED], size), shares))
                members.append((corners, weights))
                kept.append(cluster)
        if summaries:
            clusters.append(diagonalised(summaries))
            branches.append(pooled(summaries))
    if not kept:
        return None
    branch_starts = np.unique(np.searchsorted(kept, patch_set.branch_starts))
    corners, weights = map(np.concatenate, zip(*members, strict=True))
    return PatchSet(
        atlas,
        size,
        corners,
        weights,
        np.cumsum([0, *(len(each) for each, _ in members)]),
        joined(clusters),
        branch_starts,
        joined([diagonalised(branches)]),
        patch_set.novelty[kept],
        patch_set.nn_ratio,
    )


@lru_cache(maxsize=2)
def _whole_patches(index: Index, side: int) -> Bools:
    """For each flat place in `atlas.pixels`, whether a patch that starts there lies in one crop."""
    numbers = index.crops.numbers(index.atlas.codes.shape)
    if side > min(numbers.shape):
        return np.zeros(1, bool)
    whole = within_one_crop(numbers, side)
    planes = all_orientations(whole).reshape(8, *whole.shape) if index.atlas.augmented else whole[None]
    return np.pad(planes, ((0, 0), (0, side - 1), (0, side - 1))).ravel()
