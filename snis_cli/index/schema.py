"""An index as named arrays and a few facts, and back again with every assumption checked."""

from dataclasses import replace
from typing import Any

import numpy as np

from snis_cli.arrays import Array, Floats, Ints
from snis_cli.index.crops import UNKNOWN, Crops
from snis_cli.index.model import (
    FORMAT,
    MAX_CLUSTERS,
    MAX_PATCH_SIZE,
    MAX_SIZES,
    Atlas,
    Gaussians,
    Index,
    PatchSet,
    StoredAxes,
)
from snis_cli.index.provenance import DIGEST_BYTES, UNRECORDED, Provenance

# No value of a real index comes near this, and below it nothing overflows.
LARGEST = 1e6
AXIS_UNIT = StoredAxes.UNIT
INT32 = 2**31 - 1


def to_arrays(index: Index) -> tuple[dict[str, Any], dict[str, Array]]:
    atlas, crops, provenance = index.atlas, index.crops, index.provenance
    facts = {
        "patch_sizes": [patch_set.size for patch_set in index.patch_sets],
        "low": atlas.low,
        "step": atlas.step,
        "augmented": atlas.augmented,
        "white": index.white,
        "images": index.images,
        "clustering": index.clustering,
        "seed": index.seed,
        "grown": provenance.grown,
    }
    if provenance.rendered:
        facts["rendered"] = True
    arrays = {
        "sheet": atlas.codes,
        "crops": np.column_stack([crops.boxes, crops.owned, crops.sources, crops.places]).astype("<i4"),
        "crop_weights": crops.weights.astype("<f4"),
    }
    # HDF5 gives an empty dataset no place in the file, so those are left out.
    if len(crops.holes):
        arrays["holes"] = crops.holes.astype("<u4")
    if len(provenance.rounds):
        arrays["sources"] = np.column_stack([provenance.rounds, provenance.shifts]).astype("<i4")
        arrays["source_digests"] = provenance.digests
    if index.degraded is not None:
        facts["twins"] = {
            "low": index.degraded.low,
            "step": index.degraded.step,
            "white": index.degraded_white,
        }
        arrays["twins"] = index.degraded.codes
    for patch_set in index.patch_sets:
        parts = {
            "corners": patch_set.corners.astype("<u4"),
            "weights": patch_set.weights.astype("<f4"),
            "novelty": patch_set.novelty.astype("<f4"),
            "gap_ratio": np.array([patch_set.nn_ratio], "<f4"),
            "cluster_starts": patch_set.cluster_starts.astype("<u4"),
            "branch_starts": patch_set.branch_starts.astype("<u4"),
        }
        if patch_set.nn_ratios is not None:
            parts["gap_ratios"] = patch_set.nn_ratios.astype("<f4")
        for level, gaussians in (("cluster", patch_set.clusters), ("branch", patch_set.branches)):
            for name in ("shares", "means", "variances", "remainders"):
                parts[f"{level}_{name}"] = getattr(gaussians, name).astype("<f4")
            parts[f"{level}_bases"] = np.round(gaussians.bases[:] * AXIS_UNIT).astype("<i2")
        arrays |= {f"p{patch_set.size}_{name}": array for name, array in parts.items()}
    return facts, arrays


def as_stored(bases: Floats) -> Floats:
    """Axes rounded as the file holds them, so that saving an index changes no result."""
    return StoredAxes(np.round(bases * AXIS_UNIT))[:]


def from_arrays(facts: dict[str, Any], arrays: dict[str, Array], version: int = FORMAT) -> Index:
    """Raises ValueError, KeyError or TypeError for anything that `to_arrays` could not have made."""
    sizes = [int(size) for size in facts["patch_sizes"]]
    atlas = _atlas(arrays["sheet"], facts, bool(facts["augmented"]))
    _require(0 < len(sizes) <= MAX_SIZES and sizes == sorted(set(sizes)), "patch sizes")
    _require(sizes[0] >= 2 and sizes[-1] <= MAX_PATCH_SIZE, "patch sizes")
    _require(facts["clustering"] in ("cem", "kmeans"), "clustering")
    patch_sets = tuple(_patch_set(atlas, size, arrays) for size in sizes)
    index = Index(
        patch_sets, float(facts["white"]), int(facts["images"]), facts["clustering"], int(facts["seed"])
    )
    if version == 1:
        return replace(index, format=1)
    provenance = _provenance(arrays, bool(facts["grown"]))
    provenance = replace(provenance, rendered=bool(facts.get("rendered")))
    index = replace(
        index, format=version, recorded_crops=_crops(arrays, len(provenance.rounds)), provenance=provenance
    )
    if "twins" not in facts:
        return index
    _require(arrays["twins"].shape == atlas.codes.shape, "twins")
    degraded = _atlas(arrays["twins"], facts["twins"], atlas.augmented)
    return replace(index, degraded=degraded, degraded_white=float(facts["twins"]["white"]))


def _require(condition: object, what: str) -> None:
    if not condition:
        raise ValueError(f"impossible {what}")


