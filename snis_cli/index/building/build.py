"""Clean images in, index out."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from itertools import chain, islice
from numbers import Integral

import numpy as np

from snis_cli.arrays import Array
from snis_cli.errors import SettingsError, SnisError
from snis_cli.index.building.collect import Collection, collect
from snis_cli.index.building.pairs import paired
from snis_cli.index.building.pieces import Example
from snis_cli.index.building.select import select_patches
from snis_cli.index.building.tree import PatchSetBuilder
from snis_cli.index.model import (
    FORMAT,
    MAX_CLUSTERS,
    MAX_PATCH_SIZE,
    MAX_PATCHES,
    MAX_SIZES,
    RENDERED_FORMAT,
    Index,
)
from snis_cli.levels import as_plane
from snis_cli.parallel import checked_jobs, single_threaded_blas

PATCH_SIZES = (8, 16)
PATCHES = 1_000_000
# A cluster costs the same however few patches it holds. Beyond so many clusters, each needs so many patches.
FEW_CLUSTERS, CLUSTER_PATCHES = 256, 32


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
            if not isinstance(value, Integral | None):
                raise SettingsError(f"{flag} {value!r} is not a whole number; give {low} to {high}")
            if value is not None and not low <= value <= high:
                raise SettingsError(f"{flag} {value} is out of range; give {low} to {high}")
        if len(set(self.patch_sizes or ())) > MAX_SIZES:
            raise SettingsError(f"an index holds at most {MAX_SIZES} patch sizes; give fewer --patch-size")
        if self.clustering not in ("cem", "kmeans"):
            raise SettingsError(f"--clustering {self.clustering!r} is unknown; give cem or kmeans")

    @property
    def sizes(self) -> list[int]:
        return sorted(set(map(int, self.patch_sizes or PATCH_SIZES)))

    @property
    def budget(self) -> int:
        return int(self.max_patches or PATCHES)

    @property
    def max_pixels(self) -> int:
        """Of the images, to choose the patches from."""
        return max(self.budget * (1 if self.augment else 4), 2_000_000)


Progress = Callable[[int, int], None]


def examples_of(
    images: Iterable[Array | Index], damaged: Iterable[Array] | None
) -> Iterator[Example | Index]:
    degraded = iter(() if damaged is None else damaged)
    for number, image in enumerate(images):
        if isinstance(image, Index):
            yield image
        elif damaged is None:
            yield Example.of(as_plane(image))
        elif (degraded_image := next(degraded, None)) is None:
            raise SnisError(f"image {number} has no damaged copy; give one for each image")
        else:
            try:
                yield paired(as_plane(image), as_plane(degraded_image))
            except SnisError as error:
                raise SnisError(f"image {number}: {error}") from None
    if next(degraded, None) is not None:
        raise SnisError("there are more damaged copies than images; give one for each image")


def index_examples(
    inputs: Iterable[Example | Index],
    settings: IndexSettings,
    jobs: int | None,
    progress: Progress | None = None,
) -> Index:
    jobs = checked_jobs(jobs)
    inputs = iter(inputs)
    first = list(islice(inputs, 1))
    if first and isinstance(first[0], Index):
        settings = inherited(settings, first[0])
    rng = np.random.default_rng(settings.seed)
    collection = collect(
        chain(first, inputs), settings.sizes[-1] - 1, settings.max_pixels, settings.augment, rng
    )
    return cluster(collection, settings, rng, jobs, progress)


def inherited(settings: IndexSettings, index: Index) -> IndexSettings:
    """An index that grows keeps its patch sizes and orientations, and has room for more than it held."""
    held = max(len(patch_set.corners) for patch_set in index.patch_sets)
    return replace(
        settings,
        patch_sizes=settings.patch_sizes or tuple(patch_set.size for patch_set in index.patch_sets),
        max_patches=settings.max_patches or max(held, 2 * PATCHES),
        augment=settings.augment or index.atlas.augmented,
    )


def cluster(
    collection: Collection,
    settings: IndexSettings,
    rng: np.random.Generator,
    jobs: int,
    progress: Progress | None = None,
) -> Index:
    selections = []
    for size in settings.sizes:
        selection = select_patches(collection, size, settings.budget, rng)
        if len(selection.corners):
            selections.append(selection)
        elif settings.patch_sizes or not selections:
            raise SnisError(
                f"the examples hold no whole {size} x {size} patch; "
                "give larger images or a smaller --patch-size"
            )
    fewest = min(len(selection.corners) for selection in selections)
    if (settings.clusters or 0) > (most := max(fewest // CLUSTER_PATCHES, FEW_CLUSTERS)):
        raise SettingsError(
            f"--clusters {settings.clusters} is too many for {fewest:,} distinct patches; "
            f"give at most {most}, or more examples"
        )
    total, done = sum(len(selection.corners) for selection in selections), 0

    def advance(patches: int) -> None:
        nonlocal done
        done += patches
        if progress:
            progress(done, total)

    with single_threaded_blas():
        patch_sets = tuple(
            PatchSetBuilder(collection, selection, settings.clustering, settings.seed).build(
                settings.clusters, jobs, advance
            )
            for selection in selections
        )
    return Index(
        patch_sets,
        collection.white,
        collection.images,
        settings.clustering,
        int(settings.seed),
        collection.crops,
        collection.provenance,
        collection.degraded,
        collection.degraded_white,
        RENDERED_FORMAT if collection.provenance.rendered else FORMAT,
    )
