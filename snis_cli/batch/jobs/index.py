"""Build an index file from image files and earlier indexes, carrying on past images that cannot be read."""

import codecs
import math
import os
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from itertools import chain
from pathlib import Path

from snis_cli.arrays import Pixels
from snis_cli.batch.partners import Partners
from snis_cli.batch.sources import Found, Source, find_images
from snis_cli.batch.task import Outcome, Progress, failure, make_folder_for
from snis_cli.batch.worklist import refuse_replacing
from snis_cli.damage.noise import Noise
from snis_cli.errors import SettingsError, SnisError
from snis_cli.imagefile import ImageFile, NoPictureError, open_image
from snis_cli.imagefile.registry import BY_EXTENSION
from snis_cli.index.building.build import IndexSettings, index_examples
from snis_cli.index.building.lettering import rendered
from snis_cli.index.building.pairs import paired
from snis_cli.index.building.pieces import Example
from snis_cli.index.model import Index
from snis_cli.index.store import is_index, open_index, save_index
from snis_cli.restoration.learn import learn
from snis_cli.restoration.pages.wear import with_wear

# A larger plane is read in bands. And the start of a text is enough.
HELD_VALUES, TEXT_BYTES = 2**24, 2**20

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
    fonts: Sequence[Path] = (),
    text: Path | None = None,
    worn: bool = False,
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
    read = chain((source.path for source in found.sources), degraded.values(), fonts, [text] if text else [])
    refuse_replacing(read, [output])
    pages = rendered(fonts, _text_in(text) if text else None, settings.seed, worn)
    make_folder_for(output)
    failures: list[Outcome] = []
    shifts: Shifts = []
    empty: list[Source] = []

    def planes(source: Source) -> Iterator[Example]:
        """Each is read through once here, for its digest, so that a fault costs only its file."""
        try:
            if source.problem:
                raise SnisError(source.problem)
            with open_image(source.path) as image:
                yield from map(Example.of, _planes(image))
        except NoPictureError:
            empty.append(source)
        except Exception as error:
            failures.append(failure(source.path, error))
            on_failure(failures[-1])

    def examples() -> Iterator[Example | Index]:
        yield from _indexes(earlier, True if damaged or worn else False if others or fonts else None)
        for source in found.sources:
            if source in degraded:
                yield from _pairs(planes(source), degraded[source], shifts)
            else:
                yield from planes(source)
        if found.sources and len(failures) + len(empty) == len(found.sources):
            raise SnisError(f"{output}: not written, because no image could be read; check the inputs")
        yield from pages

    if noise is None:
        index = index_examples(
            with_wear(examples(), settings.seed) if worn else examples(), settings, jobs, progress
        )
    else:
        index = learn(examples(), settings, noise, jobs, progress)
    save_index(index, output)
    files = len(earlier) + len(fonts) + len(found.sources) - len(failures) - len(empty)
    return Indexed(index, files, found.passed_over + len(empty), shifts)


def _planes(image: ImageFile) -> Iterator[Pixels]:
    return (plane if math.prod(plane.shape) > HELD_VALUES else plane[:, :] for plane in image.lazy_planes())


def _text_in(path: Path) -> str:
    try:
        with open(path, "rb") as file:
            start = file.read(TEXT_BYTES)
        encoding = "utf-16" if start[:2] in (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE) else "utf-8-sig"
        return codecs.getincrementaldecoder(encoding)().decode(start, final=len(start) < TEXT_BYTES)
    except OSError as error:
        raise SnisError(f"{path}: cannot read the text ({error.strerror}); check the path") from None
    except UnicodeError:
        raise SnisError(f"{path}: is not plain text in UTF-8; save it so") from None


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


def _pairs(clean: Iterator[Example], degraded_image: Path, shifts: Shifts) -> Iterator[Example]:
    try:
        with open_image(degraded_image) as image:
            damaged, count = _planes(image), 0
            for count, each in enumerate(clean, 1):
                if count <= len(image.layouts):
                    example = paired(each.planes[0], next(damaged))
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
