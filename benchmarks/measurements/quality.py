"""PSNR, and how often the uncertainty covers the error, through `snis_cli.restore`."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np
from skimage.restoration import inpaint_biharmonic
from skimage.transform import resize

from benchmarks import peers
from benchmarks.measurements import damage
from benchmarks.measurements.damage import Rng, eight_bit, gaussian, jpeg, softened
from benchmarks.pictures import pictures, psnr
from benchmarks.reproduce.study import Damage
from benchmarks.sets import Sets, Table
from snis_cli import Noise, RestoreSettings, open_index, restore

COLUMNS = "Input", "snis", "Least gain", "Covered"
# The references of `shake` do not line up with its frames within so many pixels of the border.
SHAKE_BORDER = 20
WITH_EXAMPLES = (
    ("typed", Damage(sigma=50)),
    ("typed", Damage(peak=2)),
    ("typed", Damage(keep=0.2)),
    ("scans", Damage(sigma=50)),
    ("gore", Damage(sigma=50)),
    ("mnist", Damage(sigma=50)),
    ("orl", Damage(sigma=20)),
)


@dataclass(frozen=True)
class Case:
    clean: list[np.ndarray]
    observed: list[np.ndarray]
    """NaN where a pixel is missing."""
    index: Path | None = None
    noise: Noise | None = None
    settings: RestoreSettings = field(default_factory=RestoreSettings)
    psfs: list[np.ndarray] | None = None
    levels: tuple[float, float] = (0, 255)
    """The range to which PSNR refers."""
    border: int = 0

    def _scored(self, picture: np.ndarray) -> np.ndarray:
        return picture[self.border : len(picture) - self.border, self.border : picture.shape[1] - self.border]

    def psnrs(self, results: list[np.ndarray]) -> np.ndarray:
        def scaled(picture: np.ndarray) -> np.ndarray:
            return np.interp(self._scored(picture), self.levels, (0, 255))

        return np.array([psnr(scaled(a), scaled(b)) for a, b in zip(results, self.clean, strict=True)])

    def restored(self) -> tuple[np.ndarray, float]:
        """Each picture's PSNR, as stored in its own sample type; and the share of errors that are covered."""
        index, results, covered = open_index(self.index) if self.index else None, [], []
        for number, (observed, clean) in enumerate(zip(self.observed, self.clean, strict=True)):
            psf = self.psfs[number] if self.psfs else None
            result = restore(observed, index, self.noise, psf=psf, settings=self.settings)
            results.append(result.image if observed.dtype.kind == "f" else result.image.round())
            inside = self._scored(np.abs(result.image - clean) <= 1.96 * result.uncertainty)
            covered.append(inside[self._scored(result.uncertainty) > 0].mean() if inside.any() else 0)
        return self.psnrs(results), float(np.mean(covered))

    def row(self, name: str) -> list[str]:
        pairs = zip(self.observed, self.clean, strict=True)
        before = self.psnrs(
            [resize(y.astype(float), x.shape, order=3 * (x.shape != y.shape)) for y, x in pairs]
        )
        after, covered = self.restored()
        return [
            name,
            f"{before.mean():.2f}",
            f"{after.mean():.2f}",
            f"{min(after - before):+.1f}",
            f"{covered:.0%}",
        ]


def simulated(
    clean: list[np.ndarray], spoil: Callable[[np.ndarray, Rng], np.ndarray], **others: object
) -> Case:
    rng = np.random.default_rng(0)
    return Case(clean, [spoil(picture, rng) for picture in clean], **others)


def recorded(sets: Sets, name: str, **others: object) -> Case:
    index = sets.index(name) if (sets.data / name / "clean").is_dir() else None
    return Case(sets.read(f"{name}/test"), sets.read(f"{name}/noisy"), index, **others)


def noisy(clean: list[np.ndarray], sigma: float, quality: int | None = None) -> Case:
    """As an 8-bit file, or a JPEG of this quality."""

    def spoil(picture: np.ndarray, rng: Rng) -> np.ndarray:
        values = gaussian(picture, sigma, rng)
        return jpeg(values, quality) if quality else eight_bit(values)

    return simulated(clean, spoil)


def blurred(clean: list[np.ndarray], blur: float, factor: int = 1, index: Path | None = None) -> Case:
    return simulated(
        [damage.whole_blocks(picture, factor) for picture in clean],
        lambda picture, rng: eight_bit(gaussian(softened(picture, blur, factor), 5, rng)),
        index=index,
        settings=RestoreSettings(blur=blur or None, upscale=factor),
    )


