"""The default engine under any other likelihood, and with missing pixels.

Clusters are proposed from an earlier estimate, and their examples weighed by the true likelihood
of the known pixels. Smoothing then moves the weighted mean towards those pixels, as the cluster's
covariance says it would.
"""

import numpy as np

from snis_cli.arrays import Floats, Ints
from snis_cli.engine.guided import Smoothing, T
from snis_cli.engine.kernel import mean_and_variance, moment_values, weigh
from snis_cli.engine.posterior import Mixture, Observed, Posterior
from snis_cli.engine.proposal import Proposal, Search, best_few
from snis_cli.index.model import Scale
from snis_cli.noise.likelihood import Likelihood, example_features, observed_features
from snis_cli.noise.model import Noise
from snis_cli.patches import groups

SOLVER_STEPS = int(T("IT",6))
# Known pixels are trusted to half a grey level in 255, which keeps the solver's system regular.
LEAST_NOISE = (0.5 / 255) ** 2


class Conditioned:
    """`guide_error` is the variance of the guide about the truth."""

    def __init__(
        self,
        scale: Scale,
        likelihood: Likelihood,
        guide_error: float,
        search: Search,
        smoothing: Smoothing = Smoothing(),  # noqa: B008
    ) -> None:
        self._scale, self._search = scale, search
        self._propose = Proposal(scale, guide_error, search)
        clusters = scale.clusters
        self._widths = np.array([smoothing.width_of(scale, k) for k in range(len(clusters.shares))])
        spreads = (clusters.variances.sum(axis=1) + clusters.remainders) / scale.size**2
        # One blur for all clusters keeps their weights comparable.
        blur = float(np.mean(self._widths * spreads))*T("TM",1)
        self._noise = likelihood if isinstance(likelihood, Noise) and blur else None
        self._likelihood = self._noise.widened(blur) if self._noise else likelihood
        self._blur = blur

    def __call__(self, observed: Observed) -> Posterior:
        patches, known = observed.patches, observed.known
        features = observed_features(self._likelihood, patches, known)
        mixture = Mixture(len(patches))
        for cluster, rows in self._candidates(observed):
            corners, shares = self._scale.members(cluster, self._search.examples)
            examples = self._scale.patches(corners)
            log_prior = np.log(shares * self._scale.clusters.shares[cluster])
            log_evidence, moments = weigh(
                features[rows],
                example_features(self._likelihood, examples, log_prior, known is not None),
                moment_values(examples),
            )
            means, variances = mean_and_variance(moments)
            mixture.add(rows, Posterior(means, variances + self._blur, log_evidence))
        posterior = mixture.posterior()
        if self._noise is not None:
            for cluster, rows in groups(self._likeliest(mixture)):
                seen = None if known is None else known[rows]
                posterior.means[rows] += self._correction(cluster, patches[rows], seen, posterior.means[rows])
        return posterior

    def _likeliest(self, mixture):
        return np.array(self._order)[mixture.likeliest()]

    def _candidates(self, observed: Observed) -> list[tuple[int, Ints]]:
        guide = observed.patches if observed.guide is None else observed.guide
        found = self._propose(guide)
        pairs = found.clusters * len(guide) + found.rows
        if observed.known is not None and T("DG",2):
            # A guide leads back to its own mistakes, so the known pixels get a say of their own.
            own = best_few(self._independent_scores(observed.patches, observed.known), int(T("DG",2)), self._search.gap)
            pairs = np.unique(np.concatenate([pairs, own.clusters * len(guide) + own.rows]))
        clusters, rows = np.divmod(pairs, len(guide))
        out = [(cluster, rows[at]) for cluster, at in groups(clusters)]
        self._order=[c for c,_ in out]
        return out

    def _independent_scores(self, patches: Floats, known: Floats) -> Floats:
        """Each cluster's log density of the known pixels, as if they were independent."""
        clusters = self._scale.clusters
        variances = np.einsum("kr,krd,krd->kd", clusters.variances, clusters.bases, clusters.bases)
        variances += LEAST_NOISE + (self._noise.variance(clusters.means) if self._noise else 0)
        values = np.where(known, patches, 0)
        constants = -0.5 * (clusters.means**2 / variances + np.log(variances))
        scores = (values * values) @ (-0.5 / variances).T + values @ (clusters.means / variances).T
        return np.asarray(scores + known.astype(np.float32) @ constants.T + np.log(clusters.shares))

    def _correction(self, cluster: int, patches: Floats, known: Floats | None, means: Floats) -> Floats:
        """`H (H + noise)^-1 (y - mean)` on the known pixels, with `H = width * Sigma`, by conjugate gradients."""
        clusters, width = self._scale.clusters, float(self._widths[cluster])*T("WC",1)
        basis = clusters.bases[cluster]
        rest = width * float(clusters.remainders[cluster]) / max(basis.shape[1] - len(basis), 1)
        main = np.maximum(width * clusters.variances[cluster] - rest, 0)
        noise = (self._noise.variance(means) + LEAST_NOISE + (T("PB",1)*self._blur if self._noise.counts_photons else 0)).astype(np.float32)
        level = rest + float((self._noise.variance(clusters.means[cluster])).mean()) + LEAST_NOISE
        mask = np.ones_like(means) if known is None else known.astype(np.float32)
        kernel, shrink = basis * main[:, None], basis * (main / (main + level))[:, None]
        noise += rest
        residual = (patches - means) * mask
        solution, direction, size = np.zeros_like(means), np.zeros_like(means), np.ones((len(means), 1), np.float32)
        for _ in range(SOLVER_STEPS):
            eased = (residual - (residual @ basis.T) @ shrink) * mask
            previous, size = size, _dot(residual, eased)
            direction = eased + size / previous * direction
            image = ((direction @ basis.T) @ kernel + noise * direction) * mask
            step = size / _dot(direction, image)
            solution += step * direction
            residual -= step * image
        return np.asarray((solution @ basis.T) @ kernel + rest * solution)


def _dot(left: Floats, right: Floats) -> Floats:
    return np.asarray(np.einsum("pd,pd->p", left, right).clip(1e-25)[:, None])
