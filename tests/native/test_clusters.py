import numpy as np
import pytest
from skimage import data

from snis_cli import IndexSettings, build_index
from snis_cli.damage.spectrum import Whitening
from snis_cli.engine.cluster_search import Search
from snis_cli.engine.kde import GAUSSIANS, KernelDensity, Smoothing
from snis_cli.native.solve import solve_masked
from snis_cli.prior.model import Prior


@pytest.fixture(scope="module")
def patch_sets():
    settings = IndexSettings(patch_sizes=(5, 8), clusters=3, max_patches=1000)
    return build_index([data.text()[:60, :100]], settings, jobs=1).patch_sets


@pytest.mark.parametrize("smoothing", [GAUSSIANS, Smoothing(), Smoothing(0.3)])
@pytest.mark.parametrize("regressed", [False, True])
@pytest.mark.parametrize("number", [0, 1])
def test_compiled_posteriors_match_numpy(both, patch_sets, number, regressed, smoothing):
    patch_set, rng = patch_sets[number], np.random.default_rng(0)
    mixing = rng.normal(0, 1 / patch_set.size, (patch_set.size**2,) * 2).astype(np.float32)
    prior = Prior(
        patch_set,
        patch_set.clusters,
        patch_set.branches,
        Whitening(np.eye(len(mixing)), mixing) if regressed else None,
    )
    degraded = patch_set.patches(patch_set.corners[::3])
    degraded += rng.normal(0, 0.05, degraded.shape)
    ours, expected = both(KernelDensity(prior, Search(gap=1e9), smoothing), degraded, 0.05**2)
    np.testing.assert_allclose(ours.means, expected.means, atol=1e-4)
    np.testing.assert_allclose(ours.variances, expected.variances, rtol=5e-3)
    np.testing.assert_allclose(ours.log_evidence, expected.log_evidence, atol=1e-2)


@pytest.mark.parametrize(("patches", "rank", "pixels"), [(1, 1, 4), (37, 19, 25), (6, 64, 64)])
def test_masked_systems_are_solved(both, patches, rank, pixels):
    rng = np.random.default_rng(0)
    basis, spectrum = np.linalg.qr(rng.normal(size=(pixels, rank)))[0].T, rng.uniform(0, 3, rank)
    misses, diagonal = rng.normal(size=(patches, pixels)), rng.uniform(0.5, 2, (patches, pixels))
    known = rng.random(misses.shape) < np.linspace(0.9, 0, patches)[:, None]
    covariance, expected = basis.T * spectrum @ basis, np.zeros_like(misses)
    for row, at in enumerate(known):
        expected[row, at] = np.linalg.solve((covariance + np.diag(diagonal[row]))[at][:, at], misses[row, at])
    for solution, spread in both(solve_masked, basis, spectrum, 1.0, misses, known, diagonal, 12):
        np.testing.assert_allclose(solution, expected, atol=1e-3)
        np.testing.assert_allclose(spread, expected @ covariance, atol=1e-3)
