"""Try the examples on a few of an image's patches: whether they fit, and how closely."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from snis_cli.arrays import Floats
from snis_cli.engine.cluster_search import ClusterSearch, Search
from snis_cli.engine.denoiser import cached_kde, cached_smooth
from snis_cli.engine.kde import GAUSSIANS, KernelDensity, Smoothing
from snis_cli.engine.posterior import Posterior
from snis_cli.engine.scene import smooth_scene
from snis_cli.index.model import REDUNDANT, Index
from snis_cli.index.store import builtin_index
from snis_cli.prior.degraded import degraded_index
from snis_cli.prior.model import Prior, seen_through
from snis_cli.restoration.gaussianise import Gaussianised, gaussianised
from snis_cli.restoration.observation import Observation
from snis_cli.restoration.plan import Examples
from snis_cli.restoration.planning.registration import NoisyPlane, find_geometry

# Preparing examples is slow, so where they are not expected to matter, fewer patches try them.
PATCHES, FEWER_PATCHES = 200, 40
# Nats a patch by which the examples must beat their own clusters' Gaussians to count as close:
# if they recur among themselves, and if they do not.
WELL_MATCHED, MATCHED_UNEXPECTEDLY = 0.04, 1.5
# Nats a patch by which a prior with no shapes must beat the clusters for them to count as unfit;
# more on an image that is only a rough fill, whose blur suits that prior.
UNFIT, UNFIT_FILL = 2.5, 10.0
# No patch counts for more nats than this, so that a few odd ones do not speak for the image.
BOUND = 30.0
# Resampling gains nothing unless the examples' finest details recur, with a gap ratio below this.
FINE_DETAIL = 0.6
# By this much the gap ratio of an image's own clusters must pass a limit to overrule the index's.
DISSENT = 0.1
# Nats a pixel by which the built-in clusters must lead. Less than that costs under 0.1 dB.
OUTDONE = 0.004
# A larger patch is passed over if its Gaussians leave this many times the variance of a smaller one.
HOPELESS = 2.3


@dataclass(frozen=True)
class Fit:
    examples: Examples
    useful_sizes: int
    """How many patch sizes, from the smallest, are worth their time."""
    well_matched: bool
    """The examples themselves turn up in the image, not only their statistics."""


def fit_to_noisy(noisy: Gaussianised, index: Index, search: Search, examples: Examples | None = None) -> Fit:
    """`examples` are chosen here, unless they have been already."""
    trial = _Trial(NoisyPlane.of(noisy), search)
    examples = examples or trial.fitting(index, UNFIT, turns_only=index.left_out)
    sizes, well_matched, least_variance = 0, False, np.inf
    for prior, degraded in trial.each_size(examples.of(index)):
        redundant = prior.patch_set.redundant
        fine = rough = trial.posterior(prior, degraded, GAUSSIANS)
        if rough.variances.mean() > HOPELESS * least_variance:
            break
        if not sizes or (redundant and not well_matched):
            tried = slice(None if redundant else FEWER_PATCHES)
            fine = trial.posterior(prior, degraded[tried], Smoothing())
            ratio = float(np.mean(fine.log_evidence - rough.log_evidence[tried]))
            well_matched = ratio > (WELL_MATCHED if redundant else MATCHED_UNEXPECTEDLY)
        sizes += 1
        least_variance = min(least_variance, float((fine if well_matched else rough).variances.mean()))
    if not well_matched and examples.source == "index" and trial.outdone(examples.of(index)):
        return fit_to_noisy(noisy, index, search, Examples("built-in", outdone=True))
    return Fit(examples, sizes, well_matched)


def fit_to_fill(plane: Floats, error: float, index: Index, search: Search) -> Examples:
    """For a plane whose missing pixels were interpolated, with this root mean square error."""
    return _Trial(NoisyPlane(plane, error), search).fitting(index, UNFIT_FILL, turns_only=True)


def fit_to_degraded(sample: Observation, least_sigma: float, index: Index, search: Search) -> float:
    """Nats a patch by which the examples beat the smooth prior, when both are degraded as the image is."""
    if index is builtin_index() or builtin_index().patch_sets[0].size > min(sample.values.shape[-2:]):
        return 0.0
    plane, operator = NoisyPlane.of(gaussianised(sample, sample.filled)), sample.operator
    patch_set = degraded_index(index, operator).patch_sets[0]
    prior = seen_through(patch_set, plane.stabiliser, plane.spectrum)
    degraded = prior.whitened(plane.patches(patch_set.size, PATCHES))
    # The errors of a rough fill are no sign that the examples are wrong.
    filling = float(np.mean(~sample.known)) * float(np.mean(np.diff(plane.values) ** 2))
    noise = plane.sigma**2 + least_sigma**2 + filling
    smooth = smooth_scene(operator, patch_set.size, plane.spectrum).log_evidence(degraded, noise)
    ratios = KernelDensity(prior, search, GAUSSIANS)(degraded, noise).log_evidence - smooth
    return float(ratios.clip(-BOUND, BOUND).mean())


@dataclass(frozen=True, eq=False)
class _Trial:
    plane: NoisyPlane
    search: Search

    def fitting(self, index: Index, tolerance: float, turns_only: bool) -> Examples:
        """The user's examples as they fit best, or the built-in ones if those would draw the wrong shapes."""
        given, builtin = Examples.given(index), builtin_index()
        if index is builtin or builtin.patch_sets[0].size > min(self.plane.values.shape):
            return given
        given = replace(given, redundant=self._dissent(index))
        patch_sets = given.of(index).patch_sets
        if index.degraded is None and any(patch_set.redundant for patch_set in patch_sets):
            turns_only |= patch_sets[0].nn_ratio > FINE_DETAIL
            given = replace(given, geometry=find_geometry(self.plane, index, turns_only))
        fit = any(self._log_likelihood_ratio(*each) > -tolerance for each in self.each_size(given.of(index)))
        return given if fit else Examples("built-in", rejected=True)

    def outdone(self, index: Index) -> bool:
        """Whether the built-in clusters are the likelier, at the largest patch size that both have."""
        own, builtin = (
            {prior.patch_set.size: (prior, degraded) for prior, degraded in self.each_size(each)}
            for each in (index, builtin_index())
        )
        if not (size := max(own.keys() & builtin.keys(), default=0)):
            return False
        degraded = own[size][1]
        first, second = (
            self.posterior(each[size][0], degraded, GAUSSIANS).log_evidence for each in (own, builtin)
        )
        return bool((second - first).clip(-BOUND, BOUND).mean() > OUTDONE * size**2)

    def _dissent(self, index: Index) -> bool | None:
        """Whether the clusters that the image falls into recur, if plainly not as the whole index does."""
        patch_set = index.patch_sets[0]
        if patch_set.nn_ratios is None:
            return None
        prior, degraded = next(self.each_size(index))
        found = ClusterSearch(prior, self.plane.sigma**2, self.search)(degraded)
        # Blank patches are of no kind.
        telling = (found.places == 0) & (degraded.var(axis=1) >= np.median(degraded.var(axis=1)))[found.rows]
        ratio = np.median(patch_set.nn_ratios[found.clusters[telling]])
        if ratio < FINE_DETAIL - DISSENT and patch_set.nn_ratio > FINE_DETAIL:
            return True
        return False if ratio > REDUNDANT + DISSENT and patch_set.redundant else None

    def posterior(self, prior: Prior, degraded: Floats, smoothing: Smoothing) -> Posterior:
        return cached_kde(prior, self.search, smoothing)(degraded, self.plane.sigma**2)

    def _log_likelihood_ratio(self, prior: Prior, degraded: Floats) -> float:
        """Nats a patch by which the clusters beat the smooth prior."""
        smooth = cached_smooth(prior.patch_set.size, self.plane.spectrum).log_evidence(
            degraded, self.plane.sigma**2
        )
        return float(
            (self.posterior(prior, degraded, GAUSSIANS).log_evidence - smooth).clip(-BOUND, BOUND).mean()
        )

    def each_size(self, index: Index) -> Iterator[tuple[Prior, Floats]]:
        """Each size's prior, with keys around the same random places."""
        plane = self.plane
        patch_sets = [
            patch_set for patch_set in index.patch_sets if patch_set.size <= min(plane.values.shape)
        ]
        for patch_set in patch_sets:
            prior = seen_through(patch_set, plane.stabiliser, plane.spectrum)
            yield prior, prior.whitened(plane.patches(patch_set.size, PATCHES, within=patch_sets[-1].size))
