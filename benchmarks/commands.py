"""Run whole commands on noisy copies of clean images, and measure them."""

import os
import subprocess
import sys
import tempfile
import threading
import time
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


def run(*words: object, repeats: int = 1) -> Cost:
    """`python -m WORDS`; the quickest of `repeats` runs."""
    return min((_run_once(words) for _ in range(repeats)), key=lambda cost: cost.seconds)


def _run_once(words: tuple[object, ...]) -> Cost:
    with tempfile.TemporaryFile() as errors:
        start, peak, over = time.perf_counter(), 0, threading.Event()
        process = subprocess.Popen(
            [sys.executable, "-m", *map(str, words)], stdout=subprocess.DEVNULL, stderr=errors
        )

        def watch() -> None:
            nonlocal peak
            while not over.wait(0.5):
                try:
                    parent = psutil.Process(process.pid)
                    uses = [each.memory_full_info() for each in (parent, *parent.children(recursive=True))]
                    peak = max(peak, sum(getattr(use, "pss", use.rss) for use in uses))
                except psutil.Error:
                    continue

        watcher = threading.Thread(target=watch)
        watcher.start()
        _, status, usage = os.wait4(process.pid, 0)
        seconds = time.perf_counter() - start
        over.set()
        watcher.join()
        process.returncode = os.waitstatus_to_exitcode(status)
        if process.returncode:
            errors.seek(0)
            raise SystemExit(f"{words[:2]} failed: {errors.read().decode()[-500:]}")
    # Sampling can miss a brief peak, which the kernel's own figure for the largest process holds.
    largest = usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    return Cost(seconds, max(peak, largest) / 2**20)


def restore(source: Path, output: Path, index: Path, *flags: object, repeats: int = 1) -> Cost:
    return run(
        "snis_cli", "restore", source, "-o", output, "--index", index, "--overwrite", *flags, repeats=repeats
    )


def write_all(folder: Path, planes: list[np.ndarray]) -> Path:
    folder.mkdir(parents=True, exist_ok=True)
    for number, plane in enumerate(planes):
        tifffile.imwrite(folder / f"{number:04}.tif", plane.astype(np.float32))
    return folder


def with_gaussian_noise(planes: list[np.ndarray]) -> list[np.ndarray]:
    rng = np.random.default_rng(0)
    return [plane + rng.normal(0, SIGMA, plane.shape) for plane in planes]


def mean_psnr(folder: Path, truth: list[np.ndarray], scale: float = 1) -> float:
    results = (tifffile.imread(folder / f"{number:04}.tif") * scale for number in range(len(truth)))
    return float(np.mean([psnr(result, clean) for result, clean in zip(results, truth, strict=True)]))
