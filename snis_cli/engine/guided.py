"""The default engine under Gaussian noise: propose clusters, smooth their examples, weigh, estimate.

In a cluster's own axes, example `z_j` stands for `Normal(a z_j, h)`, with `h = width * lambda` and
`a = sqrt(1 - width)`. Width 0 is the paper's estimator and width 1 a Gaussian mixture.
"""

import copy
import math
from dataclasses import dataclass, replace

import numpy as np

from snis_cli.arrays import Floats
from snis_cli.engine.kernel import squared_norms, weigh
from snis_cli.engine.posterior import Mixture, Observed, Posterior
from snis_cli.engine.proposal import Proposal, Search
from snis_cli.index.model import Scale
from snis_cli.patches import groups
import os
T=lambda n,v: float(os.environ.get(n,v))

CACHE_BYTES = 200_000_000


@dataclass(frozen=True)
class Smoothing:
    width: float | None = None
    """None lets each cluster's width follow how new an unseen patch is to it."""
    unseen: float = 0.1
    """The prior share of patches that resemble their cluster but none of its examples."""
    negligible: float = T("NEG",0.03)
    """Directions with less variance than this share of the noise's are treated alike."""

    def width_of(self, scale: Scale, cluster: int) -> float:
        if self.width is not None:
            return self.width
        novelty = float(scale.novelty[cluster])
        return max(novelty * (T("W0",0.25) + T("W1",0.5) * novelty), 0.003)


class Guided:
    """Posterior patches under white Gaussian noise. Keeps the clusters it has prepared, for later calls."""

    def __init__(self, scale: Scale, sigma: float, search: Search, smoothing: Smoothing = Smoothing()) -> None:  # noqa: B008
        self._scale, self._variance, self._search, self._smoothing = scale, float(sigma) ** 2, search, smoothing
        self._propose = Proposal(scale, self._variance, search)
        self._prepared: dict[int, _Cluster] = {}
        self._bytes = 0

    def varied(self, examples: int, smoothing: Smoothing) -> "Guided":
        """The same proposal, with another budget and smoothing."""
        other = copy.copy(self)
        other._search, other._smoothing = replace(self._search, examples=examples), smoothing
        other._prepared, other._bytes = {}, 0
        return other

    def __call__(self, observed: Observed) -> Posterior:
        candidates = self._propose(observed.patches)
        mixture = Mixture(len(observed.patches))
        for cluster, at in groups(candidates.clusters):
            rows = candidates.rows[at]
            mixture.add(rows, self._cluster(cluster).posterior(observed.patches[rows]))
        return mixture.posterior()

    def _cluster(self, number: int) -> "_Cluster":
        cluster = self._prepared.get(number)
        if cluster is None:
            cluster = _Cluster(self._scale, number, self._variance, self._search.examples, self._smoothing)
            if self._bytes < CACHE_BYTES:
                self._prepared[number] = cluster
                self._bytes += cluster.table.nbytes
        return cluster


class _Cluster:
    """One cluster, with everything worked out that does not depend on the patch."""

    def __init__(self, scale: Scale, number: int, noise: float, budget: int, smoothing: Smoothing) -> None:
        gaussians, pixels = scale.clusters, scale.size**2
        spectrum = gaussians.variances[number]
        rank = max(int(np.count_nonzero(spectrum >= smoothing.negligible * noise)), 1)
        rest = float(spectrum[rank:].sum() + gaussians.remainders[number]) / max(pixels - rank, 1)
        spectrum = spectrum[:rank]
        self._mean, self._basis = gaussians.means[number], gaussians.bases[number, :rank]
        self._rest_precision, self._rest_kept = 1 / (rest + noise), rest / (rest + noise)

        # Row 0 is the smoothed examples and row 1 the cluster's Gaussian, which is width 1.
        width = smoothing.width_of(scale, number)
        kernels = np.array([[width], [1]], np.float32) * spectrum
        self._precisions = 1 / (kernels + noise)
        self._kept = kernels * self._precisions
        self._variances = noise * (self._kept.sum(axis=1) + (pixels - rank) * self._rest_kept)
        log_volumes = -np.log(self._precisions).sum(axis=1) + (pixels - rank) * math.log(rest + noise)
        priors = gaussians.shares[number] * np.array([1 - smoothing.unseen, smoothing.unseen + 1e-300])
        self._constants = (np.log(priors) - 0.5 * log_volumes).astype(np.float32)
        self._pull = noise * self._precisions[0]

        if smoothing.width is None:
            # The examples need only resolve the nats that lie between the kernel and the cluster.
            nats = 0.5 * float(log_volumes[1] - log_volumes[0])
            budget = min(budget, int(T("NB",40) * math.exp(min(nats*T("NS",.7), 20))))
        corners, shares = scale.members(number, budget)
        self.table = np.empty((len(corners), rank + 3), np.float32)
        centres = self.table[:, 1:-2]
        np.matmul(scale.patches(corners) - self._mean, math.sqrt(1 - width) * self._basis.T, out=centres)
        squares = centres * centres
        self.table[:, 0] = np.log(shares) - 0.5 * (squares @ self._precisions[0])
        self.table[:, -2] = squares @ self._pull**2
        self.table[:, -1] = 1

    def posterior(self, patches: Floats) -> Posterior:
        centred = patches - self._mean
        coordinates = centred @ self._basis.T
        squares = coordinates * coordinates
        outside = (squared_norms(centred) - squares.sum(axis=1)) * self._rest_precision
        log_weights = self._constants[:, None] - 0.5 * (self._precisions @ squares.T + outside)

        queries = np.ones((len(patches), len(self._basis) + 1), np.float32)
        np.multiply(coordinates, self._precisions[0], out=queries[:, 1:])
        log_total, moments = weigh(queries, self.table[:, :-2], self.table[:, 1:])
        pulled = moments[:, :-1] * self._pull
        variances = np.maximum(moments[:, -1] - squared_norms(pulled), 0) + self._variances[0]

        log_evidence = np.logaddexp(log_weights[0] + log_total, log_weights[1])
        unseen = np.exp(np.maximum(log_weights[1] - log_evidence, -30))
        apart = coordinates * (self._kept[1] - self._kept[0]) - pulled
        variances += unseen * (self._variances[1] - variances + (1 - unseen) * squared_norms(apart))
        estimates = pulled + coordinates * (self._kept[0] - self._rest_kept) + unseen[:, None] * apart
        means = estimates @ self._basis
        means += self._mean + self._rest_kept * centred
        return Posterior(means, variances / patches.shape[1], log_evidence)
