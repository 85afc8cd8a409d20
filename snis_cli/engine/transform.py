"""The same examples, seen through the transform that makes an image's noise even and white."""

from collections.abc import Callable
from dataclasses import replace
from itertools import pairwise

import numpy as np

from snis_cli.arrays import Floats
from snis_cli.engine.kernel import squared_norms
from snis_cli.index.model import Gaussians, Scale, Sheet

SAMPLE = 200


def warped_sheet(sheet: Sheet, warp: Callable[[Floats], Floats]) -> Sheet:
    levels = warp(sheet.levels)
    low, step = float(levels.min()), float(np.ptp(levels)) / 65535 or 1.0
    return Sheet(np.round((levels - low) / step).astype(np.uint16)[sheet.codes], low, step, sheet.augmented)


def warped(scale: Scale, sheet: Sheet) -> Scale:
    """`scale` on a sheet with other grey levels. The axes are kept; the rest is measured again."""

    def sampled(limit: int) -> list[tuple[Floats, ...]]:
        members = (scale.members(cluster, limit) for cluster in range(len(scale.novelty)))
        return [
            (corners, shares * share)
            for (corners, shares), share in zip(members, scale.clusters.shares, strict=True)
        ]

    samples, few = sampled(SAMPLE), sampled(SAMPLE // 4)
    pooled = [
        tuple(np.concatenate(part) for part in zip(*few[start:stop], strict=True))
        for start, stop in pairwise(scale.branch_starts)
    ]

    def remeasured(gaussians: Gaussians, members: list[tuple[Floats, ...]]) -> Gaussians:
        means, variances = np.empty_like(gaussians.means), np.empty_like(gaussians.variances)
        totals = np.empty_like(gaussians.remainders)
        for number, (corners, weights) in enumerate(members):
            patches, shares = sheet.patches(corners, scale.size), weights / weights.sum()
            means[number] = shares @ patches
            patches -= means[number]
            variances[number] = shares @ (patches @ gaussians.bases[number].T) ** 2
            totals[number] = shares @ squared_norms(patches)
        order = np.argsort(-variances, axis=1)
        rows = np.arange(len(order))[:, None]
        remainders = np.maximum(totals - variances.sum(axis=1), 0)
        return Gaussians(
            gaussians.shares, means, gaussians.bases[rows, order], variances[rows, order], remainders
        )

    return replace(
        scale,
        sheet=sheet,
        clusters=remeasured(scale.clusters, samples),
        branches=remeasured(scale.branches, pooled),
    )


def whitened(scale: Scale, whiten: Floats, rank: int = 48) -> Scale:
    """`scale` with every patch multiplied by the symmetric matrix `whiten`."""

    def mapped(gaussians: Gaussians) -> Gaussians:
        factors = (np.sqrt(gaussians.variances)[:, :, None] * gaussians.bases) @ whiten
        rest = (
            squared_norms(factors[:, rank:]).sum(axis=1) + gaussians.remainders * squared_norms(whiten).max()
        )
        factors = factors[:, :rank].astype(np.float64)
        values, vectors = np.linalg.eigh(factors @ factors.transpose(0, 2, 1))
        values, vectors = values[:, ::-1].clip(1e-20), vectors[:, :, ::-1]
        bases = (vectors.transpose(0, 2, 1) @ factors) / np.sqrt(values)[:, :, None]
        return Gaussians(
            gaussians.shares,
            gaussians.means @ whiten,
            bases.astype(np.float32),
            values.astype(np.float32),
            rest,
        )

    return replace(scale, clusters=mapped(scale.clusters), branches=mapped(scale.branches), whiten=whiten)
