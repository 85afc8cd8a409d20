"""Whole-command time, peak memory and PSNR beside other denoisers, as Markdown: `make bench [DATA=...]`.

Each folder of DATA holds clean/ and test/, both of clean 8-bit images, and may end in `:SIGMA`.
The name `pages` stands for rendered text, which serves if there is no DATA.
"""

import argparse
import tempfile
from collections.abc import Iterator
from functools import cache, cached_property
from importlib.util import find_spec
from pathlib import Path

import numpy as np
from skimage import data

from benchmarks import rates
from benchmarks.commands import (
    SIGMA,
    Cost,
    mean_psnr,
    print_table,
    restore,
    run,
    with_gaussian_noise,
    write_all,
)
from benchmarks.peers import MODULES
from benchmarks.pictures import pictures, planes
from snis_cli.batch.jobs.textpage import text_page
from snis_cli.restoration.planning.presets import EFFORTS

PARTS = ("peers", "noises", "colour", "rates", "scaling")
# Of a command that takes seconds, the quickest of so many runs counts.
REPEATS = 3
PEER_NAMES = {"skimage-nlm": "scikit-image's non-local means", "opencv-nlm": "OpenCV's non-local means"}


def described(cost: Cost, psnr: float) -> str:
    return f"{cost.seconds:.2f} s, {psnr:.2f} dB"


class ImageSet:
    """Each method's result is one column of a table, by the names of its rows."""

    def __init__(self, given: str, work: Path, indexes: Path | None) -> None:
        folder, _, sigma = given.partition(":")
        self.name, self.sigma, self.work = Path(folder).name, float(sigma or SIGMA), work
        if folder == "pages":
            self.clean = write_all(work / "clean", [text_page(seed) for seed in range(20)], np.uint8)
            self.truth = [text_page(seed).astype(float) for seed in range(20, 32)]
        else:
            self.clean = Path(folder, "clean")
            self.truth = [np.atleast_3d(picture).mean(axis=2) for picture in pictures(Path(folder, "test"))]
        self.gaussian = ("--sigma", self.sigma, "--peak", 255)
        self.noisy = write_all(work / "noisy", with_gaussian_noise(self.truth, self.sigma))
        self.out, self.index = work / "out", (indexes or work) / f"{self.name}.h5"
        self.indexing = (
            None if self.index.exists() else run("snis_cli", "index", self.clean, "-o", self.index)
        )

    def snis(
        self, source: Path, *flags: object, scale: float = 1, repeats: int = REPEATS
    ) -> tuple[Cost, float]:
        cost = restore(source, self.out, self.index, *flags, repeats=repeats)
        return cost, mean_psnr(self.out, self.truth, scale)

    @cached_property
    def default(self) -> tuple[Cost, float]:
        return self.snis(self.noisy, *self.gaussian)

    def peers(self) -> dict[str, str]:
        efforts = {
            "fast": self.snis(self.noisy, *self.gaussian, "--effort", "fast"),
            "default": self.default,
            "best": self.snis(self.noisy, *self.gaussian, "--effort", "best", repeats=1),
        }
        peers = {
            name: (
                run("benchmarks.peers", name, self.sigma, self.noisy, self.out),
                mean_psnr(self.out, self.truth),
            )
            for name, module in MODULES.items()
            if find_spec(module)
        }
        megapixels = sum(plane.size for plane in self.truth) / 1e6
        column = {
            "Images": f"{len(self.truth)}, of {megapixels:.2f} megapixels in all",
            "Sigma": f"{self.sigma:g}",
        }
        if self.indexing:
            column["Indexing, done once"] = f"{self.indexing.seconds:.1f} s"
        column |= {f"`--effort {name}`": described(*result) for name, result in efforts.items()}
        column |= {PEER_NAMES.get(name, name): described(*result) for name, result in peers.items()}
        column["Peak memory of `default`"] = f"{self.default[0].mebibytes:.0f} MiB"
        if "bm3d" in peers:
            bm3d = peers["bm3d"][0]
            column["Peak memory of bm3d"] = f"{bm3d.mebibytes:.0f} MiB"
            for name, (cost, _) in efforts.items():
                column[f"bm3d's time over `{name}`'s"] = f"{bm3d.seconds / cost.seconds:.1f}"
        return column

    def noises(self) -> dict[str, str]:
        rng, results = np.random.default_rng(0), {}
        for peak in (10, 2):
            counts = write_all(
                self.work / "counts", [rng.poisson(plane * peak / 255) for plane in self.truth]
            )
            results[f"Peak {peak}"] = self.snis(
                counts, "--noise", "poisson", "--peak", peak, scale=255 / peak
            )
        for share in (0.5, 0.2):
            sparse = [np.where(rng.random(plane.shape) < share, plane, np.nan) for plane in self.truth]
            source = write_all(self.work / "sparse", sparse)
            results[f"{share:.0%} of the pixels"] = self.snis(source, "--noise", "none", "--peak", 255)
        results["No noise flags"] = self.snis(self.noisy)
        results["One job"] = self.snis(self.noisy, *self.gaussian, "--jobs", 1)
        usual = self.default[0].seconds
        return {name: f"{cost.seconds / usual:.1f}, {psnr:.2f} dB" for name, (cost, psnr) in results.items()}

    def scaling(self) -> Iterator[tuple[str, Cost]]:
        height = min(len(plane) for plane in self.truth)
        band = np.hstack([plane[:height] for plane in self.truth])
        for side, flags in ((256, ()), (1024, ()), (2048, ()), (2048, ("--jobs", 1)), (4096, ())):
            source = write_all(self.work / "one", with_gaussian_noise([tiled(band, side, side)], self.sigma))
            cost = restore(source / "0000.tif", self.work / "one.tif", self.index, *self.gaussian, *flags)
            yield f"{side} x {side}{', one job' * bool(flags)}", cost
        for count in (100, 1000):
            crops = [self.truth[number % len(self.truth)][:32, :32] for number in range(count)]
            source = write_all(self.work / f"many{count}", with_gaussian_noise(crops, self.sigma))
            yield (
                f"{count:,} files of 32 x 32",
                restore(source, self.work / "many", self.index, *self.gaussian),
            )
        index = self.work / "other.h5"
        for patches in (200_000, 2_000_000):
            index.unlink(missing_ok=True)
            cost = run("snis_cli", "index", self.clean, "-o", index, "--max-patches", patches)
            yield f"Indexing {patches:,} patches of each size", cost
            yield "The test images with that index", restore(self.noisy, self.out, index, *self.gaussian)


