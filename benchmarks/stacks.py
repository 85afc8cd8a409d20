"""Stacks: time, PSNR and peak memory of the whole command beside bm4d's, memory against their depth,
and the errors of what is measured on a simulated time-lapse.

    python -m benchmarks.stacks [CLEAN.tif ...] [--planes 20 200] [--side 256]

Each clean stack is a grey TIFF with values from 0 to 255. bm4d is run if it is installed.
"""

import argparse
import tempfile
from collections.abc import Iterator, Sequence
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import tifffile
from scipy import ndimage

from benchmarks.commands import GAUSSIAN, SIGMA, Cost, print_table, restore, run, with_gaussian_noise
from benchmarks.memory import noisy_window
from benchmarks.pictures import psnr

SETTINGS = ((), ("--effort", "fast"), ("--effort", "best"), ("--planes", "apart"))
# The time-lapse: its frames, its decay time and the frame before its flashes; and its camera.
FRAMES, DECAY, FLASH = 36, 60, 10
OFFSET, GAIN, READ_NOISE = 100, 4, 3
MEASURED = ("Pixel", "Cell's trace", "Cell's decay time", "Frame's decay time", "Flash")


def write_stack(path: Path, planes: np.ndarray) -> Path:
    tifffile.imwrite(path, planes, photometric="minisblack", metadata={"axes": "TYX"})
    return path


def quality(
    path: Path, folder: Path, peer: bool, settings: Sequence[tuple] = SETTINGS
) -> Iterator[list[str]]:
    clean = tifffile.imread(path)
    source = write_stack(folder / "noisy.tif", with_gaussian_noise([clean])[0].astype(np.float32))
    output = folder / "out" / source.name
    output.parent.mkdir(exist_ok=True)

    def row(name: str, cost: Cost) -> list[str]:
        db = psnr(tifffile.imread(output), clean)
        return [path.stem, name, f"{db:.2f}", f"{cost.seconds:.1f}", f"{cost.mebibytes:.0f}"]

    for flags in settings:
        yield row(" ".join(("snis", *flags)), restore(source, output, None, *GAUSSIAN, *flags))
    if peer:
        yield row("bm4d", run("benchmarks.peers", "bm4d", SIGMA, source, output.parent))


def time_lapse(rng: np.random.Generator) -> tuple[np.ndarray, list[np.ndarray]]:
    """Nine cells that bleach above a dim ground, and their regions. Three flash once, and three pulse."""
    frames, regions = np.arange(FRAMES)[:, None, None], []
    texture = 1 + 1.5 * ndimage.gaussian_filter(rng.normal(size=(96, 96)), 1.5)
    light = np.full((FRAMES, 96, 96), 5.0)
    for number, (down, across) in enumerate(np.ndindex(3, 3)):
        distance = np.hypot(*(np.indices((96, 96)) - np.array([down, across])[:, None, None] * 32 - 16))
        regions.append(distance <= (radius := 4 + 3 * across))
        activity = [1, 1 + 0.5 * (frames == FLASH + number), 1 + 0.3 * np.sin(frames + number)][down]
        light += 80 * ndimage.gaussian_filter((distance <= radius + 1) * 1.0, 1) * texture * activity
    return light * np.exp(-frames / DECAY), regions


def measured(stack: np.ndarray, regions: list[np.ndarray]) -> tuple[np.ndarray, ...]:
    """Each region's trace, the decay times of the steady cells and the whole, and the flashes' heights."""
    traces = np.array([stack[:, region].mean(axis=1) for region in regions])
    fitted = np.vstack([traces[:3], stack.mean(axis=(1, 2))])
    times = -1 / np.polyfit(np.arange(FRAMES), np.log(fitted).T, 1)[0]
    heights = [traces[at, FLASH + at - 1 : FLASH + at + 2] @ (-0.5, 1, -0.5) for at in (3, 4, 5)]
    return traces, times[:3], times[3:], np.array(heights)


