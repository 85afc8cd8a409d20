"""The default engine under any other likelihood, and with missing pixels.

Clusters are proposed from an earlier estimate, and their examples weighed by the true likelihood
of the known pixels. Smoothing then moves the weighted mean towards those pixels, as the likeliest
cluster's covariance says it would.
"""

import numpy as np

from snis_cli.arrays import Bools, Floats, Ints
from snis_cli.engine.guided import Smoothing
from snis_cli.engine.kernel import mean_and_variance, moment_values, weigh
from snis_cli.engine.posterior import Mixture, Observed, Posterior
from snis_cli.engine.proposal import Proposal, Search, best_few
from snis_cli.index.model import Scale
from snis_cli.noise.likelihood import Likelihood, example_features, observed_features
from snis_cli.noise.model import Noise
from snis_cli.patches import groups

SOLVER_STEPS = 6
# Known pixels are trusted to half a grey level in 255, which keeps the solver's system regular.
LEAST_NOISE = (0.5 / 255) ** 2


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
            noise = self._noise.variance(means) + LEAST_NOISE + self._blur * self._noise.counts_photons
            mask = np.ones_like(means) if known is None else known.astype(np.float32)
            for number, rows in groups(mixture.likeliest()):
                kernel = _Kernel(scale, candidates[number][0], self._widths, self._noise)
                means[rows] += kernel.correction(patches[rows] - means[rows], mask[rows], noise[rows])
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


class _Kernel:
    """The covariance `H = width * Sigma` that each example of a cluster is smoothed with."""

    def __init__(self, scale: Scale, cluster: int, widths: Floats, noise: Noise) -> None:
        clusters, width = scale.clusters, float(widths[cluster])
        self._basis = basis = clusters.bases[cluster]
        self._rest = width * float(clusters.remainders[cluster]) / max(basis.shape[1] - len(basis), 1)
        main = np.maximum(width * clusters.variances[cluster] - self._rest, 0)
        level = self._rest + float(noise.variance(clusters.means[cluster]).mean()) + LEAST_NOISE
        self._scaled, self._shrunk = basis * main[:, None], basis * (main / (main + level))[:, None]

    def _times(self, rows: Floats) -> Floats:
        return np.asarray((rows @ self._basis.T) @ self._scaled + self._rest * rows)

    def correction(self, misses: Floats, mask: Floats, noise: Floats) -> Floats:
        """`H (H + noise)^-1 misses` over the known pixels.

        Every patch has its own system. Conjugate gradients solve them all with shared
        products, preconditioned by the solution for a patch with nothing missing.
        """
        residual = misses * mask
        solution, direction = np.zeros_like(residual), np.zeros_like(residual)
        size = np.ones((len(residual), 1), np.float32)
        for _ in range(SOLVER_STEPS):
            eased = (residual - (residual @ self._basis.T) @ self._shrunk) * mask
            previous, size = size, _dot(residual, eased)
            direction = eased + size / previous * direction
            image = (self._times(direction) + noise * direction) * mask
            step = size / _dot(direction, image)
            solution += step * direction
            residual -= step * image
        return self._times(solution)


def _dot(left: Floats, right: Floats) -> Floats:
    return np.asarray(np.maximum(np.vecdot(left, right), 1e-25)[:, None])
