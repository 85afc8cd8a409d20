"""What an engine takes and what it returns."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from snis_cli.arrays import Bools, Floats, Ints
from snis_cli.engine.kernel import LOWEST, mean_and_variance, squared_norms


@dataclass(frozen=True)
class Observed:
    """P patches of D pixels, from black 0 to white 1."""

    patches: Floats
    known: Bools | None = None
    pilot: Floats | None = None
    """An earlier estimate of the same patches."""
    positions: Ints | None = None
    """Where each patch lies in its plane. Random draws follow from this, and so not from the tiling."""
    noise_map: Floats | None = None
    """(P,), the factor on the noise's standard deviation at each patch."""


@dataclass(frozen=True)
class Posterior:
    means: Floats
    """(P, D)"""
    variances: Floats
    """(P,), averaged over the pixels."""
    log_evidence: Floats
    """(P,), up to a term that is the same under every prior."""

    @classmethod
    def of_moments(cls, log_evidence: Floats, moments: Floats) -> "Posterior":
        """From what `weigh` returns for `moment_values`."""
        return cls(*mean_and_variance(moments), log_evidence)


Engine = Callable[[Observed], Posterior]


class Mixture:
    """The posterior of some patches, gathered from one part of the prior after another."""

    def __init__(self, shape: tuple[int, ...], precision: type[np.floating] = np.float32) -> None:
        self._means, self._variances = np.zeros(shape, precision), np.zeros(shape[0], precision)
        self._log_evidence = np.full(shape[0], -np.inf)

    def add(self, rows: Ints | slice, part: Posterior) -> None:
        """Take in the posterior of the patches at `rows` (no repeats).

        Parts count by their evidence, and their disagreement adds to the variance.
        """
        together = np.logaddexp(self._log_evidence[rows], part.log_evidence)
        share = np.exp(np.maximum(part.log_evidence - together, LOWEST)).astype(self._means.dtype)
        apart = part.means - self._means[rows]
        spread = squared_norms(apart) * (1 - share) / apart.shape[1]
        self._variances[rows] += share * (part.variances + spread - self._variances[rows])
        apart *= share[:, None]
        self._means[rows] += apart
        self._log_evidence[rows] = together

    def posterior(self, repeats: int = 1) -> Posterior:
        """`repeats` is how many times over the parts have covered the prior."""
        parts = self._means, self._variances, self._log_evidence - np.log(repeats)
        return Posterior(*(part.astype(np.float32, copy=False) for part in parts))
