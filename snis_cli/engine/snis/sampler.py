"""The sampler of Niknejad, Bioucas-Dias and Figueiredo (arXiv 1807.03018).

Each of L alternations tries M probes from the prior, finds from them the mixture of clusters nearest
in Hellinger distance to the best proposal (equations 21 to 23), and takes N draws from that mixture. The
estimate is the weighted mean of every example seen so far, probes included.

The mixture needs each probe's own likelihood, and each patch has its own draws, so `weigh` does not
apply. Sums are in float64: a rounding error that moved one draw would make the tiling visible.
"""

from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from snis_cli.arrays import Floats, Ints
from snis_cli.damage.likelihood import Likelihood, example_features, observed_features
from snis_cli.engine.kernel import softmax, squared_norms
from snis_cli.engine.posterior import Mixture, Observed, Posterior
from snis_cli.engine.snis.draws import ExampleSampler, positions_of, random_fractions, streams
from snis_cli.index.model import PatchSet

# Pixels of the examples that one block of patches looks at.
BLOCK_VALUES = 1_000_000
# Keeps the mixture defined when every probe equals the estimate.
LEAST_DEVIATION = 1e-12


@dataclass(frozen=True)
class Budget:
    """The defaults are the paper's for a class of images."""

    probes: int = 900
    samples: int = 300
    iterations: int = 3

    @property
    def total(self) -> int:
        """Likelihoods evaluated for each patch."""
        return self.iterations * (self.probes + self.samples)


def root_deviations(probes: Floats, estimates: Floats) -> Floats:
    """`sum_d sqrt|x_sd - estimate_d|`, (P, M), over all pixels (section III-G) or the central one."""
    gaps = probes - estimates[:, None]
    np.sqrt(np.abs(gaps, out=gaps), out=gaps)
    return np.asarray(np.einsum("psd->ps", gaps))


def cluster_affinities(log_likelihoods: Floats, deviations: Floats, clusters: Ints, shares: Floats) -> Floats:
    """Equation 28: `b_k = m_k^(-1/2) sum_(s in k) deviation_s sqrt(l(x_s))`.

    (P, K), up to a factor for each patch. `clusters` is that of each probe, in rising order.
    """
    roots = softmax(0.5 * log_likelihoods, axis=1)[1]
    probed, firsts = np.unique(clusters, return_index=True)
    sums = np.add.reduceat(roots * (deviations + LEAST_DEVIATION), firsts, axis=1)
    affinities = np.zeros((len(roots), len(shares)))
    affinities[:, probed] = sums / np.sqrt(shares[probed])
    return affinities


def optimal_mixture(affinities: Floats) -> Floats:
    """Equation 29: `alpha_k = b_k^2 / sum b^2`, which maximises `sum_k sqrt(alpha_k) b_k` (equation 27)."""
    return np.asarray(affinities**2 / squared_norms(affinities)[:, None])


def draw_counts(mixture: Floats, samples: int) -> Ints:
    """`N_k = round(alpha_k N)` draws from equation 31. Each remainder is carried on, so they add up to N."""
    ends = np.rint(np.cumsum(mixture, axis=1) * samples).astype(np.intp)
    return np.asarray(np.diff(ends, axis=1, prepend=0))


def log_importance(shares: Floats, counts: Ints, probes: int) -> Floats:
    """Equation 32, the importance weights: `w(x) = l(x) m_k / alpha_k` for an example of cluster k.

    Returns `log(m_k / n_k)`, (P, K), with the count really drawn for `alpha_k`: `n_k = N_k + M m_k`
    includes the probes.
    """
    return np.asarray(-np.log(probes + counts / np.maximum(shares, np.finfo(np.float32).tiny)))


def weighted_mean(log_weights: Floats, examples: Floats) -> Posterior:
    """Equation 7: `sum_j w_j x_j / sum_j w_j`. `examples` is (N, D), or (P, N, D)."""
    log_totals, weights = softmax(log_weights, axis=1)
    means = weights @ examples if examples.ndim == 2 else np.matmul(weights[:, None], examples)[:, 0]
    energies = (weights * squared_norms(examples)).sum(axis=1)
    return Posterior.of_moments(log_totals, np.column_stack([means, energies]))


