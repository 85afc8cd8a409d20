"""The default engines against brute force and closed forms."""

from dataclasses import replace

import numpy as np
import pytest
from engine import oracle
from pictures import holes, rms, windows
from scipy import linalg, special, stats

from snis_cli import IndexSettings, Noise, build_index
from snis_cli.damage.spectrum import Spectrum
from snis_cli.engine.cluster_search import ClusterSearch, Search
from snis_cli.engine.kde import KernelDensity, Smoothing
from snis_cli.engine.kde_masked import LEAST_NOISE, MaskedKernelDensity
from snis_cli.engine.masked import missing_variance
from snis_cli.engine.posterior import Observed
from snis_cli.engine.smooth import Smooth
from snis_cli.prior.model import Prior, seen_through

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
SIGMA = oracle.NOISES["gaussian"].sigma
EVERYTHING = Search(clusters=64, gap=1e9, examples=10**6, rank=64)
UNSMOOTHED = Smoothing(width=0, unseen=0, negligible=0)
# The engines leave this constant out of their evidence.
NORMALISER = oracle.SIZE**2 / 2 * np.log(2 * np.pi)


@pytest.fixture(scope="module")
def patch_set():
    return oracle.index().patch_sets[0]


def kde(patch_set, search, smoothing):
    return lambda observed: KernelDensity(Prior.of(patch_set), search, smoothing)(observed.patches, SIGMA**2)


def clusters_of(patch_set):
    """Each cluster's examples, their prior shares, and their mean and covariance, measured anew."""
    for rows in np.split(np.arange(len(patch_set.corners)), patch_set.cluster_starts[1:-1]):
        examples = patch_set.patches(patch_set.corners[rows]).astype(float)
        shares = patch_set.weights[rows].astype(float) / patch_set.weights.sum()
        mean = np.average(examples, axis=0, weights=shares)
        yield examples, shares, mean, (examples - mean).T * shares @ (examples - mean) / shares.sum()


def kernel_mixture(patch_set, patches, width, unseen=0.0, correlation=None):
    """Mean, variance and evidence when every example is a Gaussian of `width` times its cluster's."""
    logs, means, variances = [], [], []
    noise = SIGMA**2 * (np.eye(patches.shape[1]) if correlation is None else correlation)
    for examples, shares, mean, covariance in clusters_of(patch_set):
        for breadth, part in ((width, 1 - unseen), (1, unseen)):
            if not part:
                continue
            centres, kernel = mean + np.sqrt(1 - breadth) * (examples - mean), breadth * covariance
            total = kernel + noise
            gain, misses = np.linalg.solve(total, kernel), patches[:, None] - centres
            densities = stats.multivariate_normal.logpdf(misses, cov=total).reshape(misses.shape[:2])
            logs.append(np.log(part * shares) + densities)
            means.append(centres + misses @ gain)
            variances.append(np.full(len(centres), np.trace(noise @ gain) / len(mean)))
    logs, means = np.hstack(logs), np.hstack(means)
    weights = special.softmax(logs, axis=1)
    mean = np.einsum("pn,pnd->pd", weights, means)
    spreads = np.hstack(variances) + ((means - mean[:, None]) ** 2).mean(axis=2)
    return mean, (weights * spreads).sum(axis=1), special.logsumexp(logs, axis=1) + NORMALISER


def assert_converges(engine_for, kind, observed):
    found = [engine_for(replace(EVERYTHING, examples=budget))(observed) for budget in (8, 120, 10**6)]
    few, more, every = (oracle.error(posterior, kind, observed) for posterior in found)
    assert few > more > every
    assert every < 3e-4
    assert np.allclose(found[-1].variances, oracle.posterior(kind, observed)[1], rtol=0.02, atol=2e-5)


def test_the_clusters_are_unequal(patch_set):
    assert patch_set.clusters.shares.max() > 3 * patch_set.clusters.shares.min()


def test_the_kernel_density_at_width_0_converges_to_the_posterior_mean(patch_set):
    observed = oracle.observe("gaussian", masked=False)
    assert_converges(lambda search: kde(patch_set, search, UNSMOOTHED), "gaussian", observed)


@pytest.mark.parametrize(("kind", "masked"), oracle.CASES)
def test_the_masked_engine_at_width_0_converges_to_the_posterior_mean(patch_set, kind, masked):
    noise, observed = oracle.NOISES[kind], oracle.observe(kind, masked)
    assert_converges(
        lambda search: MaskedKernelDensity(patch_set, noise, 0.01, search, UNSMOOTHED), kind, observed
    )


@pytest.mark.parametrize(("width", "unseen"), [(1, 0), (0.999, 0), (0.3, 0), (0.02, 0), (0.1, 0.25)])
def test_every_width_is_its_closed_form_mixture(patch_set, width, unseen):
    observed = oracle.observe("gaussian", masked=False)
    found = kde(patch_set, EVERYTHING, Smoothing(width, unseen, negligible=0))(observed)
    means, variances, log_evidence = kernel_mixture(patch_set, observed.patches, width, unseen)
    assert np.allclose(found.means, means, atol=3e-4)
    assert np.allclose(found.variances, variances, rtol=5e-3)
    assert np.allclose(found.log_evidence, log_evidence, atol=5e-3)


