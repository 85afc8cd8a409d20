"""Try the examples on a few of an image's patches: whether they fit, and how closely."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from snis_cli.arrays import Floats
from snis_cli.engine.cluster_search import Proposal, Search
from snis_cli.engine.denoiser import cached_guided, cached_smooth
from snis_cli.engine.kde import GAUSSIANS, Smoothing
from snis_cli.engine.posterior import Posterior
from snis_cli.index.model import RECURRING, Index
from snis_cli.index.store import builtin_index
from snis_cli.prior.model import Prior, seen_through
from snis_cli.restoration.gaussianise import Gaussianised
from snis_cli.restoration.plan import Examples
from snis_cli.restoration.planning.registration import NoisyPlane, find_geometry

# Preparing examples is slow, so where they are not expected to matter, fewer patches try them.
PATCHES, FEWER_PATCHES = 200, 40
# Nats a patch by which the examples must beat their own clusters' Gaussians to count as close:
# if they recur among themselves, and if they do not.
CLOSE, CLOSE_UNEXPECTEDLY = 0.04, 1.5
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
class Findings:
    examples: Examples
    sizes: tuple[int, ...]
    """The patch sizes worth their time."""
    close: bool
    """The examples themselves turn up in the image, not only their statistics."""
    sigma: float
    """Of the noise that they were tried under."""


def survey(noisy: Gaussianised, index: Index, search: Search, examples: Examples | None = None) -> Findings:
    """`examples` are chosen here, unless they have been already."""
    trial = _Trial(NoisyPlane.of(noisy), search)
    examples = examples or trial.fitting(index, UNFIT, turns_only=index.left_out)
    sizes: list[int] = []
    close, least_variance = False, np.inf
    for prior, keys in trial.each_size(examples.of(index)):
        recur = prior.scale.examples_recur
        fine = rough = trial.posterior(prior, keys, GAUSSIANS)
        if rough.variances.mean() > HOPELESS * least_variance:
            break
        if not sizes or (recur and not close):
            tried = slice(None if recur else FEWER_PATCHES)
            fine = trial.posterior(prior, keys[tried], Smoothing())
            ratio = float(np.mean(fine.log_evidence - rough.log_evidence[tried]))
            close = ratio > (CLOSE if recur else CLOSE_UNEXPECTEDLY)
        sizes.append(prior.scale.size)
        least_variance = min(least_variance, float((fine if close else rough).variances.mean()))
    if not close and examples.source == "index" and trial.outdone(examples.of(index)):
        return survey(noisy, index, search, Examples("built-in", outdone=True))
    return Findings(examples, tuple(sizes), close, trial.plane.sigma)


def survey_fill(plane: Floats, error: float, index: Index, search: Search) -> Examples:
    """For a plane whose missing pixels were interpolated, with this root mean square error."""
    return _Trial(NoisyPlane(plane, error), search).fitting(index, UNFIT_FILL, turns_only=True)


@dataclass(frozen=True, eq=False)
class _Trial:
    plane: NoisyPlane
    search: Search

    def fitting(self, index: Index, tolerance: float, turns_only: bool) -> Examples:
        """The user's examples as they fit best, or the built-in ones if those would draw the wrong shapes."""
        given, builtin = Examples.given(index), builtin_index()
        if index is builtin or builtin.scales[0].size > min(self.plane.values.shape):
            return given
        given = replace(given, recur=self._dissent(index))
        scales = given.of(index).scales
        if index.twins is None and any(scale.examples_recur for scale in scales):
            turns_only |= scales[0].gap_ratio > FINE_DETAIL
            given = replace(given, geometry=find_geometry(self.plane, index, turns_only))
        fit = any(self._log_likelihood_ratio(*each) > -tolerance for each in self.each_size(given.of(index)))
        return given if fit else Examples("built-in", rejected=True)

    def outdone(self, index: Index) -> bool:
        """Whether the built-in clusters are the likelier, at the largest patch size that both have."""
        own, builtin = (
            {prior.scale.size: (prior, keys) for prior, keys in self.each_size(each)}
            for each in (index, builtin_index())
        )
        if not (size := max(own.keys() & builtin.keys(), default=0)):
            return False
        keys = own[size][1]
        first, second = (
            self.posterior(each[size][0], keys, GAUSSIANS).log_evidence for each in (own, builtin)
        )
        return bool((second - first).clip(-BOUND, BOUND).mean() > OUTDONE * size**2)

    def _dissent(self, index: Index) -> bool | None:
        """Whether the clusters that the image falls into recur, if plainly not as the whole index does."""
        scale = index.scales[0]
        if scale.gap_ratios is None:
            return None
        prior, keys = next(self.each_size(index))
        found = Proposal(prior, self.plane.sigma**2, self.search)(keys)
        # Blank patches are of no kind.
        telling = (found.places == 0) & (keys.var(axis=1) >= np.median(keys.var(axis=1)))[found.rows]
        ratio = np.median(scale.gap_ratios[found.clusters[telling]])
        if ratio < FINE_DETAIL - DISSENT and scale.gap_ratio > FINE_DETAIL:
            return True
        return False if ratio > RECURRING + DISSENT and scale.examples_recur else None

    def posterior(self, prior: Prior, keys: Floats, smoothing: Smoothing) -> Posterior:
        return cached_guided(prior, self.search, smoothing)(keys, self.plane.sigma**2)

    def _log_likelihood_ratio(self, prior: Prior, keys: Floats) -> float:
        """Nats a patch by which the clusters beat the smooth prior."""
        smooth = cached_smooth(prior.scale.size, self.plane.spectrum).log_evidence(keys, self.plane.sigma**2)
        return float(
            (self.posterior(prior, keys, GAUSSIANS).log_evidence - smooth).clip(-BOUND, BOUND).mean()
        )

    def each_size(self, index: Index) -> Iterator[tuple[Prior, Floats]]:
        """Each size's prior, with keys around the same random places."""
        plane = self.plane
        scales = [scale for scale in index.scales if scale.size <= min(plane.values.shape)]
        for scale in scales:
            prior = seen_through(scale, plane.stabiliser, plane.spectrum)
            yield prior, prior.keys_of(plane.patches(scale.size, PATCHES, within=scales[-1].size))
