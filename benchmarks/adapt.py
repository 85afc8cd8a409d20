"""What adapting the examples costs in time, and gains in dB.

    python -m benchmarks.adapt FOLDER [--sigma S] [--index INDEX.h5] [--only search|moved|noisy]

FOLDER holds 8-bit grey images: examples in `clean/` and other pictures in `test/`. Times are seconds
of CPU on one core.
"""

import argparse
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import TypeVar
from unittest import mock

import numpy as np
from scipy import ndimage

from benchmarks.pictures import pictures, psnr
from snis_cli import Index, Noise, build_index, open_index, restore
from snis_cli.prior.warp import Geometry
from snis_cli.restoration import learn
from snis_cli.restoration.planning import example_fit

Result = TypeVar("Result")
MOVES = {
    "skewed by 1 degree": partial(ndimage.rotate, angle=1, reshape=False, order=5, mode="reflect"),
    "1.5 times the size": partial(ndimage.zoom, zoom=1.5, order=5),
    "on its side": np.rot90,
}


def timed(work: Callable[[], Result]) -> tuple[Result, float]:
    start = time.process_time()
    return work(), time.process_time() - start


def degraded(images: list[np.ndarray], noise: Noise, seed: int) -> list[np.ndarray]:
    rng = np.random.default_rng(seed)
    return [noise.simulate(image, rng).astype(np.float32) for image in images]


def mean_psnr(truth: list[np.ndarray], index: Index | None, noise: Noise) -> float:
    results = (restore(image, index, noise, jobs=1).image for image in degraded(truth, noise, 0))
    return float(np.mean([psnr(*pair) for pair in zip(results, truth, strict=True)]))


def search(truth: list[np.ndarray], index: Index, noise: Noise) -> None:
    """The search is timed inside the restores, so that both meet the same machine."""
    real, spent = example_fit.find_geometry, []

    def watched(*arguments: object) -> Geometry:
        geometry, seconds = timed(lambda: real(*arguments))
        spent.append(seconds)
        return geometry

    with mock.patch.object(example_fit, "find_geometry", watched):
        for when in ("a new process", "later in a batch"):
            spent.clear()
            _, total = timed(lambda: mean_psnr(truth, index, noise))
            print(f"search, {when}: {total / (total - sum(spent)):.2f} times the time without it (aim: 1.15)")


def moves(truth: list[np.ndarray], index: Index, noise: Noise) -> None:
    for name, move in MOVES.items():
        moved = [move(image).clip(0, 255) for image in truth]
        found, seconds = timed(partial(mean_psnr, moved, index, noise))
        print(f"{name}: {found:.2f} dB in {seconds:.1f} s; built-in {mean_psnr(moved, None, noise):.2f} dB")


def learning(clean: list[np.ndarray], truth: list[np.ndarray], noise: Noise) -> None:
    folder = degraded(clean, noise, 1)
    index, seconds = timed(lambda: build_index(folder, noisy=True, jobs=1))
    _, building = timed(lambda: build_index(folder, jobs=1))
    _, restoring = timed(lambda: [restore(image, index, jobs=1) for image in folder])
    restoring *= min(learn.MOST_PIXELS / sum(image.size for image in folder), 1)
    print(
        f"--noisy: {seconds:.0f} s, {seconds / (5 * building + 2 * restoring):.2f} times five builds of "
        f"{building:.0f} s and two restores of {restoring:.0f} s (aim: 1); "
        f"{mean_psnr(truth, index, noise):.2f} dB; built-in {mean_psnr(truth, None, noise):.2f} dB"
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--sigma", type=float, default=30)
    parser.add_argument("--index", type=Path, help="an index of FOLDER/clean, to save building it")
    parser.add_argument("--only", choices=["search", "moved", "noisy"])
    args = parser.parse_args()
    clean, truth = ([image * 1.0 for image in pictures(args.folder / name)] for name in ("clean", "test"))
    noise = Noise(sigma=args.sigma, peak=255)
    if args.only != "noisy":
        index = open_index(args.index) if args.index else build_index(clean)
        for name, measure in ("search", search), ("moved", moves):
            if args.only in (None, name):
                measure(truth, index, noise)
    if args.only in (None, "noisy"):
        learning(clean, truth, noise)


if __name__ == "__main__":
    main()
