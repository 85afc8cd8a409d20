"""Clean images in, index out."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import partial

import numpy as np

from snis_cli.arrays import Array, Floats, Ints
from snis_cli.errors import SettingsError, SnisError
from snis_cli.index.cluster import split
from snis_cli.index.collect import Collection, collect
from snis_cli.index.gaussians import Moments, diagonalised, moments, pooled
from snis_cli.index.model import MAX_CLUSTERS, MAX_PATCH_SIZE, MAX_PATCHES, MAX_SIZES, Index, Scale, sample_shares
from snis_cli.index.select import select_patches
from snis_cli.parallel import ordered_map, single_threaded_blas, usable_cores
from snis_cli.patches import groups

PATCH_SIZES = (8, 16)
PATCHES = 1_000_000
RANK = 96
FIT_EXAMPLES = 20_000


@dataclass(frozen=True)
class IndexSettings:
    """How to build an index. What is left as None is chosen to suit the examples."""

    patch_sizes: tuple[int, ...] | None = None
    clusters: int | None = None
    """For each patch size."""
    max_patches: int | None = None
    """For each patch size; memory follows this and not the number of images."""
    clustering: str = "cem"
    """`cem` (classification-EM) or `kmeans`."""
    augment: bool = False
    """Add turned and mirrored copies, for pictures with no up and down."""
    seed: int = 0

    def __post_init__(self) -> None:
        ranges = [("--patch-size", size, 2, MAX_PATCH_SIZE) for size in self.patch_sizes or ()]
        for flag, value, low, high in [
            *ranges,
            ("--clusters", self.clusters, 1, MAX_CLUSTERS),
            ("--max-patches", self.max_patches, 1, MAX_PATCHES),
            ("--seed", self.seed, 0, 2**32 - 1),
        ]:
            if value is not None and not low <= value <= high:
                raise SettingsError(f"{flag} {value} is out of range; give {low} to {high}")
        if len(set(self.patch_sizes or ())) > MAX_SIZES:
            raise SettingsError(f"an index holds at most {MAX_SIZES} patch sizes; give fewer --patch-size")
        if self.clustering not in ("cem", "kmeans"):
            raise SettingsError(f"--clustering {self.clustering!r} is unknown; give cem or kmeans")


def build_index(
    images: Iterable[Array],
    settings: IndexSettings = IndexSettings(),  # noqa: B008 (frozen)
    *,
    jobs: int | None = None,
    progress: Callable[[int, int], None] | None = None,
) -> Index:
    """Cluster the patches of clean `images`, each (H, W) or (H, W, 3), read one at a time.

    Colour images are indexed by their brightness. `progress` is told the patches
    clustered so far and their total.
    """
    sizes = sorted(set(settings.patch_sizes or PATCH_SIZES))
    budget = settings.max_patches or PATCHES
    rng = np.random.default_rng(settings.seed)
    max_pixels = max(budget * (1 if settings.augment else 4), 2_000_000)
    collection = collect(images, sizes[-1] - 1, max_pixels, settings.augment, rng)
    chosen = {}
    for size in sizes:
        if size <= collection.shortest_side:
            chosen[size] = select_patches(collection, size, budget, rng)
        if size not in chosen or not len(chosen[size][0]):
            chosen.pop(size, None)
            if settings.patch_sizes or not chosen:
                raise SnisError(
                    f"the examples hold no whole {size} x {size} patch; "
                    "give larger images or a smaller --patch-size"
                )
    total, done = sum(len(corners) for corners, _, _ in chosen.values()), 0

    def advance(patches: int) -> None:
        nonlocal done
        done += patches
        if progress:
            progress(done, total)

    with single_threaded_blas():
        scales = tuple(
            _ScaleBuilder(collection, size, *patches, settings).build(jobs or usable_cores(), advance)
            for size, patches in chosen.items()
        )
    return Index(scales, collection.white, collection.images, settings.clustering, settings.seed)


@dataclass(frozen=True)
class _Cluster:
    rows: Ints
    moments: Moments
    novelty: float


@dataclass(frozen=True)
class _ScaleBuilder:
    collection: Collection
    size: int
    corners: Ints
    weights: Floats
    recurring: Array
    settings: IndexSettings

    def build(self, jobs: int, advance: Callable[[int], None]) -> Scale:
        """Split the patches into branches, then each branch into clusters."""
        count = len(self.corners)
        wanted = min(self.settings.clusters or int(np.clip(0.4 * np.sqrt(count), 1, 1024)), count)
        contrast = float(self._read(self.corners[:: count // 4000 + 1]).std()) or 1.0
        branches = self._split(np.arange(count), round(np.sqrt(wanted)), contrast)
        quotas = _apportion(wanted, np.array([len(rows) for rows in branches]))
        grow = partial(self._grow, contrast=contrast)
        grown = []
        for clusters in ordered_map(grow, zip(branches, quotas, strict=True), jobs):
            grown.append(clusters)
            advance(sum(len(cluster.rows) for cluster in clusters))
        flat = [cluster for clusters in grown for cluster in clusters]
        rows = np.concatenate([cluster.rows for cluster in flat])
        return Scale(
            sheet=self.collection.sheet,
            size=self.size,
            corners=self.corners[rows],
            weights=self.weights[rows],
            cluster_starts=np.cumsum([0] + [len(cluster.rows) for cluster in flat]),
            clusters=diagonalised((cluster.moments for cluster in flat), RANK),
            branch_starts=np.cumsum([0] + [len(clusters) for clusters in grown]),
            branches=diagonalised((pooled([c.moments for c in clusters]) for clusters in grown), RANK),
            novelty=np.array([cluster.novelty for cluster in flat], np.float32),
        )

    def _read(self, corners: Ints) -> Floats:
        return self.collection.sheet.patches(corners, self.size)

    def _split(self, rows: Ints, count: int, contrast: float) -> list[Ints]:
        how = self.settings
        labels = split(self._read, self.corners[rows], count, how.clustering, contrast, how.seed)
        return [rows[members] for _, members in groups(labels)]

    def _grow(self, branch: tuple[Ints, int], contrast: float) -> list[_Cluster]:
        return [self._summarise(rows) for rows in self._split(*branch, contrast)]

    def _summarise(self, rows: Ints) -> _Cluster:
        rng = np.random.default_rng([self.settings.seed, rows[0]])
        rows = rows[np.argsort((1 - rng.random(len(rows))) / self.weights[rows], kind="stable")]
        fitted = rows[:FIT_EXAMPLES]
        patches = self._read(self.corners[fitted])
        _, mean, covariance = moments(patches, sample_shares(self.weights[rows], FIT_EXAMPLES))
        total = float(self.weights[rows].sum(dtype=np.float64))
        gap = self._gap(fitted, patches - mean, rng)
        return _Cluster(rows, (total, mean, covariance), min(gap / (float(covariance.trace()) + 1e-12), 1))

    def _gap(self, rows: Ints, patches: Floats, rng: np.random.Generator) -> float:
        """The mean squared distance from a patch to the nearest example of another image."""
        crops = self.collection.crops.ravel()[self.corners[rows]]
        origin = self.collection.sources[crops] if self.collection.images >= 8 else crops
        weights = self.weights[rows].astype(np.float64)
        probes = rng.choice(len(rows), 64, p=weights / weights.sum())
        energy = np.einsum("nd,nd->n", patches, patches)
        distances = energy[probes, None] + energy - 2 * patches[probes] @ patches.T
        distances[origin[probes, None] == origin] = np.inf
        nearest = distances.min(axis=1).clip(0, energy[probes] + energy.mean())
        return float(np.where(self.recurring[rows[probes]], 0, nearest).mean())


def _apportion(total: int, sizes: Ints) -> list[int]:
    """Share `total` clusters among branches by their sizes, at least one each."""
    bounds = np.round(np.cumsum(sizes) / sizes.sum() * (total - len(sizes))).astype(int)
    return [int(share) + 1 for share in np.diff(bounds, prepend=0)]
