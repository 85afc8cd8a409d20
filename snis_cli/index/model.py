"""What an index holds. Values run from 0, the examples' black, to 1, their white."""

from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any

import numpy as np

from snis_cli.arrays import Array, Bools, Floats, Ints
from snis_cli.index.crops import Crops, all_orientations, turned_patches
from snis_cli.index.migrate import recover_crops
from snis_cli.index.provenance import UNRECORDED, Provenance
from snis_cli.patches import extract

# The later one only adds that examples were rendered. Other indexes keep to the one that more releases open.
FORMAT, RENDERED_FORMAT = 2, 3
MAX_PATCH_SIZE = 32
MAX_SIZES = 4
MAX_CLUSTERS = 4096
MAX_PATCHES = 50_000_000
# A cluster's Gaussian is fitted to this many of its first examples.
FITTED_EXAMPLES = 20_000
# Examples are redundant if their nearest-neighbour distance ratio, `nn_ratio`, is below this.
REDUNDANT = 0.72
# Patches with fewer pixels than this in all are no reason to lay out an atlas in its eight orientations.
FEW_PIXELS = 40_000


@dataclass(frozen=True, eq=False)
class Atlas:
    """The example images, packed into one picture: far smaller than their patches."""

    codes: Array
    """Unsigned integers; a pixel's value is `low + step * code`."""
    low: float
    step: float
    augmented: bool
    """Whether the examples include the picture's eight turns and mirror images."""

    @classmethod
    def of(cls, values: Floats, augmented: bool = False) -> "Atlas":
        """`values` in 8 bits where that loses nothing, else in 16. NaN becomes the lowest value."""
        known = np.isfinite(values)
        values = np.where(known, values, values[known].min())
        low, high = float(values.min()), float(values.max())
        codes = values * 255
        if low >= 0 and high <= 1 and np.abs(codes - codes.round()).max() < 1e-3:
            return cls(codes.round().astype(np.uint8), 0.0, 1 / 255, augmented)
        step = (high - low) / 65535 or 1.0
        return cls(((values - low) / step).round().clip(0, 65535).astype(np.uint16), low, step, augmented)

    def values(self) -> Floats:
        """The picture that crops lie in."""
        return np.asarray(self.levels[self.codes])

    @cached_property
    def pixels(self) -> Array:
        """The picture that corners point into."""
        return all_orientations(self.codes) if self.augmented else self.codes

    @cached_property
    def levels(self) -> Floats:
        """The value of each code."""
        return (self.low + self.step * np.arange(int(self.codes.max()) + 1)).astype(np.float32)

    def located(self, corners: Ints, size: int) -> tuple[Array, Ints]:
        """A plane of codes that holds these patches, and their corners in it."""
        if "pixels" in vars(self) or not self.augmented or len(corners) * size**2 > FEW_PIXELS:
            return self.pixels, corners
        return turned_patches(self.codes, corners, size).reshape(-1, size), np.arange(len(corners)) * size**2

    def patches(self, corners: Ints, size: int) -> Floats:
        values = np.multiply(extract(*self.located(corners, size), size), self.step, dtype=np.float32)
        if self.low:
            values += self.low
        return values


class StoredAxes:
    """Unit vectors in 16 bits, as a file holds them. A part becomes floats when it is taken: few ever are."""

    UNIT = 32767

    def __init__(self, stored: Array) -> None:
        self.stored, self.shape = stored, stored.shape

    def __getitem__(self, part: Any) -> Floats:
        return np.asarray(np.multiply(self.stored[part], np.float32(1 / self.UNIT), dtype=np.float32))

    def __len__(self) -> int:
        return len(self.stored)

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Floats:
        return np.asarray(self[:], dtype)


@dataclass(frozen=True, eq=False)
class Gaussians:
    """One Gaussian for each of K clusters of patches with D pixels, by its R main directions."""

    shares: Floats
    """(K,), summing to 1."""
    means: Floats
    """(K, D)"""
    bases: Floats | StoredAxes
    """(K, R, D), orthonormal rows."""
    variances: Floats
    """(K, R), falling."""
    remainders: Floats
    """(K,), the variance in all other directions together."""

    def restricted(self, kept: Bools) -> "Gaussians":
        if kept.all():
            return self
        shares, *rest = (getattr(self, field.name)[kept] for field in fields(self))
        return Gaussians(shares / shares.sum(), *rest)

    @cached_property
    def pixel_variances(self) -> Floats:
        """(K, D), the diagonal of each covariance."""
        main = [variances @ self.bases[number] ** 2 for number, variances in enumerate(self.variances)]
        return np.asarray(main + self.remainders[:, None] / self.means.shape[1])


