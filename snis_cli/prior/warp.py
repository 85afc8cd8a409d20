"""The examples, moved to lie as an image does."""

import threading
from dataclasses import replace
from functools import lru_cache

import numpy as np

from snis_cli.index.model import Gaussians, Index, PatchSet
from snis_cli.prior.geometry import Geometry, oriented_box, unplaced

_moving = threading.Lock()  # The threads of one image all ask at once.


def moved(index: Index, geometry: Geometry) -> Index:
    """`index` itself if the geometry asks for nothing. Degraded copies are left behind."""
    with _moving:
        if geometry.resampled:
            from snis_cli.prior.resample import resampled  # Few images need it, and it is slow to import.

            index = resampled(index, replace(geometry, turns=0, phases=True))
        # An augmented index holds its own turns.
        return _turned(index, geometry.turns) if geometry.turns and not index.atlas.augmented else index


@lru_cache(maxsize=3)
def _turned(index: Index, turns: int) -> Index:
    """Exact: the same pixels and Gaussians in another order."""
    shape = index.atlas.codes.shape
    atlas = replace(index.atlas, codes=np.ascontiguousarray(np.rot90(index.atlas.codes, turns)))

    def set_turned(patch_set: PatchSet) -> PatchSet:
        order = np.rot90(np.arange(patch_set.size**2).reshape(patch_set.size, -1), turns).ravel()

        def gaussians(each: Gaussians) -> Gaussians:
            return replace(
                each, means=each.means.take(order, axis=1), bases=each.bases[:].take(order, axis=2)
            )

        rows, columns, _, _ = oriented_box(
            (*np.divmod(patch_set.corners, shape[1]), patch_set.size, patch_set.size), shape, turns
        )
        return replace(
            patch_set,
            atlas=atlas,
            corners=rows * atlas.codes.shape[1] + columns,
            clusters=gaussians(patch_set.clusters),
            branches=gaussians(patch_set.branches),
        )

    boxes = np.column_stack(oriented_box(tuple(index.crops.boxes.T), shape, turns))
    crops = unplaced(boxes, index.crops.weights, index.crops.sources)
    return replace(
        index, patch_sets=tuple(map(set_turned, index.patch_sets)), recorded_crops=crops, degraded=None
    )
