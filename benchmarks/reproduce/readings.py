"""Other ways to read the paper's algorithm, to measure what the choice is worth."""

from dataclasses import dataclass

import numpy as np

from benchmarks.reproduce.study import Restorer
from snis_cli import Index, Noise, RestoreSettings
from snis_cli.damage.likelihood import observed_features
from snis_cli.engine.posterior import Mixture, Observed, Posterior
from snis_cli.engine.snis.draws import ExampleSampler, positions_of, random_fractions
from snis_cli.engine.snis.sampler import Budget, Sampler, draw_counts
from snis_cli.restoration.assemble import Executor, Layout, Planes, assemble

# Without noise the paper takes the least sigma that leaves one weight, so the nearest draw alone counts.
VANISHING_SIGMA = 1e-4


@dataclass(frozen=True)
class Reading:
    """All of these leave the probes out of the estimate, and start from zero at missing pixels."""

    pooled: bool = False
    """Whether earlier alternations' draws stay in the estimate."""
    literal: bool = False
    """As in the algorithm boxes: draws are independent, and weigh `l` instead of `m_k l / alpha_k`."""

    def restorer(self, index: Index, settings: RestoreSettings) -> Restorer:
        patch_set = index.patch_sets[0]
        budget = Budget(settings.probes, settings.samples, settings.iterations)

        def restore(noisy: np.ndarray, missing: np.ndarray | None, noise: Noise) -> np.ndarray:
            noiseless = noise.kind == "none"
            likelihood = Noise(sigma=VANISHING_SIGMA) if noiseless else noise.normalised()
            engine = _Variant(patch_set, likelihood, budget, central=False, seed=settings.seed)
            if self.literal:
                engine._examples = _IndependentSampler(patch_set)
            planes = Planes((noisy / noise.peak).astype(np.float32), None if missing is None else ~missing)
            layout = Layout(patch_set.size, stride=settings.stride)
            mean = (
                noise.peak * assemble(lambda seen: engine.read(seen, self), planes, layout, Executor()).mean
            )
            return np.where(missing, mean, noisy) if noiseless else mean

        return restore


class _IndependentSampler(ExampleSampler):
    def from_prior(self, count: int, offset: float) -> np.ndarray:
        return self._at(np.sort(np.random.default_rng(int(offset * 2**53)).random(count)))

    def from_clusters(self, counts: np.ndarray, offsets: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        clusters = super().from_clusters(counts, offsets)[1]
        within = np.random.default_rng(int(offsets[0] * 2**53)).random(clusters.shape)
        return self._at(self._bounds[clusters] + within * self.shares[clusters]), clusters


class _Variant(Sampler):
    def read(self, observed: Observed, reading: Reading) -> Posterior:
        features = observed_features(self._likelihood, observed.patches, observed.known).astype(float)
        estimates = observed.patches
        for iteration in range(self._budget.iterations):
            if iteration == 0 or not reading.pooled:
                seen = Mixture(estimates.shape, np.float64)
            offsets = random_fractions(positions_of(observed), self._seed, iteration, 1)
            for rows, probes in self._probe(observed, features, iteration):
                counts = draw_counts(self._mixture(probes, estimates[rows]), self._budget.samples)
                draws = self._draw(counts, offsets[rows], features[rows], observed.known is not None)
                log_factors = np.log(self._examples.shares / np.maximum(counts, 1))
                seen.add(rows, draws.weighed(log_factors * (not reading.literal)))
            posterior = seen.posterior()
            estimates = posterior.means
        return posterior
