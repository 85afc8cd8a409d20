"""Rendered print, turned and as soft as a page, and paired with JPEGs like the page's."""

from dataclasses import replace
from functools import lru_cache

import numpy as np

from snis_cli.damage.compression import compressed
from snis_cli.damage.operator import Operator
from snis_cli.index.building.gaussians import joined
from snis_cli.index.model import Atlas, Builtin, Gaussians, Index, PatchSet
from snis_cli.index.store import builtin_index
from snis_cli.patches import window_sums
from snis_cli.prior.degraded import degraded_examples
from snis_cli.prior.geometry import Geometry
from snis_cli.prior.warp import moved

# Paper is bare in a square of so many cells, of so many pixels a side. A page has about this share of it.
CELLS, CELL, BARE = 3, 8, 0.25


def scanned(builtin: Builtin, own: Index | None = None) -> Index:
    """With the user's `own` fonts in place of the built-in ones, it stays the user's index."""
    return _scanned(builtin, own)


@lru_cache(maxsize=4)
def _scanned(builtin: Builtin, own: Index | None) -> Index:
    name = None if own else builtin
    if builtin.jpeg:
        (quality, ink, paper), index = builtin.jpeg, scanned(replace(builtin, jpeg=None), own)
        levels = compressed(ink + (paper - ink) * index.atlas.values(), quality).round().clip(0, 255)
        pairs = Atlas(levels.astype(np.uint8), -ink / (paper - ink), 1 / (paper - ink), augmented=False)
        return replace(index, degraded=pairs, degraded_white=index.white, builtin=name)
    index = moved(own or builtin_index(builtin.name), Geometry(builtin.turns))
    if not builtin.softness:
        return replace(index, builtin=name) if builtin.turns else index
    softened = degraded_examples(index, Operator(builtin.softness), index.patch_sets[0].size)
    assert softened
    return replace(index, patch_sets=(softened,), builtin=name)


@lru_cache(maxsize=2)
def with_bare_paper(index: Index) -> Index:
    """With a cluster for margins, which rendered pages lack.

    Their blank patches lie between letters, so after a blur none of their clusters would be blank, and
    a page with wide margins would not seem to fit them.
    """
    codes = index.atlas.codes
    rows, columns = (side // CELL for side in codes.shape)
    inked = (codes[: rows * CELL, : columns * CELL] < codes.max()).reshape(rows, CELL, columns, CELL)
    down, across = np.nonzero(~window_sums(inked.any(axis=1).any(axis=2), CELLS))
    if not len(down):
        return index

    def extended(each: PatchSet) -> PatchSet:
        corners = CELL * (down * codes.shape[1] + across) + max(CELLS * CELL - each.size, 0) // 2 * (
            codes.shape[1] + 1
        )
        odds, white = BARE / (1 - BARE), each.patches(corners[:1])

        def gaussians(old: Gaussians) -> Gaussians:
            spread = 0 * old.variances[:1], 0 * old.remainders[:1]
            return joined([old, Gaussians(np.full(1, odds, np.float32), white, old.bases[:1], *spread)])

        weights = np.full(len(corners), odds * each.weights.sum() / len(corners), each.weights.dtype)
        return replace(
            each,
            corners=np.append(each.corners, corners.astype(each.corners.dtype)),
            weights=np.append(each.weights, weights),
            cluster_starts=np.append(each.cluster_starts, len(each.corners) + len(corners)),
            clusters=gaussians(each.clusters),
            branch_starts=np.append(each.branch_starts, len(each.novelty) + 1),
            branches=gaussians(each.branches),
            novelty=np.append(each.novelty, each.novelty.min()),
            nn_ratios=None if each.nn_ratios is None else np.append(each.nn_ratios, each.nn_ratio),
        )

    return replace(index, patch_sets=tuple(map(extended, index.patch_sets)))
