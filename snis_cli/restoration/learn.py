"""Build an index from clean images, or learn one from noisy ones.

Noisy images are restored with the built-in index. Then each half of them is restored again with an index
of the other half's results, which knows their shapes but none of their noise.
"""

import heapq
import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from itertools import chain, pairwise
from os import PathLike

import numpy as np

from snis_cli.arrays import Array, Pixels
from snis_cli.damage.noise import Noise
from snis_cli.errors import SettingsError, SnisError
from snis_cli.index.building.build import IndexSettings, Progress, examples_of, index_examples, inherited
from snis_cli.index.building.collect import whites_of
from snis_cli.index.building.lettering import rendered
from snis_cli.index.building.pieces import Example, Record, Units
from snis_cli.index.model import Index
from snis_cli.levels import brightest
from snis_cli.parallel import checked_jobs, ordered_map
from snis_cli.restoration.api import restore
from snis_cli.restoration.pages.wear import with_wear

# Each further round smooths the examples more than it cleans them: a third cost 0.1 to 0.5 dB.
ROUNDS = 2
# Pixels a side of a tile, at most: enough to estimate a noise from, and one image can teach itself.
TILE = 256
# Of all the tiles that are kept. It bounds the time, since each is restored in every round.
MOST_PIXELS = 2_000_000
# Tiles of one noise share their prepared clusters, so estimates are rounded to powers of this.
NOISE_STEP = 1.06
# The indexes between rounds serve once, so they are made small.
PASSING_PATCHES = 200_000


def build_index(
    images: Iterable[Array | Index],
    settings: IndexSettings = IndexSettings(),  # noqa: B008 (frozen)
    *,
    damaged: Iterable[Array] | None = None,
    noisy: Noise | bool = False,
    fonts: Sequence[str | PathLike[str]] = (),
    text: str | None = None,
    worn: bool = False,
    jobs: int | None = None,
    progress: Progress | None = None,
) -> Index:
    """Cluster the patches of clean `images`, each (H, W) or (H, W, 3), read one at a time.

    Colour images are indexed by their brightness. An `Index` among them adds its examples, and if it
    comes first it supplies the settings that are left out. `damaged` holds a degraded copy of each image,
    in the same order. With `noisy` the examples are learnt from noisy images: give their `Noise`, or True
    to have it estimated. `fonts` are files in which examples of `text` are rendered. `worn` pairs all
    with simulated wear, for `flatten`. `progress` is told the steps done and their total.
    """
    check_sources(noisy is not False, damaged is not None, bool(fonts), text is not None, worn)
    if noisy is False:
        examples = chain(examples_of(images, damaged), rendered(fonts, text, settings.seed, worn))
        return index_examples(
            with_wear(examples, settings.seed) if worn else examples, settings, jobs, progress
        )
    if not isinstance(noisy, Noise | bool):
        raise SettingsError(f"a {type(noisy).__name__} is not a noise model; give a Noise, or True")
    return learn(examples_of(images, None), settings, Noise() if noisy is True else noisy, jobs, progress)


def check_sources(noisy: bool, damaged: bool, fonts: bool, text: bool, worn: bool) -> None:
    if noisy and damaged:
        raise SettingsError("--noisy and --damaged contradict each other; training pairs need clean images")
    if text and not fonts:
        raise SettingsError("--text is what a font prints; add --font, or drop it")
    if (fonts or worn) and (noisy or damaged):
        raise SettingsError("--font and --worn are for clean examples alone; drop --noisy and --damaged")


@dataclass(order=True)
class _Tile:
    priority: float
    noisy: Array = field(compare=False)
    example: Example = field(compare=False)
    """The best estimate so far, with black at 0."""
    noise: Noise = field(compare=False)