def _checked(array: Array, name: str, shape: tuple[int, ...], low: float, high: float) -> Array:
    _require(array.shape == shape and low <= array.min() and array.max() <= high, name)
    return array


def _atlas(codes: Array, levels: dict[str, Any], augmented: bool) -> Atlas:
    atlas = Atlas(codes.copy(), float(levels["low"]), float(levels["step"]), augmented)
    _require(codes.ndim == 2 and codes.dtype.kind == "u" and codes.itemsize <= 2, "sheet")
    _require(not augmented or codes.shape[0] == codes.shape[1], "sheet")
    _require(atlas.step > 0 and -16 < atlas.low <= atlas.low + atlas.step * int(codes.max()) < 16, "levels")
    _require(atlas.step < 16 and 0 < levels["white"] < np.inf, "levels")
    return atlas


def _provenance(arrays: dict[str, Array], grown: bool) -> Provenance:
    if "sources" not in arrays:
        return replace(UNRECORDED, grown=grown)
    count = len(arrays["sources"])
    table = _checked(arrays["sources"], "sources", (count, 3), -LARGEST, LARGEST).astype(np.intp)
    _require(table[:, 0].min() >= 0, "sources")
    digests = _checked(arrays["source_digests"], "source_digests", (count, DIGEST_BYTES), 0, 255)
    return Provenance(digests.astype(np.uint8), table[:, 0], table[:, 1:], grown)


def _crops(arrays: dict[str, Array], sources: int) -> Crops:
    atlas, count = arrays["sheet"], len(arrays["crops"])
    table = _checked(arrays["crops"], "crops", (count, 9), UNKNOWN, INT32).astype(np.intp)
    holes = arrays.get("holes", np.zeros(0))
    if "holes" in arrays:
        _checked(holes, "holes", (len(holes),), 0, atlas.size - 1)
    crops = Crops(
        boxes=table[:, :4],
        owned=table[:, 4:6],
        weights=_checked(arrays["crop_weights"], "crop_weights", (count,), 1e-6, 1e18).astype(np.float32),
        sources=table[:, 6],
        places=table[:, 7:],
        holes=holes.astype(np.intp),
    )
    starts, sides = crops.boxes[:, :2], crops.boxes[:, 2:]
    _require(starts.min() >= 0 and (starts + sides <= atlas.shape).all(), "crops")
    _require(crops.owned.min() > 0 and (crops.owned <= sides).all(), "crops")
    _require(sides.prod(axis=1).sum() <= atlas.size and crops.sources.max() < sources, "crops")
    _require(((crops.places == UNKNOWN) == (crops.sources == UNKNOWN)[:, None]).all(), "crops")
    return crops


def _patch_set(atlas: Atlas, size: int, arrays: dict[str, Array]) -> PatchSet:
    def part(name: str, shape: tuple[int, ...], low: float, high: float = LARGEST) -> Array:
        return _checked(arrays[f"p{size}_{name}"], name, shape, low, high)

    def floats(name: str, shape: tuple[int, ...], low: float, high: float = LARGEST) -> Floats:
        return part(name, shape, low, high).astype(np.float32, copy=False)

    def starts(name: str, end: int) -> Ints:
        values = part(name, (len(arrays[f"p{size}_{name}"]),), 0, end).astype(np.intp)
        _require(values[0] == 0 and values[-1] == end and (np.diff(values) > 0).all(), name)
        return values

    def gaussians(level: str, count: int) -> Gaussians:
        rank = min(arrays[f"p{size}_{level}_variances"].shape[-1], size * size)
        return Gaussians(
            floats(f"{level}_shares", (count,), 1e-30, 1),
            floats(f"{level}_means", (count, size * size), -16, 16),
            StoredAxes(part(f"{level}_bases", (count, rank, size * size), -AXIS_UNIT, AXIS_UNIT)),
            floats(f"{level}_variances", (count, rank), 0),
            floats(f"{level}_remainders", (count,), 0),
        )

    count, width = len(arrays[f"p{size}_corners"]), atlas.codes.shape[1]
    last_corner = atlas.codes.size * (8 if atlas.augmented else 1) - (size - 1) * width - size
    cluster_starts = starts("cluster_starts", count)
    clusters = len(cluster_starts) - 1
    _require(clusters <= MAX_CLUSTERS, "number of clusters")
    branch_starts = starts("branch_starts", clusters)
    return PatchSet(
        atlas=atlas,
        size=size,
        corners=part("corners", (count,), 0, last_corner).astype(np.uint32, copy=False),
        weights=floats("weights", (count,), 1e-6, 1e18),
        cluster_starts=cluster_starts,
        clusters=gaussians("cluster", clusters),
        branch_starts=branch_starts,
        branches=gaussians("branch", len(branch_starts) - 1),
        novelty=floats("novelty", (clusters,), 0, 1),
        nn_ratio=float(floats("gap_ratio", (1,), 0)[0]),
        nn_ratios=floats("gap_ratios", (clusters,), 0) if f"p{size}_gap_ratios" in arrays else None,
    )
