"""A few thousand examples under a trial geometry: enough to judge it, for a thousandth of moving them all."""

import math
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np

from snis_cli.arrays import Array, Floats, Ints
from snis_cli.damage.spectrum import Spectrum
from snis_cli.damage.stabilise import Stabiliser
from snis_cli.index.model import REDUNDANT, Index
from snis_cli.native.products import Contenders, Ranking
from snis_cli.patches import extract
from snis_cli.prior.geometry import LOBES, Geometry, phases

PHASES = 8
# Templates are kept as bytes. This many of them are flat, at even levels, for the patches that are.
CODES, FLAT = 256, 32


@dataclass(frozen=True)
class Shape:
    side: int
    count: int


@dataclass(frozen=True, eq=False)
class Templates:
    contenders: Contenders
    """Their pixels as the image's noise would have them seen."""

    def distances(self, degraded: Floats) -> Floats:
        """The squared distance from each `degraded` patch to its nearest template."""
        return -2 * Ranking(degraded, 1).enter(self.contenders).scores[:, 0]


@lru_cache(maxsize=24)
def templates(
    index: Index, shape: Shape, geometry: Geometry, stabiliser: Stabiliser | None, spectrum: Spectrum
) -> Templates:
    codes = np.rot90(_codes(index, shape, replace(geometry, turns=0)), geometry.turns, axes=(1, 2))
    levels = np.linspace(index.atlas.low, index.atlas.levels[-1], CODES, dtype=np.float32)
    degraded = (stabiliser.clean(levels) if stabiliser else levels).take(codes).reshape(len(codes), -1)
    if whitening := spectrum.whitening(shape.side):
        degraded = degraded @ whitening.forward
    return Templates(Contenders(degraded[:, None][:, :0], degraded, np.zeros(1), np.ones(1)))


@lru_cache(maxsize=48)
def _codes(index: Index, shape: Shape, geometry: Geometry) -> Array:
    side, pixels = shape.side, index.atlas.pixels
    if geometry.resampled:
        # Only the outermost pixels miss their last lobe.
        across = shape.side * np.abs(geometry.matrix[0]).sum() / geometry.size**2
        side += 2 * math.ceil((across - side) / 2 + (LOBES - 1) / min(geometry.size, 1))
    if min(pixels.shape) < side:
        pixels = np.pad(pixels, (0, side), mode="symmetric")
    starts = (_centres(index, shape.count) - side // 2).clip(0, np.subtract(pixels.shape, side))
    gain, parts = (CODES - 1) / max(len(index.atlas.levels) - 1, 1), []
    for corners, shift in zip(
        np.array_split(starts @ (pixels.shape[1], 1), PHASES), phases(PHASES), strict=True
    ):
        scene = extract(pixels, corners, side).astype(np.float32)
        if geometry.resampled:
            scene = scene @ _interpolation(side, shape.side, geometry, shift)
        parts.append((scene * gain + 0.5).clip(0, CODES - 1).astype(np.uint8))
    flat = np.linspace(0, CODES - 1, FLAT).astype(np.uint8).repeat(shape.side**2).reshape(FLAT, -1)
    return np.concatenate([*parts, flat]).reshape(-1, shape.side, shape.side)


@lru_cache(maxsize=2)
def _centres(index: Index, count: int) -> Ints:
    """(about `count`, 2), from each cluster by its number of distinct examples and their contrast."""
    patch_set, width = index.patch_sets[0], index.atlas.codes.shape[1]
    clusters, sizes = patch_set.clusters, np.diff(patch_set.cluster_starts)
    # A cluster's first axis is mostly brightness.
    contrast = np.sqrt(clusters.means.var(axis=1) + clusters.variances[:, 1:].sum(axis=1) / patch_set.size**2)
    if patch_set.nn_ratios is not None:
        # In an index of two kinds, only the redundant kind can match.
        contrast *= np.where(patch_set.nn_ratios < REDUNDANT, 1, 0.05)
    wanted = np.cumsum(sizes * (contrast + 1e-6))
    taken = np.minimum(np.diff(np.rint(count * wanted / wanted[-1]), prepend=0).astype(np.intp), sizes)
    rows = np.arange(taken.sum()) + np.repeat(
        patch_set.cluster_starts[:-1] - (np.cumsum(taken) - taken), taken
    )
    corners = np.random.default_rng(0).permutation(patch_set.corners[rows]).astype(np.intp)
    return np.column_stack(np.divmod(corners + patch_set.size // 2 * (width + 1), width))


def _interpolation(source: int, side: int, geometry: Geometry, shift: Floats) -> Floats:
    """The Lanczos matrix from a square of side `source` to a moved one about the same centre."""
    steps = np.indices((side, side)).reshape(2, -1) - (side - 1) / 2 - shift[:, None]
    places = np.linalg.solve(geometry.matrix, steps) + (source - 1) / 2
    distances = (places[:, None] - np.arange(source)[:, None]) * min(geometry.size, 1)
    taps = np.sinc(distances) * np.sinc(distances / LOBES) * (np.abs(distances) < LOBES)
    down, across = (taps / taps.sum(axis=1, keepdims=True)).astype(np.float32)
    return np.asarray((down[:, None] * across).reshape(source**2, side**2))
