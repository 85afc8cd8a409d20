"""Try the examples on a few of an image's patches: whether they fit, and whether they are well matched."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from snis_cli.arrays import Floats
from snis_cli.engine.cluster_search import Search, cluster_search
from snis_cli.engine.kde import GAUSSIANS, KernelDensity, Smoothing
from snis_cli.engine.likelihood_ratio import bounded_mean, log_evidence, log_likelihood_ratio
from snis_cli.index.model import REDUNDANT, Index
from snis_cli.index.store import BUILTIN_SIZE, builtin_index
from snis_cli.prior.degraded import degraded_index
from snis_cli.prior.model import Prior, seen_through
from snis_cli.restoration.gaussianise import gaussianised
from snis_cli.restoration.observation import Observation
from snis_cli.restoration.plan import Examples
from snis_cli.restoration.planning.registration import NoisyPlane, find_geometry

# Preparing examples is slow, so they are tried on more patches only while the verdict is within so many
# standard errors. Those that are not expected to matter never get the last look.
PATCHES = 200
LOOKS, STANDARD_ERRORS = (10, 40, PATCHES), 2.5
# Nats a patch by which the examples must beat their own clusters' Gaussians to count as well matched:
# if they are redundant, and if they are not.
WELL_MATCHED, MATCHED_UNEXPECTEDLY = 0.04, 1.5
# Nats a patch by which the smooth prior must beat the clusters for them to count as unfit;
# more on an image that is only a rough fill, whose blur suits that prior.
UNFIT, UNFIT_FILL = 2.5, 10.0
# Resampling gains nothing unless the examples' finest details repeat, with an `nn_ratio` below this.
FINE_DETAIL = 0.6
# By this much the `nn_ratio` of an image's own clusters must pass a limit to overrule the index's.
OVERRULING = 0.1
# Nats a pixel by which the built-in clusters must beat the user's. Less than that costs under 0.1 dB.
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


def fit_to_noisy(plane: NoisyPlane, index: Index, search: Search, examples: Examples | None) -> Fit:
    """`examples` are chosen here, unless they have been already."""
    examples = examples or _fitting(plane, index, search, UNFIT, turns_only=index.left_out)
    sizes, well_matched, least_variance = 0, False, np.inf
    if examples.source == "built-in" and not examples.of(index).patch_sets[0].redundant:
        return Fit(examples, 1, well_matched)
    for prior, patches in _each_size(plane, examples.of(index)):
        redundant, degraded = prior.patch_set.redundant, prior.whitened(patches)
        fine = rough = KernelDensity(prior, search, GAUSSIANS)(degraded, plane.sigma**2)
        if rough.variances.mean() > HOPELESS * least_variance:
            break
        if not sizes or (redundant and not well_matched):
            needed = WELL_MATCHED if redundant else MATCHED_UNEXPECTEDLY
            for count in LOOKS[: None if redundant else -1]:
                fine = KernelDensity(prior, search, Smoothing())(degraded[:count], plane.sigma**2)
                ratios = fine.log_evidence - rough.log_evidence[:count]
                margin = STANDARD_ERRORS * max(ratios.std(), 1) / count**0.5
                if ratios.mean() + margin < needed or (count > LOOKS[0] and ratios.mean() - margin > needed):
                    break
            well_matched = bool(ratios.mean() > needed)
        sizes += 1
        gain = fine.variances.sum() / rough.variances[: len(fine.variances)].sum() if well_matched else 1
        least_variance = min(least_variance, float(gain * rough.variances.mean()))
        if not (well_matched or any(each.redundant for each in examples.of(index).patch_sets)):
            break
    if not well_matched and examples.source == "index" and _outdone(plane, examples.of(index), search):
        return fit_to_noisy(plane, index, search, Examples("built-in", outdone=True))
    return Fit(examples, sizes, well_matched)


def fit_to_fill(plane: NoisyPlane, index: Index, search: Search) -> Examples:
    """For a plane whose missing pixels were interpolated, with the error of that as its sigma."""
    return _fitting(plane, index, search, UNFIT_FILL, turns_only=True)


def fit_to_degraded(sample: Observation, least_sigma: float, index: Index, search: Search) -> float:
    """Nats a patch by which the examples beat the smooth prior, when both are degraded as the image is."""
    if not _replaceable(index, sample.values):
        return 0.0
    plane = NoisyPlane.of(gaussianised(sample, sample.filled))
    prior, patches = next(_each_size(plane, degraded_index(index, sample.operator)))
    # The errors of a rough fill are no sign that the examples are wrong.
    filling = float(np.mean(~sample.known)) * float(np.mean(np.diff(plane.values) ** 2))
    variance = plane.sigma**2 + least_sigma**2 + filling
    return bounded_mean(log_likelihood_ratio(patches, variance, prior, sample.operator, search))


def _replaceable(index: Index, planes: Floats) -> bool:
    """Whether the built-in examples could serve instead."""
    return index.builtin is None and min(planes.shape[-2:]) >= BUILTIN_SIZE


def _each_size(plane: NoisyPlane, index: Index) -> Iterator[tuple[Prior, Floats]]:
    """Each size's prior, with patches around the same random places."""
    patch_sets = [each for each in index.patch_sets if each.size <= min(plane.values.shape)]
    for each in patch_sets:
        patches = plane.patches(each.size, PATCHES, within=patch_sets[-1].size)
        yield seen_through(each, plane.stabiliser, plane.spectrum), patches


