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
from itertools import pairwise

import numpy as np

from snis_cli.arrays import Floats
from snis_cli.engine.cluster_search import Search, cluster_search
from snis_cli.engine.density import Density
from snis_cli.engine.kernel import LOWEST, moment_values, squared_norms, weigh
from snis_cli.engine.posterior import Mixture, Posterior
from snis_cli.engine.shelves import shelf_for
from snis_cli.index.model import PatchSet
from snis_cli.native import clusters as native
from snis_cli.native import library
from snis_cli.native.products import tabulate
from snis_cli.patches import sorted_by_label
from snis_cli.prior.model import Prior

# Pairs keep their clean patches too. Of those with more pixels than this, fewer are taken.
USUAL_PIXELS = 100
# Pairs that it takes to learn a cluster's regression; and its ridge, as a share of the noise.
FEWEST_PAIRS, RIDGE = 1000, 0.01
# A cluster offers this many examples, times `exp(GROWTH * nats)` for the nats that they must resolve.
FEWEST_EXAMPLES, GROWTH = 40, 0.7
# Clusters for one compiled call. Any that are not kept are in memory together.
AT_ONCE = 32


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
    """Clean patches from degraded ones."""

    def __init__(self, prior: Prior, search: Search, smoothing: Smoothing) -> None:
        self._prior, self._search, self._smoothing = prior, search, smoothing

    def __call__(self, degraded: Floats, noise: float) -> Posterior:
        """`noise` is a variance."""
        shelf = shelf_for((self._prior, self._search.examples, self._smoothing), noise)

        def prepared(number: int) -> _Gaussian | _SmoothedExamples:
            return shelf.kept(number, lambda: self._cluster(number, noise))

        candidates = cluster_search(self._prior, noise, self._search)(degraded)
        pixels = self._prior.clean_side**2
        numbers, order, ends = sorted_by_label(candidates.clusters)
        rows, starts = candidates.rows[order], [0, *ends.tolist()]
        if (code := library.compiled()) and not self._prior.clean:
            mixer = native.Mixer(code, degraded, pixels)
            for at in range(0, len(numbers), AT_ONCE):
                some = [prepared(number).compiled for number in numbers[at : at + AT_ONCE]]
                mixer.add(
                    some, rows[starts[at] : starts[at + len(some)]], ends[at : at + AT_ONCE] - starts[at]
                )
            return Posterior(mixer.means, mixer.variances, mixer.log_evidence.astype(np.float32))
        mixture = Mixture((len(degraded), pixels))
        for number, (start, stop) in zip(numbers, pairwise(starts), strict=True):
            mixture.add(rows[start:stop], prepared(number).posterior(degraded[rows[start:stop]]))
        return mixture.posterior()

    def _cluster(self, number: int, noise: float) -> "_Gaussian | _SmoothedExamples":
        if self._smoothing.width == 1 and not self._prior.clean:
            return _Gaussian(self._prior, number, noise, self._smoothing)
        kind = _Pairs if self._prior.clean else _SmoothedExamples
        return kind(self._prior, number, noise, self._search.examples, self._smoothing)


class _Gaussian:
    """A cluster at width 1, with everything worked out that does not depend on the patch."""

    def __init__(self, prior: Prior, number: int, noise: float, smoothing: Smoothing) -> None:
        clusters, self._clean_map = prior.clusters, prior.clean_map(number)
        rank = max(int(np.count_nonzero(clusters.variances[number] >= smoothing.negligible * noise)), 1)
        self.mean, self.basis = clusters.means[number], clusters.bases[number, :rank]
        self.spectrum = clusters.variances[number, :rank]
        self.density = Density.of(clusters, number, rank, noise)
        self._precision_gaps = self.density.precision_gaps
        self.kept = self.spectrum * self.density.precisions
        self._rest_kept = max(1 - noise * float(self.density.rest_precision), 0)
        self.bytes = 2 * self.basis.nbytes + 4096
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
        atlas, axes = prior.patch_set.atlas, math.sqrt(1 - width) * gaussian.basis.T
        seen = axes if prior.whitening is None else prior.whitening.forward @ axes
        offsets = atlas.low * seen.sum(axis=0) - gaussian.mean @ axes
        weights = np.stack([-0.5 * self._precisions, self._shrinkage**2])
        self._table = tabulate(
            atlas.coded(corners, prior.patch_set.size), atlas.step * seen, offsets, weights
        )
        self._table[:, 0] += np.log(shares)
        if prior.whitening is not None:
            self._table[:, -2] = gaussian.energies(self._table[:, 1:-2] * self._shrinkage)
        self.bytes = self._table.nbytes + gaussian.bytes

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
        # Their many temporary arrays leave holes in the heap, half as large again as what is kept.
        self.bytes = 3 * (self._table.nbytes + self._targets.nbytes + 2 * gaussian.bytes) // 2

    def _weigh(self, queries: Floats) -> tuple[Floats, Floats, Floats]:
        log_total, moments = weigh(queries, self._table, self._targets)
        return log_total, moments[:, :-1], moments[:, -1]
