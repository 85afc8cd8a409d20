"""What the experiments share: the images, the paper's settings, and a cache of indexes and results."""

import json
import sys
import time
import tomllib
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

import snis_cli
from benchmarks.pictures import planes, psnr
from snis_cli import Index, IndexSettings, Noise, RestoreSettings

WHITE = 255
CONFIGS = {"typed": "text", "gore": "faces", "mnist": "digits", "photos": "generic"}
Result = dict[str, Any]


@dataclass(frozen=True)
class Damage:
    """Gaussian noise, photon counts, missing pixels, or missing pixels with one of the others."""

    sigma: float | None = None
    peak: float | None = None
    keep: float | None = None

    def __str__(self) -> str:
        parts = [
            self.keep and f"{self.keep:.0%} of pixels",
            self.sigma and f"sigma {self.sigma:g}",
            self.peak and f"peak {self.peak:g}",
        ]
        return ", ".join(part for part in parts if part)

    @property
    def noise(self) -> Noise:
        if self.peak:
            return Noise("poisson", gain=1, offset=0, peak=self.peak, black=0)
        return Noise("gaussian" if self.sigma else "none", sigma=self.sigma, peak=WHITE, black=0)

    def apply(self, clean: np.ndarray, seed: int) -> tuple[np.ndarray, np.ndarray | None]:
        """The damaged image, neither clipped nor rounded, and its missing pixels."""
        rng = np.random.default_rng(seed)
        noisy = self.noise.simulate(clean, rng, WHITE)
        if not self.keep:
            return noisy, None
        missing = rng.random(clean.shape) >= self.keep
        return np.where(missing, 0, noisy), missing


Restorer = Callable[[np.ndarray, np.ndarray | None, Noise], np.ndarray]


def restorer(index: Index, settings: RestoreSettings) -> Restorer:
    def restore(noisy: np.ndarray, missing: np.ndarray | None, noise: Noise) -> np.ndarray:
        return snis_cli.restore(noisy, index, noise, mask=missing, settings=settings, jobs=1).image

    return restore


def score(restore: Restorer, images: list[np.ndarray], damage: Damage) -> Result:
    """Mean PSNR, and CPU seconds for each image. Every method is given the same noisy images."""
    start, scores = time.process_time(), []
    for seed, clean in enumerate(images):
        restored = restore(*damage.apply(clean, seed), damage.noise)
        scores.append(psnr(restored * (WHITE / (damage.peak or WHITE)), clean))
    return {"psnr": float(np.mean(scores)), "seconds": (time.process_time() - start) / len(images)}


def read(path: Path) -> list[np.ndarray]:
    """The grey planes of a file: one, or the pages of a stack."""
    return [plane if plane.ndim == 2 else plane.mean(axis=2) for plane in planes(path)]


@dataclass
class Study:
    data: Path
    out: Path
    configs: Path
    images: int
    """Test images taken from each set."""
    patches: int
    """Noisy patches behind the figure."""
    redo: bool = False
    """Whether what an earlier run cached is made again."""
    _made: set[Path] = field(default_factory=set)

    def files(self, name: str, half: str) -> list[Path]:
        folder = self.data / name / half
        found = sorted(path for path in folder.glob("[!.]*") if path.is_file())
        if not found:
            raise SystemExit(f"{folder} holds no images; docs/reproduction.md gives the layout")
        return found

    def clean(self, name: str) -> Iterator[np.ndarray]:
        return (plane for path in self.files(name, "clean") for plane in read(path))

    def tests(self, name: str) -> list[np.ndarray]:
        return [read(path)[0] for path in self.files(name, "test")[: self.images]]

    def _config(self, name: str, table: str) -> dict[str, Any]:
        config = tomllib.loads((self.configs / f"{CONFIGS[name]}.toml").read_text())
        return {key.replace("-", "_"): value for key, value in config[table].items()}

    def index_settings(self, name: str) -> IndexSettings:
        config = self._config(name, "index")
        return IndexSettings(patch_sizes=(config.pop("patch_size"),), **config)

    def restore_settings(self, name: str) -> RestoreSettings:
        return RestoreSettings(**self._config(name, "restore"))

    def index(self, label: str, images: Iterator[np.ndarray], settings: IndexSettings) -> Index:
        path = self.out / "indexes" / f"{label}.h5"
        if self._due(path):
            snis_cli.save_index(snis_cli.build_index(images, settings, jobs=1), path)
        return snis_cli.open_index(path)

    def paper_index(self, name: str) -> Index:
        return self.index(f"{name}-paper", self.clean(name), self.index_settings(name))

    def default_index(self, name: str) -> Index:
        return self.index(f"{name}-default", self.clean(name), IndexSettings())

    def measure(self, key: tuple[object, ...], run: Callable[[], Result]) -> None:
        """Run and keep a result, unless it is there already."""
        path = self._path(key)
        if self._due(path):
            result = run()
            aside = path.with_suffix(".part")
            aside.write_text(json.dumps(result))
            aside.replace(path)
            print(path.stem, json.dumps(result), file=sys.stderr, flush=True)

    def result(self, key: tuple[object, ...]) -> Result | None:
        path = self._path(key)
        return json.loads(path.read_text()) if path.exists() else None

    def cell(self, key: tuple[object, ...], entry: str = "psnr", digits: int = 2) -> str:
        result = self.result(key)
        return "-" if result is None else f"{result[entry]:.{digits}f}"

    def _path(self, key: tuple[object, ...]) -> Path:
        words = "".join(letter if letter.isalnum() else " " for letter in " ".join(map(str, key))).split()
        return self.out / "results" / f"{'-'.join(words)}.json"

    def _due(self, path: Path) -> bool:
        path.parent.mkdir(parents=True, exist_ok=True)
        due = not path.exists() or (self.redo and path not in self._made)
        self._made.add(path)
        return due


def markdown(header: list[str], rows: list[list[str]]) -> str:
    lines = [f"| {' | '.join(row)} |\n" for row in (header, *rows)]
    return "".join([lines[0], "|---" * len(header) + "|\n", *lines[1:]])


def joined(cells: Iterable[str]) -> str:
    """Several figures in one cell, which counts as not run unless they all were."""
    cells = list(cells)
    return "-" if "-" in cells else "/".join(cells)
