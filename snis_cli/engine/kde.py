"""The default engine under white Gaussian noise: the posterior mean under a kernel density of the examples.

In a cluster's own axes, example `z_j` stands for `Normal(a z_j, h)`, with `h = width * lambda` and
`a = sqrt(1 - width)`. Width 0 is the paper's estimator and width 1 a Gaussian mixture.

For training pairs, `z_j` is the degraded patch and `v_j` the clean one, and `v = z B + e` is their
regression. A patch with coordinates `c` comes back as
`(c + (noise / (h + noise)) (sum(w_j a z_j) - c)) B + sum(w_j a e_j)`.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from snis_cli.arrays import Floats
from snis_cli.engine.cluster_search import ClusterSearch, Search
from snis_cli.engine.density import Density
from snis_cli.engine.kernel import LOWEST, moment_values, squared_norms, weigh
from snis_cli.engine.posterior import Mixture, Posterior
from snis_cli.index.model import PatchSet
from snis_cli.native import clusters as native
from snis_cli.native import library
from snis_cli.patches import groups
from snis_cli.prior.model import Prior

# Of prepared clusters, for one engine. Beyond this they are prepared anew for each tile.
# Examples that are not redundant are seldom weighed beyond a trial, so less is kept of them.
CACHE_BYTES, TRIAL_CACHE_BYTES = 200_000_000, 30_000_000
# Pairs keep their clean patches too. Of those with more pixels than this, fewer are taken.
PAIRS_CACHE_BYTES, USUAL_PIXELS = 600_000_000, 100
# Pairs that it takes to learn a cluster's regression; and its ridge, as a share of the noise.
FEWEST_PAIRS, RIDGE = 1000, 0.01
# The noises for which an engine keeps its work: enough for the steps of one noise-level map.
CACHED_NOISES = 10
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

    def width_of(self, patch_set: PatchSet, cluster: int) -> float:
        if self.width is not None:
            return self.width
        novelty = float(patch_set.novelty[cluster])
        return max(novelty * (0.25 + 0.5 * novelty), 0.003)


GAUSSIANS = Smoothing(width=1)


class KernelDensity:
    """Clean patches from degraded ones. Keeps the clusters that it has prepared, for later calls."""

    def __init__(self, prior: Prior, search: Search, smoothing: Smoothing) -> None:
        self._prior, self._search, self._smoothing = prior, search, smoothing
        self._forget()

    def _forget(self) -> None:
        self._proposals: dict[float, ClusterSearch] = {}
        self._prepared: dict[tuple[float, int], _Gaussian | _SmoothedExamples] = {}
        room = CACHE_BYTES if self._prior.patch_set.redundant else TRIAL_CACHE_BYTES
        self._room = PAIRS_CACHE_BYTES if self._prior.clean else room

    def __call__(self, degraded: Floats, noise: float) -> Posterior:
        """`noise` is a variance."""
        if (propose := self._proposals.get(noise)) is None:
            if len(self._proposals) >= CACHED_NOISES or self._room < 0:
                self._forget()
            propose = self._proposals[noise] = ClusterSearch(self._prior, noise, self._search)
        candidates = propose(degraded)
        pixels = self._prior.clean_side**2
        parts = (
            (self._cluster(cluster, noise), candidates.rows[at])
            for cluster, at in groups(candidates.clusters)
        )
        if (code := library.compiled()) and not self._prior.clean:
            mixer = native.Mixer(code, degraded, pixels)
            for part, rows in parts:
                mixer.add(part.compiled, rows)
            return Posterior(mixer.means, mixer.variances, mixer.log_evidence.astype(np.float32))
        mixture = Mixture((len(degraded), pixels))
        for part, rows in parts:
            mixture.add(rows, part.posterior(degraded[rows]))
        return mixture.posterior()

    def _cluster(self, number: int, noise: float) -> "_Gaussian | _SmoothedExamples":
        cluster = self._prepared.get((noise, number))
        if cluster is None:
            if self._prior.clean:
                cluster = _Pairs(self._prior, number, noise, self._search.examples, self._smoothing)
            elif self._smoothing.width == 1:
                cluster = _Gaussian(self._prior, number, noise, self._smoothing)
            else:
                cluster = _SmoothedExamples(
                    self._prior, number, noise, self._search.examples, self._smoothing
                )
            if self._room > 0:
                self._prepared[noise, number] = cluster
                self._room -= cluster.bytes
        return cluster


class _Gaussian:
    """A cluster at width 1, with everything worked out that does not depend on the patch."""

    bytes = 0

    def __init__(self, prior: Prior, number: int, noise: float, smoothing: Smoothing) -> None:
        clusters, self._clean_map = prior.clusters, prior.clean_map(number)
        rank = max(int(np.count_nonzero(clusters.variances[number] >= smoothing.negligible * noise)), 1)
        self.mean, self.basis = clusters.means[number], clusters.bases[number, :rank]
        self.spectrum = clusters.variances[number, :rank]
        self.density = Density.of(clusters, number, rank, noise)
        self._precision_gaps = self.density.precision_gaps
        self.kept = self.spectrum * self.density.precisions
        self._rest_kept = max(1 - noise * float(self.density.rest_precision), 0)
        regression = self._clean_map.regression
        self._readout = None if regression is None else self.basis @ regression
        # What a unit of variance along each degraded axis, and along all the rest, is in the clean patch.
        self.gains = np.ones_like(self.kept) if self._readout is None else squared_norms(self._readout)
        rest_gain = (len(self.mean) if regression is None else np.sum(regression**2)) - self.gains.sum()
        self.variance = noise * float(self.kept @ self.gains + self._rest_kept * rest_gain)

    def estimates(self, coordinates: Floats) -> Floats:
        """The form in which `energies` and `values` take them."""
        return coordinates

    def described(self) -> native.Gaussian:
        density, values = self.density, self._clean_map
        arrays = (
            self.mean,
            self.basis,
            self.kept,
            self._precision_gaps,
            values.mean,
            values.regression,
            self._readout,
        )
        return native.Gaussian(
            *arrays, float(density.constant), float(density.rest_precision), self._rest_kept, self.variance
        )

    @cached_property
    def compiled(self) -> native.Cluster:
        return native.Cluster(self.described())

    def energies(self, coordinates: Floats) -> Floats:
        """The squared lengths of the clean patches that these coordinates stand for."""
        return squared_norms(coordinates if self._readout is None else coordinates @ self._readout)

    def project(self, degraded: Floats) -> tuple[Floats, Floats, Floats, Floats]:
        """The patches less the mean, their coordinates, the squares of those, and their log density."""
        centred = degraded - self.mean
        coordinates = centred @ self.basis.T
        squares = coordinates * coordinates
        return (
            centred,
            coordinates,
            squares,
            self.density.log(squared_norms(centred), squares @ self._precision_gaps),
        )

    def values(self, estimates: Floats, centred: Floats, coordinates: Floats) -> Floats:
        """From estimated coordinates; directions outside the basis shrink alike. Spoils `centred`."""
        centred *= self._rest_kept
        centred += (estimates - self._rest_kept * coordinates) @ self.basis
        values = centred if self._clean_map.regression is None else centred @ self._clean_map.regression
        values += self._clean_map.mean
        return values

    def posterior(self, degraded: Floats) -> Posterior:
        centred, coordinates, _, log_evidence = self.project(degraded)
        means = self.values(coordinates * self.kept, centred, coordinates)
        return Posterior(
            means, np.full(len(degraded), self.variance / means.shape[1], np.float32), log_evidence
        )


class _SmoothedExamples:
    """A cluster's examples at a width below 1, mixed with its Gaussian for the patches that they lack."""

    def __init__(self, prior: Prior, number: int, noise: float, budget: int, smoothing: Smoothing) -> None:
        gaussian = self._gaussian = (_Regression if prior.clean else _Gaussian)(
            prior, number, noise, smoothing
        )
        width = smoothing.width_of(prior.patch_set, number)
        self._precisions = 1 / (width * gaussian.spectrum + noise)
        self._shrinkage = noise * self._precisions
        self._variance = gaussian.variance - noise * float(
            (gaussian.kept - 1 + self._shrinkage) @ gaussian.gains
        )
        # How much narrower the kernel is than the cluster, under this noise: what the examples must resolve.
        nats = 0.5 * float(np.log(self._precisions / gaussian.density.precisions).sum())
        self._log_unseen = math.log(smoothing.unseen + 1e-30)
        self._odds = nats + math.log(1 - smoothing.unseen) - self._log_unseen
        if smoothing.width is None:
            budget = min(budget, int(FEWEST_EXAMPLES * math.exp(min(GROWTH * nats, 20))))
        self._tabulate(prior, number, noise, budget, width)

    def _tabulate(self, prior: Prior, number: int, noise: float, budget: int, width: float) -> None:
        gaussian = self._gaussian
        corners, shares = prior.patch_set.members(number, budget)
        # Columns: log weight, the centres `a z_j`, their squared length as the estimate scales them, and 1.
        self._table = np.empty((len(corners), len(gaussian.basis) + 3), np.float32)
        degraded = prior.degraded(corners)
        degraded -= gaussian.mean
        centres = np.matmul(degraded, math.sqrt(1 - width) * gaussian.basis.T, out=self._table[:, 1:-2])
        self._table[:, 0] = np.log(shares) - 0.5 * ((centres * centres) @ self._precisions)
        self._table[:, -2] = gaussian.energies(centres * self._shrinkage)
        self._table[:, -1] = 1
        self.bytes = self._table.nbytes

    @cached_property
    def compiled(self) -> native.Cluster:
        sharper = self._precisions - self._gaussian.density.precisions
        examples = native.Examples(
            self._table,
            self._precisions,
            self._shrinkage,
            sharper,
            self._variance,
            self._odds,
            self._log_unseen,
        )
        return native.Cluster(self._gaussian.described(), examples)

    def _weigh(self, queries: Floats) -> tuple[Floats, Floats, Floats]:
        """The log of the total weight; and the mean of the shrunk examples, and their mean energy."""
        log_total, moments = weigh(queries, self._table[:, :-2], self._table[:, 1:])
        return log_total, moments[:, :-1] * self._shrinkage, moments[:, -1]

    def posterior(self, degraded: Floats) -> Posterior:
        gaussian = self._gaussian
        centred, coordinates, squares, log_gaussian = gaussian.project(degraded)
        queries = np.ones((len(degraded), len(gaussian.basis) + 1), np.float32)
        np.multiply(coordinates, self._precisions, out=queries[:, 1:])
        log_total, shrunk, energies = self._weigh(queries)
        estimates = shrunk + gaussian.estimates(coordinates * (1 - self._shrinkage))
        variances = np.maximum(energies - gaussian.energies(shrunk), 0) + self._variance

        log_odds = log_total + self._odds - 0.5 * (squares @ (self._precisions - gaussian.density.precisions))
        surplus = np.logaddexp(log_odds, 0)
        unseen = np.exp(np.maximum(-surplus, LOWEST))
        apart = gaussian.estimates(coordinates * gaussian.kept) - estimates
        variances += unseen * (gaussian.variance - variances + (1 - unseen) * gaussian.energies(apart))
        estimates += unseen[:, None] * apart
        means = gaussian.values(estimates, centred, coordinates)
        return Posterior(means, variances / means.shape[1], log_gaussian + surplus + self._log_unseen)


