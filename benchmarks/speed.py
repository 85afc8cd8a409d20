"""Whole-command time, peak memory and PSNR beside other denoisers: `make bench [DATA=folder]`.

The folder holds clean/ and test/, both of clean 8-bit images. Without one, rendered text pages serve.
"""

import argparse
import tempfile
import time
from importlib.util import find_spec
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_limits

from benchmarks.commands import GAUSSIAN, SIGMA, Cost, mean_psnr, restore, run, with_gaussian_noise, write_all
from benchmarks.peers import MODULES
from benchmarks.pictures import pictures
from snis_cli.batch.textpage import text_page
from snis_cli.engine.kernel import weigh

PARTS = ("peers", "best", "noises", "one-file", "kernel", "large", "many", "indexing")


def report(name: str, cost: Cost, psnr: float | None = None, note: str = "") -> Cost:
    quality = "" if psnr is None else f"{psnr:.2f} dB"
    print(f"{name:34}{cost.seconds:7.2f} s{cost.mebibytes:6.0f} MiB {quality:>9}  {note}", flush=True)
    return cost


class Bench:
    def __init__(self, clean: Path, truth: list[np.ndarray], work: Path, index: Path | None) -> None:
        self.clean, self.truth, self.work, self.out = clean, truth, work, work / "out"
        self.index = index or work / "index.h5"
        if index is None:
            report("snis index", run("snis_cli", "index", clean, "-o", self.index))
        self.noisy = write_all(work / "noisy", with_gaussian_noise(truth))
        self.default = self.snis("snis default", self.noisy, *GAUSSIAN)

    def snis(self, name: str, source: Path, *flags: object, scale: float = 1) -> Cost:
        cost = restore(source, self.out, self.index, *flags, repeats=3)
        return report(name, cost, mean_psnr(self.out, self.truth, scale))

    def peers(self) -> None:
        fast = self.snis("snis fast", self.noisy, *GAUSSIAN, "--effort", "fast")
        for name in (name for name, module in MODULES.items() if find_spec(module)):
            cost = run("benchmarks.peers", name, SIGMA, self.noisy, self.out)
            ratios = (
                f"{cost.seconds / self.default.seconds:.1f}x default, {cost.seconds / fast.seconds:.1f}x fast"
            )
            report(name, cost, mean_psnr(self.out, self.truth), ratios)

    def best(self) -> None:
        cost = restore(self.noisy, self.out, self.index, *GAUSSIAN, "--effort", "best")
        report("snis best", cost, mean_psnr(self.out, self.truth))

    def noises(self) -> None:
        rng = np.random.default_rng(0)
        counts = write_all(self.work / "counts", [rng.poisson(plane * 10 / 255) for plane in self.truth])
        halves = [np.where(rng.random(plane.shape) < 0.5, plane, np.nan) for plane in self.truth]
        others = [
            self.snis("Poisson, peak 10", counts, "--noise", "poisson", "--peak", 10, scale=25.5),
            self.snis(
                "half missing", write_all(self.work / "half", halves), "--noise", "none", "--peak", 255
            ),
            self.snis("no noise flags", self.noisy),
            self.snis("one job", self.noisy, *GAUSSIAN, "--jobs", 1),
        ]
        print("  times the default's:", *(f"{cost.seconds / self.default.seconds:.2f}" for cost in others))

    def mosaic(self, side: int) -> Path:
        """One noisy image of the test images side by side, with a row of them to a band."""
        height = min(len(plane) for plane in self.truth)
        band = np.hstack([plane[:height] for plane in self.truth])
        rows = [np.roll(band, 997 * row, axis=1) for row in range(side // height + 1)]
        picture = np.tile(np.vstack(rows), (1, side // band.shape[1] + 1))[:side, :side]
        return write_all(self.work / f"side{side}", with_gaussian_noise([picture])) / "0000.tif"

    def one_file(self) -> None:
        source = self.mosaic(256)
        report("one 256 x 256 file", restore(source, self.work / "one.tif", self.index, *GAUSSIAN, repeats=3))
        if find_spec("bm3d"):
            report("  bm3d", run("benchmarks.peers", "bm3d", SIGMA, source, self.work / "one", repeats=3))

    def large(self) -> None:
        for side, jobs in ((1024, 2), (2048, 1), (2048, 2), (4096, 2)):
            cost = restore(self.mosaic(side), self.work / "one.tif", self.index, *GAUSSIAN, "--jobs", jobs)
            report(f"{side} x {side}, {jobs} jobs", cost)

    def many(self) -> None:
        for count in (100, 1000):
            crops = [self.truth[number % len(self.truth)][:32, :32] for number in range(count)]
            source = write_all(self.work / f"many{count}", with_gaussian_noise(crops))
            report(f"{count} files of 32 x 32", restore(source, self.work / "many", self.index, *GAUSSIAN))

    def indexing(self) -> None:
        index = self.work / "other.h5"
        build = ("snis_cli", "index", self.clean, "-o", index, "--max-patches")
        report(
            "index, 2,000,000 in 220 clusters", run(*build, 2_000_000, "--clusters", 220, "--patch-size", 9)
        )
        for patches in (200_000, 2_000_000):
            run(*build, patches)
            cost = restore(self.noisy, self.out, index, *GAUSSIAN)
            report(f"restore, index of {patches:,}", cost, mean_psnr(self.out, self.truth))

    def kernel(self) -> None:
        """On one core, against the largest rate that this machine's float32 products reach."""

        def rate(operations: float, work: object, *arrays: np.ndarray) -> float:
            times = []
            for _ in range(10):
                start = time.perf_counter()
                work(*arrays)
                times.append(time.perf_counter() - start)
            return operations / min(times) / 1e9

        rng = np.random.default_rng(0)
        with threadpool_limits(1):
            square = rng.random((2000, 2000), np.float32)
            limit = rate(2 * 2000**3, np.matmul, square, square)
            print(f"{'float32 matrix product':34}{limit:7.0f} GFLOP/s")
            for rank in (24, 48, 96):
                patches, examples = rng.random((1024, rank), np.float32), rng.random((2500, rank), np.float32)
                reached = rate(4 * 1024 * 2500 * rank, weigh, patches, examples, examples)
                print(f"{f'kernel, {rank} directions':34}{reached:7.0f} GFLOP/s  {reached / limit:.0%}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", nargs="?", type=Path)
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=PARTS[:5])
    parser.add_argument("--index", type=Path, help="an index of clean/ that is already built")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        work = Path(folder)
        if options.data:
            clean, truth = (
                options.data / "clean",
                [np.atleast_3d(picture).mean(axis=2) for picture in pictures(options.data / "test")],
            )
        else:
            clean = write_all(work / "clean", [text_page(seed) for seed in range(20)])
            truth = [text_page(seed).astype(float) for seed in range(20, 32)]
        bench = Bench(clean, truth, work, options.index)
        for part in options.parts:
            getattr(bench, part.replace("-", "_"))()


if __name__ == "__main__":
    main()
