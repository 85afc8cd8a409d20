"""The image sets and their indexes. docs/measurements.md gives the layout of the data folder."""

import argparse
import tempfile
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from itertools import islice
from pathlib import Path

import numpy as np

from benchmarks.commands import print_table, run, write_all
from benchmarks.pictures import centre, pictures
from snis_cli.batch.jobs.textpage import text_page

# A quick run sees the middle of one picture of each set, so many pixels a side, and builds tiny indexes.
QUICK_SIDE, QUICK_INDEX = 96, ("--clusters", 8, "--max-patches", 10_000)
# The first so many whole fingerprints are examples. They are of other fingers than the rest.
EXAMPLE_PRINTS = 24
EXAMPLE_PAGES, TEST_PAGES = range(20), range(20, 32)

Table = Iterable[list[str]]
"""The first row is the heading."""


@dataclass(frozen=True)
class Sets:
    data: Path
    indexes: Path
    quick: bool = False

    def folder(self, name: str) -> Path:
        if not (self.data / name).is_dir():
            raise SystemExit(f"{self.data / name} is no folder; docs/measurements.md gives the layout")
        return self.data / name

    def chosen(self, images: Iterable[np.ndarray]) -> list[np.ndarray]:
        return [centre(image, QUICK_SIDE) for image in islice(images, 1)] if self.quick else list(images)

    def read(self, name: str, side: int | None = None) -> list[np.ndarray]:
        """The pictures in a folder such as `orl/test`, or their middles."""
        return self.chosen(centre(each, side) if side else each for each in pictures(self.folder(name)))

    def rendered(self) -> list[np.ndarray]:
        return self.chosen(map(text_page, TEST_PAGES))

    def whole_prints(self, count: int) -> list[np.ndarray]:
        whole = pictures(self.folder("fingerprints/clean"))
        return self.chosen(islice(whole, EXAMPLE_PRINTS, EXAMPLE_PRINTS + count))

    def index(self, name: str) -> Path:
        """As `snis index` builds it with no flags, unless it is there already."""
        path = self.indexes / f"{name}{'-quick' * self.quick}.h5"
        if not path.exists():
            self.indexes.mkdir(parents=True, exist_ok=True)
            with tempfile.TemporaryDirectory() as work:
                examples = self._examples(name, Path(work))
                run("snis_cli", "index", *examples, "-o", path, *QUICK_INDEX * self.quick, watched=False)
        return path

    def _examples(self, name: str, work: Path) -> list[object]:
        if name == "rendered":
            return [write_all(work, list(map(text_page, EXAMPLE_PAGES)), np.uint8)]
        clean, damaged = self.folder(f"{name}/clean"), self.data / name / "damaged"
        if name == "fingerprints":
            return [write_all(work, list(islice(pictures(clean), EXAMPLE_PRINTS)), np.uint8)]
        return [clean, "--damaged", damaged] if damaged.is_dir() else [clean]


def parser_for(description: str | None) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(description=description, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("data", type=Path, help="the folder of image sets; see docs/measurements.md")
    parser.add_argument("--indexes", type=Path, help="keep indexes in this folder, and reuse those in it")
    parser.add_argument("--quick", action="store_true", help="only prove that it runs, on tiny inputs")
    return parser


def print_tables(description: str | None, *tables: Callable[[Sets], Table]) -> None:
    """The command line of one benchmark."""
    given = parser_for(description).parse_args()
    with tempfile.TemporaryDirectory() as work:
        for table in tables:
            rows = iter(table(Sets(given.data, given.indexes or Path(work), given.quick)))
            print_table(next(rows), rows)
