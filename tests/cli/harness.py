"""Tiny images, and the command run in this process or in another."""

import json
import socket
import subprocess
import sys
import time
from contextlib import contextmanager, redirect_stderr, redirect_stdout
from dataclasses import dataclass
from io import StringIO
from pathlib import Path

import imageio.v3 as iio
import numpy as np
import tifffile

from snis_cli.batch.jobs.textpage import text_page
from snis_cli.cli import main

SNIS = [sys.executable, "-m", "snis_cli"]
# A stated noise model and a small budget keep each restoration to a few milliseconds.
QUICK = "--index index.h5 --sigma 20 --peak 255 --effort fast"


@dataclass
class Ran:
    status: int
    out: str
    err: str

    @property
    def records(self):
        return [json.loads(line) for line in self.out.splitlines()]


def snis(words, *more, status=0):
    """Run the command here. `words` is split at spaces; `more` is passed as it is."""
    with redirect_stdout(StringIO()) as out, redirect_stderr(StringIO()) as err:
        ran = Ran(main([*words.split(), *map(str, more)]), out.getvalue(), err.getvalue())
    assert status is None or ran.status == status, ran.err
    return ran


def refusal(words, *more, status=2):
    """The one line that the command fails with."""
    (line,) = snis(words, *more, status=status).err.splitlines()
    return line


@contextmanager
def running(command, **options):
    process = subprocess.Popen(command, **options)
    try:
        yield process
    finally:
        process.kill()
        process.communicate()


def wait_until(condition):
    """The limit only keeps a broken test from hanging."""
    deadline = time.monotonic() + 120
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.002)


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def clean(seed=100, shape=(32, 40)):
    return text_page(seed, shape, font_size=11)


def noisy(seed=100, shape=(32, 40)):
    noise = np.random.default_rng(seed).normal(0, 20, shape)
    return (clean(seed, shape) + noise).clip(0, 255).round().astype(np.uint8)


def write(path, pixels):
    path = Path(path)
    path.parent.mkdir(parents=True, exist_ok=True)
    if path.suffix == ".tif":
        tifffile.imwrite(path, pixels, photometric="rgb" if pixels.shape[-1] == 3 else "minisblack")
    else:
        iio.imwrite(path, pixels)
    return pixels


def write_noisy(folder, count):
    for number in range(count):
        write(f"{folder}/{number:02}.png", noisy(100 + number))


def read(path):
    return tifffile.imread(path) if Path(path).suffix == ".tif" else iio.imread(path)


def contents(folder):
    """Every file below `folder`, hidden ones too."""
    files = sorted(path for path in Path(folder).rglob("*") if path.is_file())
    return {path.relative_to(folder).as_posix(): path.read_bytes() for path in files}


def rms(first, second):
    return float(np.sqrt(np.mean((first.astype(float) - second) ** 2)))
