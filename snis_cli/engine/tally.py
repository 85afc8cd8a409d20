"""A self-normalised weighted mean, gathered in the log domain from one batch of examples after another."""

import numpy as np

from snis_cli.arrays import Floats, Ints
from snis_cli.engine.kernel import mean_and_variance
from snis_cli.engine.posterior import Posterior


class Tally:
    """Unlike a `Mixture` it keeps no batch, so its memory does not grow with the examples."""

    def __init__(self, patches: int, pixels: int) -> None:
        self._log_totals = np.full(patches, -np.inf)
        self._moments = np.zeros((patches, pixels + 1))

    def add(self, rows: Ints | slice, log_totals: Floats, moments: Floats) -> None:
        """Take in a batch for the patches at `rows`, as `weigh` returns it for `moment_values`."""
        together = np.logaddexp(self._log_totals[rows], log_totals)
        self._moments[rows] += np.exp(log_totals - together)[:, None] * (moments - self._moments[rows])
        self._log_totals[rows] = together

    def posterior(self, repeats: int = 1) -> Posterior:
        """`repeats` is how many times over the batches have covered the prior."""
        means, variances = mean_and_variance(self._moments)
        log_evidence = self._log_totals - np.log(repeats)
        return Posterior(*(part.astype(np.float32) for part in (means, variances, log_evidence)))
