"""The default engine under any other likelihood, and with missing pixels.

Clusters are proposed from an earlier estimate, and their examples weighed by the true likelihood
of the known pixels. Smoothing then moves the weighted mean towards those pixels, as the likeliest
cluster's covariance says it would.
"""

import numpy as np

from snis_cli.arrays import Bools, Floats, Ints
from snis_cli.engine.guided import Smoothing
from snis_cli.engine.kernel import mean_and_variance, moment_values, weigh
from snis_cli.engine.masked import LEAST_NOISE, correction, pixel_precisions
from snis_cli.engine.posterior import Mixture, Observed, Posterior
from snis_cli.engine.proposal import Proposal, Search, best_few
from snis_cli.index.model import Scale
from snis_cli.noise.likelihood import Likelihood, example_features, observed_features
from snis_cli.noise.model import Noise
from snis_cli.patches import groups

SOLVER_STEPS = 6


class Conditioned:
    """`guide_error` is the variance of the guide about the truth. A user's likelihood is not smoothed."""

    def __init__(
        self,
        scale: Scale,
        likelihood: Likelihood,
        guide_error: float,
        search: Search,
        smoothing: Smoothing = Smoothing(),  # noqa: B008 (frozen)
        correct: bool = True,
    ) -> None:
        self._scale, self._search = scale, search
        self._propose = Proposal(scale, guide_error, search)
        self._widths = np.array([smoothing.width_of(scale, k) for k in range(len(scale.novelty))])
        # The kernels as even noise on every pixel, halved since the correction also smooths.
        # One value for all clusters keeps their weights comparable.
        self._blur = 0.5 * float(np.mean(self._widths * scale.clusters.pixel_variances.mean(axis=1)))
        self._noise = likelihood if isinstance(likelihood, Noise) else None
        self._likelihood = self._noise.widened(self._blur) if self._noise else likelihood
        self._correct = correct and self._blur > 0

    def __call__(self, observed: Observed) -> Posterior:
        patches, known, scale = observed.patches, observed.known, self._scale
        features = observed_features(self._likelihood, patches, known)
        mixture, candidates = Mixture(len(patches)), self._candidates(observed)
        for cluster, rows in candidates:
            corners, shares = scale.members(cluster, self._search.examples)
            examples, log_prior = scale.patches(corners), np.log(shares * scale.clusters.shares[cluster])
            log_evidence, moments = weigh(
                features[rows],
                example_features(self._likelihood, examples, log_prior, known is not None),
                moment_values(examples),
            )
            means, variances = mean_and_variance(moments)
            mixture.add(rows, Posterior(means, variances + self._blur, log_evidence))
        posterior = mixture.posterior()
        if self._noise and self._correct:
            means = posterior.means
            # Photon noise vanishes at black, where an estimate of it must not be trusted so far.
            noise = self._noise.variance(means) + self._blur * self._noise.counts_photons
            precisions = pixel_precisions(observed, noise)
            for number, rows in groups(mixture.likeliest()):
                cluster, misses = candidates[number][0], patches[rows] - means[rows]
                width = float(self._widths[cluster])
                means[rows] += correction(
                    scale.clusters, cluster, width, misses, precisions[rows], SOLVER_STEPS
                )
        return posterior

    def _candidates(self, observed: Observed) -> list[tuple[int, Ints]]:
        """Each cluster that some patches are to try, with their rows."""
        guide = observed.patches if observed.guide is None else observed.guide
        found = self._propose(guide)
        pairs = found.clusters * len(guide) + found.rows
        if observed.known is not None and self._scale.examples_recur:
            # A guide leads back to its own mistakes, so the known pixels get a say of their own.
            scores = self._independent_scores(observed.patches, observed.known)
            own = best_few(scores, self._search.clusters - 1 or 1, self._search.gap)
            pairs = np.union1d(pairs, own.clusters * len(guide) + own.rows)
        clusters, rows = np.divmod(pairs, len(guide))
        return [(cluster, rows[at]) for cluster, at in groups(clusters)]

    def _independent_scores(self, patches: Floats, known: Bools) -> Floats:
        """Each cluster's log density of the known pixels, as if they were independent."""
        clusters = self._scale.clusters
        variances = (
            clusters.pixel_variances
            + LEAST_NOISE
            + (self._noise.variance(clusters.means) if self._noise else 0)
        )
        values = np.where(known, patches, 0)
        constants = -0.5 * (clusters.means**2 / variances + np.log(variances))
        scores = (values * values) @ (-0.5 / variances).T + values @ (clusters.means / variances).T
        return np.asarray(scores + known.astype(np.float32) @ constants.T + np.log(clusters.shares))