def test_the_default_shortcuts_stay_near_the_full_sum(patch_set):
    observed = oracle.observe("gaussian", masked=False)
    found = kde(patch_set, Search(), Smoothing(width=0.1))(observed)
    assert (
        rms(found.means, kernel_mixture(patch_set, observed.patches, 0.1, Smoothing().unseen)[0]) < SIGMA / 12
    )


def test_the_search_ranks_clusters_by_their_gaussians(patch_set):
    patches = oracle.observe("gaussian", masked=False, count=300).patches
    densities = [
        np.log(shares.sum()) + stats.multivariate_normal.logpdf(patches, mean, cov + SIGMA**2 * np.eye(9))
        for _, shares, mean, cov in clusters_of(patch_set)
    ]
    found = ClusterSearch(Prior.of(patch_set), SIGMA**2, Search())(patches)
    first = found.places == 0
    assert np.mean(found.clusters[first] == np.argmax(densities, axis=0)[found.rows[first]]) > 0.95


@pytest.mark.parametrize(("width", "unseen"), [(1, 0), (0.3, 0), (0.05, 0.25)])
def test_under_correlated_noise_mean_and_variance_are_those_of_the_pixels(patch_set, width, unseen):
    patches = oracle.observe("gaussian", masked=False).patches
    prior = seen_through(patch_set, None, Spectrum((0.4,), (0.3, 0.1)))
    found = KernelDensity(prior, EVERYTHING, Smoothing(width, unseen, negligible=0))(
        prior.whitened(patches), SIGMA**2
    )
    correlation = np.kron(linalg.toeplitz([1, 0.3, 0.1]), linalg.toeplitz([1, 0.4, 0]))
    means, variances, _ = kernel_mixture(patch_set, patches, width, unseen, correlation)
    assert np.allclose(found.means, means, atol=5e-4)
    assert np.allclose(found.variances, variances, rtol=0.01)


@pytest.mark.parametrize(("sigma", "missing"), [(0.01, 0.2), (0.05, 0.5), (0.1, 0.8)])
def test_the_variance_of_a_missing_pixel_is_near_the_conditional_one(sigma, missing):
    patch_set = build_index(oracle.PICTURES, IndexSettings((6,), clusters=1), jobs=1).patch_sets[0]
    covariance, known = next(clusters_of(patch_set))[3], ~holes((60, 36), missing)
    direct = [np.linalg.inv(np.linalg.inv(covariance) + np.diag(k / sigma**2)).diagonal()[~k] for k in known]
    found = missing_variance(patch_set.clusters, 0, known / sigma**2)
    assert found.mean() == pytest.approx(np.concatenate(direct).mean(), rel=0.35)


@pytest.mark.parametrize(
    ("size", "sigma", "missing", "tolerance"),
    [(3, 0.05, 0, 0.01), (3, 0.05, 0.5, 0.01), (6, 0.08, 0.5, 0.05), (6, 0.03, 0.8, 0.1)],
)
def test_the_correction_matches_a_direct_solve(size, sigma, missing, tolerance):
    patch_set = build_index(oracle.PICTURES, IndexSettings((size,), clusters=1), jobs=1).patch_sets[0]
    kernel = 0.4 * next(clusters_of(patch_set))[3]
    rng = np.random.default_rng(0)
    patches = (
        Noise(sigma=sigma).simulate(windows(oracle.picture(9) / 255, size)[::23], rng).astype(np.float32)
    )
    observed = Observed(patches, ~holes(patches.shape, missing), patches)
    before, after = (
        MaskedKernelDensity(patch_set, Noise(sigma=sigma), 0.01, EVERYTHING, Smoothing(0.4), correct)(
            observed
        ).means
        for correct in (False, True)
    )
    direct = [
        kernel[:, known]
        @ np.linalg.solve(
            kernel[known][:, known] + (sigma**2 + LEAST_NOISE) * np.eye(known.sum()), miss[known]
        )
        for miss, known in zip(patches - before, observed.known, strict=True)
    ]
    assert rms(after - before, np.array(direct)) < tolerance * rms(direct)


def test_the_fallback_takes_over_only_where_no_example_fits(patch_set):
    smooth, examples = Smooth(3), KernelDensity(Prior.of(patch_set), Search(), Smoothing())
    patches, noise = np.array([np.full(9, 70 / 255), 3 + np.arange(9) / 50], np.float32), 0.02**2
    found = smooth.mix_into(examples(patches, noise), patches, noise).means
    assert np.allclose(found[0], examples(patches, noise).means[0], atol=1e-5)
    assert np.allclose(found[1], smooth(patches, noise).means[1], atol=1e-5)
    assert found[1].mean() == pytest.approx(patches[1].mean(), abs=1e-4)
