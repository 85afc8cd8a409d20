"""The posterior under one cluster of kde.py's density, in numpy. Training pairs have no compiled version."""

import math

import numpy as np

from snis_cli.arrays import Floats
from snis_cli.engine.components import Components
from snis_cli.engine.kernel import LOWEST, moment_values, squared_norms, weigh
from snis_cli.engine.posterior import Posterior

# Pairs keep their clean patches too. Of those with more pixels than this, fewer are taken.
USUAL_PIXELS = 100
# Pairs that it takes to learn a cluster's regression; and its ridge, as a share of the noise.
FEWEST_PAIRS, RIDGE = 1000, 0.01


def prepared_cluster(components: Components, number: int) -> "_Gaussian | _SmoothedExamples":
    if components.prior.clean:
        return _Pairs(components, number)
    return _SmoothedExamples(components, number) if components.smoothed else _Gaussian(components, number)


class _Gaussian:
    """A cluster at width 1."""

    def __init__(self, components: Components, number: int) -> None:
        prior, own = components.prior, np.s_[number, : components.ranks[number]]
        self.mean, self.basis = prior.clusters.means[number], prior.clusters.bases[own]
        self.density, self.kept = components.density.part(*own), components.kept[own]
        self._rest_kept, self.variance = components.rest_kept[number], components.variances[number]
        self._clean_mean = prior.patch_set.clusters.means[number]
        self._regression = prior.unwhitening
        self._readout = None if self._regression is None else self.basis @ self._regression
        self.nbytes = 2 * self.basis.nbytes + 4096

    def estimates(self, coordinates: Floats) -> Floats:
        """The form in which `energies` and `values` take them."""
        return coordinates

    def energies(self, coordinates: Floats) -> Floats:
        """The squared lengths of the clean patches that these coordinates stand for."""
        return squared_norms(coordinates if self._readout is None else coordinates @ self._readout)

    def project(self, degraded: Floats) -> tuple[Floats, Floats, Floats, Floats]:
        """The patches less the mean, their coordinates, the squares of those, and their log density."""
        centred = degraded - self.mean
        coordinates = centred @ self.basis.T
        squares = coordinates * coordinates
        log_density = self.density.log(squared_norms(centred), squares @ self.density.precision_gaps)
        return centred, coordinates, squares, log_density

    def values(self, estimates: Floats, centred: Floats, coordinates: Floats) -> Floats:
        """From estimated coordinates; directions outside the basis shrink alike. Spoils `centred`."""
        centred *= self._rest_kept
        centred += (estimates - self._rest_kept * coordinates) @ self.basis
        values = centred if self._regression is None else centred @ self._regression
        values += self._clean_mean
        return values

    def posterior(self, degraded: Floats) -> Posterior:
        centred, coordinates, _, log_evidence = self.project(degraded)
        means = self.values(coordinates * self.kept, centred, coordinates)
        return Posterior(
            means, np.full(len(degraded), self.variance / means.shape[1], np.float32), log_evidence
        )


class _SmoothedExamples:
    """A cluster's examples at a width below 1, mixed with its Gaussian for the patches that they lack."""

    def __init__(self, components: Components, number: int) -> None:
        own = np.s_[number, : components.ranks[number]]
        self._precisions, self._shrinkage = components.precisions[own], components.shrinkage[own]
        self._log_unseen, self._odds = components.log_unseen, components.odds[number]
        self._tabulate(components, number)

    def _tabulate(self, components: Components, number: int) -> None:
        self._gaussian, self._table = _Gaussian(components, number), components.table(number)
        self._variance = components.example_variances[number]
        self.nbytes = self._table.nbytes + self._gaussian.nbytes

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

    def _tabulate(self, components: Components, number: int) -> None:
        prior, noise, width = components.prior, components.noise, float(components.widths[number])
        self._gaussian = gaussian = _Regression(components, number)
        assert prior.clean is not None
        budget = components.budgets[number] * USUAL_PIXELS // max(prior.clean_side**2, USUAL_PIXELS)
        corners, shares = prior.patch_set.members(number, max(budget, FEWEST_PAIRS))
        centres = (prior.degraded(corners) - gaussian.mean) @ gaussian.basis.T
        targets = gaussian.fit(centres, prior.clean.patches(corners, prior.clean_side), shares, noise)
        self._variance = width * gaussian.unexplained + noise * float((1 - self._shrinkage) @ gaussian.gains)
        targets += gaussian.estimates(centres * self._shrinkage)
        centres *= math.sqrt(1 - width)
        self._table = np.column_stack([np.log(shares) - 0.5 * (centres**2 @ self._precisions), centres])
        self._targets = moment_values(targets * np.float32(math.sqrt(1 - width)))
        # Their many temporary arrays leave holes in the heap, half as large again as what is kept.
        self.nbytes = 3 * (self._table.nbytes + self._targets.nbytes + 2 * gaussian.nbytes) // 2

    def _weigh(self, queries: Floats) -> tuple[Floats, Floats, Floats]:
        log_total, moments = weigh(queries, self._table, self._targets)
        return log_total, moments[:, :-1], moments[:, -1]