class _Regression(_Gaussian):
    """The joint Gaussian of degraded and clean patches. Its estimates are the clean ones less their mean."""

    def fit(self, coordinates: Floats, values: Floats, shares: Floats, noise: float) -> Floats:
        """Returns what the coordinates leave unexplained of the clean patches."""
        self._mean_value, weighted = shares @ values, coordinates.T * shares
        values = values - self._mean_value
        ridge = np.float32(RIDGE * noise) * np.eye(len(weighted), dtype=np.float32)
        self._slopes = np.linalg.solve(weighted @ coordinates + ridge, weighted @ values)
        values -= self.estimates(coordinates)
        self.gains, self.unexplained = squared_norms(self._slopes), float(shares @ squared_norms(values))
        self.variance = self.unexplained + noise * float(self.kept @ self.gains)
        return np.asarray(values)

    def estimates(self, coordinates: Floats) -> Floats:
        return np.asarray(coordinates @ self._slopes)

    def energies(self, coordinates: Floats) -> Floats:
        return squared_norms(coordinates)

    def values(self, estimates: Floats, centred: Floats, coordinates: Floats) -> Floats:
        return np.asarray(estimates + self._mean_value)


class _Pairs(_SmoothedExamples):
    """Training pairs, whose clean patches hold more than the degraded ones show."""

    def _tabulate(self, prior: Prior, number: int, noise: float, budget: int, width: float) -> None:
        gaussian = self._gaussian
        assert prior.clean is not None and isinstance(gaussian, _Regression)
        budget = min(budget, budget * USUAL_PIXELS // prior.clean_side**2)
        corners, shares = prior.patch_set.members(number, max(budget, FEWEST_PAIRS))
        centres = (prior.degraded(corners) - gaussian.mean) @ gaussian.basis.T
        targets = gaussian.fit(centres, prior.clean.patches(corners, prior.clean_side), shares, noise)
        self._variance = width * gaussian.unexplained + noise * float((1 - self._shrinkage) @ gaussian.gains)
        targets += gaussian.estimates(centres * self._shrinkage)
        centres *= math.sqrt(1 - width)
        self._table = np.column_stack([np.log(shares) - 0.5 * (centres**2 @ self._precisions), centres])
        self._targets = moment_values(targets * np.float32(math.sqrt(1 - width)))
        self.bytes = self._table.nbytes + self._targets.nbytes

    def _weigh(self, queries: Floats) -> tuple[Floats, Floats, Floats]:
        log_total, moments = weigh(queries, self._table, self._targets)
        return log_total, moments[:, :-1], moments[:, -1]
