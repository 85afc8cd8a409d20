"""The clusters of a kernel density under one noise: all that does not depend on the patch.

It is worked out for all clusters at once, since a small image meets each with only a few patches.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from snis_cli.arrays import Floats
from snis_cli.engine.density import Density
from snis_cli.engine.kernel import squared_norms
from snis_cli.index.model import PatchSet, StoredAxes
from snis_cli.native import clusters as native
from snis_cli.native.products import tabulate
from snis_cli.prior.model import Prior

# A cluster offers this many examples, times `exp(GROWTH * nats)` for the nats that they must resolve.
FEWEST_EXAMPLES, GROWTH = 40, 0.7


@dataclass(frozen=True)
class Smoothing:
    width: float | None = None
    """None lets each cluster's width follow how new an unseen patch is to it."""
    unseen: float = 0.1
    """The prior share of patches that resemble their cluster but none of its examples."""
    negligible: float = 0.03
    """Directions with less variance than this share of the noise's are treated alike."""

    def widths(self, patch_set: PatchSet) -> Floats:
        novelty = patch_set.novelty
        if self.width is not None:
            return np.full(len(novelty), self.width, np.float32)
        return np.maximum(novelty * (0.25 + 0.5 * novelty), 0.003)


GAUSSIANS = Smoothing(width=1)


class Components:
    """Arrays are (K,), or (K, R) with zeros beyond each cluster's rank. Variances are of a whole patch."""

    def __init__(self, prior: Prior, noise: float, budget: int, smoothing: Smoothing) -> None:
        self.prior, self.noise, clusters = prior, noise, prior.clusters
        self.ranks = np.count_nonzero(clusters.variances >= smoothing.negligible * noise, axis=1).clip(1)
        main = np.arange(clusters.variances.shape[1]) < self.ranks[:, None]
        gains, whole_gain = prior.gains

        self.density = Density.of(clusters, slice(None), self.ranks, noise)
        self.kept = clusters.variances * self.density.precisions
        """The Gaussian's Wiener filter."""
        self.rest_kept = np.maximum(1 - noise * self.density.rest_precision, 0)
        rest_gains = whole_gain - np.sum(gains * main, axis=1)
        self.variances = noise * (np.vecdot(self.kept, gains) + self.rest_kept * rest_gains)

        self.smoothed = smoothing.width != 1
        """Whether there are examples to weigh, and not only Gaussians."""
        self.widths = smoothing.widths(prior.patch_set)
        self.precisions = main / (self.widths[:, None] * clusters.variances + noise)
        """Of an example's kernel with the noise."""
        self.shrinkage = noise * self.precisions
        self.example_variances = self.variances - noise * np.vecdot(self.kept - main + self.shrinkage, gains)
        # How much narrower the kernel is than the cluster, under this noise: what the examples must resolve.
        nats = 0.5 * np.log((self.precisions + ~main) / (self.density.precisions + ~main)).sum(axis=1)
        self.log_unseen = math.log(smoothing.unseen + 1e-30)
        self.odds = nats + math.log(1 - smoothing.unseen) - self.log_unseen
        needed = FEWEST_EXAMPLES * np.exp(np.minimum(GROWTH * nats, 20))
        self.budgets = np.where(smoothing.width is None, needed.clip(1, budget), budget).astype(np.intp)
        self.nbytes = 10 * self.kept.nbytes

    def table(self, number: int) -> Floats:
        """A cluster's examples: log weight, centre `a z_j`, its squared length as estimated, and 1."""
        prior, rank = self.prior, self.ranks[number]
        patch_set, basis = prior.patch_set, prior.clusters.bases[number, :rank]
        corners, shares = patch_set.members(number, self.budgets[number])
        atlas, axes = patch_set.atlas, math.sqrt(1 - self.widths[number]) * basis.T
        seen = axes if prior.whitening is None else prior.whitening.forward @ axes
        offsets = atlas.low * seen.sum(axis=0) - prior.clusters.means[number] @ axes
        shrinkage = self.shrinkage[number, :rank]
        weights = np.array([-0.5 * self.precisions[number, :rank], shrinkage**2])
        table = tabulate(
            *atlas.located(corners, patch_set.size), patch_set.size, atlas.step * seen, offsets, weights
        )
        table[:, 0] += np.log(shares)
        if prior.whitening is not None:
            table[:, -2] = squared_norms((table[:, 1:-2] * shrinkage) @ (basis @ prior.whitening.inverse))
        return table

    @cached_property
    def compiled(self) -> native.Clusters:
        prior, density, bases = self.prior, self.density, self.prior.clusters.bases
        return native.Clusters(
            prior.clusters.means,
            bases.stored if isinstance(bases, StoredAxes) else bases,
            self.ranks,
            prior.patch_set.clusters.means,
            prior.unwhitening,
            self.log_unseen,
            kept=self.kept,
            precision_gaps=density.precision_gaps,
            precisions=self.precisions,
            shrinkage=self.shrinkage,
            sharper=self.precisions - density.precisions,
            constant=density.constant,
            rest_precision=density.rest_precision,
            rest_kept=self.rest_kept,
            variance=self.variances,
            example_variance=self.example_variances,
            odds=self.odds,
        )
