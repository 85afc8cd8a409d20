"""The examples, interpolated to another size, skew and phase.

A moved example stays in the cluster of the one that it came from, so nothing is clustered again.
"""

import math
from dataclasses import dataclass, replace
from functools import lru_cache
from itertools import pairwise

import numpy as np

from snis_cli.arrays import Floats, Ints
from snis_cli.index.building.collect import Collection, pack
from snis_cli.index.building.select import Selection
from snis_cli.index.building.tree import PatchSetBuilder
from snis_cli.index.crops import oriented
from snis_cli.index.model import Atlas, Index, PatchSet
from snis_cli.index.provenance import UNRECORDED
from snis_cli.prior.geometry import LOBES, Geometry, oriented_box, phases, unplaced

# The crops are copied at up to this many phases, as far as this many pixels allow.
MOST_COPIES, MOST_PIXELS = 9, 12_000_000
# Of each cluster: as many as the default effort weighs.
EXAMPLES = 4096


@dataclass(frozen=True, eq=False)
class _Copies:
    """Every crop of an index, in each orientation that it has, moved at several phases."""

    collection: Collection
    centres: Floats
    """(copies, crops, 2): where in the new atlas each crop's centre lies."""
    origins: Floats
    """(crops, 2): where it lay in `atlas.pixels`."""
    slots: Ints
    """(orientations, crops of the index): its number here."""


@lru_cache(maxsize=2)
def resampled(index: Index, geometry: Geometry) -> Index:
    rng = np.random.default_rng(index.seed)
    # Patches that are made smaller, or skewed, take in more than their example.
    largest = index.patch_sets[-1].size
    reach = LOBES + max(math.ceil(largest * (np.abs(geometry.matrix[0]).sum() / geometry.size**2 - 1) / 2), 0)
    areas = (index.crops.boxes[:, 2:] + 2 * reach).prod(axis=1) * geometry.size**2
    areas *= 8 if index.atlas.augmented else 1
    order = rng.permutation(len(areas))
    chosen = order[: max(np.count_nonzero(np.cumsum(areas[order]) <= MOST_PIXELS), 1)]
    source = index.of_crops(np.isin(np.arange(len(areas)), chosen))
    if source is None:
        return index
    count = int(np.clip(MOST_PIXELS / areas[chosen].sum(), 1, MOST_COPIES))
    copies = _copies(index, chosen, count, geometry, reach)

    def set_moved(size: int) -> PatchSet:
        # The clusters that knew about as much of the scene as a patch now shows.
        parent = min(
            source.patch_sets, key=lambda patch_set: abs(math.log(patch_set.size * geometry.size / size))
        )
        selection, tree = _children(index, parent, size, copies, geometry, rng)
        return PatchSetBuilder(copies.collection, selection, index.clustering, index.seed).measure(tree)

    patch_sets = tuple(set_moved(patch_set.size) for patch_set in index.patch_sets)
    return replace(index, patch_sets=patch_sets, recorded_crops=copies.collection.crops, degraded=None)


