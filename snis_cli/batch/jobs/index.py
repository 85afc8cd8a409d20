"""Build an index file from image files and earlier indexes, carrying on past images that cannot be read."""

import os
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from itertools import chain
from pathlib import Path

from snis_cli.arrays import Array
from snis_cli.batch.partners import Partners
from snis_cli.batch.sources import Found, Source, find_images
from snis_cli.batch.task import Outcome, Progress, failure, make_folder_for
from snis_cli.batch.worklist import refuse_replacing
from snis_cli.damage.noise import Noise
from snis_cli.errors import SettingsError, SnisError
from snis_cli.imagefile import open_image
from snis_cli.imagefile.registry import BY_EXTENSION
from snis_cli.index.building.build import IndexSettings, index_examples
from snis_cli.index.building.pairs import paired
from snis_cli.index.building.pieces import Example
from snis_cli.index.model import Index
from snis_cli.index.store import is_index, open_index, save_index
from snis_cli.restoration.learn import learn

Shifts = list[tuple[Path, tuple[int, int]]]


@dataclass(frozen=True)
class Indexed:
    index: Index
    read: int
    passed_over: int
    shifts: Shifts
    """The degraded images that were out of register, and how far down and to the right they lay."""


def index_files(
    inputs: Sequence[Path],
    output: Path,
    settings: IndexSettings,
    *,
    damaged: Path | None = None,
    noise: Noise | None = None,
    jobs: int | None = None,
    progress: Progress | None = None,
    on_failure: Callable[[Outcome], None] = lambda outcome: None,
) -> Indexed:
    """With a `noise` the images are noisy. A bad pair or index among the inputs stops the work."""
    # "-o *.png", with the index's name forgotten, must not cost the first image.
    if os.path.isdir(output) or output.suffix.lower() in BY_EXTENSION:
        raise SettingsError(f"--output {output} names a folder or an image; give a file such as examples.h5")
    earlier = [path for path in dict.fromkeys(inputs) if os.path.isfile(path) and is_index(path)]
    others = [path for path in inputs if path not in earlier]
    found = find_images(others, avoid=[damaged] if damaged else []) if others else Found((), 0)
    degraded = _degraded_copies(found.sources, damaged) if damaged else {}
    refuse_replacing(chain((source.path for source in found.sources), degraded.values()), [output])
    make_folder_for(output)
    failures: list[Outcome] = []
    shifts: Shifts = []

    def planes(source: Source) -> Iterator[Array]:
        try:
            if source.problem:
                raise SnisError(source.problem)
            with open_image(source.path) as image:
                yield from image.planes()
        except Exception as error:
            failures.append(failure(source.path, error))
            on_failure(failures[-1])

    def examples() -> Iterator[Example | Index]:
        yield from _indexes(earlier, True if damaged else False if others else None)
        for source in found.sources:
            if source in degraded:
                yield from _pairs(planes(source), degraded[source], shifts)
            else:
                yield from map(Example.of, planes(source))
        if failures and len(failures) == len(found.sources):
            raise SnisError(f"{output}: not written, because no image could be read; check the inputs")

    if noise is None:
        index = index_examples(examples(), settings, jobs, progress)
    else:
        index = learn(examples(), settings, noise, jobs, progress)
    save_index(index, output)
    return Indexed(index, len(earlier) + len(found.sources) - len(failures), found.passed_over, shifts)


def _indexes(paths: Sequence[Path], with_pairs: bool | None) -> Iterator[Index]:
    """All have training pairs or none has, as the other inputs do if there are any."""
    for path in paths:
        index = open_index(path)
        has_pairs = index.degraded is not None
        if with_pairs == (not has_pairs):
            raise SnisError(
                f"{path}: holds damaged copies, and the other inputs have none; give theirs with --damaged"
                if has_pairs
                else f"{path}: holds no damaged copies, and the other inputs do; index the pairs on their own"
            )
        with_pairs = has_pairs
        yield index


def _degraded_copies(sources: Sequence[Source], damaged: Path) -> dict[Source, Path]:
    partners, degraded = Partners(damaged, sources, "damaged", "damaged copy"), {}
    for source in sources:
        try:
            if not source.problem:
                degraded[source] = partners.of(source)
        except SnisError as error:
            raise SnisError(f"{source.path}: {error}") from None
    return degraded


def _pairs(clean: Iterator[Array], degraded_image: Path, shifts: Shifts) -> Iterator[Example]:
    try:
        with open_image(degraded_image) as image:
            damaged, count = image.planes(), 0
            for count, plane in enumerate(clean, 1):
                if count <= len(image.layouts):
                    example = paired(plane, next(damaged))
                    if any(example.record.shift):
                        shifts.append((degraded_image, example.record.shift))
                    yield example
            if count not in (0, len(image.layouts)):
                raise SnisError(
                    f"the damaged copy has {len(image.layouts)} planes and the clean image {count}; "
                    "give pairs of one size"
                )
    except Exception as error:
        raise SnisError(failure(degraded_image, error).error) from error
