"""Build an index file from image files, carrying on past those that cannot be read."""

import os
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

from snis_cli.arrays import Array
from snis_cli.batch.plan import refuse_replacing
from snis_cli.batch.sources import find_images
from snis_cli.batch.task import Outcome, Progress, failure, make_folder_for
from snis_cli.errors import SettingsError, SnisError
from snis_cli.imagefile import open_image
from snis_cli.imagefile.formats import BY_EXTENSION
from snis_cli.index.build import IndexSettings, build_index
from snis_cli.index.model import Index
from snis_cli.index.store import save_index


@dataclass(frozen=True)
class Indexed:
    index: Index
    read: int
    passed_over: int


def index_files(
    inputs: Sequence[Path],
    output: Path,
    settings: IndexSettings,
    *,
    jobs: int | None = None,
    progress: Progress | None = None,
    on_failure: Callable[[Outcome], None] = lambda outcome: None,
) -> Indexed:
    # "-o *.png", with the index's name forgotten, must not cost the first image.
    if os.path.isdir(output) or output.suffix.lower() in BY_EXTENSION:
        raise SettingsError(f"--output {output} names a folder or an image; give a file such as examples.h5")
    found = find_images(inputs)
    refuse_replacing((source.path for source in found.sources), [output])
    make_folder_for(output)
    failures: list[Outcome] = []

    def planes() -> Iterator[Array]:
        for source in found.sources:
            try:
                if source.problem:
                    raise SnisError(source.problem)
                with open_image(source.path) as image:
                    yield from image.planes()
            except Exception as error:
                failures.append(failure(source.path, error))
                on_failure(failures[-1])
        if len(failures) == len(found.sources):
            raise SnisError(f"{output}: not written, because no image could be read; check the inputs")

    index = build_index(planes(), settings, jobs=jobs, progress=progress)
    save_index(index, output)
    return Indexed(index, len(found.sources) - len(failures), found.passed_over)