def measurements(folder: Path, peer: bool, repeats: int) -> Iterator[list[str]]:
    """snis is told nothing. bm4d is given the generalised Anscombe transform of the true noise."""
    errors: dict[str, list[list[float]]] = {}
    (folder / "out").mkdir(exist_ok=True)
    for rng in map(np.random.default_rng, range(repeats)):
        light, regions = time_lapse(rng)
        seen = GAIN * rng.poisson(light.clip(0) / GAIN) + rng.normal(0, READ_NOISE, light.shape)
        source = write_stack(folder / "lapse.tif", (seen + OFFSET).round().astype(np.uint16))
        restore(source, output := folder / "out/lapse.tif", None, "--dtype", "float32")
        results = {
            "raw data": tifffile.imread(source) - 1.0 * OFFSET,
            "snis": tifffile.imread(output) - OFFSET,
        }
        if peer:
            dark = (READ_NOISE / GAIN) ** 2
            stable = 2 * np.sqrt((results["raw data"] / GAIN + dark + 3 / 8).clip(0))
            run("benchmarks.peers", "bm4d", 1, write_stack(source, stable.astype(np.float32)), output.parent)
            results["bm4d"] = GAIN * (tifffile.imread(output) ** 2 / 4 - 1 / 8 - dark)
        for name, result in results.items():
            pairs = zip(measured(result, regions), measured(light, regions), strict=True)
            shares = [np.mean((found / true - 1) ** 2) for found, true in pairs]
            errors.setdefault(name, []).append([np.mean((result - light) ** 2), *shares])
    for name, rows in errors.items():
        pixel, *shares = np.sqrt(np.mean(rows, axis=0))
        yield [name, f"{pixel:.2f}", *(f"{share:.1%}" for share in shares)]


def memory(count: int, side: int, folder: Path, flags: tuple[object, ...]) -> list[str]:
    """Of a drawn scene that drifts by a pixel a plane."""
    planes = np.stack([noisy_window(0, number, side, side) for number in range(count)])
    source = write_stack(folder / "drifting.tif", planes)
    cost = restore(source, folder / "restored.tif", None, *GAUSSIAN, *flags)
    return [f"{count} of {side} x {side}", f"{cost.seconds:.1f}", f"{cost.mebibytes:.0f}"]


def table(data: Path, quick: bool = False) -> list[list[str]]:
    """One time-lapse, and the video in `data`."""
    peer = not quick and find_spec("bm4d") is not None
    with tempfile.TemporaryDirectory() as name:
        paths = [] if quick else sorted((data / "video/test").glob("*.tif"))[:1]
        video = {
            row[1]: f"{row[2]} dB, {row[3]} s"
            for path in paths
            for row in quality(path, Path(name), peer, [()])
        }
        rows = [[*row, video.get(row[0], "-")] for row in measurements(Path(name), peer, 1)]
    return [["RMS error", *MEASURED, "Video"], *rows]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("stacks", nargs="*", type=Path)
    parser.add_argument("--no-peer", action="store_true", help="leave bm4d out")
    parser.add_argument(
        "--planes", nargs="*", type=int, default=[20, 200], help="depths to measure memory at"
    )
    parser.add_argument("--side", type=int, default=256, help="of those planes")
    parser.add_argument("--jobs", type=int, default=1, help="for those; each job holds planes of its own")
    parser.add_argument("--lapses", type=int, default=3, help="simulated time-lapses to measure")
    given = parser.parse_args()
    peer = not given.no_peer and find_spec("bm4d") is not None
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        if given.stacks:
            rows = (row for path in given.stacks for row in quality(path, folder, peer))
            print_table(("Stack", "Command", "dB", "Seconds", "Peak MiB"), rows)
        if given.lapses:
            print_table(("RMS error", *MEASURED), measurements(folder, peer, given.lapses))
        if given.planes:
            rows = (memory(count, given.side, folder, ("--jobs", given.jobs)) for count in given.planes)
            print_table(("Planes", "Seconds", "Peak MiB"), rows)


if __name__ == "__main__":
    main()
