"""Time and PSNR of whole commands beside other denoisers: `python -m benchmarks.speed DATA`.

A peer that is not installed is left out: bm3d, torch for FFDNet, and OpenCV for its non-local means.
"""

import subprocess
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from skimage import data

from benchmarks import peers, rates
from benchmarks.commands import GAUSSIAN, SIGMA, mean_psnr, run, with_gaussian_noise, write_all
from benchmarks.sets import Sets, Table, print_tables

# The quickest of so many runs counts, unless one takes longer than so many seconds.
REPEATS, LONG = 3, 6
# On Set12 at sigma 25.
FFDNET_PUBLISHED = "30.42 (published)"
FAST = "--effort", "fast"


@dataclass(frozen=True)
class Timed:
    seconds: float
    psnr: str

    def __str__(self) -> str:
        return f"{self.seconds:.2f}, {self.psnr}"


@dataclass(frozen=True)
class Job:
    """Noisy files in `source`, in whose units the truth's white is `peak`."""

    truth: list[np.ndarray]
    source: Path
    peak: float
    repeats: int

    def snis(self, *flags: object) -> Timed:
        return self._timed("snis_cli", "restore", self.source, *flags, "--overwrite", "-o")

    def peer(self, name: str) -> Timed | None:
        if not peers.installed(name):
            return None
        if name != "FFDNet":
            return self._timed("benchmarks.peers", name, SIGMA, self.source)
        printed = subprocess.check_output([sys.executable, "-m", "benchmarks.ffdnet", self.source])
        return Timed(float(printed), FFDNET_PUBLISHED)

    def _timed(self, *words: object) -> Timed:
        """The command's last word is the output folder."""
        with tempfile.TemporaryDirectory() as out:
            seconds = run(*words, out, watched=False).seconds
            if seconds < LONG and self.repeats > 1:
                seconds = min(seconds, run(*words, out, repeats=self.repeats - 1, watched=False).seconds)
            return Timed(seconds, f"{mean_psnr(Path(out), self.truth, 255 / self.peak):.2f}")


def row(name: str, ours: Timed, peer: str, theirs: Timed | None) -> list[str]:
    if theirs is None:
        return [name, str(ours), peer, "-", "-"]
    ratio = theirs.seconds / ours.seconds
    verdict = f"{ratio:.3g}x faster" if ratio >= 1 else f"{1 / ratio:.3g}x slower"
    return [name, str(ours), peer, str(theirs), verdict]


def table(sets: Sets) -> Table:
    @contextmanager
    def job(
        truth: list[np.ndarray], noisy: list | None = None, dtype: type = np.float32, peak: float = 255
    ) -> Iterator[Job]:
        with tempfile.TemporaryDirectory() as work:
            source = write_all(Path(work), noisy or with_gaussian_noise(truth), dtype)
            yield Job(truth, source, peak, 1 if sets.quick else REPEATS)

    def told(index: str) -> tuple[object, ...]:
        return *GAUSSIAN, "--index", sets.index(index)

    yield ["Job", "Seconds, dB", "Peer", "Seconds, dB", "snis is"]
    with job(sets.read("photos/test")) as set12:
        ours, bm3d = set12.snis(*GAUSSIAN), set12.peer("bm3d")
        yield row("Set12", ours, "bm3d", bm3d)
        for name in ("FFDNet", "OpenCV"):
            yield row("Set12", ours, name, set12.peer(name))
        yield row("Set12, `fast`", set12.snis(*GAUSSIAN, *FAST), "bm3d", bm3d)
    for name, index, truth in (
        ("pages", "rendered", sets.rendered()),
        ("fingerprints", "fingerprints", sets.whole_prints(6)),
    ):
        with job(truth) as batch:
            name, bm3d = f"{len(truth)} {name}", batch.peer("bm3d")
            yield row(name, batch.snis(*told(index)), "bm3d", bm3d)
            yield row(f"{name}, `fast`", batch.snis(*told(index), *FAST), "bm3d", bm3d)
    with job(sets.read("fingerprints/test", 256)[:1]) as one:
        yield row("One fingerprint crop", one.snis(*told("fingerprints")), "bm3d", one.peer("bm3d"))
    truth = sets.chosen([np.hstack([data.astronaut()[:400], data.coffee(), data.rocket()[:400]])])
    with job(truth, [each.clip(0, 255).round() for each in with_gaussian_noise(truth)], np.uint8) as colour:
        yield row("Colour, no flags", colour.snis(), "CBM3D", colour.peer("bm3d"))
    truth, rng = sets.read("typed/test"), np.random.default_rng(0)
    with (
        job(truth) as gaussian,
        job(truth, [rng.poisson(each / 255 * 2) for each in truth], peak=2) as counts,
    ):
        ours = counts.snis("--noise", "poisson", "--peak", 2, "--index", sets.index("typed"))
        yield row("`typed`, peak 2", ours, "snis, Gaussian", gaussian.snis(*told("typed")))
    truth = sets.read("orl/test")
    with job(truth) as faces:
        yield row("`orl`, `best`", faces.snis(*told("orl"), "--effort", "best"), "bm3d", faces.peer("bm3d"))


if __name__ == "__main__":
    print_tables(__doc__, table, rates.table)
