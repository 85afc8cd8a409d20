"""`--report`: where spoilt results rank in a batch of 50; and the page's size and time for a large batch.

    python -m benchmarks.review CLEAN... [--files 2000] [--keep FOLDER]

CLEAN are folders of 8-bit pictures, from which crops are cut. Five of the 50 are spoilt in each of three
ways: by wrong flags in an earlier run, which the report's run skips; by having another sigma or blur than the
flags say; and by being of another kind than the index.
"""

import argparse
import re
import resource
import tempfile
from collections.abc import Iterator
from pathlib import Path

import imageio.v3 as iio
import numpy as np
from scipy import ndimage

from benchmarks.commands import print_table, restore, run, write_all
from snis_cli.batch.jobs.textpage import text_page

COUNT, SIDE = 50, 128
SETS = ("photos", "colour", "microscopy", "fingerprints")
HEADING = ["Spoilt by", "Ranks of the five", "Others called doubtful"]


def crops(folders: list[Path], count: int, rng: np.random.Generator) -> list[np.ndarray]:
    paths = sorted(path for folder in folders for path in folder.rglob("*.png"))
    pictures = [iio.imread(paths[at]) for at in rng.permutation(len(paths))[:COUNT]]
    pictures = [picture for picture in pictures if min(picture.shape[:2]) >= SIDE]
    found = []
    for picture in (pictures[at % len(pictures)] for at in range(count)):
        top, left = (rng.integers(side - SIDE + 1) for side in picture.shape[:2])
        found.append(picture[top : top + SIDE, left : left + SIDE] * 1.0)
    return found


def noisy(clean: np.ndarray, sigma: float, rng: np.random.Generator, blur: float = 0) -> np.ndarray:
    seen = ndimage.gaussian_filter(clean, blur, axes=(0, 1)) + rng.normal(0, sigma, clean.shape)
    return seen.round().clip(0, 255)


def ranks(folder: Path, *flags: object) -> list[str]:
    """Those of the first five files, and the count of doubtful ones among the rest."""
    page = folder / "report.html"
    run(
        "snis_cli",
        "restore",
        folder / "in",
        "-o",
        folder / "out",
        "--skip-existing",
        "--report",
        page,
        *flags,
    )
    cards = re.findall(r'<article class="(\w+)".*?(\d{4})\.tif</bdi>', page.read_text(), re.DOTALL)
    order = [int(number) for _, number in cards]
    others = sum(state == "doubtful" and int(number) >= 5 for state, number in cards)
    return [", ".join(str(order.index(number) + 1) for number in range(5)), str(others)]


def earlier_run(clean: list[np.ndarray], folder: Path, index: Path, rng: np.random.Generator) -> list[str]:
    sigmas = [10] * 5 + rng.uniform(5, 30, len(clean) - 5).tolist()
    write_all(folder / "in", [noisy(*each, rng) for each in zip(clean, sigmas, strict=True)], np.uint8)
    # The default method would set such examples aside.
    others = ("--index", index, "--method", "paper")
    for at, flags in enumerate([("--sigma", 25), ("--sigma", 40), ("--blur", 1.5), ("--blur", 2.5), others]):
        restore(folder / f"in/{at:04}.tif", folder / f"out/{at:04}.tif", None, *flags)
    return ["Wrong flags in an earlier run", *ranks(folder)]


def one_run(clean: list[np.ndarray], folder: Path, rng: np.random.Generator) -> list[str]:
    truths = [(4, 1.5), (2, 1.5), (10, 0), (10, 0.5), (20, 1.5)] + [(10, 1.5)] * (len(clean) - 5)
    planes = [noisy(each, sigma, rng, blur) for each, (sigma, blur) in zip(clean, truths, strict=True)]
    write_all(folder / "in", planes, np.uint8)
    return ["Another sigma or blur than told", *ranks(folder, "--sigma", 10, "--blur", 1.5)]


def among_pages(clean: list[np.ndarray], folder: Path, index: Path, rng: np.random.Generator) -> list[str]:
    pages = [text_page(50 + at, (SIDE, SIDE)) for at in range(len(clean) - 5)]
    write_all(folder / "in", [noisy(each, 15, rng) for each in clean[:5] + pages], np.uint8)
    return ["Pictures among indexed pages", *ranks(folder, "--index", index)]


def ranking(clean: list[np.ndarray], folder: Path, rng: np.random.Generator) -> Iterator[list[str]]:
    pages = write_all(folder / "pages", [text_page(seed, (192, 192)) for seed in range(4)], np.uint8)
    run("snis_cli", "index", pages, "-o", index := folder / "text.h5")
    yield earlier_run(clean, folder / "earlier", index, rng)
    yield one_run(clean, folder / "told", rng)
    yield among_pages(clean, folder / "text", index, rng)


def cost(clean: list[np.ndarray], folder: Path, rng: np.random.Generator) -> list[str]:
    """The report's CPU time is what it adds to a run without it."""
    source, page = (
        write_all(folder / "many", [noisy(each, 15, rng) for each in clean], np.uint8),
        folder / "many.html",
    )
    seconds = []
    for flags in ((), ("--report", page)):
        start = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])
        restore(source, folder / "restored", None, *flags)
        seconds.append(sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]) - start)
    return [str(len(clean)), f"{page.stat().st_size / 1e6:.1f}", *(f"{each:.1f}" for each in seconds)]


def table(data: Path, quick: bool = False) -> list[list[str]]:
    rng = np.random.default_rng(0)
    clean = crops([data / name / "test" for name in SETS], 7 if quick else COUNT, rng)
    with tempfile.TemporaryDirectory() as name:
        return [HEADING, *([one_run(clean, Path(name), rng)] if quick else ranking(clean, Path(name), rng))]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("clean", nargs="+", type=Path)
    parser.add_argument("--files", type=int, default=2000, help="in the large batch; 0 for none")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--keep", type=Path, help="a new folder for the batches and their reports")
    given = parser.parse_args()
    rng = np.random.default_rng(given.seed)
    with tempfile.TemporaryDirectory() as name:
        folder = given.keep or Path(name)
        rows = ranking(crops(given.clean, COUNT, rng), folder, rng)
        print_table(HEADING, rows)
        if given.files:
            row = cost(crops(given.clean, given.files, rng), folder, rng)
            print_table(("Files", "Page, MB", "CPU seconds without", "With"), [row])


if __name__ == "__main__":
    main()