def _copies(index: Index, chosen: Ints, count: int, geometry: Geometry, reach: int) -> _Copies:
    values, crops, shape = index.atlas.values(), index.crops, index.atlas.codes.shape
    orientations = 8 if index.atlas.augmented else 1
    slots = np.full((orientations, len(crops)), -1)
    slots[:, chosen] = np.arange(orientations * len(chosen)).reshape(orientations, -1)
    shifts = phases(count * orientations * len(chosen)).reshape(-1, count, 2)
    low, high = values.min(), values.max()
    pictures: list[Floats] = []
    origins: list[tuple[Floats, Floats]] = []
    for orientation in range(orientations):
        for crop in chosen:
            seen = oriented(crops.surrounded(values, crop, reach), orientation)
            pictures += [each[None].clip(low, high) for each in _warped(seen, geometry, shifts[len(origins)])]
            top, left, height, width = oriented_box(tuple(crops.boxes[crop]), shape, orientation)
            origins.append((orientation * shape[0] + top + height / 2, left + width / 2))
    order = np.argsort([-picture.shape[1] for picture in pictures], kind="stable")
    packed, boxes = pack([pictures[at] for at in order], index.patch_sets[-1].size, square=False)
    boxes = boxes[np.argsort(order)]
    # Copies of one crop must not vouch for each other when novelty is measured.
    parents = np.tile(chosen, orientations).repeat(count)
    collection = Collection(
        Atlas.of(packed[0]),
        unplaced(boxes, crops.weights[parents], parents),
        index.white,
        len(boxes),
        UNRECORDED,
    )
    centres = (boxes[:, :2] + boxes[:, 2:] / 2).reshape(shifts.shape) + shifts
    return _Copies(collection, centres.transpose(1, 0, 2), np.array(origins), slots)


def _warped(picture: Floats, geometry: Geometry, shifts: Floats) -> list[Floats]:
    """For each shift, the whole picture moved, with its centre that far from the result's."""
    from PIL import Image

    sides = np.array(picture.shape)
    # Lanczos to twice the size first: the bicubic step, which alone can skew, then blurs next to nothing.
    fine_sides = np.rint(2 * geometry.size * sides).astype(int)
    fine = Image.fromarray(np.ascontiguousarray(picture)).resize(
        tuple(fine_sides[::-1]), Image.Resampling.LANCZOS
    )
    height, width = out = np.ceil(np.abs(geometry.matrix) @ sides).astype(int) + 2
    back = (fine_sides / sides)[:, None] * np.linalg.inv(geometry.matrix)
    results = []
    for shift in shifts:
        (down, right), middle = fine_sides / 2 - back @ (out / 2 + shift), float(picture.mean())
        affine = (back[1, 1], back[1, 0], right, back[0, 1], back[0, 0], down)
        made = fine.transform(
            (width, height), Image.Transform.AFFINE, affine, Image.Resampling.BICUBIC, fillcolor=middle
        )
        results.append(np.asarray(made))
    return results


def _children(
    index: Index, parent: PatchSet, size: int, copies: _Copies, geometry: Geometry, rng: np.random.Generator
) -> tuple[Selection, list[list[Ints]]]:
    """Patches of the copies that are centred on `parent`'s examples, and the rows of each cluster."""
    count = len(copies.centres)
    corners, weights, copy = [], [], []
    for cluster, share in enumerate(parent.clusters.shares):
        members, shares = parent.members(cluster, EXAMPLES)
        each = max(min(EXAMPLES // len(members), round(count * geometry.size**2)), 1)
        corners.append(np.tile(members, each))
        weights.append(np.tile(shares * share / each, each))
        copy.append((rng.integers(count, size=len(members)) + np.arange(each)[:, None]).ravel() % count)
    starts, old = np.cumsum([0, *map(len, corners)]), np.concatenate(corners)
    rows, columns = np.divmod(old, index.atlas.codes.shape[1])
    slots = copies.slots[rows // len(index.atlas.codes), index.crop_numbers[old]]
    steps = np.column_stack([rows, columns]) + parent.size / 2 - copies.origins[slots]
    if geometry.size > 1:
        # One pixel has become several, and a patch may be centred on any of them.
        steps += rng.random(steps.shape) - 0.5
    new = np.rint(copies.centres[np.concatenate(copy), slots] + steps @ geometry.matrix.T - size / 2).astype(
        np.intp
    )
    selection = Selection(
        size,
        new @ (copies.collection.atlas.codes.shape[1], 1),
        (np.concatenate(weights) * parent.weights.sum()).astype(np.float32),
        np.zeros(len(new), bool),
    )
    clusters = [np.arange(start, stop) for start, stop in pairwise(starts)]
    return selection, [clusters[start:stop] for start, stop in pairwise(parent.branch_starts)]
