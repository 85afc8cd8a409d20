"""What the network reads: statistics of each cell, and a few of the whole image.

Noise is as strong in one cell as in the next, has no direction that changes from place to place, and is
Gaussian. A picture's detail is none of these. So the statistics are powers by frequency, direction and
colour, and quantiles. A change here needs new weights: see training/README.md.
"""

import math
from dataclasses import dataclass
from functools import cache

import numpy as np

from snis_cli.arrays import Array, Bools, Floats
from snis_cli.damage.colour import to_opponent
from snis_cli.diagnosis.estimator.cells import SIDE, WEIGHTS, Cells, block_sums
from snis_cli.diagnosis.estimator.jpeg import BLOCK, quantisation_of
from snis_cli.patches import cosine_basis, window_sums

# Variances count from this share of the squared spread: the rounding of an 8-bit picture.
FAINTEST = 1e-6


@dataclass(frozen=True, eq=False)
class Features:
    cells: Floats
    """(N, F)"""
    image: Floats
    """(G,)"""
    reference: float
    """The power of the finest detail in the calmer cells. Every variance, read or estimated, is over it."""
    floor: float
    """Over the reference: the variance that is added to any other before its logarithm is taken."""


def features_of(cells: Cells, image: Array, known: Bools, step: float) -> Features:
    """`step` is the distance between the values that `image` can hold."""
    planes = to_opponent(cells.values).astype(np.float32, copy=False)
    planes = planes - (planes.reshape(*planes.shape[:2], -1) @ WEIGHTS.ravel())[..., None, None]
    waves = planes.reshape(*planes.shape[:2], -1) @ _fourier()[0]
    powers = (waves * waves) @ _fourier()[1]
    finest = powers[0, :, 3:8].mean(axis=1)
    varied = np.sort(finest[finest > 1e-4 * FAINTEST])
    reference = float(varied[len(varied) // 4]) if len(varied) else FAINTEST
    floor = min(FAINTEST, reference / 100)

    def logs(*variances: Floats) -> list[Floats]:
        return [np.log((each + floor) / reference) / 3 for each in variances]

    binned = to_opponent(cells.binned).astype(np.float32, copy=False)
    coarse, quarters = _cosine_powers(binned), _quarter_powers(planes)
    detail, shares = _detail(planes[0])
    levels, values = cells.levels, cells.values.reshape(*planes.shape[:2], -1)
    brightness = [*logs(powers[0], coarse[0], quarters[0], *detail), *shares]
    # The shares at either end show clipping and photon counts.
    ends = [(values == end).mean(axis=(0, 2)) for end in (values.min(), values.max())]
    brightness.append(np.stack([*ends, 4 * (1 - cells.known), np.arcsinh(3 * levels.mean(axis=0))], axis=1))
    colour = np.zeros((len(finest), 75), np.float32)
    if len(planes) == 3:
        own, correlations = _between_channels(waves, floor)
        medians = [_quantiles(_diagonal(plane), (0.5,)) for plane in cells.values]
        variances = *powers[1:, :, :16], *coarse[1:], quarters[1] + quarters[2], own, *medians
        tints = np.arcsinh(5 * (levels - levels.mean(axis=0))).T
        colour = np.hstack([*logs(*variances), correlations, tints, logs(powers[1:, :, :3].min(axis=0))[0]])
    whole = [
        len(planes) == 3,
        math.log(reference) / 4 + 2,
        math.log((step / cells.spread) ** 2 / 12 / reference + 1e-3) / 3,
        math.log(min(known.sum(), 40_000)) - 9,
        cells.density is not None,
        math.log(cells.density or 1),
        *_compression(image, known, step, cells.spread, reference),
    ]
    by_cell, by_level, gaps = _by_neighbours(cells.values.mean(axis=0))
    each = np.hstack([*brightness, colour, *logs(by_cell)], dtype=np.float32)
    overall = np.hstack([whole, *logs(by_level, gaps)], dtype=np.float32)
    return Features(each, overall, reference, floor / reference)


def _by_neighbours(plane: Floats) -> tuple[Floats, Floats, Floats]:
    """Squared departures from the mean of the eight neighbours, in pixels that those alone pick out.

    So white noise shows without bias, even between the strokes of print. In each cell: where the neighbours
    are calmest, darkest and brightest. In the image: the calmest at five levels. Last, its histogram's gaps.
    """
    inner = plane[:, 1:-1, 1:-1]
    means, squares = (
        (window_sums(plane**k, (1, 3, 3)) - inner**k).reshape(len(plane), -1) / 8 for k in (1, 2)
    )
    departures, spreads = (inner.reshape(means.shape) - means) ** 2, squares - means**2
    ranked = [np.take_along_axis(departures, key.argsort(axis=1), 1) for key in (spreads, means, -means)]
    by_cell = np.stack([each[:, :count].mean(axis=1) for each in ranked for count in (24, 72)], axis=1)
    calmest = spreads.argsort(axis=None)
    ends = np.quantile(plane[:, ::2], 1 / (1 + np.exp(np.linspace(7, -7, 19))))
    bands = np.digitize(means.ravel()[calmest], np.linspace(ends[4], ends[-5], 6)[1:-1])
    parts = [departures.ravel()[calmest[at]] for at in (bands >= 0, *(bands == band for band in range(5)))]
    by_level = [part[: len(part) // k + 1].sum() / (len(part) // k + 1) for part in parts for k in (20, 4)]
    return by_cell, np.array(by_level), np.diff(ends) ** 2


@cache
def _fourier() -> tuple[Floats, Floats, Floats]:
    """A cell's windowed Fourier transform, as cosines and sines; and two ways to average their squares.

    The first has 8 rings, and then sectors of wider rings. The second has three wide rings.
    """
    down, across = (each.ravel() for each in np.mgrid[-SIDE // 2 + 1 : SIDE // 2 + 1, : SIDE // 2 + 1])
    down, across = (each[(across > 0) | (down > 0)] for each in (down, across))
    rows, columns = np.indices((SIDE, SIDE)).reshape(2, -1, 1)
    phases = 2 * np.pi * (rows * down + columns * across) / SIDE
    transform = np.hstack([np.cos(phases), np.sin(phases)]) * np.sqrt(2 * WEIGHTS).reshape(-1, 1)
    radii, turns = np.hypot(down, across), np.arctan2(down, across) / np.pi

    def ring(low: float, high: float, count: int = 1) -> list[Bools]:
        return [(radii > low) & (radii < high) & ((turns * count).round() % count == k) for k in range(count)]

    edges = (0, 1.5, 2.5, 3.5, 4.5, 5.7, 7.1, 8.6, 12)
    bands = [band for at in range(8) for band in ring(edges[at], edges[at + 1])]
    for sector in ((1.5, 3.5, 4), (3.5, 8.6, 4), (0, 1.5, 4), (1.5, 3.5, 8), (3.5, 5.7, 8), (5.7, 7.5, 8)):
        bands += ring(*sector)
    bands += [across == SIDE // 2, down == SIDE // 2]
    wide = ring(0, 2.5) + ring(2.5, 5.7) + ring(5.7, 12)
    fine, coarse = (np.tile(each, 2).T / (2 * np.sum(each, axis=1)) for each in (bands, wide))
    return transform.astype(np.float32), fine.astype(np.float32), coarse.astype(np.float32)


def _cosine_powers(squares: Floats) -> Floats:
    """The cosine transform of 8 x 8 values, as the means of its squares over four rings."""
    radii, flat = np.hypot(*np.indices((8, 8))).ravel(), squares.reshape(-1, 64)
    rings = np.eye(5, dtype=np.float32)[np.digitize(radii, (0.5, 2.1, 3.7, 6.1)), 1:]
    powers = ((flat - flat[:, :1]) @ np.kron(*[cosine_basis(8)] * 2).T) ** 2 @ (rings / rings.sum(axis=0))
    return np.reshape(powers, (*squares.shape[:-2], -1))


def _quarter_powers(planes: Floats) -> Floats:
    """Of the calmest and of the busiest quarter of each cell."""
    powers = _cosine_powers(np.stack([planes[..., i : i + 8, j : j + 8] for i in (0, 8) for j in (0, 8)]))
    return np.concatenate([powers.min(axis=0), powers.max(axis=0)], axis=-1)


def _quantiles(values: Floats, shares: tuple[float, ...]) -> Floats:
    """Of the squares in each cell."""
    ordered = np.sort(np.square(values).reshape(len(values), -1), axis=1)
    return np.asarray(ordered[:, (np.array(shares) * (ordered.shape[1] - 1)).round().astype(int)])


def _diagonal(plane: Floats) -> Floats:
    return np.asarray(np.diff(np.diff(plane, axis=1), axis=2) / 2)


def _laplacian(plane: Floats) -> Floats:
    around = plane[:, 2:, 1:-1] + plane[:, :-2, 1:-1] + plane[:, 1:-1, 2:] + plane[:, 1:-1, :-2]
    return np.asarray((4 * plane[:, 1:-1, 1:-1] - around) / math.sqrt(20))


def _detail(plane: Floats) -> tuple[list[Floats], list[Floats]]:
    """How the brightness's detail is spread over a cell's pixels: as variances, and as pure numbers."""
    down, across, diagonal = np.diff(plane, axis=1), np.diff(plane, axis=2), _diagonal(plane)
    fine, coarse = _laplacian(plane), _laplacian(block_sums(plane, 2) / 2)
    ordered = np.sort(plane.reshape(len(plane), -1), axis=1)
    scatter = block_sums(plane * plane, 4) / 16 - (block_sums(plane, 4) / 16) ** 2
    variances = [
        _quantiles(diagonal, (0.1, 0.25, 0.5, 0.75, 0.95)),
        _quantiles(_diagonal(diagonal) / 1.5, (0.25, 0.5, 0.9)),
        *(_quantiles(each, (0.25, 0.5, 0.9)) for each in (down, across, coarse)),
        _quantiles(np.sqrt(scatter.clip(0)), (0, 0.2, 0.5, 1)),
        np.diff(ordered[:, [0, 12, 38, 64, 102, 128, 153, 191, 217, 243, 255]], axis=1) ** 2,
    ]

    def mean(values: Floats) -> Floats:
        return np.asarray(values.reshape(len(values), -1).mean(axis=1))

    skews = [mean(each * each * each) / (mean(each * each) ** 1.5 + 1e-20) for each in (fine, coarse)]
    # The structure tensor of each block of 5 x 5 gradients says how far they share one direction.
    y, x = down[:, :, 1:] + down[:, :, :-1], across[:, 1:] + across[:, :-1]
    yy, xx, xy = block_sums(np.stack([y * y, x * x, x * y]), 5)
    coherence = mean(np.hypot(yy - xx, 2 * xy) / (yy + xx + 1e-20))
    ties = [mean(each == 0) for each in (down, across)]
    return variances, [np.stack([*np.arcsinh(skews), 4 * coherence - 1.5, *ties], axis=1)]


def _between_channels(waves: Floats, floor: float) -> tuple[Floats, Floats]:
    """In three rings: the power of red, green and blue; and the correlations of the opponent planes."""
    rings = _fourier()[2]
    channels = np.tensordot(cosine_basis(3).T.astype(np.float32) * math.sqrt(3), waves, 1)
    powers = (waves * waves) @ rings + floor
    pairs = ((0, 1), (0, 2), (1, 2))
    correlations = [(waves[a] * waves[b]) @ rings / np.sqrt(powers[a] * powers[b]) for a, b in pairs]
    return np.hstack(list((channels * channels) @ rings)), 2 * np.hstack(correlations)


def _compression(image: Array, known: Bools, step: float, spread: float, reference: float) -> list[float]:
    """From coarse to fine frequencies: whether JPEG's steps show, their size, and what they erased."""
    if not step or known.mean() < 0.5 or spread > 255.5 * step:
        return [0.0] * 17
    with np.errstate(over="ignore", invalid="ignore"):
        table, zeros, blockiness = quantisation_of(image / np.float64(step), known)
    zones, signs = np.digitize(np.indices((BLOCK, BLOCK)).sum(axis=0), (1, 3, 5, 7, 10)), []
    for zone in range(1, 6):
        steps = table[zones == zone] * (step / spread)
        size = math.log(np.median(steps[steps > 0]) ** 2 / 12 / reference) if steps.any() else 0
        signs += [2 * np.mean(steps > 0), size / 3, 2 * zeros[zones == zone].mean()]
    return [*signs, *np.arcsinh(10 * blockiness)]
