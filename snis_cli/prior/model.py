"""The examples of one patch size, as an image's damage would show them."""

from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from itertools import pairwise

import numpy as np

from snis_cli.arrays import Floats, Ints
from snis_cli.damage.spectrum import Spectrum, Whitening
from snis_cli.damage.stabilise import Stabiliser
from snis_cli.index.model import Atlas, Gaussians, PatchSet, StoredAxes

# Examples of each cluster on which its Gaussian is measured again.
REMEASURED = 200
# Directions of a whitened Gaussian that are told apart.
WHITENED_RANK = 48


@dataclass(frozen=True, eq=False)
class Prior:
    """For each cluster: degraded patches, as they would be observed, and clean ones, as they come back."""

    patch_set: PatchSet
    """The examples, before any whitening: the clean patches too, unless there is a `clean`."""
    clusters: Gaussians
    """Of the degraded patches."""
    branches: Gaussians
    whitening: Whitening | None = None
    clean: Atlas | None = None
    """Where the clean patches lie, at the same corners, if `patch_set` holds damaged examples."""
    factor: int = 1
    """A clean patch has this many times the side of its degraded one."""
    spectrum: Spectrum = Spectrum()  # noqa: RUF009 (frozen)
    """Of the noise, which `whitening` makes white."""

    @staticmethod
    @lru_cache(maxsize=8)
    def of(patch_set: PatchSet) -> "Prior":
        """With the examples as they are."""
        return Prior(patch_set, patch_set.clusters, patch_set.branches)

    def whitened(self, patches: Floats) -> Floats:
        return patches if self.whitening is None else patches @ self.whitening.forward

    def degraded(self, corners: Ints) -> Floats:
        return self.whitened(self.patch_set.patches(corners))

    @property
    def clean_side(self) -> int:
        return self.patch_set.size * self.factor

    @property
    def unwhitening(self) -> Floats | None:
        return None if self.whitening is None else self.whitening.inverse

    @cached_property
    def gains(self) -> tuple[Floats, float]:
        """What a unit of variance is, unwhitened: along each cluster's axes, and along all together."""
        clusters = self.clusters
        if (inverse := self.unwhitening) is None:
            return np.ones_like(clusters.variances), clusters.means.shape[1]
        readouts = (clusters.bases[number] @ inverse for number in range(len(clusters.shares)))
        return np.array([np.vecdot(each, each) for each in readouts]), float(np.sum(inverse**2))


@lru_cache(maxsize=8)
def seen_through(patch_set: PatchSet, stabiliser: Stabiliser | None, spectrum: Spectrum) -> Prior:
    """The prior for an image whose noise was stabilised by `stabiliser`, and has this spectrum."""
    # A noise-level function bends the tones no more than they differ between examples that are not redundant.
    # And on a working range, whose black has some light, logarithms are a photograph's tones already.
    noise = stabiliser.noise if stabiliser else None
    alike = noise and (noise.curve or (noise.looks and (noise.offset or 0) < 0))
    if stabiliser and (patch_set.redundant or not alike):
        patch_set = _remeasured(patch_set, _stabilised(patch_set.atlas, stabiliser))
    if whitening := spectrum.whitening(patch_set.size):
        clusters, branches = (
            _whitened(each, whitening.forward) for each in (patch_set.clusters, patch_set.branches)
        )
        return Prior(patch_set, clusters, branches, whitening, spectrum=spectrum)
    return Prior.of(patch_set)


@lru_cache(maxsize=1)
def paired(
    degraded: PatchSet, clean: Atlas, factor: int, stabiliser: Stabiliser | None, spectrum: Spectrum
) -> Prior:
    """The same for damaged examples, which come back as the `clean` ones at the same corners."""
    values = _stabilised(clean, stabiliser) if stabiliser else clean
    return replace(seen_through(degraded, stabiliser, spectrum), clean=values, factor=factor)


@lru_cache(maxsize=1)
def _stabilised(atlas: Atlas, stabiliser: Stabiliser) -> Atlas:
    levels = stabiliser.clean(atlas.levels)
    low, step = float(levels.min()), float(np.ptp(levels)) / 65535 or 1.0
    codes = np.round((levels - low) / step).astype(np.uint16)[atlas.codes]
    return replace(atlas, codes=codes, low=low, step=step)


def _remeasured(patch_set: PatchSet, atlas: Atlas) -> PatchSet:
    """`patch_set` on an atlas with other grey levels. The axes are kept; the rest is measured again."""

    def sampled(limit: int) -> list[tuple[Floats, ...]]:
        members = (patch_set.members(cluster, limit) for cluster in range(len(patch_set.novelty)))
        return [
            (corners, shares * share)
            for (corners, shares), share in zip(members, patch_set.clusters.shares, strict=True)
        ]

    few = sampled(REMEASURED // 4)
    pooled = [
        tuple(np.concatenate(part) for part in zip(*few[start:stop], strict=True))
        for start, stop in pairwise(patch_set.branch_starts)
    ]

    def measured(gaussians: Gaussians, members: list[tuple[Floats, ...]]) -> Gaussians:
        means, variances = np.empty_like(gaussians.means), np.empty_like(gaussians.variances)
        totals = np.empty_like(gaussians.remainders)
        for number, (corners, weights) in enumerate(members):
            patches, shares = atlas.patches(corners, patch_set.size), weights / weights.sum()
            means[number] = shares @ patches
            patches -= means[number]
            variances[number] = shares @ (patches @ gaussians.bases[number].T) ** 2
            totals[number] = shares @ np.vecdot(patches, patches)
        order = np.argsort(-variances, axis=1, kind="stable")
        rows = np.arange(len(order))[:, None]
        remainders = np.maximum(totals - variances.sum(axis=1), 0)
        bases = gaussians.bases
        bases = StoredAxes(bases.stored[rows, order]) if isinstance(bases, StoredAxes) else bases[rows, order]
        return Gaussians(gaussians.shares, means, bases, variances[rows, order], remainders)

    clusters, branches = (
        measured(patch_set.clusters, sampled(REMEASURED)),
        measured(patch_set.branches, pooled),
    )
    return replace(patch_set, atlas=atlas, clusters=clusters, branches=branches)


def _whitened(gaussians: Gaussians, whiten: Floats) -> Gaussians:
    """The Gaussians of the patches times the symmetric matrix `whiten`."""
    factors = (np.sqrt(gaussians.variances)[:, :, None] * gaussians.bases[:]) @ whiten
    rest = (factors[:, WHITENED_RANK:] ** 2).sum(axis=(1, 2))
    rest += gaussians.remainders * np.vecdot(whiten, whiten).max()
    factors = factors[:, :WHITENED_RANK].astype(np.float64)
    values, vectors = np.linalg.eigh(factors @ factors.transpose(0, 2, 1))
    values, vectors = values[:, ::-1].clip(1e-20), vectors[:, :, ::-1]
    bases = (vectors.transpose(0, 2, 1) @ factors) / np.sqrt(values)[:, :, None]
    return Gaussians(
        gaussians.shares, gaussians.means @ whiten, bases.astype(np.float32), values.astype(np.float32), rest
    )