@dataclass(frozen=True, eq=False)
class PatchSet:
    """The examples of one patch size, in clusters; neighbouring clusters form a branch."""

    atlas: Atlas
    size: int
    corners: Ints
    """(N,), cluster by cluster, shuffled so that any first part of a cluster is a fair sample."""
    weights: Floats
    """(N,), how many patches of the clean images each example stands for."""
    cluster_starts: Ints
    """(K + 1,), into `corners`."""
    clusters: Gaussians
    branch_starts: Ints
    """(B + 1,), into the clusters."""
    branches: Gaussians
    novelty: Floats
    """(K,), the share of a cluster's variance that lies between an unseen patch and its nearest example."""
    nn_ratio: float
    """The squared distance to that nearest example, relative to a decoy's with the same statistics."""
    nn_ratios: Floats | None = None
    """(K,), the same for each cluster, where it was recorded: `nn_ratio` is their median."""

    @property
    def redundant(self) -> bool:
        """Whether the examples know more about each other than their clusters' Gaussians do."""
        return self.nn_ratio < REDUNDANT

    def members(self, cluster: int, limit: int | None = None) -> tuple[Ints, Floats]:
        """Corners of up to `limit` examples of a cluster, and their shares of it."""
        start, stop = self.cluster_starts[cluster : cluster + 2]
        weights = self.weights[start:stop]
        return self.corners[start:stop][:limit], sample_shares(weights, limit)

    def restricted(self, kept: Bools) -> "PatchSet | None":
        """With only these examples, if any. Clusters keep their Gaussians, or go if they are empty."""
        counts = np.add.reduceat(kept, self.cluster_starts[:-1], dtype=np.intp)
        left = counts > 0
        if not left.any():
            return None
        in_branch = np.add.reduceat(left, self.branch_starts[:-1], dtype=np.intp)
        return replace(
            self,
            corners=self.corners[kept],
            weights=self.weights[kept],
            cluster_starts=np.cumsum([0, *counts[left]]),
            clusters=self.clusters.restricted(left),
            branch_starts=np.cumsum([0, *in_branch[in_branch > 0]]),
            branches=self.branches.restricted(in_branch > 0),
            novelty=self.novelty[left],
            nn_ratios=None if self.nn_ratios is None else self.nn_ratios[left],
        )

    def patches(self, corners: Ints) -> Floats:
        return self.atlas.patches(corners, self.size)


def sample_shares(weights: Floats, limit: int | None) -> Floats:
    """Priority sampling: heavy examples stand for themselves, light ones also for those left out."""
    total, taken = weights.sum(), weights[:limit]
    if len(taken) < len(weights):
        level = total / len(taken)
        for _ in range(3):
            heavy = taken > level
            level = (total - taken[heavy].sum()) / max(len(taken) - np.count_nonzero(heavy), 1)
        taken = np.maximum(taken, level)
    return np.asarray(taken / taken.sum(), np.float32)


@dataclass(frozen=True)
class Builtin:
    """Names examples that ship with snis, and how they were made to look as a scan does."""

    name: str = "photographs"
    """Or `print`, or `worn` print; or `auto`, the photographs unless print fits better."""
    softness: float = 0.0
    """The standard deviation of the scanner's own blur, which is kept."""
    turns: int = 0
    """Quarter turns anticlockwise."""
    jpeg: tuple[int, float, float] | None = None
    """They are paired with JPEGs of this quality, with ink and paper at these levels of 8 bits."""

    @property
    def is_print(self) -> bool:
        return self.name in ("print", "worn")


@dataclass(frozen=True, eq=False)
class Index:
    """Clean examples, clustered at one or more patch sizes. Make one with `build_index`."""

    patch_sets: tuple[PatchSet, ...]
    """By rising patch size."""
    white: float
    """The value, in the examples' own units, that stands for white."""
    images: int
    clustering: str
    seed: int
    recorded_crops: Crops | None = None
    """Read them as `crops`."""
    provenance: Provenance = UNRECORDED
    degraded: Atlas | None = None
    """The degraded images of training pairs, where `atlas` has the clean ones: corners serve both."""
    degraded_white: float | None = None
    """The value in their own units that is 1 in `degraded`: their full scale, however grey the page."""
    format: int = FORMAT
    """Of the file that it came from."""
    left_out: bool = False
    """Whether it was learnt from the very images that it will serve, less each one's own examples."""
    builtin: Builtin | None = None

    @property
    def atlas(self) -> Atlas:
        return self.patch_sets[0].atlas

    @property
    def result_white(self) -> float | None:
        """The white that results get, if the pairs' clean images have the larger scale: long exposures."""
        short = self.degraded_white
        # A white of 1 only says that the copies were floats.
        return self.white if short and short != 1 and short < self.white else None

    @cached_property
    def crops(self) -> Crops:
        if self.recorded_crops is not None:
            return self.recorded_crops
        examples = [(patch_set.size, patch_set.corners, patch_set.weights) for patch_set in self.patch_sets]
        return recover_crops(self.atlas.codes.shape, self.atlas.augmented, examples)

    @cached_property
    def crop_numbers(self) -> Ints:
        """For each pixel of `atlas.pixels`, flat, its crop or -1."""
        numbers = self.crops.numbers(self.atlas.codes.shape)
        return (all_orientations(numbers) if self.atlas.augmented else numbers).ravel()

    def of_crops(self, kept: Bools) -> "Index | None":
        """With only the examples that lie in these crops, if there are any."""
        patch_sets = (
            patch_set.restricted(kept[self.crop_numbers[patch_set.corners]]) for patch_set in self.patch_sets
        )
        left = tuple(filter(None, patch_sets))
        return replace(self, patch_sets=left, recorded_crops=self.crops) if left else None

    def without_sources(self, sources: tuple[int, ...]) -> "Index | None":
        """Less the examples that were learnt from these noisy images; None if that leaves none."""
        if not len(sources) or not (own := np.isin(self.crops.sources, sources)).any():
            return self
        others = self.of_crops(~own)
        return replace(others, left_out=True) if others else None

    def map_crops(
        self, function: Callable[[Floats], Floats], reach: int = 0, atlas: Atlas | None = None
    ) -> Floats:
        """A plane like `atlas.pixels`, so for the same corners, with `function` of each crop in its place.

        `function` gets a crop's values with `reach` more on every side, and returns as many. Those
        are its image's own where the index has them, and else mirrored. It sees each orientation of
        an augmented index in turn. `atlas` may be another of the same layout, such as `degraded`.
        """
        atlas = atlas or self.atlas
        values, orientations = atlas.values(), range(8 if atlas.augmented else 1)
        return np.concatenate([self.crops.mapped(values, function, reach, each) for each in orientations])
