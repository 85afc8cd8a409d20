"""A cluster's Gaussian under white noise: `log m_k + log Normal(y; mu_k, Sigma_k + noise)`."""

from dataclasses import dataclass

import numpy as np

from snis_cli.arrays import Floats, Ints
from snis_cli.index.model import Gaussians


@dataclass(frozen=True)
class Density:
    """Without the term in 2 pi. Only the main directions are told apart; the rest share one variance.

    Leading axes, (...), run over clusters.
    """

    constant: Floats
    """(...)"""
    precisions: Floats
    """(..., R), zero beyond a cluster's rank."""
    rest_precision: Floats
    """(...)"""
    precision_gaps: Floats
    """(..., R): half the amount by which each main direction's precision is below that of the rest."""

    @classmethod
    def of(cls, gaussians: Gaussians, clusters: slice, ranks: Ints | int, noise: float) -> "Density":
        spectra, others = gaussians.variances[clusters], np.float32(gaussians.means.shape[1] - ranks)
        main = np.arange(spectra.shape[1]) < np.expand_dims(ranks, -1)
        totals = np.where(main, spectra + np.float32(noise), 1)
        rest = (np.sum(spectra * ~main, axis=1) + gaussians.remainders[clusters]) / np.maximum(others, 1)
        rest += np.float32(noise)
        log_determinant = np.log(totals).sum(axis=1) + others * np.log(rest)
        constant = np.log(gaussians.shares[clusters]) - 0.5 * log_determinant
        precisions, rest_precision = main / totals, (others > 0) / rest
        return cls(constant, precisions, rest_precision, 0.5 * (main * rest_precision[:, None] - precisions))

    def part(self, cluster: int, directions: slice) -> "Density":
        own = cluster, directions
        return Density(
            self.constant[cluster],
            self.precisions[own],
            self.rest_precision[cluster],
            self.precision_gaps[own],
        )

    def log(self, energies: Floats, projected: Floats) -> Floats:
        """From `|y - mu|^2`, and the product of the squared coordinates with `precision_gaps`."""
        return np.asarray(self.constant - 0.5 * self.rest_precision * energies + projected)
