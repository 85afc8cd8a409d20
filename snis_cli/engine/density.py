"""A cluster's Gaussian under white noise: `log m_k + log Normal(y; mu_k, Sigma_k + noise)`."""

from dataclasses import dataclass

import numpy as np

from snis_cli.arrays import Floats
from snis_cli.index.model import Gaussians


@dataclass(frozen=True)
class Density:
    """Without the term in 2 pi. Only R main directions are told apart; the rest share one variance.

    Leading axes, (...), run over clusters or over noises.
    """

    constant: Floats
    """(...)"""
    precisions: Floats
    """(..., R)"""
    rest_precision: Floats
    """(...)"""

    @classmethod
    def of(cls, gaussians: Gaussians, clusters: int | slice, rank: int, noise: Floats | float) -> "Density":
        spectrum, others = gaussians.variances[clusters], gaussians.means.shape[1] - rank
        noise = np.asarray(noise, np.float32)
        main = spectrum[..., :rank] + noise[..., None]
        rest = (spectrum[..., rank:].sum(axis=-1) + gaussians.remainders[clusters]) / max(others, 1) + noise
        log_determinant = np.log(main).sum(axis=-1) + others * np.log(rest)
        constant = np.log(gaussians.shares[clusters]) - 0.5 * log_determinant
        return cls(constant, 1 / main, (others > 0) / rest)

    @property
    def precision_gaps(self) -> Floats:
        """(..., R): half the amount by which each axis's precision is below that of the rest."""
        return np.asarray(0.5 * (self.rest_precision[..., None] - self.precisions))

    def log(self, energies: Floats, projected: Floats) -> Floats:
        """From `|y - mu|^2`, and the product of the squared coordinates with `precision_gaps`."""
        return np.asarray(self.constant - 0.5 * self.rest_precision * energies + projected)