def real_noise(sets: Sets) -> Table:
    yield ["Set", *COLUMNS]
    for name in ("sidd", "nam", "polyu", "w2s", "microscopy"):
        yield recorded(sets, name).row(f"`{name}`")


def _peer(observed: np.ndarray, told: Damage) -> np.ndarray:
    if told.keep:
        return inpaint_biharmonic(np.nan_to_num(observed), np.isnan(observed))
    if not told.peak:
        return peers.denoise("bm3d", observed, told.sigma)
    # bm3d's settings suit a range of 0 to 255.
    scale = 255 / peers.anscombe(observed).max()
    return peers.mean_counts(peers.denoise("bm3d", peers.anscombe(observed) * scale, scale) / scale)


def simulated_noise(sets: Sets) -> Table:
    yield ["Set, damage", "Own index", "Covered", "Built-in", "Peer"]
    for name, told in WITH_EXAMPLES:
        truth, peak = sets.read(f"{name}/test"), told.peak or 255
        damaged = [told.apply(picture, seed) for seed, picture in enumerate(truth)]
        observed = [
            values if missing is None else np.where(missing, np.nan, values) for values, missing in damaged
        ]
        case = Case([each * (peak / 255) for each in truth], observed, noise=told.noise, levels=(0, peak))
        (own, covered), (builtin, _) = replace(case, index=sets.index(name)).restored(), case.restored()
        peer = "-"
        if told.keep or peers.installed("bm3d"):
            peer = f"{case.psnrs([_peer(each, told) for each in observed]).mean():.2f}"
        yield [f"`{name}`, {told}", f"{own.mean():.2f}", f"{covered:.0%}", f"{builtin.mean():.2f}", peer]


def no_flags(sets: Sets) -> Table:
    def busiest(name: str, count: int) -> list[np.ndarray]:
        return sets.chosen(damage.busiest(list(pictures(sets.folder(name))), count))

    yield ["Pictures, damage", *COLUMNS]
    yield noisy(busiest("photos/clean", 24), 5).row("24 busiest `photos`, sigma 5")
    yield noisy(sets.whole_prints(6), 4).row("`fingerprints`, sigma 4")
    yield noisy(busiest("colour/clean", 8), 3, 85).row("8 busiest `colour`, sigma 3, JPEG 85")
    yield noisy(sets.read("colour/test"), 12, 75).row("`colour`, sigma 12, JPEG 75")
    scenes = sets.read("photos/test", 256)[:6]
    yield simulated(
        list(map(damage.thermal, scenes)),
        lambda scene, rng: gaussian(scene, 15, rng).round().astype(np.uint16),
        levels=damage.THERMAL,
    ).row("Thermal range")
    yield simulated(
        [(scene / 255) ** 2 + 0.01 for scene in scenes],
        lambda scene, rng: damage.speckled(scene, 4, rng),
        levels=(0, 1),
    ).row("Speckle, 4 looks")
    yield simulated(
        scenes,
        lambda scene, rng: eight_bit(damage.striped(scene, 6, rng)),
        settings=RestoreSettings(destripe=True),
    ).row("Stripes, `--destripe`")


def blur(sets: Sets) -> Table:
    yield ["Set, damage", *COLUMNS]
    psfs = list(pictures(sets.folder("shake/psf")))
    yield recorded(sets, "shake", psfs=psfs, border=SHAKE_BORDER).row("`shake`, `--psf`")
    yield recorded(sets, "stained").row("`stained`, pairs")
    yield blurred(sets.read("scans/test"), 1.6, 1, sets.index("scans")).row("`scans`, blur 1.6, index")
    yield blurred(sets.read("gore/test"), 0.8, 2, sets.index("gore")).row("`gore`, blur 0.8, x2, index")
    yield blurred(sets.read("colour/test"), 1.6).row("`colour`, blur 1.6")
    yield blurred(sets.read("colour/test"), 0, 4).row("`colour`, x4")
    yield simulated(
        sets.chosen(damage.star_field(192, np.random.default_rng(seed)) for seed in range(3)),
        lambda scene, rng: rng.poisson(softened(scene, 1.5)).astype(np.uint16),
        settings=RestoreSettings(blur=1.5),
        levels=(0, damage.FULL_WELL),
    ).row("Stars, blur 1.5")


def printed(sets: Sets) -> Table:
    pages = sets.read("pages/test")
    yield ["Damage", *COLUMNS]
    yield noisy(pages, 40).row("Sigma 40")
    yield replace(blurred(pages, 1.4), settings=RestoreSettings(blur="auto")).row("Blur 1.4, `auto`")
    yield blurred(pages, 0.8, 2).row("Blur 0.8, x2")
    yield noisy(pages, 0, 20).row("JPEG 20")
