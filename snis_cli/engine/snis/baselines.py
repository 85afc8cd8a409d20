"""The two estimators that the paper measures its own against.

Both are equation 14, `sum_j x_j l(x_j) / sum_j l(x_j)`, whose importance weights are the likelihood `l`
(equation 15): over every example, and over a random few.
"""

import numpy as np

from snis_cli.arrays import Floats
from snis_cli.damage.likelihood import Likelihood, example_features, observed_features
from snis_cli.engine.kernel import moment_values, weigh
from snis_cli.engine.posterior import Mixture, Observed, Posterior
from snis_cli.engine.snis.draws import ExampleSampler, random_fractions, streams
from snis_cli.index.model import PatchSet

# Examples weighed at a time: it bounds memory, and keeps them in cache while the patches pass.
BATCH = 2048


class Exact:
    """The posterior mean when the prior is the examples themselves: external non-local means."""

    def __init__(self, patch_set: PatchSet, likelihood: Likelihood) -> None:
        self._patch_set, self._likelihood = patch_set, likelihood
        self._log_prior = np.log(patch_set.weights / patch_set.weights.sum(dtype=np.float64))

    def __call__(self, observed: Observed) -> Posterior:
        features = observed_features(self._likelihood, observed.patches, observed.known)
        masked = observed.known is not None
        mixture = Mixture(observed.patches.shape, np.float64)
        for start in range(0, len(self._log_prior), BATCH):
            batch = slice(start, start + BATCH)
            examples = self._patch_set.patches(self._patch_set.corners[batch])
            mixture.add(
                slice(None), _weigh(features, self._likelihood, examples, self._log_prior[batch], masked)
            )
        return mixture.posterior()


class Uniform:
    """Importance sampling with the prior as the proposal: `samples` examples, whatever was observed."""

    def __init__(self, patch_set: PatchSet, likelihood: Likelihood, samples: int, seed: int) -> None:
        self._examples, self._likelihood = ExampleSampler(patch_set), likelihood
        self._samples, self._seed = samples, seed

    def __call__(self, observed: Observed) -> Posterior:
        features = observed_features(self._likelihood, observed.patches, observed.known)
        masked = observed.known is not None
        mixture = Mixture(observed.patches.shape, np.float64)
        for stream, rows in streams(observed, self._seed):
            offset = random_fractions(np.array(stream), self._seed, 0)[0]
            drawn, repeats = np.unique(self._examples.from_prior(self._samples, offset), return_counts=True)
            log_prior = np.log(repeats / self._samples)
            for start in range(0, len(drawn), BATCH):
                batch = slice(start, start + BATCH)
                examples = self._examples.patches(drawn[batch])
                mixture.add(
                    rows, _weigh(features[rows], self._likelihood, examples, log_prior[batch], masked)
                )
        return mixture.posterior()


def _weigh(
    features: Floats, likelihood: Likelihood, examples: Floats, log_prior: Floats, masked: bool
) -> Posterior:
    """`weigh`, about the mean example: under faint noise the raw scores are too large for float32."""
    columns = example_features(likelihood, examples, log_prior, masked)
    centre = columns.mean(axis=0)
    log_totals, moments = weigh(features, columns - centre, moment_values(examples))
    return Posterior.of_moments(
        log_totals + np.einsum("pf,f->p", features, centre, dtype=np.float64), moments
    )
