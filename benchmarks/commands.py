"""Run whole commands on noisy copies of clean images, and measure them."""

import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import psutil
import tifffile

from benchmarks.pictures import psnr

SIGMA = 25
GAUSSIAN = ("--sigma", SIGMA, "--peak", 255)


@dataclass(frozen=True)
class Cost:
    seconds: float
    mebibytes: float
    """Peak memory of the command and its workers together, shared pages counted once."""


# A process inherits the peak memory of the one that starts it, so a small one does the starting.
_LAUNCHER = """
import resource, subprocess, sys, time
start = time.perf_counter()
subprocess.run(sys.argv[1:], stdout=subprocess.DEVNULL, check=True)
print(time.perf_counter() - start, resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)
"""


def run(*words: object, repeats: int = 1, watched: bool = True) -> Cost:
    """`python -m WORDS`: the quickest of `repeats` runs.

    Watching memory takes time, so at most the first is `watched`. Else it is the largest process's alone.
    """
    costs = [_run_once(words, watched and number == 0) for number in range(repeats)]
    return Cost(min(cost.seconds for cost in costs), costs[0].mebibytes)


def _run_once(words: tuple[object, ...], watched: bool) -> Cost:
    command = [sys.executable, "-c", _LAUNCHER, sys.executable, "-m", *map(str, words)]
    # An installed package has its bytecode; a checkout must be allowed to write it.
    environment = os.environ | {"PYTHONDONTWRITEBYTECODE": ""}
    with tempfile.TemporaryFile("w+") as errors:
        process, peak = subprocess.Popen(command, stdout=subprocess.PIPE, stderr=errors, env=environment), 0
        while watched and process.poll() is None:
            with suppress(psutil.Error):
                uses = [
                    each.memory_full_info() for each in psutil.Process(process.pid).children(recursive=True)
                ]
                peak = max(peak, sum(getattr(use, "pss", use.rss) for use in uses))
            time.sleep(0.4)
        printed = process.communicate()[0]
        if process.returncode:
            errors.seek(0)
            raise SystemExit(f"{words[:2]} failed: {errors.read()[:800]}")
    # Sampling can miss a brief peak, which the system's own figure for the largest process holds.
    seconds, largest = map(float, printed.split())
    return Cost(seconds, max(peak, largest * (1 if sys.platform == "darwin" else 1024)) / 2**20)


def restore(source: Path, output: Path, index: Path | None, *flags: object, repeats: int = 1) -> Cost:
    flags += ("--index", index) if index else ()
    return run("snis_cli", "restore", source, "-o", output, "--overwrite", *flags, repeats=repeats)


def write_all(folder: Path, planes: list[np.ndarray], dtype: type = np.float32) -> Path:
    folder.mkdir(parents=True, exist_ok=True)
    for number, plane in enumerate(planes):
        photometric = "rgb" if plane.ndim == 3 else "minisblack"
        tifffile.imwrite(folder / f"{number:04}.tif", plane.astype(dtype), photometric=photometric)
    return folder


def with_gaussian_noise(planes: list[np.ndarray], sigma: float = SIGMA) -> list[np.ndarray]:
    rng = np.random.default_rng(0)
    return [plane + rng.normal(0, sigma, plane.shape) for plane in planes]


def mean_psnr(folder: Path, truth: list[np.ndarray], scale: float = 1) -> float:
    results = (tifffile.imread(folder / f"{number:04}.tif") * scale for number in range(len(truth)))
    return float(np.mean([psnr(result, clean) for result, clean in zip(results, truth, strict=True)]))


def print_table(heading: Sequence[str], rows: Iterable[Sequence[str]]) -> None:
    """In Markdown, each row as soon as it is measured."""
    print(f"| {' | '.join(heading)} |\n{'|---' * len(heading)}|")
    for row in rows:
        print(f"| {' | '.join(row)} |", flush=True)
    print()
