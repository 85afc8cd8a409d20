"""A second pass: Wiener filters learnt from an image's own similar patches, as in NL-Bayes.

Planes are (C, H, W), scaled so that the noise has variance 1. The first channel finds the groups.
"""

from dataclasses import dataclass

import numpy as np

from snis_cli.arrays import Floats, Ints
from snis_cli.engine.kernel import squared_norms
from snis_cli.engine.guided import T
from snis_cli.noise.correlation import Lags, patch_whitening
from snis_cli.parallel import ordered_map
from snis_cli.patches import extract, grid, overlap_add, spread
from snis_cli.restoration.assemble import Tile, Workshop, bell, tiles

TILE = 128
BLOCK = 26
REACH = int(T("REACH",14))
GROUP = 32
# Matching on a little of the noisy image too finds detail that the first estimate lost.
RAW_SHARE = T("RAW",0.33)
# The same for a group's mean: the first estimate's is smoother, the noisy patches' unbiased.
RAW_MEAN_SHARE = T("RM",0.25)


@dataclass(frozen=True)
class Pass:
    size: int
    stride: int
    """Between the patches that each gather a group."""


def refine(noisy: Floats, pilot: Floats, plan: Pass, lags: tuple[Lags, Lags], workshop: Workshop) -> Floats:
    """A better estimate than `pilot`; or `pilot` itself, for an image too small to hold groups."""
    shape, size = noisy.shape[1:], plan.size
    if min(shape) < size + 8:
        workshop.advance(1)
        return pilot
    whitening = patch_whitening(*lags, size) if any(lags[0] + lags[1]) else None
    taper = bell(size, 0.45)
    window = np.outer(taper, taper).ravel()
    anchors = [grid(length, size, plan.stride) for length in shape]

    def filter_tile(tile: Tile) -> tuple[tuple[slice, ...], Floats, Floats]:
        area = tuple(slice(max(span.start - REACH, 0), span.stop + size - 1 + REACH) for span in tile)
        raw, smooth = (np.ascontiguousarray(planes[:, *area]) for planes in (noisy, pilot))
        rows, columns = (
            axis[(axis >= span.start) & (axis < span.stop)] - part.start
            for axis, span, part in zip(anchors, tile, area, strict=True)
        )
        # Taking out the tile's brightness spares float32 when the noise is faint.
        level = smooth.mean(axis=(1, 2), keepdims=True)
        raw, smooth = raw - level, smooth - level
        members = similar_patches(smooth[0] + RAW_SHARE * (raw[0] - smooth[0]), rows, columns, size)
        sums = np.zeros_like(raw)
        for corners in np.array_split(members, len(members) // 64 + 1):
            groups = [np.stack([extract(plane, corners, size) for plane in planes], axis=1) for planes in (raw, smooth)]
            if whitening:
                groups = [(group.reshape(-1, size * size) @ whitening[0]) for group in groups]
            if T("JOINT",1):
                filtered = wiener(*(group.reshape(*corners.shape, -1) for group in groups))
            else:
                filtered = np.stack([wiener(*(group.reshape(*corners.shape, len(raw), -1)[:,:,c] for group in groups)) for c in range(len(raw))],axis=2)
            filtered = filtered.reshape(-1, size * size)
            if whitening:
                filtered = filtered @ whitening[1]
            filtered = (filtered * window).reshape(corners.size, len(raw), -1)
            for channel, plane in enumerate(sums):
                plane += overlap_add(filtered[:, channel], corners.ravel(), size, plane.shape)
        weights = spread(np.ones(members.size), members.ravel(), taper, raw.shape[1:])
        return area, sums + level * weights, weights

    total, weight = np.zeros_like(noisy), np.zeros(shape, np.float32)
    work = list(tiles(shape, size, TILE))
    for area, sums, weights in ordered_map(filter_tile, work, workshop.jobs):
        total[:, *area] += sums
        weight[area] += weights
        workshop.advance(1 / len(work))
    total /= weight
    return total


def similar_patches(plane: Floats, rows: Ints, columns: Ints, size: int) -> Ints:
    """For the patch at each of `rows` x `columns`, the corners of the nearest ones around it, itself among them."""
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
    """`m + C (C + I)^-1 (y - m)` for groups (G, K, D), with `C` the covariance of each group's pilots."""
    count = noisy.shape[1]
    average = np.full((1, count), 1 / count, np.float32)
    mean = average @ pilot
    centred = pilot - mean
    mean += RAW_MEAN_SHARE * (average @ noisy - mean)
    # A group has fewer patches than pixels, so its Gram matrix is the smaller one to invert.
    transposed = np.ascontiguousarray(centred.transpose(0, 2, 1))
    gram = centred @ transposed
    diagonal = np.einsum("gkk->gk", gram)
    diagonal += count*T("LAM",1) + 1e-5 * diagonal.sum(axis=1, keepdims=True)
    return np.asarray(mean + ((noisy - mean) @ transposed) @ _inverse(gram) @ centred)


def _inverse(matrices: Floats) -> Floats:
    """Of positive definite matrices, by halves: batched products are several times faster than LAPACK here."""
    half = matrices.shape[1] // 2
    if half <= int(T("HALF",4)):
        return np.linalg.inv(matrices)
    first, side = _inverse(matrices[:, :half, :half]), matrices[:, :half, half:]
    solved = first @ side
    second = _inverse(matrices[:, half:, half:] - side.transpose(0, 2, 1) @ solved)
    corner = -solved @ second
    return np.block([[first - corner @ solved.transpose(0, 2, 1), corner], [corner.transpose(0, 2, 1), second]])
