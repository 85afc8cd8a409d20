"""The default engine under any other likelihood, and with missing pixels.

Clusters are proposed from an earlier estimate, and their examples weighed by the true likelihood
of the known pixels. Smoothing then moves the weighted mean towards those pixels, as the likeliest
cluster's covariance says it would.
"""

from functools import lru_cache

import numpy as np

from snis_cli.arrays import Bools, Floats, Ints
from snis_cli.damage.likelihood import Likelihood, observed_features
from snis_cli.damage.noise import DARK_COUNT, Noise
from snis_cli.engine.cluster_search import Search, best_few, cluster_search
from snis_cli.engine.kde import Smoothing
from snis_cli.engine.kernel import mean_and_variance
from snis_cli.engine.masked import LEAST_NOISE, correction, pixel_precisions
from snis_cli.engine.posterior import Observed, Posterior
from snis_cli.index.model import MAX_CLUSTERS, PatchSet
from snis_cli.native.examples import Distance, ExampleSums, Photons, Tabled
from snis_cli.patches import groups
from snis_cli.prior.model import Prior

# Of conjugate gradients, whose preconditioner is nearly exact where no pixel is missing.
MASKED_STEPS, WHOLE_STEPS = 6, 2


@lru_cache(maxsize=MAX_CLUSTERS)
def _members(patch_set: PatchSet, cluster: int, limit: int) -> tuple[Ints, Floats]:
    """Corners of a cluster's examples, and the logs of their shares of the whole prior."""
    corners, shares = patch_set.members(cluster, limit)
    return corners, np.log(shares * patch_set.clusters.shares[cluster])


class MaskedKernelDensity:
    """`pilot_error` is the variance of the pilot about the truth. A user's likelihood is not smoothed."""

    def __init__(
        self,
        patch_set: PatchSet,
        likelihood: Likelihood,
        pilot_error: float,
        search: Search,
        smoothing: Smoothing = Smoothing(),  # noqa: B008 (frozen)
        correct: bool = True,
    ) -> None:
        self._patch_set, self._search = patch_set, search
        self._propose = cluster_search(Prior.of(patch_set), pilot_error, search)
        self._widths = smoothing.widths(patch_set)
        # The kernels as white noise on every pixel, halved since the correction also smooths.
        # One value for all clusters keeps their weights comparable.
        self._kernel_variance = 0.5 * float(
            np.mean(self._widths * patch_set.clusters.pixel_variances.mean(axis=1))
        )
        self._noise = likelihood if isinstance(likelihood, Noise) else None
        self._likelihood = self._noise.widened(self._kernel_variance) if self._noise else likelihood
        self._correct = correct and self._kernel_variance > 0

    def __call__(self, observed: Observed) -> Posterior:
        patches, known, patch_set = observed.patches, observed.known, self._patch_set
        atlas = patch_set.atlas
        sums = ExampleSums(atlas.pixels, patch_set.size, self._in_codes(patches, known))
        for cluster, rows in self._candidates(observed):
            sums.add(rows, *_members(patch_set, cluster, self._search.examples), cluster)
        log_evidence, moments = sums.moments()
        means, variances = mean_and_variance(moments)
        posterior = Posterior(
            atlas.low + atlas.step * means, atlas.step**2 * variances + self._kernel_variance, log_evidence
        )
        if self._noise and self._correct:
            means = posterior.means
            # Photon noise vanishes at black, where an estimate of it must not be trusted so far.
            noise = self._noise.variance(means) + self._kernel_variance * self._noise.counts_photons
            precisions = pixel_precisions(observed, noise)
            steps = WHOLE_STEPS if known is None else MASKED_STEPS
            for cluster, rows in groups(sums.labels):
                width, misses = float(self._widths[cluster]), patches[rows] - means[rows]
                means[rows] += correction(patch_set.clusters, cluster, width, misses, precisions[rows], steps)
        return posterior

    def _in_codes(self, patches: Floats, known: Bools | None) -> Tabled | Photons | Distance:
        """The likelihood as a function of the codes in which the atlas holds the examples."""
        likelihood, atlas = self._likelihood, self._patch_set.atlas
        if known is not None and isinstance(likelihood, Noise) and not likelihood.counts_photons:
            precision = -2 * float(likelihood.bias(np.array(atlas.step)))
            return Distance((patches - atlas.low) / atlas.step, known, precision)
        queries = observed_features(likelihood, patches, known)[:, :-1]
        if isinstance(likelihood, Noise) and likelihood.counts_photons:
            first, second = likelihood.counts(np.array([atlas.low, atlas.low + atlas.step]))
            return Photons(queries, second - first, first, DARK_COUNT)
        tables, bias = list(likelihood.parameters(atlas.levels)), likelihood.bias(atlas.levels)
        return (
            Tabled(queries, np.array(tables), bias)
            if known is None
            else Tabled(queries, np.array([*tables, bias]))
        )

    def _candidates(self, observed: Observed) -> list[tuple[int, Ints]]:
        """Each cluster that some patches are to try, with their rows."""
        pilot = observed.patches if observed.pilot is None else observed.pilot
        found = self._propose(pilot)
        pairs = found.clusters * len(pilot) + found.rows
        if observed.known is not None and self._patch_set.redundant:
            # A pilot leads back to its own mistakes, so the known pixels get a say of their own.
            scores = self._independent_scores(observed.patches, observed.known)
            own = best_few(scores, self._search.clusters - 1 or 1, self._search.gap)
            pairs = np.union1d(pairs, own.clusters * len(pilot) + own.rows)
        clusters, rows = np.divmod(pairs, len(pilot))
        return [(cluster, rows[at]) for cluster, at in groups(clusters)]

    def _independent_scores(self, patches: Floats, known: Bools) -> Floats:
        """Each cluster's log density of the known pixels, as if they were independent."""
        clusters = self._patch_set.clusters
        variances = (
            clusters.pixel_variances
            + LEAST_NOISE
            + (self._noise.variance(clusters.means) if self._noise else 0)
        )
        values = np.where(known, patches, 0)
        constants = -0.5 * (clusters.means**2 / variances + np.log(variances))
        scores = (values * values) @ (-0.5 / variances).T + values @ (clusters.means / variances).T
        return np.asarray(scores + known.astype(np.float32) @ constants.T + np.log(clusters.shares))