def _fitting(plane: NoisyPlane, index: Index, search: Search, tolerance: float, turns_only: bool) -> Examples:
    """The user's examples as they fit best, or the built-in ones if those would draw the wrong shapes."""
    if not _replaceable(index, plane.values):
        return Examples.given(index)
    given = replace(Examples.given(index), redundant=_own_redundancy(plane, index, search))
    patch_sets = given.of(index).patch_sets
    if index.degraded is None and any(each.redundant for each in patch_sets):
        turns_only |= patch_sets[0].nn_ratio > FINE_DETAIL or index.provenance.rendered
        given = replace(given, geometry=find_geometry(plane, index, turns_only))
    for prior, patches in _each_size(plane, given.of(index)):
        if bounded_mean(log_likelihood_ratio(patches, plane.sigma**2, prior, search=search)) > -tolerance:
            return given
    return Examples("built-in", rejected=True)


def _outdone(plane: NoisyPlane, index: Index, search: Search) -> bool:
    """Whether the built-in clusters are the likelier, at the largest patch size that both have."""
    builtin = {prior.patch_set.size: prior for prior, _ in _each_size(plane, builtin_index())}
    for prior, patches in reversed(list(_each_size(plane, index))):
        if rival := builtin.get(prior.patch_set.size):
            own, theirs = (log_evidence(patches, plane.sigma**2, each, search) for each in (prior, rival))
            return bounded_mean(theirs - own) > OUTDONE * prior.patch_set.size**2
    return False


def _own_redundancy(plane: NoisyPlane, index: Index, search: Search) -> bool | None:
    """Whether the clusters that the image falls into are redundant, if plainly not as the whole index is."""
    patch_set = index.patch_sets[0]
    if patch_set.nn_ratios is None:
        return None
    prior, patches = next(_each_size(plane, index))
    degraded = prior.whitened(patches)
    found = cluster_search(prior, plane.sigma**2, search)(degraded)
    # Blank patches are of no kind.
    busy = (found.places == 0) & (degraded.var(axis=1) >= np.median(degraded.var(axis=1)))[found.rows]
    ratio = np.median(patch_set.nn_ratios[found.clusters[busy]])
    if ratio < FINE_DETAIL - OVERRULING and patch_set.nn_ratio > FINE_DETAIL:
        return True
    return False if ratio > REDUNDANT + OVERRULING and patch_set.redundant else None