def first_estimates(observed: Observed) -> Floats:
    """The observation, with the mean of a patch's known pixels for those that are missing."""
    if observed.known is None:
        return observed.patches
    sums = np.where(observed.known, observed.patches, 0).sum(axis=1, keepdims=True)
    fill = sums / np.maximum(observed.known.sum(axis=1, keepdims=True), 1)
    return np.where(observed.known, observed.patches, fill.astype(np.float32))


@dataclass(frozen=True)
class Batch:
    """Examples as a block of P patches sees them: its shared probes, or each patch's own draws."""

    examples: Floats
    """(M, D) or (P, N, D)"""
    clusters: Ints
    """(M,) or (P, N)"""
    log_likelihoods: Floats
    """(P, M) or (P, N)"""

    def weighed(self, log_factors: Floats) -> Posterior:
        """The weighted mean, given a factor (P, K) on the likelihood for each cluster."""
        factors = np.take_along_axis(log_factors, np.atleast_2d(self.clusters), axis=1)
        return weighted_mean(self.log_likelihoods + factors, self.examples)


class Sampler:
    """With `central`, the mixture suits the central pixel instead of the whole patch."""

    def __init__(
        self, patch_set: PatchSet, likelihood: Likelihood, budget: Budget, central: bool, seed: int
    ) -> None:
        self._examples, self._likelihood = ExampleSampler(patch_set), likelihood
        self._budget, self._seed = budget, seed
        centre = patch_set.size // 2 * (patch_set.size + 1)
        self._pixels = slice(centre, centre + 1) if central else slice(None)
        widest = max(max(budget.probes, budget.samples) * patch_set.size**2, len(self._examples.shares))
        self._block = max(BLOCK_VALUES // widest, 1)

    def __call__(self, observed: Observed) -> Posterior:
        return deque(self.alternations(observed), maxlen=1).pop()

    def alternations(self, observed: Observed) -> Iterator[Posterior]:
        """The posterior after each of the L alternations."""
        features = observed_features(self._likelihood, observed.patches, observed.known).astype(np.float64)
        masked = observed.known is not None
        estimates = first_estimates(observed)
        seen = Mixture(estimates.shape, np.float64)
        for iteration in range(self._budget.iterations):
            offsets = random_fractions(positions_of(observed), self._seed, iteration, 1)
            for rows, probes in self._probe(observed, features, iteration):
                counts = draw_counts(self._mixture(probes, estimates[rows]), self._budget.samples)
                draws = self._draw(counts, offsets[rows], features[rows], masked)
                for batch in self._weigh(probes, draws, counts):
                    seen.add(rows, batch)
            posterior = seen.posterior(repeats=iteration + 1)
            estimates = posterior.means
            yield posterior

    def _probe(self, observed: Observed, features: Floats, iteration: int) -> Iterator[tuple[Ints, Batch]]:
        """Blocks of patches, each with its stream's fresh probes."""
        for stream, members in streams(observed, self._seed):
            offset = random_fractions(np.array(stream), self._seed, iteration)[0]
            drawn = self._examples.from_prior(self._budget.probes, offset)
            examples, clusters = self._examples.patches(drawn), self._examples.clusters_of(drawn)
            columns = self._features(examples, observed.known is not None).astype(np.float64).T
            for start in range(0, len(members), self._block):
                rows = members[start : start + self._block]
                yield rows, Batch(examples, clusters, features[rows] @ columns)

    def _mixture(self, probes: Batch, estimates: Floats) -> Floats:
        deviations = root_deviations(probes.examples[:, self._pixels], estimates[:, self._pixels])
        affinities = cluster_affinities(
            probes.log_likelihoods, deviations, probes.clusters, self._examples.shares
        )
        return optimal_mixture(affinities)

    def _draw(self, counts: Ints, offsets: Floats, features: Floats, masked: bool) -> Batch:
        drawn, clusters = self._examples.from_clusters(counts, offsets)
        examples = self._examples.patches(drawn)
        columns = self._features(examples, masked).reshape(*drawn.shape, -1)
        log_likelihoods = np.matmul(columns, features[:, :, None])[:, :, 0]
        return Batch(examples.reshape(*drawn.shape, -1), clusters, log_likelihoods)

    def _weigh(self, probes: Batch, draws: Batch, counts: Ints) -> list[Posterior]:
        log_factors = log_importance(self._examples.shares, counts, self._budget.probes)
        return [probes.weighed(log_factors), draws.weighed(log_factors)]

    def _features(self, examples: Floats, masked: bool) -> Floats:
        return example_features(self._likelihood, examples, np.zeros(len(examples), np.float32), masked)
