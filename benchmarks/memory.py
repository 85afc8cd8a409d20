"""Peak memory and time of whole commands: `python -m benchmarks.memory DATA`.

The large pictures are drawn here. They take about 1 GB in the temporary folder, which `TMPDIR` moves.
"""

import tempfile
import time
from itertools import cycle, islice
from pathlib import Path

import numpy as np
import tifffile
from PIL import Image

from benchmarks.commands import GAUSSIAN, SIGMA, Cost, restore, run, with_gaussian_noise, write_all
from benchmarks.sets import QUICK_INDEX, Sets, Table, print_tables
from snis_cli.damage.operator import Operator
from snis_cli.imagefile import open_image
from snis_cli.restoration.planning.survey import survey_of

SIDES, QUICK_SIDES, TILE = (4096, 16384), (256, 512), 256
# A plane repeats so many tiles, since drawing each would take longer than the commands do.
DISTINCT_TILES = 251
PHOTOGRAPH = (3000, 4000)


def noisy_window(top: int, left: int, height: int, width: int, channel: int = 0) -> np.ndarray:
    """Shading, edges and fine stripes, under noise that depends only on the window."""
    rows, columns = np.ogrid[top : top + height, left : left + width]
    waves = np.sin(rows / 37 + 2 * np.sin(columns / 91)) + np.sin(columns / 53 + channel)
    clean = 128 + 25 * waves + 30 * np.sign(waves) + 12 * np.sin(columns / 2 + rows / 3) * (waves > 1)
    noise = np.random.default_rng([top, left, channel]).normal(0, SIGMA, clean.shape)
    return np.rint(clean + noise).clip(0, 255).astype(np.uint8)


def write_plane(path: Path, side: int) -> Path:
    count = (side // TILE) ** 2
    distinct = (noisy_window(0, TILE * number, TILE, TILE) for number in range(DISTINCT_TILES))
    tiles = (tile for tile in islice(cycle(distinct), count))
    tifffile.imwrite(path, tiles, shape=(side, side), dtype="uint8", tile=(TILE, TILE), compression="zstd")
    return path


def survey_seconds(path: Path) -> float:
    """Of the pass over the whole plane that comes before any of it is restored."""
    with open_image(path) as image:
        start = time.perf_counter()
        survey_of(next(iter(image.lazy_planes())), None, None)
        return time.perf_counter() - start


def plane_costs(side: int, quick: bool) -> dict[str, str]:
    with tempfile.TemporaryDirectory() as work:
        drawn = write_plane(Path(work, "drawn.tif"), side)
        noisy, restored = Path(work, "noisy.tif"), Path(work, "restored.tif")
        costs = {
            "index": run("snis_cli", "index", drawn, "-o", Path(work, "index.h5"), *QUICK_INDEX * quick),
            "degrade": run("snis_cli", "degrade", drawn, "-o", noisy, "--sigma", 10),
            "score": run("snis_cli", "score", noisy, "--reference", drawn),
            "restore --effort fast": restore(drawn, restored, None, *GAUSSIAN, "--effort", "fast"),
        }
        share = survey_seconds(drawn) / costs["restore --effort fast"].seconds
    cells = {f"`{command}`": described(cost) for command, cost in costs.items()}
    return cells | {"Its survey's share of the time": f"{share:.1%}"}


def planes(sets: Sets) -> Table:
    sides = QUICK_SIDES if sets.quick else SIDES
    yield ["MiB, seconds", *(f"{side}x{side}" for side in sides)]
    columns = [plane_costs(side, sets.quick) for side in sides]
    for name in columns[0]:
        yield [name, *(column[name] for column in columns)]


def batches(sets: Sets) -> Table:
    def cost(images: list[np.ndarray], index: Path | None, *flags: object) -> str:
        with tempfile.TemporaryDirectory() as work:
            return described(restore(write_all(Path(work, "in"), images), Path(work, "out"), index, *flags))

    yield ["Restoring", "MiB, seconds"]
    pages, sigmas = sets.read("typed/test"), np.geomspace(8, 50, 30)
    own = [with_gaussian_noise([page], sigma)[0] for page, sigma in zip(cycle(pages), sigmas)]
    for images in (own[::15], own[::10]) if sets.quick else (own[::3], own):
        yield [f"{len(images)} `typed` files, different noises", cost(images, sets.index("typed"))]
    faces = with_gaussian_noise(sets.read("orl/test"), 20)
    yield ["`orl`", cost(faces, sets.index("orl"), "--sigma", 20, "--peak", 255)]
    frames = islice(cycle(sets.read("gore/test")), 2 if sets.quick else 12)
    blurred = with_gaussian_noise([Operator(1.6).simulate(frame) for frame in frames], 5)
    flags = "--blur", 1.6, "--sigma", 5, "--peak", 255
    yield [f"{len(blurred)} blurred `gore` files", cost(blurred, sets.index("gore"), *flags)]
    height, width = (150, 200) if sets.quick else PHOTOGRAPH
    with tempfile.TemporaryDirectory() as work:
        source, channels = Path(work, "in.jpg"), [noisy_window(0, 0, height, width, c) for c in range(3)]
        Image.fromarray(np.dstack(channels)).save(source, quality=92)
        yield [f"{width}x{height} colour JPEG", described(restore(source, Path(work, "out.jpg"), None))]


def described(cost: Cost) -> str:
    return f"{cost.mebibytes:.0f}, {cost.seconds:.1f}"


if __name__ == "__main__":
    print_tables(__doc__, batches, planes)
