"""What undoing a blur costs beside denoising, and how well `--blur auto` finds it.

    python -m benchmarks.blur FOLDER [--builtin] [--images N]

FOLDER holds grey 8-bit images: examples in `clean/` and other pictures in `test/`. Times are
seconds of CPU for whole commands on one core.
"""

import argparse
import os
import tempfile
from collections.abc import Iterator
from itertools import cycle, islice
from pathlib import Path

import numpy as np

from benchmarks.commands import mean_psnr, print_table, run, with_gaussian_noise, write_all
from benchmarks.pictures import centre, pictures, psnr
from snis_cli import Index, RestoreSettings, open_index, restore
from snis_cli.damage.operator import Operator
from snis_cli.index.store import builtin_index
from snis_cli.restoration.pipeline import prepare

SIGMA, SIDE = 5, 256
CASES = {
    "noise only": Operator(),
    "blur 1.6": Operator(1.6),
    "blur 0.8, half the size": Operator(0.8, None, 2),
}
WIDTHS = (0.8, 1.1, 1.5, 2.0, 2.5)


def measured(*words: object) -> tuple[float, float]:
    """Seconds of CPU, and mebibytes."""
    before = sum(os.times()[2:4])
    cost = run("snis_cli", *words, "--jobs", 1, "--quiet")
    return sum(os.times()[2:4]) - before, cost.mebibytes


def costs(truth: list[np.ndarray], index: list[object], work: Path) -> Iterator[list[str]]:
    """The first image's time holds that of preparing the keys."""
    usual = 0.0
    for number, (name, operator) in enumerate(CASES.items()):
        images = with_gaussian_noise([operator.simulate(clean) for clean in truth], SIGMA)
        folder, results = write_all(work / f"in{number}", images), work / f"out{number}"
        flags = [
            *index,
            "--sigma",
            SIGMA,
            "--peak",
            255,
            "--blur",
            operator.blur,
            "--upscale",
            operator.factor,
        ]
        first, _ = measured("restore", folder / "0000.tif", "-o", work / "one.tif", *flags)
        seconds, mebibytes = measured("restore", folder, "-o", results, *flags)
        usual = usual or seconds
        score = mean_psnr(results, truth)
        yield [
            name,
            f"{score:.2f}",
            f"{first:.1f}",
            f"{seconds:.1f}",
            f"{seconds / usual:.1f}",
            f"{mebibytes:.0f}",
        ]


def estimates(truth: list[np.ndarray], index: Index) -> Iterator[list[str]]:
    auto = RestoreSettings(blur="auto")
    for width in WIDTHS:
        images = with_gaussian_noise([Operator(width).simulate(clean) for clean in truth], SIGMA)
        found = np.array([prepare(image, index, None, settings=auto).plan.blur for image in images])
        yield [f"{width}", f"{found.min()} to {found.max()}", f"{np.abs(found / width - 1).max():.0%} off"]
    losses, sharp = [], []
    for clean, image in zip(truth, with_gaussian_noise(truth, SIGMA), strict=True):
        plain, blind = (restore(image, index, settings=each, jobs=1) for each in (RestoreSettings(), auto))
        losses.append(psnr(plain.image, clean) - psnr(blind.image, clean))
        sharp.append(blind.plan["blur"])
    yield ["0", f"{min(sharp)} to {max(sharp)}", f"{max(losses):.2f} dB lost"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--builtin", action="store_true", help="use the built-in index, and not FOLDER/clean")
    parser.add_argument("--images", type=int, default=12, help="in a batch; the pictures repeat")
    args = parser.parse_args()

    middles = (centre(picture, SIDE) for picture in pictures(args.folder / "test"))
    truth = [each[: len(each) // 2 * 2, : each.shape[1] // 2 * 2] for each in middles]
    with tempfile.TemporaryDirectory() as work:
        path = Path(work, "index.h5")
        if not args.builtin:
            print(f"Indexing: {measured('index', args.folder / 'clean', '-o', path)[0]:.1f} s\n")
        batch = list(islice(cycle(truth), args.images))
        print_table(
            ["Damage", "dB", "First image, s", "Batch, s", "Over denoising", "MiB"],
            costs(batch, [] if args.builtin else ["--index", path], Path(work)),
        )
        index = builtin_index() if args.builtin else open_index(path)
        print_table(["Blur", "Estimates", "At worst"], estimates(truth, index))


if __name__ == "__main__":
    main()
