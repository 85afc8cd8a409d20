"""The default engine under Gaussian noise: propose clusters, smooth their examples, weigh, estimate.

In a cluster's own axes, example `z_j` stands for `Normal(a z_j, h)`, with `h = width * lambda` and
`a = sqrt(1 - width)`. Width 0 is the paper's estimator and width 1 a Gaussian mixture.
"""

import copy
import math
from dataclasses import dataclass

import numpy as np

from snis_cli.arrays import Floats
from snis_cli.engine.kernel import squared_norms, weigh
from snis_cli.engine.posterior import Mixture, Observed, Posterior
from snis_cli.engine.proposal import Proposal, Search
from snis_cli.index.model import Scale
from snis_cli.patches import groups

# Of prepared clusters, for one engine. Beyond this they are prepared anew for each tile.
CACHE_BYTES = 200_000_000
FEWEST_EXAMPLES = 40


@dataclass(frozen=True)
class Smoothing:
    width: float | None = None
    """None lets each cluster's width follow how new an unseen patch is to it."""
    unseen: float = 0.1
    """The prior share of patches that resemble their cluster but none of its examples."""
    negligible: float = 0.03
    """Directions with less variance than this share of the noise's are treated alike."""

    def width_of(self, scale: Scale, cluster: int) -> float:
        if self.width is not None:
            return self.width
        novelty = float(scale.novelty[cluster])
        return max(novelty * (0.25 + 0.5 * novelty), 0.003)


class Guided:
    """Posterior patches under white Gaussian noise. Keeps the clusters it has prepared, for later calls."""

    def __init__(
        self, scale: Scale, sigma: float, search: Search, smoothing: Smoothing = Smoothing()
    ) -> None:
        self._scale, self._variance, self._search, self._smoothing = (
            scale,
            float(sigma) ** 2,
            search,
            smoothing,
        )
        self._propose = Proposal(scale, self._variance, search)
        self._prepared: dict[int, _Gaussian | _SmoothedExamples] = {}
        self._bytes = 0

    def smoothed(self, smoothing: Smoothing) -> "Guided":
        """The same proposal, with another smoothing."""
        other = copy.copy(self)
        other._smoothing, other._prepared, other._bytes = smoothing, {}, 0
        return other

    def __call__(self, observed: Observed) -> Posterior:
        candidates = self._propose(observed.patches)
        mixture = Mixture(len(observed.patches))
        for cluster, at in groups(candidates.clusters):
            rows = candidates.rows[at]
            mixture.add(rows, self._cluster(cluster).posterior(observed.patches[rows]))
        return mixture.posterior()

    def _cluster(self, number: int) -> "_Gaussian | _SmoothedExamples":
        cluster = self._prepared.get(number)
        if cluster is None:
            if self._smoothing.width == 1:
                cluster = _Gaussian(self._scale, number, self._variance, self._smoothing)
            else:
                cluster = _SmoothedExamples(
                    self._scale, number, self._variance, self._search.examples, self._smoothing
                )
            # Examples that do not recur are seldom weighed beyond a trial, so little is kept of them.
            if self._bytes < CACHE_BYTES * (1 if self._scale.examples_recur else 0.15):
                self._prepared[number] = cluster
                self._bytes += cluster.bytes
        return cluster


