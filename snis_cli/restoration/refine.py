"""A second pass: Wiener filters learnt from an image's own similar patches, as in NL-Bayes."""

from dataclasses import dataclass

import numpy as np

from snis_cli.arrays import Floats, Ints
from snis_cli.engine.kernel import squared_norms
from snis_cli.patches import extract, grid, overlap_add, spread
from snis_cli.restoration.assemble import Tile, Workshop, bell, tiles
from snis_cli.restoration.even import EvenNoise

TILE = 192
BLOCK = 26
REACH = 14
GROUP = 32
GROUPS_AT_ONCE = 128
# Matching on a little of the noisy image too finds detail that the first estimate lost.
RAW_SHARE = 0.33
# The same for a group's mean: the first estimate's is smoother, the noisy patches' unbiased.
RAW_MEAN_SHARE = 0.35
# The first estimate holds some noise of its own, which a filter for slightly more noise makes up for.
NOISE_FACTOR = 1.1
# The condition number that inverting by halves bears in float32.
SINGLE_PRECISION_RANGE = 2000


@dataclass(frozen=True)
class Pass:
    size: int
    """For a grey image with a sigma of a tenth of its range."""
    stride: int
    """Between the patches that each gather a group."""

    def suited_to(self, sigma: float, channels: int) -> "Pass":
        """More noise needs larger patches; colour gets as many values from smaller ones."""
        factor = float(np.clip((10 * sigma) ** 0.2, 0.8, 1.2)) * (0.8 if channels > 1 else 1)
        return Pass(round(self.size * factor), round(self.stride * factor))


def refine(
    noisy: list[Floats], pilot: list[Floats], noises: list[EvenNoise], plan: Pass, workshop: Workshop
) -> list[Floats]:
    """A better estimate of each plane than `pilot`. The first plane finds the groups for all."""
    plan = plan.suited_to(noises[0].sigma, len(noisy))
    shape, size = noisy[0].shape, plan.size
    if min(shape) < size + 8:
        return [plane.copy() for plane in pilot]
    whitening, taper = noises[0].whitening(size), bell(size, 0.45)
    window = np.outer(taper, taper).ravel()
    anchors = [grid(length, size, plan.stride) for length in shape]
    sigmas = np.array([noise.sigma for noise in noises], np.float32)[:, None, None]

    def gather(planes: Floats, corners: Ints) -> Floats:
        each = [whitening.apply(extract(plane, corners, size)) for plane in planes]
        return (np.hstack(each) if len(each) > 1 else each[0]).reshape(*corners.shape, -1)

    def filter_tile(tile: Tile) -> tuple[tuple[slice, ...], Floats, Floats]:
        area = tuple(slice(max(span.start - REACH, 0), span.stop + size - 1 + REACH) for span in tile)
        rows, columns = (
            axis[(axis >= span.start) & (axis < span.stop)] - part.start
            for axis, span, part in zip(anchors, tile, area, strict=True)
        )
        raw, smooth = (np.stack([plane[area] for plane in planes]) for planes in (noisy, pilot))
        # Taking out the tile's brightness spares float32 when the noise is faint.
        level = smooth.mean(axis=(1, 2), keepdims=True)
        raw, smooth = (raw - level) / sigmas, (smooth - level) / sigmas
        members = similar_patches(smooth[0] + RAW_SHARE * (raw[0] - smooth[0]), rows, columns, size)
        sums = np.zeros_like(raw)
        for corners in np.array_split(members, len(members) // GROUPS_AT_ONCE + 1):
            filtered = wiener(gather(raw, corners), gather(smooth, corners)).reshape(
                corners.size, len(raw), -1
            )
            for channel, plane in enumerate(sums):
                patches = whitening.undo(filtered[:, channel]) * window
                plane += overlap_add(patches, corners.ravel(), size, plane.shape)
        weights = spread(np.ones(members.size), members.ravel(), taper, raw.shape[1:])
        return area, sums * sigmas + level * weights, weights

    total, weight = np.zeros((len(noisy), *shape), np.float32), np.zeros(shape, np.float32)
    for area, sums, weights in workshop.each_tile(filter_tile, list(tiles(shape, size, TILE))):
        total[:, area[0], area[1]] += sums
        weight[area] += weights
    total /= weight
    return list(total)


def similar_patches(plane: Floats, rows: Ints, columns: Ints, size: int) -> Ints:
    """For the patch at each of `rows` x `columns`, the corners of it and of its likest neighbours."""
    height, width = plane.shape
    found = []
    for down in np.array_split(rows, np.ptp(rows) // BLOCK + 1):
        near_rows = np.arange(max(down[0] - REACH, 0), min(down[-1] + REACH, height - size) + 1)
        band = extract(plane, near_rows[:, None] * width + np.arange(width - size + 1), size)
        band = band.reshape(len(near_rows), -1, size * size)
        energies = 0.5 * squared_norms(band)
        for across in np.array_split(columns, np.ptp(columns) // BLOCK + 1):
            left, right = max(across[0] - REACH, 0), min(across[-1] + REACH, width - size) + 1
            candidates = band[:, left:right].reshape(-1, size * size)
            own = ((down - near_rows[0])[:, None] * (right - left) + across - left).ravel()
            distances = energies[:, left:right].ravel() - candidates[own] @ candidates.T
            distances[np.arange(len(own)), own] = -np.inf
            i, j = np.divmod(np.argpartition(distances, GROUP - 1, axis=1)[:, :GROUP], right - left)
            found.append(near_rows[i] * width + left + j)
    return np.concatenate(found)


def wiener(noisy: Floats, pilot: Floats) -> Floats:
    """`m + C (C + I)^-1 (y - m)` for groups (G, K, D), with `C` the covariance of a group's pilots."""
    count = noisy.shape[1]
    average = np.full((1, count), 1 / count, np.float32)
    mean = average @ pilot
    centred = pilot - mean
    mean += RAW_MEAN_SHARE * (average @ noisy - mean)
    if squared_norms(centred.reshape(len(centred), -1)).max() > count * SINGLE_PRECISION_RANGE:
        centred = centred.astype(np.float64)
    # A group has fewer patches than pixels, so its Gram matrix is the smaller one to invert.
    transposed = np.ascontiguousarray(centred.transpose(0, 2, 1))
    gram = centred @ transposed
    diagonal = np.einsum("gkk->gk", gram)
    diagonal += count * NOISE_FACTOR + 1e-9 * diagonal.sum(axis=1, keepdims=True)
    return np.asarray(mean + ((noisy - mean) @ transposed) @ _inverse(gram) @ centred, np.float32)


def _inverse(matrices: Floats) -> Floats:
    """Of positive definite matrices, by halves: at this size products are twice as fast as LAPACK."""
    half = matrices.shape[1] // 2
    if half <= 4 or matrices.dtype == np.float64:
        return np.linalg.inv(matrices)
    first, side = _inverse(matrices[:, :half, :half]), matrices[:, :half, half:]
    solved = first @ side
    second = _inverse(matrices[:, half:, half:] - side.transpose(0, 2, 1) @ solved)
    corner = -solved @ second
    return np.block(
        [[first - corner @ solved.transpose(0, 2, 1), corner], [corner.transpose(0, 2, 1), second]]
    )
