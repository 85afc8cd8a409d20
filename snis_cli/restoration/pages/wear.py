"""Training pairs for `--flatten`: clean print, and the same worn, scanned and divided by its paper."""

from collections.abc import Iterable, Iterator
from itertools import pairwise

import numpy as np
from PIL import Image, ImageDraw

from snis_cli.arrays import Array, Floats
from snis_cli.damage.compression import compressed
from snis_cli.damage.operator import Operator
from snis_cli.errors import SnisError
from snis_cli.index.building.pieces import Example, Record
from snis_cli.index.model import Index
from snis_cli.index.provenance import digest_of
from snis_cli.restoration.pages.flatten import Evened
from snis_cli.restoration.pages.paper import Page

# Pixels a side of a tile, at most. Each is worn in a way of its own.
TILE = 160
# The shares of the tiles with a margin, with pencil, and with faded lines. The last two must survive.
MARGINS, PENCILLED, FADED = 0.3, 0.5, 0.15
# What they absorb, and the most that print does from the other side. Only sharpness tells the two apart.
PALE, SHOWING_THROUGH = (0.2, 0.6), 0.4
# The twins are kept in so many steps from ink to paper.
STEPS = 128


def with_wear(inputs: Iterable[Example | Index], seed: int) -> Iterator[Example | Index]:
    """Each tile of the clean examples as a pair. Indexes pass as they are."""
    rng = np.random.default_rng(seed)
    for given in inputs:
        if isinstance(given, Index):
            yield given
            continue
        height, width = (plane := given.planes[0]).shape[:2]
        rows, columns = (np.linspace(0, n, -(-n // TILE) + 1).astype(int).tolist() for n in (height, width))
        some = np.asarray(plane[0 : min(height, 2048), 0 : min(width, 2048)], np.float64)
        if not (paper := float(np.quantile(np.nan_to_num(some), 0.9))) > 0:
            raise SnisError("--worn is for dark print on light paper; give such pages, or drop it")
        for down in pairwise(rows):
            for across in pairwise(columns):
                tile = np.atleast_3d(plane[slice(*down), slice(*across)]).mean(axis=2) / paper
                pair = _pair(1 - np.nan_to_num(tile, nan=1).clip(0, 1), rng)
                yield Example(pair, Record(digest_of(*pair), rendered=given.record.rendered))


def _pair(ink: Floats, rng: np.random.Generator) -> tuple[Array, Floats]:
    back = np.roll(ink[:, ::-1], rng.integers(TILE), axis=0)
    ink, rows = ink.copy(), np.arange(len(ink))
    if rng.random() < MARGINS:
        ink[rows > rng.uniform(0.2, 0.8) * len(ink)] = 0
    if rng.random() < FADED:
        ink[rows < len(ink) / 2] *= rng.uniform(PALE[0] + 0.1, PALE[1])
    if rng.random() < PENCILLED:
        ink = 1 - (1 - ink) * (1 - _pencil(ink.shape, rng))
    scan = _scanned(ink, back, rng)
    evened = Evened(scan, Page.of(scan), white=1.0, for_print=True)[:, :]
    return np.rint(255 * (1 - ink)).astype(np.uint8), np.rint(evened.clip(-0.25, 1.25) * STEPS) / STEPS


def _pencil(shape: tuple[int, ...], rng: np.random.Generator, fine: int = 3) -> Floats:
    """Strokes that wander as handwriting does, or run as straight as a rule."""
    sheet = Image.new("L", (fine * shape[1], fine * shape[0]))
    for _ in range(8):
        turns = np.cumsum(rng.normal(0, rng.choice([0, 0.15, 0.4]), 60)) + rng.uniform(0, 2 * np.pi)
        path = rng.uniform(0, sheet.size) + 2 * fine * np.column_stack([np.cos(turns), np.sin(turns)]).cumsum(
            0
        )
        width, darkness = int(rng.integers(fine, 7 * fine // 2)), round(255 * rng.uniform(*PALE))
        ImageDraw.Draw(sheet).line(path.ravel().tolist(), darkness, width, joint="curve")
    return np.asarray(np.asarray(sheet.reduce(fine)) / 255)


def _scanned(ink: Floats, back: Floats, rng: np.random.Generator) -> Floats:
    """Uneven ink, the other side, stains, the lens, the paper's grain, and JPEG. In levels of 8 bits."""

    def blurred(plane: Floats, low: float, high: float) -> Floats:
        return Operator(rng.uniform(low, high)).shown(plane)

    def grain(low: float, high: float) -> Floats:
        field = blurred(rng.normal(size=ink.shape), low, high)
        return np.asarray(field / (field.std() or 1))

    ink = rng.uniform(0.65, 0.95) * ink * (1 + rng.uniform(0, 0.12) * grain(1, 4)).clip(0, 1)
    through = blurred(back, 1.3, 3) * rng.uniform(0, SHOWING_THROUGH)
    stains = blurred((grain(5, 12) > 1) * 1.0, 1, 4) * rng.uniform(-0.2, 0.15) if min(ink.shape) > 48 else 0
    light = blurred((1 - ink) * (1 - through) * (1 - np.maximum(stains, 0)), 0.3, 1.2)
    light += rng.random() ** 2 * (0.13 * grain(0.2, 0.9) + 0.05 * grain(1, 2)) + 0.01 * grain(1.5, 3)
    scan = (200 * light).astype(np.float32)
    return compressed(scan, int(rng.integers(25, 95))) if rng.random() < 0.6 else scan