class _Gaussian:
    """A cluster at width 1, with everything worked out that does not depend on the patch."""

    def __init__(self, scale: Scale, number: int, noise: float, smoothing: Smoothing) -> None:
        clusters = scale.clusters
        spectrum = clusters.variances[number]
        rank = max(int(np.count_nonzero(spectrum >= smoothing.negligible * noise)), 1)
        others = scale.size**2 - rank
        rest = float(spectrum[rank:].sum() + clusters.remainders[number]) / max(others, 1)
        self.spectrum, self.mean, self.basis = (
            spectrum[:rank],
            clusters.means[number],
            clusters.bases[number, :rank],
        )
        self.rest_precision, self.rest_kept = 1 / (rest + noise), rest / (rest + noise)
        self.precision = 1 / (self.spectrum + noise)
        self.kept = self.spectrum * self.precision
        self.variance = noise * (float(self.kept.sum()) + others * self.rest_kept)
        log_volume = others * math.log(rest + noise) - float(np.log(self.precision).sum())
        self.constant = math.log(clusters.shares[number]) - 0.5 * log_volume
        self.bytes = 0

    def project(self, patches: Floats) -> tuple[Floats, Floats, Floats, Floats]:
        """The patches less the mean, their coordinates, the squares of those, and `log m_k Normal(y)`."""
        centred = patches - self.mean
        coordinates = centred @ self.basis.T
        squares = coordinates * coordinates
        distances = (
            squares @ (self.precision - self.rest_precision) + squared_norms(centred) * self.rest_precision
        )
        return centred, coordinates, squares, self.constant - 0.5 * distances

    def rebuild(self, estimates: Floats, centred: Floats, coordinates: Floats) -> Floats:
        """Patches from their coordinates; directions outside the basis shrink alike. Spoils `centred`."""
        centred *= self.rest_kept
        centred += self.mean
        centred += (estimates - self.rest_kept * coordinates) @ self.basis
        return centred

    def posterior(self, patches: Floats) -> Posterior:
        centred, coordinates, _, log_evidence = self.project(patches)
        variances = np.full(len(patches), self.variance / patches.shape[1], np.float32)
        return Posterior(self.rebuild(coordinates * self.kept, centred, coordinates), variances, log_evidence)


class _SmoothedExamples:
    """A cluster's examples at a width below 1, mixed with its Gaussian for the patches that they lack."""

    def __init__(self, scale: Scale, number: int, noise: float, budget: int, smoothing: Smoothing) -> None:
        gaussian = self._gaussian = _Gaussian(scale, number, noise, smoothing)
        width = smoothing.width_of(scale, number)
        self._precision = 1 / (width * gaussian.spectrum + noise)
        self._pull = noise * self._precision
        self._variance = gaussian.variance - noise * float((gaussian.kept - 1 + self._pull).sum())
        # How much narrower the kernel is than the cluster, under this noise: what the examples must resolve.
        nats = 0.5 * float(np.log(self._precision / gaussian.precision).sum())
        self._odds = nats + math.log((1 - smoothing.unseen) / (smoothing.unseen + 1e-30))
        self._log_unseen = math.log(smoothing.unseen + 1e-30)
        if smoothing.width is None:
            budget = min(budget, int(FEWEST_EXAMPLES * math.exp(min(0.7 * nats, 20))))

        corners, shares = scale.members(number, budget)
        # Columns: log weight, the centres `a z_j`, their squared length as the estimate scales them, and 1.
        self._table = np.empty((len(corners), len(gaussian.basis) + 3), np.float32)
        examples = scale.patches(corners)
        examples -= gaussian.mean
        centres = np.matmul(examples, math.sqrt(1 - width) * gaussian.basis.T, out=self._table[:, 1:-2])
        squares = centres * centres
        self._table[:, 0] = np.log(shares) - 0.5 * (squares @ self._precision)
        self._table[:, -2] = squares @ self._pull**2
        self._table[:, -1] = 1
        self.bytes = self._table.nbytes

    def posterior(self, patches: Floats) -> Posterior:
        gaussian = self._gaussian
        centred, coordinates, squares, log_gaussian = gaussian.project(patches)
        queries = np.ones((len(patches), len(gaussian.basis) + 1), np.float32)
        np.multiply(coordinates, self._precision, out=queries[:, 1:])
        log_total, moments = weigh(queries, self._table[:, :-2], self._table[:, 1:])
        pulled = moments[:, :-1] * self._pull
        estimates = pulled + coordinates * (1 - self._pull)
        variances = np.maximum(moments[:, -1] - squared_norms(pulled), 0) + self._variance

        log_odds = log_total + self._odds - 0.5 * (squares @ (self._precision - gaussian.precision))
        surplus = np.logaddexp(log_odds, 0)
        unseen = np.exp(-np.minimum(surplus, 30))
        apart = coordinates * gaussian.kept - estimates
        variances += unseen * (gaussian.variance - variances + (1 - unseen) * squared_norms(apart))
        estimates += unseen[:, None] * apart
        means = gaussian.rebuild(estimates, centred, coordinates)
        return Posterior(means, variances / patches.shape[1], log_gaussian + surplus + self._log_unseen)