def learn(
    inputs: Iterable[Example | Index],
    settings: IndexSettings,
    noise: Noise,
    jobs: int | None,
    progress: Progress | None,
) -> Index:
    """The `Example`s are noisy. Indexes among them hold clean examples, which help from the second round."""
    jobs = checked_jobs(jobs)
    earlier: list[Index] = []
    tiles, images = _sample(inputs, earlier, noise, settings.seed)
    settings = inherited(settings, earlier[0]) if earlier else settings
    rounds, done = ROUNDS if len(tiles) > 1 else 1, 0
    # The last build counts as one more round.
    steps = max((rounds + 1) * len(tiles), 1)

    def improve(some: list[_Tile], index: Index | None) -> None:
        nonlocal done
        for _ in ordered_map(lambda tile: _restore(tile, index, noise), some, jobs):
            done += 1
            if progress:
                progress(done, steps)

    improve(tiles, None)
    _settle_whites(tiles, noise)
    halves = tiles[::2], tiles[1::2]
    passing = replace(
        settings, clusters=None, clustering="kmeans", max_patches=min(settings.budget, PASSING_PATCHES)
    )
    for teachers, learners in [halves, halves[::-1]] * (rounds - 1):
        index = index_examples(chain(earlier, (tile.example for tile in teachers)), passing, jobs)
        learners.sort(key=lambda tile: repr(tile.noise))
        improve(learners, replace(index, left_out=True))

    def clustered(patches: int, total: int) -> None:
        if progress:
            progress(done + (steps - done) * patches // total, steps)

    learnt = (replace(tile.example, record=replace(tile.example.record, rounds=rounds)) for tile in tiles)
    index = index_examples(chain(earlier, learnt), settings, jobs, clustered)
    return replace(index, images=index.images - len(tiles) + images)


def _sample(
    inputs: Iterable[Example | Index], earlier: list[Index], noise: Noise, seed: int
) -> tuple[list[_Tile], int]:
    """A fair sample of the tiles of the new images, in random order, and the number of those images."""
    rng, room = np.random.default_rng(seed), MOST_PIXELS
    tiles: list[_Tile] = []
    # A copy of an image would teach it its own noise.
    seen: set[bytes] = set()
    images = 0
    for given in inputs:
        if isinstance(given, Index):
            if given.degraded is not None:
                raise SnisError("an index of damaged copies cannot grow by noisy images; make one of each")
            earlier.append(given)
            seen.update(digest.tobytes() for digest in given.provenance.digests)
        elif given.record.digest not in seen:
            seen.add(given.record.digest)
            images += 1
            for pixels in _tiles_of(given.planes[0]):
                heapq.heappush(
                    tiles, _Tile(rng.random(), pixels, Example((), Record(given.record.digest)), noise)
                )
                room -= pixels.shape[0] * pixels.shape[1]
                while room < 0:
                    room += int(np.prod(heapq.heappop(tiles).noisy.shape[:2]))
    return sorted(tiles), images


def _tiles_of(plane: Pixels) -> Iterator[Array]:
    rows, columns = (np.linspace(0, length, -(-length // TILE) + 1).astype(int) for length in plane.shape[:2])
    for top, bottom in pairwise(rows):
        band = plane[int(top) : int(bottom), 0 : plane.shape[1]]
        for left, right in pairwise(columns):
            if np.isfinite(tile := band[:, left:right]).any(axis=(0, 1)).all():
                yield tile.copy()


def _restore(tile: _Tile, index: Index | None, given: Noise) -> None:
    result = restore(tile.noisy, index, tile.noise, uncertainty=False, jobs=1)
    image = np.where(np.isfinite(tile.noisy), result.image, np.nan)
    if tile.noisy.dtype.kind in "ui":
        limits = np.iinfo(tile.noisy.dtype)
        image = image.clip(limits.min, limits.max)
    tile.example = replace(tile.example, planes=(image - (given.black or 0),))
    tile.noise = result.noise


def _settle_whites(tiles: list[_Tile], given: Noise) -> None:
    """From now on images and examples share their scale, which need not be estimated again."""
    black = given.black or 0.0
    white = None if given.peak is None else given.peak - black
    units = [Units(tile.noisy.dtype.str[1:], brightest(tile.example.planes[0]), white) for tile in tiles]
    for tile, each in zip(tiles, whites_of(units).tolist(), strict=True):
        tile.example = replace(tile.example, white=each)
        sigma, gain = given.sigma or _rounded(tile.noise.sigma), given.gain or _rounded(tile.noise.gain)
        tile.noise = replace(tile.noise, sigma=sigma, gain=gain, peak=black + each, black=black)


def _rounded(estimate: float | None) -> float | None:
    return estimate and float(NOISE_STEP ** round(math.log(estimate, NOISE_STEP)))