def tiled(picture: np.ndarray, height: int, width: int) -> np.ndarray:
    """Bands of the picture, each shifted against the last."""
    band = np.hstack([picture] * (width // picture.shape[1] + 1))
    return np.vstack([np.roll(band, 997 * row, axis=1) for row in range(height // len(band) + 1)])[
        :height, :width
    ]


def colour(photograph: np.ndarray, work: Path) -> Iterator[list[str]]:
    """An 8-bit file, restored with no noise flags and no index. CBM3D is told the sigma."""

    def noisy(picture: np.ndarray) -> Path:
        (values,) = with_gaussian_noise([picture])
        return write_all(work / "colour", [values.clip(0, 255).round()], np.uint8) / "0000.tif"

    out, source = work / "restored", noisy(photograph)
    out.mkdir()
    large = tiled(photograph, 3000, 4000)
    cbm3d = None
    if find_spec("bm3d"):
        cbm3d = run("benchmarks.peers", "bm3d", SIGMA, source, out)
        yield ["CBM3D", described(cbm3d, mean_psnr(out, [photograph])), "", ""]
    for effort in EFFORTS:
        repeats = 1 if effort == "best" else REPEATS
        cost = restore(noisy(photograph), out / source.name, None, "--effort", effort, repeats=repeats)
        row = [f"`--effort {effort}`", described(cost, mean_psnr(out, [photograph]))]
        row.append(f"{cbm3d.seconds / cost.seconds:.1f}" if cbm3d else "")
        if effort == "best":
            yield [*row, ""]
        else:
            cost = restore(noisy(large), out / source.name, None, "--effort", effort)
            yield [*row, f"{cost.seconds:.1f} s, {cost.mebibytes:.0f} MiB"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", nargs="*", default=["pages"])
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=PARTS[:4])
    parser.add_argument("--indexes", type=Path, help="a folder that keeps each set's index as NAME.h5")
    parser.add_argument("--photograph", type=Path, help="clean, in colour; or else three of scikit-image's")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        work, numbers = Path(folder), range(len(options.data))
        image_set = cache(lambda number: ImageSet(options.data[number], work / str(number), options.indexes))
        for part, corner in (("peers", ""), ("noises", "Time over that for Gaussian noise, and PSNR")):
            if part in options.parts:
                columns = [getattr(image_set(number), part)() for number in numbers]
                names = max(columns, key=len)
                rows = ([name, *(column.get(name, "") for column in columns)] for name in names)
                print_table([corner, *(image_set(number).name for number in numbers)], rows)
        if "colour" in options.parts:
            if options.photograph:
                photograph = next(planes(options.photograph))[..., :3]
            else:
                photograph = np.hstack([data.astronaut()[:400], data.coffee(), data.rocket()[:400]])
            size = f"{photograph[..., 0].size / 1e6:.1f} megapixels"
            heading = f"In colour, sigma {SIGMA}", size, "CBM3D's time over it", "12 megapixels"
            print_table(heading, colour(photograph, work))
        if "rates" in options.parts:
            print_table(rates.heading(), rates.rows())
        if "scaling" in options.parts:
            costs = image_set(0).scaling()
            rows = ([name, f"{cost.seconds:.1f} s", f"{cost.mebibytes:.0f} MiB"] for name, cost in costs)
            print_table([f"With the index of {image_set(0).name}", "Time", "Peak memory"], rows)


if __name__ == "__main__":
    main()
